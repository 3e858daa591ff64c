"""Axes for whether each column or channel depends on the others as it does in the real data."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, embedding_bag

from .._data.arrays import LEAST_STEPS
from .._data.scaler import ColumnLayout, Points
from .._data.schema import Names, column_names
from .._data.split import HeldOut
from .family import Axis, AxisFamily, Role

# With up to this many columns, absolute values are inputs too. They reveal curves and changes of spread.
_BENT_COLUMNS = 200
# The model's cost is cubic in the number of columns. So a table with over 2,048 gets one model per 256 adjacent
# columns.
_MOST_COLUMNS, _STRETCH = 2048, 256
# With more inputs, the model takes most of a comparison's time, and runs in float32. Rounding then stays far under the
# noise of so many terms.
_EXACT_INPUTS = 1024
_RIDGE = 1e-3  # Keeps the covariance of collinear columns invertible, and hides noise under 3% of a spread.
_LEAST_INFORMATION = 0.015  # Equals a correlation of 0.17. A column with less would pass even if it were shuffled.
_WORST = 4  # Clear mismatches are all clipped to this size, so the column with the most of them has the worst axis.

DEPENDENCE = Role(
    "fidelity",
    ("dependence", "{} depends on the other columns in the wrong way."),
    few_lower=("dependence", "{} does not fit the other columns in some samples."),
    indirect=1,
)


@dataclass
class Dependence(AxisFamily):
    """Gives each predictable column an axis: log p(cell | others) − log p(cell) under a Gaussian model.

    This is the best statistic for telling real rows from rows in which that column is shuffled.
    """

    stored_name = "dependence"
    members: Tensor  # Indices of the scaled values that are inputs of the model.
    bent: Tensor  # Indices of the scaled values whose absolute value is an input too.
    mean: Tensor
    alone: Tensor  # (terms, inputs): whitens each column's inputs.
    given: Tensor  # (terms, inputs): whitens their residuals after prediction from the other columns.
    offsets: Tensor  # (terms, 1): a column's offsets sum to the log ratio of the determinants of those two whitenings.
    owners: Tensor  # (terms,): the axis that each term belongs to.
    places: list[int]  # The column of each axis.
    names: dict[int, str]  # The user's names of those columns, if they have any.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        points, layout = held_out.points, held_out.scaler.layout()
        count = len(layout.places)
        size = max(count, 1) if count <= _MOST_COLUMNS else _STRETCH
        fitted = (cls._fit(points, layout.part(start, start + size)) for start in range(0, count, size))
        return [family for family in fitted if family is not None]

    @classmethod
    def _fit(cls, points: Points, layout: ColumnLayout) -> Dependence | None:
        names, places, members, owners, _ = layout
        if len(places) < 2:
            return None
        rows = points.scaled[:, members]
        varied = ((rows != rows.amin(0)) & (rows != rows.amax(0))).any(0)
        bends = varied & (len(places) <= min(_BENT_COLUMNS, len(rows) // 50))
        bent, owners = members[bends], torch.cat([owners, owners[bends]])
        inputs = _inputs(points, members, bent)
        fitted, tried = (inputs - (mean := inputs.mean(0))).tensor_split([len(inputs) * 3 // 4])

        alone, _ = _whitening(fitted.T @ fitted / len(fitted), owners)
        whiten, tried = _SparseProduct(alone), tried.T.contiguous()
        given, offsets, best = torch.zeros_like(alone), alone.new_zeros(len(alone), 1), alone.new_zeros(len(places))
        for precision in _precisions(whiten(fitted.T).T, owners):  # Each column takes the model that predicts it best.
            root, spectrum = _whitening(precision, owners)
            rows = _SparseProduct(root)(whiten(precision).T)  # The matrices are symmetric.
            logs = spectrum.log()[:, None] / 2
            gains = _information(whiten(tried), rows @ tried, logs, owners, len(places)).clamp_(-_WORST, _WORST)
            gain, error = gains.mean(1), gains.std(1, correction=0) / tried.shape[1] ** 0.5
            better = (gain > (3 * error).clamp(min=_LEAST_INFORMATION)) & (gain > best)
            best = torch.where(better, gain, best)
            given, offsets = (torch.where(better[owners, None], *pair) for pair in ((rows, given), (logs, offsets)))
        chosen = best.nonzero()[:, 0]
        if not len(chosen):
            return None
        terms, kept = torch.isin(owners, chosen), [places[i] for i in chosen.tolist()]
        model = (alone[terms].float(), given[terms].float(), offsets[terms], torch.searchsorted(chosen, owners[terms]))
        return cls(members, bent, mean, *model, kept, {place: names.given[place] for place in kept if names.given})

    @property
    def axes(self) -> list[Axis]:
        names = column_names(self.names)
        return [Axis.about(f"{names.prefix(i)}|others", DEPENDENCE, names, i) for i in self.places]

    def project(self, points: Points) -> Tensor:
        inputs = _inputs(points, self.members, self.bent)
        inputs = inputs.sub_(self.mean.to(inputs.dtype)).T.contiguous()
        given = self.given.to(inputs.dtype) @ inputs
        gains = _information(self._whiten(inputs), given, self.offsets, self.owners, len(self.places))
        return _asinh(gains.clamp_(min=-_WORST))

    @functools.cached_property
    def _whiten(self) -> _SparseProduct:
        return _SparseProduct(self.alone)


class _SparseProduct:
    """Multiplies by a matrix that has only a few entries in each row, as the whitening of single columns has."""

    def __init__(self, matrix: Tensor) -> None:
        rows, self._columns = matrix.nonzero(as_tuple=True)
        self._entries = matrix[rows, self._columns]
        self._starts = torch.searchsorted(rows.contiguous(), torch.arange(len(matrix), device=rows.device))

    def __call__(self, other: Tensor) -> Tensor:
        entries = self._entries.to(other.dtype)
        return embedding_bag(self._columns, other.contiguous(), self._starts, mode="sum", per_sample_weights=entries)


def _inputs(points: Points, members: Tensor, bent: Tensor) -> Tensor:
    inputs = torch.cat([points.scaled.index_select(1, members), points.scaled[:, bent].abs()], 1)
    return inputs.double() if inputs.shape[1] <= _EXACT_INPUTS else inputs


def _asinh(values: Tensor) -> Tensor:
    """On a CPU, this formula is several times as fast as `torch.asinh`."""
    return values.square().add_(1).sqrt_().add_(values.abs()).log_().copysign_(values)


def _information(alone: Tensor, given: Tensor, offsets: Tensor, owners: Tensor, count: int) -> Tensor:
    """(columns, rows): the gain in log-likelihood from knowing the other columns. It overwrites the residuals."""
    terms = alone.square_().sub_(given.square_()).div_(2).add_(offsets.to(alone.dtype))
    return terms.new_zeros(count, terms.shape[1]).index_add_(0, owners, terms)


def _whitening(covariance: Tensor, owners: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse square root of each column's own block, and the blocks' eigenvalues."""
    spectrum = torch.zeros_like(covariance[0])
    result, sizes = torch.zeros_like(covariance), (owners[:, None] == owners).sum(1)
    order = owners.argsort(stable=True)
    for size in sizes.unique().tolist():
        index = order[sizes[order] == size].view(-1, size)
        values, vectors = torch.linalg.eigh(covariance[index[:, :, None], index[:, None]])
        floor = _RIDGE * values[:, -1:].clamp(min=_RIDGE)
        result[index[:, :, None], index[:, None]] = (
            vectors * (values.clamp(min=0) + floor).rsqrt()[:, None] @ vectors.mT
        )
        spectrum[index] = values
    return result, spectrum


