"""A real store behind a real server, on a free loopback port."""

from contextlib import contextmanager
from dataclasses import dataclass
from urllib.parse import quote

import httpx
import numpy as np
import orjson
import pytest

from jlstream.batch import Batch
from jlstream.engine import Engine
from jlstream.options import IndexOptions, ProjectionOptions, StoreOptions
from jlstream.server.options import ServerOptions
from jlstream.server.serving import serve

SEED = 7_391_846_205_517_730_113
NAME = "embeddings"
COLLECTION = f"/collections/{NAME}"
POINTS = f"{COLLECTION}/points"


@dataclass
class Site:
    engine: Engine
    url: str
    port: int
    http: httpx.Client

    def fill(self, count, payload=lambda number: {"n": number}):
        """Store points 0 to count - 1, and return their vectors."""
        shape = count, self.engine.projection.input_dim
        vectors = np.random.default_rng(0).normal(size=shape).astype(np.float32)
        payloads = [orjson.dumps(payload(number)) for number in range(count)]
        self.engine.write(Batch(list(range(count)), vectors, payloads))
        return vectors


def open_engine(path, *, input_dim=4, dim="auto", metric="cosine", keep_originals=True):
    return Engine.open(
        StoreOptions(path, keep_originals=keep_originals),
        ProjectionOptions(input_dim=input_dim, dim=dim, seed=SEED),
        IndexOptions(metric=metric, indexed_fields=("a",)),
    )


def client_of(url):
    return httpx.Client(base_url=url, trust_env=False, timeout=60, verify=False)


@contextmanager
def site(path, *, store=None, meter=None, wrap=lambda engine: engine, **options):
    """Serve a store. With a meter it counts as fed from a source."""
    with (
        open_engine(path, **(store or {})) as engine,
        serve(ServerOptions(port=0, **options), wrap(engine), meter, writable=not meter) as server,
        client_of(server.url) as http,
    ):
        yield Site(engine, server.url, server.port, http)


@contextmanager
def hosting(path, **options):
    """Serve a folder of collections, and nothing else."""
    with (
        serve(ServerOptions(port=0, data_dir=path, **options), None, None, writable=True) as server,
        client_of(server.url) as http,
    ):
        yield Site(None, server.url, server.port, http)


def create(http, name, size=4, distance="Dot", **more):
    body = {"vectors": {"size": size, "distance": distance}} | more
    return http.put(f"/collections/{quote(name, safe='')}", json=body)


def result(response):
    assert response.status_code == 200, response.text
    return response.json()["result"]


def refusal(response, status):
    assert response.status_code == status, response.text
    return response.json()["status"]["error"]


def near(expected):
    return pytest.approx(expected, rel=1e-4, abs=1e-5)


def same(ours, theirs):
    """Assert that two lists of qdrant-client's points are equal, but for rounding."""
    assert [(point.id, point.payload) for point in ours] == [(p.id, p.payload) for p in theirs]
    for our, their in zip(ours, theirs, strict=True):
        for name in ("score", "vector"):
            expected = getattr(their, name, None)
            if isinstance(expected, dict):
                expected = {key: near(values) for key, values in expected.items()}
            elif expected is not None:
                expected = near(expected)
            assert getattr(our, name, None) == expected
    return ours
