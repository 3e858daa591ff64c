"""Whether the values of flat samples are in an order, as the steps of a series and the pixels of an image are."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._common.tensors import rank_shares

LEAST_STEPS = 8  # A shorter stretch has no texture to speak of.
_WINDOW = 256  # So many neighbouring values are enough to tell, and their pairs take milliseconds.
_SIGMAS = 4.0  # Columns in no order get this far at one of the nearest lags in under one table of a thousand.
_FAR_SIGMAS, _NEAR_LAGS = 5.5, 4  # And this far at any other, such as a season's.
_LEAST_JOINED = 12 * 12  # A smaller image cannot be told from a series.
_OTHER_UNIT, _SAME_UNIT = 4, 0.9  # The spreads of nearly all neighbouring steps are within this factor.


def are_in_order(rows: Tensor) -> bool:
    """Whether values go together more at one distance than columns in a random order would.

    Returns are uncorrelated, and only their magnitudes tell.
    """
    start = max(rows.shape[1] - _WINDOW, 0) // 2
    rows = rows[:, start : start + _WINDOW]
    if rows.shape[1] < LEAST_STEPS or not _share_a_unit(rows):
        return False
    normal = _normal_scores(rows)
    return any(_a_lag_stands_out(values) for values in (normal, normal.abs(), _normal_scores(_without_level(rows))))


def image_side(rows: Tensor) -> int | None:
    """The side of square images, if that is what the flat `rows` are."""
    side = math.isqrt(rows.shape[1])
    if side < LEAST_STEPS or side * side != rows.shape[1]:
        return None
    # A pixel resembles the one below it more than one half a row on, and, unlike a season, more than one three rows on.
    steps = {lag: (rows[:, lag:] - rows[:, :-lag]).abs().mean() for lag in (side // 2, side, 3 * side)}
    return side if steps[side] < 0.8 * steps[side // 2] and steps[side] < 0.85 * steps[3 * side] else None


def beside_an_image(rows: Tensor) -> range:
    """The places of a few values that the flat `rows` hold before or after a square image, if they do."""
    d = rows.shape[1]
    if d < _LEAST_JOINED or math.isqrt(d) ** 2 == d:
        return range(0)
    for channels in (1, 3):
        side = math.isqrt(d // channels)
        extra = d - channels * side * side
        # At the wrong offset, the jump from the end of one row to the start of the next falls within the rows.
        starts = {start: _roughness(rows[:, start : start + side * side], side) for start in (0, extra)}
        start = min(starts, key=starts.__getitem__)
        if 0 < extra <= side and image_side(rows[:, start : start + side * side]) and _is_seam(rows[:, start:], side):
            return range(extra) if start else range(d - extra, d)
    return range(0)


def _roughness(images: Tensor, side: int) -> float:
    return float(images.reshape(-1, side, side).diff().abs().mean())


def _is_seam(rows: Tensor, side: int) -> bool:
    """Whether the steps between rows of pixels differ from those within, as they do not in a seasonal series."""
    steps = rows[:, : side * side + 1].diff().abs().mean(0)
    between = steps[side - 1 : -side : side].mean()
    return not 0.8 * steps.mean() < between < 1.25 * steps.mean()


def _share_a_unit(rows: Tensor) -> bool:
    spread = (rows - rows.mean(0)).abs().mean(0)
    spread = spread[spread > spread.max() / 100] if (spread > spread.max() / 100).double().mean() > 0.5 else spread
    ratios = (spread[1:] / spread[:-1]).nan_to_num(1.0).log().abs()
    return bool((ratios < math.log(_OTHER_UNIT)).double().mean() >= _SAME_UNIT)


def _without_level(rows: Tensor) -> Tensor:
    return rows - rows.mean(1, keepdim=True)


def _normal_scores(rows: Tensor) -> Tensor:
    """Each column's values by their rank, so that no tail decides."""
    return torch.special.ndtri(rank_shares(rows))


def _a_lag_stands_out(rows: Tensor) -> bool:
    rows = rows - rows.mean(0)
    rows = rows[:, rows.square().mean(0) > 1e-12]
    d = rows.shape[1]
    if d < LEAST_STEPS:
        return False
    correlation = torch.corrcoef(rows.T)
    pairs = correlation[~torch.eye(d, dtype=torch.bool, device="cpu")]
    for lag in range(1, d // 2):
        gap = abs(float(correlation.diagonal(lag).mean() - pairs.mean()))
        if gap > (_SIGMAS if lag <= _NEAR_LAGS else _FAR_SIGMAS) * float(pairs.std()) / math.sqrt(d - lag) + 1e-9:
            return True
    return False
