"""Coverage: the share of samples in each of a few clusters of the real data."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._axes.family import Axis, Family, HeldOut
from .._axes.roles import REGION
from .._spaces.arrays import Points
from .principal import principal_components

_REGIONS, _LEAST_ROWS, _MOST_ROWS, _COMPONENTS, _ROUNDS = 12, 20, 3000, 16, 15


@dataclass
class Regions(Family):
    """One axis for each k-means cell: 1 inside it and 0 outside. A lost mode empties a cell, whatever its direction."""

    kind = "regions"
    normals: Tensor  # (k, d). The nearest centre is the one with the largest normal · x + offset.
    offsets: Tensor  # (k, 1)

    @classmethod
    def fit(cls, held_out: HeldOut) -> Regions | None:
        if not held_out.settings.thorough or held_out.points is None:
            return None
        rows = held_out.points.compact[:_MOST_ROWS].double()
        count = min(_REGIONS, len(rows) // _LEAST_ROWS)
        if count < 2:
            return None
        mean = rows.mean(0)
        basis = principal_components([rows], mean, min(_COMPONENTS, len(mean)), held_out.generator)
        centres = k_means((rows - mean) @ basis, count)
        normals = centres @ basis.T
        offsets = -normals @ mean - centres.square().sum(1) / 2
        return cls(normals, offsets[:, None]) if len(centres) > 1 else None

    @property
    def axes(self) -> list[Axis]:
        return [Axis(f"region{i + 1}", REGION) for i in range(len(self.normals))]

    def project(self, points: Points) -> Tensor:
        cell = torch.addmm(self.offsets, self.normals, points.compact.double().T).argmax(0)
        return (cell == torch.arange(len(self.normals), device=cell.device)[:, None]).float()


def k_means(rows: Tensor, count: int) -> Tensor:
    """Up to `count` centres of rows that are in random order."""
    centres, cells = rows[:count], torch.arange(count, device=rows.device)[:, None]
    for _ in range(_ROUNDS):
        inside = ((centres @ rows.T - centres.square().sum(1, keepdim=True) / 2).argmax(0) == cells).double()
        centres = inside @ rows / inside.sum(1, keepdim=True).clamp(min=1)
    return centres[inside.sum(1) > 0]
