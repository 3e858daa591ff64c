"""Data frames, and their cells as numbers."""

from __future__ import annotations

import datetime
import decimal
import difflib
import numbers
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .block import Block

_REMEMBERED = 4096  # The texts that are kept for each column, so that an axis can be named after one.
_LARGEST = 1e30  # It stands in for infinity, and float32 still holds it.


class Frame:
    """A pandas, polars or Arrow table. Its columns are known by their names as text."""

    def __init__(self, table: Any) -> None:
        self._table = table
        self._keys = {str(key): key for key in table.columns}
        self.names = list(self._keys)

    @classmethod
    def of(cls, data: Any) -> Frame | None:
        if not hasattr(type(data), "columns"):
            return None
        import narwhals
        from narwhals.exceptions import DuplicateError

        try:
            table = narwhals.from_native(data, eager_only=True, pass_through=True)
        except DuplicateError:  # Then its columns are known by position, as an array's are.
            return None
        return cls(table) if isinstance(table, narwhals.DataFrame) else None

    def __len__(self) -> int:
        return len(self._table)

    def __getitem__(self, rows: slice | Tensor) -> Frame:
        return Frame(self._table[rows if isinstance(rows, slice) else rows.numpy(), :])

    @property
    def native(self) -> Any:
        return self._table.to_native()

    def select(self, names: Sequence[str]) -> Frame:
        if list(names) == self.names:
            return self
        place = {name: i for i, name in enumerate(self.names)}
        return Frame(self._table[:, [place[name] for name in names]])

    def column(self, name: str) -> np.ndarray:
        return self._table.get_column(self._keys[name]).to_numpy()

    def kinds(self) -> dict[str, str]:
        """Whether each column holds a "number", an "integer", a "time" or a "category"."""
        return {name: self._kind(name) for name in self.names}

    def _kind(self, name: str) -> str:
        column = self._table.get_column(self._keys[name])
        if type(column.dtype).__name__ in ("Categorical", "Enum"):
            return "category"
        if column.dtype.is_numeric():
            return "integer" if column.dtype.is_integer() else "number"
        cells = column.to_numpy()
        if cells.dtype.kind in "mM":
            return "time"
        types = {type(cell) for cell in cells[:: len(cells) // 10_000 + 1] if not _is_blank(cell)}
        for kind, accepted in (("time", _TIMES), ("number", (numbers.Real, decimal.Decimal, np.bool_))):
            if types and all(issubclass(found, accepted) for found in types):
                return kind
        return "category"

    def matched(self, wanted: Sequence[str], optional: Sequence[str], side: str) -> dict[str, str]:
        """This frame's name for each wanted column. A frame without names of its own goes by position."""
        if self.names == [str(i) for i in range(len(wanted))] and set(self.names) != set(wanted):
            return dict(zip(wanted, self.names, strict=True))
        if missing := [name for name in wanted if name not in self._keys and name not in optional]:
            close = difflib.get_close_matches(missing[0], [name for name in self.names if name not in wanted], 1)
            raise ValueError(
                f"{side} lacks the column{'s' * (len(missing) > 1)} {', '.join(map(repr, missing[:10]))} of the real "
                f"table{f', but has {close[0]!r}' if close else ''}. Supply each, or drop it from the real table."
            )
        return {name: name for name in wanted if name in self._keys}


class Texts:
    """Gives each text a code from its checksum, so that both sides and all processes agree without a vocabulary."""

    def __init__(self) -> None:
        self.seen: dict[int, str] = {}

    def codes(self, cells: Sequence[Any] | np.ndarray) -> np.ndarray:
        """From 1 to 2³², and 0 for a blank."""
        cells = cells.tolist() if isinstance(cells, np.ndarray) else cells
        try:
            known = {cell: self._code(cell) for cell in dict.fromkeys(cells)}
        except TypeError:  # A cell holds a list.
            return np.array([self._code(repr(cell)) for cell in cells], dtype=np.float64)
        return np.fromiter(map(known.__getitem__, cells), np.float64, len(cells))

    def _code(self, cell: Any) -> int:
        if not isinstance(cell, str):
            if _is_blank(cell):
                return 0
            cell = str(int(cell) if isinstance(cell, numbers.Real) and cell % 1 == 0 else cell)  # type: ignore[call-overload]
        code = zlib.crc32(cell.encode(errors="replace")) + 1
        if len(self.seen) < _REMEMBERED:
            self.seen[code] = str.__str__(cell)  # NumPy has a text type of its own, which prints otherwise.
        return code


def encoded(
    table: Frame | Tensor, kinds: dict[str, str], unused: Sequence[str], texts: dict[str, Texts], side: str
) -> Block:
    """The cells in float64. A time is in seconds, and a category is its code over 2³²."""
    if isinstance(table, Frame):
        columns = {name: table.column(own) for name, own in table.matched(list(kinds), unused, side).items()}
    elif table.shape[1:].numel() == len(kinds) and table.ndim <= 2:
        columns = dict(zip(kinds, table.cpu().double().reshape(len(table), -1).numpy().T, strict=True))
    else:
        raise ValueError(
            f"{side} samples have shape {tuple(table.shape[1:])}, but real is a table of {len(kinds)} columns. "
            f"Generate a DataFrame with these columns, or numbers of shape (n, {len(kinds)})."
        )
    values = np.zeros((2, len(kinds), len(table)))
    for i, (name, kind) in enumerate(kinds.items()):
        if name not in columns or name in unused:
            continue
        if kind == "category":
            values[0, i] = texts.setdefault(name, Texts()).codes(columns[name]) / 2**32
            values[1, i] = values[0, i] == 0
            continue
        try:
            cells = _seconds(columns[name]) if kind == "time" else _numbers(columns[name])
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"column {name!r} holds {kind}s in the real table, but other values in {side} ({error}). "
                "Give it the same type on both sides."
            ) from error
        values[1, i] = blank = np.isnan(cells)
        values[0, i] = np.where(blank, 0, cells.clip(-_LARGEST, _LARGEST))
    return Block(*torch.from_numpy(values).mT.contiguous())


_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


def _is_blank(cell: Any) -> bool:
    return cell is None or type(cell).__name__ == "NAType" or (np.ndim(cell) == 0 and bool(cell != cell))


def _numbers(cells: np.ndarray) -> np.ndarray:
    if cells.dtype.kind in "mM":
        raise TypeError("times")
    if cells.dtype.kind in "biuf":
        return cells.astype(np.float64)
    return np.array([np.nan if _is_blank(cell) else float(cell) for cell in cells])


def _seconds(cells: np.ndarray) -> np.ndarray:
    if cells.dtype.kind in "mM":
        return (cells - np.datetime64(0, "s") if cells.dtype.kind == "M" else cells) / np.timedelta64(1, "s")
    return np.array([np.nan if _is_blank(cell) else _second(cell) for cell in cells])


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
    return float(_seconds(np.array([cell if isinstance(cell, np.timedelta64) else np.datetime64(given)]))[0])
