"""Shard nodes, each a process of its own on a loopback port."""

import signal
import ssl
from contextlib import ExitStack

import httpx
import orjson

from tests.support.broker import free_ports, wait_for
from tests.support.cli import running, write_config

PARTITIONS = 6
SEED = 5_120_733_948_016_275_591
POINTS = "/collections/embeddings/points"


def message(name, vector, **payload):
    """Return the key and value of a point."""
    record = {"id": name, "vector": vector, "payload": payload}
    return str(name).encode(), orjson.dumps(record, option=orjson.OPT_SERIALIZE_NUMPY)


def result(response):
    """Return a whole answer."""
    assert response.status_code == 200, response.text
    assert "partial" not in response.json(), response.text
    return response.json()["result"]


class Node:
    def __init__(self, folder, sections, stack):
        self.folder = folder
        self.store = folder / "store"
        self.sections = sections
        self._stack = stack
        server, verify = sections["server"], False
        if "tls_cert" in server:
            verify = ssl.create_default_context(cafile=server["tls_cert"])
        self.url = f"http{'s' if verify else ''}://127.0.0.1:{server['port']}"
        headers = {"api-key": server["api_key"]} if "api_key" in server else {}
        self.http = stack.enter_context(
            httpx.Client(
                base_url=self.url, headers=headers, verify=verify, trust_env=False, timeout=90
            )
        )

    def config(self):
        self.folder.mkdir(exist_ok=True)
        store = self.sections.get("store", {}) | {"path": self.store}
        return write_config(self.folder, **self.sections | {"store": store})

    def start(self):
        self.run = self._stack.enter_context(running(self.folder, "run", self.config()))
        return self

    def kill(self):
        self.run.stop(signal.SIGKILL)

    def log(self):
        return self.run.log.read_text()

    def on_disk(self):
        return {int(path.name.split("-")[1]) for path in self.store.glob("partition-*[0-9]")}

    def table(self):
        """Return the rows of /shards, or none while the node cannot say."""
        assert self.run.process.poll() is None, self.log()
        try:
            response = self.http.get("/shards")
        except httpx.TransportError:
            return []
        return response.json()["result"]["shards"] if response.status_code == 200 else []

    def count(self, **body):
        return result(self.http.post(f"{POINTS}/count", json=body))["count"]

    def query(self, vector, **body):
        body["query"] = vector if isinstance(vector, int | str) else list(map(float, vector))
        return result(self.http.post(f"{POINTS}/query", json=body))["points"]

    def scroll(self, limit=1000, **body):
        """Return every point, page by page."""
        points, offset = [], None
        while True:
            asked = body | {"limit": limit, "offset": offset}
            page = result(self.http.post(f"{POINTS}/scroll", json=asked))
            points += page["points"]
            if (offset := page["next_page_offset"]) is None:
                return points


class Cluster(ExitStack):
    """A topic, and nodes on it. `shared` has sections for every node, and `node` takes more."""

    def __init__(self, broker, folder, *, input_dim=8, topic=None, **shared):
        super().__init__()
        self.broker = broker
        self.topic = topic or broker.topic(PARTITIONS, cleanup_policy="compact")
        self._folder = folder
        self._layers = [
            {
                "source": {"bootstrap_servers": broker.address, "topic": self.topic},
                "projection": {"input_dim": input_dim, "seed": SEED},
                "cluster": {"group": self.topic},
            },
            shared,
        ]

    def node(self, name, **own):
        [port] = free_ports(1)
        sections = {"cluster": {"node": name}, "server": {"port": port}}
        for layer in (*self._layers, own):
            for section, settings in layer.items():
                sections[section] = sections.get(section, {}) | settings
        return Node(self._folder / name, sections, self)

    def start(self, *names):
        return [self.node(name).start() for name in names]

    def send(self, messages):
        self.broker.send(self.topic, messages)


def settled(nodes, points=None):
    """Wait until each node finds the partitions spread over `nodes`. Return each one's share."""
    names = [node.sections["cluster"]["node"] for node in nodes]

    def agreed():
        tables = [node.table() for node in nodes]
        for rows in tables:
            if {row["node"] for row in rows} != set(names) or any(row["problem"] for row in rows):
                return None
            if points not in (None, sum(row["points"] for row in rows)):
                return None
        return [{row["partition"] for row in tables[0] if row["node"] == name} for name in names]

    try:
        return wait_for(agreed)
    except AssertionError as error:
        error.add_note("\n".join(f"{node.table()}\n{node.log()}" for node in nodes))
        raise
