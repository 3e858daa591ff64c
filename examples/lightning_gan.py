"""A small Lightning GAN that trains until the monitor stops it: python examples/lightning_gan.py"""

from __future__ import annotations

import argparse
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.utils.data import DataLoader, TensorDataset

from mmd_monitor.lightning import MMDCallback

NOISE = 8


def mlp(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, outputs))


class GAN(pl.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.generator, self.critic = mlp(NOISE, 3), mlp(3, 1)

    def sample(self, n: int) -> Tensor:
        """All that the callback asks of the module."""
        return self.generator(torch.randn(n, NOISE, device=self.device))

    def training_step(self, batch: list[Tensor]) -> None:
        optimizers: Any = self.optimizers()
        (real,) = batch
        fake = self.sample(len(real))
        critic_loss = softplus(-self.critic(real)).mean() + softplus(self.critic(fake.detach())).mean()
        self.descend(optimizers[1], critic_loss)
        generator_loss = softplus(-self.critic(fake)).mean()
        self.descend(optimizers[0], generator_loss)
        self.log_dict({"loss/generator": generator_loss, "loss/critic": critic_loss})

    def descend(self, optimizer: torch.optim.Optimizer, loss: Tensor) -> None:
        optimizer.zero_grad()
        self.manual_backward(loss)
        optimizer.step()

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        rates = ((self.generator, 5e-4), (self.critic, 4e-3))
        return [torch.optim.Adam(net.parameters(), rate, betas=(0.5, 0.99)) for net, rate in rates]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="runs/lightning", help="the folder for logs and the best checkpoint")
    output = parser.parse_args().output

    pl.seed_everything(0)
    turn = 4 * torch.rand(16384)
    helix = torch.stack([2 * turn.cos(), turn.sin(), turn / 2], 1) + 0.2 * torch.randn(16384, 3)

    callback = MMDCallback(stop="auto", every=100, checkpoint_dir=output)
    trainer = pl.Trainer(callbacks=[callback], max_epochs=100, devices=1, logger=TensorBoardLogger(output))
    trainer.fit(GAN(), DataLoader(TensorDataset(helix), batch_size=128, shuffle=True))
    assert callback.monitor is not None
    print(f"The best checkpoint is {callback.best_model_path}\n{callback.monitor.best}")


if __name__ == "__main__":
    main()
