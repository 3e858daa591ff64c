"""Axes for the texture of series and images: statistics that ignore position.

A fault with a random phase or position has no fixed direction, so principal components miss it. It is also too small to
change distances.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, adaptive_max_pool1d

from .._common.constants import DESCRIBED, TESTED
from .._data.arrays import LEAST_STEPS
from .._data.scaler import Points
from .._data.schema import Names
from .._data.split import HeldOut
from .._report import Finding
from .family import Axis, AxisFamily, AxisValues, Explanation, Reading, Role
from .recordings import complete_rows
from .spectra import Spectra, SpectralChange, rounded

_MOST_LAGS, _IMAGE_LAGS = 5, 3  # Longer lags see shapes, which the components see too.
# Frequency bands for a series and for an image. A wide band dilutes a faint tone. An image averages over its lines.
_BANDS, _IMAGE_BANDS = 16, 6
_MOST_BUNDLES = 8  # With more channels than this, bundles of channels share axes, which limits the number of axes.
_MOST_DIRECTIONS = 3  # A video has three directions.
# This many values per channel show an image's texture, so only some lines of a larger image are used.
_LINE_VALUES = 2**11
_FIT_VALUES = 2**22  # This many values estimate the real means to within a few percent, in a fraction of a second.
_SMALL_STEP = 0.2  # A step under this share of the usual step counts as flat, so that invisible noise is ignored.
_LEAST_POWER = 1e-3  # Power under this share of the mean square step is ignored for the same reason.
_EVENNESS_OF_NOISE = 0.8  # The mean size of normal steps over their root mean square. Steps with spikes have less.
_SPIKY = 0.5  # Spikes are named if that ratio has fallen by this many of its real standard deviations.


def _role(other: str, higher: Reading | None = None, lower: Reading | None = None, blunt: bool = True) -> Role:
    """One fault moves many of these axes, so together they make one finding. Noise and blur move nearly all of them."""
    return Role("texture", ("texture", other), higher, lower, topic="texture", blunt=blunt)


STEPS = _role(
    "The detail {} is wrong.",
    ("noise", "The samples are too rough {}."),
    ("smooth", "The samples are too smooth {}."),
    blunt=False,
)
SKEW = _role(
    "Rises and falls {} are too asymmetric.",
    lower=("texture", "Rises and falls {} are the wrong way round, or too much alike."),
)
SPIKES = _role(
    "Changes {} have the wrong distribution.",
    ("texture", "The changes {} are too even in size: flat stretches are too rough, or edges too soft."),
    ("texture", "The changes {} are too uneven in size: a few are large, and many are small."),
)
BAND = _role(
    "The power {} is wrong.", ("texture", "There is too much power {}."), ("texture", "There is too little power {}.")
)
DIRECTION = _role(
    "Rises and falls{} are too asymmetric.",
    lower=("texture", "Rises and falls{} are the wrong way round, or too much alike."),
)
BURSTS = _role(
    "Calm and wild stretches alternate in the wrong way{}.",
    ("texture", "Volatility clusters too much{}."),
    ("texture", "The volatility clustering is lost{}: large changes do not come in bursts."),
)
TONE = _role("The spectrum has the wrong peaks{}.", ("tone", "The samples have a tone that real ones lack{}."))
COLOUR = _role("The spectrum has the wrong shape{}.")


class _Measures(NamedTuple):
    """Texture statistics per sample and channel. Each field is (rows, channels, …), with lags or frequencies last."""

    steps: Tensor
    skew: Tensor
    spikes: Tensor
    bursts: Tensor
    power: Tensor


@dataclass
class Texture(AxisFamily):
    """Axes along one direction for the steps at a few lags, and for the periodogram relative to the real one."""

    stored_name = "texture"
    lines: Tensor  # (channels, lines, length): indices into `Points.signal`. A series has one line.
    direction: str  # For an image, the direction in words, such as "vertically". It is empty for a series.
    lags: list[int]
    usual_steps: Tensor  # (channels, lags): the real mean square step.
    memory: Tensor  # (channels, 1, 1): the lag-1 autocorrelation.
    spectrum: Tensor  # (channels, frequencies): the real mean periodogram.
    usual_logs: Tensor  # (channels, frequencies): the real mean of log(periodogram / `spectrum`).
    fitted_rows: int  # The number of rows behind those means.
    # (channels, lags): these weights add up the pattern that real samples have, so the sum is the first to show its
    # loss.
    skew_weights: Tensor
    burst_weights: Tensor
    names: list[str] = field(default_factory=list)  # Of the channels, if they have any.
    sample_rate: float | None = None
    skips_gaps: bool = False  # Whether the spectra are those of the windows without gaps.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        if (grid := held_out.signal_grid) is None:
            return []
        points, complete = held_out.points, complete_rows(held_out.points.block)
        rows = (points if complete is None else points[complete])[: max(_FIT_VALUES // grid.numel(), 32)].signal
        dims = [dim for dim in range(1, grid.ndim) if grid.shape[dim] >= LEAST_STEPS][-_MOST_DIRECTIONS:]
        words = [""] if grid.ndim == 2 else ["in depth", "vertically", "horizontally"][-len(dims) :]
        fitted = [
            cls._fit(rows, _lines(grid, dim).to(rows.device), word) for dim, word in zip(dims, words, strict=False)
        ]
        if grid.ndim == 2 and fitted:  # A series has one direction.
            family = fitted[0]
            family.names, family.sample_rate = held_out.channel_names, held_out.sample_rate
            family.skips_gaps = complete is not None
            family.fitted_rows = max(min(len(rows), round(held_out.separate_share * len(points))), 1)
        return [*fitted]

    @classmethod
    def _fit(cls, rows: Tensor, lines: Tensor, direction: str) -> Texture:
        x, lags = _centred(rows, lines), _lags(lines.shape[2], direction)
        usual = torch.stack([(x[..., lag:] - x[..., :-lag]).square().mean((0, 2, 3)) for lag in lags], 1)
        memory = (x[..., 1:] * x[..., :-1]).mean((0, 2, 3)) / x.square().mean((0, 2, 3)).clamp(min=1e-12)
        usual = usual.clamp(min=1e-6)  # A constant channel has no scale of its own.
        family = cls(lines, direction, lags, usual, memory[:, None, None], usual, usual, len(rows), usual, usual)
        measures = family._measure(rows)
        family.spectrum = measures.power.mean(0)
        family.usual_logs = (measures.power / family.spectrum).log().mean(0)
        family.skew_weights, family.burst_weights = _matched(measures.skew), _matched(measures.bursts).abs()
        return family

    @property
    def axes(self) -> list[Axis]:
        end = f"_{self.direction.split()[-1][0]}" if self.direction else ""
        along = f" {self.direction}" if self.direction else ""
        axes = []
        for name, role in (("steps", STEPS), ("skew", SKEW), ("spikes", SPIKES)):
            spans = (f"over {self._span(lag)}{along}" for lag in self.lags)
            axes += [Axis(f"{name}{lag}{end}", role, span) for lag, span in zip(self.lags, spans, strict=True)]
        for i in range(self._bands):
            middle = (i + 0.5) / self._bands / 2
            frequency = f"{middle:.2f}" if self.sample_rate is None else rounded(middle * self.sample_rate)
            axes.append(Axis(f"band{i + 1}{end}", BAND, f"near {frequency} {self._frequency_unit}"))
        for name, role in (("direction", DIRECTION), ("bursts", BURSTS), ("tone", TONE), ("colour", COLOUR)):
            axes += [
                Axis(f"{lead}{name}{end}", role, along + where, channels) for lead, where, channels in self._bundles
            ]
        return axes

    def project(self, points: Points) -> Tensor:
        found, bundles = self._measure(points.signal), len(self._bundles)
        ratio = found.power / self.spectrum
        logs = ratio.log()
        bands = adaptive_avg_pool1d(ratio, self._bands).log_()
        level = ratio.mean(2).log_()
        by_lag = [found.steps, found.skew * self.skew_weights.sign(), found.spikes, bands - bands.mean(2, keepdim=True)]
        by_bundle = [
            adaptive_avg_pool1d((found.skew * self.skew_weights).sum(2), bundles),
            adaptive_avg_pool1d((found.bursts * self.burst_weights).sum(2), bundles),
            adaptive_max_pool1d(logs.amax(2) - logs.mean(2), bundles),
            adaptive_avg_pool1d(level - logs.mean(2), bundles),
        ]
        return torch.cat([*(part.mean(1) for part in by_lag), *by_bundle], 1).T

    def spectra(self, points: Points) -> Spectra | None:
        change = self._change(points)
        return None if change is None else change.spectra()

    def explain(self, values: AxisValues) -> dict[int, Explanation]:
        """Spikes, a tone, noise or smoothing move many axes, and are reported as their cause."""
        change = None if (points := values.points()) is None else self._change(points)
        explanation = self._spikes(values) or (change and change.explanation())
        if not explanation:
            return {}
        # Other faults change the spectrum a little too. So a mere description stands only for the axes of power.
        unrelated = (SKEW, DIRECTION) if explanation.clarity == TESTED else (SKEW, DIRECTION, SPIKES, BURSTS)
        return {i: explanation for i, axis in enumerate(self.axes) if axis.role not in unrelated}

    def _spikes(self, values: AxisValues) -> Explanation | None:
        """Clicks add power at all frequencies, as noise does. But they make the steps less even, and noise does not."""
        steps, spikes = 0, 2 * len(self.lags)  # The places of those two axes for a lag of one.
        usual, evenness = values.real[spikes], float(values.generated[spikes].mean())
        is_uneven = evenness < min(float(usual.mean() - _SPIKY * usual.std()), _EVENNESS_OF_NOISE)
        if not is_uneven or values.generated[steps].mean() < values.real[steps].mean():
            return None
        # It says more than the spectrum's description, which would call the jumps noise.
        return Explanation(Finding("outliers", (), "The samples have sudden jumps that real ones lack."), 2 * DESCRIBED)

    def _change(self, points: Points) -> SpectralChange | None:
        if self.skips_gaps:
            if (complete := complete_rows(points.block)) is None:
                return None
            points = points[complete]
        power, real = self._power(_centred(points.signal, self.lines)).cpu(), self.spectrum.cpu()
        logs, (_, lines, length) = self.usual_logs.cpu() + real.log(), self.lines.shape
        words = (self._frequency_unit, self.sample_rate or 1.0, Names(self.names))
        return SpectralChange(power, real, logs, self.fitted_rows, lines, length, *words)

    def _measure(self, scaled: Tensor) -> _Measures:
        x = _centred(scaled, self.lines)
        small, by_lag = _SMALL_STEP**2 * self.usual_steps, []
        for i, lag in enumerate(self.lags):
            step = (x[..., lag:] - x[..., :-lag]).flatten(2)
            squares = torch.addcmul(small[:, i, None], step, step)
            power = squares.mean(2)
            skew = step.mul_(squares).mean(2) / power**1.5
            by_lag.append((power.log(), skew.asinh(), squares.sqrt_().mean(2) / power.sqrt()))
        steps, skew, spikes = (torch.stack(part, 2) for part in zip(*by_lag, strict=True))
        return _Measures(steps, skew, spikes, self._bursts(x), self._power(x))

    def _bursts(self, x: Tensor) -> Tensor:
        """Returns, for each lag, how prediction error sizes correlate between adjacent windows of that length."""
        size = (x[..., 1:] - self.memory * x[..., :-1]).abs_()
        size = size.sub_(size.mean(3, keepdim=True))
        variance = size.square().mean((2, 3)) + _SMALL_STEP**4 * self.usual_steps[:, 0]
        sums, stretch, found = size, 1, []
        for lag in self.lags:
            while stretch < lag:  # Each lag is a power of two.
                sums, stretch = sums[..., stretch:] + sums[..., :-stretch], 2 * stretch
            found.append((sums[..., lag:] * sums[..., :-lag]).mean((2, 3)) / (lag * variance))
        return torch.stack(found, 2).asinh_()

    def _power(self, x: Tensor) -> Tensor:
        window = torch.hann_window(x.shape[3] + 1, dtype=x.dtype, device=x.device)[1:]
        squares = torch.view_as_real(torch.fft.rfft(x * (window / window.norm()))).square_()
        real, imaginary = (squares.mean(2) if x.shape[2] > 1 else squares[:, :, 0])[:, :, 1:].unbind(3)
        return torch.add(real, imaginary).add_(_LEAST_POWER * self.usual_steps[:, :1])

    @property
    def _unit(self) -> str:
        return "pixel" if self.direction else "step"

    @property
    def _frequency_unit(self) -> str:
        return "Hz" if self.sample_rate else f"cycles a {self._unit} {self.direction}".strip()

    def _span(self, lag: int) -> str:
        if self.sample_rate is not None:
            return f"{rounded(lag / self.sample_rate)} seconds"
        return f"{lag} {self._unit}{'s' if lag > 1 else ''}"

    @property
    def _bands(self) -> int:
        return min(_IMAGE_BANDS if self.direction else _BANDS, self.lines.shape[2] // 4)

    @property
    def _bundles(self) -> list[tuple[str, str, tuple[str, ...]]]:
        """For each bundle of channels: the prefix of its axis names, its phrase in messages, and its channels."""
        channels = len(self.lines)
        if channels == 1 or self.direction:
            return [("", "", ())]
        count, names, bundles = min(channels, _MOST_BUNDLES), Names(self.names), []
        for i in range(count):
            first, last = i * channels // count, math.ceil((i + 1) * channels / count) - 1
            subjects = tuple(map(names.subject, range(first, last + 1)))
            if first == last:
                bundles.append((f"{names.prefix(first)}_", f" in {names.words(first)}", subjects))
            else:
                span = f" in channels {names.label(first)} to {names.label(last)}"
                bundles.append((f"{names.pair_prefix(first, last)}_", span, subjects))
        return bundles


def _lines(grid: Tensor, dim: int) -> Tensor:
    lines = grid.movedim(dim, -1).reshape(len(grid), -1, grid.shape[dim])
    return lines[:, :: lines[0].numel() // _LINE_VALUES | 1].contiguous()


def _lags(length: int, direction: str) -> list[int]:
    """Returns powers of two up to a quarter of the length. Images keep the first few, and long series skip some."""
    lags = [2**i for i in range((length // 4).bit_length())]
    if direction:
        return lags[:_IMAGE_LAGS]
    return lags if len(lags) <= _MOST_LAGS else [1, 2, 4, 16, min(lags[-1], 64)]


def _centred(scaled: Tensor, lines: Tensor) -> Tensor:
    """Returns the values shaped (rows, channels, lines, length), with each line's mean subtracted."""
    x = scaled.index_select(1, lines.view(-1)).view(len(scaled), *lines.shape)
    return x.sub_(x.mean(3, keepdim=True))


