"""What the monitor costs a training run."""

from __future__ import annotations

import dataclasses
import tempfile
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import Any
from unittest import mock

import torch

from examples.timegan_ecg import train as example
from examples.timegan_ecg.config import Config, read_yaml
from examples.timegan_ecg.data import mitbih_beats
from mmd_monitor import MMDMonitor
from validation.corpora import mnist
from validation.models import Diffusion, Gan
from validation.tables import table

from .timing import duration, in_turn, normal

_SETTINGS: list[dict[str, Any]] = [{"thorough": False}, {"thorough": False, "precision": 0.15}, {}, {"precision": 0.15}]


def overhead(device: str) -> str:
    real, batch = (
        normal(109_398, 64, device=device) / torch.arange(1, 65, device=device),
        normal(4096, 64, device=device),
    )
    idle = MMDMonitor(real, lambda n: batch[:n], every=10**9, thorough=False)
    idle.step()
    seconds = min(timeit.repeat(idle.step, number=10**6, repeat=5)) / 10**6
    fed = MMDMonitor(idle.reference)
    rows = [
        ["a `step()` that does not evaluate", f"{1e6 * seconds:.2f} µs"],
        [
            "`update()` with 128 samples of 64 values, with `thorough=False`",
            duration(in_turn(lambda: fed.update(batch[:128]), seconds=1)),
        ],
    ]
    return table(["work", "time"], rows)


def shares(device: str, data: Path) -> str:
    """The monitor's share of a run, with its set-up, sampling and logging."""
    timegan = [_ecg(device, data, {"max_steps": 2000, **setting}) for setting in _SETTINGS[2:]]
    rows = [["TimeGAN, `configs/mitbih.yaml`", 200, "", "", *timegan, ""]]
    real = mnist()[0][:3500]
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    for name, model, rate, batch in (
        ("GAN on MNIST", Gan(784, 128, 256, 512, 1024, bounded=True), 2e-4, 64),
        ("diffusion on MNIST, ten steps", Diffusion(784, 512, 512, bounded=True), 5e-4, 128),
    ):
        step = model.trainer(rate)

        def sample(n: int, model: torch.nn.Module = model) -> torch.Tensor:
            return model(n).view(n, *real.shape[1:])

        with tempfile.TemporaryDirectory() as folder:
            monitors, spent, start = [], [], time.perf_counter()
            for i, setting in enumerate(_SETTINGS):
                before = time.perf_counter()
                monitors.append(MMDMonitor(real, sample, stop="auto", model=model, writer=f"{folder}/{i}", **setting))
                spent.append(time.perf_counter() - before)
            for count in range(1, 11):
                for rows_drawn in torch.randint(len(real), (500, batch)):
                    step(real[rows_drawn].flatten(1))
                for i, monitor in enumerate(monitors):
                    before = time.perf_counter()
                    monitor.step(500 * count)
                    spent[i] += time.perf_counter() - before
            training = time.perf_counter() - start - sum(spent)
            before = time.perf_counter()
            monitors[-1].audit()
            audit = time.perf_counter() - before
            for monitor in monitors:
                monitor.close()
        rows.append([name, 500, *(f"{seconds / (seconds + training):.1%}" for seconds in [*spent, spent[-1] + audit])])
    torch.set_flush_denormal(False)
    return table(
        [
            "run",
            "`every`",
            "`thorough=False`",
            "with `precision=0.15`",
            "default",
            "with `precision=0.15`",
            "and a critic",
        ],
        rows,
    )


def _ecg(device: str, data: Path, setting: dict[str, Any]) -> str:
    config = Config(**read_yaml(Path(__file__).parent.parent / "configs/mitbih.yaml"))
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
        monitor = example.train(dataclasses.replace(config, device=device, **setting), real, Path(folder), resume=False)
        total = time.perf_counter() - start
    drawn = fmean(report.axes["pc1"].m for report in monitor.history) / config.num_samples
    return f"{spent[0] / total:.1%}{f', with {drawn:.0%} of the samples' * (drawn < 1)}"
