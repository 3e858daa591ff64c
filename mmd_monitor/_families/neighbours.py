"""Fidelity: how far a sample is from the real samples that are most like it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._axes.family import Axis, Family, HeldOut
from .._axes.roles import DISTANCE, ISOLATION, OUTLIERS
from .._spaces.arrays import Points, Space

NEIGHBOURS = 8
SAME = 1e-5  # Rows this close, in spreads for each value, differ by rounding at most.
_ANCHORS = 1000
_FAR, _FAR_QUANTILE = 1.25, 0.995
_BLOCK_DISTANCES = 2**19  # So many fit a CPU's cache.
_LOW_DIMENSION = 12  # Up to here, neighbours can be so close that float32 could not rank them.


def nearest(rows: Tensor, among: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The distances of each row to its `count` nearest in `among`, in rising order, and which those are."""
    dtype = torch.float64 if rows.shape[1] <= _LOW_DIMENSION else torch.float32
    centre = among.mean(0)
    fixed = (among - centre).to(dtype)
    norms, found = fixed.square().sum(1), []
    size = _BLOCK_DISTANCES * (1 if rows.device.type == "cpu" else 64) // max(len(among), count * rows.shape[1])
    for block in rows.split(max(size, 64)):
        scores = torch.addmm(norms, (block - centre).to(dtype), fixed.T, alpha=-2)
        index = scores.topk(count, largest=False, sorted=False).indices
        # The product ranks the rows well, but loses the digits of a small distance. Differences keep them.
        distances, order = torch.linalg.vector_norm(among[index].sub_(block[:, None]), dim=2).sort()
        found.append((distances, index.gather(1, order)))
    return torch.cat([part for part, _ in found]), torch.cat([part for _, part in found])


def distinct_rows(rows: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """The first of each set of equal rows, in their order, and how many rows each of those stands for."""
    weights = torch.rand(rows.shape[1], generator=generator, dtype=torch.float64, device="cpu").add_(1)
    # Each row is summed in the same order, which a matrix product does not promise. Adding 0 clears a −0.
    keys = torch.cat([(part.cpu().double() * weights).sum(1).add_(0.0) for part in rows.split(4096)])
    keys, order = keys.view(torch.int64).sort(stable=True)  # Any order will do, and integers sort faster.
    counts = keys.unique_consecutive(return_counts=True)[1]
    first, position = order[counts.cumsum(0) - counts].sort()
    return first.to(rows.device), counts[position].to(rows.device)


@dataclass
class Neighbours(Family):
    """The distance d₁ to the nearest of some held-out rows, and d₁/d₈, which does not depend on the local density.

    A few wild samples move neither much, so a flag counts those whose d₁ is beyond nearly every real row's.
    """

    kind = "neighbours"
    anchors: Tensor
    far: float | None = None  # None for a table, whose columns have such flags.

    @classmethod
    def fit(cls, held_out: HeldOut) -> Neighbours | None:
        if not held_out.settings.thorough or held_out.points is None:
            return None
        rows = held_out.points.compact
        anchors = rows[distinct_rows(rows, held_out.generator)[0][:_ANCHORS]]
        if len(anchors) <= 2:
            return None
        if not isinstance(held_out.space, Space):
            return cls(anchors)
        own = cls(anchors).project(Points(anchors, anchors, anchors))[0]
        return cls(anchors, _FAR * float(own.sort().values[int(_FAR_QUANTILE * len(own))]))

    @property
    def axes(self) -> list[Axis]:
        return [
            Axis("nearest", DISTANCE),
            Axis("isolation", ISOLATION),
            *[Axis("outliers", OUTLIERS)] * (self.far is not None),
        ]

    def project(self, points: Points) -> Tensor:
        distances, _ = nearest(points.compact, self.anchors, min(NEIGHBOURS + 1, len(self.anchors)))
        # A row is no neighbour of itself. Otherwise real rows that repeat would lie closer than fresh ones can.
        same = distances[:, :1] <= SAME * self.anchors.shape[1] ** 0.5
        first, last = torch.where(same, distances[:, 1:], distances[:, :-1]).T[:: distances.shape[1] - 2]
        flags = [] if self.far is None else [(first > self.far).to(first.dtype)]
        return torch.stack([first, first / last.clamp(min=1e-30), *flags])
