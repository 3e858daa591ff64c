"""The level and the power of the p-value on synthetic data: python -m validation.power"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmd_monitor import Reference, Report

from .problems import following, orders
from .tables import publish, table

FIRST_SEED = 1000  # The test's constants were chosen on the mixture with lower seeds.


def mixture(n: int, spread: float = 1.0) -> Tensor:
    """Four unit Gaussians at (±20, ±20), of which one has the standard deviation `spread`."""
    signs = 2 * torch.randint(2, (n, 2)) - 1
    return 20 * signs + torch.randn(n, 2) * torch.where((signs > 0).all(1, keepdim=True), spread, 1.0)


def perturbed_uniform(n: int, amplitude: float = 0.0, dimensions: int = 1) -> Tensor:
    """The unit cube, cut in two along each dimension. Each cell's density has a smooth wave with a random sign."""
    signs = 2 * torch.randint(2, (2,) * dimensions) - 1
    points = torch.rand(4 * n, dimensions)
    within = 4 * (2 * points).frac()
    bumps = (1 - 1 / (1 - (within.remainder(2) - 1).square()).clamp(min=1e-9)).exp()
    waves = torch.where(within < 2, bumps, -bumps).prod(1) * signs[tuple((2 * points).long().T)]
    return points[2 * torch.rand(4 * n) < 1 + amplitude * waves][:n]


class Setting(NamedTuple):
    real: Callable[[], Any]
    generated: Callable[[], Any]
    options: dict[str, Any] = {}  # noqa: RUF012


def reports(setting: Setting, draws: int) -> list[Report]:
    found = []
    for seed in range(FIRST_SEED, FIRST_SEED + draws):
        torch.manual_seed(seed)
        found.append(Reference(setting.real(), seed=seed, **setting.options).compare(setting.generated()))
    return found


def rejected(found: list[Report], level: float = 0.05) -> float:
    return float(np.mean([(report.p_value or 0.0) < level for report in found]))


def power(draws: int = 400) -> str:
    """The last two columns are from Biggs, Schrab and Gretton's experiments for MMD-FUSE, with 200 draws each."""
    line, square = perturbed_uniform, functools.partial(perturbed_uniform, dimensions=2)
    cases: list[tuple[str, Callable[..., Tensor], float, int, str, str]] = [
        ("mixture, σ = 2", mixture, 2, 500, "0.945", "0.905"),
        ("mixture, σ = 1.3", mixture, 1.3, 2000, "0.785", "0.765"),
        ("perturbed line, amplitude 0.3", line, 0.3, 500, "0.605", "0.505"),
        ("perturbed line, amplitude 0.2", line, 0.2, 2000, "0.875", "0.790"),
        ("perturbed square, amplitude 0.8", square, 0.8, 500, "0.830", "0.885"),
        ("perturbed square, amplitude 0.4", square, 0.4, 2000, "0.765", "0.805"),
    ]
    rows = []
    for name, draw, size, n, *published in cases:
        found = reports(Setting(functools.partial(draw, n), functools.partial(draw, n, size)), draws)
        rows.append([name, f"{n:,}", f"{rejected(found):.3f}", *published])
    return table(["data", "n = m", "mmd-monitor", "MMDAgg, published", "MMD-FUSE, published"], rows)


def labelled(n: int) -> tuple[Tensor, Tensor]:
    classes = torch.multinomial(torch.tensor([0.5, 0.3, 0.17, 0.03]), n, replacement=True)
    return torch.randn(n, 5) + 2 * torch.eye(5)[classes], classes


