"""Reject truncates where one would remove other points than its table's."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from jlstream.batch import Action
from jlstream.sources.chunk import empty_batch
from jlstream.sources.decoding import DecodedRecords, RecordDecoder, reject


def without_truncates(
    pieces: Sequence[DecodedRecords], decoder: RecordDecoder, cause: str
) -> list[DecodedRecords]:
    """Return the pieces, with each truncate as a dead letter of this `cause`."""
    return [kept for piece in pieces for kept in _split(piece, decoder, cause)]


def _split(piece: DecodedRecords, decoder: RecordDecoder, cause: str) -> Iterator[DecodedRecords]:
    actions = piece.batch.actions or ()
    if Action.TRUNCATE not in actions:
        yield piece
        return
    rows = zip(piece.origins, actions, strict=True)
    refused = {origin for origin, action in rows if action == Action.TRUNCATE}
    for truncates, group in groupby(enumerate(piece.records), lambda pair: pair[0] in refused):
        records = [record for _, record in group]
        if truncates:
            rejected = [reject(record, cause) for record in records]
            yield DecodedRecords(records, empty_batch(rejected=rejected))
        else:
            yield from decoder.pieces(records)
