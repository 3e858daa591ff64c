"""The modes of the data: where the samples lie on the leading components, and which small clusters they have lost."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._axes.geometry import cluster
from .._data.scaler import Points, Scaler
from .._data.split import HeldOut
from .._report import Finding
from .check import Accumulator, Check, FailedCheck, Part
from .missing import lost, missing_part

_CELLS = 96  # Each cell then holds about 1% of the data, which is forty samples of an evaluation.
# The rows needed per cell, and the most rows to cluster. More would not move the centres.
_LEAST_ROWS, _MOST_ROWS = 10, 3000
_COMPONENTS = 16  # Later components are mostly noise.


@dataclass
class LostClusters(Check):
    """Counts the samples in each of many small k-means cells, and reports the cells that the generator has lost."""

    stored_name = "modes"
    mean: Tensor
    basis: Tensor
    centres: Tensor
    counts: Tensor
    independence: float
    cells: Tensor  # The cell of each real row by its position, or −1 if the row is not scored.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Accumulator]:
        rows = held_out.all_points.compact[:_MOST_ROWS]
        count = min(_CELLS, len(rows) // _LEAST_ROWS)
        if count < 2:
            return []
        clusters = cluster(rows, _COMPONENTS, count, held_out.new_generator(), spread_out=True, is_scaled=True)
        mean, basis, centres = clusters.mean.float(), clusters.basis.float(), clusters.centres.float()
        counts = centres.new_zeros(len(centres), dtype=torch.int64)
        cells = centres.new_full((int(held_out.split.numbers.max()) + 1,), -1, dtype=torch.int8)
        check, scaler = cls(mean, basis, centres, counts, held_out.split.independence, cells), held_out.scaler

        def add(points: Points, scored: bool) -> None:
            if scored:
                own = check.mark(points, scaler)[0]
                counts.add_(own.bincount(minlength=len(counts)))
                cells[points.block.positions.to(cells.device)] = own.to(cells.dtype)

        return [Accumulator(lambda: check, add)]

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        scores = (points.compact - self.mean) @ self.basis
        return torch.addmm(self.centres.square().sum(1)[:, None], self.centres, scores.T, alpha=-2).min(0).indices[None]

    def failures(self, marks: Tensor, failed_before: Sequence[Finding], independence: float) -> list[FailedCheck]:
        real, m = self.counts.cpu(), marks.shape[1]
        generated = marks[0].long().cpu().bincount(minlength=len(real))
        gone = lost(real, generated, int(real.sum()), m, self.independence, independence)
        if not gone.any():
            return []
        finding = missing_part(int(real[gone].sum()) / int(real.sum()), int(generated[gone].sum()), m)
        rows = pad(gone, (0, 1))[self.cells.cpu().long()]
        return [FailedCheck(finding, Part(gone[marks[0].long()], rows))]
