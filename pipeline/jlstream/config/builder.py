"""A parsed document to option dataclasses, led by their type hints."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args, get_origin

from jlstream.config.document import ConfigLineError, YamlNode
from jlstream.config.environment import VariableExpander
from jlstream.config.scalars import describe, guess_scalar, read_scalar
from jlstream.config.schema import ConfigKey, alternatives, closest, mend_for_unknown, settings_of
from jlstream.errors import OptionError


# Not pydantic or msgspec: their errors have no line and no mend. pydantic 2.14 also quotes a bad
# password, and takes 105 ms of CPU to import and load a config where this takes 3. msgspec 0.23
# takes 14 ms, but passes over a dataclass's unknown keys and refuses the union in `source:`.
@dataclass(frozen=True)
class SectionBuilder:
    """Builds `root` and the sections in it. A bad value raises an OptionError with its key."""

    root: type
    environment: VariableExpander

    def section(self, section: type, node: YamlNode, key: str = "") -> Any:
        """Build one dataclass. A key that is left empty takes its default."""
        prefix = f"{key}." if key else ""
        entries = _entries(node, key)
        settings = settings_of(section)
        for name, entry in entries.items():
            if name not in settings:
                raise ConfigLineError(entry.line, self._unknown(section, prefix, name))
        values = {}
        for name, setting in settings.items():
            value = (
                self._setting(setting, entries[name], prefix + name) if name in entries else None
            )
            if value is not None:
                values[name] = value
            elif setting.required:
                raise OptionError(prefix + name, f"is missing. Add `{name}:` under `{key}:`.")
        return section(**values)

    def _unknown(self, section: type, prefix: str, name: str) -> str:
        # In `password:secret` or `password=secret`, YAML takes the value for part of the key.
        if joined := re.match(r"([\w.-]+)\s*[:=\s]", name):
            return f"{prefix}{joined[1]} runs into its value. Write `{joined[1]}: value`."
        mend = mend_for_unknown(self.root, section, prefix, name)
        return f"{prefix}{name:.60} is not a known key. {mend}"

    def _setting(self, setting: ConfigKey, node: YamlNode, key: str) -> object:
        sections = setting.sections
        only_sections = len(sections) == len(setting.hints)
        if sections and (only_sections or not isinstance(node.value, str)):
            return self.section(self._choose(sections, node, key), node, key)
        return self._value(setting.hints, node, key, setting.secret)

    def _choose(self, sections: list[type], node: YamlNode, key: str) -> type:
        """Tell the kinds of a section apart by `kind`, or else by the keys that are given."""
        if len(sections) == 1:
            return sections[0]
        entries = _entries(node, key)
        kinds = {
            kind: section
            for section in sections
            for kind in get_args(settings_of(section)["kind"].hints[0])
        }
        hint = Literal.__getitem__(tuple(kinds))
        if "kind" in entries and (kind := self._value((hint,), entries["kind"], f"{key}.kind")):
            return kinds[kind]
        known = [len(entries.keys() & settings_of(section).keys()) for section in sections]
        if known.count(max(known)) == 1:
            return sections[known.index(max(known))]
        raise OptionError(f"{key}.kind", f"is missing. Use {describe(hint)}.")

    def _value(
        self, hints: tuple[Any, ...], node: YamlNode, key: str, secret: bool = False
    ) -> object:
        if node.value is None:
            return None
        if isinstance(node.value, str):
            return self._scalar(hints, node, key, secret)
        for hint in hints:
            if isinstance(node.value, list) and get_origin(hint) is tuple:
                return self._items(hint, node.value, key, secret)
            if isinstance(node.value, dict) and get_origin(hint) is Mapping:
                return self._mapping(hint, node.value, key, secret)
        found = "a list" if isinstance(node.value, list) else "a mapping"
        raise OptionError(key, f"is {found}. Use {_either(hints)}.")

    def _mapping(
        self, hint: Any, nodes: dict[str, YamlNode], key: str, secret: bool
    ) -> dict[str, object]:
        inner = alternatives(get_args(hint)[1])
        values = {
            name: self._value(inner, node, f"{key}.{name}", secret) for name, node in nodes.items()
        }
        return {name: value for name, value in values.items() if value is not None}

    def _items(
        self, hint: Any, nodes: list[YamlNode], key: str, secret: bool
    ) -> tuple[object, ...]:
        if not all(isinstance(node.value, str) for node in nodes):
            raise OptionError(key, "has an item that is empty or nested. Use single values.")
        inner = alternatives(get_args(hint)[0])
        items = (self._scalar(inner, node, key, secret) for node in nodes)
        return tuple(item for item in items if item is not None)

    def _scalar(self, hints: tuple[Any, ...], node: YamlNode, key: str, secret: bool) -> object:
        written = str(node.value)
        text = self.environment.fill(key, written)
        if written and not text:
            return None  # `${NAME:-}` leaves the key unset.
        if {str, int} <= set(hints):
            return text if node.quoted else guess_scalar(text)
        for hint in sorted(hints, key=lambda hint: hint is str):
            if (value := read_scalar(hint, text)) is not None:
                return value
        for hint in hints:
            if get_origin(hint) is tuple:
                return self._items(hint, [node], key, secret)
        if secret:
            raise OptionError(key, f"is not valid. Use {_either(hints)}.")
        if text != written:
            raise OptionError(key, f"gets a bad value from {written:.60}. Use {_either(hints)}.")
        choices = [str(choice) for hint in hints for choice in _choices(hint)]
        guess = f"Did you mean `{likely}`? " if (likely := closest(text, choices)) else ""
        raise OptionError(key, f"is {text!r:.60}. {guess}Use {_either(hints)}.")


def _entries(node: YamlNode, key: str) -> dict[str, YamlNode]:
    if node.value is None:
        return {}
    if isinstance(node.value, dict):
        return node.value
    found = "a list" if isinstance(node.value, list) else "a single value"
    raise ConfigLineError(
        node.line,
        f"{key or 'the config'} is {found}. Use `key: value` lines, with a space after each colon.",
    )


def _choices(hint: Any) -> tuple[object, ...]:
    return get_args(hint) if get_origin(hint) is Literal else ()


def _either(hints: tuple[Any, ...]) -> str:
    return ", or ".join(dict.fromkeys(map(describe, hints)))
