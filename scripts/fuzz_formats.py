"""Feed damaged messages, files and configs to the parsers, and check what they promise.

    python scripts/fuzz_formats.py [--cases N] [--seed S] [--only TARGET]

A parser gives sound records or an InputError, and nothing else. The JSON fast path must agree
with Python's own `json`. A failing case is printed with the flags that repeat it.
"""

import argparse
import gzip
import io
import json
import logging
import random
import re
import sys
import tempfile
import traceback
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import date
from functools import partial
from itertools import product
from pathlib import Path
from unittest.mock import patch

import fastavro
import numpy as np
import openpyxl
import pyarrow as pa
import safetensors.numpy

from jlstream.batch import Action, Batch, check_id
from jlstream.config import load_config
from jlstream.errors import InputError
from jlstream.formats import (
    DecodeOptions,
    FileOptions,
    MessageDecoder,
    VectorConstraints,
    headers,
    read_batches,
)
from jlstream.formats.files.readers import json_spans
from jlstream.formats.files.writers import output_format, write_batches
from jlstream.kafka.interface import KafkaRecord

Check = Callable[[bytes, random.Random], None]

V = [1, -0.5, 2e-3]
ROW = {"id": 7, "embedding": V, "title": "größe [1]"}
BODY = {"data": [{"index": 0, "embedding": V}, {"index": 1, "embedding": "AACAPwAAAEAAAEBA"}]}
DOCUMENTS = [
    json.dumps(document, ensure_ascii=False).encode()
    for document in (
        V,
        ROW,
        {"id": "a", "vector": V, "payload": {"tags": [[1], {"b": None}]}},
        {"id": "a", "values": "[1,2,3]", "metadata": '{"a": 1}'},
        {"id": "a", "vector": {"indices": [0, 2], "values": [1, 3], "size": 3}},
        {"id": "a", "vector": "{1:1,3:3}/3"},
        {"custom_id": "a", "response": {"body": BODY}, "error": None},
        {"schema": {}, "payload": {"op": "u", "before": None, "after": ROW}},
        {"op": "d", "before": ROW, "after": None},
        {"id": 7, "embedding": "__debezium_unavailable_value", "__deleted": "false"},
        {"points": [ROW, ROW]},
        {"ids": ["a", "b"], "embeddings": [V, V], "documents": ["x", None], "metadatas": None},
        {"embedding_dict": {"a": V}, "metadata_dict": {"a": {"page": 1}}},
        {"result": {"points": [ROW], "next_page_offset": None}, "status": "ok"},
        {"id": {"0": "a", "1": "b"}, "vector": {"0": V, "1": V}},
        {"columns": ["id", "vector"], "index": [4], "data": [["a", V]]},
        {"a": V, "b": V},
        {"a": ROW, "b": ROW},
    )
]
TABLES = [
    b'id,text,embedding\n1,"a, b","[1, 2, 3]"\n2,c,"[4, 5.5, 6]"\n3,d,"{1:1}/3"\n',
    b"Title\r\n\r\nID;x1;x2;x3;label\r\na;1,5;2;1.234,5;x\r\nb;4;5,25;6;y\r\n",
    b",0,1,2,metadata\n0,0.5,1.5,2.5,{'k': 1}\n1,3.5,4.5,5.5,\n",
    b"the 0.5 1 2\nof 2.5 3 4e-2\n",
    b'2 3\n" 0.5 1 2\n"a 2.5 3 4\n',
    b'doc-1\t0.1,0.2,0.3\n"doc\t4.5,5,6\n',
    b'id,n,v\na,1,"{""type"":1,""values"":[1,2,3]}"\nb,2,"tensor([[1., 2., 3.]])"\n',
    b"id;n;v\na;1;AACAPwAAAEAAAEBA\nb;2;0000803f0000004000004040\nc;3;b'AACAPwAAAEAAAEBA'\n",
    b"sep=|\n0.5|1.5|2\n3.5|4|5\n",
]
SHEET = "xl/worksheets/sheet1.xml"
FIELDS = {"id": ["null", "long", "string"], "vector": {"type": "array", "items": "float"}}
SCHEMA = {
    "type": "record",
    "name": "Point",
    "fields": [{"name": name, "type": kind} for name, kind in FIELDS.items()],
}
KEYS = [None, b"7", b'{"id":7}', b'{"schema":{},"payload":{"a":1,"b":"x"}}']
EXTRAS = [(headers.ID, b"7"), (headers.PAYLOAD, b'{"a":1}'), (headers.ACTION, b"keep_vector")]
WORDS = [
    *(bytes([mark]) for mark in b'[]{}",:;.\\\t\r\n\0\xff -#&*!|'),
    *b'null true NaN -Infinity 1e999 1e39 -0 0 [] {} "" [[1]] "op" "id" "\\ud800" ${X}'.split(),
    *(word.encode() for word in ("\ufeff", "²", "٣", "\u2028", "9" * 20, "9" * 5000, "[" * 2000)),
    b"\xff\xff\xff\x7f",
]
TOKEN = re.compile(rb'"[^"]*"|\[[^\[\]]*\]|[\w.+-]+')


