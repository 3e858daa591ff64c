"""Whether the channels of a series follow each other as the real ones do."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from .._axes.family import Axis, Family
from .._axes.held_out import HeldOut
from .._axes.roles import Role
from .._scaling.arrays import LEAST_STEPS
from .._scaling.scaler import Points

_STRETCH = 32  # A channel's partner is sought among so many neighbours, which keeps the cost linear.
_FIT_VALUES = 2**21  # They put a correlation within 0.01 on all but the widest samples.
_SIGMAS = 6  # Of thousands of pairs and lags, none gets so far by chance.
_MOST_GROUPS = 12  # More pairs share their axes, which bounds the number of those.

DELAY = Role("texture", "the lag between {} is wrong", "{} move together too closely")
LEAD = Role("texture", "the lag between {} is wrong")


@dataclass
class Delays(Family):
    """Each channel's correlation with its closest partner at their real lag, and which way that peak leans."""

    kind = "delays"
    steps: Tensor  # (channels, length): indices into the scaled values.
    memory: Tensor  # (channels, 1): how much of a value the one before predicts.
    pairs: list[list[int]]  # A channel, its partner, the steps by which that comes later, and the correlation's sign.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Family]:
        grid = held_out.structure.grid
        if grid is None or grid.ndim != 2 or len(grid) < 2 or grid.shape[1] < LEAST_STEPS:
            return []
        rows = held_out.points.scaled[: max(_FIT_VALUES // grid.numel(), 32)]
        x = rows[:, grid := grid.to(rows.device)]
        x = x - x.mean(2, keepdim=True)
        memory = ((x[..., 1:] * x[..., :-1]).mean((0, 2)) / x.square().mean((0, 2)).clamp(min=1e-12))[:, None]
        surprises = _surprises(rows, grid, memory).cpu()
        pairs = [
            [start + first, start + second, lag, sign]
            for start in range(0, len(grid), _STRETCH)
            for first, second, lag, sign in _partners(surprises[:, start : start + _STRETCH])
        ]
        return [cls(grid, memory, pairs)] if pairs else []

    @property
    def axes(self) -> list[Axis]:
        count = min(len(self.pairs), _MOST_GROUPS)
        firsts = (self.pairs[i * len(self.pairs) // count] for i in range(count))
        such = "channels" if count == len(self.pairs) else "channels such as"
        groups = [(f"channel{a}-{b}", f"{such} {a} and {b}") for a, b, _, _ in firsts]
        kinds = (("lag", DELAY), ("lead", LEAD))
        return [Axis(f"{name}_{end}", role, subject) for end, role in kinds for name, subject in groups]

    def project(self, points: Points) -> Tensor:
        x = _surprises(points.scaled, self.steps, self.memory)
        peaks, leans = [], []
        for first, second, lag, sign in self.pairs:
            before, at, after = (sign * _product(x[:, first], x[:, second], lag + shift) for shift in (-1, 0, 1))
            peaks.append(at)
            leans.append(after - before)
        count = min(len(self.pairs), _MOST_GROUPS)
        return torch.cat([adaptive_avg_pool1d(torch.stack(part, 1), count) for part in (peaks, leans)], 1).T


def _surprises(scaled: Tensor, steps: Tensor, memory: Tensor) -> Tensor:
    """(rows, channels, length − 1), each of length one: what the value before does not predict."""
    x = scaled[:, steps]
    x = x[..., 1:] - memory * x[..., :-1]
    x = x - x.mean(2, keepdim=True)
    return x / torch.linalg.vector_norm(x, dim=2, keepdim=True).clamp(min=1e-3)


def _product(first: Tensor, second: Tensor, lag: int) -> Tensor:
    if lag < 0:
        return _product(second, first, -lag)
    return (first[:, : first.shape[1] - lag] * second[:, lag:]).sum(1)


def _partners(x: Tensor) -> list[tuple[int, int, int, int]]:
    rows, channels, length = x.shape
    spectra = torch.fft.rfft(x, 2 * length).permute(2, 1, 0)
    circular = torch.fft.irfft((spectra.conj() @ spectra.mT).permute(1, 2, 0) / rows, 2 * length)
    lags = torch.arange(-(length // 2), length // 2 + 1, device="cpu")
    correlation = circular[..., lags] * (1 - torch.eye(channels, dtype=x.dtype, device="cpu"))[..., None]
    found = set()
    for channel, own in enumerate(correlation):
        partner, at = divmod(int(own.abs().argmax()), len(lags))
        lag, sign = int(lags[at]), 1 if own[partner, at] > 0 else -1
        products = _product(x[:, channel], x[:, partner], lag)
        if products.mean().abs() > _SIGMAS * products.std() / math.sqrt(rows) + 1e-6:
            found.add((channel, partner, lag, sign) if channel < partner else (partner, channel, -lag, sign))
    return sorted({pair[:2]: pair for pair in sorted(found)}.values())
