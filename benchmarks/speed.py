"""The estimators' time: against the compiled peer, on wide data, and as the data grows."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from mmd_monitor import Estimate, Reference, median_bandwidth, mmd2
from validation.tables import table

from .timing import duration, in_turn, normal, ratio

PEER_CASES = [  # (work, n, m)
    ("Reference.compare", 109_398, 4_096),
    ("Reference.compare", 1_000_000, 4_096),
    ("Reference.compare", 109_398, 109_398),
    ("mmd2", 109_398, 109_398),
    ("mmd2", 1_000_000, 1_200_000),
    ("Reference.compare", 1_000, 1_000),
    ("Reference.compare", 10_000, 10_000),
    ("mmd2", 1_000, 1_000),
    ("mmd2", 10_000, 10_000),
]


def ours(work: str, x: Tensor, y: Tensor, bandwidth: float = 1) -> Callable[[], Estimate]:
    if work == "mmd2":
        return partial(mmd2, x, y, bandwidth=bandwidth)
    reference = Reference(x, bandwidth=bandwidth, thorough=False)
    return lambda: reference.compare(y).axes["value"]


def peer(device: str) -> str:
    import eummd

    rows = []
    for work, n, m in PEER_CASES:
        x, y = normal(n, device=device), normal(m, device=device, seed=1) + 0.1
        theirs = partial(eummd.eummd, x.double().cpu().numpy(), y.double().cpu().numpy(), beta=1.0, pval=False)
        single = ours(work, x, y)
        if not math.isclose(theirs()["stat"], single().mmd2, rel_tol=1e-6):
            raise AssertionError(f"eummd and {work} disagree at n = {n}, m = {m}.")
        first = in_turn(theirs, single, seconds=15)
        x, y = normal(n, device=device, dtype=torch.float64), normal(m, device=device, seed=1, dtype=torch.float64)
        double = in_turn(theirs, ours(work, x, y + 0.1))
        torch.set_num_threads(2)
        threaded = in_turn(theirs, single)
        torch.set_num_threads(1)
        ratios = [f"**{ratio(*first)}**", ratio(*double), ratio(*threaded)]
        rows.append([f"`{work}`", f"{n:,}", f"{m:,}", duration(first[1]), *ratios])
    return table(["work", "n", "m", "ours", "eummd's time ÷ ours", "in float64", "on two threads"], rows)


def spread(device: str) -> str:
    rows = []
    for work, n, m in [PEER_CASES[0], *PEER_CASES[3:5]]:
        x, y = normal(n, device=device), normal(m, device=device, seed=1)
        outliers = torch.cat([y[5:], y.new_tensor([1e4, -3e5, 1e9, -1e20, 1e30])])
        usual, *others = in_turn(ours(work, x, y), ours(work, x, y, bandwidth=1e-3), ours(work, x, outliers))
        rows.append([f"`{work}`", f"{n:,}", f"{m:,}", duration(usual), *(ratio(other, usual) for other in others)])
    return table(["work", "n", "m", "usual", "9,000 bandwidths", "five outliers"], rows)


def scaling(device: str) -> str:
    sizes = (10**5, 10**6, 10**7)
    samples = [(normal(n, device=device), normal(n, device=device, seed=1)) for n in sizes]
    times = in_turn(*(ours("mmd2", x, y) for x, y in samples), least=9)
    defaults = in_turn(*(partial(mmd2, x, y) for x, y in samples), least=9)
    rows = [
        [f"{n:,}", duration(times[i]), ratio(times[i], times[i - 1]) if i else "", duration(defaults[i])]
        for i, n in enumerate(sizes)
    ]
    exact = duration(in_turn(partial(median_bandwidth, samples[1][0])))
    header = ["n = m", "`mmd2`", "growth", 'with `bandwidth="median"`']
    return f"{table(header, rows)}\n\nThe exact `median_bandwidth` of a million scalars takes {exact}."
