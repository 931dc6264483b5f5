"""What a batch comes to, once its records have overridden each other."""

from dataclasses import dataclass, field, replace

import numpy as np
import orjson

from jlstream.batch import Action, Batch, Rejected


@dataclass
class BatchOutcome:
    """Records are known by their index in the batch."""

    truncated: bool = False
    fresh: dict[str, tuple[int, int]] = field(default_factory=dict)
    """For each id that ends with a vector of the batch: its last record, and that vector's."""
    kept: dict[str, tuple[int, int]] = field(default_factory=dict)
    """For each id that ends with its stored vector: its last record, and that vector's row."""
    absent: list[int] = field(default_factory=list)
    """The records that keep a vector which is not there."""


def outcome(batch: Batch, stored: dict[str, int]) -> BatchOutcome:
    """Play the batch in order over `stored`, the rows that its ids have now."""
    result, untouched = BatchOutcome(), dict(stored)
    actions = batch.actions or [Action.UPSERT] * len(batch)
    for record, (name, action) in enumerate(zip(map(str, batch.ids), actions, strict=True)):
        if action == Action.TRUNCATE:
            result, untouched = BatchOutcome(truncated=True, absent=result.absent), {}
            continue
        fresh, kept = result.fresh.pop(name, None), result.kept.pop(name, None)
        row = untouched.pop(name, kept[1] if kept else None)
        if action == Action.UPSERT:
            result.fresh[name] = record, record
        elif action == Action.DELETE:
            pass
        elif fresh:
            result.fresh[name] = record, fresh[1]
        elif row is not None:
            result.kept[name] = record, row
        else:
            result.absent.append(record)
    return result


def rejecting(batch: Batch, refused: dict[int, Rejected]) -> Batch:
    """Return the batch with the records in `refused` moved to its rejected ones."""
    if not refused:
        return batch
    left = [record for record in range(len(batch)) if record not in refused]
    return replace(
        batch,
        ids=[batch.ids[record] for record in left],
        vectors=batch.vectors[np.array(left, np.int64)],
        payloads=batch.payloads and [batch.payloads[record] for record in left],
        actions=batch.actions and [batch.actions[record] for record in left],
        rejected=[*batch.rejected, *refused.values()],
        if_absent={
            new: batch.if_absent[old] for new, old in enumerate(left) if old in batch.if_absent
        },
    )


def rejected_upsert(batch: Batch, record: int, cause: str) -> Rejected:
    """Return a decoded record's rejection, with the record as a plain message."""
    id, payload = batch.ids[record], batch.payloads and batch.payloads[record]
    message = {
        "id": id,
        "vector": batch.vectors[record],
        "payload": orjson.loads(payload or "null"),
    }
    return Rejected(f"id {id!r}", cause, orjson.dumps(message, option=orjson.OPT_SERIALIZE_NUMPY))
