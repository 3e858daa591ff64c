"""What many axes cost: on the MIT-BIH beats, and as tables grow."""

from __future__ import annotations

import math
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits
from torch import nn

from examples.timegan_ecg.data import mitbih_beats
from mmd_monitor import MMDMonitor, Reference
from mmd_monitor._compare.project import project_all, to_all
from mmd_monitor._reference import fitted_of
from validation.power import mixture
from validation.tables import table

from .timing import duration, in_turn, normal, ratio


def frame(rows: int, columns: int, seed: int) -> pd.DataFrame:
    """Each column depends on its neighbour, and every fifth holds categories."""
    values = np.random.default_rng(seed).normal(size=(rows, columns + 1))
    result = pd.DataFrame(values[:, 1:] + values[:, :-1]).add_prefix("c")
    return result.assign(**{c: pd.cut(result[c], [-99, -1, 0, 1, 99], labels=[*"abcd"]) for c in result.columns[::5]})


def beats(device: str, data: Path) -> str:
    import eummd
    from torchmetrics.image.kid import KernelInceptionDistance

    real = mitbih_beats(data)[0].to(device)
    generated = real[torch.randperm(len(real))[:4096]] + 0.01 * normal(4096, 64, device=device)
    kid = KernelInceptionDistance(feature=nn.Identity(), reset_real_features=False).to(device)
    kid.update(real, real=True)

    def kid_evaluation() -> float:
        kid.reset()
        kid.update(generated, real=False)
        return float(kid.compute()[0])

    rows = []
    paper = partial(Reference, real, thorough=False)
    builders = {"`thorough=False`": paper, "the same with `slices=30`": partial(paper, slices=30)}
    builders["default, with copies"] = partial(Reference, real)
    for (name, build), set_up in zip(builders.items(), in_turn(*builders.values()), strict=True):
        reference = build()
        xs, ys = (
            fitted_of(reference).index.values[:, torch.randperm(reference.n)],
            project_all(fitted_of(reference), generated, to_all()).values,
        )
        calls = [
            partial(eummd.eummd, x.double().cpu().numpy(), y.double().cpu().numpy(), beta=1 / sigma, pval=False)
            for x, y, sigma in zip(xs, ys, fitted_of(reference).index.bandwidths, strict=False)
        ]
        if not math.isclose(calls[0]()["stat"], reference.compare(generated).axes["pc1"].mmd2, abs_tol=1e-9):
            raise AssertionError(f"eummd and compare disagree with {name}.")
        compare = partial(reference.compare, generated)
        peer, ours = in_turn(lambda calls=calls: [call() for call in calls], compare, seconds=10)  # type: ignore[misc]
        against_kid = in_turn(kid_evaluation, compare)
        rows.append(
            [name, len(reference.axes), duration(set_up), duration(ours), ratio(peer, ours), ratio(*against_kid)]
        )

    monitor = partial(MMDMonitor, real, lambda n: generated[:n], epsilon=0.01, batch_size=4096)
    alone, audited = map(duration, in_turn(monitor, lambda: monitor().audit()))
    text = table(["axes", "count", "set-up", "`compare`", "eummd's time ÷ ours", "KID's time ÷ ours"], rows)
    more = f"KID takes {duration(against_kid[0])}. A monitor sets up in {alone}, or {audited} with an audit."
    return f"{text}\n\n{more}"


def growth(device: str) -> str:
    def tensor(rows: int, columns: int, seed: int) -> torch.Tensor:
        return normal(rows, columns, device=device, seed=seed).cumsum(1)

    results = []
    for make, sizes in (
        (tensor, [(100_000, 64), (1_000_000, 64)]),
        (frame, [(100_000, 10), (1_000_000, 10), (20_000, 100), (20_000, 1000)]),
    ):
        for rows, columns in sizes:
            real, start = make(rows, columns, 0), time.perf_counter()
            reference = Reference(real)
            set_up, times = time.perf_counter() - start, in_turn(partial(reference.compare, make(4096, columns, 1)))
            counts = (f"{count:,}" for count in (rows, columns, len(reference.axes), reference.n))
            results.append([make.__name__, *counts, duration(set_up), duration(times)])
    return table(["real data", "rows", "columns", "axes", "scored rows", "set-up", "`compare`"], results)


def p_value(device: str) -> str:
    """A whole two-sample test on the mixture of four Gaussians, with set-up, against MMDAgg in `kerneltests`."""
    from kt import two_sample

    torch.manual_seed(0)
    x, y = mixture(2000), mixture(2000, 1.3)
    (own,) = in_turn(lambda: Reference(x.to(device)).compare(y.to(device)).p_value)
    with threadpool_limits(1):
        start = time.perf_counter()
        two_sample(x.double().numpy(), y.double().numpy(), "mmdagg")  # It is timed once, since it takes so long.
        theirs = time.perf_counter() - start
    row = [duration(own), duration(theirs), f"{theirs / np.median(own):,.0f}×"]
    return table(["mmd-monitor", "MMDAgg", "its time ÷ ours"], [row])
