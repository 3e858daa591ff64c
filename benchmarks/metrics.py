"""The time and the memory of `Reference.metrics`, beside prdc and torchmetrics on the same features."""

from __future__ import annotations

import contextlib
import io
import itertools
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn

from mmd_monitor import Reference
from validation.tables import table

from .memory import isolated, peak_bytes
from .timing import duration, normal

_WIDTHS = (384, 2048)  # Those of DINOv2-small and of Inception.


def _features(n: int, d: int, seed: int, device: str) -> Tensor:
    """Positive features with a decaying spectrum, as a network's are. They are made in parts, to keep the peak low."""
    mixing = normal(256, d, device=device, seed=99) * (1 + torch.arange(256, device=device))[:, None] ** -0.5 / 4
    features = torch.empty(n, d, device=device)
    for i, part in enumerate(features.split(1000)):
        torch.mm(normal(len(part), 256, device=device, seed=1000 * seed + i), mixing, out=part).add_(0.3).relu_()
    return features


def _ours(real: Tensor, generated: Tensor) -> list[float]:
    """The seconds for the set-up of the reference, for the first call, and for a second call."""
    times = [time.perf_counter()]
    reference = Reference(real, kind="embedding")
    for _ in range(2):
        times.append(time.perf_counter())
        reference.metrics(generated)
    return [end - start for start, end in itertools.pairwise([*times, time.perf_counter()])]


def _prdc(real: Tensor, generated: Tensor) -> list[float]:
    from prdc import compute_prdc
    from threadpoolctl import threadpool_limits

    start = time.perf_counter()
    with threadpool_limits(1), contextlib.redirect_stdout(io.StringIO()):
        compute_prdc(real.cpu().numpy(), generated.cpu().numpy(), 5)
    return [time.perf_counter() - start]


def _torchmetrics(real: Tensor, generated: Tensor) -> list[float]:
    """FID, and KID with its default of 100 subsets of 1,000 rows."""
    from torchmetrics.image.fid import FrechetInceptionDistance
    from torchmetrics.image.kid import KernelInceptionDistance

    identity = nn.Identity()
    identity.num_features = real.shape[1]  # type: ignore[assignment]
    start = time.perf_counter()
    for metric in (FrechetInceptionDistance(identity), KernelInceptionDistance(identity)):
        for features, is_real in ((real, True), (generated, False)):
            metric.to(real.device).update(features, real=is_real)
        metric.compute()
    return [time.perf_counter() - start]


def _measured(job: Callable[[Tensor, Tensor], list[float]], n: int, d: int, device: str) -> list[str]:
    """The job's times, and its peak memory above the features."""
    torch.set_num_threads(1)
    job(_features(1000, 16, 0, device), _features(1000, 16, 1, device))  # Loads the code that the job needs.
    real, generated = _features(n, d, 0, device), _features(n, d, 1, device)
    before = peak_bytes(device)
    return [*map(duration, job(real, generated)), f"{(peak_bytes(device) - before) / 1e9:.2f} GB"]


def metrics(device: str) -> str:
    rows = []
    for n in (10_000, 50_000):
        for d in _WIDTHS:
            ours = isolated(_measured, _ours, n, d, device)
            # At 50,000 rows, one of prdc's matrices of all pairs takes 10 GB.
            peers = [", ".join(isolated(_measured, job, n, d, device)) for job in (_prdc, _torchmetrics) if n <= 10_000]
            rows.append([f"{n:,}", f"{d:,}", *ours, *(peers or ["not run"] * 2)])
    header = ["n = m", "features", "set-up", "`metrics`", "again", "peak", "prdc", "torchmetrics' FID and KID"]
    return table(header, rows)
