"""Keeping a random part of the real rows, whatever the order in which they are read."""

from __future__ import annotations

import torch
from torch import Tensor

from .._common.tensors import private_generator
from .block import Block


class Keeper:
    """Keeps up to `most` of the distinct rows `numbers` on the CPU, chosen at random, in their order."""

    def __init__(self, numbers: Tensor, most: int, seed: int) -> None:
        distinct = numbers.unique_consecutive()
        if len(distinct) > most:
            order = torch.randperm(len(distinct), generator=private_generator(seed + 1), device="cpu")
            distinct = distinct[order < most]
        self._numbers, self._filled = distinct, torch.zeros(len(distinct), dtype=torch.bool, device="cpu")
        self._rows: Block | None = None

    def wanted(self, block: Block) -> slice | Tensor:
        """Which of its rows to keep."""
        (wanted,) = (self._numbers[self._places(block)] == _numbers_of(block)).nonzero(as_tuple=True)
        return slice(None) if len(wanted) == len(block) else wanted

    def put(self, block: Block) -> None:
        """Takes rows that are wanted."""
        places, block = self._places(block), block.to("cpu")
        if self._rows is None:
            self._rows = block.map(lambda part: part.new_empty(len(self._numbers), *part.shape[1:]))
        self._rows.put(places, block)
        self._filled[places] = True

    def rows(self) -> Block:
        assert self._rows is not None
        return self._rows if self._filled.all() else self._rows[self._filled]

    def _places(self, block: Block) -> Tensor:
        return torch.searchsorted(self._numbers, _numbers_of(block)).clamp_(max=len(self._numbers) - 1)


def _numbers_of(block: Block) -> Tensor:
    assert block.numbers is not None
    return block.numbers.cpu()
