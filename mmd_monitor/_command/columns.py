"""Gives the columns of a CSV their types. It settles the file's own conventions, and `cells.py` reads the rest."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas
import pyarrow
import pyarrow.compute as pc

from .._common.checks import warn
from .._data.cells import (
    BLANK_TEXTS,
    MAYBE_DATE,
    NAMED_AS_CODE,
    NUMBER,
    NUMERALS,
    TRUTHS,
    Parsed,
    is_marker,
    numeral,
    parsed,
    parsing_of,
)

Texts = Any  # An Arrow array of texts, with null for a blank.
_MOST_ODD = 3  # A column with more distinct non-numeric texts than this holds categories.
_HEAD = 100  # This many cells usually show what a column is not, which spares a pass over all of it.


class RealTable(NamedTuple):
    """What the real data says about how to read a generated table."""

    names: list[str]
    kinds: Mapping[str, str]  # See `Schema.kinds`.
    spellings: Mapping[str, list[str]]  # See `Schema.spellings`.
    conventions: Mapping[str, Any]  # The real file's "delimiter", "decimal" and "dates".


def is_numeral(text: str) -> bool:
    return any(numeral(text, decimal) for decimal in NUMERALS)


def typed(
    columns: dict[str, Texts], delimiter: str, decimal: str | None, dates: str | None, real: RealTable | None
) -> pandas.DataFrame:
    """Returns the table. Its `attrs` hold the "delimiter", "decimal" and "dates" that it was read with."""
    _, kinds, spellings, inherited = real or RealTable([], {}, {}, {})
    columns = {name: _with_nulls(cells, spellings.get(name, [])) for name, cells in columns.items()}
    marks = {
        name: _decimal_mark(name, cells) for name, cells in columns.items() if _has_numbers(cells, kinds.get(name))
    }
    usual = _usual_mark(marks.values(), delimiter, decimal)
    # With another delimiter, another program has saved the real file, and may have used another mark.
    of_real = inherited.get("decimal") if inherited.get("delimiter") == delimiter else None
    found, conventions = {}, {"delimiter": delimiter, "decimal": usual}
    for name, cells in columns.items():
        if kinds.get(name) == "category":  # pandas writes a code as 7.0 if its column has a blank.
            found[name] = _objects(pc.replace_substring_regex(cells, r"^(-?\d+)\.0$", r"\1"))
        elif name in marks:
            found[name] = _numbers(name, cells, marks[name] or usual or of_real, is_known=name in kinds)
        elif (truths := _truths(cells)) is not None:
            found[name] = truths
        else:
            found[name], order = _dates_or_texts(name, cells, dates or inherited.get("dates"))
            conventions["dates"] = order or conventions.get("dates")
    table = pandas.DataFrame(found, copy=False)
    table.attrs = dict(conventions)
    return table


def _usual_mark(marks: Iterable[str | None], delimiter: str, given: str | None) -> str | None:
    """The decimal mark for a column that leaves it open: that of the other columns, or else the user's."""
    shown = set(filter(None, marks))
    return shown.pop() if len(shown) == 1 else given or ("point" if delimiter in ", " else None)


def _has_numbers(cells: Texts, kind: str | None) -> bool:
    """`kind` is that of the real column, if it is known."""
    head = [text for text in _head(cells) if not is_marker(text)]
    count = sum(map(is_numeral, head))
    return kind != "category" and count > 0 and (kind in ("number", "integer") or len(head) - count <= _MOST_ODD)


def _decimal_mark(name: str, cells: Texts) -> str | None:
    """Returns "point" or "comma", or None if all numbers fit both."""

    def example(mark: str, sign: str) -> str | None:
        """The first number that only this mark can explain."""
        for some in (cells[:_HEAD], cells):
            some = some.filter(pc.match_substring(some, sign))
            for cell in some.filter(pc.invert(pc.match_substring_regex(some, r"^[1-9]\d{0,2}[.,]\d{3}$"))):
                if [each for each in NUMERALS if numeral(cell.as_py(), each)] == [mark]:
                    return cell.as_py()
        return None

    examples = {"point": example("point", "."), "comma": example("comma", ",")}
    if all(examples.values()):
        raise ValueError(
            f"column {name!r} has both {examples['point']} and {examples['comma']}. Keep to one decimal mark."
        )
    return next((mark for mark, example in examples.items() if example), None)


