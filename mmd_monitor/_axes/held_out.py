"""The rows that axes are fitted on."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from .._common.checks import MIN_SAMPLES
from .._common.tensors import private_generator
from .._reading.labels import effective_count
from .._reading.reader import Reader
from .._reading.schema import Block
from .._scaling.arrays import Structure
from .._scaling.scaler import Points, Space
from .._scaling.split import Settings

# Very wide rows are cut to 128 MB, but not to so few that nothing can be fitted.
_MOST_VALUES, _LEAST_ROWS = 2**25, 256
FRESH_ROWS = 1024  # They put a median distance within about 2%.


class Sample:
    """Held-out blocks, as they were read and in random order."""

    def __init__(self, blocks: list[Block], seed: int, population: int = 0) -> None:
        """`population` is the number of all real rows, if that is more."""
        self.blocks, self._seed, self.population = blocks, seed, population

    @functools.cached_property
    def shuffled(self) -> Block:
        """A random part of the rows. No copy of them all is made."""
        count, first = sum(map(len, self.blocks)), self.blocks[0]
        order = torch.randperm(count, generator=private_generator(self._seed + 2), device="cpu")
        order = order[: max(_MOST_VALUES // first.width, _LEAST_ROWS)]
        result, start = first.map(lambda part: part.new_empty(len(order), *part.shape[1:])), 0
        for block in self.blocks:
            (here,) = ((order >= start) & (order < start + len(block))).nonzero(as_tuple=True)
            result.put(here, block[order[here] - start])
            start += len(block)
        return result


@dataclass
class HeldOut:
    """All that a family may use to fit itself."""

    sample: Sample
    structure: Structure
    space: Space
    settings: Settings
    generator: torch.Generator  # For any random choice.
    reader: Reader  # It has read the rows, and knows their texts.

    @functools.cached_property
    def all_points(self) -> Points:
        """The rows in random order: first the fresh ones, then `points`."""
        rows = self.sample.shuffled
        if self._of_fresh_groups is not None:
            rows = rows[torch.cat([self._of_fresh_groups.nonzero(), (~self._of_fresh_groups).nonzero()])[:, 0]]
        return self.space(rows)

    @property
    def fresh(self) -> int:
        """Fitted rows lie closer to components and anchors than others do, so this many are kept for the bandwidths."""
        if self._of_fresh_groups is not None:
            return int(self._of_fresh_groups.sum())
        return max(min(len(self.all_points) // 3, FRESH_ROWS), MIN_SAMPLES)

    @property
    def independent(self) -> float:
        """How many independent rows all of them are worth, at the least."""
        groups = self.sample.shuffled.groups
        return len(self.all_points) if groups is None else effective_count(groups)

    @functools.cached_property
    def _of_fresh_groups(self) -> Tensor | None:
        """A row lies close to the fitted ones of its own group too, so the fresh rows are whole groups."""
        if (groups := self.sample.shuffled.groups) is None:
            return None
        fresh = groups.cpu().unique(return_inverse=True)[1] % 3 == 0
        return fresh if MIN_SAMPLES <= fresh.sum() <= len(fresh) - MIN_SAMPLES else None

    @property
    def points(self) -> Points:
        """The rows to fit on, in random order."""
        return self.all_points[self.fresh :]

    @functools.cached_property
    def every_row(self) -> list[Tensor]:
        """The compact form of all held-out rows, block by block, for a family that sets its own bandwidths."""
        return [self.space(block).compact for block in self.sample.blocks]
