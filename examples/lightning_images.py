"""A small image GAN under Lightning, judged by a pretrained encoder: python examples/lightning_images.py FOLDER

FOLDER holds your photographs, in any subfolders. They are scaled to 32×32 pixels.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import numpy as np
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from PIL import Image, ImageOps
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.utils.data import DataLoader, TensorDataset

from mmd_monitor import Encoder
from mmd_monitor.lightning import MMDCallback

NOISE = 64


def up(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.BatchNorm2d(inputs), nn.ReLU(), nn.ConvTranspose2d(inputs, outputs, 4, 2, 1))


def down(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Conv2d(inputs, outputs, 4, 2, 1), nn.BatchNorm2d(outputs), nn.LeakyReLU(0.2))


class ImageGAN(pl.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.generator = nn.Sequential(nn.ConvTranspose2d(NOISE, 64, 4), up(64, 32), up(32, 16), up(16, 3), nn.Tanh())
        first = nn.Conv2d(3, 16, 4, 2, 1)  # Batch normalisation here would hide the colours from the critic.
        self.critic = nn.Sequential(first, nn.LeakyReLU(0.2), down(16, 32), down(32, 64), nn.Conv2d(64, 1, 4))

    def sample(self, n: int) -> Tensor:
        """Returns n images in −1 to 1, like the real ones. This is all that the callback asks of the module."""
        return self.generator(torch.randn(n, NOISE, 1, 1, device=self.device))

    def training_step(self, batch: list[Tensor]) -> None:
        optimizers: Any = self.optimizers()
        (real,) = batch
        fake = self.sample(len(real))
        self.descend(optimizers[1], softplus(-self.critic(real)).mean() + softplus(self.critic(fake.detach())).mean())
        self.descend(optimizers[0], softplus(-self.critic(fake)).mean())

    def descend(self, optimizer: torch.optim.Optimizer, loss: Tensor) -> None:
        optimizer.zero_grad()
        self.manual_backward(loss)
        optimizer.step()

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return [torch.optim.Adam(net.parameters(), 1e-3, betas=(0.5, 0.999)) for net in (self.generator, self.critic)]


def read_images(folder: Path, most: int) -> Tensor:
    """Returns up to `most` of the folder's images, shaped (n, 3, 32, 32), in −1 to 1."""
    paths = sorted(path for path in folder.rglob("*") if path.suffix.lower() in (".jpg", ".jpeg", ".png"))
    if not paths:
        raise SystemExit(f"{folder} holds no .jpg or .png files. Name a folder of photographs.")
    chosen = (paths[i] for i in torch.randperm(len(paths))[:most].tolist())
    images = np.stack([np.asarray(ImageOps.fit(Image.open(path).convert("RGB"), (32, 32))) for path in chosen])
    return torch.from_numpy(images).movedim(3, 1) / 127.5 - 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--encoder", default="facebook/dinov2-small", help="a Hugging Face id or a model's folder")
    parser.add_argument("--size", type=int, default=56, help="the encoder's input size; on a GPU, take 224")
    parser.add_argument("--steps", type=int, default=1500, help="the most training batches")
    parser.add_argument("--output", default="runs/images", help="the folder for logs and the best checkpoint")
    options = parser.parse_args()

    pl.seed_everything(0)
    loader = DataLoader(TensorDataset(read_images(options.folder, most=5000)), batch_size=64, shuffle=True)
    callback = MMDCallback(
        features=Encoder(options.encoder, size=options.size),
        stop="auto",
        every=max(options.steps // 6, 1),
        num_samples=512,
        checkpoint_dir=options.output,
    )
    logger = TensorBoardLogger(options.output)
    # Lightning counts the steps of both optimizers.
    trainer = pl.Trainer(callbacks=[callback], max_steps=2 * options.steps, devices=1, logger=logger)
    trainer.fit(model := ImageGAN(), loader)

    assert callback.monitor is not None
    print(callback.monitor.restore_best())
    with torch.no_grad():
        print(callback.monitor.reference.metrics(model.eval().sample(1000)))
    print(f"The best checkpoint is {callback.best_model_path}")


if __name__ == "__main__":
    main()
