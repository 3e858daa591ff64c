"""The paper's axes, the distance from them, and directions among them."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._axes.bandwidths import exact_bandwidths, quick_bandwidths
from .._axes.family import Axis, Family
from .._axes.held_out import HeldOut
from .._axes.roles import COMPONENT, Role
from .._common.geometry import principal_components
from .._common.tensors import standard_normal
from .._scaling.scaler import Points

_SCALED_COMPONENTS, _SCALED_SLICES = 8, 8  # Each further axis raises the floor, and the later components show little.
_SCALED_RANKS = (8, 32)  # The distance from 8 components sees blur, and that from 32 fine noise.

DETAIL = Role(
    "fidelity",
    "the amount of detail is wrong in some samples",
    higher="too noisy: more detail than real samples have",
    lower="too smooth: less detail than real samples have",
)


@dataclass
class Principal(Family):
    """Principal components, the distance from their subspace, and random directions within it."""

    kind = "principal"
    mean: Tensor  # (d,)
    basis: Tensor  # (d, r), orthonormal. With r = 0, samples are scalars and pass through.
    components: int  # How many of those are axes.
    ranks: list[int]  # A residual is the distance from the span of this many. They rise.
    slices: Tensor  # (s, components), unit directions in the components' coordinates.
    scaled: bool  # Whether it was fitted on scaled samples.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Family]:
        settings, blocks = held_out.settings, held_out.every_row
        if settings.slices and settings.components < 2 and blocks[0].shape[1] > 1:
            raise ValueError("slices are directions within the components, so they need components=2 or more.")
        return [cls._fit(blocks, settings.components, settings.slices, [settings.components], held_out)]

    @classmethod
    def _fit(cls, blocks: list[Tensor], components: int, slices: int, ranks: list[int], held_out: HeldOut) -> Principal:
        count, d, scaled = sum(map(len, blocks)), blocks[0].shape[1], held_out.space.is_scaled
        if d == 1:
            zeros = blocks[0].new_zeros(1, dtype=torch.float64)
            return cls(zeros, zeros.new_zeros(1, 0), 0, [], zeros.new_zeros(0, 0), scaled)
        components, ranks = min(components, d), [rank for rank in ranks if rank < d and held_out.settings.residual]
        mean = torch.stack([block.sum(0, dtype=torch.float64) for block in blocks]).sum(0) / count
        basis = principal_components(blocks, mean, max([components, *ranks]), held_out.generator)
        directions = standard_normal(held_out.generator, slices, components).to(mean.device)
        if slices:  # Weighting by the inverse spread makes every component count alike in a slice.
            scores = torch.cat([(block.double() - mean) @ basis[:, :components] for block in blocks]).T
            directions /= scores.new_tensor(quick_bandwidths(scores) if scaled else exact_bandwidths(scores, 0))
        directions /= torch.linalg.vector_norm(directions, dim=1, keepdim=True)
        return cls(mean, basis, components, ranks, directions, scaled)

    def bandwidths(self, held_out: HeldOut) -> list[float] | None:
        """The paper's: the exact median distance among all fitted rows."""
        if held_out.settings.bandwidth is not None:
            return [held_out.settings.bandwidth] * len(self.axes)
        blocks = held_out.every_row
        return exact_bandwidths(torch.cat(list(map(self._values, blocks)), 1), float(blocks[0][0].abs().max()))

    @property
    def axes(self) -> list[Axis]:
        return [
            *(Axis(f"pc{i + 1}", COMPONENT) for i in range(self.components)),
            *(Axis(f"residual{rank if i else ''}", DETAIL) for i, rank in enumerate(self.ranks)),
            *(Axis(f"slice{i + 1}", COMPONENT) for i in range(len(self.slices))),
        ] or [Axis("value", COMPONENT)]

    def project(self, points: Points) -> Tensor:
        return self._values(points.compact)

    def _values(self, block: Tensor) -> Tensor:
        if not self.components:
            return block.T
        centred = block.to(torch.float64, copy=True).sub_(self.mean)
        scores = centred @ self.basis
        parts = [scores.T[: self.components]]
        for done, rank in zip([0, *self.ranks], self.ranks, strict=False):
            centred.addmm_(scores[:, done:rank], self.basis.T[done:rank], alpha=-1)
            parts.append(torch.linalg.vector_norm(centred, dim=1)[None])
        if len(self.slices):
            parts.append(self.slices @ parts[0])
        return torch.cat(parts)


class ScaledPrincipal(Principal):
    """More of each, for the thorough axes."""

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Family]:
        rows, asked = held_out.points.compact, held_out.settings.components
        most = max(len(rows) - 2, 1)
        components, slices = max(asked, min(_SCALED_COMPONENTS, most)), held_out.settings.slices or _SCALED_SLICES
        ranks = [asked, *(rank for rank in _SCALED_RANKS if asked < rank <= most)]
        return [cls._fit([rows], components, slices, ranks, held_out)]

    def bandwidths(self, held_out: HeldOut) -> list[float] | None:
        return None
