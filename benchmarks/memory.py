"""Peak memory. Each job runs in a fresh process, since an allocator keeps what earlier ones used."""

from __future__ import annotations

import multiprocessing
import re
import resource
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from mmd_monitor import Reference, mmd2
from mmd_monitor.warnings import MonitorWarning
from validation.corpora import first_leads
from validation.tables import table

from .timing import duration, normal

_Result = TypeVar("_Result")


def peak_bytes(device: str) -> int:
    if torch.device(device).type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    status = Path("/proc/self/status")
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return 1024 * int(found[1])  # On Linux, ru_maxrss starts at the parent's peak.
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def isolated(job: Callable[..., _Result], *arguments: Any) -> _Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def _estimate(device: str, n: int, m: int, d: int, dtype: torch.dtype, options: dict[str, Any]) -> tuple[float, int]:
    """Seconds, and the peak above the inputs."""
    torch.set_num_threads(1)
    x, y = normal(n, d, device=device, dtype=dtype), normal(m, d, device=device, seed=1, dtype=dtype)
    mmd2(x[:50], y[:50], bandwidth=1, **{**options, "num_features": 8})  # Loads the code that the call needs.
    before, start = peak_bytes(device), time.perf_counter()
    mmd2(x, y, bandwidth=d**0.5, **options)
    return time.perf_counter() - start, peak_bytes(device) - before


def _image_stream(device: str, thorough: bool) -> tuple[float, int]:
    """Seconds, and the whole process's peak. Both include making the images."""

    def batches() -> Iterator[Tensor]:
        for seed in range(200):
            yield normal(250, 3, 64, 64, device=device, seed=seed)

    torch.set_num_threads(1)
    start = time.perf_counter()
    Reference(batches(), thorough=thorough)
    return time.perf_counter() - start, peak_bytes(device)


def memory(device: str) -> str:
    rows = []
    for dtype in (torch.float32, torch.float64):
        seconds, peak = isolated(_estimate, device, 4_500_000, 5_500_000, 1, dtype, {})
        work = f"`mmd2`, ten million {str(dtype).removeprefix('torch.')} points"
        rows.append([work, duration(seconds), f"{peak / 1e7:.0f} bytes a point above the inputs"])
    seconds, peak = isolated(_estimate, device, 20_000, 20_000, 64, torch.float32, {})
    rows.append(["`mmd2`, n = m = 20,000, d = 64", duration(seconds), f"{peak / 1e6:.0f} MB above the inputs"])
    for thorough in (False, True):
        seconds, peak = isolated(_image_stream, device, thorough)
        work = "the same, by default" if thorough else "`thorough=False`, a stream of 50,000 images of 3×64×64"
        rows.append([work, duration(seconds), f"{peak / 1e9:.2f} GB in all"])
    return table(["work", "time", "peak"], rows)


def _whole_database(device: str, folder: Path) -> tuple[int, float, int, float]:
    """The steps, the seconds and the peak above the data for the set-up, and the seconds for one comparison."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", MonitorWarning)
    records = [torch.from_numpy(lead).to(device) for lead in first_leads(folder)]
    before, start = peak_bytes(device), time.perf_counter()
    reference = Reference(records, window=360, sample_rate=360)
    seconds, peak = time.perf_counter() - start, peak_bytes(device) - before
    windows = torch.cat([record[: 86 * 360].view(86, 360) for record in records])[:4096]
    reference.compare(windows)  # The first comparison fills caches.
    start = time.perf_counter()
    reference.compare(windows)
    return sum(map(len, records)), seconds, peak, time.perf_counter() - start


def recordings(device: str, folder: Path) -> str:
    steps, set_up, peak, comparison = isolated(_whole_database, device, folder)
    row = [f"{steps:,}", duration(set_up), f"{peak / 1e6:.0f} MB", duration(comparison)]
    return table(["steps", "set-up", "peak above the data", "`compare` of 4,096 windows"], [row])


def methods(device: str) -> str:
    variants: dict[str, dict[str, Any]] = {
        "scan": {"method": "scan"},
        "matrix": {"method": "matrix"},
        "RFF, L = 64": {"method": "rff", "num_features": 64},
        "RFF, L = 1,024": {"method": "rff", "num_features": 1024},
    }
    rows = []
    for n in (10_000, 100_000):
        results = (isolated(_estimate, device, n, n * 6 // 5, 1, torch.float32, v) for v in variants.values())
        rows.append([f"{n:,}", *(f"{duration(seconds)}, {peak / 1e6:.0f} MB" for seconds, peak in results)])
    return table(["n (m = 1.2 n)", *variants], rows)
