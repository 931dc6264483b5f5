"""Moving a store to another map. The stored vectors stay as they are."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

from jlstream.engine import Engine
from jlstream.errors import InputError
from jlstream.index.cache import IndexCache
from jlstream.index.index import Index
from jlstream.index.row_set import NO_ROWS
from jlstream.index.space import Space
from jlstream.options import ProjectionOptions, StoreOptions
from jlstream.progress import Progress
from jlstream.projection import Projection, choose
from jlstream.store.disk import explained
from jlstream.store.rows import naming_ids
from jlstream.store.sqlite import entries
from jlstream.store.writer import StoreWriter

_ROWS_A_STEP = 16384  # Between reports of progress.


def reindex(path: Path, options: ProjectionOptions, progress: Progress | None = None) -> Projection:
    """Build the new index beside the old, then switch in one commit. Return the new map."""
    path = Path(path)
    with closing(StoreWriter(path)) as writer, explained(path), naming_ids(writer.connection):
        if not writer.settings.keep_originals:
            raise InputError(
                f"{path} keeps no original vectors, so it cannot move to another map. "
                "Ingest the source into a new store."
            )
        projection = choose(replace(options, input_dim=writer.settings.input_dim), index_only=True)
        settings = writer.settings.with_map(projection)
        if options.eps is not None:
            settings = replace(settings, eps=options.eps, delta=options.delta or settings.delta)
        space, rows = Space.of(settings, projection), writer.state.ids.rows()
        index = Index.empty(space)
        for start in range(0, len(rows), _ROWS_A_STEP):
            step = rows[start : start + _ROWS_A_STEP]
            index = index.changed(writer.state.table, step, NO_ROWS).tidied(writer.state.table)
            writer.state.table.gather(index.uncoded)  # Raises if any is there for its damage.
            if progress:
                progress(start + len(step), len(rows))
        IndexCache(path, settings, space).save(index, writer.state)
        with writer.editing() as connection:
            settings.save(connection)
            entries.put(connection, "report", {})
    Engine.open(StoreOptions(path)).close()  # Drops the old index, and reports on the new map.
    return projection
