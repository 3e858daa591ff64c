"""Small, distinct parts of the data that a generator has lost."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from .._axes.held_out import HeldOut
from .._common.geometry import k_means, principal_components, spread_out
from .._report import Fault
from .._scaling.scaler import Points, Space
from .check import Census, Check, Tally
from .tallies import CodeTally, lost, shortfall

_CELLS = 96  # One of them then holds about 1% of the data, which is forty samples of an evaluation.
_LEAST_ROWS, _MOST_ROWS = 10, 3000  # For a cell, and in all: more would not move the centres.
_COMPONENTS = 16  # Cells are found on these, since in all dimensions noise decides a distance.


@dataclass
class Modes(Check):
    """How many samples fall into each of many k-means cells."""

    kind = "modes"
    mean: Tensor
    basis: Tensor
    centres: Tensor
    counts: Tensor
    independence: float

    @classmethod
    def begin(cls, held_out: HeldOut, census: Census) -> list[Tally]:
        rows = held_out.all_points.compact[:_MOST_ROWS]
        count, mean = min(_CELLS, len(rows) // _LEAST_ROWS), rows.mean(0)
        if count < 2:
            return []
        basis = principal_components([rows], mean.double(), min(_COMPONENTS, len(mean)), held_out.generator).float()
        centres = k_means(spread_out(((rows - mean) @ basis).double(), count, held_out.generator), count).float()
        empty = cls(mean, basis, centres, centres.new_zeros(len(centres), dtype=torch.int64), census.independence)

        def conclude(cells: Tensor, counts: Tensor) -> Check:
            return dataclasses.replace(empty, counts=empty.counts.index_add(0, cells, counts))

        return [CodeTally(functools.partial(empty.mark, space=held_out.space), conclude)]

    def mark(self, points: Points, space: Space) -> Tensor:
        scores = (points.compact - self.mean) @ self.basis
        return torch.addmm(self.centres.square().sum(1), scores, self.centres.T, alpha=-2).argmin(1)[None]

    def faults(self, marks: Tensor) -> list[Fault]:
        real, m = self.counts.cpu(), marks.shape[1]
        generated = marks[0].long().cpu().bincount(minlength=len(real))
        gone = lost(real, generated, int(real.sum()), m, self.independence)
        if not gone.any():
            return []
        share = int(real[gone].sum()) / int(real.sum())
        counts = shortfall(int(generated[gone].sum()), share * m, m)
        return [Fault(f"a part that holds {share:.1%} of the real data is lost: {counts}", share)]
