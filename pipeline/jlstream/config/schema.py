"""What the option dataclasses say about themselves: their keys, and the types that those take."""

from collections.abc import Iterable, Iterator
from dataclasses import MISSING, Field, fields, is_dataclass
from difflib import get_close_matches
from types import NoneType, UnionType
from typing import Any, NamedTuple, Union, get_args, get_origin, get_type_hints


class ConfigKey(NamedTuple):
    """One key of a section."""

    hints: tuple[Any, ...]
    """The types that it takes, None aside."""
    field: Field[Any]

    @property
    def required(self) -> bool:
        return self.field.default is MISSING and self.field.default_factory is MISSING

    @property
    def secret(self) -> bool:
        return not self.field.repr or self.field.name == "seed"

    @property
    def sections(self) -> list[type]:
        return [hint for hint in self.hints if isinstance(hint, type) and is_dataclass(hint)]


def alternatives(hint: Any) -> tuple[Any, ...]:
    """Return the members of a union but None, or else the one type."""
    members = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
    return tuple(member for member in members if member is not NoneType)


def settings_of(section: type) -> dict[str, ConfigKey]:
    """Return the keys of a section by name."""
    hints = get_type_hints(section)
    return {
        field.name: ConfigKey(alternatives(hints[field.name]), field)
        for field in fields(section)
        if field.init
    }


def all_settings(section: type, prefix: str = "") -> Iterator[tuple[str, ConfigKey]]:
    """Yield every dotted key under a section. A key that two kinds share comes twice."""
    for name, setting in settings_of(section).items():
        yield prefix + name, setting
        for inner in setting.sections:
            yield from all_settings(inner, f"{prefix}{name}.")


def closest(word: str, choices: Iterable[str]) -> str | None:
    """Return the choice that `word` is most likely a slip for."""
    spelled = {choice.lower(): choice for choice in choices}
    matches = get_close_matches(word.lower().replace("-", "_"), spelled, n=1, cutoff=0.7)
    return spelled[matches[0]] if matches else None


def mend_for_unknown(root: type, section: type, prefix: str, name: str) -> str:
    """Say what to write in place of the key `name`, which `section` at `prefix` does not have."""
    names = settings_of(section)
    keys = dict(all_settings(root))
    if prefix + name in keys and "." in name:
        outer, _, inner = name.partition(".")
        return f"Write `{outer}:`, with `{inner}:` indented below it."
    if prefix + name in keys:
        return f"It belongs to another {prefix}kind."
    homes = [key.rpartition(".")[0] for key in keys if key.rpartition(".")[2] == name]
    likely = closest(name, names)
    if "" in homes:
        return "It is a section: start it at the margin."
    if likely and not (homes and prefix == ""):
        return f"Did you mean `{likely}`?"
    if homes:
        return f"It belongs under {' or '.join(f'`{home}:`' for home in homes)}."
    return f"Use one of: {', '.join(names)}."
