"""A CSV as people save it, as rows of texts under a header."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import itertools
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import pandas

from .._reading.cells import is_marker
from .columns import is_numeral, typed
from .errors import tell

_DELIMITERS = "\t;|, "  # Where several fit, the first is taken: the later ones occur within cells too.
_SNIFFED = 200  # So many rows show the delimiter and the header.
_BOMS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_INDEX = re.compile(r"|Unnamed: \d+(\.\d+)?")
_TOTAL = re.compile(r"(?i)(grand )?totals?:?|sum|summe|gesamt")

Row = tuple[int, list[str]]  # Its line, and its cells.


def read_table(path: Path, encoding: str | None, decimal: str | None, dates: str | None) -> pandas.DataFrame:
    text = _decoded(path, encoding)
    stated = re.match(r'"?sep=(.)"?\r?\n', text)
    delimiter = stated[1] if stated else _delimiter(text)
    rows = list(_rows(text, delimiter))[bool(stated) :]
    if not rows:
        raise ValueError("it is empty. Give a table with one sample in each row.")
    names, body = _split_header(rows, delimiter)
    body = [row for row in _without_footer(body, len(names), path) if row[1] != names]
    if body and _is_header(body[0][1], body[1:], blanks=True):
        tell(f"{path}: line {body.pop(0)[0]} has units or notes in place of numbers, and is left out.")
    return typed(_columns(names, body, delimiter), delimiter, decimal, dates)


def _columns(names: list[str], body: list[Row], delimiter: str) -> dict[str, list[str]]:
    """Without an index, and without empty columns that have no name."""
    for line, cells in body:
        if len(cells) < len(names) - _unnamed_tail(names) or any(cells[len(names) :]):
            raise ValueError(
                f"line {line} has {len(cells)} cells, but the header has {len(names)}. Mend that line, and put quotes "
                f"around any cell that holds {delimiter!r}."
            )
    columns = {}
    for i, name in enumerate(names):
        cells = [row[i] if i < len(row) else "" for _, row in body]
        if name in columns:
            raise ValueError(f"two columns are named {name!r}. Rename one.")
        if not (_INDEX.fullmatch(name) and (name or i == 0 or not any(cells))):
            columns[name or f"column {i + 1}"] = cells
    return columns


def _decoded(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    try:
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"it cannot be unpacked ({error}). Copy it again.") from error
    unicode = next((name for mark, name in _BOMS.items() if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(unicode)
    except UnicodeDecodeError:
        try:
            text = data.decode(encoding or "cp1252")
        except (UnicodeDecodeError, LookupError) as error:
            raise ValueError(f"its text cannot be decoded ({error}). Save it as UTF-8, or pass --encoding.") from error
        if encoding is None:
            tell(f"{path}: this is not Unicode, and is read as cp1252. If that is wrong, pass --encoding.")
    if "\0" in text:
        raise ValueError("it is not text, or UTF-16 without its mark. Save it as a CSV in UTF-8.")
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").rstrip("\x1a")


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """Those that are neither empty nor a comment."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not (cells[0].startswith("# ") and not any(cells[1:])):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} cannot be read ({error}). Look for a quote left open.") from error


def _delimiter(text: str) -> str:
    def evenness(delimiter: str) -> int:
        rows = [cells for _, cells in itertools.islice(_rows(text, delimiter), _SNIFFED)]
        if delimiter == " " and not all(map(is_numeral, rows[-1] if rows else "")):
            return 0  # Only numbers are set apart by spaces, as numpy.savetxt does it.
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        return round(10 * count / len(rows)) * (width > 1) if rows else 0

    best = max(_DELIMITERS, key=evenness)
    return best if evenness(best) else "\t"


def _split_header(rows: list[Row], delimiter: str) -> tuple[list[str], list[Row]]:
    """The header is the first row that is about as full as the rest. Those above it are a title."""
    width = Counter(len(cells) for _, cells in rows[:_SNIFFED]).most_common(1)[0][0]
    filled = sorted(sum(map(bool, cells)) for _, cells in rows[:_SNIFFED])[min(len(rows), _SNIFFED) // 2]

    def is_title(cells: list[str]) -> bool:
        count = sum(map(bool, cells))
        return len(cells) < width - 1 or (count < filled - 1 or (count == 1 < filled and bool(cells[0])))

    start = next((i for i, (_, cells) in enumerate(rows) if not is_title(cells)), 0)
    if start + 1 < len(rows) and not all(rows[start][1][1:]) and _is_header(rows[start + 1][1], rows[start + 2 :]):
        start += 1  # That was a title too, in several cells.
    return _named(rows, start, width, delimiter)


def _named(rows: list[Row], start: int, width: int, delimiter: str) -> tuple[list[str], list[Row]]:
    """The columns' names and the samples. If the row at `start` holds numbers, there is no header."""
    first = rows[start][1]
    if all(is_numeral(cell) for cell in first if cell) and list(filter(None, first)) != _numbered(first):
        if start and delimiter == "," and width == 2:
            raise ValueError("it may have two columns, or one with decimal commas. Give each column a header.")
        return _numbered(first) + [""] * _unnamed_tail(first), rows[start:]
    first = [first[0].removeprefix("# "), *first[1:]]  # numpy.savetxt writes a header as a comment.
    return [""] * (len(first) == width - 1 and bool(rows[-1][1][-1])) + first, rows[start + 1 :]  # R leaves out a name.


def _is_header(cells: list[str], later: list[Row], blanks: bool = False) -> bool:
    """Whether it has texts above all the columns that hold numbers, or with `blanks` no number above several."""
    below = [row for _, row in later[:20] if len(row) == len(cells)]
    numeric = [i for i in range(len(cells)) if below and all(is_numeral(row[i]) for row in below)]
    texts = [cells[i] for i in numeric if not is_marker(cells[i])]
    enough = len(numeric) > 1 and bool(texts) if blanks else 0 < len(numeric) == len(texts)
    return enough and not any(map(is_numeral, texts))


def _numbered(cells: list[str]) -> list[str]:
    return [str(i) for i in range(sum(map(bool, cells)))]


def _unnamed_tail(names: list[str]) -> int:
    return len(list(itertools.takewhile(lambda name: not name, reversed(names))))


def _without_footer(body: list[Row], width: int, path: Path) -> list[Row]:
    def is_footer(cells: list[str]) -> bool:
        is_note = width > 2 and not any(cells[1:]) and " " in cells[0] and not is_numeral(cells[0])
        return is_note or (bool(_TOTAL.fullmatch(cells[0])) and sum(row[0] == cells[0] for _, row in body) == 1)

    end = len(body)
    while end and is_footer(body[end - 1][1]):
        end -= 1
    if end < len(body):
        tell(f"{path}: from line {body[end][0]} on, it has a total or a note, which is left out.")
    return body[:end]
