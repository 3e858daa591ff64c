"""What the real samples' values are like, for the warnings and to know the data again."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from .._common.storage import Stored
from .._common.tensors import indices
from .block import Block

_MOST_FLAGS = 4096  # Wider samples are images or sound, whose values are no columns of flags.
_SUMMED = 128  # So many values of each sample tell two data sets apart.


@dataclass
class Profile(Stored):
    """It holds no real row."""

    low: float = math.inf  # The range of the samples' values.
    high: float = -math.inf
    flags: list[int] | None = None  # The values of a flattened sample that are 0 or 1 in every row,
    ones: list[int] | None = None  # and how often they are 1.
    rows: int = 0
    sums: tuple[float, float] = (0.0, 0.0)  # Of some of each sample's values, and of their squares.

    def observe(self, block: Block) -> None:
        """Looks at the samples, before `features`."""
        if (samples := block.samples) is None:
            return
        flat = samples.reshape(len(samples), -1)
        flat = flat if flat.is_floating_point() or flat.dtype == torch.uint8 else flat.float()
        low, high = torch.stack(flat.aminmax()).tolist()
        some = flat[:, :: flat.shape[1] // _SUMMED | 1].cpu().double()
        self.sums = (self.sums[0] + float(some.sum()), self.sums[1] + float(some.square().sum()))
        self.low, self.high, self.rows = min(self.low, low), max(self.high, high), self.rows + len(flat)
        if self.flags is None:
            self.flags = list(range(flat.shape[1])) if flat.shape[1] <= _MOST_FLAGS else []
            self.ones = [0] * len(self.flags)
        if self.flags and self.ones:
            flat = flat if len(self.flags) == flat.shape[1] else flat[:, indices(self.flags)]
            ones, zeros = (flat == 1).sum(0).tolist(), (flat == 0).sum(0).tolist()
            kept = [i for i in range(len(ones)) if ones[i] + zeros[i] == len(flat)]
            self.flags, self.ones = [self.flags[i] for i in kept], [self.ones[i] + ones[i] for i in kept]

    def binary_columns(self) -> list[int]:
        """Those that plainly take both values."""
        pairs = zip(self.flags or (), self.ones or (), strict=True)
        return [i for i, ones in pairs if min(ones, self.rows - ones) >= max(self.rows / 200, 5)]
