"""Axes that test whether samples follow their condition, or the columns that are joined to a signal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from .._common.geometry import closeness, cluster
from .._common.storage import Stored
from .._scaling.scaler import Points, condition_scales, scaled_condition
from .._scaling.split import HeldOut
from .detector import Axis, Detector, Reading, Role

_COMPONENTS, _ROWS_EACH = 64, 20  # The most components to fit, and the rows needed for each component or centre.
# The first 6 components also get pairwise products and up to 32 local bumps, which can follow a curve with a few turns.
_CURVED, _CENTRES = 6, 32
_UNIT_ROWS = 4000  # This many rows estimate the width of a bump to within a few percent.
_BANDS = 16  # Frequency bands of the power spectrum, which detects a pitch or a grain at any phase.


@dataclass
class Expansion(Stored):
    mean: Tensor
    basis: Tensor  # Maps a centred row to principal components with unit variance.
    singled: Tensor  # Indices of values that are also used directly, since one among thousands moves no component.
    centres: Tensor
    unit: float  # The squared width of a bump.

    @classmethod
    def fit(cls, rows: Tensor, generator: torch.Generator) -> Expansion:
        def white(spread: Tensor) -> Tensor:
            return spread.clamp(min=1e-3 * float(spread.max()) or 1.0)

        most = max(len(rows) // _ROWS_EACH, 2)
        mean, basis, centres, distances = cluster(
            rows, min(_COMPONENTS, most), min(_CENTRES, most), generator, divisor=white, leading=_CURVED
        )
        singled = torch.arange(len(mean) if len(mean) <= _COMPONENTS else 0, device=rows.device)
        return cls(mean, basis, singled, centres, 2 * float(distances[:_UNIT_ROWS].square().mean()) or 1.0)

    def straight(self, rows: Tensor) -> Tensor:
        """Returns the linear features, which are the first columns of the full expansion."""
        centred = rows - self.mean
        return torch.cat([centred @ self.basis, centred[:, self.singled]], 1)

    def __call__(self, rows: Tensor) -> Tensor:
        straight = self.straight(rows)
        leading = straight[:, : self.centres.shape[1]]
        first, second = torch.triu_indices(leading.shape[1], leading.shape[1], 1, device=rows.device)
        bumps = closeness(leading, self.centres, self.unit)
        parts = [straight, leading.abs(), straight[:, self.basis.shape[1] :].abs(), bumps]
        parts += [leading[:, first] * leading[:, second], straight.square().mean(1, keepdim=True).add_(1e-3).log_()]
        if rows.shape[1] >= 2 * _BANDS:
            power = adaptive_avg_pool1d(torch.fft.rfft(rows - self.mean).abs().square_(), _BANDS)
            parts.append(power.add_(1e-6 * power.mean(1, keepdim=True) + 1e-30).log_())
        return torch.cat(parts, 1)


# The most canonical pairs, how many of them get an error axis, and how many components of the condition get an axis.
_PAIRS, _ERRORS, _ASKED = 16, 2, 2
_SINGLED = 16  # A wide sample or condition uses this many values directly: those most related to the other side.
# A pair is kept if its correlation on validation rows exceeds both 4 standard errors and 0.15. A generator that ignored
# a weaker dependence would pass anyway.
_SIGMAS, _LEAST_CORRELATION = 4, 0.15
_MOST_CORRELATION = 0.995  # With a higher correlation, errors too small to notice would count.
_WORST = 20  # Each pair's fit score is clipped to this size, so all clear mismatches score the same.

_IGNORED: Reading = ("labels", "The samples do not follow their condition.")
_SOME_IGNORED: Reading = ("labels", "Some samples do not follow their condition.")
_ODD_CONDITIONS: Reading = ("labels", "Some conditions are unlike the real ones.")
_TOO_CLOSE: Reading = ("labels", "The samples follow their condition too closely: they vary too little for each one.")
ASKED = Role(
    "labels",
    ("labels", "The conditions have another distribution than the real ones: draw them as those occur."),
    few_higher=_ODD_CONDITIONS,
    few_lower=_ODD_CONDITIONS,
    topic="conditions",
)
FIT = Role(
    "labels",
    _SOME_IGNORED,
    higher=_TOO_CLOSE,
    lower=_IGNORED,
    few_lower=_SOME_IGNORED,
    topic="condition fit",
)
ERROR = Role(
    "labels",
    ("labels", "The samples do not follow their condition as real ones do."),
    wider=_IGNORED,
    narrower=_TOO_CLOSE,
    few_higher=_SOME_IGNORED,
    few_lower=_SOME_IGNORED,
    topic="condition fit",
)
JOINED = Role(
    "fidelity",
    ("dependence", "{} does not go with the rest of the sample; if it is a condition, pass it as condition=."),
    indirect=1,
)


@dataclass
class Condition(Detector):
    """Measures how well each sample keeps the real canonical correlations between sample and condition features."""

    stored_name = "condition"
    centre: Tensor  # The centre and the spread scale the condition.
    spread: Tensor
    of_sample: Any  # An `Expansion`, or its state.
    of_condition: Any
    # (2, features + 1, pairs): maps each side's features to its canonical variates. The last row is the bias.
    maps: Tensor
    correlations: Tensor
    joined: Tensor | None = None  # The columns of the sample that stand in for a condition.

    def __post_init__(self) -> None:
        if isinstance(self.of_sample, dict):
            self.of_sample, self.of_condition = Expansion(**self.of_sample), Expansion(**self.of_condition)

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Detector]:
        if held_out.reader.access.condition is None:
            return []
        assert held_out.points.block.condition is not None
        return [cls._fit(held_out, held_out.points.block.condition, None)]

    @classmethod
    def _fit(cls, held_out: HeldOut, condition: Tensor, joined: Tensor | None) -> Condition:
        centre, spread = condition_scales(condition)
        detector = cls(centre, spread, None, None, centre, centre, joined)
        sides = detector._sides(held_out.points)
        fitted = [side[: len(side) * 3 // 4] for side in sides]
        detector.of_sample, detector.of_condition = expansions = [Expansion.fit(x, held_out.generator) for x in fitted]
        others = [expansion(rows) for expansion, rows in zip(expansions, fitted, strict=True)][::-1]
        for expansion, rows, other in zip(expansions, fitted, others, strict=True):
            expansion.singled = expansion.singled if len(expansion.singled) else _most_related(rows, other)

        # With few rows, the linear features alone work best, on one side or on both. So try all four combinations.
        whole = [expansion(rows) for expansion, rows in zip(expansions, sides, strict=True)]
        straight = [expansion.straight(rows) for expansion, rows in zip(expansions, sides, strict=True)]
        width = max(each.shape[1] for each in whole)
        trials = [
            _canonical(x, c, len(fitted[0]), width) for x in (straight[0], whole[0]) for c in (straight[1], whole[1])
        ]
        detector.maps, detector.correlations = max(trials, key=lambda trial: -float((-trial[1].square()).log1p().sum()))
        return detector

    @property
    def axes(self) -> list[Axis]:
        errors = [Axis(f"condition_error{i + 1}", ERROR) for i in range(min(len(self.correlations), _ERRORS))]
        asked = [Axis(f"condition{i + 1}", ASKED) for i in range(min(self.of_condition.basis.shape[1], _ASKED))]
        if self.joined is None:
            return [*asked, *[Axis("condition_fit", FIT)] * bool(errors), *errors]
        columns = tuple(f"column {i}" for i in self.joined.tolist())
        words = columns[0] if len(columns) == 1 else f"The part from {columns[0]} to {columns[-1]}"
        return [Axis("columns|rest", JOINED, words, columns)]

    def project(self, points: Points) -> Tensor:
        sample, condition = self._sides(points)
        functions, r = (self.of_sample(sample), self.of_condition(condition)), self.correlations
        v, u = (torch.addmm(own[-1], x, own[: x.shape[1]]) for x, own in zip(functions, self.maps, strict=True))
        errors = (v - r * u) / (1 - r.square()).sqrt()
        fit = (v.square() - errors.square()).div_(2).clamp_(-_WORST, _WORST).sum(1).asinh_()[None]
        if self.joined is not None:
            return fit
        asked = functions[1].T[: min(self.of_condition.basis.shape[1], _ASKED)]
        return torch.cat([asked, fit[: len(r)], errors.T[:_ERRORS].asinh()])

    def _sides(self, points: Points) -> tuple[Tensor, Tensor]:
        if self.joined is None:
            assert points.block.condition is not None
            return points.scaled, scaled_condition(points.block.condition, self.centre, self.spread)
        condition = scaled_condition(points.block.values[:, self.joined], self.centre, self.spread)
        return points.scaled.index_fill(1, self.joined, 0), condition


class JoinedColumns(Condition):
    """Treats the few columns that are joined to a signal as its condition.

    They hardly change any distance, so no other detector sees whether the signal follows them.
    """

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Detector]:
        values, columns = held_out.points.block.values, held_out.structure.columns
        if not 0 < len(columns) < values.shape[1] / 2:
            return []
        detector = cls._fit(held_out, values[:, columns].double(), columns.to(values.device))
        return [detector] if len(detector.correlations) else []


def _standard(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Returns each column's mean and the factor that scales it to unit variance. The factor is 0 for a constant."""
    spread, mean = torch.std_mean(rows, 0)
    return mean, torch.where(spread > 1e-9 * (1 + mean.abs()), 1 / spread, 0)


