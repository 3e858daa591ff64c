"""The thorough axes against an earlier release, both in one process."""

from __future__ import annotations

import importlib.util
import io
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch

from examples.timegan_ecg.data import mitbih_beats
from mmd_monitor import Reference
from validation.tables import table

from .axes import frame
from .timing import duration, in_turn, normal, ratio

RELEASE = "a9181c3"  # The first release with the thorough axes. It has no p-value, tails or error of the score.


@contextmanager
def _earlier_package() -> Iterator[Any]:
    """Imports the release from the clone's history, under another name."""
    command = ["git", "archive", RELEASE, "mmd_monitor"]
    archive = subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        spec = importlib.util.spec_from_file_location("earlier_release", Path(folder, "mmd_monitor", "__init__.py"))
        assert spec is not None
        assert spec.loader is not None
        sys.modules[spec.name] = package = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(package)
        yield package


def release(device: str, data: Path) -> str:
    beats = mitbih_beats(data)[0].to(device)
    fresh, beats = beats[torch.randperm(len(beats), generator=torch.Generator().manual_seed(0))].tensor_split([4096])
    cases: dict[str, tuple[Any, dict[str, Any]]] = {
        "MIT-BIH beats": (beats, {"fresh beats": fresh, "noisy beats": fresh + 0.01 * normal(4096, 64, device=device)}),
        "a frame of 20,000 × 1,000": (frame(20_000, 1000, 0), {"fresh rows": frame(4096, 1000, 1)}),
    }
    rows = []
    with _earlier_package() as earlier, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, (real, generated) in cases.items():
            builders = [partial(each, real, thorough=True) for each in (earlier.Reference, Reference)]
            times, references = {"set-up": in_turn(*builders, seconds=20, least=3)}, [build() for build in builders]
            for kind, samples in generated.items():
                calls = (partial(reference.compare, samples) for reference in references)
                times[f"`compare` of 4,096 {kind}"] = in_turn(*calls, seconds=15)
            rows += [[name, work, *map(duration, own), ratio(*own)] for work, own in times.items()]
    return table(["real data", "work", f"release `{RELEASE}`", "now", "its time ÷ ours"], rows)
