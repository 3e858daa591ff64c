"""Fitting the families and their kernels on the held-out rows."""

from __future__ import annotations

import torch

from .._axes.bandwidths import kernels
from .._axes.family import Family
from .._axes.held_out import HeldOut
from .._scoring.axes import Axes


def fit_families(kinds: list[type[Family]], held_out: HeldOut) -> list[Family]:
    return [family for kind in kinds for family in kind.fit(held_out)]


def fit_kernels(families: list[Family], held_out: HeldOut) -> tuple[list[float], list[float]]:
    """The bandwidth and the weight of each axis."""
    own = [family.bandwidths(held_out) for family in families]
    others = [family for family, bandwidths in zip(families, own, strict=True) if bandwidths is None]
    by_role = iter(_kernels_by_role(others, held_out) if others else ())
    pairs = []
    for family, bandwidths in zip(families, own, strict=True):
        pairs += [next(by_role) for _ in family.axes] if bandwidths is None else [(each, 1.0) for each in bandwidths]
    return [bandwidth for bandwidth, _ in pairs], [weight for _, weight in pairs]


def _kernels_by_role(families: list[Family], held_out: HeldOut) -> list[tuple[float, float]]:
    axes, points = Axes(held_out.space, families), held_out.all_points
    values = torch.cat([axes.values(part) for part in points.split(held_out.reader.block_rows(points.block.width))], 1)
    roles = [axis.role for axis in axes.described()]
    bandwidths, weights = kernels(values, held_out.fresh, held_out.independent, roles, held_out.settings.bandwidth)
    return list(zip(bandwidths, weights, strict=True))
