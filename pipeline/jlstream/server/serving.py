"""Running the server on a thread, beside whatever feeds the store."""

import gc
import logging
import socket
import ssl
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import uvicorn

from jlstream.errors import JlstreamError, OptionError
from jlstream.server.app import ServerApp
from jlstream.server.backend import CollectionBackend
from jlstream.server.catalog.catalog import Catalog
from jlstream.server.http.protocol import ClientLimitingProtocol
from jlstream.server.options import ServerOptions, is_loopback
from jlstream.server.service import FED_BY_SOURCE, CollectionService
from jlstream.sources.meter import SourceMeter

log = logging.getLogger("jlstream.server")

MAX_CONNECTIONS = 1000
_SWITCH_SECONDS = 0.0002
"""A 25th of Python's default, since a search may wait this long for the GIL dozens of times."""


class RunningServer:
    """The caller's handle on a server, whose event loop is on the thread `jlstream-http`."""

    def __init__(self, catalog: Catalog, port: int) -> None:
        self.catalog, self.port = catalog, port
        host = catalog.options.host
        scheme = "http" if catalog.options.tls_cert is None else "https"
        self.url = f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}"

    def attach(self, backend: CollectionBackend) -> None:
        """Start to answer from a store that did not exist when the server started."""
        assert self.catalog.configured is not None
        self.catalog.configured.attached = backend


@contextmanager
def serve(
    options: ServerOptions,
    backend: CollectionBackend | None,
    meter: SourceMeter | None,
    *,
    writable: bool,
    relay: bool = False,
    read_only_reason: str = FED_BY_SOURCE,
    store_path: Path | None = None,
    make_app: Callable[[Catalog], ServerApp] = ServerApp,
) -> Iterator[RunningServer]:
    """Serve until the block ends; then finish the requests at work, and let go of the backend.

    `meter` is that of the source, and None if there is no source. With neither a backend nor a
    source, `server.data_dir` is all there is.
    """
    configured = None
    if backend is not None or meter is not None or options.data_dir is None:
        refusal = None if writable else read_only_reason
        configured = CollectionService(
            options, options.collection, backend, meter, refusal, relay, store_path
        )
    _check_tls(options)
    with (
        closing(_listen(options)) as listener,
        closing(Catalog(options, configured)) as catalog,
        closing(make_app(catalog)) as app,
        _short_pauses(),
    ):
        handle = RunningServer(catalog, listener.getsockname()[1])
        server = uvicorn.Server(_config(app, options))
        thread = threading.Thread(
            target=server.run, args=([listener],), name="jlstream-http", daemon=True
        )
        thread.start()
        try:
            while not server.started:
                thread.join(0.005)
                if not thread.is_alive():
                    raise JlstreamError("the server did not start; the log has the cause")
            if options.has_key and options.tls_cert is None and not is_loopback(options.host):
                log.warning("keys travel unencrypted: set server.tls_cert, or use a TLS proxy")
            yield handle
        finally:
            server.should_exit = True
            thread.join()


@contextmanager
def _short_pauses() -> Iterator[None]:
    """Keep other threads' turns with the GIL short.

    A search lets go of it dozens of times, and by default may wait 5 ms for it each time. A full
    collection holds it throughout, and spends most of its time on the imported modules.
    """
    interval = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_SECONDS)
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(interval)


def _config(app: ServerApp, options: ServerOptions) -> uvicorn.Config:
    return uvicorn.Config(
        app,
        interface="asgi3",
        loop="uvloop",
        http=ClientLimitingProtocol,
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="warning",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        workers=1,
        limit_concurrency=MAX_CONNECTIONS,
        timeout_keep_alive=75,  # Longer than clients and proxies keep theirs, so they close first.
        timeout_graceful_shutdown=5,
        ssl_certfile=options.tls_cert,
        ssl_keyfile=options.tls_key,
    )


def _listen(options: ServerOptions) -> socket.socket:
    """Bind here, so that a failure reaches the caller as an error in the config."""
    family = socket.AF_INET6 if ":" in options.host else socket.AF_INET
    try:
        return socket.create_server((options.host, options.port), family=family)
    except OSError as error:
        raise OptionError(
            "server.port",
            f"is {options.port}, and cannot be opened on {options.host}: "
            f"{str(error.strerror).partition(' (while')[0]}. Use another port or host.",
        ) from None


def _check_tls(options: ServerOptions) -> None:
    if options.tls_cert is None or options.tls_key is None:
        return
    for key, path in (("server.tls_cert", options.tls_cert), ("server.tls_key", options.tls_key)):
        if not path.is_file():
            raise OptionError(key, f"is {path}, which is not a file.")
    try:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(options.tls_cert, options.tls_key, password="")  # Never prompt.
    except OSError as error:
        raise OptionError(
            "server.tls_cert",
            f"and server.tls_key cannot be loaded ({error.strerror}). "
            "Use a PEM certificate chain and its unencrypted key.",
        ) from None