def _matched(measures: Tensor) -> Tensor:
    """Returns (channels, lags) weights under which the real mean of `measures` stands out most from zero.

    A measure whose mean is not clearly nonzero gets a small weight, so a generator that adds such a mean still shows.
    """
    mean, spread = measures.mean(0), measures.std(0).clamp(min=1e-3)
    plain = mean.abs() > 3 * spread / math.sqrt(len(measures))
    weights = torch.where(plain, mean / spread, 0.02) / spread
    return weights / (weights * spread).norm(dim=1, keepdim=True)


_MIXED_CHANNELS = 4  # An image's colours are decorrelated, since a spot of an unusual colour may be no brighter.
_RIDGE = 0.01  # That magnifies a difference between colours at most tenfold.
_POOLED = 0.25  # This share of the mean variance is added at each position, so that a quiet border is not magnified.

PEAK = Role(
    "texture",
    ("texture", "The largest jump in a sample has the wrong size."),
    higher=("outliers", "The samples have sudden jumps that real ones lack."),
    lower=("smooth", "The samples lack the sharpest edges of real ones."),
    few_higher=("outliers", "Some samples have a sudden jump, such as a click or a spot."),
    few_lower=("smooth", "Some samples are far flatter than real ones."),
    topic="texture",
    blunt=True,
)


