"""Change two tables at random while jlstream and Kafka Connect are killed, then compare.

One table has each replica identity. `make check-postgres` runs this, on servers of its own.
"""

import argparse
import json
import lzma
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path

from kafka import KafkaConsumer, TopicPartition

from jlstream.engine import Engine
from jlstream.options import StoreOptions
from tests.support.broker import free_ports, wait_for
from tests.support.command import JLSTREAM
from tests.support.needs import ROOT

IDENTITIES = ("full", "default")
RECORDED = Path(__file__).with_name("recorded.json.xz")
FAMILIES = 80
"""A key changes only within its remainder by this, so one family's events can be replayed alone."""
KEYS = 25
"""In a family. They are few, so that a key is often used again by another row."""
PHASES = 8


class Workload:
    """Writes SQL. `nulled` has each vector that was set to NULL, by its row's present key."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.counts = Counter()
        self.vectors, self.nulled = {}, {}

    def statement(self):
        choose = self.random
        key = choose.randrange(FAMILIES * KEYS)
        other = key % FAMILIES + FAMILIES * choose.randrange(KEYS)
        vector = [choose.randint(-2, 2) for _ in range(768)]
        body = f"repeat('text {choose.random()} ', 150)"
        if key not in self.vectors:
            kind = choose.choices(["insert", "insert without a vector"], [3, 1])[0]
            self.vectors[key] = vector if kind == "insert" else None
            value = f"'{vector}'" if kind == "insert" else "NULL"
            self.counts[kind] += 1
            return f"INSERT INTO items VALUES ({key}, 'new', {body}, {key / 100}, {value});"
        kinds = {"title": 5, "vector": 4, "text": 2, "delete": 4, "vector to NULL": 1}
        kinds |= {} if other in self.vectors else {"key": 6, "key and vector": 2}
        kind = choose.choices([*kinds], [*kinds.values()])[0]
        self.counts[kind] += 1
        if kind == "delete":
            del self.vectors[key]
            self.nulled.pop(key, None)
            return f"DELETE FROM items WHERE id = {key};"
        settings = [f"title = '{kind} {self.counts.total()}'"]
        if kind == "text":
            settings.append(f"body = {body}")
        if kind.endswith("vector"):
            settings.append(f"embedding = '{vector}'")
            self.vectors[key] = vector
            self.nulled.pop(key, None)
        if kind == "vector to NULL" and self.vectors[key]:
            settings.append("embedding = NULL")
            self.nulled[key], self.vectors[key] = self.vectors[key], None
        if kind.startswith("key"):
            settings.append(f"id = {other}")
            for by_key in (self.vectors, self.nulled):
                if key in by_key:
                    by_key[other] = by_key.pop(key)
        return f"UPDATE items SET {', '.join(settings)} WHERE id = {key};"

    def truncate(self):
        self.counts["truncate"] += 1
        self.vectors, self.nulled = {}, {}
        return "TRUNCATE items;"


class Servers:
    """A broker, a database and Kafka Connect, and a jlstream for each table."""

    def __init__(self, home, stack):
        self.home = home
        kafka, controller, postgres, connect, *self.ports = free_ports(6)
        self.address = f"127.0.0.1:{kafka}"
        self.environment = os.environ | {
            "JLSTREAM_KAFKA_PORT": str(kafka),
            "JLSTREAM_KAFKA_CONTROLLER_PORT": str(controller),
            "JLSTREAM_KAFKA_DIR": str(home / "kafka"),
            "JLSTREAM_POSTGRES_PORT": str(postgres),
            "JLSTREAM_POSTGRES_DIR": str(home / "postgres"),
            "JLSTREAM_CONNECT_PORT": str(connect),
            "KAFKA_BOOTSTRAP_SERVERS": self.address,
        }
        self.runs = []
        for name, settings in (("kafka", ["num.partitions=3"]), ("postgres", [])):
            stack.callback(self.script, name, "stop")
            self.script(name, "start", *settings)
        stack.callback(self.kill_jlstream)
        connector = (ROOT / "configs/debezium.properties").read_text()
        connector = connector.replace("5432", str(postgres))
        connector = connector.replace("list=public.items", "list=public.items_.*")
        (home / "connector.properties").write_text(connector)

    def script(self, name, *words, **options):
        command = [ROOT / "scripts" / name, *words]
        options |= {"env": self.environment, "stdout": subprocess.PIPE, "text": True}
        return subprocess.run(command, check=True, **options).stdout

    def sql(self, text):
        return self.script("postgres", "sql", "-qAt", input=text)

    def change(self, statements):
        tables = [f" items_{identity}" for identity in IDENTITIES]
        self.sql("\n".join(s.replace(" items", table) for s in statements for table in tables))

    def connect(self):
        self.script("postgres", "connect", self.home / "connector.properties")

    def start_jlstream(self, *flags):
        for identity, port in zip(IDENTITIES, self.ports, strict=True):
            environment = self.environment | {
                "KAFKA_TOPIC": topic_of(identity),
                "JLSTREAM_STORE": str(self.home / identity),
                "JLSTREAM_PORT": str(port),
            }
            command = [*JLSTREAM, "run", ROOT / "configs/postgres.yaml", *flags]
            with (self.home / f"{identity}.log").open("a") as log:
                self.runs.append(subprocess.Popen(command, env=environment, stdout=log, stderr=log))

    def kill_jlstream(self):
        while self.runs:
            self.runs[-1].kill()
            self.runs.pop().wait()

    def await_mark(self, key):
        """Insert a row, and wait until both stores have it."""
        self.change([f"INSERT INTO items VALUES ({key}, 'mark', '', 0, '{[1] * 768}');"])

        def has_mark(path):
            assert all(run.poll() is None for run in self.runs), f"see {self.home}/*.log"
            time.sleep(0.5)
            if not (path / "store.sqlite").exists():
                return False
            with Engine.open(StoreOptions(path), read_only=True) as engine:
                return engine.holds_any([key])

        for identity in IDENTITIES:
            wait_for(lambda identity=identity: has_mark(self.home / identity), 600)

    def events(self, identity):
        with closing(KafkaConsumer(bootstrap_servers=self.address)) as consumer:
            parts = [TopicPartition(topic_of(identity), n) for n in range(3)]
            consumer.assign(parts)
            consumer.seek_to_beginning()
            ends = consumer.end_offsets(parts)
            while any(consumer.position(part) < ends[part] for part in parts):
                for fetched in consumer.poll(50).values():
                    yield from fetched


def topic_of(identity):
    return f"shop.public.items_{identity}"


def expected_points(servers, identity, nulled):
    """Return the table. The default identity cannot show that a vector was set to NULL."""
    query = f"SELECT json_agg(t) FROM items_{identity} t"
    points = {}
    for row in json.loads(servers.sql(query)):
        key, text = row.pop("id"), row.pop("embedding")
        if vector := json.loads(text) if text else identity == "default" and nulled.get(key):
            points[key] = [vector, row]
    return points


def stored_points(path):
    with Engine.open(StoreOptions(path), read_only=True) as engine:
        return points_of(engine)


def points_of(engine):
    points = engine.scroll(None, 100_000, with_vectors=True)
    return {one.id: [one.vector.tolist(), json.loads(one.payload or "null")] for one in points}


def survey(servers, identity):
    """Return the events of one family, and how many events of all came twice."""
    family, seen = [], Counter()
    for event in servers.events(identity):
        if event.value:
            change = json.loads(event.value)["payload"]
            seen[change["source"]["lsn"], change["op"]] += 1
        if not event.key or json.loads(event.key)["payload"]["id"] % FAMILIES == 0:
            texts = [part and part.decode() for part in (event.key, event.value)]
            headers = [(name, value.decode()) for name, value in event.headers]
            family.append([event.timestamp, event.partition, *texts, headers])
    return sorted(family, key=lambda event: event[0]), seen.total() - len(seen)


def run(servers, workload, changes):
    servers.sql("CREATE EXTENSION vector")
    for identity in IDENTITIES:
        servers.sql(
            f"""CREATE TABLE items_{identity} (
                id integer PRIMARY KEY, title text, body text, price numeric(8, 2),
                embedding vector(768));
            ALTER TABLE items_{identity} REPLICA IDENTITY {identity},
                ALTER body SET STORAGE EXTERNAL  -- As if it were too random to be compressed.
            """
        )
    for phase in range(PHASES):
        steps = [workload.statement] * (changes // PHASES)
        if phase == 1:
            steps.insert(len(steps) // 2, workload.truncate)
        servers.change([step() for step in steps])
        if phase == 0:  # These rows come by the snapshot, which has no vector that was nulled.
            workload.nulled = {}
            servers.connect()
            servers.start_jlstream()
            servers.await_mark(-1)
        elif phase in (3, 5):
            servers.script("postgres", "disconnect", "KILL")
            servers.connect()
        elif phase < PHASES - 1:
            time.sleep(workload.random.uniform(1, 4))
            assert all(run.poll() is None for run in servers.runs), f"see {servers.home}/*.log"
            servers.kill_jlstream()
            servers.start_jlstream()
        print(f"{workload.counts.total():,} changes made to each table", flush=True)
    servers.await_mark(-2)
    servers.kill_jlstream()
    servers.start_jlstream("--until-idle")  # The mark tells of its own partition alone.
    assert [run.wait(600) for run in servers.runs] == [0, 0], f"see {servers.home}/*.log"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--changes", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--record", action="store_true", help=f"write {RECORDED.name} anew")
    options = parser.parse_args()
    workload, recorded, faults = Workload(options.seed), {}, 0
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        home.chmod(0o755)  # PostgreSQL may run as another user.
        stack.push(lambda failure, *_: failure and show_logs(home))
        servers = Servers(home, stack)
        run(servers, workload, options.changes)
        print(dict(workload.counts))
        for identity in IDENTITIES:
            table = expected_points(servers, identity, workload.nulled)
            store = stored_points(home / identity)
            wrong = sorted(key for key in table | store if table.get(key) != store.get(key))
            letters = home / identity / "dead-letters.jsonl"
            rejected = len(letters.read_bytes().splitlines()) if letters.exists() else 0
            warned = "REPLICA IDENTITY FULL" in (home / f"{identity}.log").read_text()
            kept = len(workload.nulled) if identity == "default" else 0
            events, repeated = survey(servers, identity)
            print(
                f"{identity}: {len(store):,} points, {len(wrong)} wrong {wrong[:10]}, "
                f"{kept} with a vector that was set to NULL, {rejected} dead letters, "
                f"{repeated:,} events sent twice, {'a' if warned else 'no'} warning"
            )
            faults += len(wrong) + rejected + (warned != (identity == "default"))
            family = [[key, *point] for key, point in table.items() if key % FAMILIES == 0]
            recorded[identity] = {"events": events, "points": family}
        if faults:
            show_logs(home)
        elif options.record:
            RECORDED.write_bytes(lzma.compress(json.dumps(recorded).encode()))
    return bool(faults)


def show_logs(home):
    for log in home.glob("*.log"):
        print(f"{log.name} ends:\n{log.read_text()[-2000:]}", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())