def _precisions(rows: Tensor, owners: Tensor) -> Iterator[Tensor]:
    """Yields the inverse correlation matrix of whitened rows, regularised in a few different ways."""
    count, d = rows.shape
    correlation, identity = rows.T @ rows / count, torch.eye(d, dtype=rows.dtype, device=rows.device)

    def inverses(matrix: Tensor, *ridges: float) -> Iterator[Tensor]:
        values, vectors = torch.linalg.eigh(torch.where(owners[:, None] == owners, identity, matrix))
        for ridge in ridges:
            yield vectors / (values + ridge).clamp(min=max(_RIDGE, 0.05 * d / count)) @ vectors.T

    if count > 2 * d:
        yield from inverses(correlation, _RIDGE, d / count)
    # With few rows per column, chance correlations hide the true ones. Dropping small correlations suits sparse
    # dependence, but ruins columns that are nearly collinear.
    if count < 20 * d:
        yield from inverses(correlation * (correlation.abs() > 4 / count**0.5), _RIDGE)


_PAIRED_COLUMNS = 256  # The most columns to search. Trying all their pairs takes a second.
_ROWS_EACH, _MOST_BINS = 5, 24  # A cell of the grid needs a few rows, and more bins would only slow the search.
_MOST_ROWS, _GRAM_SIDE = 4000, 2048  # More rows find no more pairs. With many columns, the search uses coarser bins.
_SIGMAS = 6  # Among 30,000 pairs, none reaches this many standard errors by chance.
_LEAST_CURVED = 0.02  # The least nonlinear mutual information. A column with less would pass even if it were shuffled.
_MOST_PAIRS = 32  # Each pair adds an axis, which raises the noise floor.

