"""Explains a difference between two spectra. A cause is named only if a test supports it against the alternatives."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._common.constants import CHANCE, DESCRIBED
from .._data.schema import Names
from .._report import Finding, FindingKind
from .family import Explanation

_TONE = 1.2  # A frequency is named if it stands out by this factor, and by more than chance.
_TONE_WIDTH = 3  # With the Hann window, a tone has died away this many frequency bins from its peak.
# When a class of smooth photographs is lost, the whole spectrum rises, with ripples of up to a quarter of that rise.
_RIPPLE = 1 / 3
# A resonance has over 5 times the median power. A move of under 5% would not show in the message's digits.
_PEAK, _MOVED = 5, 0.05
_LEFT = 1 / 3  # A move is the cause if it leaves under this share of the squared change around the resonance.
_LOG_SPREAD = 1.3  # The standard deviation of the logarithm of a periodogram value.
_SIGMAS = 4  # Standard errors by which the power in a band must change. A few dozen bands and channels are tried.
_LEVEL_SIGMAS = 3  # Standard errors by which a tone's own frequency must have gained power.
_LEAST_CHANGE = 0.1  # A smaller change in the logarithm of the power is not described.
_ALIKE = 1.5  # Two changes in the logarithm of the power are alike if they are within this factor.
_BANDS = 8  # A change that is neither noise nor smoothing is described by the worst of this many bands.


def rounded(value: float | Tensor) -> str:
    """Writes a frequency or a time with two significant digits, or as a whole number if it has more."""
    return f"{float(value):,.0f}" if value >= 10 else f"{float(value):.2g}"


@dataclass
class SpectralChange:
    """The periodograms of some generated samples along one direction, and the real means. All are on the CPU.

    Attributes:
        power: (rows, channels, frequencies)
        real: (channels, frequencies), the real mean periodogram.
        real_logs: (channels, frequencies), the real mean of the periodogram's logarithm.
        real_rows: The number of rows behind those means.
        lines: The number of lines of an image that each periodogram is the mean of.
        length: The number of steps or pixels in a line.
        unit: The unit of a frequency, such as "cycles a step".
        rate: The frequency, in that unit, of one cycle per step.
    """

    power: Tensor
    real: Tensor
    real_logs: Tensor
    real_rows: int
    lines: int
    length: int
    unit: str
    rate: float
    names: Names

    def __post_init__(self) -> None:
        self.frequencies = torch.arange(1, self.length // 2 + 1, device="cpu") / self.length * self.rate
        self._gains = self.power.log() - self.real_logs  # Logarithms keep a few loud samples from deciding.
        self._gain = self._gains.mean(0)
        self._error = math.sqrt(1 / len(self.power) + 1 / self.real_rows)  # Of a difference in means, in spreads.

    def spectra(self) -> Spectra:
        channel = self._worst_channel()
        name = self.names.words(channel) * (len(self.real) > 1)
        return Spectra(self.frequencies, self.real[channel], self.power[:, channel].mean(0), self.unit, name)

    def _worst_channel(self) -> int:
        return int((self.power.mean(0) / self.real).log().abs().amax(1).argmax())

    def explanation(self) -> Explanation | None:
        """Returns a tested cause, or else a description of the change, or None if the power has not clearly changed."""
        if len(self.power) < 2:
            return None
        if cause := self._moved_resonance() or self._tone():
            return Explanation(cause)
        description = self._description()
        return None if description is None else Explanation(description, DESCRIBED)

    def _moved_resonance(self) -> Finding | None:
        """A resonance has moved if sliding the real spectrum along the frequencies accounts for most of the change."""
        frequencies, real, generated, unit, _ = self.spectra()
        channel = self._worst_channel()
        was, now = (
            float(frequencies.double() @ each**4 / (each**4).sum()) for each in (real.double(), generated.double())
        )
        is_resonance = real.argmax() >= _TONE_WIDTH and real.max() > _PEAK * real.median()
        if not (is_resonance and abs(now - was) > max(_MOVED * was, float(frequencies[0]) / 2)):
            return None
        at, logs, gain = (each.numpy() for each in (frequencies, self.real_logs[channel], self._gain[channel]))
        near = (at > min(was, now) / 2) & (at < 1.5 * max(was, now))
        # The peaks are not known exactly, so a few distances are tried.
        moves = [(np.interp(at - share * (now - was), at, logs) - logs)[near] for share in (0.7, 1.0, 1.4)]
        gain = gain[near]
        move = min(moves, key=lambda move: np.square(gain - move).sum())
        has_left = gain[move < 0].sum() < move[move < 0].sum() / 2  # A second resonance takes nothing from the first.
        if not has_left or np.square(gain - move).sum() > _LEFT * np.square(gain).sum():
            return None
        subjects, where = self._place([channel])
        return Finding(
            "texture", subjects, f"A resonance has moved from {rounded(was)} to {rounded(now)} {unit}{where}."
        )

    def _tone(self) -> Finding | None:
        """A tone raises one frequency clearly more than those beside it, and in a way that noise could not."""
        if self._gain.shape[1] <= 2 * _TONE_WIDTH:
            return None
        beside = pad(self._gain, (_TONE_WIDTH, _TONE_WIDTH), mode="reflect")
        excess = self._gain - torch.maximum(beside[:, : -2 * _TONE_WIDTH], beside[:, 2 * _TONE_WIDTH :]).clamp(min=0)
        noise = _LOG_SPREAD * self._error / math.sqrt(self.lines)
        sigmas = math.sqrt(2 * math.log(excess.numel() / CHANCE))
        if excess.max() < max(math.log(_TONE), sigmas * noise):
            return None
        channel, at = divmod(int(excess.argmax()), excess.shape[1])

        if self._gain[channel, at] < _LEVEL_SIGMAS * self._error * self._gains[:, channel, at].std():
            return None  # The frequencies beside it may have lost power, and these samples may be loud by chance.

        if excess[channel, at] < _RIPPLE * self._gain[channel, at]:
            return None  # All frequencies around it have gained far more than it stands out from them.

        if self._clear_means(self._gains[:, channel]).min() < -2 * _LEAST_CHANGE:
            return None  # A tone takes no power away, as resampling does.

        # Noise also makes a bump, where the real spectrum has a dip. But it adds as much power to the frequencies
        # around, so at least one of those must show that it has not.
        usual, gain = self.real_logs[channel].exp(), self._gain[channel]
        around = slice(max(at - 2 * _TONE_WIDTH, 0), at + 2 * _TONE_WIDTH + 1)
        most_added = usual * (gain + _SIGMAS * noise).expm1()
        added = usual * gain.expm1()
        if most_added[around].min() > added[at] / 2:
            return None
        subjects, where = self._place((excess[:, at] > excess.max() / 3).nonzero()[:, 0].tolist())
        return Finding(
            "tone", subjects, f"The samples have a tone near {rounded(self.frequencies[at])} {self.unit}{where}."
        )

    def _description(self) -> Finding | None:
        """Noise and smoothing change the upper frequencies most. A change of scale changes all of them alike."""
        half = self._gain.shape[1] // 2
        upper, lower = (
            self._clear_means(part.mean(2)) for part in (self._gains[..., half:], self._gains[..., : half // 2])
        )
        channel = int(upper.abs().argmax())
        gain = float(upper[channel])
        if not gain or lower[channel] / gain > _ALIKE:
            return self._worst_band()
        channels = (upper / gain > 1 / 3).nonzero()[:, 0].tolist()
        # Noise raises every frequency of a quiet sample too, but it hardly changes the total power of all samples.
        total = float((self.power[:, channel].sum(1).mean() / self.real[channel].sum()).log())
        if min(float(lower[channel]) / gain, total / gain) > 1 / _ALIKE:
            fault = f"vary too {'much' if gain > 0 else 'little'}"
            return self._finding("spread", fault, channels, "over all frequencies", total)
        band = f"above {rounded(self.frequencies[half - 1])} {self.unit}"
        if gain > 0:
            return self._finding("noise", "are too noisy", channels, band, gain)
        return self._finding("smooth", "are too smooth", channels, band, gain)

    def _worst_band(self) -> Finding | None:
        count = self._gain.shape[1]
        bands = torch.arange(count, device="cpu").tensor_split(min(_BANDS, count))
        gains = torch.stack([self._clear_means(self._gains[..., band].mean(2)) for band in bands], 1)
        channel, worst = divmod(int(gains.abs().argmax()), len(bands))
        gain, band = float(gains[channel, worst]), f"near {rounded(self.frequencies[bands[worst]].mean())} {self.unit}"
        if gain < 0 and worst == len(bands) - 1:
            return self._finding("smooth", "are too smooth", (gains[:, worst] < 0).nonzero()[:, 0].tolist(), band, gain)
        return self._finding("texture", "have the wrong spectrum", [channel], band, gain) if gain else None

    def _finding(self, kind: FindingKind, fault: str, channels: list[int], band: str, gain: float) -> Finding:
        subjects, where = self._place(channels)
        # The power is that of scaled values, in which large ones count less.
        roughly = "at least" if gain > 1 else "about"
        power = f"{math.exp(gain):,.0f}" if gain > math.log(10) else f"{math.exp(gain):.2g}"
        return Finding(
            kind, subjects, f"The samples {fault}{where}: {band}, they have {roughly} {power} times the real power."
        )

    def _clear_means(self, gains: Tensor) -> Tensor:
        """The means over the samples, with zero where a mean is small or may be chance."""
        spread, mean = torch.std_mean(gains, 0)
        return mean * (mean.abs() > (_SIGMAS * self._error * spread).clamp(min=_LEAST_CHANGE))

    def _place(self, channels: list[int]) -> tuple[tuple[str, ...], str]:
        """The subjects of a finding about these channels, and their words. Both are empty if it is about all."""
        if len(channels) == len(self.real):
            return (), ""
        subjects = tuple(map(self.names.subject, channels))
        where = f" in {self.names.words(channels[0])}"
        if len(channels) == 2:
            where += f" and {self.names.words(channels[1])}"
        elif len(channels) > 2:
            where += f" and {len(channels) - 1} other channels"
        return subjects, where


class Spectra(NamedTuple):
    """The real and the generated mean periodogram, for the channel in which they differ most."""

    frequencies: Tensor
    real: Tensor
    generated: Tensor
    unit: str
    channel: str
