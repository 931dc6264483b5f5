"""The dashboard: one page with nothing from outside, and the figures that it polls."""

import time
from base64 import b64encode
from functools import cache
from hashlib import sha256
from importlib.resources import files
from typing import Any

from starlette.responses import HTMLResponse, Response

from jlstream.server.catalog.catalog import CatalogCall
from jlstream.server.http.responses import HttpError
from jlstream.server.monitoring.readiness import why_not_ready
from jlstream.server.service import CollectionService
from jlstream.sources.meter import SEARCHABLE_BOUNDS, SourceMetrics

# Named one by one, so that nothing added to the status can leak. The fingerprint stays out:
# trying seeds against it would find one that a person chose.
_SHOWN = (
    *("count", "rejected", "kernel", "metric", "kind", "input_dim", "dim", "keep_originals"),
    *("target_recall", "index_bytes", "disk_bytes", "distortion", "recall", "bands"),
)


def page(status: int = 200) -> Response:
    """Return the page. It holds no data, so it also serves as the 401 that asks for a key."""
    html, policy = _assembled()
    headers = {"content-security-policy": policy, "cache-control": "no-store"}
    if status == 401:
        headers["www-authenticate"] = "Bearer"
    return HTMLResponse(html, status, headers)


def figures(call: CatalogCall) -> dict[str, Any]:
    """Return what the page shows: of the collection in the path, or else of the first."""
    names = [one.name for one in call.catalog.collections]
    if not names:
        raise HttpError(404, "no collection has been created yet")
    wanted = call.path.get("name", "")
    with call.catalog.using(wanted if call.catalog.get(wanted) else names[0]) as service:
        return _of_collection(service) | {"collections": names}


def _of_collection(service: CollectionService) -> dict[str, Any]:
    status = service.backend.status()
    source = SourceMetrics() if service.meter is None else service.meter.snapshot()
    return {name: status[name] for name in _SHOWN} | {
        "time": time.time(),
        "started": service.queries.started,
        "collection": service.name,
        "vector_name": service.shape.vector_name,
        "records": status["written"],
        "latest_rejected": sorted(status["latest_rejected"], key=lambda one: one["time"])[::-1],
        "queries": sum(service.queries.counts),
        "latency": service.queries.recent_latency(),
        "not_ready": why_not_ready(service),
        "source": None if service.meter is None else source.state,
        "source_trouble": source.problem,
        "lag": source.lag,
        "caught_up": source.caught_up,
        "gaps": source.gaps,
        "searchable_bounds": SEARCHABLE_BOUNDS,
        "searchable_counts": source.searchable_counts,
    }


@cache
def _assembled() -> tuple[str, str]:
    """Return the page with its style and script inline, and a policy that admits those alone."""
    style = _read("dashboard.css")
    script = "".join(map(_read, ("charts.js", "neighbours.js", "dashboard.js")))
    html = _read("dashboard.html")
    html = html.replace("<style>", "<style>" + style).replace("<script>", "<script>" + script)
    policy = (
        f"default-src 'none'; style-src {_hash(style)}; script-src {_hash(script)}; "
        "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    )
    return html, policy


def _read(name: str) -> str:
    return (files("jlstream.server.monitoring") / "page" / name).read_text("utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"
