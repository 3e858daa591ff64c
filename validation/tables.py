"""Markdown tables, and putting them into the docs."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page: str, name: str, text: str) -> None:
    """Prints `text`, and puts it between the page's <!-- name --> and <!-- end --> marks."""
    print(f"\n{name}\n{text}", flush=True)
    path = DOCS / page
    pattern = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    content, found = pattern.subn(lambda match: f"{match[1]}{text}\n{match[2]}", path.read_text(encoding="utf-8"))
    if found != 1:
        raise ValueError(f"{path} must have one place marked <!-- {name} -->, but has {found}.")
    path.write_text(content, encoding="utf-8")


def excerpt(text: str, columns: Sequence[int] = (), start: str = "") -> str:
    """A table with only these columns, and only the rows whose first cell has this `start`."""
    header, _, *rows = (line.removeprefix("| ").removesuffix(" |").split(" | ") for line in text.splitlines())
    header, *rows = ([line[i] for i in columns or range(len(line))] for line in [header, *rows])
    return table(header, [row for row in rows if row[0].startswith(start)])
