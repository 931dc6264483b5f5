"""Moving a store to another map. The stored vectors stay as they are."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

from jlstream.engine import Engine
from jlstream.errors import InputError
from jlstream.index.build import build
from jlstream.index.cache import Cache
from jlstream.index.merging import MAX_ROWS
from jlstream.index.space import Space
from jlstream.options import ProjectionOptions, StoreOptions
from jlstream.progress import Progress
from jlstream.projection import Projection, choose
from jlstream.store.disk import explained
from jlstream.store.rows import naming_ids
from jlstream.store.writer import Writer


def reindex(path: Path, options: ProjectionOptions, progress: Progress | None = None) -> Projection:
    """Build the new index beside the old, then switch in one commit. Return the new map."""
    path = Path(path)
    with closing(Writer(path)) as writer, explained(path), naming_ids(writer.connection):
        if not writer.settings.keep_originals:
            raise InputError(
                f"{path} keeps no original vectors, so it cannot move to another map. "
                "Ingest the source into a new store."
            )
        projection = choose(replace(options, input_dim=writer.settings.input_dim))
        settings = writer.settings.with_map(projection)
        if options.eps is not None:
            settings = replace(settings, eps=options.eps, delta=options.delta or settings.delta)
        space, cache = Space.of(settings, projection), Cache(path, settings)
        rows, done = writer.state.ids.rows(), 0

        def advance(count: int) -> None:
            nonlocal done
            done += count
            if progress:
                progress(done, len(rows))

        for start in range(0, len(rows), MAX_ROWS):
            cache.save(build(writer.state.table, rows[start:][:MAX_ROWS], space, pause=advance))
        with writer.editing() as connection:
            settings.save(connection)
            connection.execute("DELETE FROM meta WHERE key = 'report'")
    Engine.open(StoreOptions(path)).close()  # Drops the old index, and reports on the new map.
    return projection
