"""The held-out rows: the scaling is fitted on them, and then the axes and checks are."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from .._common.checks import MIN_SAMPLES
from .._common.tensors import private_generator
from .._reading.labels import effective_count
from .._reading.reader import Reader
from .._reading.schema import Block
from .arrays import ArrayScaler, DataKind, Structure, as_kind, structure_of, unexamined
from .scaler import IdentityScaler, Points, Scaler
from .split import Settings, Split
from .tables import TableScaler

# Very wide rows are cut to 128 MB, but not to so few rows that nothing can be fitted.
_MOST_VALUES, _LEAST_ROWS = 2**25, 256
_FRESH_ROWS = 1024  # This many rows give a median distance to within about 2%.


class HeldOut:
    """Everything that a detector may use to fit itself. Making it fits the scaler.

    Args:
        blocks: The held-out rows.
        generator: The source of every random choice.
        population: The number of distinct real rows, if `split` covers only a random part of them.

    Attributes:
        structure: Which kind of data it is, and which values are columns, channels, steps or pixels.
        scaler: It turns a `Block` into `Points`.
        reader: It has read the rows, so it knows their texts. Its schema lists the columns that are left out.
    """

    def __init__(
        self,
        blocks: list[Block],
        split: Split,
        reader: Reader,
        settings: Settings,
        generator: torch.Generator,
        population: int | None = None,
    ) -> None:
        self.blocks, self.split, self.settings, self.generator = blocks, split, settings, generator
        self.population = population or len(split.numbers.unique_consecutive())
        self.structure, self.scaler = self._fit_scaler(reader)
        self.reader = reader.with_schema(unused=self.scaler.left_out(list(reader.schema.kinds or ())))

    def _fit_scaler(self, reader: Reader) -> tuple[Structure, Scaler]:
        schema, thorough = reader.schema, self.settings.thorough
        if schema.is_table:
            share = len(self.rows) / len(self.split.numbers)
            return unexamined(DataKind.TABLE), TableScaler.fit(self.rows, schema, thorough, share)
        if not thorough:
            return unexamined(DataKind.VECTORS), IdentityScaler()
        structure = structure_of(self.rows.values, schema.feature_shape, reader.computes_features)
        if self.settings.kind is not None:
            structure = as_kind(structure, DataKind(self.settings.kind), self.rows.values)
        return structure, ArrayScaler.fit(self.rows.values, structure, self.generator)

    @functools.cached_property
    def rows(self) -> Block:
        """A random part of the held-out rows, in random order and as they were read."""
        count, first = sum(map(len, self.blocks)), self.blocks[0]
        order = torch.randperm(count, generator=private_generator(self.settings.seed + 2), device="cpu")
        order = order[: max(_MOST_VALUES // first.width, _LEAST_ROWS)]
        result, start = first.map(lambda part: part.new_empty(len(order), *part.shape[1:])), 0
        for block in self.blocks:
            (here,) = ((order >= start) & (order < start + len(block))).nonzero(as_tuple=True)
            result.put(here, block[order[here] - start])
            start += len(block)
        return result

    @functools.cached_property
    def all_points(self) -> Points:
        """`rows`, scaled. The first `fresh` of them are for the bandwidths, and the rest are `points`."""
        rows = self.rows
        if self._in_fresh_group is not None:
            rows = rows[torch.cat([self._in_fresh_group.nonzero(), (~self._in_fresh_group).nonzero()])[:, 0]]
        return self.scaler(rows)

    @property
    def points(self) -> Points:
        """The scaled rows to fit on, in random order."""
        return self.all_points[self.fresh :]

    @property
    def fresh(self) -> int:
        """How many rows are kept back for the bandwidths, since fitted rows lie closer to a model than others do."""
        if self._in_fresh_group is not None:
            return int(self._in_fresh_group.sum())
        return max(min(len(self.all_points) // 3, _FRESH_ROWS), MIN_SAMPLES)

    @functools.cached_property
    def _in_fresh_group(self) -> Tensor | None:
        """A row also lies close to the fitted rows of its own group, so whole groups are kept back."""
        if (groups := self.rows.groups) is None:
            return None
        fresh = groups.cpu().unique(return_inverse=True)[1] % 3 == 0
        return fresh if MIN_SAMPLES <= fresh.sum() <= len(fresh) - MIN_SAMPLES else None

    @property
    def independent(self) -> float:
        """How many independent rows the held-out rows are worth, at the least."""
        return len(self.all_points) if self.rows.groups is None else effective_count(self.rows.groups)

    @functools.cached_property
    def every_row(self) -> list[Tensor]:
        """The compact form of every held-out row, block by block, without the limit on the size of `rows`."""
        return [self.scaler(block).compact for block in self.blocks]
