"""The manual's Python runs, its YAML loads, and its links lead somewhere."""

import re

import pytest

from jlstream.config import load_config
from tests.support.needs import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = r"(?<!<!-- needs: server -->\n)```python\n(.*?)```"  # The server's tests run the others.


def having(pattern):
    found = {page: re.findall(pattern, page.read_text(), re.DOTALL) for page in PAGES}
    return [pytest.param(page, each, id=page.name) for page, each in found.items() if each]


@pytest.mark.parametrize(("page", "examples"), having(EXAMPLE))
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
        assert loaded.store or loaded.sink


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
