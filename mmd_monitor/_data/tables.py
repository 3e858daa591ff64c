"""Wraps data frames, and encodes their cells as numbers."""

from __future__ import annotations

import dataclasses
import datetime
import difflib
import functools
import re
import zlib
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.checks import warn
from .._common.tensors import as_float, as_tensor
from ..warnings import AmbiguousDateWarning
from .cells import (
    as_numbers,
    as_seconds,
    category_text,
    is_blank,
    kind_of,
    parsed,
    parsing_of,
    readable,
    respelled,
    spellings_of,
)
from .schema import UNREADABLE, Block, Schema

_REMEMBERED = 4096  # The most texts remembered per column, so that an axis can be named after a category.
LARGEST = 1e30  # Replaces infinity, and still fits in float32.
_ZONE = re.compile(r":\d\d.*(Z|UTC|[+-]\d\d:?\d\d)$")  # The end of a time that has a time zone.
_CONVERSIONS = {"pandas": "to_pandas", "polars": "to_polars", "pyarrow": "to_arrow"}


class Column(NamedTuple):
    cells: np.ndarray
    places: np.ndarray | slice = slice(None)  # `cells[places]` has one cell for each row.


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
        data = _plain_arrow(data) if _is_arrow(data) else data
        import narwhals
        from narwhals.exceptions import DuplicateError

        try:
            table = narwhals.from_native(data, eager_only=True, pass_through=True)
        except DuplicateError:  # The columns are then matched by position, like those of an array.
            return None
        return cls(table) if isinstance(table, narwhals.DataFrame) else None

    def __len__(self) -> int:
        return len(self._table)

    def __contains__(self, name: str) -> bool:
        return name in self._keys

    def __getitem__(self, rows: slice | Tensor) -> Frame:
        return Frame(self._table[rows if isinstance(rows, slice) else rows.numpy(), :])

    @property
    def native(self) -> Any:
        return self._table.to_native()

    @property
    def library(self) -> str:
        return str(self._table.implementation.value)

    def categories(self) -> dict[str, tuple[list[Any], bool]]:
        """Returns `Schema.categories`. Categories that are neither texts nor numbers cannot be stored."""
        found = {}
        for name, dtype in self.native.dtypes.items() if self.library == "pandas" else ():
            values = dtype.categories.tolist() if hasattr(dtype, "categories") else []
            if values and all(isinstance(value, str | int | float) for value in values):
                found[str(name)] = (values, bool(dtype.ordered))
        return found

    def as_native(self, names: dict[str, str], library: str) -> Any:
        """Returns some columns as a new frame of `library`. `names` maps each new name to the name in this frame."""
        table = self.select(list(names.values()))._table
        if renamed := {self._keys[own]: name for name, own in names.items() if own != name}:
            table = table.rename(renamed)
        if library != self.library and library in _CONVERSIONS:
            return getattr(table, _CONVERSIONS[library])()
        return table.clone().to_native()

    def select(self, names: Sequence[str]) -> Frame:
        if list(names) == self.names:
            return self
        place = {name: i for i, name in enumerate(self.names)}
        return Frame(self._table[:, [place[name] for name in names]])

    @functools.cached_property
    def _series(self) -> dict[str, Any]:
        """The columns of a pandas frame. On a wide one, narwhals takes longer to fetch them than they take to read."""
        return {str(key): series for key, series in self.native.items()} if self.library == "pandas" else {}

    def factorized(self, name: str) -> Column:
        """Returns a column. If it is a pandas categorical of texts, each of its cells is listed only once."""
        array = getattr(self._series.get(name), "array", None)
        if array is None or not hasattr(array, "codes") or array.categories.dtype.kind not in "OUT":
            return Column(self.column(name))
        codes = array.codes.astype(np.int64) + 1
        occurs = np.bincount(codes, minlength=len(array.categories) + 1) > 0
        return Column(np.concatenate([[None], array.categories.to_numpy(object)])[occurs], occurs.cumsum()[codes] - 1)

    def column(self, name: str) -> np.ndarray:
        if isinstance(dtype := getattr(self._series.get(name), "dtype", None), np.dtype) and dtype.kind in "biuf":
            return self._series[name].to_numpy()
        column = self._table.get_column(self._keys[name])
        native = column.to_native()
        if _is_arrow(native) and hasattr(native.type, "index_type"):  # `to_numpy` would turn each null into a category.
            return np.array(native.to_pylist(), dtype=object)
        return column.to_numpy()

    def as_numbers(self, side: str) -> Tensor:
        """Returns the table as one array. In generated data, a cell that is no number becomes NaN, and ends no run."""
        try:
            return as_tensor(side, self.native)
        except TypeError:
            if side == "real" or any(self.kind(name) == "time" for name in self.names):
                raise
        return torch.from_numpy(np.stack([readable(self.column(name), "number")[0] for name in self.names], 1))

    def kind(self, name: str) -> str:
        """Returns "number", "integer", "time", "coded" (a categorical dtype) or "category", by the column's type."""
        dtype = self._table.get_column(self._keys[name]).dtype
        if type(dtype).__name__ in ("Categorical", "Enum"):
            return "coded"
        if dtype.is_numeric():
            return "integer" if dtype.is_integer() else "number"
        return kind_of(self.column(name))

    def clock(self, name: str, format: str | None) -> str:
        """Returns the entry of `Schema.clocks` for a column of times. It has a `format` if the times are texts."""
        if getattr(self._table.get_column(self._keys[name]).dtype, "time_zone", None):
            return "utc"
        cell = next((cell for cell in self.column(name) if not is_blank(cell)), None)
        if isinstance(cell, np.timedelta64 | datetime.timedelta | datetime.time) or (format or "").startswith("%H"):
            return "duration"
        return "utc" if getattr(cell, "tzinfo", None) or (format and _ZONE.search(str(cell))) else "date"

    def matched(self, wanted: Sequence[str], optional: Collection[str], side: str) -> dict[str, str]:
        """Maps each wanted column to its name in this frame. Columns that are only numbered are matched by position."""
        if self.names == [str(i) for i in range(len(wanted))] and set(self.names) != set(wanted):
            return dict(zip(wanted, self.names, strict=True))
        if missing := [name for name in wanted if name not in self._keys and name not in optional]:
            close = difflib.get_close_matches(missing[0], [name for name in self.names if name not in wanted], 1)
            raise ValueError(
                f"{side} lacks the column{'s' * (len(missing) > 1)} {', '.join(map(repr, missing[:10]))} of the real "
                f"table{f', but has {close[0]!r}' if close else ''}. Supply each, or drop it from the real table."
            )
        return {name: name for name in wanted if name in self._keys}


