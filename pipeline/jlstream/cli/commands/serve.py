"""`jlstream serve`: serve a store, or a folder of collections, with no config."""

import argparse
from pathlib import Path

from jlstream.cli.flags import add_log_flags
from jlstream.cli.progress import progress_bar
from jlstream.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--store", type=Path, metavar="DIR", help="one store; read-only beside a running writer")
    add("--data-dir", type=Path, metavar="DIR", help="a folder for collections that clients create")
    add("--port", type=int, default=6333, help="(default: 6333)")
    add(
        "--collection",
        default="embeddings",
        metavar="NAME",
        help="the name of --store (default: embeddings)",
    )
    add_log_flags(parser)
    parser.epilog = "It listens on 127.0.0.1. For another host, keys or TLS, use `jlstream run`."


def run(arguments: argparse.Namespace) -> int:
    from jlstream.cli.signals import GRACE_SECONDS, stop_on_signal

    if arguments.store is None and arguments.data_dir is None:
        raise InputError("Give --store DIR, --data-dir DIR, or both.")
    # Before the slow imports, so that an early signal is clean.
    with stop_on_signal(GRACE_SECONDS) as stop:
        from jlstream.config import Config
        from jlstream.options import StoreOptions
        from jlstream.runner.pipeline import run_pipeline, serve_beside_writer
        from jlstream.server.options import ServerOptions
        from jlstream.store.maintenance.status import read_status

        server = ServerOptions(
            port=arguments.port, collection=arguments.collection, data_dir=arguments.data_dir
        )
        config = Config(store=arguments.store and StoreOptions(arguments.store), server=server)
        if arguments.store and read_status(arguments.store)["running"]:
            serve_beside_writer(config, stop)
        else:
            run_pipeline(config, stop, until_idle=False, bar=lambda unit: progress_bar("", unit))
    return 0
