"""Make a report, and read it back."""

import re
from base64 import b64decode
from html import unescape
from xml.etree import ElementTree

from jlstream.cli import main


class Page:
    def __init__(self, path):
        self.path = path
        self.html = path.read_text(encoding="utf-8")
        self.text = unescape(re.sub(r"<[^>]*>", " ", self.html))
        self.sections = dict(re.findall(r'<section id="(\w+)">(.*?)</section>', self.html, re.S))

    def table(self, section):
        """Return the rows below the head, by their first cell."""
        rows = re.findall(r"<tr>(<td>.*?)</tr>", self.sections[section])
        cells = [re.findall(r"<td>(.*?)</td>", row) for row in rows]
        return {first: rest for first, *rest in cells}

    def picture(self, section):
        encoded = re.search(r'base64,([^"]+)', self.sections[section])[1]
        return ElementTree.fromstring(b64decode(encoded))

    def words(self, section):
        return [node.text for node in self.picture(section).findall(".//{*}text")]


def report(folder, *words):
    assert main(["report", *map(str, words), "-o", str(folder / "page.html")]) == 0
    return Page(folder / "page.html")
