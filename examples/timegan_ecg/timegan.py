"""TimeGAN (Yoon, Jarrett and van der Schaar, NeurIPS 2019): five GRUs, trained in three phases.

    real beat ── embedder ──────────────────► latent ── recovery ──► beat
    noise ────── generator ── supervisor ───► latent ── discriminator ──► real or fake

The adversarial game is played in the latent space of an autoencoder, and the supervisor teaches the
generated latents to move from one time step to the next as real ones do.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, mse_loss

from .config import Config
from .data import BEAT_LENGTH

# A GRU reads a beat as 8 steps of 8 points. One point a step trains several times slower.
POINTS_PER_STEP = 8
STEPS = BEAT_LENGTH // POINTS_PER_STEP
NOISE = 8  # Noise values a step of each kind: fresh ones, and ones that stay constant over the beat.


class Network(nn.Module):
    """A GRU with a linear read-out at each time step."""

    def __init__(self, inputs: int, hidden: int, outputs: int, squash: bool = True) -> None:
        super().__init__()
        self.gru = nn.GRU(inputs, hidden, batch_first=True)
        self.head = nn.Sequential(nn.Linear(hidden, outputs), nn.Sigmoid() if squash else nn.Identity())

    def forward(self, sequence: Tensor) -> Tensor:
        return self.head(self.gru(sequence)[0])


class BeatGenerator(nn.Module):
    """The three networks that turn noise into beats: all that is needed after training."""

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.generator = Network(2 * NOISE, hidden, hidden)
        self.supervisor = Network(hidden, hidden, hidden)
        self.recovery = Network(hidden, hidden, POINTS_PER_STEP)

    def latents(self, n: int, rng: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Generated latent sequences, before and after the supervisor."""
        device = next(self.parameters()).device
        # The constant half lets one draw decide the shape of the whole beat.
        constant = torch.randn(n, 1, NOISE, device=device, generator=rng).expand(n, STEPS, NOISE)
        raw = self.generator(torch.cat([constant, torch.randn(n, STEPS, NOISE, device=device, generator=rng)], 2))
        return raw, self.supervisor(raw)

    def sample(self, n: int, rng: torch.Generator | None = None) -> Tensor:
        """Returns n beats, shaped (n, 64)."""
        return self.recovery(self.latents(n, rng)[1]).flatten(1)


class TimeGAN(nn.Module):
    """The five networks, and one training step for each phase. Steps take beats shaped (n, 64)."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        hidden = config.hidden
        self.beats = BeatGenerator(hidden)
        self.embedder = Network(POINTS_PER_STEP, hidden, hidden)
        self.discriminator = Network(hidden, hidden, 1, squash=False)
        self.moment_weight = config.moment_weight
        self.to(config.device)

        def adam(rate: float, momentum: float, *networks: nn.Module) -> torch.optim.Adam:
            return torch.optim.Adam(nn.ModuleList(networks).parameters(), rate, betas=(momentum, 0.999))

        self.optimizers = {
            "autoencoder": adam(config.pretraining_lr, 0.9, self.embedder, self.beats.recovery),
            "supervisor": adam(config.pretraining_lr, 0.9, self.beats.supervisor),
            # A low rate keeps the latent space still while the generator is aiming at it.
            "embedder": adam(config.embedder_lr, 0.9, self.embedder, self.beats.recovery),
            # Less momentum keeps the two opponents from overshooting each other.
            "generator": adam(config.generator_lr, 0.5, self.beats.generator, self.beats.supervisor),
            "discriminator": adam(config.discriminator_lr, 0.5, self.discriminator),
        }

    def autoencoder_step(self, real: Tensor) -> dict[str, float]:
        """Phase 1: the embedder and the recovery learn a latent space."""
        loss = self._reconstruction_loss(real, self._embed(real))
        return {"autoencoder": self._descend("autoencoder", loss)}

    def supervisor_step(self, real: Tensor) -> dict[str, float]:
        """Phase 2: the supervisor learns to predict each real latent from those before it."""
        with torch.no_grad():
            latent = self._embed(real)
        return {"supervisor": self._descend("supervisor", self.supervised_loss(latent))}

    def joint_step(self, real: Tensor) -> dict[str, float]:
        """Phase 3: two steps of the generator and the embedder, then one of the discriminator."""
        losses = {}
        for _ in range(2):
            latent = self._embed(real)
            losses["generator"] = self._descend("generator", self._generator_loss(real, latent.detach()))
            loss = self._reconstruction_loss(real, latent) + 0.1 * self.supervised_loss(latent)
            losses["embedder"] = self._descend("embedder", loss)

        with torch.no_grad():
            latent, fakes = self._embed(real), self.beats.latents(len(real))
        loss = self._adversarial_loss([latent], 1.0) + self._adversarial_loss(list(fakes), 0.0)
        # A discriminator that is already winning waits for the generator.
        losses["discriminator"] = self._descend("discriminator", loss) if loss > 0.15 else loss.item()
        return losses

    def supervised_loss(self, latent: Tensor) -> Tensor:
        """The supervisor's output at step t is compared with the latent at step t + 1."""
        return mse_loss(self.beats.supervisor(latent)[:, :-1], latent[:, 1:])

    def _embed(self, real: Tensor) -> Tensor:
        return self.embedder(real.view(-1, STEPS, POINTS_PER_STEP))

    def _reconstruction_loss(self, real: Tensor, latent: Tensor) -> Tensor:
        return 10 * mse_loss(self.beats.recovery(latent).flatten(1), real).sqrt()

    def _adversarial_loss(self, latents: list[Tensor], label: float) -> Tensor:
        """One cross-entropy term for each batch of latents, added up."""
        logits = self.discriminator(torch.cat(latents))
        return len(latents) * binary_cross_entropy_with_logits(logits, torch.full_like(logits, label))

    def _generator_loss(self, real: Tensor, real_latent: Tensor) -> Tensor:
        raw, supervised = self.beats.latents(len(real))
        fake = self.beats.recovery(supervised).flatten(1)
        mean_gap = (fake.mean(0) - real.mean(0)).abs().mean()
        std_gap = ((fake.var(0) + 1e-6).sqrt() - (real.var(0) + 1e-6).sqrt()).abs().mean()
        return (
            self._adversarial_loss([raw, supervised], 1.0)
            + 100 * self.supervised_loss(real_latent).sqrt()
            + self.moment_weight * (mean_gap + std_gap)
        )

    def _descend(self, name: str, loss: Tensor) -> float:
        optimizer = self.optimizers[name]
        optimizer.zero_grad()
        loss.backward(inputs=optimizer.param_groups[0]["params"])
        optimizer.step()
        return loss.item()
