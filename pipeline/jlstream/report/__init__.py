"""One HTML page that shows what a map does to a file or a store."""

from jlstream.report.page import render
from jlstream.report.sample import sample_batches
from jlstream.report.study import Study, measure
from jlstream.report.subject import Subject, of_file, of_store

__all__ = ["Study", "Subject", "measure", "of_file", "of_store", "render", "sample_batches"]
