"""Keeps some rows of a stream of blocks, in bounded memory."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
import torch

from .images import channels_first
from .reader import Reader
from .schema import Block

# A block up to this size is copied faster than rows are chosen from it. So such blocks wait, and are taken together.
_SMALL_BYTES, _WAITING_BYTES = 2**19, 2**22


class Reservoir:
    """Keeps all the rows that it is given or, if they are too many, a uniformly random subset (Vitter's algorithm R).

    The same blocks always give the same subset. A kept row without a number gets its position in the stream.

    Args:
        most: The most rows to keep.
        most_bytes: Wide rows are fewer, so that they take this much memory. But they are never fewer than `least`.
        change: Turns the chosen rows into what is kept of them. It may move them to another device.
    """

    def __init__(
        self, most: int, most_bytes: float = math.inf, least: int = 1, change: Callable[[Block], Block] = copy.copy
    ) -> None:
        self._most, self._most_bytes, self._least, self._change = most, most_bytes, least, change
        self._kept: Block | None = None
        self._position = self._count = 0  # How many rows have come, and how many of them could have been kept.
        self._waiting: list[Block] = []
        self._waiting_bytes = 0

    def add(self, block: Block) -> None:
        size = _bytes_of(block)
        if size > _SMALL_BYTES or (self._waiting and _form(block) != _form(self._waiting[0])):
            self._settle()
        if size > _SMALL_BYTES:
            self._choose_from(block)
        elif size:
            self._waiting.append(block.clone())  # The caller may reuse its memory.
            self._waiting_bytes += size
            if self._waiting_bytes > _WAITING_BYTES:
                self._settle()

    def _settle(self) -> None:
        waiting, self._waiting, self._waiting_bytes = self._waiting, [], 0
        if waiting:
            self._choose_from(Block.join(waiting))

    @functools.cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(0)

    def _choose_from(self, block: Block) -> None:
        self._position += len(block)
        if block.numbers is None:
            numbers, rows = np.arange(self._position - len(block), self._position), np.arange(len(block))
            block = dataclasses.replace(block, numbers=torch.from_numpy(numbers))
        else:  # A row that a sampler has drawn several times counts once.
            rows = np.flatnonzero(np.diff(block.numbers.cpu().numpy(), prepend=-1))
        if self._kept is None and len(rows):
            self._kept = self._allocated(self._change(block[:1]))
        counts = self._count + np.arange(len(rows))
        slots = np.where(counts < self._most, counts, self._random.integers(counts + 1))
        # Of the rows that get the same slot, the last one stays.
        is_chosen = slots < self._most
        slots, places = np.unique(slots[is_chosen][::-1], return_index=True)
        if len(slots) and self._kept is not None:
            chosen = self._change(block[torch.from_numpy(rows[is_chosen][::-1][places])])
            if _shapes(chosen) != _shapes(self._kept):
                return  # `features` may take samples of many sizes.
            self._kept.put(torch.from_numpy(slots), chosen)
        self._count += len(rows)

    @property
    def room(self) -> int:
        """How many more rows can be added before any is dropped."""
        self._settle()
        return max(self._most - self._count, 0)

    def rows(self) -> Block:
        """The kept rows, in no particular order. There must be some."""
        self._settle()
        assert self._kept is not None
        return self._kept[: self._count].clone() if self.room else self._kept

    def __bool__(self) -> bool:
        return self._kept is not None or bool(self._waiting)

    def _allocated(self, row: Block) -> Block:
        self._most = int(min(self._most, max(self._most_bytes / _bytes_of(row), self._least)))
        return row.map(lambda part: part.new_empty(self._most, *part.shape[1:]))


def _bytes_of(block: Block) -> int:
    return sum(part.nbytes for part in block.tensors().values())


def _form(block: Block) -> list[tuple[str, torch.Size, torch.dtype]]:
    return [(name, part.shape[1:], part.dtype) for name, part in block.tensors().items()]


def _shapes(block: Block) -> dict[str, torch.Size]:
    return {name: part.shape[1:] for name, part in block.tensors().items()}


_SHOWN_BYTES = 2**26  # This holds 4,096 small images, or 1,300 thumbnails of photographs, with their features.
_MOST_SHOWN, _LEAST_SHOWN = 2**20, 128  # Even of the widest samples, enough rows are kept to choose a few from.


def rows_to_show(reader: Reader) -> Reservoir:
    """A reservoir for the rows that a figure or a page can show."""

    def shown(rows: Block) -> Block:
        if (form := reader.access.images) is not None:
            rows = dataclasses.replace(rows, samples=form.thumbnails(channels_first(rows.samples, "a sample")))
        return (rows if reader.computes_features else rows.bare()).to("cpu")  # Else its values are the samples.

    return Reservoir(_MOST_SHOWN, _SHOWN_BYTES, _LEAST_SHOWN, shown)


def rows_to_preview() -> Reservoir:
    """A reservoir for a few samples, on their device. They explain a difference, and show a mistake in the set-up."""
    return Reservoir(384, most_bytes=2**25, least=16)
