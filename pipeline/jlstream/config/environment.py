"""${NAME} and ${NAME:-default}, filled in after parsing so that a value cannot add structure."""

import re
from collections.abc import Mapping

from jlstream.errors import OptionError

_START = re.compile(r"\$\$\{|\$\{[^{}]*\}?")
_REFERENCE = re.compile(r"\$\{(?P<name>[A-Za-z_]\w*)(?::-(?P<default>.*))?\}", re.ASCII)
_QUOTED = re.compile(r"""(?<!\w)(['"])(\\.|(?!\1)[^\\])+\1""")


class VariableExpander:
    """Fills in variables, and remembers what it gave so that no message need show it."""

    def __init__(self, variables: Mapping[str, str]) -> None:
        self._variables = variables
        self._given: dict[str, str] = {}

    def fill(self, key: str, text: str) -> str:
        """Return `text` with its variables filled in. `$${` stands for a plain `${`."""
        filled = _START.sub(lambda match: self._look_up(key, match[0]), text)
        if filled != text:
            self._given[filled] = text
        return filled

    def conceal(self, message: str) -> str:
        """Return `message` with `${NAME}` in place of the text that a variable gave."""
        for value in sorted(self._given, key=len, reverse=True):
            # A short number is worth seeing. The one that is secret, the seed, is never quoted.
            if value and not re.fullmatch(r"[-+.\de]{1,8}", value):
                forms = f"{re.escape(repr(value))}|(?<!\\w){re.escape(value)}(?!\\w)"
                message = self._given[value].join(re.split(forms, message))
        return _QUOTED.sub(self._conceal_part, message)

    def _conceal_part(self, quoted: re.Match[str]) -> str:
        """A message may quote part of a value, such as one server of several."""
        part = quoted[0][1:-1]
        for value, written in self._given.items():
            if part in value or part in repr(value):
                return f"a bad part in {written}"
        return quoted[0]

    def _look_up(self, key: str, reference: str) -> str:
        if reference == "$${":
            return "${"
        match = _REFERENCE.fullmatch(reference)
        if match is None:
            raise OptionError(
                key,
                "holds a `${` that names no variable. "
                "Write ${NAME} or ${NAME:-default}, or `$${` for a plain `${`.",
            )
        name = match["name"]
        # A secret read from a file often ends in that file's line break.
        if value := self._variables.get(name, "").rstrip("\r\n"):
            return value
        if match["default"] is None:
            state = "empty" if name in self._variables else "not set"
            raise OptionError(
                key,
                f"needs the environment variable {name}, which is {state}. "
                f"Set it, or write ${{{name}:-default}}.",
            )
        return match["default"]
