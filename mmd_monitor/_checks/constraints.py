"""Rules that samples must keep: those learned from the real rows, the user's own, and finite extra axes."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._axes.custom import columns_of, undefined_in
from .._axes.units import percent
from .._common.checks import warn
from .._common.constants import CHANCE, LEAST_SHARE
from .._common.tensors import append_joined, effective_count, indices
from .._data.arrays import DataKind
from .._data.scaler import Points, Scaler
from .._data.schema import Block, Names
from .._data.split import HeldOut, Split
from .._estimate.ranks import fisher_bound
from .._report import Finding
from .check import Accumulator, Check, FailedCheck, Part, failing_level

_ROUNDING = 1e-6  # Relative tolerance. A sum or a change of precision can make two equal values differ by this much.
_UNSEEN = 0.1  # A pixel or a signal that rests at zero may cross it by this share of its spread without being noticed.
_COARSE = 8  # A signal with a wider spread has whole numbers only because it is rounded, as 8-bit pixels are.
_LARGEST_WHOLE = 2**22  # Above this, float32 can hardly represent fractions.
# The most columns to compare in pairs, and how many of the tightest orders to keep.
_MOST_ORDERED, _MOST_PAIRS = 256, 256
# How many differences are computed to propose rules. The pass over all real rows removes the wrong proposals.
_TRIED_VALUES = 2**24
_ZERO = -1  # The variable index that stands for zero, so that a sign rule is an order rule against zero.


class _Variables(NamedTuple):
    """Columns, or channels with all their steps or pixels."""

    places: Tensor  # (variables, length): indices into a block's values.
    names: Names
    times: list[bool]
    is_signal: bool = False


@dataclass
class LearnedConstraints(Check):
    """Counts samples that break rules which are proposed from the held-out rows and which no real row breaks."""

    stored_name = "constraints"
    places: Tensor
    noun: str  # What the variables are: "column", "channel", or "value" if a sample has only one.
    names: Any  # The user's names, as `Names` takes them. Columns are known by their place, channels by their index.
    times: list[bool]
    ordered: Tensor  # (rules, 2): the first variable is never above the second.
    slack: Tensor  # (rules, 1): the tolerance of each order rule.
    whole: Tensor  # The variables that hold whole numbers.
    tried: int = 0  # The number of proposed rules.
    witnesses: float = 0.0  # The effective number of independent real rows that confirmed the rules.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Accumulator]:
        proposed = (_propose(variables, held_out.rows) for variables in _variables(held_out))
        return [rules._verified(held_out.split) for rules in proposed if rules.tried]

    def _verified(self, split: Split) -> Accumulator:
        """Drops the proposed rules that any real row breaks."""
        is_broken = torch.zeros(self.tried, dtype=torch.bool, device=self.places.device)

        def add(points: Points, scored: bool) -> None:
            is_broken.logical_or_(self.broken(points.block).any(0))

        def finish() -> Check | None:
            orders, wholes = (~is_broken).tensor_split([len(self.ordered)])
            kept: dict[str, Any] = {
                "ordered": self.ordered[orders],
                "slack": self.slack[orders],
                "whole": self.whole[wholes],
            }
            witnesses = len(split.scored) * split.independence
            return None if is_broken.all() else dataclasses.replace(self, **kept, witnesses=witnesses)

        return Accumulator(finish, add)

    def broken(self, block: Block) -> Tensor:
        """Returns (rows, rules), True where a row breaks a rule. Order rules come first, then whole-number rules."""
        x = _values(block, self.places)
        signs = (self.ordered == _ZERO).any(1)
        first, second = self.ordered[~signs].T
        differences = x[:, first] - x[:, second]
        if block.gaps is None:
            ends = tuple(x.aminmax(dim=2))
        else:  # A gap must not hide the other steps of its window.
            ends = (x.nan_to_num(math.inf).amin(2), x.nan_to_num(-math.inf).amax(2))
            differences.nan_to_num_(-math.inf)
        low, high = (torch.cat([end, torch.zeros_like(end[:, :1])], 1) for end in ends)
        excess = x.new_empty(len(x), len(signs))
        excess[:, signs] = high[:, self.ordered[signs, 0]] - low[:, self.ordered[signs, 1]]
        excess[:, ~signs] = differences.amax(2)
        return torch.cat([excess > self.slack.T, (x[:, self.whole].frac().abs() > 0).any(2)], 1)

    @property
    def mark_count(self) -> int:
        return len(self.ordered) + len(self.whole)

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        """For each rule, 1 where a sample breaks it."""
        return self.broken(points.block).T

    def failures(self, marks: Tensor, failed_before: Sequence[Finding], independence: float) -> list[FailedCheck]:
        marks = self._with_equalities(marks)
        m, counts = marks.shape[1], marks.sum(1, dtype=torch.float64)

        def is_too_many(count: Tensor) -> Tensor:
            p_values = fisher_bound(count * independence, m * independence, 0, self.witnesses)
            return (p_values < CHANCE / self.tried) & (count >= LEAST_SHARE * m)

        variables = {rule: self._variables_of(rule) for rule in _where(is_too_many(counts))}
        findings, reported = [], torch.zeros(len(self.places), m if variables else 0, dtype=torch.bool, device="cpu")
        for rule in sorted(variables, key=lambda rule: (len(variables[rule]), -float(counts[rule]))):
            own, broken = variables[rule], marks[rule] > 0
            # One wrong value can break many orders, so report an order only if enough unreported samples break it.
            if len(own) == 1 or is_too_many((broken & ~reported[own].any(0)).sum()):
                reported[own] |= broken
                findings.append(FailedCheck(self._finding(rule, float(counts[rule]) / m), Part(broken)))
        return findings

    @functools.cached_property
    def _opposites(self) -> dict[int, int]:
        """Maps each order rule to its reverse, if that holds too. The two variables are then always equal."""
        rules = {(first, second): rule for rule, (first, second) in enumerate(self.ordered.tolist())}
        return {rule: rules[second, first] for (first, second), rule in rules.items() if (second, first) in rules}

    def _with_equalities(self, marks: Tensor) -> Tensor:
        """Two opposite orders are one rule. The first takes the marks of both."""
        marks = marks.clone() if self._opposites else marks
        for rule, opposite in self._opposites.items():
            if rule < opposite:
                marks[rule], marks[opposite] = torch.maximum(marks[rule], marks[opposite]), 0
        return marks

    def _variables_of(self, rule: int) -> list[int]:
        """The one or two variables that a rule is about. For an order, the one that is too low comes first."""
        if rule >= len(self.ordered):
            return [int(self.whole[rule - len(self.ordered)])]
        return [variable for variable in self.ordered[rule].tolist()[::-1] if variable != _ZERO]

    def _finding(self, rule: int, share: float) -> Finding:
        variables, names = self._variables_of(rule), Names(self.names, self.noun)
        places = [int(self.places[variable]) for variable in variables] if self.noun == "column" else variables
        if rule >= len(self.ordered):
            breach = "not a whole number"
        elif rule in self._opposites:
            places, breach = places[::-1], f"not equal to {names.words(places[0])}"
        elif len(places) == 1:
            breach = "negative" if self.ordered[rule, 0] == _ZERO else "positive"
        else:
            breach = f"{'before' if self.times[variables[0]] else 'under'} {names.words(places[1])}"
        subjects = () if self.noun == "value" else tuple(map(names.subject, places))
        words = names.words(places[0]) if subjects else "A value"
        message = f"{words} is {breach} in {share:.1%} of the samples, and in no real one."
        return Finding("constraint", subjects, message, share, tuple(f"{s}|unseen" for s in subjects))


def _variables(held_out: HeldOut) -> list[_Variables]:
    structure, clocks, found = held_out.structure, held_out.numeric_columns, []
    if clocks:
        names = Names(held_out.names_at(clocks), "value" if structure.kind is DataKind.SCALARS else "column")
        found.append(_Variables(indices(list(clocks))[:, None], names, [each is not None for each in clocks.values()]))
    if (grid := structure.grid) is not None and grid.numel() > len(clocks):
        names = Names(held_out.channel_names, "channel" if len(grid) > 1 or held_out.channel_names else "value")
        is_signal = structure.kind is DataKind.IMAGES or len(grid) == 1
        found.append(_Variables(grid.flatten(1), names, [False] * len(grid), is_signal))
    return found


def _values(block: Block, places: Tensor) -> Tensor:
    """Returns the values shaped (rows, variables, length). A blank or a gap becomes NaN, which breaks no rule."""
    values = block.values if block.blanks is None else block.values.masked_fill(block.blanks > 0, math.nan)
    if block.gaps is not None and block.gaps[0].numel() == values.shape[1]:
        values = values.masked_fill(block.gaps.flatten(1), math.nan)
    return values.index_select(1, places.view(-1)).view(len(values), *places.shape)


def _propose(variables: _Variables, rows: Block) -> LearnedConstraints:
    places = variables.places
    x = _values(rows[: max(_TRIED_VALUES // 4 // places.numel(), 16)].to("cpu"), places).double()
    low, high = x.nan_to_num(math.inf).amin((0, 2)), x.nan_to_num(-math.inf).amax((0, 2))
    spread = (x - x.nanmean((0, 2), keepdim=True)).square().nanmean((0, 2)).sqrt().nan_to_num()
    size, times = torch.maximum(low.abs(), high.abs()), torch.tensor(variables.times, device="cpu")
    amounts = (high > low) & ~times  # A constant needs no rule: its axis detects any other value.

    unseen = _UNSEEN * spread * variables.is_signal
    rules = [(_ZERO, i, float(unseen[i] * (low[i] < unseen[i]))) for i in _where(amounts & (low >= 0))]
    rules += [(i, _ZERO, float(unseen[i] * (high[i] > -unseen[i]))) for i in _where(amounts & (high <= 0))]
    # Skip pairs whose ranges do not overlap. Their order holds trivially, and only an outlier breaks it.
    some = slice(_MOST_ORDERED)
    possible = (high[some, None] > low[some]) & (times[some, None] == times[some])
    for a, b in _ordered_pairs(x[:, some], possible, spread):
        rules.append((a, b, float(unseen[a] + _ROUNDING * size[a] * ~times[a])))

    are_counts = (spread < _COARSE) | (places.shape[1] == 1)
    whole = amounts & are_counts & (size < _LARGEST_WHOLE) & ~(x.frac().abs() > 0).any(2).any(0)
    ordered, slack = indices([end for rule in rules for end in rule[:2]]), x.new_tensor([rule[2] for rule in rules])
    fields = (ordered.view(-1, 2), slack[:, None], whole.nonzero()[:, 0], len(rules) + int(whole.sum()))
    given, noun = variables.names
    return LearnedConstraints(places, noun, given, variables.times, *fields).to(rows.values.device)


def _ordered_pairs(x: Tensor, possible: Tensor, spread: Tensor) -> list[list[int]]:
    x = x.movedim(1, 0).flatten(1)[:, : max(_TRIED_VALUES // possible.numel(), 64)]
    excess = torch.stack([(row - x).nan_to_num(-math.inf).amax(1) for row in x])
    pairs = (possible & (excess <= 0) & excess.isfinite()).fill_diagonal_(False).nonzero()
    room = -excess[pairs[:, 0], pairs[:, 1]] / spread[pairs].sum(1)
    return pairs[room.argsort(stable=True)[:_MOST_PAIRS]].tolist()


def _where(flags: Tensor) -> list[int]:
    return flags.nonzero()[:, 0].tolist()


@dataclass
class Constraints(Check):
    """Counts the samples that break each of the user's constraints, and compares that with the real rows."""

    stored_name = "user_constraints"

    names: list[str]
    columns: Tensor  # The column of each function in a block.
    real_shares: list[float]
    real_rows: list[float]  # The effective number of independent rows behind each real share.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Accumulator]:
        names = list(held_out.reader.access.constraints)
        check, scaler = cls(names, columns_of(names), [], []), held_out.scaler
        parts, groups = list[Tensor](), list[Tensor]()

        def add(points: Points, scored: bool) -> None:
            append_joined(parts, check.mark(points, scaler).T.cpu())
            if points.block.groups is not None:
                append_joined(groups, points.block.groups.cpu())

        def finish() -> Check:
            broken = torch.cat(parts)
            shares = broken.sum(0).double() / len(broken)
            for name, share in zip(names, shares.tolist(), strict=True):
                if share > 0.5:
                    warn(
                        f"{share:.0%} of the real samples break constraints[{name!r}], so it can hardly find a fault. "
                        "It must return True where a sample is valid. If it compares floats, give it a tolerance."
                    )
            effects = (
                _design_effects(broken.double() - shares, torch.cat(groups)) if groups else torch.ones_like(shares)
            )
            return cls(names, check.columns, shares.tolist(), (len(broken) / effects).tolist())

        return [Accumulator(finish, add)] if names else []

    @property
    def mark_count(self) -> int:
        return len(self.names)

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        """For each constraint, 1 where a sample breaks it."""
        assert points.block.broken is not None
        return points.block.broken.T[self.columns]

    def failures(self, marks: Tensor, failed_before: Sequence[Finding], independence: float) -> list[FailedCheck]:
        findings, m = [], marks.shape[1]
        for name, own, real_share, rows in zip(self.names, marks > 0, self.real_shares, self.real_rows, strict=True):
            count = int(own.sum())
            p_value = fisher_bound(count * independence, m * independence, real_share * rows, rows)
            if p_value < failing_level((name,), failed_before, len(self.names)):
                findings.append(FailedCheck(self._finding(name, count / m, real_share), Part(own)))
        return findings

    def _finding(self, name: str, share: float, real_share: float) -> Finding:
        shares = f"{percent(share)} of the samples, against {percent(real_share)} of the real ones"
        return Finding("constraint", (name,), f"The constraint {name!r} is broken in {shares}.", share)


