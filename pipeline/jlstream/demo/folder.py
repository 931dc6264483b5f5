"""What the demo puts on disk. It adds what is missing, and replaces nothing."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from jlstream.batch import Batch
from jlstream.demo.corpus import QUESTIONS, DemoCorpus
from jlstream.demo.docstrings import INPUT_DIM
from jlstream.engine import Engine
from jlstream.errors import InputError
from jlstream.formats.files.writers import output_format, write_batches
from jlstream.options import IndexOptions, ProjectionOptions, StoreOptions

log = logging.getLogger(__name__)

FOLDER = Path("jlstream-demo")
EMBEDDINGS, QUERIES = FOLDER / "embeddings.jsonl", FOLDER / "queries.npy"


def leave_samples(corpus: DemoCorpus) -> bool:
    """Write the sample files that are missing. Return whether both are there now."""
    samples = {
        EMBEDDINGS: corpus.originals(range(len(corpus))),
        QUERIES: Batch(list(range(len(QUESTIONS))), corpus.embed(QUESTIONS)),
    }
    try:
        FOLDER.mkdir(exist_ok=True)
        for path, batch in samples.items():
            if not os.path.lexists(path):
                write_batches(str(path), output_format(str(path), None), [batch])
    except (OSError, InputError) as error:
        log.warning("The demo leaves no sample files here: %s", error)
        return False
    return True


@contextmanager
def new_store(path: Path | None) -> Iterator[Engine]:
    """Make a store that fits the corpus. Without `path`, it is deleted at the end."""
    with ExitStack() as stack:
        if path is None:
            # The system's folder comes second: it may be in memory, where syncing costs nothing.
            beside = FOLDER if FOLDER.is_dir() and os.access(FOLDER, os.W_OK) else None
            scratch = tempfile.TemporaryDirectory(prefix="jlstream-demo-", dir=beside)
            path = Path(stack.enter_context(scratch), "store")
        shape, index = ProjectionOptions(input_dim=INPUT_DIM), IndexOptions(metric="cosine")
        yield stack.enter_context(Engine.open(StoreOptions(path), shape, index))
