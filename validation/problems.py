"""Kinds of data, and generators of each with one fault that no single value shows."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn import functional as F

from .corpora import ecg_strips

Draw = Callable[[int], Any]  # It draws from torch's generator.


class Problem(NamedTuple):
    draw: Draw  # Real samples, and so also a perfect generator.
    faults: dict[str, Draw]
    options: dict[str, Any] = {}  # noqa: RUF012
    rows: int = 10_000


def changed(draw: Draw, change: Callable[[Any], Any]) -> Draw:
    return lambda n: change(draw(n))


def without_replacement(pool: Any) -> Draw:
    """Each call takes rows that no earlier one has had, until all are used. Then the real ones are left out."""
    order, start = torch.randperm(len(pool)), [0, 0]

    def draw(n: int) -> Any:
        if start[1] + n > len(pool):
            start[1] = start[0]
        rows = order[start[1] : start[1] + n]
        start[:] = start[0] or n, start[1] + n
        return pool.iloc[rows.numpy()] if isinstance(pool, pd.DataFrame) else pool[rows]

    return draw


def with_tone(x: Tensor, frequency: float, amplitude: float) -> Tensor:
    phase = torch.rand(*x.shape[:-1], 1)
    return x + amplitude * torch.sin(2 * math.pi * (frequency * torch.arange(x.shape[-1]) + phase))


def with_random_phases(x: Tensor) -> Tensor:
    spectrum = torch.fft.rfft(x)
    turn = torch.polar(torch.ones(spectrum.shape), 2 * math.pi * torch.rand(spectrum.shape))
    turn[..., [0, -1]] = 1
    return torch.fft.irfft(spectrum * turn, x.shape[-1])


def shuffled_in_time(x: Tensor) -> Tensor:
    return x.gather(-1, torch.rand(x.shape).argsort())


def strips(folder: Path) -> Problem:
    draw = without_replacement(ecg_strips(folder)[0])
    faults = {
        "played backwards": lambda x: x.flip(1),
        "mains hum of 0.02 mV": lambda x: with_tone(x, 50 / 180, 0.02),
        "random phases": with_random_phases,
    }
    return Problem(draw, {name: changed(draw, change) for name, change in faults.items()})


def garch(n: int, length: int = 128) -> Tensor:
    variance, steps = torch.ones(n), []
    for _ in range(length + 50):
        steps.append(variance.sqrt() * torch.randn(n))
        variance = 0.05 + 0.1 * steps[-1] ** 2 + 0.85 * variance
    return torch.stack(steps[50:], 1)


def returns() -> Problem:
    return Problem(garch, {"shuffled in time": changed(garch, shuffled_in_time)})


def resonance(n: int, frequency: float = 0.1, length: int = 128) -> Tensor:
    steps = [torch.zeros(n), torch.zeros(n)]
    for _ in range(length + 60):
        steps.append(1.8 * math.cos(2 * math.pi * frequency) * steps[-1] - 0.81 * steps[-2] + torch.randn(n))
    x = torch.stack(steps[-length:], 1)
    return x / x.std()


def resonances() -> Problem:
    faults: dict[str, Draw] = {
        "moved from 0.10 to 0.11": lambda n: resonance(n, 0.11),
        "a tone of 4% of its spread": lambda n: with_tone(resonance(n), 0.31, 0.04),
    }
    return Problem(resonance, faults)


def following(n: int, lag: int = 3, channels: int = 6) -> Tensor:
    """The last channel follows the first."""
    x = F.avg_pool1d(torch.randn(n, channels, 75), 4, 1)
    x[:, -1] = 0.6 * x[:, 0].roll(lag, 1) + 0.8 * x[:, -1]
    return x[..., 8:].mT


def channels() -> Problem:
    def humming(n: int) -> Tensor:
        x = following(n).clone()
        x[..., 2] = with_tone(x[..., 2], 0.25, 0.05)
        return x

    return Problem(following, {"a lag of 4 for 3": lambda n: following(n, 4), "a tone in one channel": humming})


def clouds(n: int) -> Tensor:
    return F.avg_pool2d(torch.randn(n, 1, 25, 25), 2, 1) + F.avg_pool2d(3 * torch.randn(n, 1, 28, 28), 5, 1)


def pixelated(x: Tensor) -> Tensor:
    return F.interpolate(F.avg_pool2d(x, 2), scale_factor=2)


def blurred(x: Tensor, weight: float = 0.3) -> Tensor:
    return x.lerp(F.avg_pool2d(x, 3, 1, 1, count_include_pad=False), weight)


def images(draw: Draw = clouds, rows: int = 10_000) -> Problem:
    return Problem(draw, {"pixelated": changed(draw, pixelated), "blurred": changed(draw, blurred)}, rows=rows)


def curved(n: int, shape: str = "sine", shuffled: bool = False, columns: int = 10) -> Tensor:
    rows = torch.randn(n, columns)
    if shape == "ring":
        angle = 2 * math.pi * torch.rand(n)
        rows[:, 2], rows[:, 7] = angle.cos() + 0.1 * rows[:, 2], angle.sin() + 0.1 * rows[:, 7]
    else:
        rows[:, 7] = torch.sin(4 * rows[:, 2]) + 0.1 * rows[:, 7]
    if shuffled:
        rows[:, 7] = rows[torch.randperm(n), 7]
    return rows


def curves(shape: str) -> Problem:
    return Problem(lambda n: curved(n, shape), {"one of the two shuffled": lambda n: curved(n, shape, shuffled=True)})


def orders(n: int, fault: str = "") -> pd.DataFrame:
    """A table with an amount, a count, two dates in order and a rare category."""
    rng = np.random.default_rng(int(torch.randint(2**31, ())))
    few = rng.random(n) < 0.03
    amount, items, days = rng.exponential(100, n), rng.poisson(20, n).astype(float), rng.exponential(3, n)
    shares = np.array([0.5, 0.3, 0.1925, 0.0 if fault == "category" else 0.0075])
    start = pd.Timestamp("2020") + pd.to_timedelta(rng.uniform(0, 900, n), "D")
    return pd.DataFrame(
        {
            "amount": np.where(few & (fault == "sign"), -amount / 20, amount),
            "items": items + 0.4 * (few & (fault == "whole")),
            "start": start,
            "end": start + pd.to_timedelta(np.where(few & (fault == "order"), -days, days), "D"),
            "payment": rng.choice(["card", "cash", "app", "cheque"], n, p=shares / shares.sum()),
        }
    )


def rules() -> Problem:
    faults = {
        "3% negative amounts": "sign",
        "3% fractional counts": "whole",
        "3% end before they start": "order",
        "a category of 0.75% lost": "category",
    }
    return Problem(orders, {name: functools.partial(orders, fault=fault) for name, fault in faults.items()})


def modes(labelled: bool) -> Problem:
    centres = 3 * torch.randn(10, 16)

    def draw(n: int, rare: float = 0.0075) -> Any:
        classes = torch.multinomial(torch.tensor([0.11] * 9 + [rare]), n, replacement=True)
        rows = centres[classes] + torch.randn(n, 16)
        return (rows, classes) if labelled else rows

    return Problem(draw, {"one of 0.75% lost": lambda n: draw(n, 0.0)}, {"labels": 1} if labelled else {})


def product(n: int, columns: int = 16, kept: bool = True) -> Tensor:
    rows = torch.randn(n, columns)
    signs = rows[:, 1] * rows[:, 4] if kept else torch.randn(n)
    rows[:, 9] = (rows[:, 1] * rows[:, 4]).abs() * signs.sign()
    return rows


def parity(n: int, columns: int = 16, bits: int = 3, kept: bool = True) -> Tensor:
    rows = torch.randint(2, (n, columns)).float()
    if kept:
        rows[:, -1] = rows[:, :bits].sum(1) % 2
    return rows


def three_steps(n: int, kept: bool = True) -> Tensor:
    """In most steps, the sign is the product of the two before. No pair of steps shows that."""
    x = torch.randn(n, 48)
    for t in range(2, 48) if kept else ():
        follows = torch.rand(n) < 0.5
        x[:, t] = torch.where(follows, x[:, t].abs() * (x[:, t - 1] * x[:, t - 2]).sign(), x[:, t])
    return x


def subjects(n: int) -> tuple[Tensor, Tensor]:
    """The real rows are twenty of each subject, and an evaluation's are one of each."""
    ids = torch.arange(n) // (20 if n > 4096 else 1)
    return torch.randn(n, 12)[ids] + 0.5 * torch.randn(n, 12), ids


