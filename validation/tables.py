"""Markdown tables, and putting them into the docs."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head, *body = ("| " + " | ".join(map(str, line)) + " |" for line in [header, *rows])
    return "\n".join([head, "|---" * len(header) + "|", *body])


def publish(page: str, name: str, text: str) -> None:
    """Prints `text`, and puts it between the page's <!-- name --> and <!-- end --> marks."""
    print(f"\n{name}\n{text}", flush=True)
    path = DOCS / page
    pattern = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    content, found = pattern.subn(lambda match: f"{match[1]}{text}\n{match[2]}", path.read_text(encoding="utf-8"))
    if found != 1:
        raise ValueError(f"{path} must have one place marked <!-- {name} -->, but has {found}.")
    path.write_text(content, encoding="utf-8")


def excerpt(text: str, columns: Sequence[int] = (), having: str = "") -> str:
    """A table with only these columns, and only the rows in which the pattern `having` is found."""
    head, _, *body = text.splitlines()
    lines = (line[2:-2].split(" | ") for line in [head, *filter(re.compile(having).search, body)])
    header, *rows = ([line[i] for i in columns or range(len(line))] for line in lines)
    return table(header, rows)
