"""Refusing real data that holds NaN or infinity, and saying where."""

from __future__ import annotations

import numpy as np

from .._common.tensors import all_finite
from .._data.block import Block
from .._data.reader import Reader
from .._data.rows import Rows


def check_block(block: Block, rows: Rows, reader: Reader) -> None:
    """`block` is one of `rows`."""
    if all_finite(block.values):
        return
    count, first = 0, ""
    for part in rows.read(rows.numbers, reader):
        bad = (~part.values.isfinite()).nonzero().tolist()
        if bad and not first and part.numbers is not None:
            row, column = bad[0]
            first = f", the first in row {int(part.numbers[row])}{_place(column, reader.form.feature_shape)}"
        count += len(bad)
    raise ValueError(
        f"{'real' if reader.access.features is None else 'the result of features on real'} contains NaN or infinity: "
        f"{count:,} value{'' if count == 1 else 's'}{first}. Drop or repair those samples, or pass a DataFrame, in "
        "which a blank is a value like any other."
    )


def _place(column: int, shape: tuple[int, ...]) -> str:
    if not shape:
        return ""
    return f", {'column' if len(shape) == 1 else 'position'} {', '.join(map(str, np.unravel_index(column, shape)))}"
