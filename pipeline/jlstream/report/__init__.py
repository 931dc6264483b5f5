"""One HTML page that shows what a map does to a file or a store.

A bounded `sample` and its map make the `subject`. `measurements` takes every number from that,
`answer` chooses a dim by them, and `figures` and `page` only show them.
"""

from jlstream.report.answer import answer
from jlstream.report.measurements import ReportMeasurements, measure
from jlstream.report.page import render
from jlstream.report.sample import sample_batches
from jlstream.report.subject import ReportSubject, of_file, of_store

__all__ = [
    "ReportMeasurements",
    "ReportSubject",
    "answer",
    "measure",
    "of_file",
    "of_store",
    "render",
    "sample_batches",
]
