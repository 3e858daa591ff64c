"""Reads a CSV as people really save it. Its first and last lines show where the table is, and pyarrow parses that."""

import csv
import functools
import gzip
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas
import pyarrow
import pyarrow.compute as pc
import pyarrow.csv

from .._data.cells import BLANK_TEXTS, is_marker, numeral
from . import tell
from .columns import RealTable, is_numeral, typed

# The layout is detected from 400 lines. Of a wide table, 30 lines are enough once they fill a quarter of a megabyte.
_MOST_LINES, _LEAST_LINES, _SNIFFED_BYTES = 400, 30, 2**18

_SNIFFED_LINES = 30
_QUOTED = re.compile(r'"[^"]*"')
_BLOCK_BYTES = 2**24  # pyarrow parses a block at a time, and each row must fit in one.
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_INDEX = re.compile(r"|Unnamed: \d+(\.\d+)?")
_TOTAL = re.compile(r"(?i)(grand )?totals?:?|sum|summe|gesamt")
_SAVETXT = re.compile(r"-?\d\.\d{18}e[-+]\d+")  # A number as numpy.savetxt writes it.
_ONE_NUMBER = re.compile(r'\s*(-?\d+(,\d+([eE][-+]?\d+)?)?|"")?\s*')  # A line of one column with decimal commas.
_ONE_OR_TWO = "it may have two columns, or one with decimal commas. Give each column a header, or pass --decimal comma."
_RISING = 6  # Fewer numbers are too often in order by chance, unless they are evenly spaced.


class Row(NamedTuple):
    line: int  # The number of its first line, from 1.
    cells: list[str]


def read_table(
    path: Path,
    encoding: str | None,
    decimal: str | None,
    dates: str | None,
    header: str | None = None,
    real: RealTable | None = None,
) -> pandas.DataFrame:
    """Returns the table. Its `attrs` hold the values of the four options that the file was read with, if any.

    Args:
        real: What is known of the real table, if this is a generated one.
    """
    data = _text_of(path, encoding).encode()
    csv.field_size_limit(2**31 - 1)  # With a wrong delimiter, a whole line is one field.
    lines = _first_lines(data)
    stated = re.match(r'"?sep=(.)"?\r?\n', "".join(lines[:1]))
    delimiter = stated[1] if stated else _delimiter(lines, decimal)
    rows = list(_rows(lines, delimiter))[bool(stated) :]
    if not rows:
        raise ValueError("it is empty. Give a table with one sample in each row.")

    rows = _without_title(rows, delimiter)
    names, body = _split_header(rows, lines, delimiter, header, real, path)
    if body and _is_header(body[0].cells, body[1:], blanks=True):
        tell(f"{path}: line {body.pop(0).line} has units or notes in place of numbers, and is left out.")
    if not body:
        raise ValueError("it has a header and no rows. Give a table with one sample in each row.")
    start = len("".join(lines[: body[0].line - 1]).encode())
    span = start, _end_of_body(data, start, delimiter, len(names), path)
    columns = _named_columns(names, _parsed(data, span, body[0].line, names, delimiter))
    table = typed(columns, delimiter, decimal, dates, real)
    table.attrs |= {"encoding": encoding, "header": header}
    return table


def _text_of(path: Path, encoding: str | None) -> str:
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            text = file.read().decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"it is no text in {encoding or 'UTF-8'} ({error}). Pass its --encoding, such as cp1252 or utf-16."
        ) from error
    return unicodedata.normalize("NFC", text.removeprefix("\ufeff")).replace("\xa0", " ")


def _first_lines(data: bytes) -> list[str]:
    lines, filled = [], 0
    for line in _LINE.finditer(data):
        lines.append(line[0].decode())
        filled += not lines[-1].startswith("# ") and bool(lines[-1].strip())
        if filled >= (_LEAST_LINES if line.end() > _SNIFFED_BYTES else _MOST_LINES):
            break
    return lines


def _rows(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """Yields the rows that are neither empty nor a comment."""
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), first_line
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells) and not (cells[0].startswith("# ") and not any(cells[1:])):
            yield Row(line, cells)
        line = first_line + reader.line_num


