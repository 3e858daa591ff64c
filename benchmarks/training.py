"""What the monitor costs a training run."""

from __future__ import annotations

import dataclasses
import tempfile
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import nn

from examples.timegan_ecg import train as example
from examples.timegan_ecg.config import Config, read_yaml
from examples.timegan_ecg.data import mitbih_beats
from mmd_monitor import MMDMonitor, Reference
from validation.tables import table

from .timing import duration, in_turn, normal


def overhead(device: str) -> str:
    real, batch = (
        normal(109_398, 64, device=device) / torch.arange(1, 65, device=device),
        normal(4096, 64, device=device),
    )
    idle = MMDMonitor(real, lambda n: batch[:n], every=10**9)
    idle.step()
    seconds = min(timeit.repeat(idle.step, number=10**6, repeat=5)) / 10**6
    fed = MMDMonitor(idle.reference)
    rows = [
        ["a `step()` that does not evaluate (target 2 µs)", f"{1e6 * seconds:.2f} µs"],
        ["`update()` with 128 samples of 64 values", duration(in_turn(lambda: fed.update(batch[:128]), seconds=1))],
    ]
    for slices in (0, 16):
        reference = Reference(real, slices=slices)
        times = in_turn(lambda reference=reference: reference.compare(batch))  # type: ignore[misc]
        rows.append([f"`compare` with 4,096 such samples, {len(reference.axes)} axes", duration(times)])
    return table(["work", "time"], rows)


def ecg(device: str, data: Path) -> str:
    """The monitor's share of the MIT-BIH example, and KID on the same beats."""
    from torchmetrics.image.kid import KernelInceptionDistance

    config = dataclasses.replace(
        Config(**read_yaml(Path(__file__).parent.parent / "configs/mitbih.yaml")), device=device
    )
    real, spent = mitbih_beats(data)[0].to(device), [0.0]

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any, **options: Any) -> Any:
            start = time.perf_counter()
            result = method(*arguments, **options)
            spent[0] += time.perf_counter() - start
            return result

        return wrapper

    methods: dict[str, Any] = {name: timed(getattr(MMDMonitor, name)) for name in ("__init__", "step", "state_dict")}
    with tempfile.TemporaryDirectory() as folder, mock.patch.multiple(MMDMonitor, **methods):
        start = time.perf_counter()
        monitor = example.train(config, real, Path(folder), resume=False)
        total = time.perf_counter() - start

    generated = real[torch.randperm(len(real))[:4096]]
    kid = KernelInceptionDistance(feature=nn.Identity(), reset_real_features=False).to(device)
    kid.update(real, real=True)

    def kid_evaluation() -> float:
        kid.reset()
        kid.update(generated, real=False)
        return float(kid.compute()[0])

    ours, theirs = in_turn(lambda: monitor.reference.compare(generated), kid_evaluation)
    share = f"{spent[0]:.2f} s of {total:.0f} s: {spent[0] / total:.2%}"
    rows = [
        [
            f"the monitor in `configs/mitbih.yaml`: set-up, {len(monitor.history)} evaluations, logging (target 1%)",
            share,
        ],
        ["`compare` on those beats, three axes, m = 4,096", duration(ours)],
        ["torchmetrics' KID on the same, identity features, 100 subsets of 1,000", duration(theirs)],
    ]
    return table(["work", "time"], rows)
