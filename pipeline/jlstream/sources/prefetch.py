"""A bounded queue that a thread fills from a source, so that reading overlaps storing."""

import threading
from contextlib import closing

from jlstream.sources.chunk import ChunkSource, SourceChunk

_CAPACITY_BYTES = 24 << 20
"""A bound on memory and, since all that waits goes into one commit, on a commit's size."""


class PrefetchQueue:
    """Hands over all that has gathered at once, so commits grow when storing falls behind.

    The thread `jlstream-feed` iterates the source, and waits while the queue is full. One other
    thread takes. The condition guards the chunks, their size and the end.
    """

    def __init__(self, source: ChunkSource) -> None:
        self._source = source
        self._chunks: list[SourceChunk] = []
        self._size = 0
        self._ended = False
        self._error: BaseException | None = None
        self._changed = threading.Condition()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._fill, name="jlstream-feed", daemon=True)
        self._thread.start()

    def take(self, seconds: float) -> list[SourceChunk] | None:
        """Return what has come, waiting up to `seconds` for any; None once the source has ended.

        A source's error is raised after all that it yielded before has been taken.
        """
        with self._changed:
            self._changed.wait_for(lambda: self._chunks or self._ended, seconds)
            if self._ended and not self._chunks:
                if self._error:
                    raise self._error
                return None
            chunks, self._chunks, self._size = self._chunks, [], 0
            self._changed.notify_all()
        return chunks

    def close(self) -> None:
        """Ask the source to end, and wait a while for it. What it has read can still be taken."""
        with self._changed:
            self._stop.set()
            self._changed.notify_all()
        self._thread.join(2)

    def _fill(self) -> None:
        try:
            with closing(self._source.chunks(self._stop)) as chunks:
                for chunk in chunks:
                    self._put(chunk, chunk.size)
                    if self._stop.is_set():
                        break
        except BaseException as error:
            self._error = error
        finally:
            with self._changed:
                self._ended = True
                self._changed.notify_all()

    def _put(self, chunk: SourceChunk, size: int) -> None:
        with self._changed:
            self._chunks.append(chunk)
            self._size += size
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._size < _CAPACITY_BYTES or self._stop.is_set())
