"""Tell what became of the records that a command read."""

from typing import TYPE_CHECKING

from jlstream.cli.logs import log
from jlstream.cli.text import counted

if TYPE_CHECKING:
    from jlstream.sources.summary import RunSummary

_MOST_CAUSES = 10


def describe_counts(summary: "RunSummary") -> str:
    """Such as "Stored 3 records, deleted 1, rejected 2."."""
    others = {"deleted": summary.deleted, "rejected": summary.rejected}
    rest = "".join(f", {verb} {count:,}" for verb, count in others.items() if count)
    return f"Stored {counted(summary.stored, 'record')}{rest}."


def list_causes(summary: "RunSummary") -> list[str]:
    """Return a line for each of the commonest causes of rejection."""
    common = summary.causes.most_common(_MOST_CAUSES)
    lines = [
        f"{summary.places[cause]}{f' and {count - 1:,} more' if count > 1 else ''}: {cause}"
        for cause, count in common
    ]
    rest = summary.rejected - sum(count for _, count in common)
    return lines + ([f"{rest:,} more for other causes"] if rest else [])


def report_rejected(summary: "RunSummary") -> int:
    """Say how many records were rejected, why, and where they are. Return the exit code."""
    if not summary.rejected:
        return 0
    log.error("rejected %s:", counted(summary.rejected, "record"))
    for line in list_causes(summary):
        log.error("  %s", line)
    if summary.dead_letters:
        log.error("Rejected records are kept in %s, for `jlstream replay`.", summary.dead_letters)
    return 1
