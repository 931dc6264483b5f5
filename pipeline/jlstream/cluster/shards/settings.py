"""The settings that every partition of every node must share."""

import json
from dataclasses import replace
from hashlib import sha256

from jlstream.cluster.shards.folder import partition_path
from jlstream.engine import Engine
from jlstream.errors import OptionError
from jlstream.formats import VectorConstraints
from jlstream.options import IndexOptions, MonitorOptions, ProjectionOptions, StoreOptions
from jlstream.projection import choose
from jlstream.server.backend import CollectionShape
from jlstream.sources.decoding import DecodeTarget


class ShardSettings:
    """Settles the defaults, so that a store made earlier cannot differ from one made now."""

    def __init__(
        self,
        store: StoreOptions,
        projection: ProjectionOptions,
        index: IndexOptions,
        monitor: MonitorOptions,
    ) -> None:
        self.folder = store.path
        keep_originals = store.keep_originals is not False
        self.projection = choose(projection, index_only=keep_originals)
        # Release 0.1.0 had another `auto`. Its partitions keep their dim, and its nodes still
        # merge answers with ours, which are exact where the dims differ.
        self._released = choose(projection).fingerprint
        self.shape = CollectionShape(
            self.projection.input_dim, index.metric or "cosine", keep_originals
        )
        self.index = replace(index, metric=self.shape.metric)
        self._store = replace(store, keep_originals=self.shape.keep_originals)
        self._projection = projection
        self._monitor = monitor

    def open(self, partition: int) -> Engine:
        """Open the store of a partition, or make it."""
        store = replace(self._store, path=partition_path(self.folder, partition))
        engine = Engine.open(store, self._projection, self.index, self._monitor)
        if engine.projection.fingerprint not in (self.projection.fingerprint, self._released):
            engine.close()
            raise OptionError(
                "projection",
                f"describes another map than that of {store.path}. "
                "Restore the earlier settings, or use a new store.path.",
            )
        return engine

    def destination(self, *, empty: bool) -> DecodeTarget:
        """Return what the stores ask of the records that are decoded for them."""
        return DecodeTarget(
            VectorConstraints(self.shape.input_dim, nonzero=self.shape.metric == "cosine"),
            self.projection.fingerprint,
            self.projection.dim,
            self.shape.keep_originals,
            empty=empty,
        )

    def signature(self, group: str, topic: str) -> str:
        """Return a digest that is equal on nodes whose answers can be merged."""
        shape = self.shape
        parts = group, topic, self._released, shape.metric, shape.keep_originals
        return sha256(json.dumps(parts).encode()).hexdigest()
