"""Write one commit of a store to a file."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
import orjson

from jlstream.batch import Batch
from jlstream.errors import InputError
from jlstream.formats.files import writers
from jlstream.progress import Progress
from jlstream.store.maintenance.commit_reader import CommitReader, read_commit

log = logging.getLogger("jlstream")


class FaissExport(NamedTuple):
    """What was written. `recall` is None for an exact index, and `nprobe` for one without lists."""

    points: int
    ids_file: str | None
    recall: float | None
    nprobe: int | None


def export_points(store: Path, target: str, format: str, progress: Progress) -> int:
    """Write the live points, and return their count."""
    with read_commit(store) as commit:
        if not commit.settings.keep_originals:
            log.warning("%s keeps no original vectors, so these are their projections.", store)
        writers.write_batches(target, format, _batches(commit, progress))
        return commit.count


def export_faiss(store: Path, target: str, factory: str | None, progress: Progress) -> FaissExport:
    """Write a FAISS index. If some id cannot be a label, labels are places in a list beside it."""
    from jlstream.index.stock_faiss import StockIndex

    ids_file = f"{target}.ids.json"
    with read_commit(store) as commit, ExitStack() as files:
        # A label is a signed 64-bit integer, and -1 stands for no hit.
        labelled = all(type(id_) is int and id_ != -1 and id_ < 1 << 63 for id_ in commit.ids())
        if not labelled and target in writers.STANDARD_OUTPUT:
            raise InputError("These ids need a file of their own beside the index. Name a file.")
        file = files.enter_context(writers.whole_file(target))
        names = None if labelled else files.enter_context(writers.whole_file(ids_file))
        settings = commit.settings
        index, done = StockIndex(settings, settings.projection(store), factory, commit.sample), 0
        for batch in filter(len, _batches(commit, progress)):
            labels = batch.ids if labelled else range(done, done + len(batch))
            index.add(batch.vectors, np.array(labels, np.int64))
            if names:
                names.write((b"," if done else b"[") + orjson.dumps(batch.ids)[1:-1])
            done += len(batch)
        if names:
            names.write(b"]\n")
        nprobe = index.tune()
        recall = index.recall()
        index.write(file)
        file.flush()  # A full disk is then found before either file replaces an older one.
    if labelled and target not in writers.STANDARD_OUTPUT:
        Path(ids_file).unlink(missing_ok=True)  # It went with the index that was replaced.
    return FaissExport(done, None if labelled else ids_file, recall, nprobe)


def _batches(commit: CommitReader, progress: Progress) -> Iterator[Batch]:
    done = 0
    for batch in commit.batches():
        yield batch
        progress(done := done + len(batch), commit.count)
