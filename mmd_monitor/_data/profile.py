"""What reading the real data has shown, so that generated data is read alike."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._state import Stored
from .._tensors import indices

_MOST_FLAGS, _SUMMED = 4096, 128


@dataclass
class Profile(Stored):
    """It holds no real row."""

    shape: list[int] | None = None  # Of one sample's features.
    input_shape: list[int] | None = None  # Of one sample, before `features`.
    input_dtype: str | None = None  # The precision in which `features` gets floats.
    sample_dtype: str = "float32"
    columns: list[str] | None = None  # The names, if real is a data frame,
    takes_frame: bool = False  # and whether `features` gets it as such.
    kinds: dict[str, str] | None = None  # Each column's kind, if what is compared is a table,
    unused: list[str] = field(default_factory=list)  # and the columns that are left out.
    pictures: bool = False  # Whether real consists of PIL images.
    low: float = math.inf  # The range of the samples' values.
    high: float = -math.inf
    flags: list[int] | None = None  # The values of a flattened sample that are 0 or 1 in every row,
    ones: list[int] | None = None  # and how often they are 1.
    rows: int = 0
    sums: tuple[float, float] = (0.0, 0.0)  # Of some of each sample's values, and of their squares.

    def observe(self, samples: Tensor) -> None:
        """Takes real samples, before `features`."""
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
