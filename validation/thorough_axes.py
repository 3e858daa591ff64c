"""Whether MMD² and its variance stay unbiased on the thorough axes: python -m validation.thorough_axes"""

from __future__ import annotations

import re
from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from mmd_monitor import Reference
from mmd_monitor._compare.project import project_all, to_all
from mmd_monitor._estimate.index import KernelIndex
from mmd_monitor._reference import fitted_of

from .tables import publish, table


def draw(n: int, faulty: bool) -> Tensor:
    """Twelve correlated columns around four centres, one of them heavy-tailed and one a rare flag."""
    centres = 3 * torch.randn(4, 12, generator=torch.Generator().manual_seed(0))
    weights = torch.tensor([0.4, 0.3, 0.27, 0.03] if faulty else [0.35, 0.3, 0.25, 0.1])
    rows = centres[torch.multinomial(weights, n, True)] + (1.1 if faulty else 1) * torch.randn(n, 12).cumsum(1) / 2
    rows[:, 0], rows[:, 1] = rows[:, 0].exp(), (torch.rand(n) < (0.01 if faulty else 0.04)).float()
    return rows


def measure(draws: int, n: int = 500, m: int = 300, pool: int = 50_000) -> dict[str, np.ndarray]:
    """For each axis: the bias of MMD² in standard errors, mean V̂ over the true variance, and both miss rates.

    The axes are fitted once. Both samples are then drawn again and again from two large pools, whose own
    MMD² is the truth.
    """
    torch.manual_seed(0)
    reference = Reference(draw(10_000, False))
    x, y = (project_all(fitted_of(reference), draw(pool, faulty), to_all()).values for faulty in (False, True))

    def compare(real: Tensor, generated: Tensor) -> np.ndarray:
        estimates = KernelIndex(
            real, fitted_of(reference).index.bandwidths, fitted_of(reference).index.weights
        ).compare(generated)
        return np.array([(e.mmd2, e.variance, e.upper(), e.safe_upper()) for e in estimates]).T

    truth = compare(x, y)[0]
    found = [compare(x[:, torch.randint(pool, (n,))], y[:, torch.randint(pool, (m,))]) for _ in range(draws)]
    mmd2, variance, upper, safe = np.stack(found, 1)
    bias = (mmd2.mean(0) - truth) / mmd2.std(0) * draws**0.5
    results = np.stack([bias, variance.mean(0) / mmd2.var(0), (upper < truth).mean(0), (safe < truth).mean(0)], 1)
    return dict(zip(reference.axes, results, strict=True))


def main() -> None:
    kinds = defaultdict(list)
    for name, result in measure(4000).items():
        kinds[re.sub(r"\d+", "", name)].append(result)
    rows = []
    for kind, results in kinds.items():
        bias, ratio, plain, safe = np.array(results).T
        cells = [
            f"{abs(bias).max():.1f}",
            f"{ratio.min():.2f} to {ratio.max():.2f}",
            f"{plain.max():.1%}",
            f"{safe.max():.2%}",
        ]
        rows.append([f"`{kind}`".replace("|", r"\|"), len(results), *cells])
    header = [
        "axes",
        "count",
        "largest bias, in standard errors",
        "mean V̂ ÷ true variance",
        "`upper` misses",
        "`safe_upper` misses",
    ]
    publish("reliability.md", "thorough", table(header, rows))


if __name__ == "__main__":
    main()