def _most_related(rows: Tensor, other: Tensor) -> Tensor:
    (_, scale), (mean, other_scale) = _standard(rows.double()), _standard(other)
    return ((rows.double().T @ (other - mean) * other_scale).abs().amax(1) * scale).topk(_SINGLED).indices


def _canonical(sample: Tensor, condition: Tensor, count: int, width: int) -> tuple[Tensor, Tensor]:
    """Fits canonical pairs on the first `count` rows. Returns `maps` and `correlations` of those the rest confirm."""
    whitened, whitenings = [], []
    for functions in (sample, condition):
        mean, scale = _standard(functions[:count])
        standard = (functions[:count] - mean) * scale
        values, vectors = torch.linalg.eigh(standard.T @ standard / count)
        whitenings.append(scale[:, None] * vectors * (values.clamp(min=0) + len(values) / count / 4).rsqrt())
        whitened.append((functions[:count] - mean) @ whitenings[-1])
    left, _, right = torch.linalg.svd(whitened[0].T @ whitened[1], full_matrices=False)

    maps, variates = sample.new_zeros(2, width + 1, min(_PAIRS, len(right))), []
    for own, functions, whitening, turn in zip(maps, (sample, condition), whitenings, (left, right.T), strict=True):
        directions = whitening @ turn[:, :_PAIRS]
        mean, scale = _standard(kept_back := functions[count:] @ directions)
        own[: len(directions)], own[-1] = directions * scale, -mean * scale
        variates.append((kept_back - mean) * scale)
    correlations = (variates[0] * variates[1]).mean(0).nan_to_num()
    held = correlations > max(_SIGMAS / len(variates[0]) ** 0.5, _LEAST_CORRELATION)
    return maps[..., held], correlations[held].clamp(max=_MOST_CORRELATION)
