"""Short ways to feed the decoders and to see what came out."""

import json
import re

import pytest

from jlstream.batch import Action
from jlstream.errors import InputError
from jlstream.formats import (
    DecodeOptions,
    FileOptions,
    MessageDecoder,
    VectorConstraints,
    read_batches,
)
from jlstream.kafka.interface import KafkaRecord

FLAGS = {"true": True, "false": False}


def messages(*items):
    """Each item is a value or (key, value[, headers]); a dict or a list is sent as JSON."""

    def raw(part):
        if isinstance(part, dict | list):
            part = json.dumps(part)
        return part.encode() if isinstance(part, str) else part

    parts = [item if isinstance(item, tuple) else (None, item) for item in items]
    return [
        KafkaRecord(raw(key), raw(value), "t", 0, offset, *rest)
        for offset, (key, value, *rest) in enumerate(parts)
    ]


def decode(*items, input_dim=3, nonzero=False, **options):
    decoder = MessageDecoder(DecodeOptions(**options), VectorConstraints(input_dim, nonzero))
    return decoder.decode(messages(*items))


def read(path, positions=None, *, input_dim=None, taken=None, **options):
    """Return a file's batches. `positions` moves on, as a store's would."""
    positions = {} if positions is None else positions
    expected = VectorConstraints(input_dim)
    batches = list(read_batches(path, FileOptions(**options), expected, positions, taken=taken))
    for batch in batches:
        commit(positions, batch)
    return batches


def commit(positions, batch):
    for key, value in json.loads(json.dumps(batch.positions)).items():
        if value is None:
            positions.pop(key, None)
        else:
            positions[key] = value


def records(*batches):
    """Return (id, vector or action, payload) for each record."""
    found = []
    for batch in batches:
        for row, name in enumerate(batch.ids):
            action = batch.actions[row] if batch.actions else Action.UPSERT
            payload = batch.payloads[row] if batch.payloads else None
            content = batch.vectors[row].tolist() if action is Action.UPSERT else action
            found.append((name, content, payload and json.loads(payload)))
    return found


def ids(batches):
    return [name for batch in batches for name in batch.ids]


def rejects(*batches):
    return [rejected for batch in batches for rejected in batch.rejected]


def cause(batch):
    """Return the cause of a batch that is one rejected record."""
    assert len(batch) == 0
    (rejected,) = batch.rejected
    return rejected.cause


def advice(message):
    """Return each choice of options that a message offers, as in "set a to 'x' or 'y'"."""
    offers = re.findall(r"set (\w+) to ('[^']*'(?: or '[^']*')*)", message)
    return [
        {key: (value,) if key.endswith("_columns") else FLAGS.get(value, value)}
        for key, values in offers
        for value in re.findall("'([^']*)'", values)
    ]


def points(path, **options):
    """Return a file's records, none of which may be rejected."""
    batches = read(path, **options)
    if bad := rejects(*batches):
        raise InputError(bad[0].cause)
    return records(*batches)


def refusal(path, **options):
    with pytest.raises(InputError) as error:
        points(path, **options)
    return str(error.value)
