"""Run a source in a child process, which hands over whole batches.

Fetching and decoding hold the GIL for most of their time. In a process of their own they
delay no search, and use a second core. The two sides talk over an unnamed socket pair, so
what is unpickled here comes only from the other side's own code, never from outside.
"""

import gc
import logging
import os
import pickle
import signal
import socket
import struct
import subprocess
import sys
import threading
import traceback
from collections.abc import Generator, Mapping
from contextlib import closing, suppress
from typing import Any

import numpy as np

from jlstream.errors import JlstreamError
from jlstream.sources.chunk import ChunkSource, SourceChunk

_EXIT_SECONDS = 5
"""Above the 4 s that `TopicWatcher.close` gives the last commit to the group."""
_START = "import sys; from jlstream.sources.child_process import serve; serve(int(sys.argv[1]))"
_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # Else glibc hands each fetch's memory back to the system, and the next one faults it in.
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(64 << 20),
}


class _PickleChannel:
    """Objects over a socket. Arrays pass beside the pickle, uncopied and without the GIL.

    Any thread may send, under the lock that keeps messages whole. One thread receives.
    """

    def __init__(self, connection: socket.socket) -> None:
        self._socket = connection
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)
        self._sending = threading.Lock()

    def send(self, message: object) -> None:
        arrays: list[pickle.PickleBuffer] = []

        def in_band(buffer: pickle.PickleBuffer) -> bool:
            if not arrays and buffer.raw().nbytes > 1 << 16:
                arrays.append(buffer)
                return False
            return True

        body = pickle.dumps(message, protocol=5, buffer_callback=in_band)
        array = arrays[0].raw() if arrays else b""
        with self._sending:
            self._socket.sendall(struct.pack("=QQ", len(body), len(array)) + body)
            if array:
                self._socket.sendall(array)

    def receive(self) -> Any:
        body_size, array_size = struct.unpack("=QQ", self._read(16))
        both = self._read(array_size + body_size, lead=-body_size % 64)
        return pickle.loads(both[:body_size], buffers=[both[body_size:]])

    def _read(self, size: int, lead: int = 0) -> memoryview:
        """Read `size` bytes into memory that starts `lead` past an aligned address."""
        view, done = np.empty(lead + size, np.uint8)[lead:].data, 0
        while done < size:
            if not (count := self._socket.recv_into(view[done:], 0, socket.MSG_WAITALL)):
                raise EOFError
            done += count
        return view


class ChildProcessSource:
    """A picklable source, run in a child process that ends with this one, however that ends.

    The child owns the Kafka consumer and the decoder. Its main thread reads and sends chunks; a
    second one hears of durable positions, and ends the process when the socket closes.
    """

    def __init__(self, source: ChunkSource) -> None:
        self._socket, theirs = socket.socketpair()
        self._channel = _PickleChannel(self._socket)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ | _ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(sys.path)},
                process_group=0,  # Ctrl-C is for the parent to act on.
            )
        with suppress(OSError):  # `chunks` reports a child that did not start.
            self._channel.send((source, logging.getLogger("jlstream").getEffectiveLevel()))

    def chunks(self, stop: threading.Event) -> Generator[SourceChunk, None, None]:
        """Yield the child's chunks, log its messages and raise its error."""
        while not stop.is_set():
            try:
                message = self._channel.receive()
            except (EOFError, OSError):
                if stop.is_set():
                    return
                raise JlstreamError(
                    f"The process that reads Kafka ended unexpectedly ({self._process.wait()}). "
                    "Nothing is lost: start again to resume."
                ) from None
            if isinstance(message, SourceChunk):
                yield message
            elif isinstance(message, logging.LogRecord):
                logging.getLogger(message.name).handle(message)
            elif message is None:
                return
            else:
                raise message

    def committed(self, positions: Mapping[str, Any]) -> None:
        """Pass durable positions on."""
        with suppress(OSError):  # `chunks` reports a child that has gone.
            self._channel.send(dict(positions))

    def close(self) -> None:
        """End the child, after it has acted on the last positions."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        try:
            self._process.wait(2 * _EXIT_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._socket.close()


class _LogForwarder(logging.Handler):
    def __init__(self, channel: _PickleChannel) -> None:
        super().__init__()
        self._channel = channel

    def emit(self, record: logging.LogRecord) -> None:
        plain = {"msg": record.getMessage(), "args": None, "exc_info": None}
        with suppress(OSError):
            self._channel.send(logging.makeLogRecord(vars(record) | plain))


def serve(descriptor: int) -> None:
    """Be the child: run the source that the parent sends, until the parent hangs up or dies."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # Service managers signal every process.
    gc.set_threshold(50_000)  # A batch is thousands of tuples, and none of them is in a cycle.
    channel, stop = _PickleChannel(socket.socket(fileno=descriptor)), threading.Event()
    with suppress(EOFError, OSError):
        source, level = channel.receive()
        logging.basicConfig(level=level, handlers=[_LogForwarder(channel)])
        threading.Thread(target=_listen, args=(channel, source, stop), daemon=True).start()
        with closing(source), closing(source.chunks(stop)) as chunks:
            with suppress(OSError):
                channel.send(_pump(chunks, channel))
            stop.wait()  # The parent may have more positions to tell of.
    os._exit(0)  # A client's threads must not hold the exit up.


def _pump(chunks: Generator[SourceChunk, None, None], channel: _PickleChannel) -> Exception | None:
    """Send chunks, and return the error that ended them."""
    try:
        for chunk in chunks:
            channel.send(chunk)
    except JlstreamError as error:
        return error
    except Exception:
        return RuntimeError(f"The process that reads Kafka failed:\n{traceback.format_exc()}")
    return None


def _listen(channel: _PickleChannel, source: ChunkSource, stop: threading.Event) -> None:
    with suppress(EOFError, OSError):
        while True:
            source.committed(channel.receive())
    stop.set()
    threading.Event().wait(_EXIT_SECONDS)
    os._exit(0)
