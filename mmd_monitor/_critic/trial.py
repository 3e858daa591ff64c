"""Training a critic on one half of each side, and scoring its output on the other halves as one more axis."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._axes.bandwidths import quick_bandwidths
from .._common.geometry import row_keys
from .._common.tensors import private_generator, random_indices, scrambled
from .._estimate import Estimate
from .._estimate.index import table_of
from .._reading.schema import Block
from .._scaling.scaler import Points, Space
from .network import Network
from .views import View, views_of

LEAST_ROWS = 40  # On each side. A tenth of them picks the weights, and a variance takes four.
_KEPT_BACK, _TRAINED = 0.1, 0.5  # The share of rows that picks the weights, and that with those which train them.
_MOST_KEPT_BACK = 1024  # More would only slow each look.
_FEW_PATTERNS = 512  # Among fewer distinct rows, a critic has to meet those again that it has learned from.
_GRAIN = 2**20  # So many draws are possible: far more than there are rows.
_RIDGE = 1e-3  # Whitening magnifies no detail that is under 3% of a spread.
_RELIED, _MOST_RELIED = 0.25, 6  # A part counts if losing it costs this share of what losing the best one does.


class Critique(NamedTuple):
    estimate: Estimate
    reliance: str  # What it tells the two apart by.
    weights: list[Tensor]  # For each view.


class _Thirds(NamedTuple):
    """One side's inputs."""

    kept_back: Tensor
    trained: Tensor
    scored: Tensor
    groups: Tensor | None  # Of the scored rows.


def criticise(
    space: Space, grid: Tensor | None, real: Block, generated: Block, seed: int, start: list[Tensor]
) -> Critique:
    """All is on the CPU. The critic is frozen before it sees the scored halves, so MMD² and V̂ stay unbiased.

    `start` is empty, or has the weights of an earlier critic with this seed, which has scored the same real rows.
    """
    with torch.inference_mode(False), torch.no_grad():
        generator, sides = private_generator(seed), [space(block.clone()) for block in (real, generated)]
        draws = _draws(sides, generator)
        views = itertools.zip_longest(views_of(space, sides[0], grid), start)
        critics = [_Critic(view, sides, draws, generator, weights) for view, weights in views]
        critic = max(critics, key=lambda each: each.merit)
        return Critique(critic.estimate(), critic.reliance(generator), [each.network.weights for each in critics])


def _draws(sides: list[Points], generator: torch.Generator) -> list[Tensor]:
    """A number in [0, 1) for each row, which decides its use.

    The rows of a group get the same one. So do equal rows, and those with one condition: else a sampler that draws
    from a fixed pool could be learned by heart.
    """
    real, generated = sides
    if real.block.groups is not None:
        groups, places = real.block.groups.unique(return_inverse=True)
        return [_uniform(len(groups), generator)[places], _uniform(len(generated), generator)]
    conditions = [side.block.condition.nan_to_num() for side in sides if side.block.condition is not None]
    for parts in filter(None, (conditions, [real.compact, generated.compact])):
        keys = row_keys(torch.cat(parts), generator)
        counts = keys.unique(return_counts=True)[1]
        if len(counts) >= _FEW_PATTERNS and counts.max() < len(keys) / 50:
            return list(((scrambled(keys) % _GRAIN).double() / _GRAIN).split([len(real), len(generated)]))
    return [_uniform(len(side), generator) for side in sides]


def _uniform(count: int, generator: torch.Generator) -> Tensor:
    return torch.randperm(count, generator=generator, device="cpu").double() / count


class _Critic:
    def __init__(
        self, view: View, sides: list[Points], draws: list[Tensor], generator: torch.Generator, start: Tensor | None
    ) -> None:
        self._view = view
        self._real, self._generated = map(
            _divided, map(view.inputs, sides), draws, (side.block.groups for side in sides)
        )
        pools = [side.trained.flatten(0, 1) for side in (self._real, self._generated)]
        self._mean, self._white = _whitening(pools[0])
        real, generated = ((pool - self._mean) @ self._white for pool in pools)
        self.network = Network(real.shape[1], generator)
        if start is not None:
            self.network.weights = start.to("cpu", copy=True)

        def draw(count: int) -> tuple[Tensor, Tensor]:
            x, y = (pool.index_select(0, random_indices(generator, len(pool), count)) for pool in (real, generated))
            return x, y

        self.merit = self.network.train(draw, lambda: self._separation(self._real.kept_back, self._generated.kept_back))

    def estimate(self) -> Estimate:
        known = self._scores(torch.cat([self._real.kept_back, self._generated.kept_back]))
        centre, spread = known.mean(), known.std().clamp(min=1e-6)
        bandwidths = quick_bandwidths((known - centre)[None] / spread)
        x, y = ((self._scores(side.scored) - centre)[None] / spread for side in (self._real, self._generated))
        return table_of(x, self._real.groups, bandwidths).compare(y)[0]

    def reliance(self, generator: torch.Generator) -> str:
        """Names the parts without which it does worst."""
        sides, losses = (self._real.kept_back, self._generated.kept_back), {}
        for name, places in self._view.parts.items():
            pooled = torch.cat(sides)
            pooled[..., places] = pooled[..., places][torch.randperm(len(pooled), generator=generator, device="cpu")]
            losses[name] = self.merit - self._separation(*pooled.split(list(map(len, sides))))
        worst = max(losses.values(), default=0.0)
        named = [name for name, loss in losses.items() if loss > _RELIED * worst]
        if not 0 < len(named) <= _MOST_RELIED or worst < _RELIED * self.merit:
            return self._view.words
        listed = " and ".join(filter(None, [", ".join(named[:-1]), named[-1]]))
        return listed if sides[0].shape[1] == 1 else f"{self._view.words} in {listed}"

    def _scores(self, inputs: Tensor) -> Tensor:
        white = ((part.flatten(0, 1) - self._mean) @ self._white for part in inputs.split(256))
        return torch.cat(list(map(self.network, white))).view(len(inputs), -1).mean(1)

    def _separation(self, real: Tensor, generated: Tensor) -> float:
        x, y = self._scores(real), self._scores(generated)
        return float(y.mean() - x.mean()) / math.sqrt(float(x.var() + y.var()) + 1e-12)


def _divided(inputs: Tensor, draws: Tensor, groups: Tensor | None) -> _Thirds:
    draws, order = draws.sort(stable=True)
    ends = torch.searchsorted(draws, draws.new_tensor([_KEPT_BACK, _TRAINED])).tolist()
    most = _MOST_KEPT_BACK if inputs.shape[1] == 1 else _MOST_KEPT_BACK // 4
    kept_back, trained, scored = inputs[order].tensor_split([min(max(min(ends[0], ends[1] // 2), 2), most), ends[1]])
    return _Thirds(kept_back, trained, scored, None if groups is None else groups[order[ends[1] :]])


def _whitening(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The symmetric one, which keeps each input closest to itself."""
    rows = rows[:: len(rows) // 2**14 + 1].double()
    centred = rows - rows.mean(0)
    values, vectors = torch.linalg.eigh(centred.T @ centred / len(rows))
    # Few rows for so many inputs leave directions that only seem empty.
    ridge = _RIDGE + values.mean() * min(rows.shape[1] / len(rows), 1.0)
    return rows.mean(0).float(), (vectors * (values.clamp(min=0) + ridge).rsqrt() @ vectors.T).float()