def hidden(draw: Callable[..., Tensor], fault: str) -> Problem:
    return Problem(draw, {fault: functools.partial(draw, kept=False)})


SYNTHETIC: dict[str, Callable[[], Problem]] = {
    "GARCH returns": returns,
    "a resonance": resonances,
    "six channels": channels,
    "textured images": images,
    "y = sin 4x in ten columns": lambda: curves("sine"),
    "a ring in ten columns": lambda: curves("ring"),
    "a table of orders": rules,
    "ten classes": lambda: modes(labelled=True),
    "ten modes": lambda: modes(labelled=False),
    "a product in 16 columns": lambda: hidden(product, "its sign lost"),
    "a parity in 16 bits": lambda: hidden(parity, "lost"),
    "a rule among three steps": lambda: hidden(three_steps, "lost"),
}

# Small, tied and grouped data, on which only a perfect generator is tried.
AWKWARD: dict[str, Callable[[], Problem]] = {
    "150 rows of a table": lambda: Problem(orders, {}, rows=150),
    "200 series": lambda: Problem(following, {}, rows=200),
    "six bits": lambda: Problem(lambda n: torch.rand(n, 6) < 0.3, {}, rows=3000),
    "counts": lambda: Problem(lambda n: torch.poisson(torch.logspace(-2, 2, 9).expand(n, 9)), {}, rows=1000),
    "mostly zeros": lambda: Problem(lambda n: torch.randn(n, 4).exp() * (torch.rand(n, 4) < 0.1), {}, rows=2000),
    "heavy tails": lambda: Problem(lambda n: (3 * torch.randn(n, 4)).exp(), {}, rows=500),
    "300 subjects": lambda: Problem(subjects, {}, {"groups": 1}, rows=6000),
}
