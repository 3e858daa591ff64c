"""Coverage: the share of samples in each of a few clusters of the real data."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._axes.family import Axis, Family
from .._axes.held_out import HeldOut
from .._axes.roles import Role
from .._common.geometry import k_means, principal_components
from .._scaling.scaler import Points

_REGIONS = 12  # Each holds about 8% of the data. A smaller share hardly shows in MMD².
_LEAST_ROWS, _MOST_ROWS = 20, 3000  # For a cell whose centre means something, and in all: more would not move them.
_COMPONENTS = 16  # Cells are found on these, since in all dimensions noise decides a distance.

REGION = Role(
    "coverage",
    "one part of the data is missing or overweight",
    higher="one part of the data is overweight",
    lower="one part of the data is missing or too rare",
    noise=0.2,
)


@dataclass
class Regions(Family):
    """One axis for each k-means cell: 1 inside it and 0 outside. A lost mode empties a cell, whatever its direction."""

    kind = "regions"
    normals: Tensor  # (k, d). The nearest centre is the one with the largest normal · x + offset.
    offsets: Tensor  # (k, 1)

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Family]:
        rows = held_out.points.compact[:_MOST_ROWS].double()
        count = min(_REGIONS, len(rows) // _LEAST_ROWS)
        if count < 2:
            return []
        mean = rows.mean(0)
        basis = principal_components([rows], mean, min(_COMPONENTS, len(mean)), held_out.generator)
        centres = k_means((rows - mean) @ basis, count)
        normals = centres @ basis.T
        offsets = -normals @ mean - centres.square().sum(1) / 2
        return [cls(normals, offsets[:, None])] if len(centres) > 1 else []

    @property
    def axes(self) -> list[Axis]:
        return [Axis(f"region{i + 1}", REGION) for i in range(len(self.normals))]

    def project(self, points: Points) -> Tensor:
        cell = torch.addmm(self.offsets, self.normals, points.compact.double().T).argmax(0)
        return (cell == torch.arange(len(self.normals), device=cell.device)[:, None]).float()
