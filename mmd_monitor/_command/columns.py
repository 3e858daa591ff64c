"""Gives the columns of a CSV their types, by the file's own conventions for numbers and dates."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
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
    parsed,
    parsing_of,
    plain_numeral,
)

Texts = Any  # An Arrow array of texts, with null for a blank.

_DECORATION = re.compile(r"[$€£%]|(?<=\d)[ '’](?=\d{3}(?!\d))|^\s+|\s+(?=[$€£%]?$)|(?<=[$€£])\s+")
_MOST_ODD = 3  # A column with more distinct non-numeric texts than this holds categories.
_HEAD = 100  # This many cells usually show what a column is not, which spares a pass over all of it.


class RealTable(NamedTuple):
    """What the real data says about how to read a generated table."""

    names: list[str]
    kinds: Mapping[str, str]  # See `Schema.kinds`.
    spellings: Mapping[str, list[str]]  # See `Schema.spellings`.
    conventions: Mapping[str, Any]  # The real file's "delimiter", "decimal" and "dates".


class _Numerals(NamedTuple):
    """A column that holds mostly numbers."""

    texts: Texts  # Without currency signs and the like. Null for any cell that is no numeral.
    decimal: str | None  # "point" or "comma", or None if both fit.
    odd: list[str]  # The distinct texts that are neither a numeral nor a blank.
    values: np.ndarray | None = None  # The numbers, if they are known already.


def is_numeral(text: str) -> bool:
    return any(spelling.fullmatch(_bare(text)) for spelling in NUMERALS.values())


def rough_value(text: str) -> float:
    """Returns the number that a text spells, or NaN. If the text has a single mark, that is a decimal one."""
    bare = _bare(text)
    fitting = [decimal for decimal, pattern in NUMERALS.items() if pattern.fullmatch(bare)]
    return float(plain_numeral(bare, fitting[-1] if "," in bare else fitting[0])) if fitting else np.nan


def _bare(text: str) -> str:
    """Strips currency, percent signs and spaces between thousands, and rewrites "(5)" or "5-" as "-5"."""
    text = _DECORATION.sub("", text if text.isascii() else unicodedata.normalize("NFKC", text)).replace("−", "-")
    return f"-{text.strip('()-')}" if text.endswith("-") or (text.startswith("(") and text.endswith(")")) else text


def typed(
    columns: dict[str, Texts], delimiter: str, decimal: str | None, dates: str | None, real: RealTable | None
) -> pandas.DataFrame:
    """Returns the table. Its `attrs` hold the "delimiter", "decimal" and "dates" that it was read with."""
    _, kinds, spellings, inherited = real or RealTable([], {}, {}, {})
    # With another delimiter, another program has saved the file, and may have used another decimal mark.
    real_decimal = inherited.get("decimal") if inherited.get("delimiter") == delimiter else None
    columns = {name: _with_nulls(cells, spellings.get(name, [])) for name, cells in columns.items()}
    numerals = {name: _numerals(name, cells, kinds.get(name)) for name, cells in columns.items()}
    usual = _usual_decimal(list(numerals.values()), delimiter, decimal)

    found, conventions = {}, {"delimiter": delimiter, "decimal": usual}
    for name, cells in columns.items():
        if kinds.get(name) == "category":  # pandas writes a code as 7.0 if its column has a blank.
            found[name] = _objects(pc.replace_substring_regex(cells, r"^(-?\d+)\.0$", r"\1"))
        elif own := numerals[name]:
            found[name] = _numbers(name, cells, own, own.decimal or usual or real_decimal, kinds.get(name))
        elif (truths := _truths(cells)) is not None:
            found[name] = truths
        else:
            found[name], order = _dates_or_texts(name, cells, dates or inherited.get("dates"))
            conventions["dates"] = order or conventions.get("dates")
    table = pandas.DataFrame(found, copy=False)
    table.attrs = dict(conventions)
    return table


def _usual_decimal(columns: list[_Numerals | None], delimiter: str, given: str | None) -> str | None:
    """The decimal mark for a column that leaves it open: that of the other columns, or else the user's."""
    shown = {own.decimal for own in columns if own and own.decimal}
    return next(iter(shown)) if len(shown) == 1 else given or ("point" if delimiter in ", " else None)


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


def _numerals(name: str, cells: Texts, kind: str | None) -> _Numerals | None:
    """Returns the column's numerals, or None if it is not numeric. `kind` is that of the real column, if known."""
    head, is_numeric = _head(cells), kind in ("number", "integer")
    most_odd = len(cells) if is_numeric else _MOST_ODD
    if kind == "category" or not head or sum(not (is_numeral(t) or is_marker(t)) for t in head) > most_odd:
        return None
    return _plain_numerals(cells, head) or _mixed_numerals(name, cells, most_odd, is_numeric)


