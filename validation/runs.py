"""Training runs, with what the judges make of each checkpoint. They are trained once, and kept in runs/generators."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import corpora
from .corpora import Corpus
from .judges import Panel
from .models import Diffusion, Flow, Gan, Model, Vae

CHECKPOINTS = 20


def _all_rows(corpus: Corpus, checkpoint: int) -> Tensor:
    return corpus.rows


def _losing_classes(corpus: Corpus, checkpoint: int) -> Tensor:
    """From the middle of the run on, one more class leaves the training batches every second checkpoint."""
    return corpus.rows[corpus.classes >= max((checkpoint - 8) // 2, 0)]


def _shrinking(corpus: Corpus, checkpoint: int) -> Tensor:
    """From the middle of the run on, the training rows are halved at each checkpoint, down to a few dozen."""
    return corpus.rows[: len(corpus.rows) >> max(checkpoint - 9, 0)]


class Recipe(NamedTuple):
    corpus: Callable[[Path], Corpus]
    model: Callable[[int], Model]  # For samples of so many values.
    rate: float
    every: int  # Steps between two checkpoints.
    rows: Callable[[Corpus, int], Tensor] = _all_rows


# The score's constants may be chosen on these,
TUNING = {
    "GAN on beats": Recipe(corpora.beats, lambda d: Gan(d, 128, 256), 3e-4, 400),
    "VAE on ECG strips": Recipe(corpora.strips, lambda d: Vae(d, 256, 16, 0.15), 1e-3, 400),
    "VAE on diamonds": Recipe(corpora.diamonds, lambda d: Vae(d, 128, 10, 0.2), 1e-3, 400),
    "flow on diamonds": Recipe(corpora.diamonds, lambda d: Flow(d, 192, 192, 192), 1e-3, 400),
    "diffusion on digits": Recipe(corpora.digits, lambda d: Diffusion(d, 512, 512, bounded=True), 5e-4, 200),
    "GAN on digits, losing classes": Recipe(
        corpora.digits, lambda d: Gan(d, 256, 512, bounded=True), 5e-4, 200, _losing_classes
    ),
}
# and these are scored once that is done.
UNSEEN = {
    "flow on beats": Recipe(corpora.beats, lambda d: Flow(d, 256, 256, 256), 1e-3, 600),
    "VAE on beats, losing rows": Recipe(corpora.beats, lambda d: Vae(d, 192, 12, 0.2), 1e-3, 400, _shrinking),
    "GAN on ECG strips": Recipe(corpora.strips, lambda d: Gan(d, 128, 256, 256), 3e-4, 300),
    "GAN on diamonds": Recipe(corpora.diamonds, lambda d: Gan(d, 128, 128, 128), 4e-4, 500),
    "VAE on digits": Recipe(corpora.digits, lambda d: Vae(d, 384, 16, 0.6, bounded=True), 5e-4, 150),
    "GAN on digits": Recipe(corpora.digits, lambda d: Gan(d, 128, 256, 512, bounded=True), 2e-4, 250),
}


class Run(NamedTuple):
    real: Any
    samplers: list[Callable[[int], Any]]  # One for each checkpoint.
    measures: list[dict[str, float]]


def trained(name: str, folder: Path) -> Run:
    """`folder` has the MIT-BIH records."""
    recipe, path = {**TUNING, **UNSEEN}[name], Path("runs/generators", f"{name}.pt")
    corpus = _corpus(recipe.corpus, folder)
    if not path.exists():
        torch.manual_seed(0)
        panel, models = Panel(corpus), list(_train(recipe, corpus))
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save((models, [panel(corpus.flat(corpus.shown(model(4096)))) for model in models]), path)
    models, measures = torch.load(path, weights_only=False)
    return Run(corpus.real, [functools.partial(_draw, corpus, model) for model in models], measures)


@functools.cache
def _corpus(make: Callable[[Path], Corpus], folder: Path) -> Corpus:
    return make(folder)


def _draw(corpus: Corpus, model: Model, n: int) -> Any:
    return corpus.shown(model(n))


def _train(recipe: Recipe, corpus: Corpus) -> Iterator[Model]:
    model = recipe.model(corpus.rows.shape[1])
    step = model.trainer(recipe.rate)
    for checkpoint in range(CHECKPOINTS):
        rows = recipe.rows(corpus, checkpoint)
        for _ in range(recipe.every):
            step(rows[torch.randint(len(rows), (128,))])
        yield copy.deepcopy(model).eval().requires_grad_(False)
