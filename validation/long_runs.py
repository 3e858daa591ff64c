"""Long training runs without help: python -m validation.long_runs [--data DIR] [--scripts DIR] [NAME ...]

Each is trained once, without a monitor. The samples of its checkpoints are kept in runs/long.
"""

from __future__ import annotations

import argparse
import contextlib
import copy
import functools
import io
import itertools
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.utils.data import TensorDataset

from examples.timegan_ecg.download import download

from . import corpora
from .corpora import Corpus
from .models import Diffusion, Flow, Gan, Model, Vae

EVALUATIONS = 100
HOLDOUT = 1500  # The first rows of a corpus, which no model is trained on.
MONITORED = 2048  # The samples of a checkpoint that the monitor gets. The judges get `HOLDOUT` others.
_DRAWN = MONITORED + HOLDOUT


class Script(NamedTuple):
    """A script of github.com/eriklindernoren/PyTorch-GAN, which runs unchanged and with its own settings."""

    name: str
    is_conditional: bool = False


class Recipe(NamedTuple):
    corpus: Callable[[Path], Corpus]
    model: Callable[[int], Model] | Script  # A function gets the number of values in a sample.
    every: int  # The generator's steps between two evaluations.
    rate: float = 0.0
    rows: int | None = None  # How many rows it is trained on, if not on all.
    seed: int = 0


def _plain(d: int, *widths: int, bounded: bool = False) -> Gan:
    """A GAN without batch normalisation, which collapses more easily."""
    gan = Gan(d, *widths, bounded=bounded)
    gan.net = torch.nn.Sequential(*(layer for layer in gan.net if not isinstance(layer, torch.nn.BatchNorm1d)))
    return gan


# The constants of the events and of the stop may be chosen on these,
TUNING = {
    "tuning: plain GAN on digits": Recipe(
        corpora.digits, lambda d: _plain(d, 128, 256, bounded=True), 50, 1e-3, seed=7
    ),
    "tuning: GAN on beats": Recipe(corpora.beats, lambda d: Gan(d, 128, 256), 120, 3e-4, seed=7),
    "tuning: fast GAN on beats": Recipe(corpora.beats, lambda d: _plain(d, 128, 128), 100, 4e-3, seed=7),
    "tuning: fast GAN on diamonds": Recipe(corpora.diamonds, lambda d: _plain(d, 128, 128), 100, 3e-3, seed=7),
    "tuning: flow on 300 beats": Recipe(corpora.beats, lambda d: Flow(d, 256, 256), 150, 2e-3, 300, seed=7),
    "tuning: VAE on diamonds": Recipe(corpora.diamonds, lambda d: Vae(d, 128, 10, 0.2), 100, 1e-3, seed=7),
}
# and these are replayed once that is done.
UNSEEN = {
    "public GAN on digits": Recipe(corpora.digits, Script("gan"), 75),
    "public conditional GAN on digits": Recipe(corpora.digits, Script("cgan", is_conditional=True), 75),
    "public WGAN on digits": Recipe(corpora.digits, Script("wgan"), 30),
    "plain GAN on digits": Recipe(corpora.digits, lambda d: _plain(d, 256, 256, bounded=True), 60, 6e-4),
    "fast GAN on digits": Recipe(corpora.digits, lambda d: Gan(d, 128, 256, bounded=True), 50, 4e-3),
    "diffusion on 200 digits": Recipe(corpora.digits, lambda d: Diffusion(d, 256, 256, bounded=True), 40, 1e-3, 200),
    "VAE on 300 digits": Recipe(corpora.digits, lambda d: Vae(d, 256, 16, 0.6, bounded=True), 30, 1e-3, 300),
    "GAN on beats": Recipe(corpora.beats, lambda d: Gan(d, 128, 128, 256), 120, 2e-4),
    "fast GAN on beats": Recipe(corpora.beats, lambda d: _plain(d, 128, 128, 128), 100, 5e-3),
    "GAN on 200 beats": Recipe(corpora.beats, lambda d: Gan(d, 128, 256), 150, 5e-4, 200),
    "flow on 500 beats": Recipe(corpora.beats, lambda d: Flow(d, 256, 256, 256), 150, 1e-3, 500),
    "fast VAE on ECG strips": Recipe(corpora.strips, lambda d: Vae(d, 192, 16, 0.15), 80, 8e-3),
    "GAN on diamonds": Recipe(corpora.diamonds, lambda d: Gan(d, 128, 128), 120, 4e-4),
    "fast GAN on diamonds": Recipe(corpora.diamonds, lambda d: _plain(d, 128, 128, 128), 100, 5e-3),
    "flow on diamonds": Recipe(corpora.diamonds, lambda d: Flow(d, 128, 128, 128), 120, 1e-3),
}
RECIPES = {**TUNING, **UNSEEN}


