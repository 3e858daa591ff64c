"""The modes of the data: where the samples lie on the leading components, and which small clusters they have lost."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._axes.geometry import cluster, exact_product
from .._common.constants import CHANCE, LOST, SIGNIFICANT, THIN
from .._common.tensors import effective_count, random_subset
from .._data.arrays import ArrayScaler
from .._data.reservoir import Reservoir
from .._data.scaler import Points, Scaler, TableScaler, count_sketch, unclipped
from .._data.schema import Block
from .._data.split import HeldOut
from .._estimate.matrix import EmbeddingIndex, EmbeddingTest, kernel_noise
from .._estimate.pairs import PointSets, RealPairs, kernel_ratio
from .._report import Finding
from .check import Accumulator, Check, FailedCheck, Part
from .missing import lost, missing_part

_CELLS = 96  # Each cell then holds about 1% of the data, which is forty samples of an evaluation.
# The rows needed per cell, and the most rows to cluster. More would not move the centres.
_LEAST_ROWS, _MOST_ROWS = 10, 3000
_COMPONENTS = 16  # Later components are mostly noise.


_KEPT_ROWS = 8192  # The most real rows to keep the scores of, which is more than an evaluation has samples.
_PAIRED_ROWS, _KERNEL_ROWS = 512, 2048  # These give a share of 0.1% of the pairs to within 10%, and the kernel to 5%.
_VARIES = 0.01  # A mean value with a smaller spread is constant, as in data that is centred sample by sample.
_LEVEL_KEPT = 0.8  # A collapse leaves about half of that spread at most.
_FAR_OUT = 1.5  # Beyond this root mean square, the scaling's soft clip takes a sample's variety away. So it is undone.
_FARTHEST = 1e6  # A sample is scaled down to this size, so that the squares of its scores stay finite.


@dataclass
class Modes(Check):
    """Gives each sample's scores on the leading components, which hold its content and little of its noise.

    It counts the samples in each of many small k-means cells, and reports the cells that the generator has lost.
    `_compare/variety.py` measures the diversity on the same scores.
    """

    stored_name = "modes"
    mean: Tensor
    basis: Tensor
    centres: Tensor
    counts: Tensor
    independence: float
    cells: Tensor  # The cell of each real row by its position, or −1 if the row is not scored.
    real: Tensor | None = None  # The scores of some scored rows. References before format 9 lack them.
    groups: Tensor | None = None  # Of those rows, if they have any.
    positions: Tensor | None = None  # Of those rows, in the real data.
    unclips: bool = False  # Whether the soft clip of far samples is undone, as it is from format 9 on.
    level_spread: float = 0.0  # Of the mean values of real series or images. If it is not 0, that mean is a last mark.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Accumulator]:
        check, scaler = cls._fit(held_out), held_out.scaler
        reservoir = Reservoir(min(_KEPT_ROWS, len(held_out.split.scored)))

        def add(points: Points, scored: bool) -> None:
            if scored:
                scores = check.scores(check.mark(points, scaler))
                own = check.cells_of(scores)
                check.counts.add_(own.bincount(minlength=len(check.counts)))
                check.cells[points.block.positions.to(own.device)] = own.to(check.cells.dtype)
                reservoir.add(Block(scores, groups=points.block.groups, labels=points.block.positions.to(own.device)))

        def finish() -> Check:
            kept = reservoir.rows()
            groups = kept.groups
            if groups is None and kept.labels is not None and len(kept.labels.unique()) < len(kept):
                groups = kept.labels  # A weighted sampler has drawn some rows twice.
            numbered = None if groups is None else groups.unique(return_inverse=True)[1]
            return dataclasses.replace(check, real=kept.values, groups=numbered, positions=kept.labels)

        return [Accumulator(finish, add)]

    @classmethod
    def _fit(cls, held_out: HeldOut) -> Modes:
        rows = held_out.all_points.compact[:_MOST_ROWS]
        count = min(_CELLS, max(len(rows) // _LEAST_ROWS, 1))
        clusters = cluster(rows, _COMPONENTS, count, held_out.new_generator(), spread_out=True, is_scaled=True)
        mean, basis, centres = clusters.mean.float(), clusters.basis.float(), clusters.centres.float()
        counts = centres.new_zeros(len(centres), dtype=torch.int64)
        cells = centres.new_full((int(held_out.split.numbers.max()) + 1,), -1, dtype=torch.int8)
        level = 0.0 if held_out.structure.grid is None else float(held_out.all_points.scaled.mean(1).std())
        independence = held_out.split.independence
        return cls(
            mean, basis, centres, counts, independence, cells, unclips=True, level_spread=level * (level > _VARIES)
        )

    @property
    def mark_count(self) -> int:
        return self.basis.shape[1] + bool(self.level_spread)

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        """Equal samples get equal scores."""
        scaled, compact = points.scaled, points.compact
        (far,) = (torch.linalg.vector_norm(scaled, dim=1) > _FAR_OUT * scaled.shape[1] ** 0.5).nonzero(as_tuple=True)
        if self.unclips and len(far):
            assert isinstance(scaler, ArrayScaler | TableScaler)
            linear = unclipped(scaled[far].double())
            linear /= (linear.abs().amax(1, keepdim=True) / _FARTHEST).clamp(min=1)
            scaled = scaled.index_copy(0, far, linear.float())
            compact = count_sketch(scaled, scaler.signs)
        scores = exact_product(compact - self.mean, self.basis.double()).T.float()
        return torch.cat([scores, scaled.mean(1)[None]]) if self.level_spread else scores

    def scores(self, marks: Tensor) -> Tensor:
        """The scores among the marks, shaped (rows, components)."""
        return marks[: self.basis.shape[1]].T.float()

    def keeps_levels(self, marks: Tensor) -> bool:
        """Whether the samples' mean values vary as real ones do. Blur keeps that, and a collapse does not."""
        return bool(self.level_spread and marks[-1].std() > _LEVEL_KEPT * self.level_spread)

    def cells_of(self, scores: Tensor) -> Tensor:
        """The cell of each of (rows, components)."""
        centres = self.centres.to(scores.device)
        return torch.addmm(centres.square().sum(1), scores, centres.T, alpha=-2).argmin(1)

    def failures(self, marks: Tensor, failed_before: Sequence[Finding], independence: float) -> list[FailedCheck]:
        part = self.rare_part(self.scores(marks), independence, LOST, CHANCE)
        return [] if part is None else [part]

    def rare_part(self, scores: Tensor, independence: float, times: float, level: float) -> FailedCheck | None:
        """If any cell is `times` too rare at this level of chance, returns the part that all thin cells make."""
        real, cells = self.counts.cpu(), self.cells_of(scores)
        generated, n, m = cells.bincount(minlength=len(real)), int(real.sum()), len(cells)
        are_rare = functools.partial(lost, real, generated, n, m, self.independence, independence)
        if not are_rare(times, level).any():
            return None
        gone = are_rare(THIN, SIGNIFICANT * len(real))
        finding = missing_part(int(real[gone].sum()) / n, int(generated[gone].sum()), m)
        return FailedCheck(finding, Part(gone[cells], pad(gone, (0, 1))[self.cells.cpu().long()]))

    @functools.cached_property
    def pairs(self) -> RealPairs:
        """The pairs of real rows. Those within a group count too, since samples may come in groups as well."""
        assert self.real is not None
        return RealPairs(one_set(self.real, None, self.groups))

    @functools.cached_property
    def index(self) -> EmbeddingIndex:
        """The real rows under the kernel that measures diversity."""
        assert self.real is not None
        some, bandwidth = random_subset(len(self.real), _KERNEL_ROWS), math.sqrt(float(self.pairs.widths) / 2)
        rows, groups = self.real[some] / bandwidth, None if self.groups is None else self.groups[some]
        return EmbeddingIndex.build(rows, groups, bandwidth, 1.0, kernel_noise(rows)[1])

    def kernel_test(self, scores: Tensor) -> tuple[EmbeddingTest, float]:
        """The test of independent samples under that kernel, and the ratio of the real to their own mean kernel."""
        rows = scores[random_subset(len(scores), _KERNEL_ROWS)].to(self.index.rows) / self.index.bandwidth
        test = self.index.compare(rows, is_narrow=True)
        return test, float(kernel_ratio(*test.mean_kernels))


def one_set(scores: Tensor, apart: Tensor | None, groups: Tensor | None) -> PointSets:
    """Some of these rows as one set. Only rows with different values of `apart` make a pair."""
    some = random_subset(len(scores), _PAIRED_ROWS)
    independent = len(some) if groups is None else effective_count(groups[some])
    owners = some if apart is None else apart.cpu()[some]
    return PointSets(scores[some].cpu()[None], owners[None], torch.tensor([float(independent)], device="cpu"))
