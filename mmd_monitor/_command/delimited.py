"""Reads a CSV as people really save it, detecting its layout and its conventions for numbers and dates."""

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
from typing import Any

import numpy as np
import pandas

from .._common.checks import warn
from .._reading.cells import BLANK_TEXTS, NUMBER, NUMERALS, Parsed, is_marker, parsed, parsing_of, plain_numeral
from .errors import tell

_DELIMITERS = "\t;|, "  # If several fit, the first wins, because the later ones also occur within cells.
_SNIFFED = 200  # The number of rows examined to detect the delimiter and the header.
_BOMS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_INDEX = re.compile(r"|Unnamed: \d+(\.\d+)?")
_TOTAL = re.compile(r"(?i)(grand )?totals?:?|sum|summe|gesamt")

Row = tuple[int, list[str]]  # The row's line number and its cells.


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
    """Returns the cells by column name, leaving out an index column and empty columns that have no name."""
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
    """Yields the rows that are neither empty nor a comment."""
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
            return 0  # A space is a delimiter only between numbers, as numpy.savetxt writes them.
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        return round(10 * count / len(rows)) * (width > 1) if rows else 0

    best = max(_DELIMITERS, key=evenness)
    return best if evenness(best) else "\t"


def _split_header(rows: list[Row], delimiter: str) -> tuple[list[str], list[Row]]:
    """Returns the column names and the data rows. Rows before the first one about as full as the rest are a title."""
    width = Counter(len(cells) for _, cells in rows[:_SNIFFED]).most_common(1)[0][0]
    filled = sorted(sum(map(bool, cells)) for _, cells in rows[:_SNIFFED])[min(len(rows), _SNIFFED) // 2]

    def is_title(cells: list[str]) -> bool:
        count = sum(map(bool, cells))
        return len(cells) < width - 1 or (count < filled - 1 or (count == 1 < filled and bool(cells[0])))

    start = next((i for i, (_, cells) in enumerate(rows) if not is_title(cells)), 0)
    if start + 1 < len(rows) and not all(rows[start][1][1:]) and _is_header(rows[start + 1][1], rows[start + 2 :]):
        start += 1  # That row is also a title, spread over several cells.
    return _named(rows, start, width, delimiter)


def _named(rows: list[Row], start: int, width: int, delimiter: str) -> tuple[list[str], list[Row]]:
    """Returns the column names and the data rows. If the row at `start` holds numbers, there is no header."""
    first = rows[start][1]
    if all(is_numeral(cell) for cell in first if cell) and list(filter(None, first)) != _numbered(first):
        if start and delimiter == "," and width == 2:
            raise ValueError("it may have two columns, or one with decimal commas. Give each column a header.")
        return _numbered(first) + [""] * _unnamed_tail(first), rows[start:]
    first = [first[0].removeprefix("# "), *first[1:]]  # numpy.savetxt writes a header as a comment.
    # R writes no name for the index column.
    return [""] * (len(first) == width - 1 and bool(rows[-1][1][-1])) + first, rows[start + 1 :]


def _is_header(cells: list[str], later: list[Row], blanks: bool = False) -> bool:
    """Whether `cells` has a text above every numeric column of the `later` rows.

    With `blanks`, some of those cells may be blank, but there must be several numeric columns.
    """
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


_DECORATION = re.compile(r"[$€£%]|(?<=\d)[ '’](?=\d{3}(?!\d))|^\s+|\s+(?=[$€£%]?$)|(?<=[$€£])\s+")
_TRUTHS = {"true": 1.0, "false": 0.0}
_MOST_ODD = 3  # A column with more distinct non-numeric texts than this holds categories.


def is_numeral(text: str) -> bool:
    return any(spelling.fullmatch(_bare(text)) for spelling in NUMERALS.values())


def typed(columns: dict[str, list[str]], delimiter: str, decimal: str | None, dates: str | None) -> pandas.DataFrame:
    numerals = {name: _numerals(cells) for name, cells in columns.items()}
    only = {name: _only_spelling(name, own) for name, own in numerals.items()}
    shown = set(filter(None, only.values()))
    usual = shown.pop() if len(shown) == 1 else decimal or ("point" if delimiter in ", " else None)
    found = {}
    for name, cells in columns.items():
        spelling, unsure = only[name] or usual, [text for text in numerals[name].values() if re.search("[.,]", text)]
        if spelling is None and unsure:
            raise ValueError(
                f"{unsure[0]} in column {name!r} may have decimals or thousands. Pass --decimal point or comma."
            )
        plain = {cell: plain_numeral(text, spelling or "point") for cell, text in numerals[name].items()}
        found[name] = _column(name, [None if cell in BLANK_TEXTS else plain.get(cell, cell) for cell in cells], dates)
    return pandas.DataFrame(found)


def _bare(text: str) -> str:
    """Strips currency, percent signs and spaces between thousands, and rewrites "(5)" or "5-" as "-5"."""
    text = _DECORATION.sub("", text if text.isascii() else unicodedata.normalize("NFKC", text)).replace("−", "-")
    return f"-{text.strip('()-')}" if text.endswith("-") or (text.startswith("(") and text.endswith(")")) else text


def _numerals(cells: list[str]) -> dict[str, str]:
    """Maps each distinct number in the column to its `_bare` text. The result is empty if the column isn't numeric."""
    found, odd = {}, 0
    for cell in dict.fromkeys(cells):
        if is_numeral(cell):
            found[cell] = _bare(cell)
        elif (odd := odd + (not is_marker(cell))) > _MOST_ODD:
            return {}
    return found if len(found) > odd else {}


def _only_spelling(name: str, numerals: dict[str, str]) -> str | None:
    """Returns the decimal mark, "point" or "comma", that fits all the numerals, or None if both fit."""
    misfits = {
        spelling: next((cell for cell, text in numerals.items() if not pattern.fullmatch(text)), None)
        for spelling, pattern in NUMERALS.items()
    }
    if all(misfits.values()):
        raise ValueError(
            f"column {name!r} has both {' and '.join(map(str, misfits.values()))}. Keep to one decimal mark."
        )
    fitting = [spelling for spelling, misfit in misfits.items() if misfit is None]
    return fitting[0] if len(fitting) == 1 else None


def _column(name: str, texts: list[str | None], dates: str | None) -> Any:
    cells, distinct = np.array(texts, dtype=object), set(filter(None, texts))
    if distinct and {text.lower() for text in distinct} <= set(_TRUTHS):
        return np.array([_TRUTHS[text.lower()] if text else np.nan for text in texts])
    # A CSV has no types, so even a few distinct numerals are numbers. The added blank tells the parser so.
    found = parsing_of(name, np.concatenate([np.array([""], dtype=object), cells]))
    if found is None:
        return cells
    return _numbers(name, cells, found) if found.format == NUMBER else _dates(name, cells, found, dates)


def _numbers(name: str, cells: np.ndarray, found: Parsed) -> np.ndarray:
    values = parsed(cells, NUMBER)
    if odd := [text for text in cells[np.isnan(values)] if text and not is_marker(text)]:
        warn(f"column {name!r} holds numbers, so {odd[0]!r} and its like are read as blanks, in {len(odd):,} rows.")
    return values.astype(np.int64) if found.kind == "integer" and (np.abs(values) < 2**53).all() else values


def _dates(name: str, cells: np.ndarray, found: Parsed, dates: str | None) -> Any:
    format = found.format
    if found.ambiguous and dates is None:
        raise ValueError(
            f"in column {name!r}, as in {next(filter(None, cells))}, day and month could be either way round. Pass "
            "--dates day-first or --dates month-first."
        )
    if found.ambiguous and (format.find("%d") < format.find("%m")) != (dates == "day-first"):
        format = re.sub("%[dm]", lambda field: "%m" if field[0] == "%d" else "%d", format)
    return pandas.to_datetime((parsed(cells, format) * 1e6).round(), unit="us")
