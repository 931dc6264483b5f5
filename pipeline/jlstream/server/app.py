"""The ASGI application: admit, route, and hand the work to a lane."""

import os
import time
from collections.abc import Awaitable, Callable
from functools import partial

from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Match, Route
from starlette.types import Receive, Scope, Send

from jlstream.errors import InputError
from jlstream.server import catalog, dashboard
from jlstream.server.fields import parse_body
from jlstream.server.gate import OPEN_PATHS, Gate
from jlstream.server.health import why_not_ready
from jlstream.server.intake import Lane
from jlstream.server.metrics import scrape
from jlstream.server.openapi import describe_api
from jlstream.server.replies import Refusal, envelope, json_reply, reply_for
from jlstream.server.routes import OPERATIONS, Operation
from jlstream.server.service import Call, Service

Endpoint = Callable[[Request], Awaitable[Response]]

# One node always waits, is always consistent and keeps order, so these need no action.
_PARAMETERS = ("wait", "timeout", "consistency", "ordering")
_NO_SNIFFING = (b"x-content-type-options", b"nosniff")


class App:
    """Serves one `Service`. Reads, writes and monitoring each have a lane, so none starves."""

    def __init__(self, service: Service) -> None:
        options = service.options
        self._service = service
        self._gate = Gate(options)
        limits = options.max_pending, options.max_body_bytes
        self._reads = Lane("read", max(4, min(32, os.cpu_count() or 1)), *limits)
        self._writes = Lane("write", 2, *limits)
        self._watches = Lane("watch", 1, max_pending=32, max_body_bytes=4096)
        self._routes = [
            Route(path, endpoint, methods=[method]) for method, path, endpoint in self._endpoints()
        ]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            scope["may_write"] = self._gate.admit(scope["path"], scope["headers"])
            response = await self._route(scope)(Request(scope, receive))
        except Exception as error:
            response = reply_for(error)
            if response.status_code == 401 and self._is_browsing(scope):
                response = dashboard.page(401)
        response.raw_headers.append(_NO_SNIFFING)
        if scope["path"] not in OPEN_PATHS:  # A probe's 503 is an answer, and not a failure.
            self._service.traffic.responded(response.status_code)
        await response(scope, receive, send)

    def close(self) -> None:
        """Return once no thread is using the backend."""
        for lane in (self._reads, self._writes, self._watches):
            lane.close()

    def _endpoints(self) -> list[tuple[str, str, Endpoint]]:
        service = self._service
        always: list[tuple[str, str, Endpoint]] = [
            ("GET", "/healthz", partial(_at_once, lambda: PlainTextResponse("ok\n"))),
            ("GET", "/readyz", partial(_at_once, self._readiness)),
            ("GET", "/metrics", partial(self._watch, lambda: scrape(service))),
        ]
        if service.relay:
            return always
        return [
            *((one.method, one.path, partial(self._operate, one)) for one in OPERATIONS),
            *always,
            ("GET", "/", partial(_at_once, lambda: json_reply(catalog.VERSION))),
            ("GET", "/dashboard", partial(_at_once, dashboard.page)),
            (
                "GET",
                "/openapi.json",
                partial(self._watch, lambda: json_reply(describe_api(service))),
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
        hint = served if self._service.relay else "/openapi.json lists what is"
        message = f"{scope['method']} {scope['path']:.200} is not supported; {hint}"
        if other_methods:
            raise Refusal(405, message, {"allow": ", ".join(sorted(other_methods))})
        raise Refusal(404, message)

    async def _operate(self, operation: Operation, request: Request) -> Response:
        started, service = time.perf_counter(), self._service
        self._check(operation, request)

        def work(body: bytes) -> Response:
            return envelope(
                lambda: operation.work(Call(service, parse_body(body), request.path_params))
            )

        lane = {"write": self._writes, "watch": self._watches}.get(operation.kind, self._reads)
        response = await lane.run(request, work)
        if operation.kind == "query":
            service.traffic.answered(started)
        return response

    def _check(self, operation: Operation, request: Request) -> None:
        """Refuse what can be refused without reading the body."""
        collection = self._service.options.collection
        name = request.path_params.get("name", collection)
        if name != collection and operation.work is not catalog.exists:
            raise Refusal(
                404,
                f"Collection {name!r:.80} doesn't exist: "
                f"this server has only {collection!r} (server.collection)",
            )
        if operation.kind in ("write", "declare") and not request.scope["may_write"]:
            raise Refusal(403, "this key is read-only")
        if operation.kind == "write" and self._service.write_refusal is not None:
            raise Refusal(403, self._service.write_refusal)
        for parameter in request.query_params if request.scope["query_string"] else ():
            if parameter not in _PARAMETERS:
                raise InputError(f"the query parameter {parameter!r:.40} is not supported")

    async def _watch(self, respond: Callable[[], Response], request: Request) -> Response:
        return await self._watches.run(request, lambda _: respond())

    def _readiness(self) -> Response:
        if reason := why_not_ready(self._service):
            raise Refusal(503, f"not ready: {reason}")
        return PlainTextResponse("ready\n")

    def _is_browsing(self, scope: Scope) -> bool:
        """A browser cannot send a key with its address bar, so it gets a form for one."""
        wants_html = "text/html" in Request(scope).headers.get("accept", "")
        return scope["path"] == "/dashboard" and wants_html and not self._service.relay


async def _at_once(respond: Callable[[], Response], _: Request) -> Response:
    return respond()
