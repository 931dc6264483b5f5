"""YAML text to a tree that remembers its lines.

Scalars stay text, and get their type from the key that they are given for. So `1e-3` is a number
where a number is wanted, and `007` or `no` is a name where a name is wanted.
"""

import json
import re
from dataclasses import dataclass
from pathlib import Path

import yaml

from jlstream.errors import InputError

MAX_CONFIG_BYTES = 1 << 20

# Inside `{...}`, YAML would read the punctuation of ${NAME:-default} as structure. While the text
# is parsed, Unicode's noncharacters stand in for it.
_REFERENCE = re.compile(r"\$\{[^{}\n]*\}")
_PUNCTUATION = "{}[],:?#"
_STAND_INS = "".join(chr(0xFDD0 + index) for index in range(len(_PUNCTUATION)))
_HIDE = str.maketrans(_PUNCTUATION, _STAND_INS)
_SHOW = str.maketrans(_STAND_INS, _PUNCTUATION)

_QUOTE_IT = "Put the value in single quotes."
_MENDS = {
    "mapping values are not allowed": (
        "Check the indentation here and the colon on the line above, "
        "and quote a value that holds `: `."
    ),
    "could not find expected ':'": "Write `key: value`, with a space after the colon.",
    "expected <block end>": "Indent the keys of one section equally.",
    "expected '<document start>'": "Write `key: value`, and start each section at the margin.",
    "expected ',' or": "Add the missing comma or closing bracket.",
    "unexpected end of stream": "Add the closing quote.",
    "escape": "Put a value that holds a backslash in single quotes.",
    "another document": "Remove the `---`: a config is one document.",
    "'`'": "Remove the Markdown fence, or put the value in single quotes.",
    "cannot start any token": _QUOTE_IT,
    "alphabetic or numeric": _QUOTE_IT,
}


class ConfigLineError(Exception):
    """A fault at a line of the config. The loader adds the file's name."""

    def __init__(self, line: int, problem: str) -> None:
        super().__init__(line, problem)
        self.line = line
        self.problem = problem


@dataclass(frozen=True)
class YamlNode:
    """A scalar, a list, a mapping or, as None, a key with nothing after it."""

    line: int
    value: "str | list[YamlNode] | dict[str, YamlNode] | None"
    quoted: bool = False

    def find(self, key: str) -> "YamlNode":
        """Return the node at a dotted key, or else the nearest one around it."""
        name, _, rest = key.partition(".")
        if not isinstance(self.value, dict):
            return self
        if key in self.value:  # A Kafka client's options have dots of their own.
            return self.value[key]
        return self.value[name].find(rest) if name in self.value else self


class _TolerantLoader(yaml.SafeLoader):
    def peek(self, index: int = 0) -> str:
        """Let tabs and no-break spaces separate and indent. Within a value they are kept."""
        character: str = super().peek(index)
        return " " if character in "\t\xa0" else character


def read_document(path: Path) -> YamlNode:
    """Parse a config file."""
    text = _read_text(path)
    _check_indentation(text)
    masked = _REFERENCE.sub(lambda match: match[0].translate(_HIDE), text)
    try:
        root = yaml.compose(masked, _TolerantLoader)
        return YamlNode(1, None) if root is None else _convert(root, "", 1, {})
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ConfigLineError(line, "holds a control character. Remove it.") from None
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error) from None
    except RecursionError:
        raise ConfigLineError(1, "the config nests too deeply, or an alias holds itself.") from None


def _read_text(path: Path) -> str:
    with path.open("rb") as file:
        data = file.read(MAX_CONFIG_BYTES + 1)
    if len(data) > MAX_CONFIG_BYTES:
        raise InputError(f"{path} is above the limit of {MAX_CONFIG_BYTES} bytes for a config.")
    # YAML marks its encodings as JSON does. Bytes of a legacy code page do no harm in a comment.
    text = data.decode(json.detect_encoding(data), "replace")
    return re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")