def with_categories(frame: Any, categories: dict[str, tuple[list[Any], bool]]) -> Any:
    """Gives columns of a pandas frame the real categories, in place. Values that the real column lacks come last."""
    for key in frame.columns if categories else ():
        if str(key) in categories:
            values, ordered = categories[str(key)]
            column = frame[key].astype(object).astype("category")
            frame[key] = column.cat.set_categories(list(dict.fromkeys([*values, *column.cat.categories])), ordered)
    return frame


def native_frame(values: Tensor, names: list[str], library: str) -> Any:
    """Returns `values` as a data frame of `library`. In pandas, numbered columns keep integer names."""
    import narwhals

    is_numbered = library == "pandas" and names == [str(i) for i in range(len(names))]
    columns = as_float(values).cpu().numpy().T.copy()
    data: dict[Any, Any] = dict(zip(range(len(names)) if is_numbered else names, columns, strict=True))
    return narwhals.from_dict(data, backend=library).to_native()  # type: ignore[arg-type]


def _is_arrow(data: Any) -> bool:
    return type(data).__module__.startswith("pyarrow")


def _plain_arrow(data: Any) -> Any:
    """Returns an Arrow table that supports selecting rows, by converting record batches and string views."""
    import pyarrow

    table = pyarrow.Table.from_batches([data]) if isinstance(data, pyarrow.RecordBatch) else data
    plain = {"string_view": pyarrow.large_string(), "binary_view": pyarrow.large_binary()}
    for i, field in enumerate(table.schema):
        if str(field.type) in plain:
            table = table.set_column(i, field.name, table.column(i).cast(plain[str(field.type)]))
    return table


def with_column_kinds(schema: Schema, frames: Sequence[Frame]) -> Schema:
    """Returns the schema with each column's kind and text format, inferred from all these chunks of a table."""
    kinds, formats, spellings, ambiguous = {}, {}, {}, []
    for name in frames[0].names:
        chunks = [frame for frame in frames if name in frame]
        kind = _widest_kind(chunks, name)
        cells = _joined(chunks, name) if kind in ("coded", "category") else np.empty(0)
        if kind == "category" and (found := parsing_of(name, cells)):
            kind, formats[name] = found.kind, found.format
            if found.ambiguous:
                ambiguous.append(name)
        kinds[name] = "category" if kind == "coded" else kind
        if kinds[name] == "category" and (texts := spellings_of(cells)):
            spellings[name] = texts
    if ambiguous:
        warn(
            f"day and month could be either way round in {', '.join(map(repr, ambiguous))}, which is read as "
            f"{formats[ambiguous[0]]}. If that is wrong, parse it with pandas.to_datetime(…, format=).",
            AmbiguousDateWarning,
        )
    clocks = {name: frames[0].clock(name, formats.get(name)) for name, kind in kinds.items() if kind == "time"}
    columns: dict[str, Any] = {"kinds": kinds, "formats": formats, "clocks": clocks, "spellings": spellings}
    return dataclasses.replace(schema, **columns, shape=[len(kinds)])


def _widest_kind(chunks: Sequence[Frame], name: str) -> str:
    seen = {frame.kind(name) for frame in chunks}
    if len(seen) > 1:  # A chunk in which the column is empty says nothing about it.
        seen = {frame.kind(name) for frame in chunks if not all(map(is_blank, frame.column(name)))} or seen
    return next(kind for kind in ("coded", "category", "time", "number", "integer") if kind in seen)


def _joined(frames: Sequence[Frame], name: str) -> np.ndarray:
    return np.concatenate([frame.column(name).astype(object) for frame in frames])


