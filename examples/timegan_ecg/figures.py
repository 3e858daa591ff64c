"""Real beside generated beats."""

from __future__ import annotations

import torch
from matplotlib.figure import Figure
from torch import Tensor

from .data import BEAT_LENGTH, R_PEAK
from .timegan import BeatGenerator

REAL, GENERATED = "#0072b2", "#d55e00"
SHOWN = 16


def plot_beats(real: Tensor, generated: Tensor) -> Figure:
    """Draws the first 16 beats of each side."""
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    phase = [(i - R_PEAK) / BEAT_LENGTH for i in range(BEAT_LENGTH)]
    sides = (("real", real, REAL), ("generated", generated, GENERATED))
    for half, (title, beats, colour) in zip(figure.subfigures(1, 2, False, wspace=0.06).flat, sides, strict=True):
        half.suptitle(title)
        for ax, beat in zip(half.subplots(4, 4).flat, beats[:SHOWN].tolist(), strict=True):
            ax.plot(phase, beat, color=colour, linewidth=1.1)
            ax.set(xticks=[], yticks=[], ylim=(-0.05, 1.05))
            ax.spines[:].set_color("0.85")
    return figure


def draw(generator: BeatGenerator, count: int, seed: int) -> Tensor:
    """Samples with noise of its own, so that the training's random numbers stay as they are."""
    rng = torch.Generator(next(generator.parameters()).device).manual_seed(seed)
    with torch.no_grad():
        return torch.cat([generator.sample(min(2048, count - start), rng) for start in range(0, count, 2048)])


def pick(beats: Tensor, count: int) -> Tensor:
    return beats[torch.randperm(len(beats), generator=torch.Generator().manual_seed(0))[:count]]
