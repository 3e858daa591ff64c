"""Small LightningModules, for the tests and for the processes that they start."""

import importlib
import os

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

pl = importlib.import_module(os.environ.get("LIGHTNING_PACKAGE", "lightning.pytorch"))

REAL = torch.randn(400, 3, generator=torch.Generator().manual_seed(0))
QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "log_every_n_steps": 1,
}


def loader(**options):
    """Ten batches an epoch."""
    return DataLoader(TensorDataset(REAL, torch.arange(400)), batch_size=40, **options)


class Scripted:
    """A generator of N(offset, 1), whose offset after each batch follows a script. It trains in any style."""

    def __init__(self, script=(1.0,), style="automatic"):
        super().__init__()
        self.script, self.style = script, style
        self.automatic_optimization = style == "automatic"
        self.generator, self.critic = nn.Linear(3, 3), nn.Linear(3, 1)
        self.register_buffer("offset", torch.tensor(0.0))
        self.register_buffer("batches", torch.tensor(0))

    def sample(self, n):
        return torch.randn(n, 3) + self.offset

    def training_step(self, batch, index):
        self.offset.fill_(self.script[min(int(self.batches), len(self.script) - 1)])
        self.batches += 1
        self.log("batches", self.batches.float())
        real = batch["signal"] if isinstance(batch, dict) else batch[0]
        fake = torch.randn(40, 3, generator=torch.Generator().manual_seed(int(self.batches) * 9 + self.global_rank))
        result = {"fake": fake + self.offset}
        if self.automatic_optimization:
            return {"loss": self.critic(self.generator(real)).square().mean(), **result}
        for_generator, for_critic = self.optimizers(use_pl_optimizer=self.style != "raw optimizers")
        for optimizer in [for_critic] * (5 if self.style == "five critic steps" else 1) + [for_generator]:
            optimizer.zero_grad()
            self.manual_backward(self.critic(self.generator(real)).square().mean())
            optimizer.step()
        return result

    def validation_step(self, batch, index):
        pass

    def test_step(self, batch, index):
        pass

    def configure_optimizers(self):
        if self.automatic_optimization:
            return torch.optim.SGD(self.parameters(), 0.01)
        return [torch.optim.SGD(part.parameters(), 0.01) for part in (self.generator, self.critic)]


class Model(Scripted, pl.LightningModule):
    def __init__(self, script: tuple[float, ...] = (1.0,), style: str = "automatic"):
        super().__init__(script, style)

    def train_dataloader(self):
        return loader()


class Recorder(pl.Callback):
    """Saves what each rank's callbacks hold when training ends."""

    def __init__(self, folder):
        self.folder = folder

    def on_train_end(self, trainer, module):
        first, *_ = callbacks = trainer.callbacks[:3]
        seen = {"records": [c.monitor.records() for c in callbacks], "best": first.best_model_path}
        self.folder.mkdir(exist_ok=True)
        torch.save({**seen, "batches": int(module.batches)}, self.folder / f"rank{trainer.global_rank}.pt")
