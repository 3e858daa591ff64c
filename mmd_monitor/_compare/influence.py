"""What each row and sample adds to the score. That gives the score's error, ties, and scores for single samples."""

import math
from collections.abc import Iterable, Iterator
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.constants import TIE_SAFETY
from .._common.tensors import order_of_rows, per_block, random_subset, sort_rows
from .._estimate.index import kernel_sums
from .._estimate.scan import rate_of
from .._model.fitted import Fitted
from .._report import RankedCandidate, Report, SampleScores, copy_penalty, log_slope
from .measurements import Evaluation, Measurements

# A variance is measured on this many rows of each side, and a mean kernel on half as many quantiles. That gives a
# standard error to within about 5%, in a few milliseconds. A ranking is made only once, and takes more rows.
_ROWS, _RANKING_ROWS = 384, 4096


class Influence(NamedTuple):
    """The first-order error of the logarithm of a score.

    Attributes:
        real: What each of some real rows adds to it. Two generators share these rows, so their common error cancels.
        generated_variance: The variance that the generated samples cause.
    """

    real: Tensor
    generated_variance: float


def _influence_on_score(measured: Measurements, report: Report, rows: int) -> Influence:
    """Sums the witness functions of all axes, each weighted by the derivative of the score's logarithm."""
    fitted, values, embedding = measured.fitted, measured.values, measured.embedding
    groups = None if measured.blocks is None else measured.blocks.groups
    n, m = fitted.n, values.shape[1]
    has_groups = fitted.index.effective_groups is not None  # The variance between groups needs whole groups.
    some_real = random_subset(n, n if has_groups else rows)
    some_samples = random_subset(m, rows if groups is None else m)
    real = fitted.scored.values.index_select(1, some_real.to(fitted.device))
    points = torch.cat([real, values[:, some_samples].to(real.dtype)], 1)
    scored = report._scored_aspects
    weights, aspects = _mean_by_aspect(fitted, scored), list(scored.values())
    witness = weights.new_zeros(len(aspects), points.shape[1])
    if list(scored) != ["embedding"]:  # Otherwise no other axis counts in the score.
        x, y = (_quantiles(side, rows // 2) for side in (fitted.index.values, measured.ordered))
        for axes, to_real, to_generated in _mean_kernels(fitted.index.bandwidths, points, x, y):
            witness += weights[:, axes] @ (to_generated - to_real)
    witness = witness.cpu()
    if embedding is not None:
        witness[list(scored).index("embedding")] = torch.cat(
            [embedding.real[some_real], embedding.generated[some_samples]]
        )
    of_real, of_generated = (2 * witness).tensor_split([real.shape[1]], 1)

    def generated_variance(terms: Tensor) -> Tensor:
        return terms.var(1) / m if groups is None else _variance_between(groups, terms)

    errors = (_variance_of_mean(fitted, of_real) + generated_variance(of_generated)).sqrt().tolist()
    sizes = [aspect.mmd2 + (report._class_distance or 0.0) * (name == "labels") for name, aspect in scored.items()]
    slopes = [log_slope(size, error) / len(aspects) for size, error in zip(sizes, errors, strict=True)]
    slope = of_real.new_tensor(slopes)
    return Influence(slope @ of_real, float(generated_variance((slope @ of_generated)[None])))


def score_std(measured: Measurements, report: Report) -> float:
    real, generated_variance = _influence_on_score(measured, report, _ROWS)
    return report.score * math.sqrt(float(_variance_of_mean(measured.fitted, real[None])) + generated_variance)


def _quantiles(ordered: Tensor, count: int) -> Tensor:
    size = ordered.shape[1]
    return ordered if size <= count else ordered[:, (2 * torch.arange(count, device="cpu") + 1) * size // (2 * count)]


def _mean_by_aspect(fitted: Fitted, aspects: Iterable[str]) -> Tensor:
    """Returns the matrix (aspects, axes) that takes the mean over each aspect's axes. It is zero for "embedding"."""
    members = [[axis.role.aspect == name for axis in fitted.axes] for name in aspects]
    weights = torch.tensor(members, dtype=torch.float64, device="cpu")
    return (weights / weights.sum(1, keepdim=True).clamp(min=1)).to(fitted.device)


def _mean_kernels(
    bandwidths: list[float], points: Tensor, x: Tensor, y: Tensor
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Yields some axes at a time, with each point's mean kernel to the sorted values `x` and to `y` on them."""
    rates = [[rate_of(bandwidth)] for bandwidth in bandwidths]
    rate = torch.tensor(rates, dtype=torch.float64, device=points.device)
    size = per_block(64 * max(points.shape[1], x.shape[1], y.shape[1]), points.device)
    for axes in (slice(start, start + size) for start in range(0, len(points), size)):
        order = order_of_rows(points[axes])  # Searching for sorted points takes a third of the time.
        own = points[axes].gather(1, order).double()
        means = (kernel_sums(own, side[axes].double(), rate[axes]) / side.shape[1] for side in (x, y))
        to_x, to_y = (torch.empty_like(own).scatter_(1, order, each) for each in means)
        yield axes, to_x, to_y


def _variance_of_mean(fitted: Fitted, terms: Tensor) -> Tensor:
    """For each row of `terms`, which has an entry for some real rows, the variance of its mean over all real rows."""
    groups = fitted.index.groups
    return terms.var(1) / fitted.independent if groups is None else _variance_between(groups.cpu(), terms)


def _variance_between(groups: Tensor, terms: Tensor) -> Tensor:
    """The variance of the mean of each row of `terms`, if only whole groups of its entries are independent."""
    count = int(groups.max()) + 1
    sums = terms.new_zeros(len(terms), count).index_add_(1, groups, terms - terms.mean(1, keepdim=True))
    return sums.square().sum(1) * count / (count - 1) / len(groups) ** 2


class Contest:
    """Ranks several generators by their score plus their share of copies. It keeps the samples of only the best."""

    def __init__(self, fitted: Fitted) -> None:
        self.reports: dict[str, Report] = {}
        self.best: tuple[Evaluation, str] | None = None
        self._fitted, self._influences = fitted, dict[str, Influence]()

    def add(self, name: str, evaluation: Evaluation) -> None:
        self.reports[name] = report = evaluation.report
        if self.best is None or _ranked_value(report) < _ranked_value(self.best[0].report):
            self.best = evaluation, name
        if self._fitted.scored.are_known:  # Without the rows there is no test, and no candidate is tied.
            self._influences[name] = _influence_on_ranking(
                Measurements(self._fitted, evaluation.projections).in_real_shares(), report
            )

    def ranking(self) -> list[RankedCandidate]:
        """Sorts the candidates, and tests each against the first."""
        ordered = sorted(self.reports, key=lambda name: _ranked_value(self.reports[name]))
        return [RankedCandidate(name, self.reports[name], self._p_value(name, ordered[0])) for name in ordered]

    def _p_value(self, name: str, best: str) -> float:
        gap = math.log(_ranked_value(self.reports[name]) / _ranked_value(self.reports[best]))
        if gap <= 0 or not self._influences:
            return float(gap <= 0)
        own, first = self._influences[name], self._influences[best]
        variance = float(_variance_of_mean(self._fitted, (own.real - first.real)[None]))
        error = TIE_SAFETY * math.sqrt(variance + own.generated_variance + first.generated_variance)
        # The first was chosen by its score, so the test allows for every pair that could have been compared.
        return min(2 * math.comb(len(self.reports), 2) * NormalDist().cdf(-gap / error), 1.0) if error else 0.0


def _ranked_value(report: Report) -> float:
    return report.score + copy_penalty(report)


def _influence_on_ranking(measured: Measurements, report: Report) -> Influence:
    influence = _influence_on_score(measured, report, _RANKING_ROWS)
    copied, value = copy_penalty(report), _ranked_value(report)
    share = report.score / value  # The score's share of the value, and so of its logarithm's error.
    variance = (
        share**2 * influence.generated_variance + copied * max(1 - copied, 0.01) / len(measured.projections) / value**2
    )
    return Influence(share * influence.real, variance)


def _log_ratios(fitted: Fitted, points: Tensor, values: Tensor, axes: slice) -> Iterator[tuple[slice, Tensor]]:
    """Yields some of the `axes` at a time, with the logarithm of the generated over the real density at each point.

    Both `points` and the samples' `values` are shaped (all axes, rows). The densities are the two mean kernels.
    """
    points, ordered = points[axes].to(fitted.device), sort_rows(values[axes].to(fitted.device))
    one_row = 1 / min(fitted.n, values.shape[1])
    # A rule's kernel is wide only so that it moves the bound little. Here, a sample that breaks it should stand out.
    kernels = zip(fitted.index.bandwidths[axes], fitted.axes[axes], strict=True)
    bandwidths = [bandwidth / axis.role.width if axis.role.is_rule else bandwidth for bandwidth, axis in kernels]
    for some, to_real, to_generated in _mean_kernels(bandwidths, points, fitted.index.values[axes], ordered):
        yield some, ((to_generated + one_row) / (to_real + one_row)).log_()


def scores_on_axis(fitted: Fitted, points: Tensor, values: Tensor, axis: int) -> Tensor:
    """Says for each point how much more common its value on one axis is among the samples than in the real data."""
    _, logs = next(_log_ratios(fitted, points, values, slice(axis, axis + 1)))
    return logs[0].cpu().float()


def _point_scores(fitted: Fitted, points: Tensor, values: Tensor, report: Report) -> Tensor:
    """Says for each point how much more common its like is among the samples than in the real data.

    The score takes the ratio of the densities and not their difference, so that a few samples far from all real ones
    stand out. Its logarithm is squared, keeping its sign, so that one telling axis outweighs the noise of many.
    """
    slopes = [log_slope(aspect.mmd2, aspect.std) for aspect in report.aspects.values()]
    by_aspect = _mean_by_aspect(fitted, report.aspects)
    weights = by_aspect.new_tensor(slopes) @ by_aspect / sum(slopes)
    scores = weights.new_zeros(points.shape[1])
    for axes, logs in _log_ratios(fitted, points, values, slice(None)):
        scores += weights[axes] @ (logs * logs.abs())
    return scores.cpu().float()


def _with_witness(scores: Tensor, witness: Tensor) -> Tensor:
    """Adds the witness values of whole embeddings to `_point_scores`, so that both count alike.

    The witness sees a missing part best, and the other axes see a single odd sample best.
    """
    return scores + (witness * (scores.std() / witness.std().clamp(min=1e-12))).float()


def sample_scores(measured: Measurements, report: Report) -> SampleScores:
    fitted = measured.fitted
    values = measured.values
    embedding = measured.embedding
    origins = measured.projections.origins
    generated, real = (_point_scores(fitted, points, values, report) for points in (values, fitted.scored.values))
    if embedding is not None:
        generated, real = _with_witness(generated, embedding.generated), _with_witness(real, embedding.real)
    # The samples that fail a counted check, such as a constraint, come before all others.
    lift = 2 * float(generated.max() - generated.min()) or 1.0
    for finding, part in measured.failed_checks:
        if finding.kind != "missing" and part is not None and part.samples is not None:
            generated += lift * part.samples
    starts = None if origins is None else origins[1].cpu()
    return SampleScores(generated, fitted.scored.by_position(-real, math.nan), measured.originals(), starts)
