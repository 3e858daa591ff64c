"""Rows as they leave the reader."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from .._common.tensors import Rowwise


@dataclass
class Block(Rowwise):
    values: Tensor  # (rows, d): the flattened features, or a table's cells, with zero for a blank.
    blanks: Tensor | None = None  # (rows, d): 1 for each blank cell of a table.
    labels: Tensor | None = None  # (rows,): the code of each label.
    numbers: Tensor | None = None  # (rows,): where in the real data each row is.
    samples: Tensor | None = None  # What the features were computed from, where that is still known.
    groups: Tensor | None = None  # (rows,): a code for the subject of each real row.
    condition: Tensor | None = None  # (rows, c): what each sample was asked to follow. NaN stands for a blank.

    def bare(self) -> Block:
        """Without the samples, which may be far larger than their features."""
        return replace(self, samples=None)

    @property
    def width(self) -> int:
        """How many values of the data one row has."""
        beside = (self.labels is not None) + (0 if self.condition is None else self.condition.shape[1])
        return self.values.shape[1] * (1 if self.blanks is None else 2) + beside

    @property
    def row_bytes(self) -> int:
        return self.width * self.values.element_size()
