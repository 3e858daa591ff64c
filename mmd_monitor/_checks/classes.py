"""Records the class of each real row and of each sample. `_compare/classes.py` judges the classes."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._data.labels import label_names
from .._data.scaler import Points, Scaler
from .._data.schema import Block
from .._data.split import HeldOut
from .check import Accumulator, Check


@dataclass
class Classes(Check):
    """Marks each sample with the index of its class, or with −1 if no real row has its label."""

    stored_name = "classes"
    codes: Tensor  # Sorted.
    names: list[str]
    of_rows: Tensor  # The class of each real row, by its position.
    held_out: Tensor  # How many rows of each class are not scored.
    independence: float

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Accumulator]:
        if held_out.rows.labels is None:
            return []
        split, texts = held_out.split, held_out.reader.label_texts
        labels = torch.zeros(int(split.numbers.max()) + 1, dtype=torch.float32, device="cpu")

        def add(points: Points, scored: bool) -> None:
            assert points.block.labels is not None
            labels[points.block.positions] = points.block.labels.float().cpu()

        def finish() -> Check:
            codes = labels[split.numbers].unique()
            of_rows = torch.searchsorted(codes, labels).int()
            all_rows, scored = (of_rows[rows].bincount(minlength=len(codes)) for rows in (split.numbers, split.scored))
            return cls(codes, label_names(codes.tolist(), texts), of_rows, all_rows - scored, split.independence)

        return [Accumulator(finish, add)]

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        return self.of_block(points.block)[None]

    def of_block(self, block: Block) -> Tensor:
        assert block.labels is not None
        labels, codes = block.labels.float().contiguous(), self.codes.to(block.labels.device)
        classes = torch.searchsorted(codes, labels).clamp_(max=len(codes) - 1)
        return torch.where(codes[classes] == labels, classes, -1)