def _check_indentation(text: str) -> None:
    """Refuse tabs beside spaces: the structure would depend on the width of a tab."""
    first_lines: dict[bool, int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        content = line.lstrip(" \t\xa0")
        indent = line.removesuffix(content)
        if not content or not indent or content.startswith("#"):
            continue
        if indent.startswith("\t") or "\t" not in indent:
            first_lines.setdefault("\t" in indent, number)
        else:
            raise ConfigLineError(
                number, "this is indented with both spaces and tabs. Use spaces alone."
            )
    if len(first_lines) == 2:
        raise ConfigLineError(
            first_lines[True],
            f"this is indented with a tab, and line {first_lines[False]} with spaces. "
            "Use spaces alone.",
        )


def _syntax_error(error: yaml.MarkedYAMLError) -> ConfigLineError:
    """Reword PyYAML's message, leaving out the text that it quotes: that may be a password."""
    problem = error.problem or ""
    unclosed = any(words in problem for words in ("could not find", "',' or", "end of stream"))
    mark = error.context_mark if unclosed and error.context_mark else error.problem_mark
    line = mark.line + 1 if mark else 1
    if "undefined alias" in problem or "tag" in (error.context or "") or "tag " in problem:
        return ConfigLineError(line, f"a value starts with `*` or `!`. {_QUOTE_IT}")
    mend = next((mend for words, mend in _MENDS.items() if words in problem), "")
    return ConfigLineError(
        line, f"this is not valid YAML: {problem.removeprefix('but ')}. {mend}".strip()
    )


def _convert(node: yaml.Node, key: str, line: int, done: dict[int, YamlNode]) -> YamlNode:
    """Convert one node. `done` keeps aliases from multiplying the work."""
    if not node.tag.startswith("tag:yaml.org,2002:") or "python/" in node.tag:
        raise ConfigLineError(line, f"{key} starts with `!`, which marks a YAML tag. {_QUOTE_IT}")
    if isinstance(node, yaml.ScalarNode):
        return _scalar(node, key, line)
    if id(node) not in done:
        if isinstance(node, yaml.MappingNode):
            done[id(node)] = YamlNode(line, _entries(node, key, done))
        else:
            items = [_convert(item, key, item.start_mark.line + 1, done) for item in node.value]
            done[id(node)] = YamlNode(line, items)
    return YamlNode(line, done[id(node)].value)


def _scalar(node: yaml.ScalarNode, key: str, line: int) -> YamlNode:
    text = node.value.translate(_SHOW)
    quoted = node.style is not None
    if "\ufffd" in text:
        raise ConfigLineError(
            line, f"{key} holds bytes that are not UTF-8. Save the file as UTF-8."
        )
    if not quoted and text.startswith(tuple("“”„‘’")):
        raise ConfigLineError(line, f"{key} is in typographic quotes. Use straight ones.")
    return YamlNode(line, None if node.tag.endswith(":null") else text, quoted)


def _entries(
    node: yaml.MappingNode, section: str, done: dict[int, YamlNode]
) -> dict[str, YamlNode]:
    entries: dict[str, YamlNode] = {}
    for name_node, value_node in node.value:
        line = name_node.start_mark.line + 1
        if not isinstance(name_node, yaml.ScalarNode):
            raise ConfigLineError(
                line, "a key is a list or a mapping. Is this an unfilled template?"
            )
        name = name_node.value.translate(_SHOW)
        key = f"{section}.{name}" if section else name
        if name in entries:
            raise ConfigLineError(
                line, f"{key} is set twice, here and on line {entries[name].line}. Keep one."
            )
        entries[name] = _convert(value_node, key, line, done)
    return _merged(entries)


def _merged(entries: dict[str, YamlNode]) -> dict[str, YamlNode]:
    """Apply YAML's merge key, `<<: *anchor`."""
    merge = entries.pop("<<", None)
    if merge is None:
        return entries
    for base in merge.value if isinstance(merge.value, list) else [merge]:
        if not isinstance(base.value, dict):
            raise ConfigLineError(merge.line, "`<<` takes a mapping, or an alias of one.")
        entries = base.value | entries
    return entries
