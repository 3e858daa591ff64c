"""The texts of a CSV as numbers and dates, in whichever convention the file keeps."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

import numpy as np
import pandas

from .._common.checks import warn
from .._reading.cells import BLANK_TEXTS, NUMBER, NUMERALS, Parsed, is_marker, parsed, parsing_of, plain_numeral

_DECORATION = re.compile(r"[$€£%]|(?<=\d)[ '’](?=\d{3}(?!\d))|^\s+|\s+(?=[$€£%]?$)|(?<=[$€£])\s+")
_TRUTHS = {"true": 1.0, "false": 0.0}
_MOST_ODD = 3  # A column with more distinct texts that are no numbers holds categories.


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
    """Without a currency, spaces between thousands, or an accountant's way to write a negative amount."""
    text = _DECORATION.sub("", text if text.isascii() else unicodedata.normalize("NFKC", text)).replace("−", "-")
    return f"-{text.strip('()-')}" if text.endswith("-") or (text.startswith("(") and text.endswith(")")) else text


def _numerals(cells: list[str]) -> dict[str, str]:
    """The bare form of each distinct number. Empty unless the column holds numbers."""
    found, odd = {}, 0
    for cell in dict.fromkeys(cells):
        if is_numeral(cell):
            found[cell] = _bare(cell)
        elif (odd := odd + (not is_marker(cell))) > _MOST_ODD:
            return {}
    return found if len(found) > odd else {}


def _only_spelling(name: str, numerals: dict[str, str]) -> str | None:
    """The one in which all of them are numbers, if not both will do."""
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
    # A file has no types, so numerals with few values are numbers too. A marker of a blank says so to the parser.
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
