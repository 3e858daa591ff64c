"""The axes that samples are projected onto, and their bandwidths."""

from __future__ import annotations

import torch
from torch import Tensor

from ._bandwidth import median_bandwidth, typical_gap
from ._tensors import standard_normal

_EXACT_DIMENSIONS = 1024  # Up to here the covariance matrix is small enough to decompose.
_EXTRA_VECTORS, _ITERATIONS = 16, 6  # Subspace iteration beyond. Any fixed basis keeps the estimate valid.
# The least bandwidth, as a share of the widest axis's. It keeps rounding error from counting as distance.
BANDWIDTH_FLOOR = 1e-3


class Axes:
    """Principal components, the distance from their subspace, and random directions within it.

    Args:
        mean: (d,).
        basis: (d, k), orthonormal. With k = 0, samples are scalars and pass through.
        residual: Whether there is a residual axis.
        slices: (s, k), unit directions in the components' coordinates.
    """

    def __init__(self, mean: Tensor, basis: Tensor, residual: bool, slices: Tensor) -> None:
        self.mean, self.basis, self.residual, self.slices = mean, basis, residual, slices
        self._copies = {mean.device: (mean, basis, slices)}
        self.components = basis.shape[1]
        self.names: tuple[str, ...] = (
            *(f"pc{i + 1}" for i in range(self.components)),
            *(["residual"] if residual else []),
            *(f"slice{i + 1}" for i in range(len(slices))),
        ) or ("value",)

    @classmethod
    def scalar(cls, like: Tensor) -> Axes:
        zeros = like.new_zeros(1, dtype=torch.float64)
        return cls(zeros, zeros.new_zeros(1, 0), False, zeros.new_zeros(0, 0))

    @classmethod
    def fit(
        cls, blocks: list[Tensor], components: int, residual: bool, slices: int, generator: torch.Generator
    ) -> Axes:
        """Fits the axes to rows given as blocks of shape (rows, d)."""
        count, d = sum(map(len, blocks)), blocks[0].shape[1]
        mean = torch.stack([block.sum(0, dtype=torch.float64) for block in blocks]).sum(0) / count
        basis = _principal_components(blocks, mean, min(components, d), generator)
        # Weighting by the inverse spread makes every component count alike in a slice.
        scores = torch.cat([(block.double() - mean) @ basis for block in blocks])
        spread = scores.new_tensor(fit_bandwidths(scores.T, 0.0) if slices else 1.0)
        directions = standard_normal(generator, slices, basis.shape[1]).to(mean.device) / spread
        directions /= torch.linalg.vector_norm(directions, dim=1, keepdim=True)
        return cls(mean, basis, residual and components < d, directions)

    def project(self, block: Tensor) -> Tensor:
        """From (rows, d) to (axes, rows), on the block's device, so that only projections need to move."""
        if not self.components:
            return block.T
        if block.device not in self._copies:
            self._copies[block.device] = (
                self.mean.to(block.device),
                self.basis.to(block.device),
                self.slices.to(block.device),
            )
        mean, basis, slices = self._copies[block.device]
        centred = block.to(torch.float64, copy=True).sub_(mean)
        scores = centred @ basis
        parts = [scores.T]
        if self.residual:
            parts.append(torch.linalg.vector_norm(centred.addmm_(scores, basis.T, alpha=-1), dim=1)[None])
        if len(slices):
            parts.append(slices @ scores.T)
        return torch.cat(parts)


def fit_bandwidths(values: Tensor, magnitude: float) -> list[float]:
    """The median distance on each axis of `values` (axes, rows), kept clear of ties and rounding error.

    `magnitude` is the size of the data, which gives the scale when the data have no spread at all. Equal
    rows are centred to the same rounding error, and their projections differ by a rounding error of that.
    """
    spreads = []
    for row in values:
        median, gap = median_bandwidth(row), typical_gap(row[:, None])
        spreads.append(median if median > 1e-11 * gap else gap)  # Projected ties differ by rounding.
    scale = max(spreads) if max(spreads) > 1e-20 * magnitude else magnitude or 1.0
    return [max(spread, BANDWIDTH_FLOOR * scale) for spread in spreads]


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
