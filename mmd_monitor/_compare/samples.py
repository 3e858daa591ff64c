"""What is kept beside the projections: samples to explain a difference, to show it, and to train the critic."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.tensors import hash_integers, private_generator
from .._data.images import channels_first
from .._data.reader import Reader
from .._data.schema import Block, Origins
from .._model.plan import Projections
from .._report import Report

_MOST_ROWS, _LEAST_ROWS = 384, 16  # Limits on the preview samples. A figure shows the eight most informative of them.
_MOST_VALUES = 2**22  # 16 MB, for large samples.
CRITIC_ROWS = 16_384  # A critic gets at most this many rows of each side, since it learns hardly more from more.
_CRITIC_VALUES = 2**25  # Wide samples give it fewer rows, which take 128 MB.
_SHOWN_BYTES = 2**26  # This holds 4,096 small images, or 1,300 thumbnails of photographs, with their features.
_LEAST_SHOWN = 128  # So many rows are kept of the very widest samples, to choose a few from.


class PreviewSamples:
    """Keeps a limited number of evenly spaced rows from all that are added, on their device. It is never saved.

    Args:
        also: Functions that get each block too.
    """

    def __init__(self, *also: Callable[[Block], None]) -> None:
        self._also = also
        self._kept: list[Block] = []
        self._seen, self._stride = 0, 1
        self._sample_shape = torch.Size()

    def add(self, block: Block, shape: tuple[int, ...]) -> None:
        """Adds a block. If the block has no samples, its features are kept instead, reshaped to `shape`."""
        for function in self._also:
            function(block)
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

    def take(self, other: PreviewSamples) -> None:
        self._kept, self._sample_shape = list(other._kept), other._sample_shape

    def contents(self) -> Block | None:
        return Block.join(self._kept) if self._kept else None


class CriticSamples(PreviewSamples):
    """Preview samples, plus a large random subset of the rows on the CPU for the critic."""

    def __init__(self) -> None:
        super().__init__()
        self._blocks: list[Block] = []
        self._share, self._generator = 1.0, private_generator(0)

    def add(self, block: Block, shape: tuple[int, ...]) -> None:
        if block.origins is not None:  # The critic must keep the windows of one block together.
            rows = torch.arange(self._seen, self._seen + len(block), device=block.origins.device)
            block = dataclasses.replace(block, groups=rows - Origins.of(block).rows_back)
        super().add(block, shape)
        self._blocks.append(self._thinned(block.without_pixels(), self._share).to("cpu", copy=True))
        if sum(map(len, self._blocks)) > max(min(CRITIC_ROWS, _CRITIC_VALUES // block.width), _MOST_ROWS):
            self._blocks, self._share = [self._thinned(Block.join(self._blocks), 0.5)], self._share / 2

    def blocks(self) -> list[Block]:
        return self._blocks

    def _thinned(self, block: Block, share: float) -> Block:
        return block[torch.rand(len(block), generator=self._generator, dtype=torch.float32, device="cpu") < share]


class ShownSamples:
    """Keeps the rows that a figure or a page can show, on the CPU: all of them, or a random part if they are many.

    Each row has its position in the data as `numbers`. The rows are never saved.
    """

    def __init__(self) -> None:
        self._kept: list[Block] = []
        self._seen, self._stride = 0, 1

    def add(self, block: Block, reader: Reader) -> None:
        if block.numbers is None:
            block = dataclasses.replace(block, numbers=torch.arange(self._seen, self._seen + len(block), device="cpu"))
        self._seen += len(block)
        block = self._thinned(block if reader.computes_features else block.bare())  # Else its values are the samples.
        if not len(block):
            return
        if reader.access.images is not None:
            block.samples = reader.access.images.thumbnails(channels_first(block.samples, "a sample"))
        if self._kept and _shapes(block) != _shapes(self._kept[0]):
            return  # `features` may take samples of many sizes.
        self._kept.append(block.to("cpu"))
        most = max(_SHOWN_BYTES // sum(part[0].nbytes for part in block.tensors().values()), _LEAST_SHOWN)
        while sum(map(len, self._kept)) > most:
            self._stride *= 2
            self._kept = [self._thinned(each) for each in self._kept]

    def contents(self) -> Block | None:
        self._kept = [Block.join(self._kept)] if self._kept else []
        return self._kept[0] if self._kept else None

    def _thinned(self, block: Block) -> Block:
        """Returns a copy of the rows to keep. A hash chooses them, so that a period in the data does no harm."""
        assert block.numbers is not None
        return block[(hash_integers(block.numbers) % self._stride == 0).nonzero()[:, 0]]


def _shapes(block: Block) -> list[torch.Size]:
    return [part.shape[1:] for part in block.tensors().values()]


class Evaluation(NamedTuple):
    """A report, and what is needed to show it."""

    report: Report
    projections: Projections
    samples: PreviewSamples | ShownSamples
    file_names: Sequence[str] = ()  # Of all samples, if they came from files.


class ScoredRows(NamedTuple):
    """The scored rows' values on each axis, row by row. The index has them only sorted on each axis."""

    values: Tensor  # (axes, rows)
    numbers: Tensor  # (rows,), on the CPU: each row's position in the real data.
    total: int  # The number of rows in the real data, or of steps in its recordings.
    starts: Tensor | None = None  # If the rows are windows, the position of the first step of each, by its number.

    def by_position(self, values: Tensor, fill: float) -> Tensor:
        """Turns a value for each scored row into one for each position in the real data. Other rows get `fill`."""
        positions = self.numbers.long() if self.starts is None else self.starts[self.numbers.long()]
        return values.new_full((self.total,), fill).index_put_((positions,), values)

    def state(self) -> dict[str, Any]:
        return {"values": self.values.cpu(), "numbers": self.numbers, "row_count": self.total, "starts": self.starts}