def _design_effects(deviations: Tensor, groups: Tensor) -> Tensor:
    """Returns the factor by which groups raise each share's variance, or 1 if no real row breaks the constraint."""
    groups = groups.unique(return_inverse=True)[1]
    by_group = deviations.new_zeros(int(groups.max()) + 1, deviations.shape[1]).index_add_(0, groups, deviations)
    measured = (by_group.square().sum(0) / deviations.square().sum(0)).nan_to_num(1.0).clamp(min=1)
    # When few groups break it, the measured factor is too low just where the share is too low. So its excess over
    # 1 is tripled, up to the factor for groups of identical rows.
    return (3 * measured - 2).clamp(max=len(groups) / effective_count(groups))


class FiniteExtraAxes(Constraints):
    """Each extra axis is finite on all real rows, and that is a constraint on the samples."""

    stored_name = "finite_extra_axes"

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Accumulator]:
        names, rows = list(held_out.reader.access.extra_axes), len(held_out.split.numbers)
        check = cls(names, columns_of(names), [0.0] * len(names), [rows] * len(names))
        return [Accumulator(lambda: check)] if names else []

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        assert points.block.extra is not None
        return ~points.block.extra.T[self.columns].isfinite()

    def _finding(self, name: str, share: float, real_share: float) -> Finding:
        return undefined_in(name, share)
