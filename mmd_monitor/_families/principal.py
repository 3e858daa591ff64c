"""The paper's axes, the distance from them, and directions among them."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._axes.bandwidths import exact_bandwidths, quick_bandwidths
from .._axes.family import Axis, Family, HeldOut
from .._axes.roles import COMPONENT, DETAIL
from .._spaces.arrays import Points
from .._tensors import standard_normal

_EXACT_DIMENSIONS = 1024  # Up to here the covariance matrix is small enough to decompose.
_EXTRA_VECTORS, _ITERATIONS = 16, 6  # Subspace iteration beyond. Any fixed basis keeps the estimate valid.
_THOROUGH_COMPONENTS, _THOROUGH_SLICES, _THOROUGH_RANKS = 8, 8, (8, 32)


@dataclass
class Principal(Family):
    """Principal components, the distance from their subspace, and random directions within it."""

    kind = "principal"
    mean: Tensor  # (d,)
    basis: Tensor  # (d, r), orthonormal. With r = 0, samples are scalars and pass through.
    components: int  # How many of those are axes.
    ranks: list[int]  # A residual is the distance from the span of this many. They rise.
    slices: Tensor  # (s, components), unit directions in the components' coordinates.
    scaled: bool  # Whether it works on the scaled samples.

    @classmethod
    def fit(cls, held_out: HeldOut) -> Principal:
        blocks, settings, generator, _, _, points = held_out
        components, slices, ranks = settings.components, settings.slices, [settings.components]
        if settings.thorough and points is not None:
            blocks, most = [points.compact], max(len(points.compact) - 2, 1)
            components, slices = max(components, min(_THOROUGH_COMPONENTS, most)), slices or _THOROUGH_SLICES
            ranks += [rank for rank in _THOROUGH_RANKS if settings.components < rank <= most]
        count, d = sum(map(len, blocks)), blocks[0].shape[1]
        if d == 1:
            zeros = blocks[0].new_zeros(1, dtype=torch.float64)
            return cls(zeros, zeros.new_zeros(1, 0), 0, [], zeros.new_zeros(0, 0), settings.thorough)
        components, ranks = min(components, d), [rank for rank in ranks if rank < d and settings.residual]
        mean = torch.stack([block.sum(0, dtype=torch.float64) for block in blocks]).sum(0) / count
        basis = principal_components(blocks, mean, max([components, *ranks]), generator)
        directions = standard_normal(generator, slices, components).to(mean.device)
        if slices:  # Weighting by the inverse spread makes every component count alike in a slice.
            scores = torch.cat([(block.double() - mean) @ basis[:, :components] for block in blocks]).T
            directions /= scores.new_tensor(
                quick_bandwidths(scores) if settings.thorough else exact_bandwidths(scores, 0)
            )
        directions /= torch.linalg.vector_norm(directions, dim=1, keepdim=True)
        return cls(mean, basis, components, ranks, directions, settings.thorough)

    @property
    def axes(self) -> list[Axis]:
        return [
            *(Axis(f"pc{i + 1}", COMPONENT) for i in range(self.components)),
            *(Axis(f"residual{rank if i else ''}", DETAIL) for i, rank in enumerate(self.ranks)),
            *(Axis(f"slice{i + 1}", COMPONENT) for i in range(len(self.slices))),
        ] or [Axis("value", COMPONENT)]

    def project(self, points: Points) -> Tensor:
        block = points.compact if self.scaled else points.raw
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


def principal_components(blocks: list[Tensor], mean: Tensor, k: int, generator: torch.Generator) -> Tensor:
    d = len(mean)

    def scatter_times(vectors: Tensor | None) -> Tensor:
        product = mean.new_zeros(d, d if vectors is None else vectors.shape[1])
        for block in blocks:
            centred = block.to(torch.float64, copy=True).sub_(mean)
            product.addmm_(centred.T, centred if vectors is None else centred @ vectors)
        return product

    if d <= _EXACT_DIMENSIONS:
        basis = torch.linalg.eigh(scatter_times(None)).eigenvectors[:, -k:]
    else:
        subspace = standard_normal(generator, d, min(k + _EXTRA_VECTORS, d)).to(mean.device)
        for _ in range(_ITERATIONS):
            subspace = torch.linalg.qr(scatter_times(subspace)).Q
        basis = subspace @ torch.linalg.eigh(subspace.T @ scatter_times(subspace)).eigenvectors[:, -k:]
    basis = basis.flip(1)
    # An eigenvector's sign is arbitrary. Make its largest entry positive, so that plots agree across runs.
    return (basis * basis.gather(0, basis.abs().argmax(0, keepdim=True)).sign()).contiguous()
