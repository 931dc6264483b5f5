"""The log on standard error: one line a record, whatever text the record quotes."""

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from jlstream.text import one_line

log = logging.getLogger("jlstream")


class _LineFormatter(logging.Formatter):
    def __init__(self, style: str | None) -> None:
        super().__init__()
        self._log_style = style

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), record.getMessage().rstrip()
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if self._log_style == "json":
            entry = {"time": time, "level": level, "logger": record.name, "message": message}
            return json.dumps(entry | ({"exception": trace} if trace else {}))
        if self._log_style == "text":
            start = f"{time} {level.upper():<7} "
        else:
            start = "jlstream: warning: " if record.levelno == logging.WARNING else "jlstream: "
        below = [f"    {one_line(line)}" for line in (trace or "").splitlines()]
        return "\n".join([start + one_line(message), *below])


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:
            if "tqdm" in sys.modules and sys.stderr.isatty():
                sys.modules["tqdm"].tqdm.write(self.format(record), sys.stderr)  # Above any bar.
            else:
                sys.stderr.write(self.format(record) + "\n")
                sys.stderr.flush()
        except Exception:
            self.handleError(record)


@contextmanager
def logging_to_stderr(style: str | None, level: str) -> Iterator[None]:
    """Log as "text" or "json" with times, or as a short command's plain messages."""
    handler = _StderrHandler()
    handler.setFormatter(_LineFormatter(style))
    logging.root.addHandler(handler)
    logging.captureWarnings(True)
    log.setLevel(level.upper())
    # The Kafka client logs each failed attempt. That goes to jlstream.kafka alone, which learns
    # from its warnings why a login failed, and says so once.
    logging.getLogger("kafka").setLevel(logging.INFO if level == "debug" else logging.WARNING)
    try:
        yield
    finally:
        log.setLevel(logging.NOTSET)
        logging.captureWarnings(False)
        logging.root.removeHandler(handler)
