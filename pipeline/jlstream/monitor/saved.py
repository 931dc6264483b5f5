"""The monitor's state as bytes: a line of JSON, then little-endian arrays."""

from dataclasses import asdict, dataclass

import numpy as np
import orjson

from jlstream.arrays import Matrix, Rows
from jlstream.errors import StoreError
from jlstream.monitor.alarm import Alarm, AlarmEvidence

_VERSION = 1


@dataclass(frozen=True)
class SavedSample:
    """The sample of the whole stream, and the standing alarm with the map it was raised on."""

    rows: Rows
    vectors: Matrix
    rate: float
    evidence: AlarmEvidence | None
    fingerprint: str


def encode(saved: SavedSample) -> bytes:
    """Return `saved` as bytes."""
    evidence = saved.evidence
    head = {
        "version": _VERSION,
        "count": len(saved.rows),
        "rate": saved.rate,
        "fingerprint": saved.fingerprint,
        "alarm": evidence and asdict(evidence.alarm),
        "pairs": evidence and evidence.pairs.tolist(),
    }
    arrays = saved.rows.astype("<i8").tobytes(), saved.vectors.astype("<f4", copy=False).tobytes()
    return b"".join([orjson.dumps(head), b"\n", *arrays])


def decode(data: bytes, input_dim: int) -> SavedSample:
    """Undo `encode`."""
    try:
        line, _, arrays = data.partition(b"\n")
        head = orjson.loads(line)
        if head["version"] != _VERSION:
            raise StoreError(
                f"the monitor's sample has format {head['version']!r}, and this jlstream reads "
                f"format {_VERSION}. Upgrade jlstream."
            )
        rows = np.frombuffer(arrays, "<i8", head["count"])
        vectors = np.frombuffer(arrays, "<f4", offset=rows.nbytes).reshape(len(rows), input_dim)
        evidence = None
        if head["alarm"]:
            evidence = AlarmEvidence(Alarm(**head["alarm"]), np.array(head["pairs"], np.int64))
        return SavedSample(rows, vectors, float(head["rate"]), evidence, head["fingerprint"])
    except (ValueError, KeyError, TypeError) as error:
        raise StoreError(f"the monitor's sample is damaged: {error}") from error
