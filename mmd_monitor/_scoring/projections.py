"""All that is kept of a generated sample."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._rows import Rowwise


@dataclass
class Projections(Rowwise):
    """Each field has the samples along its last dimension."""

    row_dim = -1
    values: Tensor  # (axes, rows)
    copied: Tensor | None = None  # (rows,): 1 for what looks like a copy of a real row.

    def stacked(self) -> Tensor:
        """All fields as one tensor, which is how they are stored and sent to other ranks."""
        return torch.cat([torch.atleast_2d(part).to(self.values) for part in self.tensors().values()])

    def unstacked(self, stacked: Tensor) -> Projections:
        """Projections with the same fields as these, from what `stacked` gave."""
        fields = self.tensors()
        parts = stacked.split([part.shape[:-1].numel() for part in fields.values()])
        pairs = zip(fields.items(), parts, strict=True)
        return Projections(**{name: part if like.ndim == 2 else part[0] for (name, like), part in pairs})
