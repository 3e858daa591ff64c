"""What stop="auto" and the events make of long runs: python -m validation.stories [--data DIR] [--scripts DIR]

Each run of `long_runs` is replayed to a monitor, which does not know what comes after its stop. Judges that share no
code with the library then rank its best checkpoint among twenty from the whole run, against rows that no model saw.
"""

from __future__ import annotations

import logging
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.stats import spearmanr

from mmd_monitor import MMDMonitor

from .corpora import Corpus
from .generators import draw_samples
from .judges import JUDGES, Panel, joint_ranks
from .long_runs import (
    EVALUATIONS,
    HOLDOUT,
    MONITORED,
    RECIPES,
    Checkpoint,
    arguments,
    checkpoints,
    corpus_of,
    training_rows,
)
from .tables import publish, table

_JUDGED = range(4, EVALUATIONS, 5)
_PICTURED = 3  # The most events of a run whose samples are drawn.


def _samples(corpus: Corpus, checkpoint: Checkpoint, rows: slice) -> Any:
    return corpus.shown(checkpoint.samples[rows].float())


def _batch(corpus: Corpus, checkpoint: Checkpoint, rows: slice) -> Any:
    samples = _samples(corpus, checkpoint, rows)
    return samples if checkpoint.labels is None else (samples, checkpoint.labels[rows])


def monitor_of(name: str, corpus: Corpus, drawn: Sequence[Checkpoint], stop: Any = "auto") -> MMDMonitor:
    """Replays a run up to its stop. The step of a checkpoint is its number, from 1."""
    recipe, is_conditional, given = RECIPES[name], drawn[0].labels is not None, 0
    real, rows = getattr(corpus.real, "iloc", corpus.real), training_rows(recipe)

    def sample(n: int) -> Any:
        nonlocal given
        start, given = given % MONITORED, given + n
        return _batch(corpus, drawn[step - 1], slice(start, start + n))

    options: dict[str, Any] = {"labels": 1} if is_conditional else {}
    if recipe.rows:  # Such a run leaves rows over, which neither it nor the judges use.
        options["holdout"] = real[rows.stop : rows.stop + HOLDOUT]
    data = (real[rows], corpus.classes[rows]) if is_conditional else real[rows]
    monitor = MMDMonitor(data, sample, stop=stop, every=1, num_samples=MONITORED, **options)
    for step in range(1, len(drawn) + 1):
        if monitor.step(step):
            break
    return monitor


def judged(corpus: Corpus, drawn: Sequence[Checkpoint], monitor: MMDMonitor, pick: int) -> tuple[int, float, float]:
    """A checkpoint's rank among twenty, its Fréchet distance over their lowest, and the score's agreement on them."""
    torch.manual_seed(0)
    panel, others = Panel(corpus, HOLDOUT), [i for i in _JUDGED if i != pick]
    finite = [drawn[i] for i in [pick, *others] if drawn[i].samples.isfinite().all()]
    measures = [panel(corpus.flat(_samples(corpus, each, slice(MONITORED, None)))) for each in finite]
    scores = [monitor.reference.compare(_batch(corpus, each, slice(MONITORED))).score for each in finite]
    ranks, distances = joint_ranks(measures), [each[JUDGES[0]] for each in measures]
    agreement = spearmanr(scores, ranks)[0] if len(finite) > 2 else np.nan
    return int((ranks < ranks[0]).sum()) + 1, distances[0] / min(distances), agreement


def _picture(name: str, corpus: Corpus, drawn: Sequence[Checkpoint], monitor: MMDMonitor, best: int) -> None:
    """Draws the samples of the best checkpoint, and those before and at each event, into runs/events."""
    shown = [("best", best)]
    for event in monitor.events[:_PICTURED]:
        shown += [("before", max(event.step - 1, 1)), (event.kind, event.step)]
    figure = Figure(figsize=(2.6 * (2 + 2 * _PICTURED), 1.5), layout="constrained")
    first, *panels = figure.subplots(1, 2 + 2 * _PICTURED, sharex=True, sharey=True)
    draw_samples(first, corpus.real[:500], name)
    for ax, (title, step) in zip(panels, shown, strict=False):
        draw_samples(ax, _samples(corpus, drawn[step - 1], slice(500)), f"{title}: {step}")
    Path("runs/events").mkdir(parents=True, exist_ok=True)
    figure.savefig(f"runs/events/{name}.png", dpi=90)


def main() -> None:
    options = arguments(__doc__)
    logging.disable()  # A replay is all evaluation, and would be told so.
    warnings.filterwarnings("ignore", "mmd-monitor")
    rows, figures = [], []
    for name in options.names:
        corpus, drawn = corpus_of(RECIPES[name].corpus, options.data), checkpoints(name, options.data, options.scripts)
        monitor = monitor_of(name, corpus, drawn)
        assert monitor.best is not None
        best, ended = monitor.best.step or 0, len(monitor.history)
        _picture(name, corpus, drawn, monitor, best)
        figures.append([1 - ended / EVALUATIONS, *judged(corpus, drawn, monitor, best - 1)])
        saved, rank, ratio, agreement = figures[-1]
        stop = f"{monitor.stop_reason.split()[0]} at {ended}" if monitor.stop_reason else "none"
        events = ", ".join(f"{event.kind} at {event.step}" for event in monitor.events) or "none"
        rows.append(
            [name, events, stop, f"{saved:.0%}", best, rank, f"{ratio:.2f}", f"{agreement:.2f}".replace("nan", "")]
        )
        print(rows[-1], monitor.stop_reason, *monitor.events, sep="\n", flush=True)
    saved, rank, ratio, agreement = np.nanmedian(figures, 0)
    rows.append(["median", "", "", f"{saved:.0%}", "", f"{rank:g}", f"{ratio:.2f}", f"{agreement:.2f}"])
    header = [
        "run",
        "events",
        "stop",
        "steps saved",
        "best checkpoint",
        "its rank of 20",
        "its Fréchet distance, over the lowest",
        "the score's rank correlation with the judges",
    ]
    top = sum(each[1] <= 3 for each in figures)
    text = f"{table(header, rows)}\n\nThe checkpoint was among the judges' best three in {top} of {len(figures)} runs."
    print(text) if options.tuning or len(figures) < 12 else publish("failures.md", "stories", text)


if __name__ == "__main__":
    main()
