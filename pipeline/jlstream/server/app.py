"""The ASGI application: admit, route, and hand the work to a pool of threads."""

import os
import time
from collections.abc import Awaitable, Callable
from functools import partial

from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Match, Route
from starlette.types import Receive, Scope, Send

from jlstream.errors import InputError
from jlstream.server.api import collections
from jlstream.server.api.fields import parse_body
from jlstream.server.api.openapi import describe_api
from jlstream.server.catalog.catalog import Catalog, CatalogCall
from jlstream.server.http.access import OPEN_PATHS, AccessControl
from jlstream.server.http.pool import RequestPool
from jlstream.server.http.responses import HttpError, envelope, error_response, json_response
from jlstream.server.monitoring import dashboard
from jlstream.server.monitoring.metrics import scrape
from jlstream.server.monitoring.readiness import why_not_ready
from jlstream.server.routes import OPERATIONS, ApiOperation
from jlstream.server.service import ApiCall, CollectionService

Endpoint = Callable[[Request], Awaitable[Response]]

# One node always waits, is always consistent and keeps order, so these need no action.
_PARAMETERS = ("wait", "timeout", "consistency", "ordering")
_NO_SNIFFING = (b"x-content-type-options", b"nosniff")


class ServerApp:
    """Serves the collections of a catalog, on the event loop's thread.

    Reads, writes and monitoring each have a pool of threads, so none starves the others.
    """

    def __init__(self, catalog: Catalog) -> None:
        options = catalog.options
        self._catalog = catalog
        self._relay = bool(catalog.configured and catalog.configured.relay)
        self._access = AccessControl(options)
        limits = options.max_pending, options.max_body_bytes
        self._reads = RequestPool("read", max(4, min(32, os.cpu_count() or 1)), *limits)
        self._writes = RequestPool("write", 2, *limits)
        self._monitoring = RequestPool("watch", 1, max_pending=32, max_body_bytes=4096)
        self._pools = {"write": self._writes, "declare": self._writes, "watch": self._monitoring}
        self._routes = [
            Route(path, endpoint, methods=[method]) for method, path, endpoint in self._endpoints()
        ]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            scope["may_write"] = self._access.admit(scope["path"], scope["headers"])
            response = await self._route(scope)(Request(scope, receive))
        except Exception as error:
            response = error_response(error)
            if response.status_code == 401 and self._is_browsing(scope):
                response = dashboard.page(401)
        response.raw_headers.append(_NO_SNIFFING)
        if scope["path"] not in OPEN_PATHS:  # A probe's 503 is an answer, and not a failure.
            self._catalog.responses[response.status_code] += 1
        await response(scope, receive, send)

    def close(self) -> None:
        """Return once no thread is using the backend."""
        for pool in (self._reads, self._writes, self._monitoring):
            pool.close()

    def _endpoints(self) -> list[tuple[str, str, Endpoint]]:
        catalog = self._catalog
        always: list[tuple[str, str, Endpoint]] = [
            ("GET", "/healthz", partial(_at_once, lambda: PlainTextResponse("ok\n"))),
            ("GET", "/readyz", partial(_at_once, self._readiness)),
            ("GET", "/metrics", partial(self._watch, lambda: scrape(catalog))),
        ]
        if self._relay:
            return always
        return [
            *((one.method, one.path, partial(self._operate, one)) for one in OPERATIONS),
            *always,
            ("GET", "/", partial(_at_once, lambda: json_response(collections.VERSION))),
            ("GET", "/dashboard", partial(_at_once, dashboard.page)),
            (
                "GET",
                "/openapi.json",
                partial(self._watch, lambda: json_response(describe_api(catalog))),
            ),
        ]

    def _route(self, scope: Scope) -> Endpoint:
        other_methods: set[str] = set()
        for route in self._routes:
            match, found = route.matches(scope)
            if match is Match.FULL:
                scope.update(found)
                return route.endpoint
            # Any other POST under points/ is one of Qdrant's operations, and not an id.
            if match is Match.PARTIAL and "id" not in found["path_params"]:
                other_methods.update(route.methods or ())
        served = "a relay serves /healthz, /readyz and /metrics"
        hint = served if self._relay else "/openapi.json lists what is"
        message = f"{scope['method']} {scope['path']:.200} is not supported; {hint}"
        if other_methods:
            raise HttpError(405, message, {"allow": ", ".join(sorted(other_methods))})
        raise HttpError(404, message)

    async def _operate(self, operation: ApiOperation, request: Request) -> Response:
        started, catalog, path = time.perf_counter(), self._catalog, request.path_params
        self._check(operation, request)

        def work(body: bytes) -> object:
            if operation.of_catalog:
                return operation.work(CatalogCall(catalog, parse_body(body), path))
            with catalog.using(path["name"]) as service:  # An alias may have moved meanwhile.
                _check_writable(operation, service)
                return operation.work(ApiCall(service, parse_body(body), path))

        pool = self._pools.get(operation.kind, self._reads)
        response = await pool.run(request, lambda body: envelope(partial(work, body)))
        if operation.kind == "query" and (service := catalog.get(path["name"])):
            service.queries.answered(started)
        return response

    def _check(self, operation: ApiOperation, request: Request) -> None:
        """Refuse what can be refused without reading the body."""
        service = None if operation.of_catalog else self._catalog.find(request.path_params["name"])
        if operation.kind in ("write", "declare") and not request.scope["may_write"]:
            raise HttpError(403, "this key is read-only")
        if service:
            _check_writable(operation, service)
        for parameter in request.query_params if request.scope["query_string"] else ():
            if parameter not in _PARAMETERS:
                raise InputError(f"the query parameter {parameter!r:.40} is not supported")

    async def _watch(self, respond: Callable[[], Response], request: Request) -> Response:
        return await self._monitoring.run(request, lambda _: respond())

    def _readiness(self) -> Response:
        if reason := why_not_ready(self._catalog.configured):
            raise HttpError(503, f"not ready: {reason}")
        return PlainTextResponse("ready\n")

    def _is_browsing(self, scope: Scope) -> bool:
        """A browser cannot send a key with its address bar, so it gets a form for one."""
        wants_html = "text/html" in Request(scope).headers.get("accept", "")
        return scope["path"] == "/dashboard" and wants_html and not self._relay


async def _at_once(respond: Callable[[], Response], _: Request) -> Response:
    return respond()


def _check_writable(operation: ApiOperation, service: CollectionService) -> None:
    if operation.kind == "write" and service.write_refusal is not None:
        raise HttpError(403, service.write_refusal)
