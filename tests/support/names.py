"""Every name that a user's program, config or store can depend on, one a line.

The names are read from outside: from signatures, `--help`, JSON, files and HTTP. So any release
can be asked, whatever its layout. To list those of a new release, with that release installed:

    python -m tests.support.names > tests/released/VERSION/names.txt
"""

import dataclasses
import inspect
import json
import re
import sqlite3
import tempfile
from contextlib import closing, redirect_stdout, suppress
from io import StringIO
from pathlib import Path

import numpy as np
from kafka import TopicPartition

import jlstream
import jlstream.sklearn
import jlstream.solvers
from jlstream.cli import main
from tests.support.broker import Broker, free_ports, wait_for
from tests.support.cli import call, running, status, write_config, write_lines
from tests.support.needs import ROOT
from tests.support.pickles import alarming_distortion, public_objects, visible_fields

VECTORS = np.random.default_rng(0).standard_normal((300, 8)).round(3).tolist()
_OPERATORS = ("__call__", "__len__", "__enter__", "__exit__", "__eq__", "__hash__")


def python_names(folder):
    for module in (jlstream, jlstream.solvers, jlstream.sklearn):
        for name in module.__all__:
            yield from _of_callable(f"{module.__name__}.{name}", getattr(module, name))


def _of_callable(path, value):
    yield path
    if inspect.isclass(value):
        own = (base for base in value.__mro__ if base.__module__.startswith("jlstream"))
        for name in {name for base in own for name in vars(base)}:
            if name in _OPERATORS or not name.startswith("_"):
                yield from _of_callable(f"{path}.{name}", getattr(value, name))
    if not callable(value) or value in (jlstream.Collection, jlstream.StoreError):
        return  # Users call neither constructor.
    arguments = inspect.signature(value).parameters
    for place, argument in enumerate(arguments[name] for name in arguments if name != "self"):
        yield f"{path}({argument.name})"
        if argument.kind is argument.POSITIONAL_OR_KEYWORD:
            yield f"{path}({argument.name}) in place {place}"
        if argument.default is not argument.empty:
            yield f"{path}({argument.name}={argument.default!r})"


def result_fields(folder):
    for name, value in public_objects(folder).items():
        yield from _of_result(name, value)


def _of_result(path, value):
    if isinstance(value, jlstream.sklearn.RandomProjection):
        yield from (f"{path}.{name}" for name in vars(value))
    if dataclasses.is_dataclass(value) and hasattr(value, "as_dict"):
        yield from _keys(f"{path}.as_dict()", value.as_dict())
    for name in visible_fields(value):
        yield f"{path}.{name}"
        field = getattr(value, name)
        for inner in field if isinstance(field, tuple) else [field]:
            yield from _of_result(f"{path}.{name}", inner)


def flags(folder):
    for command in re.findall(r"^  ([a-z]+) ", _help().partition("commands:")[2], re.MULTILINE):
        yield command
        for line in re.findall(r"^  (-\S.*?)(?:  |$)", _help(command), re.MULTILINE):
            choices = ",".join(re.findall(r"\{(.*?)\}", line)).split(",")
            for flag in re.findall(r"(?<!\S)--?[a-z][\w-]*", line):
                yield from (f"{command} {flag} {choice}".strip() for choice in ["", *choices])


def _help(*words):
    with redirect_stdout(StringIO()) as shown, suppress(SystemExit):
        main([*words, "--help"])
    return shown.getvalue()


def config_keys(folder):
    """Read the manual's table, which tests/config holds equal to the keys that load."""
    text = (ROOT / "docs" / "configuration.md").read_text()
    return re.findall(r"^\| `(\w+\.[\w.]+)` \|", text, re.MULTILINE)


def json_output(folder):
    source, store = _ingested(folder)
    write_lines(folder / "good.jsonl", VECTORS)
    write_lines(folder / "table.csv", ["x,y", *(f"{x},{y}" for x, y, *_ in VECTORS)])
    for words in (
        ("plan", "--input-dim", 768),
        ("status", "--store", store),
        ("search", "good.jsonl", "--store", store, "-k", 1),
        ("verify", "good.jsonl", "--dim", 8),
        ("lstsq", "table.csv", "--target", "y"),
    ):
        shown = call(*words, "--json", cwd=folder).stdout.splitlines()[0]
        yield from _keys(words[0], json.loads(shown.replace(str(source), "PATH")))


def stored_fields(folder):
    source, store = _ingested(folder)
    yield from (name.replace(str(source), "PATH") for name in _of_store(store))
    yield from _keys("dead-letters.jsonl", json.loads((store / "dead-letters.jsonl").read_text()))
    alarming_distortion(folder / "alarmed")
    yield from _of_store(folder / "alarmed")
    write_lines(folder / "table.csv", ["x,y", *(f"{x},{y}" for x, y, *_ in VECTORS)])
    call("lstsq", "table.csv", "--target", "y", "--sketch", "saved.sketch", cwd=folder)
    header = (folder / "saved.sketch").read_bytes().split(b"\n")[1].decode()
    yield from _keys("sketch", json.loads(header.replace(str(folder / "table.csv"), "PATH")))