def classes(labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    centres = 2 * torch.randn(count, 16, generator=torch.Generator().manual_seed(0))
    return centres[labels] + torch.randn(len(labels), 16), labels


def conditioned(n: int) -> tuple[Tensor, Tensor]:
    condition = torch.randn(n, 2)
    return torch.cat([condition.sin(), condition.square()], 1) + 0.3 * torch.randn(n, 4), condition


def grouped(groups: int, rows: int, between: float) -> tuple[Tensor, Tensor]:
    """Each group has its own centre, and one group in ten is of a kind that lies far from the others."""
    ids = torch.arange(groups).repeat_interleave(rows)
    centres = between * torch.randn(groups, 6) + 4 * between * (torch.rand(groups, 1) < 0.1)
    return centres[ids] + torch.randn(len(ids), 6), ids


def _same(draw: Callable[[int], Any], n: int, m: int, **options: Any) -> Setting:
    return Setting(functools.partial(draw, n), functools.partial(draw, m), options)


def _groups(groups: int, rows: int, between: float) -> Setting:
    return Setting(lambda: grouped(groups, rows, between), lambda: grouped(2000, 1, between), {"groups": 1})


PERFECT = {
    "the mixture, 500 rows": _same(mixture, 500, 500),
    "a table of 20 rows": _same(orders, 20, 20),
    "a table of 60 rows, and 2,000 samples": _same(orders, 60, 2000),
    "a table of 3,000 rows, and 30 samples": _same(orders, 3000, 30),
    "six bits": _same(lambda n: torch.rand(n, 6) < 0.3, 1000, 1000),
    "counts": _same(lambda n: torch.poisson(torch.logspace(-2, 2, 9).expand(n, 9)), 500, 2000),
    "mostly zeros": _same(lambda n: torch.randn(n, 4).exp() * (torch.rand(n, 4) < 0.1), 1000, 1000),
    "200 columns": _same(lambda n: torch.randn(n, 200) * torch.logspace(0, 9, 200), 400, 400, kind="vectors"),
    "series of six channels": _same(following, 300, 300),
    "labels": _same(labelled, 600, 1000, labels=1),
    "1,000 classes of five rows": Setting(
        lambda: classes(torch.arange(5000) % 1000, 1000),
        lambda: classes(torch.randint(1000, (4096,)), 1000),
        {"labels": 1},
    ),
    "a long tail of ten classes, asked for evenly": Setting(
        lambda: classes(torch.multinomial(0.6 ** torch.arange(10), 3000, True), 10),
        lambda: classes(torch.arange(2000) % 10, 10),
        {"labels": 1},
    ),
    "conditions": _same(conditioned, 600, 1000, condition=1),
    "12 groups of 100": _groups(12, 100, 1.0),
    "60 groups of 30": _groups(60, 30, 1.0),
    "60 groups of 30 that hardly differ": _groups(60, 30, 0.2),
    "400 groups of 5": _groups(400, 5, 1.0),
}


def level(draws: int = 400) -> str:
    rows = []
    for name, setting in PERFECT.items():
        found = reports(setting, draws)
        false = np.mean([report.verdict != "indistinguishable" for report in found])
        rows.append([name, f"{rejected(found):.1%}", f"{false:.1%}"])
    return table(["real data", "p < 0.05", 'not "indistinguishable"'], rows)


def _shifted(m: int, columns: int, shift: float) -> Tensor:
    return torch.randn(m, columns) + shift * (torch.arange(columns) == 0)


def _stated(n: int, m: int, columns: int) -> tuple[Reference, float, float]:
    """A reference of normal values, and the shift and the noise floor that a perfect generator's report states."""
    torch.manual_seed(FIRST_SEED)
    reference = Reference(torch.randn(n, columns), kind="vectors")
    words = str(reference.compare(torch.randn(m, columns))).split()
    shift, floor = (float(words[i + 1]) for i, word in enumerate(words) if word == "about")
    return reference, shift, floor


def sizes() -> str:
    rows = []
    for n, m in ((100, 100), (500, 500), (500, 4096), (5000, 4096), (50_000, 4096), (50_000, 16_384)):
        reference, shift, _ = _stated(n, m, columns=10)
        rows.append([f"{n:,}", f"{m:,}", shift, f"{reference.noise_floor(m):.2g}"])
    return table(["real rows", "generated samples", "shift that is found", "noise floor"], rows)


def missed_shifts(draws: int = 200) -> str:
    """How often the shift that a report says it could have missed is found, and its noise floor over the exact one."""
    rows = []
    for n, m, columns in ((100, 100, 4), (500, 4096, 10), (5000, 4096, 30)):
        reference, shift, floor = _stated(n, m, columns)
        setting = Setting(functools.partial(torch.randn, n, columns), functools.partial(_shifted, m, columns, shift))
        found = rejected(reports(setting, draws), 0.01)
        rows.append([f"{n:,}", f"{m:,}", columns, shift, f"{found:.0%}", f"{floor / reference.noise_floor(m):.2f}"])
    return table(["real rows", "samples", "columns", "stated shift", "found", "stated floor ÷ `noise_floor`"], rows)


def main() -> None:
    warnings.filterwarnings("ignore", "mmd-monitor")  # Several of these data sets are meant to be too small.
    for part in (power, level, missed_shifts):
        publish("verdict.md", part.__name__, part())
    publish("faq.md", "sizes", sizes())


if __name__ == "__main__":
    main()
