"""The manual's Python runs, its YAML loads, its links lead somewhere, and the README works."""

import os
import re
import shlex
import sys
from pathlib import Path

import pytest

from jlstream.config import load_config
from tests.support.broker import free_ports
from tests.support.needs import ROOT
from tests.support.readme import follow_readme
from tests.support.small_demo import SMALL_DEMO

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = r"(?<!<!-- needs: server -->\n)```python\n(.*?)```"  # The server's tests run the others.


def having(pattern, pages=PAGES):
    found = {page: re.findall(pattern, page.read_text(), re.DOTALL) for page in pages}
    return [pytest.param(page, each, id=page.name) for page, each in found.items() if each]


def test_the_readme_works_in_order(broker, tmp_path):
    """With a small demo, free ports and no installing. `make check-install` changes nothing."""
    live, own = map(str, free_ports(2))
    changes = {
        "^make demo": shlex.join(SMALL_DEMO),
        "^(source|pip install|scripts/kafka) .*": "",
        "--topic embeddings": f"--topic {broker.topic()} --bootstrap-servers {broker.address}",
        r"(?<=:)6333\b": live,
        r"(?<=[: ])7333\b": own,
    }
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    shown = follow_readme(ROOT / "README.md", tmp_path, changes, PATH=path, JLSTREAM_PORT=live)
    assert "warning" not in shown.lower()
    stored = re.search(r"data holds ([\d,]+) points", shown)[1]
    assert f"Caught up, after {stored} records." in shown
    assert re.search(r"^shutil.copytree 0\.\d+ Recursively copy", shown, re.MULTILINE)


@pytest.mark.parametrize(("page", "examples"), having(EXAMPLE, PAGES[1:]))
def test_python_examples_run(page, examples, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples:
        exec(compile(example, page, "exec"), names)
    assert any("jlstream" in example for example in examples)


@pytest.mark.parametrize(("page", "configs"), having(r"```yaml\n(.*?)```"))
def test_yaml_examples_load(page, configs, tmp_path, monkeypatch):
    for config in configs:
        for name in re.findall(r"\$\{(\w+)\}", config):
            monkeypatch.setenv(name, "1234567890123456")
        (tmp_path / "example.yaml").write_text(config)
        loaded = load_config(tmp_path / "example.yaml")
        assert loaded.store or loaded.sink or loaded.server.data_dir


@pytest.mark.parametrize(("page", "links"), having(r"\]\((?!https?:)([^)\s]+)\)"))
def test_links_lead_somewhere(page, links):
    for link in links:
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in anchors, link
