"""Allows for generated windows that depend on each other, because they were cut from one block of a recording."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._axes.detector import independent_rows
from .._axes.plan import Projections
from .._common.tensors import effective_count
from .._estimate import Estimate
from .._estimate.index import GroupedKernelIndex
from .._reading.windows import BLOCK_WINDOWS

if TYPE_CHECKING:
    from .._reference.reference import Reference

# Few blocks are cut into parts. Otherwise one long recording would count as a single draw on every axis, and no fault
# in it could be significant. There are at least 8 parts, and up to 16 where drift has made the blocks long.
_FEWEST_PARTS, _MOST_PARTS = 8, 16
_FEW_SAMPLES = 30  # With fewer independent samples, a shift of a whole standard deviation can be missed.


def block_labels(projections: Projections) -> Tensor | None:
    """Returns each sample's block, numbered from zero on the CPU, or None if all samples are independent."""
    if projections.origins is None or not projections.origins[0].any():
        return None
    first_rows = torch.arange(len(projections), device="cpu") - projections.origins[0].cpu().long()
    return first_rows.unique(return_inverse=True)[1]


def enough_groups(reference: Reference, blocks: Tensor) -> Tensor:
    """Returns `blocks` itself if there are enough of them, and else equal parts of the samples in their order."""
    windowing, count = reference._reader.access.windowing, effective_count(blocks)
    assert windowing is not None
    usual_blocks = int(count * windowing.block / (BLOCK_WINDOWS * windowing.window))
    parts = min(max(usual_blocks, _FEWEST_PARTS), _MOST_PARTS, len(blocks))
    return blocks if round(count) >= parts else blocks.argsort(stable=True).argsort() * parts // len(blocks)


class GeneratedBlocks:
    """The groups of some generated windows, and how many independent samples those windows are worth.

    Args:
        values: (axes, samples), all finite.
        blocks: The block of each sample.

    Attributes:
        groups: (samples,), numbered from zero, on the CPU.
        worth: (axes, 1): how many independent samples one window is worth on each axis.
    """

    def __init__(self, reference: Reference, values: Tensor, blocks: Tensor) -> None:
        real = reference._index
        assert isinstance(real, GroupedKernelIndex)
        self.groups, self._real = enough_groups(reference, blocks), real
        self._are_parts = self.groups is not blocks
        self._index = GroupedKernelIndex(values, self.groups, real.bandwidths, real.weights)
        independent = independent_rows(self._index, reference._detectors.axes)[:, None]
        # The parts of a block may depend on each other. But a perfect generator's block is worth what a real one is.
        self._share_of_real = effective_count(blocks) / real.effective_groups
        if self._are_parts:
            independent = independent.minimum(reference._resolution.worth * reference.n * self._share_of_real)
        self.worth = independent / len(blocks)

    @property
    def independence(self) -> float:
        """A lower bound on how many independent samples one window is worth."""
        return effective_count(self.groups) / len(self.groups)

    @property
    def independent_samples(self) -> float:
        """How many independent samples all the windows are worth on a usual axis."""
        return len(self.groups) * float(self.worth.median())

    def notes(self) -> list[str]:
        if self.independent_samples >= _FEW_SAMPLES:
            return []
        return [
            f"The generated data is worth only about {max(self.independent_samples, 1):.0f} independent windows, so "
            "even a large fault can pass. Longer or more generated recordings would help."
        ]

    def estimates(self) -> list[Estimate]:
        return self._real.compare_grouped(self._index, self._share_of_real**-2 if self._are_parts else 0.0)
