"""Copies of a table's rows in which one column was drawn anew. That column can put them far from their originals."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from .._axes.held_out import HeldOut
from .._common.tensors import indices, scrambled
from .._reading.schema import Block, Keeper
from .._scaling.scaler import Points, Space
from .check import Census, Check, Tally
from .copies import MOST_ROWS, beyond_chance

_COLUMNS = range(4, 65)  # Fewer than three cells identify nobody, and among more, one column moves a row too little.
_MOST_HASHES = 2**20  # 8 MB.
_MOST_CHANCE = 0.15  # Where more real rows agree in all other columns, those do not identify a row.


@dataclass
class Redrawn(Check):
    """A sample counts if, but for one column, it equals a real row and no other."""

    kind = "redrawn"
    columns: Tensor  # Places in a block's values,
    free: Tensor  # and which of those may differ.
    hashes: Tensor  # Sorted: of the real rows without each free column, where no other row has the same.
    own_share: float = 0.0  # How many real rows pass for copies of the others,
    calibrated_on: int = 1  # and among how many that was counted.
    reach: float = 0.0  # How many more of a perfect copier's samples would be flagged.

    @classmethod
    def begin(cls, held_out: HeldOut, census: Census) -> list[Tally]:
        form = held_out.reader.form
        used = [i for i, name in enumerate(form.kinds or ()) if name not in form.unused]
        columns = indices(used) if form.is_table else held_out.structure.columns
        is_all = form.is_table or len(columns) == held_out.sample.shuffled.values.shape[1]
        return [_Tally(columns, held_out, census)] if is_all and len(columns) in _COLUMNS else []

    def mark(self, points: Points, space: Space) -> Tensor:
        hashes = _hashes(points.block.values[:, self.columns])[:, self.free].contiguous()
        at = torch.searchsorted(self.hashes, hashes).clamp_(max=len(self.hashes) - 1)
        return (self.hashes[at] == hashes).any(1)[None]

    def copied(self, marks: Tensor) -> float:
        # A generator that favours common values agrees with real rows more often by chance, too.
        excess = beyond_chance(marks[0], self.own_share, self.calibrated_on)
        return min(excess / self.reach, 1.0) if excess > 2 * self.own_share else 0.0


class _Tally:
    def __init__(self, columns: Tensor, held_out: HeldOut, census: Census) -> None:
        self._columns, self._population, self._device = columns, census.population, held_out.points.scaled.device
        self._keeper = Keeper(census.numbers, min(MOST_ROWS, _MOST_HASHES // len(columns)), held_out.settings.seed)

    def add(self, points: Points, scored: bool) -> None:
        block = points.block[self._keeper.wanted(points.block)]
        self._keeper.put(Block(block.values.cpu()[:, self._columns].float(), numbers=block.numbers))

    def finish(self) -> Check | None:
        hashes = _hashes(self._keeper.rows().values)
        _, places, counts = hashes.unique(return_inverse=True, return_counts=True)
        counts = counts[places]
        (free,) = ((counts > 1).double().mean(0) < _MOST_CHANCE).nonzero(as_tuple=True)
        if not len(free):
            return None
        # Without a real row, its twin would be single, and so would pass for the original of a copy.
        single, twins = counts[:, free] == 1, int((counts[:, free] == 2).any(1).sum())
        check = Redrawn(
            self._columns, free, hashes[:, free][single].sort().values, (twins + 1) / len(hashes), len(hashes)
        )
        reach = (int(single.sum(0).max()) - twins) / self._population
        return dataclasses.replace(check, reach=reach).to(self._device) if reach > 0 else None


def _hashes(cells: Tensor) -> Tensor:
    """(rows, columns): of each row without each of its cells."""
    bits = (cells.float() + 0.0).contiguous().view(torch.int32).long()  # Adding 0 clears a −0.
    terms = scrambled(bits + (torch.arange(1, cells.shape[1] + 1, device=cells.device) << 33))
    return terms.sum(1, keepdim=True) - terms
