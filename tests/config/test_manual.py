"""The manual against the code: every key, default, command, flag and limit."""

import re
from dataclasses import MISSING
from pathlib import Path
from typing import Literal, get_args, get_origin

import pytest

from jlstream import Collection, limits
from jlstream.cli import COMMANDS, command_parser
from jlstream.config import Config
from jlstream.config.schema import all_settings
from jlstream.store import read_status

DOCS = Path(__file__).parents[2] / "docs"
FLAG = r"(?<![\w-])--[a-z][\w-]*"


def documented():
    text = (DOCS / "configuration.md").read_text()
    rows = re.findall(r"^\| `(\w+\.[\w.]+)` \|([^|]*)\|(.*)$", text, re.MULTILINE)
    return {key: (default.strip(), meaning) for key, default, meaning in rows}


def keys():
    """Every key that takes a value, and is not a section alone."""
    return [(key, each) for key, each in all_settings(Config) if each.sections != [*each.hints]]


def test_every_key_is_listed_and_no_other():
    assert documented().keys() == dict(keys()).keys()


@pytest.mark.parametrize(("key", "setting"), keys(), ids=[key for key, _ in keys()])
def test_a_key_has_its_default_and_its_choices(key, setting):
    default, meaning = documented()[key]
    assert (default == "required") == setting.required
    value = setting.field.default
    if value not in (None, (), MISSING) and key != "source.kind":
        assert f"`{value}`".replace(".0`", "`").lower() in default.lower()
    choices = [c for hint in setting.hints if get_origin(hint) is Literal for c in get_args(hint)]
    assert all(re.search(f'`"?{re.escape(c)}"?`', default + meaning) for c in choices)


def test_the_defaults_of_a_new_store_are_stated(tmp_path):
    Collection.open(tmp_path / "s", input_dim=2).close()
    found = read_status(tmp_path / "s")
    found |= {"eps": found["distortion"]["eps"], "delta": found["distortion"]["delta"]}
    stored = "projection.kind index.metric index.target_recall store.keep_originals"
    for key in [*stored.split(), "monitor.eps", "monitor.delta"]:
        assert documented()[key][0] == str(found[key.partition(".")[2]]).lower()


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_is_listed_with_flags_that_it_has(command):
    text = (DOCS / "commands.md").read_text()
    assert f"| [`{command}`](" in text
    if section := re.search(rf"^## {command}\n(.*?)(?=^## |\Z)", text, re.MULTILINE | re.DOTALL):
        shown = command_parser(command).format_help()
        assert set(re.findall(FLAG, section[1])) <= set(re.findall(FLAG, shown))
        assert set(re.findall(FLAG, shown)) - {"--help"} <= set(re.findall(FLAG, text))


def test_the_limits_are_stated():
    text = (DOCS / "formats.md").read_text().partition("## Limits")[2]
    stated = {int(figure.replace(",", "")) for figure in re.findall(r"\| ([\d,]+) \|", text)}
    assert stated == {value for name, value in vars(limits).items() if name.startswith("MAX_")}
