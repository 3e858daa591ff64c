"""Whether each hand-written sorting or search routine still pays, against the torch call that it replaces."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import torch

from mmd_monitor._axes.geometry import NEIGHBOURS, lowest
from mmd_monitor._estimate.index import GridSearch
from mmd_monitor._estimate.scan import merge, sort
from mmd_monitor._estimate.statistic import median_bandwidth
from validation.tables import table

from .timing import duration, in_turn, normal, ratio

Call = Callable[[], object]


def routines(device: str) -> str:
    cases: list[tuple[str, str, Call, Call]] = []
    cases.append(_sorting(100_000, device))
    for axes in (1, 3, 69):
        cases.append(_searching(axes, device))
    cases += [_merging(device), _nearest(device), _median(device)]
    rows = []
    for name, replaced, theirs, ours in cases:
        times = in_turn(theirs, ours, seconds=2)
        rows.append([name, replaced, duration(times[1]), ratio(*times)])
    return table(["work", "against", "our time", "its time ÷ ours"], rows)


def _sorting(length: int, device: str) -> tuple[str, str, Call, Call]:
    """The values change from call to call, since a CPU learns the branches of a sort that is repeated."""
    values = itertools.cycle(normal(25, length, device=device))
    return (
        f"sort {length:,} values with their order",
        "`sort`",
        lambda: next(values).sort(),
        lambda: sort(next(values)),
    )


def _searching(axes: int, device: str) -> tuple[str, str, Call, Call]:
    points, values = (normal(axes, n, device=device, seed=n).sort().values for n in (45_000, 4096))
    search, name = GridSearch(points), f"rank {axes} × 4,096 values among 45,000"
    return name, "`searchsorted`", lambda: torch.searchsorted(points, values), lambda: search(values)


def _merging(device: str) -> tuple[str, str, Call, Call]:
    x, y = normal(2, 5_000_000, device=device)
    return (
        "sort 10 million values in pieces",
        "our own single sort",
        lambda: sort(torch.cat([x, y])),
        lambda: [*merge(x, y)],
    )


def _nearest(device: str) -> tuple[str, str, Call, Call]:
    distances = normal(512, 1000, device=device).square()
    return (
        f"the {NEIGHBOURS} lowest in 512 × 1,000 distances",
        "`topk`",
        lambda: distances.topk(NEIGHBOURS, largest=False, sorted=False),
        lambda: lowest(distances, NEIGHBOURS),
    )


def _median(device: str) -> tuple[str, str, Call, Call]:
    values = normal(10_000, 1, device=device)
    return (
        "the median distance of 10,000 values",
        "`pdist`",
        lambda: torch.pdist(values).median(),
        lambda: median_bandwidth(values),
    )
