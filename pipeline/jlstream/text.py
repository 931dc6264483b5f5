"""Figures and users' text, as a person reads them in a terminal."""

import shutil
import textwrap
from collections.abc import Iterable


def one_line(text: object) -> str:
    """Escape what could break a line or steer a terminal."""
    line = str(text)
    if line.isprintable():
        return line
    return "".join(mark if mark.isprintable() else ascii(mark)[1:-1] for mark in line)


def shorten(text: object, width: int) -> str:
    """Return one line of at most `width` characters."""
    line = one_line(str(text)[: width + 1])
    return line if len(line) <= width else line[: max(width - 3, 0)] + "..."


def counted(count: int, noun: str) -> str:
    """Such as "1 point" or "2,048 points"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def byte_size(size: float) -> str:
    """Such as "1.5 MB"."""
    if size < 1000:
        return f"{size:.0f} B"
    for unit in ("kB", "MB", "GB"):
        size /= 1000
        if size < 999.95:
            return f"{size:.1f} {unit}"
    return f"{size / 1000:,.1f} TB"


def print_fields(fields: Iterable[tuple[str, object]]) -> None:
    """Print labels and values in two columns."""
    rows = list(fields)
    width = max(len(label) for label, _ in rows)
    for label, value in rows:
        print(f"{label:<{width}}  {one_line(value)}")


def print_paragraphs(paragraphs: Iterable[str]) -> None:
    """Print each between blank lines, wrapped to the terminal but no wider than reads well."""
    width = min(shutil.get_terminal_size((100, 24)).columns, 100)
    for paragraph in paragraphs:
        print(f"\n{textwrap.fill(one_line(paragraph), width, break_on_hyphens=False)}")
    print()
