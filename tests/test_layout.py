"""Rules of the layout that ruff and the import check cannot state."""

import ast
from collections import Counter
from importlib import import_module
from pathlib import Path

import pytest

import jlstream

ROOT = Path(jlstream.__file__).parent
NODES = [
    (path, node)
    for path in sorted(ROOT.rglob("*.py"))
    for node in ast.walk(ast.parse(path.read_bytes()))
]


def test_no_class_name_is_defined_twice():
    counts = Counter(node.name for _, node in NODES if isinstance(node, ast.ClassDef))
    assert {name for name, count in counts.items() if count > 1} == set()


def test_no_package_imports_a_private_name_of_another():
    """To ruff's PLC2701, all of jlstream is one package."""
    for path, node in NODES:
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("jlstream."):
            _, package, *inner = node.module.split(".")
            names = [*inner, *(alias.name for alias in node.names)]
            if any(name.startswith("_") for name in names):
                assert path.relative_to(ROOT).parts[0] == package, f"{path}:{node.lineno}"


@pytest.mark.parametrize(
    ("module", "logger"),
    [
        ("cluster.node", "cluster.node"),
        ("cluster.peers.directory", "cluster.directory"),
        ("cluster.shards.ingester", "cluster.keeper"),
        ("cluster.shards.retention", "cluster.retention"),
        ("kafka.reader", "stream.reader"),
        ("kafka.topics", "stream.topics"),
        ("kafka.watcher", "stream.watch"),
        ("runner.projector", "stream.projector"),
        ("runner.relay", "stream.relay"),
        ("server.serving", "server"),
        ("sources.registry_retry", "stream.registry_wait"),
        ("sources.summary", "stream.summary"),
    ],
)
def test_a_logger_keeps_its_released_name(module, logger):
    """The name is in every line of a JSON log, and may be in a user's logging config."""
    assert import_module(f"jlstream.{module}").log.name == f"jlstream.{logger}"
