"""Converts a column's cells to numbers, either by their type or by parsing numbers and dates stored as text."""

import datetime
import decimal
import numbers
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
# These texts stand for a blank in a column of any kind, as spreadsheets and data frames write it.
BLANK_TEXTS = {"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", "<NA>"}
# In a column of numbers or dates, these also mean a blank, in any letter case. In a text column they may be categories.
_MARKERS = {*map(str.lower, BLANK_TEXTS), "?", "-", "--", ".", "n.a.", "nat", "missing", "unknown"}
# The pattern of a number for each decimal mark, without currency or percent sign. The other mark separates thousands.
NUMERALS = {
    "point": re.compile(r"[-+]?(([1-9]\d{0,2}(,\d{3})+|\d+)(\.\d*)?|\.\d+)([eE][-+]?\d+)?"),
    "comma": re.compile(r"[-+]?(([1-9]\d{0,2}(\.\d{3})+|\d+)(,\d*)?|,\d+)([eE][-+]?\d+)?"),
}
TRUTHS = {"true": 1.0, "false": 0.0}  # In any letter case.


def is_marker(cell: Any) -> bool:
    """Whether the cell is a text that people write for a missing value, such as "n/a" or "?"."""
    return isinstance(cell, str) and cell.strip().lower() in _MARKERS