def _delimiter(lines: list[str], decimal: str | None) -> str:
    if len(lines) > 1 and all(map(_ONE_NUMBER.fullmatch, lines[1:])):  # Or two columns of whole numbers.
        if decimal == "comma":
            return "\t"
        if decimal is None and _ONE_NUMBER.fullmatch(lines[0]) and any(re.search(r",0\d", line) for line in lines):
            raise ValueError(_ONE_OR_TWO)

    # The last of these lines are rows of data, whatever titles come before them.
    rows = [line for line in lines if line.strip() and not line.startswith("# ")][-_SNIFFED_LINES:]
    sniffer = csv.Sniffer()
    # If several fit, the first wins, because the later ones also occur within cells.
    sniffer.preferred = list("\t;|, ")
    # A space is a delimiter only between numbers, as numpy.savetxt writes them.
    allowed = "\t;|," + " " * all(map(is_numeral, "".join(rows[-1:]).split()))
    for some in (rows, rows[len(rows) // 2 :][:1]):  # If rows differ in length, one decides, and the others are named.
        with suppress(csv.Error):
            return sniffer.sniff(_QUOTED.sub("", "".join(some)).replace("'", ""), allowed).delimiter
    return "\t"  # There is only one column.


def _usual_width(rows: list[Row]) -> int:
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0]


def _without_title(rows: list[Row], delimiter: str) -> list[Row]:
    """Drops the rows before the first one that is about as full as the rest."""
    width, filled = _usual_width(rows), sorted(sum(map(bool, row.cells)) for row in rows)[len(rows) // 2]

    def is_title(cells: list[str]) -> bool:
        count = sum(map(bool, cells))
        return len(cells) < width - 1 or (count < filled - 1 or (count == 1 < filled and bool(cells[0])))

    start = next((i for i, row in enumerate(rows) if not is_title(row.cells)), 0)
    if (
        start + 1 < len(rows)
        and not all(rows[start].cells[1:])
        and _is_header(rows[start + 1].cells, rows[start + 2 :])
    ):
        start += 1  # That row is also a title, spread over several cells.
    if start and delimiter == "," and width == 2 and all(map(is_numeral, rows[start].cells)):
        raise ValueError(_ONE_OR_TWO)
    return rows[start:]


def _split_header(
    rows: list[Row], lines: list[str], delimiter: str, header: str | None, real: RealTable | None, path: Path
) -> tuple[list[str], list[Row]]:
    """Returns the column names and the first rows of data. Without a header, the columns are numbered."""
    first, width = rows[0].cells, _usual_width(rows)
    has_only_numbers = all(is_numeral(cell) or cell in BLANK_TEXTS for cell in first)
    if header == "no" or (header is None and has_only_numbers and not _names_are_numbers(rows, real, path)):
        return _names_without_header(rows, lines, header is None, real), rows
    if first[0] == "#" and delimiter == " ":  # numpy.savetxt writes a header as a comment.
        first = first[1:]
    elif _SAVETXT.fullmatch(rows[-1].cells[0]):
        first = [first[0].removeprefix("# "), *first[1:]]
    # R writes no name for the index column.
    return [""] * (len(first) == width - 1 and bool(rows[-1].cells[-1])) + first, rows[1:]


def _names_without_header(rows: list[Row], lines: list[str], may_guess: bool, real: RealTable | None) -> list[str]:
    line, first = rows[0]
    comment = lines[line - 2].strip() if line > 1 else ""
    if may_guess and _usual_width(rows) == 1 and comment.startswith("# ") and (real is None or comment in real.names):
        return [comment]  # Above a single column, a name such as "# of rooms" looks like a comment.
    return [str(i) if any(any(row.cells[i : i + 1]) for row in rows) else "" for i in range(len(first))]


def _names_are_numbers(rows: list[Row], real: RealTable | None, path: Path) -> bool:
    """Whether a first row of numbers is a header, such as one of years or wavelengths, and not a sample."""
    (line, first), names = rows[0], list(filter(None, rows[0].cells))
    if names == [str(i) for i in range(len(names))]:
        return True
    if real is not None and real.names:
        if set(real.names) <= set(names):
            return True
        if real.names == [str(i) for i in range(len(real.names))]:
            return False
    if len(set(names)) < len(names) or not _differs_from_rows(first, rows[1:]):
        return False
    tell(f"{path}: line {line} has only numbers, and is read as the header. If it is a sample, pass --header no.")
    return True


def _differs_from_rows(first: list[str], later: list[Row]) -> bool:
    below = [row.cells for row in later if len(row.cells) == len(first)]
    places = [i for i, cell in enumerate(first) if is_numeral(cell)]
    if not below or not places:
        return False
    has_index = not first[0] and len({cells[0] for cells in below if re.fullmatch(r"[^.,]+", cells[0])}) == len(below)
    values = np.array([[_rough_value(cells[i]) for i in places] for cells in [first, *below[: _LEAST_LINES * 4]]])
    return has_index or _stands_out(values[0], values[1:])


def _rough_value(text: str) -> float:
    return float(numeral(text, "comma" if "," in text else "point") or numeral(text) or "nan")


def _stands_out(first: np.ndarray, below: np.ndarray) -> bool:
    """Whether each of the `first` numbers is unlike its column, or they are in an order that no row below has."""
    low, high = np.fmin.reduce(below), np.fmax.reduce(below)
    is_tidy = (first % 1 == 0).all() or (len(first) > 2 and (np.diff(first) > 0).all())  # Else it may be an outlier.
    is_far = ((first < 2 * low - high) | (first > 2 * high - low)) & is_tidy
    is_only_whole = (first % 1 == 0) & ((below % 1 == 0).mean(0) < 0.05) & (len(first) > 1)
    if len(below) >= _LEAST_LINES // 3 and (is_far | is_only_whole).all():
        return True

    def is_even(values: np.ndarray) -> bool:
        return len(values) > 2 and values[1] != values[0] and np.allclose(np.diff(values), values[1] - values[0])

    def is_ordered(values: np.ndarray) -> bool:
        return len(values) >= _RISING and abs(np.sign(np.diff(values)).sum()) == len(values) - 1

    return any(test(first) and not any(map(test, below)) for test in (is_even, is_ordered))


def _is_header(cells: list[str], later: list[Row], blanks: bool = False) -> bool:
    """Whether `cells` has a text above every numeric column of the `later` rows.

    With `blanks`, some of those cells may be blank, but there must be several numeric columns.
    """
    if all(is_numeral(cell) or is_marker(cell) for cell in cells):
        return False
    numeric = _numeric_columns(later[:20], len(cells))
    texts = [cells[i] for i in numeric if not is_marker(cells[i])]
    enough = len(numeric) > 1 and bool(texts) if blanks else 0 < len(numeric) == len(texts)
    return enough and not any(map(is_numeral, texts))


def _numeric_columns(rows: list[Row], width: int) -> list[int]:
    whole = [row.cells for row in rows if len(row.cells) == width]
    filled = ([cells[i] for cells in whole if not is_marker(cells[i])] for i in range(width))
    return [i for i, column in enumerate(filled) if column and all(map(is_numeral, column))]


def _end_of_body(data: bytes, start: int, delimiter: str, width: int, path: Path) -> int:
    """Returns where the data ends, and a total or a note begins."""

    def is_footer(cells: list[str]) -> bool:
        if _TOTAL.fullmatch(cells[0]):
            return len(re.findall(rf'[\r\n]\s*"?{re.escape(cells[0])}(?!\w)'.encode(), data)) == 1
        return width > 2 and not any(cells[1:]) and " " in cells[0] and not is_numeral(cells[0])

    end = len(data)
    # The first of these lines may be only the end of one.
    for line in reversed(list(_LINE.finditer(data, max(start, end - _SNIFFED_BYTES)))[1:]):
        for row in _rows([line[0].decode()], delimiter):
            if line[0].count(b'"') % 2 or not is_footer(row.cells):
                if end < len(data):
                    number = data.count(b"\n", 0, end) + 1
                    tell(f"{path}: from line {number} on, it has a total or a note, which is left out.")
                return end
            end = line.start()
    return end


def _parsed(data: bytes, span: tuple[int, int], first_line: int, names: list[str], delimiter: str) -> list[Any]:
    """Returns one Arrow array of texts for each name, from the `span` of `data` that holds the rows."""
    body, has_quotes = memoryview(data)[slice(*span)], data.find(b'"', *span) >= 0
    # pyarrow refuses rows of uneven length, and does not skip the spaces after a delimiter.
    has_spaces = delimiter == " " or (has_quotes and data.find(f'{delimiter} "'.encode(), *span) >= 0)
    columns = None
    with suppress(pyarrow.ArrowInvalid):
        columns = None if has_spaces else _read_texts(body, len(names), delimiter, has_quotes)
    if columns is None:
        columns = _read_texts(_evened(body, first_line, names, delimiter), len(names), ",", has_quotes=True)
    if re.search("[\r\n]", columns[-1][-1].as_py()) and data.count(b'"', *span) % 2:
        raise ValueError("a quote in its last column is left open, and takes in all the rest. Close or remove it.")
    return _without_filler(columns, names)


def _without_filler(columns: list[Any], names: list[str]) -> list[Any]:
    """Drops the empty rows, the comments and the repeats of the header."""
    starts_empty = pc.starts_with(columns[0], "# ")
    if len(columns) > 1:  # In a single column, a line with "" is a blank cell.
        starts_empty = pc.or_(starts_empty, pc.equal(columns[0], ""))
    dropped = functools.reduce(pc.and_, (pc.equal(column, "") for column in columns[1:]), starts_empty)
    if names[:2] not in (["0"], ["0", "1"]):  # A row of data may equal the numbers of the columns.
        dropped = pc.or_(dropped, functools.reduce(pc.and_, map(pc.equal, columns, names)))
    return [column.filter(pc.invert(dropped)) for column in columns] if pc.any(dropped).as_py() else columns


def _read_texts(body: bytes | memoryview, width: int, delimiter: str, has_quotes: bool) -> list[Any]:
    numbers = [str(i) for i in range(width)]
    table = pyarrow.csv.read_csv(
        pyarrow.BufferReader(pyarrow.py_buffer(body)),
        pyarrow.csv.ReadOptions(column_names=numbers, block_size=_BLOCK_BYTES),
        pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=has_quotes),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(numbers, pyarrow.large_string()), check_utf8=False),
    )
    return [pc.utf8_trim_whitespace(column) for column in table.columns]


