"""Whether cost grows faster than the job: each job at its usual size and at ten times that, in a fresh process."""

from __future__ import annotations

import io
import logging
import time
from collections.abc import Callable
from typing import Any

import pandas as pd
import torch

from mmd_monitor import MMDMonitor, Reference
from validation.tables import table

from .memory import isolated, peak_bytes
from .timing import duration, normal


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _evaluations(device: str, count: int) -> str:
    """A run that stalls and is not stopped, which is the rule's slowest case."""
    logging.disable()
    real, file = normal(500, 64, device=device), io.BytesIO()
    monitor = MMDMonitor(real, lambda n: torch.randn(n, 64, device=device) + 1, stop="auto", every=1, num_samples=256)
    times = [_timed(monitor.step)[1] for _ in range(count)]
    torch.save(monitor.state_dict(), file)
    _, loading = _timed(lambda: monitor.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True)))
    late = sorted(times[-21:])[10]
    return f"{duration(late)} for the last; state of {file.tell() / 1e6:.1f} MB, loaded in {duration(loading)}"


def _compared(real: Any, generated: Any, **options: Any) -> str:
    reference, set_up = _timed(lambda: Reference(real, **options))
    return f"set-up {duration(set_up)}, `compare` {duration(_timed(lambda: reference.compare(generated))[1])}"


def _columns(device: str, count: int) -> str:
    real, generated = (pd.DataFrame(normal(300, count, device="cpu", seed=seed).numpy()) for seed in (0, 1))
    return _compared(real, generated, device=device)


def _classes(device: str, count: int) -> str:
    one_hot = torch.zeros(30_000, count, dtype=torch.bool).scatter_(1, torch.randint(count, (30_000, 1)), True)
    samples, labels = normal(30_000, 8, device=device), one_hot.to(device)
    return _compared((samples, labels), (samples[:4096], labels[:4096]), labels=1)


def _measured(job: Callable[[str, int], str], device: str, size: int) -> tuple[str, int]:
    torch.set_num_threads(1)
    before = peak_bytes(device)
    return job(device, size), peak_bytes(device) - before


def sizes(device: str) -> str:
    rows = []
    for name, job, usual in (
        ('evaluations of 64 columns, with `stop="auto"`', _evaluations, 200),
        ("columns in a frame of 300 rows", _columns, 2_000),
        ("classes in 30,000 one-hot labels", _classes, 1_000),
    ):
        for size in (usual, 10 * usual):
            text, peak = isolated(_measured, job, device, size)
            rows.append([f"{size:,} {name}", text, f"{peak / 1e6:,.0f} MB"])
    return table(["job", "time", "peak, with the data"], rows)