def kind_of(cells: np.ndarray) -> str:
    """Returns "number", "time" or "category", according to the types of the cells."""
    if cells.dtype.kind in "mMbiuf":
        return "time" if cells.dtype.kind in "mM" else "number"
    types = {type(cell) for cell in cells[:: len(cells) // 10_000 + 1] if not is_blank(cell)}
    for kind, accepted in (("time", _TIMES), ("number", (numbers.Real, decimal.Decimal, np.bool_))):
        if types and all(issubclass(found, accepted) for found in types):
            return kind
    return "category"


def is_blank(cell: Any) -> bool:
    return cell is None or type(cell).__name__ == "NAType" or (np.ndim(cell) == 0 and bool(cell != cell))


def as_numbers(cells: np.ndarray) -> np.ndarray:
    if cells.dtype.kind in "mM":
        raise TypeError("times")
    if cells.dtype.kind in "biuf":
        return cells.astype(np.float64)
    return np.array([np.nan if is_blank(cell) or is_marker(cell) else float(cell) for cell in cells])


def as_seconds(cells: np.ndarray) -> np.ndarray:
    if cells.dtype.kind in "mM":
        return (cells - np.datetime64(0, "s") if cells.dtype.kind == "M" else cells) / np.timedelta64(1, "s")
    return np.array([np.nan if is_blank(cell) or is_marker(cell) else _second(cell) for cell in cells])


def _second(cell: Any) -> float:
    given: Any = cell
    if isinstance(cell, datetime.datetime):
        return (cell if cell.tzinfo else cell.replace(tzinfo=datetime.timezone.utc)).timestamp()
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds()
    if isinstance(cell, datetime.time):
        return 3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6
    if not isinstance(cell, (*_TIMES, str)):
        raise TypeError(f"such as {cell}")
    return float(as_seconds(np.array([cell if isinstance(cell, np.timedelta64) else np.datetime64(given)]))[0])


NUMBER = "number"  # The format of a column of numbers, used where a column of dates has its date format.
_TRIED = 20_000  # The most cells, evenly spaced, that are examined to decide how to parse a column.
# Integers stored as text are category codes if they have at most this many values and no marker of a blank.
_FEW_VALUES = 20
# In a column with many distinct numbers or dates, other texts count as blanks if there are at most this many
# distinct ones and they fill less than this share of the rows.
_ODD_TEXTS, _ODD_SHARE = 3, 0.2
_LEADING_ZERO = re.compile(r"0\d+")
NAMED_AS_CODE = re.compile(r"(?i)zip|postal|postcode|(^|[\W_])code$")
# No date has over 64 characters, and on a long text the rest of the pattern would take quadratic time.
MAYBE_DATE = re.compile(r"(?!.{65})(.*\d[-/.:, ].*\d|.*[a-zA-Z]{3}.*\d{4})")
_FORMATS = ("%m/%d/%y", "%d/%m/%y", "%m/%d/%y %H:%M", "%d/%m/%y %H:%M", "%d-%b-%y", "%b %Y", "%H:%M", "%H:%M:%S")


class Parsed(NamedTuple):
    kind: str
    format: str
    ambiguous: bool = False  # Whether day and month could be the other way round.


def parsing_of(name: str, cells: np.ndarray) -> Parsed | None:
    """Returns how to parse a column of texts as numbers or dates, or None if it holds categories."""
    some = cells[:: len(cells) // _TRIED + 1]
    counts = Counter(cell for cell in some if isinstance(cell, str | int | float | datetime.date))
    texts = {str(cell).strip(): n for cell, n in counts.items() if not (is_blank(cell) or is_marker(cell))}
    if not texts or any(isinstance(cell, bool) for cell in counts):
        return None
    numerals = [text for text in texts if numeral(text)]
    if not _covers(texts, numerals):
        return _as_dates(texts)
    return _as_numbers(name, numerals, has_markers=any(map(is_marker, counts)))


def _as_numbers(name: str, numerals: list[str], has_markers: bool) -> Parsed | None:
    if NAMED_AS_CODE.search(name) or any(map(_LEADING_ZERO.fullmatch, numerals)):
        return None
    whole = all(_number(text).is_integer() for text in numerals)
    if whole and len(numerals) <= _FEW_VALUES and not has_markers:
        return None
    return Parsed("integer" if whole else "number", NUMBER)


def parsed(cells: np.ndarray, format: str) -> np.ndarray:
    """Returns the cells as numbers, or as seconds for dates. Unreadable text is NaN. Other cells convert by type."""
    by_type: Callable[[np.ndarray], np.ndarray] = as_numbers if format == NUMBER else as_seconds
    if cells.dtype.kind not in "OUT":
        return by_type(cells)
    cells = cells.astype(object)
    is_text, values = np.array([isinstance(cell, str) for cell in cells], dtype=bool), np.empty(len(cells))
    values[~is_text] = by_type(cells[~is_text])
    texts = [text.strip() for text in cells[is_text]]
    if format == NUMBER:
        values[is_text] = list(map(_number, texts))
    else:
        own = _seconds(texts, format)
        values[is_text] = np.where(np.isnan(own), _seconds(texts, "ISO8601"), own) if np.isnan(own).any() else own
    return values


def _covers(texts: dict[str, int], read: list[str]) -> bool:
    if len(read) == len(texts):
        return True
    odd = sum(texts.values()) - sum(map(texts.__getitem__, read))
    return len(read) > _FEW_VALUES and len(texts) - len(read) <= _ODD_TEXTS and odd < _ODD_SHARE * sum(texts.values())


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return TRUTHS.get(text.lower(), float(numeral(text) or np.nan))


def readable(cells: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Returns a generated column as numbers or seconds, and a mask of the cells that cannot be read, which are NaN."""
    by_type = as_seconds if kind == "time" else as_numbers
    try:
        return by_type(cells), np.zeros(len(cells), dtype=bool)
    except (TypeError, ValueError, OverflowError):
        if cells.dtype.kind not in "OUT":  # The whole column has another type, so no single cell is at fault.
            raise

    def read(cell: Any) -> float | None:
        try:
            return float(by_type(np.array([cell, None], dtype=object))[0])  # The None keeps a list in one cell.
        except (TypeError, ValueError, OverflowError):
            return None if kind == "time" else _value_of(cell)

    values = list(map(read, cells.tolist()))
    return np.array(values, dtype=np.float64), np.array([value is None for value in values])


def _value_of(cell: Any) -> float | None:
    """Returns the number that a cell is or spells, where "true" spells 1. Returns None for any other cell."""
    if isinstance(cell, str):
        cell = _number(cell.strip())
    is_number = isinstance(cell, numbers.Real | np.bool_) and not is_blank(cell)
    return float(cell) if is_number else None


# A column with more distinct numerals holds keys or postcodes, which should not be stored with a reference.
_MOST_SPELLINGS = 100


def spellings_of(cells: np.ndarray) -> list[str]:
    """Returns the categories of a real column that spell a number, a boolean or a blank, the most common first."""
    some = cells[:: len(cells) // _TRIED + 1].tolist()
    try:
        distinct = Counter(some)
    except TypeError:  # A cell holds a list.
        distinct = Counter(cell for cell in some if isinstance(cell, str | numbers.Real | np.bool_))
    counts = Counter[str]()
    for cell, count in distinct.items():
        if isinstance(cell, str | numbers.Real | np.bool_) and cell == cell:  # NaN is a true blank.
            counts[category_text(cell)] += count
    common = [text for text, _ in counts.most_common(10 * _MOST_SPELLINGS)]
    found = [text for text in common if _value_of(text) is not None or text in BLANK_TEXTS]
    return found if len(found) <= _MOST_SPELLINGS else []


def respelled(cells: np.ndarray, spellings: list[str]) -> np.ndarray:
    """Returns generated categories as the real column spells them. So True, 1.0 and "TRUE" can all become "true"."""
    if not spellings:
        return cells
    real, known = {_value_of(text): text for text in reversed(spellings)}, set(spellings)
    try:
        distinct = dict.fromkeys(listed := cells.tolist())
    except TypeError:  # A cell holds a list.
        return cells
    others = (cell for cell in distinct if category_text(cell) not in known)
    changes = {cell: real[value] for cell in others if (value := _value_of(cell)) is not None and value in real}
    return np.array([changes.get(cell, cell) for cell in listed], dtype=object) if changes else cells


def category_text(cell: Any) -> str:
    """Returns the text that identifies a category. 7, 7.0 and "7" have the same one."""
    is_whole = isinstance(cell, numbers.Real) and cell % 1 == 0
    return cell if isinstance(cell, str) else str(int(cell) if is_whole else cell)


def _as_dates(texts: dict[str, int]) -> Parsed | None:
    likely = [text for text in texts if MAYBE_DATE.match(text)]
    if not _covers(texts, likely):
        return None
    found = {}
    for format in _formats(likely):
        if not np.isnan(_seconds(likely[:8], format)).all():
            found[format] = _seconds(likely, format)
    fitting = [format for format, own in found.items() if _covers(texts, list(np.array(likely)[~np.isnan(own)]))]
    if not fitting:
        return None
    first, *others = sorted(fitting, key=lambda format: np.isnan(found[format]).sum())
    rivals = [other for other in others if np.isnan(found[other]).sum() == np.isnan(found[first]).sum()]
    differs = any(not np.array_equal(found[first], found[other], equal_nan=True) for other in rivals)
    return Parsed("time", first, differs and first != "ISO8601")


def _formats(texts: list[str]) -> list[str]:
    """Returns candidate date formats, the most likely first. Dates written with dots usually start with the day."""
    pandas, orders = _pandas(), (True, False) if "." in texts[0][:3] else (False, True)
    # The function became public in pandas 2.2.
    guess = (
        getattr(pandas.tseries.api, "guess_datetime_format", None) or pandas.core.tools.datetimes.guess_datetime_format
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # pandas warns if a text contradicts `dayfirst`.
        guessed = [guess(text, dayfirst=first) for first in orders for text in texts[:: len(texts) // 8 + 1]]
    return list(dict.fromkeys(["ISO8601", *filter(None, guessed), *_FORMATS]))


def _seconds(texts: list[str], format: str) -> np.ndarray:
    times = _pandas().to_datetime(np.array(texts, dtype=object), format=format, errors="coerce", utc=True)
    seconds = as_seconds(times.tz_localize(None).to_numpy())
    return seconds % 86_400 if format.startswith("%H") and "%d" not in format else seconds


def _pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("reading dates that are held as text needs pandas. Run: pip install pandas") from error
    if int(pandas.__version__.partition(".")[0]) < 2:
        raise ImportError("reading dates that are held as text needs pandas 2 or later. Run: pip install -U pandas")
    return pandas


_DECORATION = re.compile(r"[$€£%]|(?<=\d)[ '’](?=\d{3}(?!\d))|^\s+|\s+(?=[$€£%]?$)|(?<=[$€£])\s+")


def _bare(text: str) -> str:
    """Strips currency, percent signs and spaces between thousands, and rewrites "(5)" or "5-" as "-5"."""
    text = _DECORATION.sub("", text if text.isascii() else unicodedata.normalize("NFKC", text)).replace("−", "-")
    return f"-{text.strip('()-')}" if text.endswith("-") or (text.startswith("(") and text.endswith(")")) else text


def numeral(text: str, decimal: str = "point") -> str | None:
    """Returns a text such as "$1,200.50" as "1200.50", or None if it is no number with this decimal mark."""
    if not NUMERALS[decimal].fullmatch(bare := _bare(text)):
        return None
    return bare.replace(",", "") if decimal == "point" else bare.replace(".", "").replace(",", ".")