def _evened(body: memoryview, first_line: int, names: list[str], delimiter: str) -> bytes:
    """Rewrites rows of uneven length or spacing as a plain CSV. Only empty cells at a row's end may differ."""
    unnamed = len(list(itertools.takewhile(lambda name: not name, reversed(names))))
    writer = csv.writer(plain := io.StringIO())
    for line, cells in _rows((found[0].decode() for found in _LINE.finditer(body)), delimiter, first_line):
        if len(cells) < len(names) - unnamed or any(cells[len(names) :]):
            raise ValueError(
                f"line {line} has {len(cells)} cells, but the header has {len(names)}. Mend that line, close any open "
                f"quote, and put quotes around any cell that holds {delimiter!r}."
            )
        writer.writerow((cells + [""] * unnamed)[: len(names)])
    return plain.getvalue().encode()


def _named_columns(names: list[str], columns: list[Any]) -> dict[str, Any]:
    """Returns the columns by name, leaving out an index column and empty columns that have no name."""
    found = {}
    for i, (name, cells) in enumerate(zip(names, columns, strict=True)):
        if name in found:
            raise ValueError(f"two columns are named {name!r}. Rename one.")
        if not (_INDEX.fullmatch(name) and (name or i == 0 or pc.all(pc.equal(cells, "")).as_py())):
            found[name or f"column {i + 1}"] = cells
    return found
