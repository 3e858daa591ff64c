"""Arrays on a common scale."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._common.tensors import standard_normal
from .._reading.schema import Block
from .points import Layout, Points, Space
from .scaling import folded, probe, scales, tamed
from .structure import Structure, by_index


@dataclass
class ArraySpace(Space):
    """A centre and a spread for each value. The pixels of an image or the steps of a series share theirs."""

    centre: Tensor  # (d,)
    spread: Tensor  # (d,)
    signs: Tensor  # (d,), for folding.
    columns: Tensor  # Which values are columns with axes of their own.
    shape: list[int]  # The shape of a sample, without dimensions of size one.
    channel_dim: int | None

    @classmethod
    def fit(cls, rows: Tensor, structure: Structure, generator: torch.Generator) -> ArraySpace:
        """`rows` are in random order."""
        device, rows, own = rows.device, probe(rows), structure.own_scale
        centre, spread = rows.new_empty(2, rows.shape[1])
        if structure.channel_dim is not None:
            by_channel = scales(by_index(rows.view(-1, *structure.shape), structure.channel_dim))
            for full, part in zip((centre, spread), by_channel, strict=True):
                full.view(structure.shape).movedim(structure.channel_dim, -1)[...] = part
        elif len(own) < rows.shape[1]:
            shared = torch.ones_like(centre, dtype=torch.bool).index_fill_(0, own, False)
            centre[:], spread[:] = scales(rows[:, shared].reshape(1, -1))
        if len(own):
            centre[own], spread[own] = scales(rows.T[own])
        signs = standard_normal(generator, rows.shape[1]).sign().float()
        return cls(centre, spread, signs, structure.columns, structure.shape, structure.channel_dim).to(device)

    @property
    def is_scaled(self) -> bool:
        return True

    def __call__(self, block: Block) -> Points:
        scaled = tamed(block.values, self.centre, self.spread)
        return Points(block, scaled, folded(scaled, self.signs))

    def reordered(self, points: Points, order: Tensor) -> Tensor:
        if self.centre[order].equal(self.centre) and self.spread[order].equal(self.spread):
            return folded(points.scaled.index_select(1, order), self.signs)
        return self(Block(points.block.values.index_select(1, order))).compact

    def layout(self) -> Layout:
        numbers = self.columns.tolist()
        owners = torch.arange(len(numbers), device=self.columns.device)
        return Layout(
            [f"column{i}" for i in numbers], [f"column {i}" for i in numbers], self.columns, owners, len(numbers)
        )
