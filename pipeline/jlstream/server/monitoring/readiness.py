"""Whether a server should be sent searches."""

from jlstream.server.service import CollectionService


def why_not_ready(service: CollectionService | None) -> str | None:
    """Return what keeps the server from being ready, or None. This never blocks.

    An unreachable broker alone does not count: it would take every replica out at once.
    """
    if service is None:  # The server has no configured collection.
        return None
    if service.attached is None and not service.relay:
        return "the store is not open yet"
    if service.meter is None:
        return None
    now, limit = service.meter.snapshot(), service.options.ready_max_lag
    if stall := service.meter.stall():
        return stall
    if now.state == "starting":
        return "the source has not been read yet"
    if now.lag is not None and now.lag > limit:
        return f"the lag is above {limit} records (server.ready_max_lag)"
    return None
