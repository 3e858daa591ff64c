"""Data sets of the `datasets` library that are not simply rows: tables, and streams of batches."""

from __future__ import annotations

import copy
from typing import Any

from .fields import Key
from .reader import Reader, Side
from .streams import Source

_CELLS = ("Value", "ClassLabel")


def _is(data: Any, name: str) -> bool:
    return any(kind.__name__ == name and kind.__module__.startswith("datasets.") for kind in type(data).__mro__)


def without_format(data: Any, key: Key) -> Any:
    """An Arrow table for a `Dataset` of several plain columns. For another, one whose rows can be collated."""
    if not _is(data, "Dataset") or data.format["type"] == "custom":
        return data
    columns = data.column_names if data.format["output_all_columns"] else data.format["columns"] or data.column_names
    if key is None and len(columns) > 1 and all(type(data.features[name]).__name__ in _CELLS for name in columns):
        return data.with_format("arrow")[:].select(columns)
    return data.with_format(None) if data.format["type"] in ("pandas", "arrow", "polars") else data


def stream_source(data: Any, reader: Reader, name: Side) -> Source | None:
    """An `IterableDataset` yields rows, unless `batch()` was called on it. Only its private steps tell."""
    if not _is(data, "IterableDataset"):
        return None
    step = getattr(data, "_ex_iterable", None)
    while step is not None:
        function = getattr(step, "function", None)
        function = getattr(function, "func", function)
        is_theirs = getattr(function, "__module__", "").startswith("datasets.")
        if is_theirs and getattr(function, "__name__", "").lstrip("_").startswith("batch"):
            return Source(copy.copy(data))  # Iterating leaves a position behind, which a checkpoint may hold.
        step = getattr(step, "ex_iterable", None)
    return None
