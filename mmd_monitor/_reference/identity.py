"""Telling whether two references were made from the same real data."""

from __future__ import annotations

import math
from typing import NamedTuple

_ROUNDING = 1e-4  # Another order of summing moves float32 features by less than this share of their spread.
_REDUCED_PRECISION = 0.03  # TF32 and half precision move a network's features by less than this share of their spread.


class Identity(NamedTuple):
    fingerprint: list[float]  # The number of rows, then the features' means and deviations along fixed directions.
    computed: bool  # Whether `features` made them of tensors.
    sums: tuple[float, float] | None  # Of the samples themselves. Format 1 lacks them.


def same_data(first: Identity, second: Identity) -> bool:
    """Another device may round features coarsely. Then it is the samples that must agree closely."""
    (count, *these), (other, *those) = first.fingerprint, second.fingerprint
    if count != other or len(these) != len(those):
        return False
    gap, size = max(abs(a - b) for a, b in zip(these, those, strict=True)), max(map(abs, these))
    if gap <= _ROUNDING * these[-1] + 1e-12 * size:
        return True
    if not first.computed or gap > _REDUCED_PRECISION * (these[-1] + size / 10):
        return False
    if first.sums is None or second.sums is None:
        return True
    (total, squares), (other_total, other_squares) = first.sums, second.sums
    close = abs(total - other_total) <= _ROUNDING * math.sqrt(squares) + 1e-9 * abs(total)
    return close and math.isclose(squares, other_squares, rel_tol=_ROUNDING / 100)
