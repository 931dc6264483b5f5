"""The examples that need a server run against one."""

import re

from tests.support.needs import ROOT
from tests.support.server import hosting, result


def example(page, url):
    text = (ROOT / page).read_text()
    [code] = re.findall(r"<!-- needs: server -->\n```python\n(.*?)```", text, re.DOTALL)
    assert "http://127.0.0.1:6333" in code
    return code.replace("http://127.0.0.1:6333", url)


def test_the_client_examples_run(tmp_path):
    with hosting(tmp_path) as served:
        exec(example("docs/http.md", served.url), {})
        assert result(served.http.get("/collections/colors"))["points_count"] == 1