def _plain_numerals(cells: Texts, head: list[str]) -> _Numerals | None:
    """Reads a column that Arrow can cast to floats, which needs no regular expression."""
    if (values := _cast(cells, pyarrow.float64())) is None:
        return None
    if not all(NUMERALS["comma"].fullmatch(text) for text in head if "." in text):
        return _Numerals(cells, "point", [], values)
    return None if pc.any(pc.match_substring(cells, ".")).as_py() else _Numerals(cells, None, [], values)


def _mixed_numerals(name: str, cells: Texts, most_odd: int, is_numeric: bool) -> _Numerals | None:
    """Reads a column that may have marks for thousands, currency signs, and up to `most_odd` other texts."""
    fits, decorated, odd = _fits(cells), {}, []
    for text in pc.unique(cells.filter(pc.invert(pc.or_(*fits.values())))).to_pylist():
        if is_numeral(text):
            decorated[text] = _bare(text)
        elif not is_marker(text):
            odd.append(text)
            if len(odd) > most_odd:
                return None
    if decorated:
        places = pc.index_in(cells, pyarrow.array(list(decorated), cells.type))
        cells = pc.coalesce(pyarrow.array(list(decorated.values()), cells.type).take(places), cells)
        fits = _fits(cells)
    texts = pc.if_else(pc.or_(*fits.values()), cells, None)
    if texts.null_count == len(texts) or (odd and not is_numeric and len(pc.unique(texts.drop_null())) <= len(odd)):
        return None
    return _Numerals(texts, _decimal_mark(name, texts, fits), odd)


def _decimal_mark(name: str, texts: Texts, fits: dict[str, Any]) -> str | None:
    misfits = {decimal: texts.filter(pc.invert(fit)).drop_null()[:1].to_pylist() for decimal, fit in fits.items()}
    if all(misfits.values()):
        raise ValueError(
            f"column {name!r} has both {misfits['point'][0]} and {misfits['comma'][0]}. Keep to one decimal mark."
        )
    fitting = [decimal for decimal, misfit in misfits.items() if not misfit]
    return fitting[0] if len(fitting) == 1 else None


def _fits(cells: Texts) -> dict[str, Any]:
    """For each decimal mark, whether each cell is a numeral with it."""
    return {mark: pc.match_substring_regex(cells, f"^(?:{each.pattern})$") for mark, each in NUMERALS.items()}


def _numbers(name: str, cells: Texts, numerals: _Numerals, decimal: str | None, kind: str | None) -> np.ndarray:
    """Returns the column as numbers. With codes or odd texts it stays text, which the library then judges."""
    texts = numerals.texts
    if decimal is None and (unsure := texts.filter(pc.match_substring_regex(texts, "[.,]"))[:1].to_pylist()):
        raise ValueError(
            f"{unsure[0]} in column {name!r} may have decimals or thousands. Pass --decimal point or comma."
        )
    if kind is None and _holds_codes(name, texts):
        return _objects(cells)
    if (values := numerals.values) is None:
        texts = pc.utf8_ltrim(pc.replace_substring(texts, "." if decimal == "comma" else ",", ""), "+")
        texts = pc.replace_substring(texts, ",", ".")
        values = _objects(pc.cast(texts, pyarrow.float64()))
    if kind is None and (np.abs(values) >= 2**53).any() and pc.all(pc.utf8_is_digit(texts)).as_py():
        return _objects(cells)  # As floats, such long codes would lose their last digits.
    if not numerals.odd:
        is_whole = (np.abs(values) < 2**53).all() and (values == values.round()).all()
        return values.astype(np.int64) if is_whole else values
    mixed = _objects(pc.coalesce(texts, cells))
    return mixed if kind is not None or _has_stray_texts(name, cells, mixed, numerals.odd) else _objects(cells)


def _holds_codes(name: str, texts: Texts) -> bool:
    has_leading_zero = pc.and_(pc.utf8_is_digit(texts), pc.and_(pc.starts_with(texts, "0"), pc.not_equal(texts, "0")))
    return bool(NAMED_AS_CODE.search(name) or pc.any(has_leading_zero).as_py())


def _has_stray_texts(name: str, cells: Texts, mixed: np.ndarray, odd: list[str]) -> bool:
    """Whether a real column holds numbers beside its `odd` texts, and not categories. If so, it warns."""
    if parsing_of(name, mixed) is None:
        return False
    count = pc.sum(pc.is_in(cells, pyarrow.array(odd, cells.type))).as_py()
    warn(f"column {name!r} holds numbers, so {odd[0]!r} and its like are read as blanks, in {count:,} rows.")
    return True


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
