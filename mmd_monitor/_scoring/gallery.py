"""A few samples that are kept beside their projections, so that a figure can show them."""

from __future__ import annotations

import dataclasses

import torch

from .._data.block import Block

_MOST_ROWS, _LEAST_ROWS = 384, 16  # A strip shows the eight most telling of them.
_MOST_VALUES = 2**22  # 16 MB, for large samples.


class Gallery:
    """Keeps evenly spaced rows of however many it is shown, on their device. It is never stored."""

    def __init__(self) -> None:
        self._kept: list[Block] = []
        self._seen, self._stride = 0, 1
        self._sample_shape = torch.Size()

    def add(self, block: Block, shape: tuple[int, ...]) -> None:
        """`shape` is that of the features, which stand in for samples that are no longer known."""
        samples = block.values.reshape(-1, *shape) if block.samples is None else block.samples
        if self._kept and samples.shape[1:] != self._sample_shape:
            return  # `features` may take samples of many sizes.
        self._sample_shape = samples.shape[1:]
        most = max(min(_MOST_ROWS, _MOST_VALUES // max(block.width, self._sample_shape.numel())), _LEAST_ROWS)
        while (self._seen + len(block)) > most * self._stride:
            self._stride *= 2
            self._kept = [Block.join(self._kept)[::2]] if self._kept else []
        rows = slice(-self._seen % self._stride, None, self._stride)
        self._kept.append(dataclasses.replace(block, samples=samples)[rows].clone())
        self._seen += len(block)

    def take(self, other: Gallery) -> None:
        self._kept, self._sample_shape = list(other._kept), other._sample_shape

    def contents(self) -> Block | None:
        return Block.join(self._kept) if self._kept else None
