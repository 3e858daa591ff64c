"""All that is kept of a generated sample."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._common.tensors import Rowwise


@dataclass
class Projections(Rowwise):
    """Each field has the samples along its last dimension."""

    row_dim = -1
    values: Tensor  # (axes, rows)
    marks: Tensor | None = None  # (marks, rows): those of the counted checks.

    def stacked(self) -> Tensor:
        """All fields as one tensor, which is how they are stored and sent to other ranks."""
        return torch.cat([part.to(self.values) for part in self.tensors().values()])

    def unstacked(self, stacked: Tensor) -> Projections:
        """Projections with the same fields as these, from what `stacked` gave."""
        fields = self.tensors()
        return Projections(**dict(zip(fields, stacked.split(list(map(len, fields.values()))), strict=True)))