def mutate(sample: bytes, chance: random.Random) -> bytes:
    """Make a few slips, half of them on whole tokens so that the text often still parses."""
    for _ in range(chance.choice((1, 1, 2, 4))):
        start = chance.randrange(len(sample) + 1)
        stop = start + chance.choice((0, 1, 1, 4, 20, len(sample)))
        tokens = list(TOKEN.finditer(sample))
        if tokens and chance.random() < 0.5:
            start, stop = chance.choice(tokens).span()
        other = chance.choice(tokens)[0] if tokens else b""
        slips = b"", chance.randbytes(1), other, chance.choice(WORDS), chance.choice(WORDS)
        sample = sample[:start] + chance.choice(slips) + sample[stop:]
    return sample


def check_batch(batch: Batch) -> None:
    assert batch.vectors.dtype == np.float32 and len(batch.vectors) == len(batch)
    for row, name in enumerate(batch.ids):
        action = batch.actions[row] if batch.actions else Action.UPSERT
        if action is not Action.TRUNCATE:
            assert check_id(name) == name
        if action is Action.UPSERT:
            assert batch.vectors.shape[1] and np.isfinite(batch.vectors[row]).all()
    assert all(isinstance(json.loads(text), dict) for text in filter(None, batch.payloads or ()))
    assert all(rejected.place and rejected.cause for rejected in batch.rejected)


def check_message(options: DecodeOptions, value: bytes, chance: random.Random) -> None:
    key, extras = chance.choice(KEYS), chance.sample(EXTRAS, chance.choice((0, 0, 0, 1, 2)))
    if chance.random() < 0.3:
        key = key and mutate(key, chance)
        extras = [(name, mutate(text, chance)) for name, text in extras]
    expected = VectorConstraints(chance.choice((3, 3, None)))

    def outcome(*values: bytes) -> object:
        decoder = MessageDecoder(options, expected)
        for each in values:
            batch = decoder.decode([KafkaRecord(key, each, "t", 0, 0, extras)])
            check_batch(batch)
            assert [rejected.value for rejected in batch.rejected] in ([], [each])
        return batch.ids, batch.vectors.tolist(), batch.payloads, batch.actions

    first = outcome(value)
    assert outcome(value, value) == first  # The second has a known layout, and goes faster.
    if options.format == "json" and first[0] and value.startswith(b"{"):
        # simdjson refuses an integer beyond 64 bits, which leaves the whole text to `json`.
        slow = outcome(b'{"id":%d,' % 10**30 + value[1:]) if value[:6] == b'{"id":' else first
        assert slow == first


def check_file(path: Path, content: bytes, chance: random.Random) -> None:
    path.write_bytes(content)
    with suppress(InputError):
        for batch in read_batches(path, FileOptions(), VectorConstraints(chance.choice((3, None)))):
            check_batch(batch)


def check_large_json(path: Path, content: bytes, chance: random.Random) -> None:
    with patch.multiple(json_spans, _WHOLE_BYTES=0, _PARSED_BYTES=20, _BYTES_A_RECORD=1):
        check_file(path, content, chance)


def check_sheet(path: Path, parts: dict[str, bytes], sheet: bytes, chance: random.Random) -> None:
    """Put a damaged sheet in a sound archive, whose checksums would else hide it."""
    check_file(path, zipped(parts | {SHEET: sheet}), chance)


