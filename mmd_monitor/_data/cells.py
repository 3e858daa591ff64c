"""A column's cells as numbers, by their types."""

from __future__ import annotations

import datetime
import decimal
import numbers
from typing import Any

import numpy as np

_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_MARKERS = {"", "?", "-", "--", ".", "na", "n/a", "n.a.", "#n/a", "nan", "nat", "null", "none", "missing", "unknown"}


def is_marker(cell: Any) -> bool:
    """Whether it is a text that people put for a blank."""
    return isinstance(cell, str) and cell.strip().lower() in _MARKERS


def kind_of(cells: np.ndarray) -> str:
    """Whether the types of the cells make them a "number", a "time" or a "category"."""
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
