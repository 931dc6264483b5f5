"""Qdrant's envelope around every result and every error."""

import logging
import time
from collections.abc import Callable, Mapping

import orjson
from starlette.responses import Response

from jlstream.engine.edits import UnknownIdError
from jlstream.errors import InputError, JlstreamError

log = logging.getLogger("jlstream.server")


class HttpError(JlstreamError):
    """A request turned away with a status of its own."""

    def __init__(self, status: int, message: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers


def json_response(
    content: object, status: int = 200, headers: Mapping[str, str] | None = None
) -> Response:
    """Return `content` as JSON."""
    body = orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)
    return Response(body, status, headers, "application/json")


def envelope(work: Callable[[], object]) -> Response:
    """Do the work of one request, and wrap its result."""
    started = time.perf_counter()
    result = work()
    return json_response({"result": result, "status": "ok", "time": time.perf_counter() - started})


def _error_envelope(
    status: int, message: str, headers: Mapping[str, str] | None = None
) -> Response:
    """Return an error where Qdrant's clients look for it."""
    headers = dict(headers or {})
    if status in (429, 503):
        headers["retry-after"] = "1"
    if status == 401:
        headers["www-authenticate"] = "Bearer"
    text = message.encode(errors="replace").decode()
    return json_response({"status": {"error": text}, "time": 0.0}, status, headers)


def error_response(error: Exception) -> Response:
    """Answer a failed request. The text of an unforeseen fault stays in the log."""
    if isinstance(error, HttpError):
        return _error_envelope(error.status, str(error), error.headers)
    if isinstance(error, InputError):
        return _error_envelope(404 if isinstance(error, UnknownIdError) else 400, str(error))
    if isinstance(error, JlstreamError):
        log.error("a request failed: %s", error)
        return _error_envelope(503, str(error))
    log.error("a request failed", exc_info=error)
    return _error_envelope(500, "internal error; the server's log has the cause")
