"""What a shard node adds to the HTTP API."""

import hmac
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any
from urllib.parse import urlencode

import orjson
from prometheus_client import CollectorRegistry, Gauge, generate_latest
from starlette.requests import Request
from starlette.responses import Response

from jlstream.cluster.backend import ClusterBackend, explain_missing
from jlstream.cluster.openapi import ALLOW_PARTIAL, describe_node_api
from jlstream.cluster.peers.client import READ_PATH
from jlstream.cluster.shards.local import SERVING
from jlstream.cluster.shards.reads import READ_FIELDS, ShardRead
from jlstream.errors import InputError
from jlstream.server.api.description import describe
from jlstream.server.api.fields import RequestFields, parse_body
from jlstream.server.app import Endpoint, ServerApp
from jlstream.server.catalog.catalog import Catalog
from jlstream.server.http.pool import RequestPool
from jlstream.server.http.responses import HttpError, envelope, json_response
from jlstream.server.monitoring.metrics import scrape
from jlstream.server.routes import ApiOperation
from jlstream.server.service import ApiCall

_MOST_PARTITIONS = 10_000


class NodeApp(ServerApp):
    """Serves the collection, and other nodes' reads of this node's partitions."""

    def __init__(self, catalog: Catalog) -> None:
        assert catalog.configured is not None
        self._service = catalog.configured
        # With no pool of their own, nodes whose threads all wait for each other would stall.
        threads, options = max(4, min(32, os.cpu_count() or 1)), catalog.options
        self._for_peers = RequestPool("shard", threads, options.max_pending, options.max_body_bytes)
        self._tables = RequestPool("table", 1, max_pending=32, max_body_bytes=4096)
        super().__init__(catalog)

    def close(self) -> None:
        super().close()
        self._tables.close()
        self._for_peers.close()

    @property
    def _cluster(self) -> ClusterBackend:
        backend = self._service.backend
        assert isinstance(backend, ClusterBackend)
        return backend

    def _endpoints(self) -> list[tuple[str, str, Endpoint]]:
        own = {
            "/metrics": self._scrape,
            "/openapi.json": lambda: json_response(describe_node_api(self._catalog)),
        }
        return [
            ("POST", READ_PATH, partial(self._for_peers.run, work=self._answer_peer)),
            *(entry for entry in super()._endpoints() if entry[1] not in own),
            *(("GET", path, partial(self._watch, respond)) for path, respond in own.items()),
            ("GET", "/shards", partial(self._tables.run, work=lambda _: envelope(self._table))),
        ]

    async def _operate(self, operation: ApiOperation, request: Request) -> Response:
        allowed, request = _take_allow_partial(request)
        if operation.of_catalog:
            return await super()._operate(operation, request)
        missing: dict[int, str] = {}

        def work(call: ApiCall) -> object:
            with self._leaving_out(missing) if allowed else nullcontext():
                if operation.work is describe:
                    return self._describe(call)
                return operation.work(call)

        response = await super()._operate(operation._replace(work=work), request)
        return _marked(response, missing) if missing else response

    def _readiness(self) -> Response:
        if self._service.attached is not None:
            states = self._cluster.shards.states()
            if waiting := {n: state for n, state in states.items() if state != SERVING}:
                raise HttpError(503, f"not ready: {explain_missing(waiting)}")
        return super()._readiness()

    @contextmanager
    def _leaving_out(self, missing: dict[int, str]) -> Iterator[None]:
        with self._cluster.allowing_partial() as left_out:
            try:
                yield
            except HttpError as refusal:
                if refusal.status == 404 and left_out:
                    raise HttpError(
                        503, f"{refusal}, unless in {explain_missing(left_out)}"
                    ) from None
                raise
            missing |= left_out

    def _describe(self, call: ApiCall) -> dict[str, Any]:
        description, count = describe(call), self._cluster.count(None)
        description["config"]["params"]["shard_number"] = len(self._cluster.partitions())
        return description | {"points_count": count, "indexed_vectors_count": count}

    def _answer_peer(self, body: bytes) -> Response:
        cluster, settings = self._cluster, self._cluster.settings
        fields = RequestFields(parse_body(body), "", ("signature", "partitions", *READ_FIELDS))
        signature = str(fields.required("signature"))
        if not hmac.compare_digest(signature.encode(), cluster.signature.encode()):
            raise HttpError(
                409,
                "the nodes differ in cluster.group, source.topic, projection, index.metric or "
                "store.keep_originals",
            )
        partitions = fields.required("partitions")
        if (
            not isinstance(partitions, list)
            or len(partitions) > _MOST_PARTITIONS
            or any(type(partition) is not int for partition in partitions)
        ):
            raise fields.wrong("partitions", f"a list of up to {_MOST_PARTITIONS} integers")
        read = ShardRead.from_json(
            fields, settings.shape, settings.projection.dim, self._service.options
        )
        return envelope(lambda: cluster.shards.read(set(partitions), read).to_json())

    def _table(self) -> dict[str, Any]:
        cluster = self._cluster
        partitions, owners = sorted(cluster.partitions()), cluster.directory.owners()
        answer, rows = cluster.gather(partitions, ShardRead("count")), []
        for partition in partitions:
            owner = owners.get(partition)
            rows.append(
                {
                    "partition": partition,
                    "node": owner.name if owner else None,
                    "address": str(owner.address) if owner and owner.address else None,
                    "points": answer.counts.get(partition),
                    "problem": answer.missing.get(partition),
                }
            )
        return {"node": cluster.directory.own.name, "complete": not answer.missing, "shards": rows}

    def _scrape(self) -> Response:
        response, registry = scrape(self._catalog), CollectorRegistry()
        if self._service.attached is not None:
            shards = self._cluster.shards
            states = list(shards.states().values())
            for name, meaning, value in (
                ("", "Partitions of the topic.", len(shards.partitions)),
                ("_owned", "Those that this node holds.", len(states)),
                ("_serving", "Those that it answers for.", states.count(SERVING)),
            ):
                Gauge(f"jlstream_partitions{name}", meaning, registry=registry).set(value)
        text = bytes(response.body) + generate_latest(registry)
        return Response(text, media_type=response.media_type)


def _take_allow_partial(request: Request) -> tuple[bool, Request]:
    """Return the parameter, and the request without it."""
    if not request.scope["query_string"] or ALLOW_PARTIAL not in request.query_params:
        return False, request
    value = request.query_params[ALLOW_PARTIAL]
    if value not in ("true", "false"):
        raise InputError(f"{ALLOW_PARTIAL} is {value!r:.40}, expected true or false")
    others = [pair for pair in request.query_params.multi_items() if pair[0] != ALLOW_PARTIAL]
    rest = urlencode(others).encode()
    return value == "true", Request({**request.scope, "query_string": rest}, request.receive)


def _marked(response: Response, missing: dict[int, str]) -> Response:
    """Add `partial` to the envelope, without parsing the result again."""
    mark = orjson.dumps({"missing_partitions": sorted(missing), "reason": explain_missing(missing)})
    body = b'{"partial":' + mark + b"," + bytes(response.body[1:])
    return Response(body, media_type=response.media_type)