def _numbers(name: str, cells: Texts, decimal: str | None, is_known: bool) -> np.ndarray:
    """Returns the column as numbers. With codes or odd texts it stays text, which the library then judges."""
    if decimal is None and (unsure := cells.filter(pc.match_substring_regex(cells, r"\d[.,]\d"))[:1].to_pylist()):
        raise ValueError(
            f"{unsure[0]} in column {name!r} may have decimals or thousands. Pass --decimal point or comma."
        )
    if not is_known and _holds_codes(name, cells):
        return _objects(cells)
    plain = pc.replace_substring(pc.replace_substring(cells, ".", "_"), ",", ".") if decimal == "comma" else cells
    if (values := _cast(plain, pyarrow.float64())) is None:  # Only then is each distinct cell read in Python.
        plain = _plain_numerals(cells, decimal or "point")
        if (values := _cast(plain, pyarrow.float64())) is None:
            return _objects(plain) if is_known else _with_stray_texts(name, _objects(plain))
    is_whole = (np.abs(values) < 2**53).all() and (values == values.round()).all()
    return values.astype(np.int64) if is_whole else values


def _with_stray_texts(name: str, cells: np.ndarray) -> np.ndarray:
    """Returns the cells, and warns if so few are text that the column will count as numbers."""
    if parsing_of(name, cells):
        odd = next(text for text in cells if text and not is_numeral(text))
        warn(f"column {name!r} holds numbers, so {odd!r} and its like are read as blanks.")
    return cells


def _holds_codes(name: str, cells: Texts) -> bool:
    """As a number, a code would lose its leading zeros, or its last digits."""
    digits = cells.filter(pc.ascii_is_decimal(cells))
    return bool(NAMED_AS_CODE.search(name) or pc.any(pc.match_substring_regex(digits, r"^(0\d|\d{16})")).as_py())


def _plain_numerals(cells: Texts, decimal: str) -> Texts:
    distinct = pc.unique(cells.drop_null())
    texts = [None if is_marker(text) else numeral(text, decimal) or text for text in distinct.to_pylist()]
    return pyarrow.array(texts, cells.type).take(pc.index_in(cells, distinct))


def _with_nulls(cells: Texts, categories: list[str]) -> Texts:
    """Makes each text for a blank null, unless it is among the real `categories`, as the region "NA" may be."""
    is_blank = pc.is_in(cells, pyarrow.array(sorted(BLANK_TEXTS - set(categories)), cells.type))
    return pc.if_else(is_blank, None, cells) if pc.any(is_blank).as_py() else cells


def _objects(cells: Texts) -> np.ndarray:
    return cells.to_numpy(zero_copy_only=False)


def _head(cells: Texts) -> list[str]:
    return pc.unique(cells.drop_null()[:_HEAD]).to_pylist()


def _cast(cells: Texts, kind: Any) -> np.ndarray | None:
    try:
        pc.cast(cells[:_HEAD], kind)  # A cast that fails is slow, since it goes on to the end.
        return _objects(pc.cast(cells, kind))
    except pyarrow.ArrowInvalid:
        return None


def _truths(cells: Texts) -> np.ndarray | None:
    if not (head := _head(cells)) or not {text.lower() for text in head} <= set(TRUTHS):
        return None
    places = pc.index_in(pc.ascii_lower(cells), pyarrow.array(list(TRUTHS), cells.type))
    return _objects(pyarrow.array(TRUTHS.values()).take(places)) if places.null_count == cells.null_count else None


def _dates_or_texts(name: str, cells: Texts, dates: str | None) -> tuple[Any, str | None]:
    """Returns the column, and "day-first" or "month-first" if it holds dates that start with one of those."""
    if not any(map(MAYBE_DATE.match, _head(cells))):
        return _objects(cells), None
    if (times := _cast(cells, pyarrow.timestamp("us"))) is not None:
        return times, None
    found = parsing_of(name, _objects(cells))
    if found is None or found.format == NUMBER:
        return _objects(cells), None
    format, distinct = _date_format(name, cells, found, dates), pc.unique(cells)
    seconds = parsed(_objects(distinct), format)[pc.index_in(cells, distinct).to_numpy()]
    return pandas.to_datetime((seconds * 1e6).round(), unit="us"), date_order(format)


def date_order(format: str) -> str | None:
    return {"%d": "day-first", "%m": "month-first"}.get(format[:2])


def _date_format(name: str, cells: Texts, found: Parsed, dates: str | None) -> str:
    format = found.format
    if found.ambiguous and dates is None:
        raise ValueError(
            f"in column {name!r}, as in {_head(cells)[0]}, day and month could be either way round. Pass "
            "--dates day-first or --dates month-first."
        )
    if found.ambiguous and (format.find("%d") < format.find("%m")) != (dates == "day-first"):
        return re.sub("%[dm]", lambda field: "%m" if field[0] == "%d" else "%d", format)
    return format
