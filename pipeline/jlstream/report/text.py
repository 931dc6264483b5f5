"""Users' text, made fit to show."""


def shown(text: str, width: int) -> str:
    """Cut text to `width`, and spell out what cannot be printed or is illegal in XML."""
    cut = text if len(text) <= width else text[: width - 1] + "…"
    return "".join(mark if mark.isprintable() else ascii(mark)[1:-1] for mark in cut)
