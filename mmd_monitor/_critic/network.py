"""A small network and its training, without `nn.Module` or `torch.optim`, on which a run may have global hooks."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import softplus

_WIDTHS = (128, 64)  # Enough for a parity of six bits.
_STEPS, _BATCH, _RATE = 800, 128, 0.015  # A batch has so many rows of each side. It takes about a second.
_LOOK = 50  # Steps between two looks at the rows that are kept back, which pick the weights.
_SPARSITY = 6e-4  # A pull on the first layer. Without it, a rule among a few of many columns takes ten times the rows.
_MOMENTUM, _SCALE_MOMENTUM = 0.9, 0.99  # Adam's, with a short memory for so few steps.


class Network:
    """All its weights are one tensor, on the CPU."""

    def __init__(self, inputs: int, generator: torch.Generator) -> None:
        first, second = _WIDTHS
        self._shapes = [(inputs, first), (first, second), (second,), (first,), (second,)]
        draws = (torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu") for shape in self._shapes)
        self.weights = torch.cat([part.view(-1) * (i < 3) / math.sqrt(len(part)) for i, part in enumerate(draws)])

    def __call__(self, rows: Tensor) -> Tensor:
        """Higher for what looks generated."""
        parts = self.weights.split([math.prod(shape) for shape in self._shapes])
        first, second, last, first_bias, second_bias = map(Tensor.view, parts, self._shapes)
        return torch.addmm(second_bias, torch.addmm(first_bias, rows, first).relu(), second).relu() @ last

    def train(self, draw: Callable[[int], tuple[Tensor, Tensor]], merit: Callable[[], float]) -> float:
        """Keeps the weights with the highest `merit`, and returns that. `draw` gives real and generated rows."""
        best, kept = merit(), self.weights
        mean, square = torch.zeros_like(kept), torch.zeros_like(kept)
        for step in range(1, _STEPS + 1):
            gradient = self._gradient(*draw(_BATCH))
            mean.lerp_(gradient, 1 - _MOMENTUM)
            square.lerp_(gradient.square_(), 1 - _SCALE_MOMENTUM)
            scale = (square / (1 - _SCALE_MOMENTUM**step)).sqrt_().add_(1e-8)
            self.weights = self.weights.addcdiv(mean, scale, value=-_RATE / (1 - _MOMENTUM**step))
            if step % _LOOK == 0 and (found := merit()) > best:
                best, kept = found, self.weights
        self.weights = kept
        return best

    def _gradient(self, real: Tensor, generated: Tensor) -> Tensor:
        with torch.enable_grad():
            self.weights.requires_grad_(True)
            scores = self(torch.cat([real, generated]))
            loss = softplus(torch.cat([scores[: len(real)], -scores[len(real) :]])).mean()
            (gradient,) = torch.autograd.grad(loss, self.weights)
            self.weights.requires_grad_(False)
        first = slice(math.prod(self._shapes[0]))
        gradient[first].add_(self.weights[first].sign(), alpha=_SPARSITY)
        return gradient
