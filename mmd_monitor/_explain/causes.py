"""Tests of causes: whether a difference goes away without some rows, and which columns it is about."""

import dataclasses
import math
from collections.abc import Callable
from statistics import NormalDist

import torch
from torch import Tensor

from .._axes.describe import describe_offset
from .._axes.family import VALUE, Axis
from .._axes.geometry import nearest
from .._axes.recordings import GAPS, has_enough
from .._axes.units import Units
from .._checks.check import FailedCheck, Part
from .._checks.missing import missing_part
from .._common.constants import (
    CHANCE,
    CLOSE,
    EXPLAINED_AWAY,
    FEW_SAMPLES,
    LARGEST_MISSING,
    LOST_PART,
    SIGNIFICANT,
    TESTED,
)
from .._common.tensors import indices, private_generator, random_subset, rank_shares, sort_rows, standard_normal
from .._compare.measurements import Measurements, extreme_tails
from .._estimate.ranks import AxisTests, fisher_bound
from .._model.fitted import Fitted
from .._report import Finding
from .evidence import Basis, Evidence

_RETESTED_ROWS = 16_384  # A second test uses this many real rows. More would add little to 4,096 samples.
_CELLS, _MOST_LEVELS = 50, 256  # An axis is cut into this many cells, unless it has at most this many values.
_FAR_OFF = 3  # A cell belongs to a part if it is this many times too rare, or too common.


def part_of(measured: Measurements, evidence: Evidence) -> Part | None:
    """Returns the real rows and the samples in the part of the data that a finding is about, if it is about one."""
    part, axis, scored = evidence.part, evidence.axis, measured.fitted.scored
    if part is None and axis is not None and evidence.finding.kind in ("missing", "outliers"):
        real, generated = measured.fitted.index.values[axis], measured.values[axis]
        sides = (real, generated) if evidence.finding.kind == "missing" else (generated, real)
        part = Part(holds=_lacking(*sides, float(measured.fitted.resolution.tolerance[axis])))
    if part is None or (not scored.are_known and evidence.finding.kind == "missing"):
        return None
    if part.holds is not None:
        return Part(part.holds(measured.values[axis].cpu()), part.holds(scored.values[axis].cpu()))
    return Part(part.samples, None if part.real is None else part.real[scored.numbers.long()])


