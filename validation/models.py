"""Small generators of flat samples, which train in minutes on a CPU. Calling one with n draws n samples."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F

Step = Callable[[Tensor], None]  # One step of training, on a batch.


def stack(*widths: int, norm: bool = False) -> nn.Sequential:
    layers: list[nn.Module] = []
    for i, (a, b) in enumerate(itertools.pairwise(widths[:-1])):
        layers += [nn.Linear(a, b), *([nn.BatchNorm1d(b)] if norm and i else []), nn.LeakyReLU(0.2)]
    return nn.Sequential(*layers, nn.Linear(widths[-2], widths[-1]))


class Model(nn.Module):
    def loss(self, batch: Tensor) -> Tensor:
        raise NotImplementedError

    def trainer(self, rate: float) -> Step:
        optimizer = torch.optim.Adam(self.parameters(), rate, fused=True)

        def step(batch: Tensor) -> None:
            optimizer.zero_grad()
            self.loss(batch).backward()
            optimizer.step()

        return step


class Gan(Model):
    def __init__(self, d: int, *widths: int, bounded: bool = False) -> None:
        super().__init__()
        self.d, self.noise, self.widths = d, min(d, 100), widths
        self.net = stack(self.noise, *widths, d, norm=True).append(nn.Tanh() if bounded else nn.Identity())

    def forward(self, n: int) -> Tensor:
        return self.net(torch.randn(n, self.noise))

    def trainer(self, rate: float) -> Step:
        critic = stack(self.d, min(self.widths[-1], 512), min(self.widths[-1], 256), 1)
        for_model, for_critic = (
            torch.optim.Adam(part.parameters(), rate, (0.5, 0.999), fused=True) for part in (self, critic)
        )

        def step(batch: Tensor) -> None:
            fake = self(len(batch))
            for_model.zero_grad()
            F.softplus(-critic(fake)).mean().backward(inputs=list(self.parameters()))
            for_model.step()
            for_critic.zero_grad()
            ((F.softplus(-critic(batch)) + F.softplus(critic(fake.detach()))).mean() / 2).backward()
            for_critic.step()

        return step


class Vae(Model):
    """`noise` is the deviation of its Gaussian likelihood. Samples are the decoder's means."""

    def __init__(self, d: int, width: int, latent: int, noise: float, bounded: bool = False) -> None:
        super().__init__()
        self.latent, self.noise, self.encoder = latent, noise, stack(d, width, width, 2 * latent)
        self.decoder = stack(latent, width, width, d).append(nn.Tanh() if bounded else nn.Identity())

    def forward(self, n: int) -> Tensor:
        return self.decoder(torch.randn(n, self.latent))

    def loss(self, batch: Tensor) -> Tensor:
        mean, log_variance = self.encoder(batch).chunk(2, 1)
        error = self.decoder(mean + (log_variance / 2).exp() * torch.randn_like(mean)) - batch
        divergence = mean.square() + log_variance.exp() - log_variance - 1
        return ((error / self.noise).square().sum(1) + divergence.sum(1)).mean() / 2


class Flow(Model):
    """Flow matching: it predicts the velocity on the line from noise to a sample, and follows that in 20 steps."""

    def __init__(self, d: int, *widths: int) -> None:
        super().__init__()
        self.d, self.net = d, stack(d + 16, *widths, d)

    def predict(self, x: Tensor, time: Tensor) -> Tensor:
        return self.net(torch.cat([x, 3 * (time * torch.arange(1, 17)).cos()], 1))

    def forward(self, n: int) -> Tensor:
        x = torch.randn(n, self.d)
        for time in torch.arange(20) / 20:
            x = x + self.predict(x, time.expand(n, 1)) / 20
        return x

    def loss(self, batch: Tensor) -> Tensor:
        time, noise = torch.rand(len(batch), 1), torch.randn_like(batch)
        return F.mse_loss(self.predict(noise.lerp(batch, time), time), batch - noise)


class Diffusion(Flow):
    """It predicts the clean sample from a mixture with noise, and draws in ten steps."""

    def __init__(self, d: int, *widths: int, bounded: bool = False) -> None:
        super().__init__(d, *widths)
        self.net.append(nn.Tanh() if bounded else nn.Identity())

    def forward(self, n: int) -> Tensor:
        x = torch.randn(n, self.d)
        for now, later in itertools.pairwise(torch.linspace(0, 1, 11) ** 2):
            x = x + (self.predict(x, now.expand(n, 1)) - x) * (later - now) / (1 - now)
        return x

    def loss(self, batch: Tensor) -> Tensor:
        time = torch.rand(len(batch), 1) ** 1.5
        return F.mse_loss(self.predict(torch.randn_like(batch).lerp(batch, time), time), batch)


class Autodecoder(Model):
    """A decoder, and a learned code for each training row. A sample is one of those codes, with some noise."""

    def __init__(self, rows: int, d: int) -> None:
        super().__init__()
        self.codes, self.net = nn.Parameter(0.01 * torch.randn(rows, 32)), stack(32, 128, d)

    def decode(self, rows: Tensor) -> Tensor:
        return self.net(self.codes[rows] + 0.05 * torch.randn(len(rows), 32))

    def forward(self, n: int) -> Tensor:
        return self.decode(torch.randint(len(self.codes), (n,)))

    def loss(self, batch: Tensor) -> Tensor:
        """Of all the training rows."""
        return F.mse_loss(self.decode(torch.arange(len(batch))), batch)
