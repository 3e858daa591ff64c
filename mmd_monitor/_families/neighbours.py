"""Fidelity: how far a sample is from the real samples that are most like it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._axes.family import Axis, Family
from .._axes.held_out import HeldOut
from .._axes.roles import Role
from .._common.geometry import NEIGHBOURS, SAME, distinct_rows, nearest
from .._scaling.scaler import Points

_ANCHORS = 1000  # The search costs in proportion, and more hardly sharpen the axes.
_FAR, _FAR_QUANTILE = 1.25, 0.995  # The margin keeps real rows' own tail from counting.

DISTANCE = Role(
    "fidelity",
    "some samples are unlike any real one",
    higher="samples are unlike any real one",
    lower="too smooth or too typical: nearer to real samples than those are to each other",
    width=2,
)
ISOLATION = Role(
    "fidelity",
    "some samples are unlike any real one",
    higher="samples are unlike any real one: they fall between the real ones",
    lower="samples cling to single real ones",
    width=16,  # At its median, this axis outweighs the loss of half the classes until samples are nearly perfect.
)
OUTLIERS = Role(
    "fidelity",
    "some samples lie far from all real ones",
    lower="the real data's outliers are missing",
    noise=0.2,
    discrete=True,
    blunt=True,
)


@dataclass
class Neighbours(Family):
    """The distance d₁ to the nearest of some held-out rows, and d₁/d₈, which does not depend on the local density."""

    kind = "neighbours"
    anchors: Tensor
    far: float | None = None  # From this d₁ on, a sample is an outlier.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Family]:
        rows = held_out.points.compact
        anchors = rows[distinct_rows(rows, held_out.generator)[0][:_ANCHORS]]
        return [cls(anchors, cls._far(anchors))] if len(anchors) > 2 else []

    @classmethod
    def _far(cls, anchors: Tensor) -> float | None:
        return None

    @property
    def axes(self) -> list[Axis]:
        outliers = [] if self.far is None else [Axis("outliers", OUTLIERS)]
        return [Axis("nearest", DISTANCE), Axis("isolation", ISOLATION), *outliers]

    def project(self, points: Points) -> Tensor:
        first, last = _distances(points.compact, self.anchors)
        flags = [] if self.far is None else [(first > self.far).to(first.dtype)]
        return torch.stack([first, first / last.clamp(min=1e-30), *flags])


class NeighboursAndOutliers(Neighbours):
    """A few wild samples move neither distance much, so a flag counts those beyond nearly every real row's d₁."""

    @classmethod
    def _far(cls, anchors: Tensor) -> float | None:
        own, _ = _distances(anchors, anchors)
        return _FAR * float(own.sort().values[int(_FAR_QUANTILE * len(own))])


def _distances(rows: Tensor, anchors: Tensor) -> tuple[Tensor, Tensor]:
    """To the nearest anchor, and to the eighth."""
    distances, _ = nearest(rows, anchors, min(NEIGHBOURS + 1, len(anchors)))
    # A row is no neighbour of itself. Otherwise real rows that repeat would lie closer than fresh ones can.
    same = distances[:, :1] <= SAME * anchors.shape[1] ** 0.5
    others = torch.where(same, distances[:, 1:], distances[:, :-1])
    return others[:, 0], others[:, -1]
