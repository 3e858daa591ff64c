"""The paper's axes, the distance from them, and directions among them."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import standard_normal
from .family import Family, HeldOut, fit_bandwidths

_EXACT_DIMENSIONS = 1024  # Up to here the covariance matrix is small enough to decompose.
_EXTRA_VECTORS, _ITERATIONS = 16, 6  # Subspace iteration beyond. Any fixed basis keeps the estimate valid.


@dataclass
class Principal(Family):
    """Principal components, the distance from their subspace, and random directions within it."""

    kind = "principal"
    mean: Tensor  # (d,)
    basis: Tensor  # (d, k), orthonormal. With k = 0, samples are scalars and pass through.
    residual: bool
    slices: Tensor  # (s, k), unit directions in the components' coordinates.

    @classmethod
    def fit(cls, held_out: HeldOut) -> Principal:
        blocks, settings, generator = held_out
        count, d = sum(map(len, blocks)), blocks[0].shape[1]
        if d == 1:
            zeros = blocks[0].new_zeros(1, dtype=torch.float64)
            return cls(zeros, zeros.new_zeros(1, 0), False, zeros.new_zeros(0, 0))
        mean = torch.stack([block.sum(0, dtype=torch.float64) for block in blocks]).sum(0) / count
        basis = _principal_components(blocks, mean, min(settings.components, d), generator)
        # Weighting by the inverse spread makes every component count alike in a slice.
        scores = torch.cat([(block.double() - mean) @ basis for block in blocks])
        spread = scores.new_tensor(fit_bandwidths(scores.T, 0.0) if settings.slices else 1.0)
        directions = standard_normal(generator, settings.slices, basis.shape[1]).to(mean.device) / spread
        directions /= torch.linalg.vector_norm(directions, dim=1, keepdim=True)
        return cls(mean, basis, settings.residual and settings.components < d, directions)

    @property
    def names(self) -> list[str]:
        components = [f"pc{i + 1}" for i in range(self.basis.shape[1])]
        slices = [f"slice{i + 1}" for i in range(len(self.slices))]
        return [*components, *["residual"] * self.residual, *slices] or ["value"]

    def project(self, block: Tensor) -> Tensor:
        if not self.basis.shape[1]:
            return block.T
        centred = block.to(torch.float64, copy=True).sub_(self.mean)
        scores = centred @ self.basis
        parts = [scores.T]
        if self.residual:
            parts.append(torch.linalg.vector_norm(centred.addmm_(scores, self.basis.T, alpha=-1), dim=1)[None])
        if len(self.slices):
            parts.append(self.slices @ scores.T)
        return torch.cat(parts)


def _principal_components(blocks: list[Tensor], mean: Tensor, k: int, generator: torch.Generator) -> Tensor:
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
