"""A report, read back with the standard library's HTML parser."""

import json
from collections import Counter
from html.parser import HTMLParser

from rvsim.report import write_report


class Report(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.links, self.charts, self.data = Counter(), [], {}, {}
        self.text, self.answer, self.tables = "", "", []
        self._inside, self._attributes, self._title = "", {}, ""
        self.path = write_report(folder)
        self.feed(self.path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags[tag] += 1
        self._inside, self._attributes = tag, dict(attributes)
        self.links += [value for key, value in attributes if key in ("href", "src")]
        if tag == "table":
            self.tables.append([])
        elif tag == "tr":
            self.tables[-1].append([])
        elif tag in ("td", "th"):
            self.tables[-1][-1].append("")

    def handle_endtag(self, tag):
        self._inside, self._attributes = "", {}

    def handle_data(self, data):
        name = self._attributes.get("id")
        if self._attributes.get("type") == "application/json":
            (self.data if name else self.charts)[name or self._title] = json.loads(data)
        elif self._inside not in ("script", "style"):
            self.text += f"{data}\n"
            if self._inside in ("td", "th", "a"):
                self.tables[-1][-1][-1] += data
            self._title = data if self._inside == "b" else self._title
            self.answer += data if name == "answer" else ""

    def y(self, title, name):
        return next(one["y"] for one in self.charts[title]["series"] if one["name"] == name)

    def rows(self, *first_columns):
        (found,) = [t for t in self.tables if tuple(t[0][: len(first_columns)]) == first_columns]
        return found[1:]
