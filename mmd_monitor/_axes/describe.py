"""Says how the values of one column differ from the real ones, with figures in the user's units."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._common.checks import MIN_SAMPLES, joined_by
from .._common.constants import CHANCE, FEW_SAMPLES, FLAG_VALUES, SPECIFIC, TAIL_SHARES, TESTED
from .._common.tensors import indices
from .._data.scaler import soft_clip
from .._estimate.ranks import AxisTests, Resolution, deviance_residuals
from .._report import Finding, FindingKind
from .family import Axis, Explanation
from .units import TIES, Units, against

_QUANTILES = 1000  # This many quantiles stand for each side. A fault in 0.5% of the samples then moves five of them.
_MOST_ROWS = 50_000  # More real values would change no digit of a message.
_MOST = 2 / 3  # A shift or a change of spread is the fault if it accounts for this share of the difference.
_LEFT = 1 / 4  # A range of values is the whole fault if no other range has this share of its deviance.
_BY_CHANCE = 12  # Among all ranges, the worst often reaches this deviance by chance.
_EXTREME = 5  # A range or a level that is this many times too rare is missing. As much too common, it holds outliers.
_CUTS = 16  # The ranges that are tried begin and end at this many quantiles of each side, and at those of the tails.
# Samples are rounded if their steps are this many times the smallest real one, and are whole to within this share.
_COARSER, _ON_GRID = 1.9, 0.02
# A dozen values without a grid are hardly ever so aligned. The second is an angle, which is 1% of a step.
_ALIGNED, _BESIDE = 0.9, 0.06
_SIGMAS = 2  # Once an axis is known to differ, a share counts as different from this many standard errors on.
_LISTED = 2  # A message lists this many levels of an axis.
_SMALL_SHARE = 0.05  # A fault in a smaller share of the values is no shift and no change of spread.


def describe_values(axis: Axis, real: Tensor, generated: Tensor, units: Units) -> Explanation:
    """Returns the simplest account of a difference that is known to be real. The values of `real` are sorted.

    The squared Wasserstein distance is the sum of three terms: the shift, the change of spread, and the change of
    shape. One of the first two may account for most of it. If not, the fault may lie in one range of values.
    """
    x = units.restore(real if len(real) <= _MOST_ROWS else _quantiles(real, _MOST_ROWS))
    y = units.restore(generated).sort().values
    if rounding := _describe_rounding(axis, x, y, units):
        return Explanation(rounding)
    shift, spread, shape = _distance_terms(x, y, units)
    is_simple = max(shift, spread) >= _MOST * (shift + spread + shape)
    shape /= 2  # This term holds most of the sampling noise.

    low, high, deviance = _worst_range(x, y, units)
    is_confined = _is_confined(x, y, low, high, deviance, units)
    in_range = _describe_range(axis, x, y, low, high, units, is_confined)
    # The loss of one of a few values, or of one end of a column, looks like a shift. So does a shift of a skewed column
    # look like such a loss. Moving the samples back tells the two apart.
    moved_back = y - (_quantiles(y, 1) - _quantiles(x, 1))
    is_mended = _is_gone(left := _worst_range(x, moved_back, units)[2], deviance)
    is_flag = len(x.unique_consecutive()) <= FLAG_VALUES
    if is_mended and 2 * left < deviance and not is_flag:
        return Explanation(_describe_shift(axis, x, y, units))
    if in_range.share is None:  # The range is neither missing nor a range of outliers.
        is_the_fault = False
    elif not is_simple:
        is_the_fault = is_confined or max(shift, shape) > spread
    else:  # A few far values look like a change of spread.
        is_the_fault = is_confined and any([in_range.share < _SMALL_SHARE, is_flag, shift > spread and not is_mended])

    if is_the_fault:
        return Explanation(in_range)
    if shape > max(shift, spread):
        return Explanation(in_range, SPECIFIC)
    describe = _describe_shift if shift > spread else _describe_spread
    return Explanation(describe(axis, x, y, units))


def _is_confined(x: Tensor, y: Tensor, low: float, high: float, deviance: float, units: Units) -> bool:
    """Whether a range is far too rare or far too common, and the two sides are alike outside it."""
    rest_x, rest_y = (side[(side < low) | (side > high)] for side in (x, y))
    fewer, more = sorted([(len(x) - len(rest_x)) / len(x), (len(y) - len(rest_y)) / len(y)])
    if fewer * _EXTREME > more or min(len(rest_x), len(rest_y)) < 2:
        return False
    return _is_gone(_worst_range(rest_x, rest_y, units)[2], deviance)


def _is_gone(deviance: float, before: float) -> bool:
    return deviance < max(_LEFT * before, _BY_CHANCE)


def _describe_rounding(axis: Axis, x: Tensor, y: Tensor, units: Units) -> Finding | None:
    """Returns a finding if the samples lie on a coarser grid, and match the real values rounded to it."""
    gaps, real_gaps = (own[own > 2 * TIES * units.spread] for own in (y.diff(), x.diff()))
    if not 0 < 2 * len(gaps) < min(len(y), len(real_gaps)):  # Rounded samples have far fewer distinct values.
        return None
    step, origin = float(gaps.min()), y[len(y) // 2]
    if step < _COARSER * real_gaps.min() or (gaps / step - (gaps / step).round()).abs().max() > _ON_GRID:
        return None
    rounded = origin + ((x - origin) / step).round() * step
    before, after = (_worst_range(side, y, units)[2] for side in (x, rounded))
    if before < 2 * after or not _is_gone(after, before):
        return None
    size = Units(0.0, step, clock=units.clock and "duration").text(step)
    return Finding("shape", axis.subjects, f"{axis.words} is rounded to steps of {size}, and the real values are not.")


def describe_offset(axis: Axis, real: Tensor, generated: Tensor, units: Units) -> Finding | None:
    """Returns a shift if the samples lie on a grid as wide as the real one, but beside it. `real` is sorted."""
    x, y = (units.restore(side).unique() for side in (_quantiles(real), generated[:_QUANTILES]))
    steps = 10.0 ** (math.floor(math.log10(units.spread)) - torch.arange(5, dtype=torch.float64, device="cpu"))
    # The mean of these points on the unit circle is 1 for values on the grid, and near 0 for values without a grid.
    of_real, of_samples = ((2j * math.pi * side / steps[:, None]).exp().mean(1) for side in (x, y))
    is_beside = (of_real.real > _ALIGNED) & (of_samples.abs() > _ALIGNED) & (of_samples.angle().abs() > _BESIDE)
    if min(len(x), len(y)) <= FLAG_VALUES or not is_beside.any():
        return None
    return _describe_shift(axis, units.restore(_quantiles(real)), units.restore(generated).sort().values, units)


def describe_present(axis: Axis, real: Tensor, generated: Tensor, units: Units, n: int, m: int) -> Explanation | None:
    """Describes the values that are not blank, out of n real rows and m samples.

    If the share of blanks differs, that may be the only difference. So the values are then tested again, and the
    result is None if they pass.
    """
    if min(len(real), len(generated)) < MIN_SAMPLES:
        return None
    x, y = units.restore(real), units.restore(generated).sort().values
    if deviance_residuals(x.new_tensor(n - len(x)), y.new_tensor(m - len(y)), n, m).abs() > _SIGMAS:
        resolution = Resolution(*x.new_tensor([TIES * units.spread, units.spread / 10, 1]).view(3, 1, 1))
        if AxisTests(x[None], y[None], resolution).p_value >= CHANCE:
            return None
    return describe_values(axis, real, generated, units)


def _quantiles(ordered: Tensor, count: int = _QUANTILES) -> Tensor:
    return ordered[(2 * torch.arange(count, device="cpu") + 1) * len(ordered) // (2 * count)]


def _clipped_quantiles(x: Tensor, y: Tensor, units: Units) -> Tensor:
    """The quantiles of both sides, shaped (2, quantiles), on a scale on which a few far values cannot decide."""
    both = torch.stack([_quantiles(x), _quantiles(y)])
    low, centre, high = (x[int(share * len(x))] for share in (0.05, 0.5, 0.95))
    return soft_clip(both, centre, ((high - low) / 3.3).clamp(min=units.spread))  # For normal values, that is one σ.


def _distance_terms(x: Tensor, y: Tensor, units: Units) -> tuple[float, float, float]:
    quantiles = _clipped_quantiles(x, y, units)
    spreads, means = torch.std_mean(quantiles, 1, correction=0)
    shift, spread = float(means.diff()) ** 2, float(spreads.diff()) ** 2
    return shift, spread, max(float(quantiles.diff(dim=0).square().mean()) - shift - spread, 0.0)


def _describe_shift(axis: Axis, x: Tensor, y: Tensor, units: Units) -> Finding:
    is_higher = bool(_clipped_quantiles(x, y, units).mean(1).diff() > 0)
    name, real, generated = "median", float(_quantiles(x, 1)), float(_quantiles(y, 1))
    if (generated - real) * (1 if is_higher else -1) <= TIES * units.spread:  # A median may rest on a tie.
        name, real, generated = "mean", float(x.mean()), float(y.mean())
    ways = ("early", "late") if units.clock in ("date", "utc") else ("low", "high")
    figures = f"{name} {units.text(generated, real)}, against {units.text(real, generated)} in the real data"
    if len(values := torch.cat([x, y]).float().unique()) == 2:  # A flag is told by its share.
        top = float(values[1])
        shares = (float((side > values.mean()).double().mean()) for side in (y, x))
        figures = f"it is {units.span(top, top)} in {against(*shares)}"
    return Finding("shift", axis.subjects, f"{axis.words} is too {ways[is_higher]}: {figures}.")


def _describe_spread(axis: Axis, x: Tensor, y: Tensor, units: Units) -> Finding:
    """Quotes the range of the middle values, since one far value can decide a standard deviation."""
    is_wider = bool(_clipped_quantiles(x, y, units).std(1).diff() > 0)
    for end in (0.05, 0.01, 0.0):  # The first range that shows the difference is quoted.
        real, generated = ([float(side[int(end * len(side))]), float(side[~int(end * len(side))])] for side in (x, y))
        wider, narrower = (generated, real) if is_wider else (real, generated)
        if wider[1] - wider[0] > 1.03 * (narrower[1] - narrower[0]):
            break
    own, usual = (f"{units.text(low)} to {units.text(high)}" for low, high in (generated, real))
    middle = f"the middle {1 - 2 * end:.0%} of its values range" if end else "its values range"
    figures = f"{middle} from {own}, against {usual} in the real data"
    if y[0] == y[-1]:
        figures = f"it is always {units.span(*generated)}, and most real values range from {usual}"
    return Finding("spread", axis.subjects, f"{axis.words} varies too {'much' if is_wider else 'little'}: {figures}.")


def _cuts(ordered: Tensor) -> Tensor:
    """The values at which a range may begin or end."""
    from_start = [int(share * len(ordered)) for share in TAIL_SHARES]
    from_end = [-1 - place for place in from_start]
    return torch.cat([_quantiles(ordered, _CUTS), ordered[indices(from_start + from_end)]])


def _worst_range(x: Tensor, y: Tensor, units: Units) -> tuple[float, float, float]:
    """Returns the ends of the range whose share differs most clearly between the sides, and its deviance."""
    cuts = torch.cat([_cuts(x), _cuts(y)]).unique()
    edges = torch.stack([cuts - TIES * units.spread, cuts + TIES * units.spread], 1).view(-1).sort().values
    edges = pad(pad(edges, (1, 0), value=-math.inf), (0, 1), value=math.inf)
    first, last = torch.triu_indices(len(edges), len(edges), 1, device="cpu")
    below_x, below_y = (torch.searchsorted(side, edges).double() for side in (x, y))
    in_x, in_y = below_x[last] - below_x[first], below_y[last] - below_y[first]
    inside = deviance_residuals(in_x, in_y, len(x), len(y))
    outside = deviance_residuals(len(x) - in_x, len(y) - in_y, len(x), len(y))
    # A range and the rest show the same difference, so the smaller of the two is named.
    deviances = (inside.square() + outside.square()) * (in_x / len(x) + in_y / len(y) <= 1)
    best = int(deviances.argmax())
    low, high = edges[first[best]], edges[last[best]]
    if not in_y[best]:  # A range without samples reaches as far as the next ones.
        padded, place = pad(pad(y, (1, 0), value=-math.inf), (0, 1), value=math.inf), int(below_y[first[best]])
        low, high = min(low, padded[place] + TIES * units.spread), max(high, padded[place + 1] - TIES * units.spread)
    return float(low), float(high), float(deviances[best])


def _describe_range(
    axis: Axis, x: Tensor, y: Tensor, low: float, high: float, units: Units, is_confined: bool
) -> Finding:
    in_x, in_y = (side[(side >= low) & (side <= high)] for side in (x, y))
    real, generated, inside = len(in_x) / len(x), len(in_y) / len(y), torch.cat([in_x, in_y])
    if not len(inside):
        return Finding("shape", axis.subjects, f"{axis.words} has the wrong distribution.")
    first, last = float(inside.min()), float(inside.max())
    is_bottom, is_top = bool(low <= min(x[0], y[0])), bool(high >= max(x[-1], y[-1]))
    if last - first > 2 * TIES * units.spread and is_bottom != is_top:
        first, last = -math.inf if is_bottom else first, math.inf if is_top else last

    kind: FindingKind = "shape"
    fault, share = "has the wrong distribution", None
    # A generator that has lost some values keeps the others. One that spills over the real range has moved them.
    has_spilled = float(((y < x[0]) | (y > x[-1])).double().mean()) > FEW_SAMPLES / 2
    if generated * _EXTREME <= real and (is_confined or is_bottom or is_top) and not has_spilled:
        kind, fault, share = "missing", "lacks some values", real - generated
    elif real * _EXTREME <= generated < FEW_SAMPLES and (is_bottom or is_top):
        kind, fault, share = "outliers", "has outliers", generated - real
    message = f"{axis.words} {fault}: it is {units.span(first, last)} in {against(generated, real)}."
    return Finding(kind, axis.subjects, message, share)


def describe_levels(axis: Axis, real: Tensor, generated: Tensor) -> Explanation:
    """Names the levels of a discrete axis whose shares are most clearly wrong."""
    last = len(axis.levels) - 1  # It stands for all higher levels too.
    in_x, in_y = (side.cpu().long().clamp(0, last).bincount(minlength=last + 1).double() for side in (real, generated))
    residuals = deviance_residuals(in_x, in_y, len(real), len(generated))
    x, y = in_x / len(real), in_y / len(generated)
    if axis.role.is_rule:  # A broken rule is told by what the samples do, and not by how rarely they keep it.
        residuals[x.argmax()] = 0
    ranked = residuals.abs().argsort(descending=True, stable=True).tolist()
    is_excess = bool(residuals[ranked[0]] > 0)
    is_extreme = (x * _EXTREME <= y if is_excess else y * _EXTREME <= x) & (residuals.abs() > _SIGMAS)
    chosen = [level for level in ranked if is_extreme[level]] if is_extreme[ranked[0]] else ranked[:1]
    real_share, share = float(x[chosen].sum()), float(y[chosen].sum())

    kind: FindingKind = "shape"
    if is_excess and real_share <= TAIL_SHARES[2] and is_extreme[ranked[0]]:
        kind = "constraint" if axis.role.is_rule else "outliers"
    elif not is_excess and 2 * share <= real_share:
        kind = "missing"
    message = f"{axis.words} is {_listed([axis.levels[level] for level in chosen])} in {against(share, real_share)}."
    finding = Finding(kind, axis.subjects, message, abs(share - real_share))
    return Explanation(finding, SPECIFIC if kind == "shape" else TESTED)


def _listed(levels: Sequence[str]) -> str:
    if len(levels) > _LISTED + 1:
        levels = [*levels[:_LISTED], f"one of {len(levels) - _LISTED} other such values"]
    return joined_by("or", levels)