class Checkpoint(NamedTuple):
    samples: Tensor  # Flat, in half precision.
    labels: Tensor | None = None


@functools.cache
def corpus_of(make: Callable[[Path], Corpus], folder: Path) -> Corpus:
    return make(folder)


def training_rows(recipe: Recipe) -> slice:
    return slice(HOLDOUT, recipe.rows and HOLDOUT + recipe.rows)


def checkpoints(name: str, folder: Path, scripts: Path | None) -> list[Checkpoint]:
    """`folder` has the MIT-BIH records, and `scripts` is a clone of the public scripts."""
    recipe, path = RECIPES[name], Path("runs/long", f"{name}.pt")
    if not path.exists():
        corpus, rows = corpus_of(recipe.corpus, folder), training_rows(recipe)
        torch.manual_seed(recipe.seed)
        if not isinstance(recipe.model, Script):
            drawn = list(_train(recipe.model(corpus.rows.shape[1]), recipe, corpus.rows[rows]))
        elif scripts is None:
            raise SystemExit(f"{name} needs --scripts, a clone of github.com/eriklindernoren/PyTorch-GAN.")
        else:
            digits = TensorDataset(corpus.real[rows], corpus.classes[rows])
            drawn = _run_script(scripts, recipe.model, recipe.every, digits)
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(list(map(tuple, drawn)), path)
    return [Checkpoint(*each) for each in torch.load(path, mmap=True)]


def _train(model: Model, recipe: Recipe, rows: Tensor) -> Iterator[Checkpoint]:
    step = model.trainer(recipe.rate)
    for _ in range(EVALUATIONS):
        for _ in range(recipe.every):
            step(rows[torch.randint(len(rows), (128,))])
        yield Checkpoint(copy.deepcopy(model).eval().requires_grad_(False)(_DRAWN).half())


class _Finished(Exception):
    pass


def _run_script(scripts: Path, script: Script, every: int, digits: TensorDataset) -> list[Checkpoint]:
    """Runs the script with `digits` in place of torchvision's, and draws samples after its generator's steps."""
    path = (scripts / "implementations" / script.name / f"{script.name}.py").resolve()
    names: dict[str, Any] = {"__name__": "__main__"}
    drawn, steps = list[Checkpoint](), itertools.count(1)

    def after_step(optimizer: torch.optim.Optimizer, *_: object) -> None:
        if optimizer is not names["optimizer_G"] or next(steps) % every:
            return
        generator = copy.deepcopy(names["generator"]).eval().requires_grad_(False)
        labels = [torch.arange(_DRAWN) % 10] * script.is_conditional  # Equally many of each class, as the script asks.
        drawn.append(Checkpoint(generator(torch.randn(_DRAWN, 100), *labels).flatten(1).half(), *labels))
        if len(drawn) == EVALUATIONS:
            raise _Finished

    vision = mock.MagicMock(**{"datasets.MNIST.return_value": digits})
    sys.modules.update({f"torchvision{part}": vision for part in ("", ".transforms", ".utils")})
    with (
        mock.patch("os.makedirs"),
        mock.patch("sys.argv", [path.name, "--img_size=28", "--n_epochs=1000"]),
        contextlib.redirect_stdout(io.StringIO()),
        register_optimizer_step_post_hook(after_step),
        contextlib.suppress(_Finished),
    ):
        exec(compile(path.read_text(), path, "exec"), names)
    return drawn


def arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="the MIT-BIH records; without it, they are downloaded")
    parser.add_argument("--scripts", type=Path, help="a clone of github.com/eriklindernoren/PyTorch-GAN")
    parser.add_argument("--tuning", action="store_true", help="use the runs that constants may be chosen on")
    parser.add_argument("names", nargs="*", help="only these runs")
    options = parser.parse_args()
    options.data, options.names = options.data or download(), options.names or [*(TUNING if options.tuning else UNSEEN)]
    torch.set_flush_denormal(True)  # Adam's moments of dead pixels would slow the training severalfold.
    return options


if __name__ == "__main__":
    given = arguments(__doc__)
    for run in given.names:
        print(run, len(checkpoints(run, given.data, given.scripts)), flush=True)
