"""The diversity of the samples, and whether they have collapsed: to one place, to a few patterns, or to repeats."""

import math
import statistics
from typing import NamedTuple

from torch import Tensor

from .._axes.geometry import distinct_rows
from .._axes.units import percent
from .._checks.missing import expected_distinct
from .._checks.modes import Modes, one_set
from .._common.constants import CHANCE, REPEATED
from .._common.tensors import effective_count, one_of_each, private_generator
from .._estimate import Estimate
from .._estimate.pairs import diversity_of
from .._estimate.ranks import fisher_bound
from .._report import Finding

# Samples that repeat k patterns have an MMD² near 1/(2k) on a typical column, and under a tenth of that rarely.
_IN_A_COLUMN = 0.05
_FAR_OFF = 30  # Up to this offset, float32 keeps three digits of a squared distance.
_MOSTLY = 0.5  # Of scalars, this share must be repeats. Clipping repeats two values too.


class ColumnSides(NamedTuple):
    """The columns of a table or of vectors. Series and images have none."""

    estimates: list[Estimate]
    real: list[Tensor]  # The sorted values of each column of numbers.
    generated: list[Tensor]

    def explain(self, share: float) -> bool:
        """Whether a fault of a few columns, such as rounding, explains why this share of the pairs is too close.

        Samples that repeat each other show in every column, and give each as many equal values as they give pairs.
        """
        sizes = [(each.mmd2 + 2 * each.std) / each._weight for each in self.estimates if each._tau_x > 0]
        if len(sizes) < 2:
            return False
        ties = [[_equal_pairs(side.unique_consecutive(return_counts=True)[1]) for side in each] for each in self[1:]]
        tied = sum(generated > 2 * real + 3 * share for real, generated in zip(*ties, strict=True))
        return statistics.median_low(sizes) < _IN_A_COLUMN * share or 0 < tied <= len(sizes) / 2


class Variety:
    """Compares the distances among the samples with those among real rows.

    Args:
        marks: The samples' marks of `modes`.
        groups: The group of each sample, if they depend on each other.

    Attributes:
        p_value: That of the MMD² under the kernel that measures diversity. It tests all components together.
        repeated: The share of the samples that equal an earlier one, if that is clearly more than among real rows.
        worth: How many independent samples one sample is worth, given how they repeat each other.
    """

    def __init__(self, modes: Modes, marks: Tensor, groups: Tensor | None, columns: ColumnSides) -> None:
        scores = modes.scores(marks)
        self._modes, self._scores, self._counts = modes, scores, _repeats(scores)
        crowding = modes.pairs.crowding(one_set(scores, groups, groups), CHANCE / 2)
        self.p_value, self.diversity = _under_the_kernel(modes, scores, groups, float(crowding.kernel_ratio))

        # On a line, rounding or clipping crowds the values as well. Only exact repeats say more than the column does.
        is_scalar, self._surplus = 1 in (scores.shape[1], len(columns.estimates)), float(crowding.surplus)
        equal_pairs = _equal_pairs(self._counts)
        self.repeated = self._repeated_share(_MOSTLY if is_scalar else REPEATED) if groups is None else 0.0
        if self.repeated and columns.explain(equal_pairs):
            self.repeated = 0.0
        if is_scalar or (self._surplus and columns.explain(self._surplus)):
            self._surplus = 0.0
        elif not self.repeated:
            self.diversity = float(diversity_of(crowding.crowded.new_tensor(self.diversity), crowding.crowded))
        self._has_shrunk = bool(crowding.has_shrunk) and not modes.keeps_levels(marks)

        limits = (1 - self.repeated if self.repeated else math.inf, crowding.spread if self._has_shrunk else math.inf)
        self.diversity = min(self.diversity, *map(float, limits))
        self.worth = 1 / (1 + len(scores) * max(self._surplus, equal_pairs * bool(self.repeated)) * (not is_scalar))

    @property
    def collapse(self) -> Finding | None:
        variety = f"{percent(min(max(self.diversity, 0.001), 1))} of the real variety"
        if self.repeated:
            count = len(self._counts)
            repeats = f"only {count:,} of {len(self._scores):,} are distinct" if count > 1 else "they are all identical"
            message = f"The samples repeat each other: {repeats}, so they have {variety}."
        elif self._has_shrunk:
            message = f"The generator has collapsed: its samples have {variety}."
        elif self._surplus:
            message = f"The generator has collapsed: many samples nearly repeat a few patterns, so they have {variety}."
        else:
            return None
        return Finding("collapse", (), message, counted=True)

    def _repeated_share(self, least: float) -> float:
        """Compares the numbers of distinct rows among equally many of each side. A share under `least` is 0."""
        real, m = self._modes.real, len(self._scores)
        assert real is not None
        if len(self._counts) > (1 - least) * m:
            return 0.0
        size = min(len(real), m)
        due, found = (expected_distinct(counts, size) for counts in (_repeats(real), self._counts))
        worth = 1.0 if self._modes.groups is None else effective_count(self._modes.groups) / len(real)
        # Equal rows come in pairs at least, so they count half.
        counts = (max(each, 0) / 2 for each in (size - found, size, worth * (size - due), worth * size))
        if (size - found) * due < 2 * (size - due) * found or fisher_bound(*counts) >= CHANCE / 2:
            return 0.0
        return 1 - len(self._counts) / (m * due / size) if size - due < 1 else 1 - found / due


def _under_the_kernel(modes: Modes, scores: Tensor, groups: Tensor | None, rough: float) -> tuple[float | None, float]:
    """The p-value and the ratio of the mean kernels. `rough` is that ratio from fewer pairs, with more digits."""
    test, ratio = modes.kernel_test(scores if groups is None else scores[one_of_each(groups)])
    if groups is not None or float(scores.mean(0).abs().max()) > _FAR_OFF:  # One sample of each group is too few.
        return test.p_value, rough
    if modes.groups is None:
        return test.p_value, ratio
    # The samples may come in unknown groups, as the real rows do, and would fail the test. Only `rough` counts the
    # pairs within real groups.
    return None, max(ratio, min(rough, 1.0))


def _repeats(scores: Tensor) -> Tensor:
    """How often each distinct row occurs."""
    return distinct_rows(scores.cpu(), private_generator(0))[1]


def _equal_pairs(counts: Tensor) -> float:
    """The share of the pairs that are equal, given how often each distinct value occurs."""
    total = float(counts.sum())
    return (float(counts.double().square().sum()) - total) / (total * (total - 1))
