"""Project a file to a file, a batch at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from jlstream.batch import Batch
from jlstream.errors import InputError
from jlstream.formats import FileOptions, VectorConstraints, read_batches
from jlstream.formats.files import writers
from jlstream.options import ProjectionOptions
from jlstream.progress import Progress
from jlstream.projection import Projection, choose, project_unchecked


def project_file(
    source: str,
    options: FileOptions,
    target: str,
    format: str,
    settings: ProjectionOptions,
    *,
    on_map: Callable[[Projection], None],
    progress: Progress,
) -> tuple[Projection, int]:
    """Return the map and the number of records. `on_map` is called before anything is written."""
    read = read_batches(source, options, VectorConstraints(settings.input_dim), progress=progress)
    first, batches = _first_with_vectors(_checked(read, format), source)
    projection = choose(replace(settings, input_dim=first.vectors.shape[1]))
    on_map(projection)
    count = 0

    def projected() -> Iterator[Batch]:
        nonlocal count
        for batch in batches:
            count += len(batch)
            yield _projected(batch, projection)

    writers.write_batches(target, format, projected())
    return projection, count


def _checked(batches: Iterator[Batch], format: str) -> Iterator[Batch]:
    """Stop at a bad record: leaving it out would shift every later row of an array."""
    for batch in batches:
        if batch.rejected:
            raise InputError(f"{batch.rejected[0].place}: {batch.rejected[0].cause}")
        if batch.actions and format not in writers.WITH_DELETES:
            raise InputError(f"The input holds deletes, which {format} cannot. Write JSON Lines.")
        if len(batch):
            yield batch


def _first_with_vectors(batches: Iterator[Batch], source: str) -> tuple[Batch, Iterator[Batch]]:
    """Return the batch that tells input_dim, and all the batches again."""
    held = []
    for batch in batches:
        held.append(batch)
        if batch.vectors.shape[1]:
            return batch, chain(held, batches)
    raise InputError(f"{'stdin' if source == '-' else source}: there are no vectors")


def _projected(batch: Batch, projection: Projection) -> Batch:
    if not batch.vectors.shape[1]:  # Deletes that came before any vector.
        return batch
    with np.errstate(all="ignore"):
        vectors = project_unchecked(projection, batch.vectors)
    if not (finite := np.isfinite(vectors)).all():
        name = batch.ids[int(finite.all(axis=1).argmin())]
        raise InputError(f"Vector {name!r} is so long that projecting it overflows float32.")
    return replace(batch, vectors=vectors)
