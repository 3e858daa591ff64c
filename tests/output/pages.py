"""Reads a page with Python's own HTML parser."""

import base64
import io
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
from PIL import Image

TAGS = {
    *("html", "head", "meta", "link", "title", "style", "body", "header", "footer", "article", "div", "figure"),
    *("figcaption", "h1", "h2", "h3", "p", "ol", "ul", "li", "a", "b", "code", "span", "small", "img"),
    *("table", "thead", "tbody", "tr", "th", "td"),
}


class Page(HTMLParser):
    """Splits a page into its sections by their headings, and checks that it is small and needs nothing else."""

    def __init__(self, path):
        super().__init__()
        self.sections, self._section, self._tag = {"": Section()}, "", ""
        content = path.read_bytes()
        assert len(content) < 1_000_000
        self.feed(content.decode())
        assert not re.search(r"url\(|@import", content.decode().partition("</style>")[0])

    @property
    def text(self):
        return " ".join(section.text for section in self.sections.values())

    def __getitem__(self, start):
        (section,) = (section for title, section in self.sections.items() if title.startswith(start))
        return section

    @property
    def top(self):
        return self.sections[""]

    def finding(self, words):
        (section,) = (each for title, each in self.sections.items() if title[:1].isdigit() and words in title)
        return section

    def handle_starttag(self, tag, attributes):
        assert tag in TAGS
        self._tag = tag
        for name, value in attributes:
            assert not name.startswith("on")
            assert name not in ("src", "href") or value.startswith(("data:", "#"))
            if name == "src":
                self.sections[self._section].add_picture(value)
        if tag == "tr":
            self.sections[self._section].rows.append([])
        if tag in ("td", "th"):
            self.sections[self._section].rows[-1].append("")

    def handle_endtag(self, tag):
        self._tag = ""

    def handle_data(self, data):
        data = " ".join(data.split())
        if self._tag in ("h2", "h3"):
            self._section, self.sections[data] = data, Section()
        if self._tag in ("td", "th"):
            self.sections[self._section].rows[-1][-1] += data
        if self._tag != "style" and data:
            self.sections[self._section].text += f"{data} "


class Section:
    def __init__(self):
        self.text, self.rows, self.images, self.charts = "", [], [], []

    def add_picture(self, address):
        """A drawing is kept as the list of its texts, and any other picture as an array."""
        kind, _, content = address.partition(";base64,")
        if kind == "data:image/svg+xml":
            texts = ElementTree.fromstring(base64.b64decode(content)).findall(".//{*}text")
            self.charts.append(["".join(text.itertext()).strip() for text in texts])
        else:
            self.images.append(np.array(Image.open(io.BytesIO(base64.b64decode(content)))))

    def numbers(self, word="row"):
        return [int(number) for number in re.findall(rf"{word} (\d+)", self.text)]