CURVE = Role(
    "fidelity",
    ("dependence", "{} go together in the wrong way."),
    few_lower=("dependence", "{} do not fit each other in some samples."),
    indirect=1,
)


@dataclass
class Curves(AxisFamily):
    """Gives each pair of columns with a nonlinear dependence an axis: log p(a, b) − log p(a) p(b) on a grid.

    This is the best statistic for telling real rows from shuffled ones.
    """

    stored_name = "curves"
    members: Tensor  # (pairs, 2): indices into the scaled values.
    edges: Tensor  # (2 × pairs, bins − 1)
    logs: Tensor  # (pairs, bins, bins)
    names: list[str]  # Of the columns, if they have any.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        layout = held_out.scaler.layout()
        count = min(layout.numbers, _PAIRED_COLUMNS)
        columns = held_out.points.scaled[:_MOST_ROWS, layout.members[:count]].T.cpu().contiguous()
        bins = min(math.isqrt(columns.shape[1] // _ROWS_EACH), _MOST_BINS)
        if count < 2 or bins < 3 or not (pairs := _curved_pairs(columns, min(bins, _GRAM_SIDE // count))):
            return []
        places = torch.tensor(pairs, device="cpu")
        edges = _edges(columns[places.view(-1)], bins)
        cells = _cells(columns[places.view(-1)], edges)
        counts = torch.stack([each.bincount(minlength=bins * bins).view(bins, bins) for each in cells]).float()
        expected = counts.sum(1, keepdim=True) * counts.sum(2, keepdim=True) / columns.shape[1]
        logs = ((counts + 1) / (expected + 1)).log()
        names = [layout.names.given[i] for i in range(count) if layout.names.given]
        return [cls(layout.members.cpu()[places], edges, logs, names)]

    @property
    def axes(self) -> list[Axis]:
        names, pairs = column_names(self.names), self.members.tolist()
        return [Axis.about(f"{names.prefix(a)}|{names.prefix(b)}", CURVE, names, a, b) for a, b in pairs]

    def project(self, points: Points) -> Tensor:
        return self.logs.flatten(1).gather(1, _cells(points.scaled.T[self.members.view(-1)], self.edges))


def _edges(columns: Tensor, bins: int) -> Tensor:
    """Quantiles, each moved halfway to the next larger value, so that no edge lies on a tied one."""
    ordered = columns.sort().values
    at = ordered[:, torch.arange(1, bins, device="cpu") * columns.shape[1] // bins].contiguous()
    beyond = torch.searchsorted(ordered, at, right=True).clamp_(max=columns.shape[1] - 1)
    following = ordered.gather(1, beyond)
    before = ordered.gather(1, (torch.searchsorted(ordered, at) - 1).clamp_(min=0))
    return torch.where(following > at, (at + following) / 2, (at + before) / 2).sort().values


def _cells(columns: Tensor, edges: Tensor) -> Tensor:
    """Returns each row's grid cell for each pair of columns. The pairs are columns 0 and 1, 2 and 3, and so on."""
    bins = torch.searchsorted(edges, columns.contiguous()).clamp_(max=edges.shape[1])
    return bins[::2] * (edges.shape[1] + 1) + bins[1::2]


def _curved_pairs(columns: Tensor, bins: int) -> list[tuple[int, int]]:
    """Pairs each column with the one that shares the most information beyond correlation. Returns the best pairs."""
    count, rows = columns.shape
    binned = torch.searchsorted(_edges(columns, bins), columns)
    one_hot = columns.new_zeros(count, bins, rows).scatter_(1, binned[:, None], 1.0)
    joint = (one_hot.view(-1, rows) @ one_hot.view(-1, rows).T).view(count, bins, count, bins) / rows
    shares = one_hot.mean(2)
    entropy = -torch.xlogy(shares, shares).sum(1)
    information = entropy[:, None] + entropy + torch.xlogy(joint, joint).sum((1, 3))

    used = (shares > 0).sum(1) - 1
    freedom = used[:, None] * used
    correlation = torch.corrcoef(binned.float()).nan_to_num(0.0)
    linear = -0.5 * torch.log1p(-correlation.square().clamp(max=0.999))
    beyond = information - linear - freedom / (2 * rows)
    bar = (_SIGMAS * (2 * freedom).sqrt() / (2 * rows)).clamp(min=_LEAST_CURVED)
    best, partners = torch.where(beyond > bar, beyond, 0.0).fill_diagonal_(0).max(1)
    ranked = [i for i in best.argsort(descending=True, stable=True).tolist() if best[i] > 0]
    pairs = dict.fromkeys((min(i, int(partners[i])), max(i, int(partners[i]))) for i in ranked)
    return sorted(list(pairs)[:_MOST_PAIRS])


_NEARBY_CHANNELS = 32  # A channel's partner is chosen among this many channels, which keeps the cost linear.
_DELAY_VALUES = 2**21  # This many values estimate a correlation to within 0.01, except for the widest samples.
_LAG_SIGMAS = 6  # Among thousands of pairs and lags, none reaches this many standard errors by chance.
_MOST_DELAY_AXES = 12  # With more pairs than this, bundles of pairs share axes, which limits the number of axes.

DELAY = Role(
    "texture",
    ("dependence", "The lag between {} is wrong."),
    ("dependence", "The {} move together too closely."),
    topic="lag",
)
LEAD = Role("texture", ("dependence", "The lag between {} is wrong."), topic="lag")


@dataclass
class Delays(AxisFamily):
    """Axes for each channel's correlation with its most related channel at the real lag, and that peak's asymmetry."""

    stored_name = "delays"
    steps: Tensor  # (channels, length): indices into the scaled values.
    memory: Tensor  # (channels, 1): the lag-1 autocorrelation.
    pairs: list[list[int]]  # Each is a channel, its partner, the partner's delay in steps, and the correlation's sign.
    names: list[str] = field(default_factory=list)  # Of the channels, if they have any.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        grid = held_out.structure.grid
        if grid is None or grid.ndim != 2 or len(grid) < 2 or grid.shape[1] < LEAST_STEPS:
            return []
        rows = held_out.points.scaled[: max(_DELAY_VALUES // grid.numel(), 32)]
        x = rows[:, grid := grid.to(rows.device)]
        x = x - x.mean(2, keepdim=True)
        memory = ((x[..., 1:] * x[..., :-1]).mean((0, 2)) / x.square().mean((0, 2)).clamp(min=1e-12))[:, None]
        surprises = _surprises(rows, grid, memory).cpu()
        separate = min(len(rows), held_out.separate_share * len(held_out.points))
        pairs = [
            [start + first, start + second, lag, sign]
            for start in range(0, len(grid), _NEARBY_CHANNELS)
            for first, second, lag, sign in _partners(surprises[:, start : start + _NEARBY_CHANNELS], separate)
        ]
        return [cls(grid, memory, pairs, held_out.channel_names)] if pairs else []

    @property
    def axes(self) -> list[Axis]:
        count = min(len(self.pairs), _MOST_DELAY_AXES)
        firsts = (self.pairs[i * len(self.pairs) // count] for i in range(count))
        such = "channels" if count == len(self.pairs) else "channels such as"
        names = Names(self.names)
        bundles = [
            (
                names.pair_prefix(a, b),
                f"{such} {names.label(a)} and {names.label(b)}",
                (names.subject(a), names.subject(b)),
            )
            for a, b, _, _ in firsts
        ]
        kinds = (("lag", DELAY), ("lead", LEAD))
        return [Axis(f"{name}_{end}", role, words, pair) for end, role in kinds for name, words, pair in bundles]

    def project(self, points: Points) -> Tensor:
        x = _surprises(points.scaled, self.steps, self.memory)
        peaks, leans = [], []
        for first, second, lag, sign in self.pairs:
            before, at, after = (sign * _product(x[:, first], x[:, second], lag + shift) for shift in (-1, 0, 1))
            peaks.append(at)
            leans.append(after - before)
        count = min(len(self.pairs), _MOST_DELAY_AXES)
        return torch.cat([adaptive_avg_pool1d(torch.stack(part, 1), count) for part in (peaks, leans)], 1).T


def _surprises(scaled: Tensor, steps: Tensor, memory: Tensor) -> Tensor:
    """Returns the errors of predicting each value from the one before, as (rows, channels, length − 1) unit vectors."""
    x = scaled[:, steps]
    x = x[..., 1:] - memory * x[..., :-1]
    x = x - x.mean(2, keepdim=True)
    return x / torch.linalg.vector_norm(x, dim=2, keepdim=True).clamp(min=1e-3)


def _product(first: Tensor, second: Tensor, lag: int) -> Tensor:
    if lag < 0:
        return _product(second, first, -lag)
    return (first[:, : first.shape[1] - lag] * second[:, lag:]).sum(1)


def _partners(x: Tensor, separate: float) -> list[tuple[int, int, int, int]]:
    """Returns `Delays.pairs`. `separate` is the number of rows of x, without those that overlap others."""
    rows, channels, length = x.shape
    spectra = torch.fft.rfft(x, 2 * length).permute(2, 1, 0)
    circular = torch.fft.irfft((spectra.conj() @ spectra.mT).permute(1, 2, 0) / rows, 2 * length)
    lags = torch.arange(-(length // 2), length // 2 + 1, device="cpu")
    correlation = circular[..., lags] * (1 - torch.eye(channels, dtype=x.dtype, device="cpu"))[..., None]
    found = set()
    for channel, own in enumerate(correlation):
        partner, at = divmod(int(own.abs().argmax()), len(lags))
        lag, sign = int(lags[at]), 1 if own[partner, at] > 0 else -1
        products = _product(x[:, channel], x[:, partner], lag)
        if products.mean().abs() > _LAG_SIGMAS * products.std() / math.sqrt(separate) + 1e-6:
            found.add((channel, partner, lag, sign) if channel < partner else (partner, channel, -lag, sign))
    return sorted({pair[:2]: pair for pair in sorted(found)}.values())
