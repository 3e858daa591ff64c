"""Whether MMD² is unbiased, and its band covers, when real rows come in groups: python -m validation.groups"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mmd_monitor._estimate.index import GroupedKernelIndex

from .tables import publish, table

SIZES: dict[str, Callable[[int], Tensor]] = {
    "equal": lambda count: torch.full((count,), 10),
    "unequal": lambda count: (2 + 0.9 * torch.randn(count)).exp().ceil().long(),
}


def true_mmd2(shift: float) -> float:
    """Of two standard Gaussians, at a bandwidth of one."""

    def kernel_mean(mu: float) -> float:
        return sum(math.exp(1 + sign * mu) * math.erfc(1 + sign * mu / 2) / 2 for sign in (1, -1))

    return 2 * (kernel_mean(0) - kernel_mean(shift))


def measure(sizes: str, count: int, shift: float, m: int, repeats: int) -> tuple[float, float, float, float]:
    """The bias in standard errors, the mean `std` over the true one, and how often each band holds the truth.

    Subjects have 70% of the variance. Each repeat is one axis, with new subjects.
    """
    groups = torch.arange(count).repeat_interleave(SIZES[sizes](count))
    real = 0.7**0.5 * torch.randn(repeats, count)[:, groups] + 0.3**0.5 * torch.randn(repeats, len(groups))
    estimates = GroupedKernelIndex(real, groups, [1.0] * repeats).compare(torch.randn(repeats, m) + shift)
    values, truth = np.array([e.mmd2 for e in estimates]), true_mmd2(shift)
    return (
        float((values.mean() - truth) / values.std() * repeats**0.5),
        float(np.mean([e.std**2 for e in estimates]) ** 0.5 / values.std()),
        float(np.mean([e.lower() < truth < e.upper() for e in estimates])),
        float(np.mean([truth < e.safe_upper() for e in estimates])),
    )


def main() -> None:
    torch.manual_seed(100)
    rows = []
    for count, sizes in itertools.product((30, 300), SIZES):
        found = (measure(sizes, count, shift, 4096, 2000) for shift in (0, 0.5))
        cells = [f"{bias:+.1f}, {ratio:.2f}, {plain:.1%}, {safe:.1%}" for bias, ratio, plain, safe in found]
        rows.append([f"{count}, {sizes}", *cells])
    publish("reliability.md", "groups", table(["groups", "no difference", "a shift of 0.5"], rows))


if __name__ == "__main__":
    main()