def _lacking(side: Tensor, other: Tensor, tolerance: float) -> Callable[[Tensor], Tensor]:
    """Returns a function that says which values are far rarer in `other` than in `side`."""
    side, other = side.cpu().double().sort().values, other.cpu().double()
    cuts = side.unique_consecutive()
    if len(cuts) > _MOST_LEVELS:
        cuts = torch.cat([side[:: len(side) // _CELLS], other.min()[None], other.max()[None]])
    edges = torch.cat([cuts - tolerance, cuts + tolerance]).sort().values

    def cells_of(values: Tensor) -> Tensor:
        return torch.searchsorted(edges, values.double().contiguous())

    own, others = (cells_of(each).bincount(minlength=len(edges) + 1) / len(each) for each in (side, other))
    is_lacking = others * _FAR_OFF < own
    return lambda values: is_lacking[cells_of(values)]


def explained_by(measured: Measurements, part: Part, axes: list[int]) -> set[int]:
    """Returns those of the `axes` that no longer differ once `part` is taken out of both sides."""
    real_share, share = (
        0.0 if mask is None else float(mask.double().mean().nan_to_num()) for mask in (part.real, part.samples)
    )
    # A share p has an MMD² of at most 2p², so an axis with far more need not be tested.
    most = 4 * max(real_share, share) ** 2 + CLOSE
    axes = [i for i in axes if measured.estimates[i].lower() / measured.estimates[i]._weight < most]
    if not axes or real_share > LARGEST_MISSING or share > FEW_SAMPLES:
        return set()
    after = _tests_without(measured, part, axes)
    still_extreme, before = extreme_tails(after, SIGNIFICANT), measured.tests.effects
    return {
        axis
        for i, axis in enumerate(axes)
        if i not in still_extreme
        and (after.p_values[i] > SIGNIFICANT or after.effects[i] < EXPLAINED_AWAY * before[axis])
    }


def _tests_without(measured: Measurements, part: Part, axes: list[int]) -> AxisTests:
    fitted, chosen = measured.fitted, indices(axes)
    real, generated = fitted.index.values[chosen], measured.values[chosen]
    resolution = fitted.resolution.of(axes)
    if part.real is not None and part.real.any():
        kept = (~part.real).nonzero()[:, 0]
        some = kept[random_subset(len(kept), _RETESTED_ROWS)]
        real = sort_rows(fitted.scored.values[chosen[:, None], some])
        resolution = resolution._replace(worth=(resolution.worth * len(kept) / len(some)).clamp(max=1))
    if part.samples is not None:
        generated = generated[:, (~part.samples).nonzero()[:, 0]]
    return AxisTests(real, sort_rows(generated), resolution, measured.sample_worth(axes))


_MOVED_ROWS, _PROBES = 2048, 256  # This many real rows are moved, and this many of each side measure the noise.


def is_emptied_by_a_move(measured: Measurements, part: Part) -> bool:
    """Whether a shift, a change of scale or noise explains why some clusters lack samples.

    The real rows are moved to the samples' mean and spread on each component, once with and once without as much noise
    as the samples seem to have. If either empties those clusters too, the generator has lost no modes.
    """
    assert measured.modes is not None
    modes, marks = measured.modes
    generated = modes.scores(marks)
    if modes.real is None or part.real is None or part.samples is None:
        return True
    real, cells = modes.real[random_subset(len(modes.real), _MOVED_ROWS)].cpu(), modes.cells.cpu()[part.real].unique()
    # Noise moves a sample away from its nearest real row. For a real row, the nearest one is itself.
    own = nearest(real[random_subset(len(real), _PROBES)], real, 2)[0][:, 1]
    others = nearest(generated[random_subset(len(generated), _PROBES)], real, 1)[0]
    excess = max(float(others.square().median() - own.square().median()), 0.0) / real.shape[1]

    (real_variance, real_mean), (variance, mean) = (torch.var_mean(side, 0) for side in (real, generated))
    shares = []
    for noise in (0.0, excess):
        scale = ((variance - noise).clamp(min=0) / real_variance).nan_to_num(0, 0).sqrt()
        moved = mean + scale * (real - real_mean) + noise**0.5 * standard_normal(private_generator(0), *real.shape)
        shares.append(float(torch.isin(modes.cells_of(moved.float()), cells).double().mean()))
    n, m = len(real) * modes.independence, len(generated) * measured.independence
    due, found = min(shares), float(part.samples.double().mean())
    return due < LOST_PART * found or bool(fisher_bound(due * n, n, found * m, m) >= CHANCE)


def with_offsets(measured: Measurements, from_axes: list[Evidence], failed: list[FailedCheck]) -> list[Evidence]:
    """Adds a shift for each column that breaks its rounding only because all its values are moved by one amount.

    That shows even where the rows are too few for the column's own test.
    """
    suspects = {each.finding.subjects for each in from_axes} | {check.finding.subjects for check in failed}
    strengths = {each.finding.subjects: each.strength for each in sorted(from_axes, key=lambda each: each.strength)}
    fitted, shifts = measured.fitted, []
    numbers = [(i, axis) for i, axis in enumerate(measured.axes) if axis.subjects in suspects and axis.role is VALUE]
    for i, axis in numbers[:_MOST_DESCRIBED]:
        if axis.column is None:
            continue
        units = Units.of_column(axis.column, fitted.projector.scaler, fitted.reader.schema)
        if finding := describe_offset(axis, fitted.index.values[i], measured.values[i], units):
            strength, finding = strengths.get(axis.subjects, 0.0), dataclasses.replace(finding, axes=(axis.name,))
            shifts.append(Evidence(finding, max(strength, CLOSE), 0, axis.subjects, TESTED, "marginal", axis=i))
    replaced = {each.axis for each in shifts}
    return shifts + [each for each in from_axes if each.axis not in replaced]


def differ_without_gaps(measured: Measurements) -> set[int]:
    """Returns the axes that differ among the windows without gaps. It is empty if a side has too few of those."""
    fitted, scored = measured.fitted, measured.fitted.scored
    axis = next(i for i, each in enumerate(measured.axes) if each.role is GAPS)
    in_real, in_generated = scored.values[axis] == 0, measured.values[axis] == 0
    if not (has_enough(in_real) and has_enough(in_generated)):
        return set()
    real, generated = sort_rows(scored.values[:, in_real]), sort_rows(measured.values[:, in_generated])
    tests = AxisTests(real, generated, fitted.resolution, measured.sample_worth())
    return {i for i, p_value in enumerate(tests.p_values) if p_value * tests.count < SIGNIFICANT}


def differ_without_classes(measured: Measurements, classes: list[int]) -> set[int]:
    """Returns the axes that differ among the other classes. If a side has too few rows of those, it has all axes."""
    assert measured.fitted.classes is not None
    sides = (measured.class_indices, measured.fitted.classes.of_scored)
    samples, real = (torch.isin(side, indices(classes)) for side in sides)
    if min(int((~samples).sum()), int((~real).sum())) < _LEAST_ROWS:
        return set(range(len(measured.axes)))
    tests = _tests_without(measured, Part(samples, real), list(range(len(measured.axes))))
    return {i for i, p_value in enumerate(tests.p_values) if p_value * tests.count < SIGNIFICANT}


_ROWS = 2048  # This many rows of each side give a correlation to within 0.02, and the extent of a part.
_MOST_CONDITIONS = 3  # A longer description of a part is no help.
_COVERED = 0.9  # Each condition of a description holds for this share of the part.
_PRECISE = 0.5  # A description is given if at least this share of the real rows that it fits are in the part.
_GAIN = 0.7  # A further condition must leave at most this share of the rows that fitted so far.
_MOST_DESCRIBED = 256  # The most columns that are tried for a description.


def with_description(measured: Measurements, finding: Finding, part: Part) -> Finding:
    """Adds to a finding about a missing part which columns or classes set that part apart, if a few do."""
    fitted, scored = measured.fitted, measured.fitted.scored
    named = _describing_axes(measured.axes)
    if part.real is None or part.samples is None or not named or not part.real.any():
        return finding
    members = part.real.nonzero()[:, 0]
    inside, everything = (
        scored.values[indices(named)[:, None], rows].cpu()
        for rows in (members[random_subset(len(members), _ROWS)], random_subset(len(part.real), 4 * _ROWS))
    )
    end = int((1 - _COVERED) / 2 * inside.shape[1])
    low, high = inside.sort().values[:, [end, ~end]].T
    fits = (everything >= low[:, None]) & (everything <= high[:, None])
    # A category is no range, so it can describe the part only by one level.
    fits[torch.tensor([measured.axes[i].role.discrete for i in named], device="cpu") & (low != high)] = True

    left, conditions, subjects = torch.ones_like(fits[0]), list[str](), list[str]()
    while len(conditions) < _MOST_CONDITIONS and (counts := (fits & left).sum(1)).min() < _GAIN * left.sum():
        best = int(counts.argmin())
        left &= fits[best]
        axis = measured.axes[named[best]]
        value = _range_in_words(fitted, axis, float(low[best]), float(high[best]))
        conditions.append(f"{axis.words} is {value}")
        subjects += axis.subjects if axis.column is not None else [value]
    if not conditions or part.real.double().mean() * _COVERED ** len(conditions) < _PRECISE * left.double().mean():
        return finding
    where = f", mostly where {' and '.join(conditions)}"
    message = missing_part(float(part.real.double().mean()), int(part.samples.sum()), len(part.samples), where).message
    return dataclasses.replace(finding, subjects=tuple(subjects), message=message)


def _describing_axes(axes: list[Axis]) -> list[int]:
    """The label and the columns, whose values can be put into the user's terms."""
    label = [i for i, axis in enumerate(axes) if axis.name == "label" and axis.levels]
    columns = [i for i, axis in enumerate(axes) if axis.has_own_figures and axis.column is not None]
    return (label + columns)[:_MOST_DESCRIBED]


def _range_in_words(fitted: Fitted, axis: Axis, low: float, high: float) -> str:
    if axis.levels:
        return axis.levels[min(max(int(low), 0), len(axis.levels) - 1)]
    if low == high == 0 and f"{axis.name}|blank" in fitted.aspects:
        return "blank"  # A blank is scaled to zero.
    assert axis.column is not None
    units = Units.of_column(axis.column, fitted.projector.scaler, fitted.reader.schema)
    return units.span(*units.restore(torch.tensor([low, high], dtype=torch.float64, device="cpu")).tolist())


# Testing all pairs of this many columns takes about 30 ms. Of more columns, only those whose own axes of dependence
# differ are tested.
_MOST_SUSPECTS = 128
_LEAST_ROWS = 16  # With fewer rows, a correlation is far from normally distributed.
_LEVELS = 3  # A category takes part through flags for this many of its most common levels.
_TIED = 0.1  # Where one value has more than this share, a rank's distance from the middle depends on that share.
_LEAST_CHANGE = 0.1  # A smaller change of a correlation is not named, since other faults cause as much.
_FAULTY = CLOSE / 4  # From this MMD² on, a column's own fault, such as clipping, can move its correlations.
_OWN_EFFECT = 5  # Such a fault moves a correlation by up to this many times the square root of its MMD².
_LEAST_VARIANCE = 0.05  # Keeps a correlation of nearly one from seeming to be known exactly.
_BY_CHANCE = 4  # A squared z-score up to this is common by chance, so only the excess counts.
_ALONE = 0.8  # A column is named alone if no single partner accounts for this share of its change.


def wrong_dependence(measured: Measurements, evidence: list[Evidence]) -> Evidence | None:
    """Finds the column whose removal takes most of the difference out of the correlations between columns.

    The correlations are those of each side's own ranks, so a shift or a change of scale does not move them.
    """
    scored, axes = measured.fitted.scored, measured.axes
    joint = sorted((each for each in evidence if each.indirect), key=lambda each: (not each.is_clear, -each.strength))
    own_faults = sorted(filter(_is_own_fault, evidence), key=lambda each: each.strength)
    faulty = {each.finding.subjects: each.strength for each in own_faults}
    columns = [i for i, axis in enumerate(axes) if axis.column is not None]
    if len(columns) < 2 or min(len(scored.numbers), measured.values.shape[1]) < _LEAST_ROWS:
        return None
    if not (suspects := _suspects([axes[i] for i in columns], joint)):
        return None

    # Something is known to differ. If no column accounts for that yet, a weaker test will do.
    change = _CorrelationChange(measured, columns, suspects, faulty)
    if not change.is_significant(CHANCE if faulty else 2 * SIGNIFICANT):
        return None
    by_pair = (change.by_pair() - _BY_CHANCE).clamp(min=0)
    row = int(by_pair.sum(1).argmax())
    culprit, partner = suspects[row], int(by_pair[row].argmax())
    is_alone = bool(by_pair[row, partner] < _ALONE * by_pair[row].sum())
    finding = _dependence_finding(
        axes[columns[culprit]], axes[columns[partner]], is_alone, *change.of(culprit, partner)
    )
    finding = dataclasses.replace(finding, axes=joint[0].finding.axes)
    strength = min(joint[0].strength, change.largest**2)
    return Evidence(finding, strength, 1, clarity=TESTED, axis=joint[0].axis, basis=Basis.CORRELATIONS)


def _is_own_fault(evidence: Evidence) -> bool:
    return evidence.is_clear and not evidence.indirect and (evidence.finding.counted or evidence.strength >= _FAULTY)


def _suspects(columns: list[Axis], joint: list[Evidence]) -> list[int]:
    """The places of the columns to test, given the evidence of the axes that watch several columns together."""
    if len(columns) <= _MOST_SUSPECTS:
        return list(range(len(columns))) if joint else []
    place = {axis.subjects[0]: i for i, axis in enumerate(columns)}
    named = (name for each in joint if each.finding.kind == "dependence" for name in each.finding.subjects)
    return list(dict.fromkeys(place[name] for name in named if name in place))[: _MOST_SUSPECTS // 4]


def most_changed_pair(measured: Measurements, subjects: tuple[str, ...]) -> tuple[int, int] | None:
    """Returns the axes of the two columns whose dependence has changed most. The first is one of `subjects`, if any."""
    scored, axes = measured.fitted.scored, measured.axes
    columns = [i for i, axis in enumerate(axes) if axis.column is not None and axis.subjects]
    suspects = [i for i, axis in enumerate(columns) if not subjects or axes[axis].subjects[0] in subjects]
    if len(scored.numbers) < _LEAST_ROWS or len(columns) < 2 or not suspects:
        return None
    by_pair = _CorrelationChange(measured, columns, suspects[:_MOST_SUSPECTS], {}).by_pair()
    if by_pair.max() <= _BY_CHANCE:
        return (columns[0], columns[1]) if len(columns) == 2 else None
    row, partner = divmod(int(by_pair.argmax()), len(columns))
    return columns[suspects[row]], columns[partner]


def _dependence_finding(first: Axis, second: Axis, is_alone: bool, real: float, generated: float) -> Finding:
    """A finding about the column `first`, or about both columns. `real` and `generated` are their correlations."""
    has_figures = not (first.role.discrete or second.role.discrete) and abs(generated - real) >= _LEAST_CHANGE
    figures = f"is {generated:.2f}, against {real:.2f} in the real data"
    if is_alone:
        detail = (
            f": its rank correlation with {second.words} {figures}"
            if has_figures
            else f", most of all on {second.words}"
        )
        return Finding(
            "dependence", first.subjects, f"{first.words} depends on the other columns in the wrong way{detail}."
        )
    detail = f": their rank correlation {figures}" * has_figures
    message = f"{first.words} and {second.words} go together in the wrong way{detail}."
    return Finding("dependence", first.subjects + second.subjects, message)


class _CorrelationChange:
    """Compares the correlations of some `suspects` with all `columns`, which are axes, between the two sides.

    Each column has a few features: its rank, a number's distance from the middle rank, which shows curves, and flags
    for the levels of a category.

    Args:
        faulty: The MMD² of each column's own fault, by its subjects. What that can change does not count.
    """

    def __init__(
        self, measured: Measurements, columns: list[int], suspects: list[int], faulty: dict[tuple[str, ...], float]
    ) -> None:
        real_rows = measured.fitted.scored.values
        chosen, self._suspects, self._count = indices(columns), indices(suspects), len(columns)
        sides = [
            side[chosen[:, None], random_subset(side.shape[1], _ROWS)].cpu() for side in (real_rows, measured.values)
        ]
        is_category = torch.tensor([measured.axes[i].role.discrete for i in columns], device="cpu")
        ordered, gap = sides[0].sort().values, math.ceil(_TIED * sides[0].shape[1])
        is_untied = (ordered[:, gap:] > ordered[:, :-gap]).all(1) & ~is_category
        untied, categories = is_untied.nonzero()[:, 0], is_category.nonzero()[:, 0]
        self._features = [_features(side, untied, categories) for side in sides]
        self._owners = torch.cat([torch.arange(len(columns), device="cpu"), untied, categories.repeat(_LEVELS)])
        self._rows = torch.isin(self._owners, self._suspects)

        (real, real_noise), (generated, noise) = (_correlations(each[self._rows], each) for each in self._features)
        worth = float(measured.fitted.resolution.worth[chosen].min())
        m = min(sides[1].shape[1], measured.independence * measured.values.shape[1])
        variances = real_noise / min(sides[0].shape[1], worth * real_rows.shape[1]) + noise / m
        varies = self._features[0].any(1) & self._features[1].any(1)
        is_pair = (self._owners[self._rows, None] != self._owners) & varies[self._rows, None] & varies
        own = real.new_tensor([faulty.get(measured.axes[i].subjects, 0.0) for i in columns])[self._owners]
        by_own_faults = _OWN_EFFECT * (own[self._rows, None].sqrt() + own.sqrt())
        changes = ((generated - real).abs() - by_own_faults).clamp(min=0) * is_pair
        self._squares = changes.square() / variances * (changes >= _LEAST_CHANGE)
        self.largest = float(changes.view(-1)[self._squares.argmax()])

    def is_significant(self, level: float) -> bool:
        return float(self._squares.max()) > NormalDist().inv_cdf(level / self._squares.numel()) ** 2

    def by_pair(self) -> Tensor:
        """The squared z-score of the clearest pair of features, for each suspect and each column."""
        row_of = self._owners.new_zeros(self._count).index_copy_(
            0, self._suspects, torch.arange(len(self._suspects), device="cpu")
        )
        pairs = row_of[self._owners[self._rows], None] * self._count + self._owners
        squares = self._squares.new_zeros(len(self._suspects) * self._count)
        return squares.scatter_reduce_(0, pairs.view(-1), self._squares.view(-1), "amax").view(-1, self._count)

    def of(self, first: int, second: int) -> tuple[float, float]:
        """The real and the generated rank correlation of two columns."""
        real, generated = (float((each[first] * each[second]).mean()) for each in self._features)
        return real, generated


def _features(values: Tensor, untied: Tensor, categories: Tensor) -> Tensor:
    """Returns standardised features, shaped (features, rows). One that does not vary is zero."""
    ranks = rank_shares(values.T).T.float()
    flags = [(values[categories] == level).float() for level in range(1, _LEVELS + 1)]
    features = torch.cat([ranks, (ranks[untied] - 0.5).abs(), *flags])
    spreads, means = torch.std_mean(features, 1, correction=0, keepdim=True)
    return torch.where(spreads > 1e-4, (features - means) / spreads, 0)


def _correlations(some: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the correlations of `some` features with all, and their variances times the number of rows."""
    correlations = some @ features.T / features.shape[1]
    variances = some.square() @ features.square().T / features.shape[1] - correlations.square()
    # Two rare flags that never meet in a sample show too little variance. Normal values give the usual amount.
    return correlations, variances.maximum((1 - correlations.square()).square()).clamp(min=_LEAST_VARIANCE)