def workbook_parts() -> dict[str, bytes]:
    """Return all but the part with the time of day, so that a seed repeats its case."""
    book = openpyxl.Workbook()
    for row in (["id", "x", "y", "z", "day"], ["a", *V, date(2024, 5, 3)], [7, *V]):
        book.active.append(row)
    book.save(file := io.BytesIO())
    archive = zipfile.ZipFile(file)
    return {name: archive.read(name) for name in archive.namelist() if name != "docProps/core.xml"}


def zipped(parts: dict[str, bytes]) -> bytes:
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in parts.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def binary_files() -> dict[str, list[bytes]]:
    """Return samples of the formats that jlstream reads and does not write."""
    table = pa.Table.from_pylist([ROW | {"meta": {"tags": ["a"]}}] * 2)
    arrows = []
    for new, packing in product((pa.ipc.new_file, pa.ipc.new_stream), (None, "lz4")):
        options = pa.ipc.IpcWriteOptions(compression=packing)
        with new(file := io.BytesIO(), table.schema, options=options) as writer:
            writer.write_table(table)
        arrows.append(file.getvalue())
    matrix = np.array([V, V], "<f4")
    return {
        "x.arrow": arrows,
        "x.safetensors": [safetensors.numpy.save({"x": matrix, "ids": np.arange(2)})],
        "x.bin": [b"2 3\na %s\nb %s\n" % (matrix[0].tobytes(), matrix[1].tobytes())],
        "x.xlsx": [zipped(workbook_parts())],
    }


def check_config(path: Path, content: bytes, chance: random.Random) -> None:
    path.write_bytes(content)
    with suppress(InputError):
        load_config(path)


def targets(folder: Path) -> Iterator[tuple[str, list[bytes], Check]]:
    """Yield a name, sound samples, and the check of a damaged one."""
    yield "json", DOCUMENTS, partial(check_message, DecodeOptions())
    raw = np.array(V, "<f4").tobytes()
    yield "float32", [raw], partial(check_message, DecodeOptions(format="float32"))

    (folder / "point.avsc").write_text(json.dumps(SCHEMA))
    fastavro.schemaless_writer(datum := io.BytesIO(), SCHEMA, {"id": "a", "vector": V})
    avro = DecodeOptions(format="avro", schema_file=folder / "point.avsc")
    yield "avro", [bytes(5) + datum.getvalue()], partial(check_message, avro)

    lines = b"\n".join(DOCUMENTS)
    files = {
        "x.jsonl": [lines, lines.decode().encode("utf-16")],
        "x.json": [b"[" + b",\n".join(DOCUMENTS) + b"]", json.dumps(BODY, indent=1).encode()],
        "one.json": DOCUMENTS,
        "x.jsonl.gz": [gzip.compress(lines, mtime=0)],
        "x.csv": TABLES,
        **binary_files(),
    }
    for name in ("x.npy", "x.npz", "x.fvecs", "x.parquet"):
        batch = Batch(["a", "b"], np.array([V, V], np.float32), [b'{"a":1}', None])
        write_batches(str(folder / name), output_format(name, None), [batch])
        files[name] = [(folder / name).read_bytes()]
    for name, samples in files.items():
        yield name, samples, partial(check_file, folder / name)
    yield "large.json", DOCUMENTS, partial(check_large_json, folder / "large.json")
    parts = workbook_parts()
    yield "sheet", [parts[SHEET]], partial(check_sheet, folder / "x.xlsx", parts)

    configs = sorted(Path(__file__).parents[1].glob("configs/*.yaml"))
    yield "config", [path.read_bytes() for path in configs], partial(check_config, folder / "c")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--cases", type=int, default=20_000, help="for each target")
    parser.add_argument("--seed", type=int, default=0, help="of the first case")
    parser.add_argument("--only", metavar="TARGET")
    arguments = parser.parse_args()
    logging.disable()
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        for name, samples, check in targets(Path(folder)):
            if arguments.only not in (None, name):
                continue
            for seed in range(arguments.seed, arguments.seed + arguments.cases):
                chance = random.Random(f"{name} {seed}")
                case = mutate(chance.choice(samples), chance)
                try:
                    check(case, chance)
                except Exception:
                    failures += 1
                    print(f"FAILED --only {name} --seed {seed} --cases 1: {case!r:.500}")
                    traceback.print_exc(-3, sys.stdout)
            print(f"{name}: {arguments.cases:,} cases", flush=True)
    print(f"{failures} failed")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
