"""The example of docs/http.md runs against a server."""

import re

from tests.support.needs import ROOT
from tests.support.server import site


def test_the_client_example_runs(tmp_path):
    manual = (ROOT / "docs/http.md").read_text()
    [example] = re.findall(r"<!-- needs: server -->\n```python\n(.*?)```", manual, re.DOTALL)
    assert "http://127.0.0.1:6333" in example
    with site(tmp_path) as served:
        exec(example.replace("http://127.0.0.1:6333", served.url), {})
        assert len(served.engine) == 2