class TextCodes:
    """Gives each text a code from its checksum, so that both sides and all processes agree without a vocabulary."""

    def __init__(self, decodes: bool = True) -> None:
        self.seen: dict[int, str] = {}
        self.met_bytes = False
        self._decodes = decodes  # Whether bytes are decoded to text. If not, their `repr` stands for them.

    def codes(self, cells: Sequence[Any] | np.ndarray) -> np.ndarray:
        """Returns each cell's code: from 1 to 2³², or 0 for a blank."""
        cells = cells.tolist() if isinstance(cells, np.ndarray) else cells
        try:
            known = {cell: self._code(cell) for cell in dict.fromkeys(cells)}
        except TypeError:  # A cell holds a list.
            return np.array([self._code(repr(cell)) for cell in cells], dtype=np.float64)
        return np.fromiter(map(known.__getitem__, cells), np.float64, len(cells))

    def decoded(self, cell: Any) -> Any:
        if not (isinstance(cell, bytes) and self._decodes):
            return cell
        self.met_bytes = True
        return cell.decode(errors="backslashreplace")

    def _code(self, cell: Any) -> int:
        if not isinstance(cell := self.decoded(cell), str):
            if is_blank(cell):
                return 0
            cell = category_text(cell)
        code = zlib.crc32(cell.encode(errors="replace")) + 1
        if len(self.seen) < _REMEMBERED:
            self.seen[code] = str.__str__(cell)  # Converts NumPy's string type, which prints differently.
        return code


def encoded(
    table: Frame | Tensor, schema: Schema, texts: dict[str, TextCodes], side: str, strays: dict[str, Any]
) -> Block:
    """Returns the table as a float64 block. A time is in seconds, and a category is its code divided by 2³².

    For each column that has unreadable cells, `strays` gets an example.
    """
    kinds, unused, columns = schema.kinds or {}, set(schema.unused), _columns_of(table, schema, side)
    values = np.zeros((2, len(kinds), len(table)))
    for i, (name, kind) in enumerate(kinds.items()):
        if name not in columns or (name in unused and kind == "time"):
            continue
        given, places = columns[name]
        if name in unused:
            values[0, i] = _identifiers(given, kind, schema.formats.get(name))[places]
            continue
        if kind == "category":
            cells = given if side == "real" else respelled(given, schema.spellings.get(name, []))
            codes = texts.setdefault(name, TextCodes(not schema.is_verbatim)).codes(cells)
            values[0, i] = codes[places] / 2**32
            values[1, i] = values[0, i] == 0
            continue
        try:
            cells, unreadable = _numbers_in(given, kind, schema.formats.get(name), side)
        except (TypeError, ValueError) as error:
            where = "in every chunk, as dtype= of read_csv does" if side == "real" else "on both sides"
            raise ValueError(
                f"column {name!r} holds {kind}s in the real table, but other values in {side} ({error}). "
                f"Give it the same type {where}."
            ) from error
        values[1, i] = blank = np.isnan(cells)
        values[0, i] = np.where(blank, 0, cells.clip(-LARGEST, LARGEST))
        if unreadable is not None and unreadable.any():
            values[1, i, unreadable] = UNREADABLE
            strays[name] = given[unreadable].tolist()[0]
    return Block(*(part.T.contiguous() for part in torch.from_numpy(values)))


def _identifiers(cells: np.ndarray, kind: str, format: str | None) -> np.ndarray:
    """Encodes a column that is not compared, so that equal cells stay equal. Its cells may be of any type."""
    if kind != "category":
        with suppress(TypeError, ValueError):
            numbers, unreadable = _numbers_in(cells, kind, format, "generated")
            if not (np.isnan(numbers).all() or (unreadable is not None and unreadable.any())):
                return np.nan_to_num(numbers, posinf=0, neginf=0)
    return TextCodes().codes(cells) / 2**32


def _columns_of(table: Frame | Tensor, schema: Schema, side: str) -> dict[str, Column]:
    kinds = schema.kinds or {}
    if isinstance(table, Frame):
        return {
            name: table.factorized(own) if kinds[name] == "category" else Column(table.column(own))
            for name, own in table.matched(list(kinds), set(schema.unused), side).items()
        }
    if table.shape[1:].numel() != len(kinds) or table.ndim > 2:
        raise ValueError(
            f"{side} samples have shape {tuple(table.shape[1:])}, but real is a table of {len(kinds)} columns. "
            f"Generate a DataFrame with these columns, or numbers of shape (n, {len(kinds)})."
        )
    return dict(zip(kinds, map(Column, table.cpu().double().reshape(len(table), -1).numpy().T), strict=True))


def _numbers_in(cells: np.ndarray, kind: str, format: str | None, side: str) -> tuple[np.ndarray, np.ndarray | None]:
    """Returns a column as numbers, and which generated cells are unreadable.

    If the real column held texts, it has a `format`, and other texts are blanks on both sides.
    """
    if format is not None:
        return parsed(cells, format), None
    if side != "real":
        return readable(cells, kind)
    return (as_seconds if kind == "time" else as_numbers)(cells), None
