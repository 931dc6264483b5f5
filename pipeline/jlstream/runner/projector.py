"""A relay's step: decoded records to projected messages, under the monitor's eye."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from jlstream.batch import Action, Batch
from jlstream.formats import encode
from jlstream.kafka.interface import OutgoingRecord
from jlstream.kafka.options import SinkOptions
from jlstream.monitor import DistortionMonitor
from jlstream.projection import Projection, project_unchecked
from jlstream.sources.chunk import count_upserts
from jlstream.sources.decoding import FINGERPRINT, DecodedRecords, reject

log = logging.getLogger("jlstream.stream.projector")


class RelayProjector:
    """Projects the vectors of one relay."""

    def __init__(
        self, projection: Projection, sink: SinkOptions, monitor: DistortionMonitor
    ) -> None:
        self._projection = projection
        self._sink = sink
        self._monitor = monitor
        self._header = FINGERPRINT, projection.fingerprint.encode()
        self._seen = 0
        if monitor.warning:
            log.warning("%s", monitor.warning)

    def project(self, piece: DecodedRecords) -> DecodedRecords:
        """Return a piece with its vectors projected. A record that overflows is rejected."""
        batch = piece.batch
        if not count_upserts(batch):
            return piece
        with np.errstate(all="ignore"):
            projected = project_unchecked(self._projection, batch.vectors)
        wanted = (
            np.equal(batch.actions, Action.UPSERT) if batch.actions else np.ones(len(batch), bool)
        )
        overflowed = wanted & ~np.isfinite(projected).all(axis=1)
        sampled = wanted & ~overflowed
        originals = batch.vectors if sampled.all() else batch.vectors[sampled]
        self._monitor.observe(np.arange(self._seen, self._seen + len(originals)), originals)
        self._seen += len(originals)
        piece = piece._replace(batch=replace(batch, vectors=projected))
        if not overflowed.any():
            return piece
        return _without(piece, {piece.origins[row] for row in np.flatnonzero(overflowed).tolist()})

    def messages(self, piece: DecodedRecords) -> list[OutgoingRecord]:
        """Return the messages of a projected piece, under the keys that they came with."""
        sink, keys = self._sink, [piece.records[origin].key for origin in piece.origins]
        collection = (sink.collection or sink.topic) if sink.format == "json" else None
        encoded = encode(piece.batch, sink.format, keys=keys, collection=collection)
        return [(key, value, [*headers, self._header]) for key, value, headers in encoded]

    def distortion(self, *, fresh: bool) -> dict[str, Any]:
        """Return the monitor's report: unless `fresh`, as recent as its time budget allows."""
        self._monitor.check()
        return self._monitor.report(fresh=fresh).as_dict()


def _without(piece: DecodedRecords, overflowed: set[int]) -> DecodedRecords:
    batch = piece.batch
    kept = [row for row, origin in enumerate(piece.origins) if origin not in overflowed]
    cause = "the vector is so large that projecting it overflows float32"
    rest = Batch(
        ids=[batch.ids[row] for row in kept],
        vectors=batch.vectors[kept],
        payloads=batch.payloads and [batch.payloads[row] for row in kept],
        actions=batch.actions and [batch.actions[row] for row in kept],
        rejected=[*batch.rejected, *(reject(piece.records[n], cause) for n in sorted(overflowed))],
        changes={new: batch.changes[row] for new, row in enumerate(kept) if row in batch.changes},
    )
    return DecodedRecords(piece.records, rest, [piece.origins[row] for row in kept])
