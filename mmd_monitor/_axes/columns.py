"""Axes for single columns and channels, so that a fault in one of them shows whatever the others do."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .family import Axis, Family, HeldOut
from .roles import DEPENDENCE, ROUGHNESS, VALUE
from .space import Points

_PADDING = 3.7  # A scaled value beyond this lies over a dozen spreads out, and is taken for padding.
_LEAST_EXPLAINED = 0.05


@dataclass
class Columns(Family):
    kind = "columns"
    columns: Tensor

    @classmethod
    def fit(cls, held_out: HeldOut) -> Columns | None:
        space = held_out.space
        if not held_out.settings.thorough or space is None or not space.shape or not len(space.columns):
            return None
        return cls(space.columns)

    @property
    def axes(self) -> list[Axis]:
        return [Axis(f"column{i}", VALUE, f"column {i}") for i in self.columns.tolist()]

    def project(self, points: Points) -> Tensor:
        return points.scaled.T[self.columns]


@dataclass
class Dependence(Family):
    """What is left of a column after its linear prediction from the others, for each that they predict at all."""

    kind = "dependence"
    columns: Tensor  # Those that predictions use.
    weights: Tensor  # (axes, columns)
    subjects: list[str]

    @classmethod
    def fit(cls, held_out: HeldOut) -> Dependence | None:
        space, points = held_out.space, held_out.points
        if not held_out.settings.thorough or space is None or points is None or len(space.columns) < 2:
            return None
        rows = points.scaled[:, space.columns].double()
        rows = rows - rows.mean(0)
        scale = rows.std(0).clamp(min=1e-3)
        fitted, tried = (rows / scale).tensor_split([len(rows) * 3 // 4])
        weights = _residual_weights(fitted)
        explained = 1 - (tried @ weights.T).square().mean(0) / tried.square().mean(0)
        chosen = (explained > _LEAST_EXPLAINED + 8 / len(tried)).nonzero()[:, 0]
        if not len(chosen):
            return None
        return cls(
            space.columns, (weights[chosen] / scale).float(), [f"column {i}" for i in space.columns[chosen].tolist()]
        )

    @property
    def axes(self) -> list[Axis]:
        return [Axis(f"dependence{i + 1}", DEPENDENCE, subject) for i, subject in enumerate(self.subjects)]

    def project(self, points: Points) -> Tensor:
        return self.weights.double() @ points.scaled.T[self.columns].double()


def _residual_weights(rows: Tensor) -> Tensor:
    """Row j gives column j less its ridge regression on the columns that it plainly correlates with."""
    count, d = rows.shape
    correlation, identity = rows.T @ rows / count, torch.eye(d, dtype=rows.dtype, device=rows.device)
    if count < 20 * d:  # With few rows for so many columns, chance correlations would drown the true ones.
        correlation = correlation * (correlation.abs() > 4 / count**0.5)
    values, vectors = torch.linalg.eigh(correlation + 1e-3 * identity)
    precision = vectors / values.clamp(min=max(1e-3, 0.05 * d / count)) @ vectors.T
    return precision / precision.diagonal()[:, None]


@dataclass
class Channels(Family):
    """Each channel's mean, its spread, and the size of its steps from one value to the next, padding left out."""

    kind = "channels"
    shape: list[int]
    dim: int

    @classmethod
    def fit(cls, held_out: HeldOut) -> Channels | None:
        space = held_out.space
        if not held_out.settings.thorough or space is None or space.channel_dim is None:
            return None
        return cls(space.shape, space.channel_dim)

    @property
    def axes(self) -> list[Axis]:
        kinds = (("", VALUE, ""), ("_range", VALUE, "the range of "), ("_steps", ROUGHNESS, ""))
        channels = range(self.shape[self.dim])
        return [Axis(f"channel{i}{end}", role, f"{lead}channel {i}") for end, role, lead in kinds for i in channels]

    def project(self, points: Points) -> Tensor:
        values = points.scaled.view(-1, *self.shape).movedim(self.dim + 1, 0).flatten(2)
        valid = values.abs().lt_(_PADDING)

        def mean(terms: Tensor, weights: Tensor) -> Tensor:
            return terms.mul_(weights).sum(2) / weights.sum(2).clamp(min=1)

        level = mean(values.clone(), valid)
        spread = mean((values - level[..., None]).abs_(), valid)
        return torch.cat([level, spread, mean(values.diff().abs_(), valid[..., 1:] * valid[..., :-1])])
