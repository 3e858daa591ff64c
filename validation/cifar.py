"""CIFAR-10's training images, and small generators that are trained on them. Both are kept in runs/photographs.

The images are from Alex Krizhevsky, "Learning Multiple Layers of Features from Tiny Images", 2009.
"""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional as F

from mmd_monitor import Encoder

from .models import Model, Step

KEPT = Path("runs/photographs")
SAMPLES = 2048  # Drawn from each checkpoint.
_CHECKPOINTS = (10, 30, 60, 100, 150, 220, 320, 450, 650, 900, 1300, 1800)  # In training steps.
_LATENT = 64


class Photographs(NamedTuple):
    images: Tensor  # (n, 3, 32, 32) in [−1, 1], in a fixed random order.
    labels: Tensor
    classes: list[str]


def photographs(folder: Path) -> Photographs:
    """`folder` has one subfolder of images for each class."""
    classes, path = sorted(each.name for each in folder.iterdir() if each.is_dir()), KEPT / "images.pt"
    if not path.exists():
        files = [(file, label) for label, name in enumerate(classes) for file in sorted((folder / name).iterdir())]
        order = torch.randperm(len(files), generator=torch.Generator().manual_seed(0))
        images = torch.from_numpy(np.stack([np.asarray(Image.open(file).convert("RGB")) for file, _ in files]))
        KEPT.mkdir(parents=True, exist_ok=True)
        torch.save((images.movedim(3, 1)[order].contiguous(), torch.tensor([label for _, label in files])[order]), path)
    images, labels = torch.load(path)
    return Photographs(images / 127.5 - 1, labels, classes)


def _decoder(width: int) -> nn.Sequential:
    layers: list[nn.Module] = [nn.Linear(_LATENT, 64 * width), nn.Unflatten(1, (4 * width, 4, 4))]
    for before, after in itertools.pairwise([4 * width, 2 * width, width, 3]):
        layers += [nn.BatchNorm2d(before), nn.ReLU(), nn.ConvTranspose2d(before, after, 4, 2, 1)]
    return nn.Sequential(*layers, nn.Tanh())


def _encoder(width: int, outputs: int) -> nn.Sequential:
    layers: list[nn.Module] = [nn.Conv2d(3, width, 4, 2, 1), nn.LeakyReLU(0.2)]
    for before in (width, 2 * width):
        layers += [nn.Conv2d(before, 2 * before, 4, 2, 1), nn.BatchNorm2d(2 * before), nn.LeakyReLU(0.2)]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(64 * width, outputs))


class Dcgan(Model):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.width, self.decoder = width, _decoder(width)

    def forward(self, n: int) -> Tensor:
        return self.decoder(torch.randn(n, _LATENT))

    def trainer(self, rate: float) -> Step:
        critic = _encoder(self.width, 1)
        for_model, for_critic = (torch.optim.Adam(part.parameters(), rate, (0.5, 0.999)) for part in (self, critic))

        def step(batch: Tensor) -> None:
            fake = self(len(batch))
            for_critic.zero_grad()
            (F.softplus(-critic(batch)) + F.softplus(critic(fake.detach()))).mean().backward()
            for_critic.step()
            for_model.zero_grad()
            F.softplus(-critic(fake)).mean().backward(inputs=list(self.parameters()))
            for_model.step()

        return step


class ConvVae(Model):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.encoder, self.decoder = _encoder(width, 2 * _LATENT), _decoder(width)

    def forward(self, n: int) -> Tensor:
        return self.decoder(torch.randn(n, _LATENT))

    def loss(self, batch: Tensor) -> Tensor:
        mean, log_variance = self.encoder(batch).chunk(2, 1)
        error = self.decoder(mean + (log_variance / 2).exp() * torch.randn_like(mean)) - batch
        divergence = mean.square() + log_variance.exp() - log_variance - 1
        return ((error / 0.4).square().flatten(1).sum(1) + divergence.sum(1)).mean() / 2


class Recipe(NamedTuple):
    model: Callable[[], Model]
    rate: float
    seed: int
    length: int = 1  # A factor on the steps of all checkpoints.


TUNING = {"tuning DCGAN": Recipe(lambda: Dcgan(24), 3e-4, 0)}  # Constants may be chosen on this run,
UNSEEN = {  # and these are scored once that is done.
    "DCGAN": Recipe(lambda: Dcgan(32), 2e-4, 1),
    "narrow DCGAN, high rate": Recipe(lambda: Dcgan(16), 1e-3, 2),
    "long DCGAN": Recipe(lambda: Dcgan(32), 8e-4, 4, length=5),
    "VAE": Recipe(lambda: ConvVae(24), 1e-3, 3),
}


def checkpoints(name: str, images: Tensor) -> list[Tensor]:
    """Returns samples from each checkpoint of a run on `images`."""
    path = KEPT / f"{name}.pt"
    if not path.exists():
        torch.save(list(_train({**TUNING, **UNSEEN}[name], images)), path)
    return [samples.float() for samples in torch.load(path)]


def _train(recipe: Recipe, images: Tensor) -> Iterator[Tensor]:
    torch.manual_seed(recipe.seed)
    model = recipe.model()
    step = model.trainer(recipe.rate)
    for start, end in itertools.pairwise([0, *_CHECKPOINTS]):
        model.train()
        for _ in range(recipe.length * (end - start)):
            step(images[torch.randint(len(images), (64,))])
        with torch.no_grad():
            samples = model.eval()(SAMPLES).half()
        yield samples


class CachingEncoder(Encoder):
    """An encoder that runs its model only once for each image, and whose `save` keeps the features for later runs."""

    def __init__(self, name: str, size: int | None) -> None:
        super().__init__(name, size=size)
        self._path = KEPT / f"{Path(name).name} at {size}.pt"
        keys, features = torch.load(self._path) if self._path.exists() else ([], [])
        self._known: dict[str, Tensor] = dict(zip(keys, features, strict=True))
        self._saved = len(self._known)

    def _forward(self, images: Tensor) -> Tensor:
        keys = [hashlib.sha1(image.contiguous().numpy().data).hexdigest() for image in images]
        if new := [i for i, key in enumerate(keys) if key not in self._known]:
            self._known.update(zip((keys[i] for i in new), super()._forward(images[new]), strict=True))
        return torch.stack([self._known[key] for key in keys])

    def save(self) -> None:
        if len(self._known) > self._saved:
            torch.save((list(self._known), torch.stack(list(self._known.values()))), self._path)
            self._saved = len(self._known)