def _ingested(folder):
    source, store = folder / "points.jsonl", folder / "store"
    write_lines(source, [*({"vector": vector} for vector in VECTORS), "{oops"])
    call("ingest", source, "--store", store, "--vector-field", "vector", expect=1)
    _measure_recall(store)
    return source.resolve(), store


def _measure_recall(store):
    with jlstream.Collection.open(store):
        wait_for(lambda: status(store)["recall"])


def _of_store(store):
    with closing(sqlite3.connect(store / "store.sqlite")) as database:
        rows = database.execute
        for (table,) in rows("SELECT name FROM sqlite_schema WHERE type = 'table'").fetchall():
            yield from (f"table {table}.{row[1]}" for row in rows(f"PRAGMA table_info({table})"))
        for table in ("meta", "positions"):
            columns = "key, value" if table == "meta" else "source, position"
            pairs = rows(f"SELECT {columns} FROM {table}")
            yield from _keys(table, {key: json.loads(value) for key, value in pairs})
        pairs = rows("SELECT key, value FROM blobs")
        yield from _keys("blobs", {key: json.loads(blob.split(b"\n")[0]) for key, blob in pairs})


def server_names(folder):
    _, store = _ingested(folder)
    config = write_config(folder, store={"path": store}, server={"port": 0})
    with running(folder, "run", config) as run, run.client() as http:
        yield from _of_server(http)


def shard_names(folder, broker):
    """What only Kafka brings: a source's metrics, positions and gaps, and all of a shard's."""
    topic, store = broker.topic(), folder / "node"
    records = [(b"%d" % n, json.dumps({"vector": v}).encode()) for n, v in enumerate(VECTORS)]
    config = write_config(
        folder,
        source={"kind": "kafka", "bootstrap_servers": broker.address, "topic": topic},
        cluster={"group": topic, "node": "a"},
        projection={"input_dim": 8, "seed": 7},
        store={"path": store},
        server={"port": free_ports(1)[0]},
    )
    names = []
    for first, count in ((0, 100), (150, 250)):  # Records 100 to 149 expire between the runs.
        broker.send(topic, records[100:] if first else records[:100])
        broker.admin.delete_records({TopicPartition(topic, 0): first})
        with running(folder, "run", config) as run, run.client() as http:
            wait_for(lambda: http.get("/readyz").is_success)
            wait_for(lambda count=count: status(store)["count"] == count)
            wait_for(lambda: "jlstream_lag_records" in http.get("/metrics").text)
            wait_for(lambda: json.loads((store / "node.json").read_text())["states"])
            names += _of_server(http)
            names += _keys("/shards", http.get("/shards").json())
            names += _keys("node.json", json.loads((store / "node.json").read_text()))
            assert run.stop() == 0
    names += (name for name in _keys("status", status(store)) if name.count(".") <= 3)
    names += _of_store(store / "partition-0")
    return [name.replace(topic, "TOPIC") for name in names]


def _of_server(http):
    collection = "/collections/embeddings"
    assert http.post(f"{collection}/points/query", json={"query": VECTORS[0]}).is_success
    for path, methods in http.get("/openapi.json").json()["paths"].items():
        for method in methods.keys() & {"get", "put", "post", "delete"}:
            answer = http.request(method, path.format(name="embeddings", id=1, key="a"))
            if answer.status_code not in (404, 405):
                yield f"route {method.upper()} {path}"
    wait_for(lambda: "jlstream_recall_low" in http.get("/metrics").text)
    metrics = http.get("/metrics").text
    for name, kind in re.findall(r"^# TYPE (jlstream_\w+) (\w+)", metrics, re.MULTILINE):
        yield f"metric {name} {kind}"
    for name, labels in re.findall(r"^(jlstream_\w+)\{(.*)\}", metrics, re.MULTILINE):
        yield from (f"metric {name}{{{label}}}" for label in re.findall(r'(\w+)="', labels))
    if http.get("/dashboard/data").is_success:
        yield "route GET /dashboard/data"


def _keys(path, value):
    """Yield the dotted path of every key in a JSON value."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from _keys(f"{path}.{key}", inner)
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from _keys(path, inner)


GROUPS = {
    "python": python_names,
    "result": result_fields,
    "flag": flags,
    "config": config_keys,
    "json": json_output,
    "stored": stored_fields,
    "server": server_names,
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        kafka = Broker(Path(scratch, "kafka")).start()
        try:
            groups = GROUPS | {"shard": lambda folder: shard_names(folder, kafka)}
            listed = set()
            for group, names_of in groups.items():
                Path(scratch, group).mkdir()
                for name in sorted(set(names_of(Path(scratch, group))) - listed):
                    listed.add(name)
                    print(f"{group}: {name}")
        finally:
            kafka.kill()
