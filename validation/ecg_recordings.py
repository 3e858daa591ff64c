"""MIT-BIH records as they are, against a trained generator and replays: python -m validation.ecg_recordings"""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mmd_monitor import MMDMonitor, Reference, Report
from mmd_monitor.warnings import MonitorWarning

from .corpora import beats_folder, first_leads
from .models import Diffusion
from .tables import DOCS, publish, table

RATE = 360  # Steps per second. A window is one second long.
_STEPS, _EVERY, _BATCH = 8000, 1000, 256
_COPIED_RECORDS = slice(3, None, 6)  # Eight records. No constant of the search was chosen on any of them.
_NOISES = (0.0, 0.005, 0.01, 0.02)  # In mV. The records are rounded to 0.005 mV.


def row(name: str, report: Report) -> list[str]:
    first = report.findings[0].message if report.findings else ""
    return [name, str(report.verdict), f"{report.score:.4f}", f"{report.copied:.0%}", first]


def train(records: list[Tensor], reference: Reference) -> list[Report]:
    """Trains a diffusion model on windows at random offsets, under a monitor."""
    signals, model = torch.stack(records), Diffusion(RATE, 1024, 1024)
    step, gain = model.trainer(5e-4), 4.0  # The gain lifts the details of an ECG above the model's smallest noise.
    monitor = MMDMonitor(reference, lambda n: model(n) / gain, every=_EVERY, model=model, best_by="score")
    for _ in range(_STEPS):
        owners, starts = torch.randint(len(signals), (_BATCH, 1)), torch.randint(signals.shape[1] - RATE, (_BATCH, 1))
        step(gain * signals[owners, starts + torch.arange(RATE)])
        monitor.step()
    monitor.restore_best()
    monitor.plot_diagnostics().savefig(DOCS / "images" / "recordings.png", dpi=70)
    return monitor.history


def generators(folder: Path) -> str:
    """The real data is the first half of every second record."""
    halves = [torch.from_numpy(lead).chunk(2) for lead in first_leads(folder)]
    real, later = ([pair[half] for pair in halves[::2]] for half in (0, 1))
    reference = Reference(real, window=RATE, sample_rate=RATE)
    history = train(real, reference)
    hum = 0.05 * torch.sin(2 * torch.pi * 50 / RATE * torch.arange(len(later[0]), dtype=torch.float64))
    others = {
        "24 other patients": [first for first, _ in halves[1::2]],
        "the second halves": later,
        "the second halves with a hum of 0.05 mV at 50 Hz": [each + hum for each in later],
        "the real data, started 100 steps later": [each.roll(-100) for each in real],
    }
    rows = [
        row(f"the diffusion model at step {report.step:,}", report) for report in (history[0], history[3], history[-1])
    ]
    rows += [row(name, reference.compare(each)) for name, each in others.items()]
    return table(["generated", "verdict", "score", "copied", "first finding"], rows)


def extent(shares: tuple[float, ...]) -> str:
    return " to ".join(dict.fromkeys(f"{end(shares):.0%}" for end in (min, max)))


def copies(folder: Path) -> str:
    """Each record on its own: its first half is real. A cell has the lowest and the highest share over the records."""
    rng, rows = np.random.default_rng(0), []
    for window in (64, 128, 360):
        shares = []
        for lead in first_leads(folder)[_COPIED_RECORDS]:
            real, later = np.split(lead, 2)
            reference = Reference(real, window=window)
            replay = real[rng.integers(len(real) - window, size=(2048, 1)) + np.arange(window)]
            generated = [later, *(replay + noise * rng.standard_normal(replay.shape) for noise in _NOISES)]
            shares.append([reference.compare(each).copied for each in generated])
        rows.append([window, *map(extent, zip(*shares, strict=True))])
    replays = (f"with noise of {noise} mV" if noise else "a replay" for noise in _NOISES)
    return table(["window", "the second half", *replays], rows)


def main() -> None:
    folder = beats_folder(__doc__)
    warnings.simplefilter("ignore", MonitorWarning)
    torch.manual_seed(0)
    publish("recordings.md", "generators", generators(folder))
    publish("recordings.md", "copies", copies(folder))


if __name__ == "__main__":
    main()
