"""The text of a scalar as a value of the type that its key takes."""

import math
import re
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

_NUMBER = re.compile(r"[-+]?(\d+(_\d+)*\.?\d*|\.\d+)(e[-+]?\d{1,3})?", re.ASCII | re.IGNORECASE)
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def _integer(text: str) -> int | None:
    if re.fullmatch(r"0x[0-9a-fA-F]{1,64}", text):
        return int(text, 16)
    # 1.000 is one to some and a thousand to others.
    if _real(text) is None or re.fullmatch(r"\d{1,3}\.\d{3}", text):
        return None
    number = Decimal(text)  # Exact, where a float would round a 64-bit seed.
    return int(number) if number == number.to_integral_value() else None


def _real(text: str) -> float | None:
    return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def _truth(text: str) -> bool | None:
    return (_TRUTHS | {"1": True, "0": False}).get(text.lower())


def _path(text: str) -> Path | None:
    try:
        return Path(text).expanduser() if text and "\0" not in text else None
    except RuntimeError:  # ~name, with no such user.
        return None


_READERS: dict[type, tuple[Callable[[str], object], str]] = {
    int: (_integer, "a whole number"),
    float: (_real, "a number such as 0.25 or 1e-3"),
    bool: (_truth, "true or false"),
    Path: (_path, "a path"),
}


def read_scalar(hint: Any, text: str) -> object:
    """Return `text` as a value of type `hint`, or None if it is not one."""
    if hint is str:
        return text
    if get_origin(hint) is Literal:
        choices = {str(choice).lower(): choice for choice in get_args(hint)}
        return choices.get(text.strip().lower())
    return _READERS[hint][0](text.strip()) if hint in _READERS else None


def guess_scalar(text: str) -> object:
    """Type an unquoted value that may be text, a number or a truth. `007` stays text."""
    if text.lower() in ("true", "false"):
        return _truth(text)
    if re.fullmatch(r"-?(0|[1-9][0-9]{0,18})", text):
        return int(text)
    number = _real(text) if re.search(r"[.eE]", text) else None
    return text if number is None else number


def describe(hint: Any) -> str:
    """Say what a key of this type takes."""
    if get_origin(hint) is Literal:
        choices = get_args(hint)
        return f"`{choices[0]}`" if len(choices) == 1 else f"one of: {', '.join(map(str, choices))}"
    if hint in _READERS:
        return _READERS[hint][1]
    if get_origin(hint) is tuple:
        return "a list"
    return "a single value" if hint is str else "`key: value` lines"