@dataclass
class Peaks(AxisFamily):
    """An axis for a sample's largest standardised second difference. A single wrong value moves it."""

    stored_name = "peaks"
    grid: Tensor  # Indices into `Points.signal`, shaped (channels, lines, length).
    mixing: Tensor | None  # (channels, channels)
    factors: Tensor  # (channels, lines, length − 2): one over the real spread at each position.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        grid = held_out.signal_grid
        if grid is None or grid.shape[-1] < LEAST_STEPS:
            return []
        rows = held_out.points[: max(_FIT_VALUES // grid.numel(), 32)].signal
        family = cls(grid.reshape(len(grid), -1, grid.shape[-1]).contiguous().to(rows.device), None, rows[:0])
        # Noise under `_SMALL_STEP` of the usual step is ignored.
        least = _SMALL_STEP**2 * rows[:, family.grid].diff().square().mean((0, 2, 3))[:, None, None] + 1e-6
        if grid.ndim > 2 and 1 < len(grid) <= _MIXED_CHANNELS:
            bends = family._bends(rows).transpose(0, 1).flatten(1).cpu().double()
            values, vectors = torch.linalg.eigh(bends @ bends.T / bends.shape[1])
            gains = (values[-1] / (values + _RIDGE * values[-1])).sqrt().nan_to_num(1.0)
            family.mixing, least = (gains[:, None] * vectors.T).to(rows), least.mean() / _RIDGE**0.5
        variances = family._bends(rows).square().mean(0)
        family.factors = (variances + _POOLED * variances.mean((1, 2), keepdim=True) + least).rsqrt()
        return [family]

    @property
    def axes(self) -> list[Axis]:
        return [Axis("peak", PEAK)]

    def project(self, points: Points) -> Tensor:
        return self._bends(points.signal).abs_().mul_(self.factors).flatten(1).amax(1).log1p_()[None]

    def _bends(self, scaled: Tensor) -> Tensor:
        x = scaled.index_select(1, self.grid.view(-1)).view(len(scaled), *self.grid.shape)
        bends = torch.add(x[..., 2:], x[..., :-2]).sub_(x[..., 1:-1], alpha=2)
        return bends if self.mixing is None else (self.mixing @ bends.flatten(2)).view_as(bends)
