"""Tell what became of the records that a command read."""

from typing import TYPE_CHECKING

from jlstream.cli.logs import log
from jlstream.text import counted

if TYPE_CHECKING:
    from jlstream.sources.summary import RunSummary


def report_rejected(summary: "RunSummary") -> int:
    """Say how many records were rejected, why, and where they are. Return the exit code."""
    if not summary.rejected:
        return 0
    log.error("rejected %s:", counted(summary.rejected, "record"))
    for line in summary.list_causes():
        log.error("  %s", line)
    if summary.dead_letters:
        log.error("Rejected records are kept in %s, for `jlstream replay`.", summary.dead_letters)
    return 1
