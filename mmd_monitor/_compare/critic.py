"""The critic: a small network, trained to tell generated from real samples. It finds faults that no axis covers."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, softplus
from torch.optim.adam import adam

from .._axes.geometry import row_keys
from .._axes.kernels import quick_bandwidths
from .._common.checks import joined_by
from .._common.tensors import hash_integers, private_generator, random_indices
from .._data.reservoir import Reservoir
from .._data.scaler import Points, Scaler, condition_scales, scaled_condition
from .._data.schema import Block, Names, Origins
from .._estimate import Estimate
from .._estimate.index import GroupedKernelIndex, build_index

_WIDTHS = (128, 64)  # The hidden layers. They are wide enough to learn the parity of six bits.
# A batch has this many rows from each side. Training takes about a second.
_TRAINING_STEPS, _BATCH = 800, 128
_VALIDATION_INTERVAL = 50  # Training steps between two validations, which select the best weights.
# The L1 penalty on the first layer. Without it, a rule among a few of many columns needs ten times as many rows.
_SPARSITY = 6e-4
# Adam's memory is short because there are few steps.
_ADAM: dict[str, Any] = {"lr": 0.015, "beta1": 0.9, "beta2": 0.99, "eps": 1e-8, "weight_decay": 0}


class Network:
    """A multilayer perceptron whose weights are all in one flat tensor on the CPU."""

    def __init__(self, inputs: int, generator: torch.Generator) -> None:
        first, second = _WIDTHS
        self._shapes = [(inputs, first), (first, second), (second,), (first,), (second,)]
        draws = (torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu") for shape in self._shapes)
        self.weights = torch.cat([part.view(-1) * (i < 3) / math.sqrt(len(part)) for i, part in enumerate(draws)])

    def __call__(self, rows: Tensor) -> Tensor:
        """Returns a score for each row, which is higher if the row looks generated."""
        parts = self.weights.split([math.prod(shape) for shape in self._shapes])
        first, second, last, first_bias, second_bias = map(Tensor.view, parts, self._shapes)
        return torch.addmm(second_bias, torch.addmm(first_bias, rows, first).relu(), second).relu() @ last

    def train(self, draw: Callable[[int], tuple[Tensor, Tensor]], separation: Callable[[], float]) -> float:
        """Trains, keeps the best weights, and returns their `separation`. `draw` gives real and generated rows."""
        best, kept = separation(), self.weights.clone()
        mean, square, count = torch.zeros_like(kept), torch.zeros_like(kept), kept.new_zeros(())
        first = slice(math.prod(self._shapes[0]))
        for step in range(1, _TRAINING_STEPS + 1):
            real, generated = draw(_BATCH)
            with torch.enable_grad():
                self.weights.requires_grad_(True)
                scores = self(torch.cat([real, generated]))
                (gradient,) = torch.autograd.grad(
                    softplus(torch.cat([scores[:_BATCH], -scores[_BATCH:]])).mean(), self.weights
                )
                self.weights.requires_grad_(False)
            gradient[first].add_(self.weights[first].sign(), alpha=_SPARSITY)
            # The function is used in place of the class, which would call the user's global optimizer hooks.
            adam([self.weights], [gradient], [mean], [square], [], [count], amsgrad=False, maximize=False, **_ADAM)
            if step % _VALIDATION_INTERVAL == 0 and (found := separation()) > best:
                best, kept = found, self.weights.clone()
        self.weights = kept
        return best


_STEPS, _SIDE = 5, 3  # The patch size for a series and for an image. A rule is harder to find in a larger patch.
_LEAST_STEPS = 12  # A shorter sample needs no patches, since the view of the whole sample is enough.
_MOST_CHANNELS, _MOST_PATCHES = 32, 64  # These limit the cost for any sample. Channels and patches are evenly spaced.
_CLASSES = 32  # The width of the one-hot label. With more classes, several share an input.
_CONDITION_VALUES = 1024  # The most inputs from the condition, which equals the most inputs from a sample.
_MOST_NAMED = 256  # The most columns to test for reliance. Each one costs a pass of the network.


class View(NamedTuple):
    inputs: Callable[[Points], Tensor]  # Shaped (rows, patches, values).
    parts: dict[tuple[str, str | None], Tensor]  # The inputs from each column or channel, by its words and its subject.
    words: str  # What messages call this view.


def views_of(scaler: Scaler, real: Points, grid: Tensor | None, names: Names) -> list[View]:
    d = real.scaled.shape[1]
    # The test for ordered values can miss an order, so try patches on any array. If there is none, only time is lost.
    grid = torch.arange(d, device="cpu")[None] if grid is None and real.cells is None else grid
    return [_whole(scaler, real), *([] if grid is None else _patches(grid, names))]


def _whole(scaler: Scaler, real: Points) -> View:
    layout, d = scaler.layout(), real.compact.shape[1]
    named = d == real.scaled.shape[1] and len(layout.places) <= _MOST_NAMED
    parts: dict[tuple[str, str | None], Tensor] = {
        (layout.names.words(place), layout.names.subject(place)): layout.members[layout.owners == i]
        for i, place in enumerate(layout.places if named else ())
    }
    beside: dict[str, Callable[[Points], Tensor]] = {}
    if real.block.labels is not None:
        beside["the labels"] = _classes
    if real.block.condition is not None:
        beside["the condition"] = functools.partial(_condition, *condition_scales(real.block.condition))
    for name, part in beside.items():
        parts[name, None] = torch.arange(d, d := d + part(real[:1]).shape[1], device="cpu")

    def inputs(points: Points) -> Tensor:
        return torch.cat([points.compact, *(part(points) for part in beside.values())], 1)[:, None]

    return View(inputs, parts, "all their values together")


def _classes(points: Points) -> Tensor:
    assert points.block.labels is not None
    return one_hot(points.block.labels.long() % _CLASSES, _CLASSES).float()


def _condition(centre: Tensor, spread: Tensor, points: Points) -> Tensor:
    assert points.block.condition is not None
    values = scaled_condition(points.block.condition, centre, spread)
    return values[:, _evenly(values.shape[1], _CONDITION_VALUES)]


def _patches(grid: Tensor, names: Names) -> list[View]:
    size, least = (_STEPS, _LEAST_STEPS) if grid.ndim == 2 else (_SIDE, 2 * _SIDE)
    dims = [dim for dim in range(1, grid.ndim) if grid.shape[dim] >= least]
    if not dims:
        return []
    channels = _evenly(len(grid), _MOST_CHANNELS)
    patches = grid[channels]
    for dim in dims:
        patches = patches.unfold(dim, size, 1)
    patches = patches.reshape(len(channels), -1, size ** len(dims)).transpose(0, 1).flatten(1)
    patches = patches[_evenly(len(patches), _MOST_PATCHES)]
    places = torch.arange(patches.shape[1], device="cpu").view(len(channels), -1)
    own = zip(channels.tolist(), places, strict=True) if len(channels) > 1 else ()
    parts: dict[tuple[str, str | None], Tensor] = {(names.words(i), names.subject(i)): each for i, each in own}
    words = f"{size} successive steps" if grid.ndim == 2 else f"{size}×{size} neighbouring pixels"
    return [View(lambda points: points.scaled[:, patches], parts, f"patterns within {words}")]


def _evenly(count: int, most: int) -> Tensor:
    return torch.linspace(0, count - 1, min(count, most), dtype=torch.float64, device="cpu").round().long()


LEAST_CRITIC_ROWS = 40  # On each side. A tenth of them select the weights, and a variance needs four rows.
LEAST_CRITIC_GROUPS = 8  # The fewest blocks of generated recordings. Half are scored, and a variance needs four.

CRITIC_ROWS = 16_384  # A critic gets at most this many rows of each side, since it learns hardly more from more.
_CRITIC_BYTES = 2**27  # Wide samples give it fewer rows.
# The first 10% of the rows are for validation, those up to 50% are for training, and the rest are scored.
_VALIDATED, _TRAINED = 0.1, 0.5
_MOST_VALIDATED = 1024  # More validation rows would only slow each validation.
_FEW_PATTERNS = 512  # With fewer distinct rows, the critic must be scored on rows that equal those it is trained on.
_GRAIN = 2**20  # The number of possible draws, which is far more than the number of rows.
_RIDGE = 1e-3  # Keeps whitening from magnifying detail under 3% of a spread.
# A part is named if shuffling it costs over a quarter of what shuffling the most important part costs. If more than 6
# parts qualify, none is named.
_RELIED, _MOST_RELIED = 0.25, 6


class Critique(NamedTuple):
    estimate: Estimate
    reliance: str  # What the critic uses to tell the two sides apart, in words.
    subjects: tuple[str, ...]  # The columns or channels that `reliance` names.
    weights: list[Tensor]  # The network's weights for each view.


def rows_for_critic() -> Reservoir:
    def kept(rows: Block) -> Block:
        rows = rows.without_pixels().to("cpu")
        if rows.origins is None:
            return rows
        return dataclasses.replace(rows, groups=rows.positions - Origins.of(rows).rows_back)  # The windows' blocks.

    return Reservoir(CRITIC_ROWS, _CRITIC_BYTES, least=10 * LEAST_CRITIC_ROWS, change=kept)


class _Folds(NamedTuple):
    """The real or the generated inputs, split into validation, training and scored rows."""

    validation: Tensor
    trained: Tensor
    scored: Tensor
    groups: Tensor | None  # The groups of the scored rows.


def train_critic(
    scaler: Scaler,
    grid: Tensor | None,
    real: Block,
    generated: Block,
    seed: int,
    start: list[Tensor],
    names: Sequence[str] = (),
) -> Critique:
    """Trains one critic per view on the CPU, and returns the result of the best one.

    The critic is frozen before it sees the scored half of each side, so MMD² and V̂ stay unbiased.

    `start` is empty, or holds the weights of an earlier critic with the same seed, and so the same scored real rows.
    `names` are those of the channels.
    """
    with torch.inference_mode(False), torch.no_grad():
        generator, sides = private_generator(seed), [scaler(block.clone()) for block in (real, generated)]
        draws = _draws(sides, generator)
        views = itertools.zip_longest(views_of(scaler, sides[0], grid, Names(list(names))), start)
        critics = [_Critic(view, sides, draws, generator, weights) for view, weights in views]
        critic = max(critics, key=lambda each: each.separation)
        return Critique(critic.estimate(), *critic.reliance(generator), [each.network.weights for each in critics])


def _draws(sides: list[Points], generator: torch.Generator) -> list[Tensor]:
    """Returns a number in [0, 1) for each row, which assigns it to validation, training or scoring.

    The rows of a group get the same number. So do equal rows, and rows with the same condition. Otherwise the critic
    could memorise a sampler that draws from a fixed pool.
    """
    real, generated = sides
    if real.block.groups is not None:
        return [_uniform_by_group(side, generator) for side in sides]
    conditions = [side.block.condition.nan_to_num() for side in sides if side.block.condition is not None]
    for parts in filter(None, (conditions, [real.compact, generated.compact])):
        keys = row_keys(torch.cat(parts), generator)
        counts = keys.unique(return_counts=True)[1]
        if len(counts) >= _FEW_PATTERNS and counts.max() < len(keys) / 50:
            return list(((hash_integers(keys) % _GRAIN).double() / _GRAIN).split([len(real), len(generated)]))
    return [_uniform(len(side), generator) for side in sides]


def _uniform_by_group(side: Points, generator: torch.Generator) -> Tensor:
    if side.block.groups is None:
        return _uniform(len(side), generator)
    groups, places = side.block.groups.unique(return_inverse=True)
    return _uniform(len(groups), generator)[places]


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

        self.separation = self.network.train(
            draw, lambda: self._separation(self._real.validation, self._generated.validation)
        )

    def estimate(self) -> Estimate:
        known = self._scores(torch.cat([self._real.validation, self._generated.validation]))
        centre, spread = known.mean(), known.std().clamp(min=1e-6)
        bandwidths = quick_bandwidths((known - centre)[None] / spread)
        x, y = ((self._scores(side.scored) - centre)[None] / spread for side in (self._real, self._generated))
        index, groups = build_index(x, self._real.groups, bandwidths), self._generated.groups
        if isinstance(index, GroupedKernelIndex) and groups is not None and len(groups.unique()) < len(groups):
            return index.compare_grouped(GroupedKernelIndex(y, groups, bandwidths))[0]
        return index.compare(y)[0]

    def reliance(self, generator: torch.Generator) -> tuple[str, tuple[str, ...]]:
        """Returns the parts of a sample whose shuffling hurts the critic most, as a phrase and as a tuple of names."""
        sides, losses = (self._real.validation, self._generated.validation), {}
        for name, places in self._view.parts.items():
            pooled = torch.cat(sides)
            pooled[..., places] = pooled[..., places][torch.randperm(len(pooled), generator=generator, device="cpu")]
            losses[name] = self.separation - self._separation(*pooled.split(list(map(len, sides))))
        worst = max(losses.values(), default=0.0)
        named = [name for name, loss in losses.items() if loss > _RELIED * worst]
        if not 0 < len(named) <= _MOST_RELIED or worst < _RELIED * self.separation:
            return self._view.words, ()
        listed = joined_by("and", [words for words, _ in named])
        subjects = tuple(subject for _, subject in named if subject is not None)
        return listed if sides[0].shape[1] == 1 else f"{self._view.words} in {listed}", subjects

    def _scores(self, inputs: Tensor) -> Tensor:
        white = ((part.flatten(0, 1) - self._mean) @ self._white for part in inputs.split(256))
        return torch.cat(list(map(self.network, white))).view(len(inputs), -1).mean(1)

    def _separation(self, real: Tensor, generated: Tensor) -> float:
        x, y = self._scores(real), self._scores(generated)
        return float(y.mean() - x.mean()) / math.sqrt(float(x.var() + y.var()) + 1e-12)


def _divided(inputs: Tensor, draws: Tensor, groups: Tensor | None) -> _Folds:
    draws, order = draws.sort(stable=True)
    ends = torch.searchsorted(draws, draws.new_tensor([_VALIDATED, _TRAINED])).tolist()
    most = _MOST_VALIDATED if inputs.shape[1] == 1 else _MOST_VALIDATED // 4
    validation, trained, scored = inputs[order].tensor_split([min(max(min(ends[0], ends[1] // 2), 2), most), ends[1]])
    return _Folds(validation, trained, scored, None if groups is None else groups[order[ends[1] :]])


def _whitening(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the mean and the symmetric (ZCA) whitening matrix, which changes each input the least."""
    rows = rows[:: len(rows) // 2**14 + 1].double()
    centred = rows - rows.mean(0)
    values, vectors = torch.linalg.eigh(centred.T @ centred / len(rows))
    # With few rows per input, some directions only seem to have no variance, so the ridge is larger.
    ridge = _RIDGE + values.mean() * min(rows.shape[1] / len(rows), 1.0)
    return rows.mean(0).float(), (vectors * (values.clamp(min=0) + ridge).rsqrt() @ vectors.T).float()
