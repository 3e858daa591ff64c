"""Axes that test whether samples follow their class label, their condition, or the columns joined to a signal."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from .._common.stored import Stored
from .._common.tensors import per_block
from .._data.labels import label_names
from .._data.scaler import Points, condition_scales, scaled_condition
from .._data.split import HeldOut
from .._report import Finding
from .family import Axis, AxisFamily, AxisValues, Explanation, Reading, Role
from .geometry import closeness, cluster

# The classifier's inputs. With these features it needs no training loop, and fits in milliseconds.
_LABEL_COMPONENTS, _LABEL_CENTRES = 48, 96
_CLASS_ROWS = 20  # The fewest rows for a centre, or for a class's own axis.
# The smallest class share that gets an axis, and the most such axes. A fault in a smaller class would not show on its
# axis, and each axis raises the noise floor.
_LEAST_SHARE, _MOST_AXES = 0.02, 32
_LOW = 0.1  # This share of a class's real samples counts as a poor fit, so the share has room to rise tenfold.
_TYPICAL = 0.15  # If the margins exceed the real ones by this many standard deviations, no worst class is named.

CLASSES = Role(
    "labels", ("labels", "The labels have other shares than the real ones: draw them as those occur."), discrete=True
)
LABEL_FIT = Role(
    "labels",
    ("labels", "The samples do not match their labels."),
    higher=("labels", "The samples are more typical of their class than real ones are."),
    few_lower=("labels", "Some samples do not match their labels."),
    topic="label fit",
)
CLASS = Role(
    "labels",
    ("labels", "The samples of class {} do not look like it."),
    lower=("labels", "Class {} is too rare, or its samples are too typical."),
    noise=0.2,
    discrete=True,
    topic="label fit",
)


@dataclass
class Labels(AxisFamily):
    """Axes for the label, a fitted classifier's margin for that label, and a low-margin flag for each large class.

    The classifier is a linear discriminant on the components and on closeness to some cluster centres.
    """

    stored_name = "labels"
    codes: Tensor  # Sorted.
    names: list[str]
    mean: Tensor
    basis: Tensor
    centres: Tensor
    unit: float  # A typical squared distance to the nearest centre.
    weights: Tensor  # (classes, features)
    offsets: Tensor
    expected: Tensor  # Each class's mean margin.
    large: Tensor  # The classes that have their own axis.
    cuts: Tensor  # For each of those classes, the margin below which a sample is flagged.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        if held_out.reader.access.labels is None:
            return []
        points = held_out.points
        assert points.block.labels is not None
        rows = points.compact
        codes, classes, counts = points.block.labels.float().unique(return_inverse=True, return_counts=True)
        components = min(_LABEL_COMPONENTS, len(rows) // 4)
        count = max(min(_LABEL_CENTRES, len(rows) // _CLASS_ROWS), 1)
        mean, basis, centres, distances = cluster(
            rows, components, count, held_out.new_generator(), divisor=_half_white
        )
        scores, unit = (rows - mean) @ basis, float(distances.square().mean()) or 1.0
        weights, offsets = _discriminant(_features(scores, centres, unit), classes, counts)

        names = label_names(codes.tolist(), held_out.reader.label_texts)
        large = counts.argsort(descending=True, stable=True)[:_MOST_AXES]
        large = large[counts[large] >= max(_LEAST_SHARE * len(rows), _CLASS_ROWS)].sort().values
        family = cls(codes, names, mean, basis, centres, unit, weights, offsets, offsets, large[:0], offsets[:0])
        margin = family.project(points)[1]
        family.expected = torch.zeros_like(offsets).index_add_(0, classes, margin) / counts
        family.large = large
        family.cuts = margin.new_tensor([float(margin[classes == c].quantile(_LOW)) for c in large.tolist()])
        return [family]

    @property
    def axes(self) -> list[Axis]:
        own = (Axis(f"class={self.names[i]}", CLASS, self.names[i], (self.names[i],)) for i in self.large.tolist())
        return [Axis("label", CLASSES, "the class", levels=tuple(self.names)), Axis("label_fit", LABEL_FIT), *own]

    def project(self, points: Points) -> Tensor:
        assert points.block.labels is not None
        labels = points.block.labels.float().contiguous()
        classes = torch.searchsorted(self.codes, labels).clamp_(max=len(self.codes) - 1)
        features = _features((points.compact - self.mean) @ self.basis, self.centres, self.unit)
        margins, size = [], per_block(16 * len(self.codes), features.device)
        for part, own in zip(features.split(size), classes[:, None].split(size), strict=True):
            logits = torch.addmm(self.offsets, part, self.weights.T)
            margins.append(logits.gather(1, own)[:, 0])
            if len(self.codes) > 1:
                margins[-1] -= logits.scatter_(1, own, -torch.inf).logsumexp(1)
        known = self.codes[classes] == labels
        classes, margin = torch.where(known, classes, -1), torch.cat(margins).asinh_() * known
        low = (classes == self.large[:, None]) & (margin < self.cuts[:, None] - 1e-6)
        return torch.cat([classes[None].double(), margin[None], low.double()])

    def explain(self, values: AxisValues) -> dict[int, Explanation]:
        classes, margin = values.generated[:2].cpu().double()
        if (classes < 0).all():
            unknown = Finding("labels", (), "None of the labels is a real one: name the classes alike on both sides.")
            return dict.fromkeys(range(len(self.axes)), Explanation(unknown))
        classes, margin = classes[classes >= 0].long(), margin[classes >= 0]
        shortfall = margin.new_zeros(len(self.names)).index_add_(0, classes, self.expected.cpu()[classes] - margin)
        worst = (shortfall / classes.bincount(minlength=len(self.names)).clamp(min=1).sqrt()).argmax()
        if shortfall.sum() < -_TYPICAL * len(margin) * margin.std().nan_to_num():
            return {}
        name = self.names[int(worst)]
        message = f"The samples do not match their labels, least of all in class {name}."
        return {1: Explanation(Finding("labels", (name,), message))}


def _half_white(spread: Tensor) -> Tensor:
    """Whitens halfway, so that small components count, but those that are only noise do not take over."""
    return (spread * spread.max()).sqrt().clamp(min=1e-4 * float(spread.max()) or 1.0)


def _features(scores: Tensor, centres: Tensor, unit: float) -> Tensor:
    return torch.cat([scores.asinh(), scores[:, :8].abs().log1p(), closeness(scores, centres, unit / 2)], 1)


def _discriminant(features: Tensor, classes: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Returns weights and offsets of each class's log-likelihood. A small class's mean shrinks to the overall mean."""
    centre = features.mean(0)
    features, counts = features - centre, counts[:, None].double()
    means = features.new_zeros(len(counts), features.shape[1]).index_add_(0, classes, features) / counts
    residual = features - means[classes]
    within = residual.T @ residual / max(len(features) - len(counts), 1)
    ridge = (0.01 + features.shape[1] / len(features)) * features.var(0) + 1e-6
    values, vectors = torch.linalg.eigh(within + ridge.diag())
    white = vectors * values.rsqrt()
    between, turn = torch.linalg.eigh(white.T @ (means * counts).T @ means @ white / len(features))
    signal = (between - len(counts) / len(features)).clamp(min=0)
    means = means @ white @ turn * (signal / (signal + 1 / counts))
    weights = means @ (white @ turn).T
    return weights, -means.square().sum(1) / 2 - weights @ centre


_COMPONENTS, _ROWS_EACH = 64, 20  # The most components to fit, and the rows needed for each component or centre.
# The first 6 components also get pairwise products and up to 32 local bumps, which can follow a curve with a few turns.
_CURVED, _CENTRES = 6, 32
_UNIT_ROWS = 4000  # This many rows estimate the width of a bump to within a few percent.
_BANDS = 16  # Frequency bands of the power spectrum, which detects a pitch or a grain at any phase.


@dataclass
class Expansion(Stored):
    mean: Tensor
    basis: Tensor  # Maps a centred row to principal components with unit variance.
    singled: Tensor  # Indices of values that are also used directly, since one among thousands moves no component.
    centres: Tensor
    unit: float  # The squared width of a bump.

    @classmethod
    def fit(cls, rows: Tensor, generator: torch.Generator) -> Expansion:
        def white(spread: Tensor) -> Tensor:
            return spread.clamp(min=1e-3 * float(spread.max()) or 1.0)

        most = max(len(rows) // _ROWS_EACH, 2)
        mean, basis, centres, distances = cluster(
            rows, min(_COMPONENTS, most), min(_CENTRES, most), generator, divisor=white, leading=_CURVED
        )
        singled = torch.arange(len(mean) if len(mean) <= _COMPONENTS else 0, device=rows.device)
        return cls(mean, basis, singled, centres, 2 * float(distances[:_UNIT_ROWS].square().mean()) or 1.0)

    def straight(self, rows: Tensor) -> Tensor:
        """Returns the linear features, which are the first columns of the full expansion."""
        centred = rows - self.mean
        return torch.cat([centred @ self.basis, centred[:, self.singled]], 1)

    def __call__(self, rows: Tensor) -> Tensor:
        straight = self.straight(rows)
        leading = straight[:, : self.centres.shape[1]]
        first, second = torch.triu_indices(leading.shape[1], leading.shape[1], 1, device=rows.device)
        bumps = closeness(leading, self.centres, self.unit)
        parts = [straight, leading.abs(), straight[:, self.basis.shape[1] :].abs(), bumps]
        parts += [leading[:, first] * leading[:, second], straight.square().mean(1, keepdim=True).add_(1e-3).log_()]
        if rows.shape[1] >= 2 * _BANDS:
            power = adaptive_avg_pool1d(torch.fft.rfft(rows - self.mean).abs().square_(), _BANDS)
            parts.append(power.add_(1e-6 * power.mean(1, keepdim=True) + 1e-30).log_())
        return torch.cat(parts, 1)


# The most canonical pairs, how many of them get an error axis, and how many components of the condition get an axis.
_PAIRS, _ERRORS, _ASKED = 16, 2, 2
_SINGLED = 16  # A wide sample or condition uses this many values directly: those most related to the other side.
# A pair is kept if its correlation on validation rows exceeds both 4 standard errors and 0.15. A generator that ignored
# a weaker dependence would pass anyway.
_SIGMAS, _LEAST_CORRELATION = 4, 0.15
_MOST_CORRELATION = 0.995  # With a higher correlation, errors too small to notice would count.
_WORST = 20  # Each pair's fit score is clipped to this size, so all clear mismatches score the same.

_IGNORED: Reading = ("labels", "The samples do not follow their condition.")
_SOME_IGNORED: Reading = ("labels", "Some samples do not follow their condition.")
_ODD_CONDITIONS: Reading = ("labels", "Some conditions are unlike the real ones.")
_TOO_CLOSE: Reading = ("labels", "The samples follow their condition too closely: they vary too little for each one.")
ASKED = Role(
    "labels",
    ("labels", "The conditions have another distribution than the real ones: draw them as those occur."),
    few_higher=_ODD_CONDITIONS,
    few_lower=_ODD_CONDITIONS,
    topic="conditions",
)
FIT = Role(
    "labels",
    _SOME_IGNORED,
    higher=_TOO_CLOSE,
    lower=_IGNORED,
    few_lower=_SOME_IGNORED,
    topic="condition fit",
)
ERROR = Role(
    "labels",
    ("labels", "The samples do not follow their condition as real ones do."),
    wider=_IGNORED,
    narrower=_TOO_CLOSE,
    few_higher=_SOME_IGNORED,
    few_lower=_SOME_IGNORED,
    topic="condition fit",
)
JOINED = Role(
    "fidelity",
    ("dependence", "{} does not go with the rest of the sample; if it is a condition, pass it as condition=."),
    indirect=1,
)


@dataclass
class Condition(AxisFamily):
    """Measures how well each sample keeps the real canonical correlations between sample and condition features."""

    stored_name = "condition"
    centre: Tensor  # The centre and the spread scale the condition.
    spread: Tensor
    of_sample: Expansion
    of_condition: Expansion
    # (2, features + 1, pairs): maps each side's features to its canonical variates. The last row is the bias.
    maps: Tensor
    correlations: Tensor
    joined: Tensor | None = None  # The columns of the sample that stand in for a condition.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        if held_out.reader.access.condition is None:
            return []
        assert held_out.points.block.condition is not None
        return [cls._fit(held_out, held_out.points.block.condition, None)]

    @classmethod
    def _fit(cls, held_out: HeldOut, condition: Tensor, joined: Tensor | None) -> Condition:
        centre, spread = condition_scales(condition)
        sides = _sides(held_out.points, centre, spread, joined)
        fitted = [side[: len(side) * 3 // 4] for side in sides]
        of_sample, of_condition = expansions = [Expansion.fit(x, held_out.new_generator()) for x in fitted]
        others = [expansion(rows) for expansion, rows in zip(expansions, fitted, strict=True)][::-1]
        for expansion, rows, other in zip(expansions, fitted, others, strict=True):
            expansion.singled = expansion.singled if len(expansion.singled) else _most_related(rows, other)

        # With few rows, the linear features alone work best, on one side or on both. So try all four combinations.
        whole = [expansion(rows) for expansion, rows in zip(expansions, sides, strict=True)]
        straight = [expansion.straight(rows) for expansion, rows in zip(expansions, sides, strict=True)]
        width = max(each.shape[1] for each in whole)
        trials = [
            _canonical(x, c, len(fitted[0]), width) for x in (straight[0], whole[0]) for c in (straight[1], whole[1])
        ]
        maps, correlations = max(trials, key=lambda trial: -float((-trial[1].square()).log1p().sum()))
        return cls(centre, spread, of_sample, of_condition, maps, correlations, joined)

    @property
    def axes(self) -> list[Axis]:
        errors = [Axis(f"condition_error{i + 1}", ERROR) for i in range(min(len(self.correlations), _ERRORS))]
        asked = [Axis(f"condition{i + 1}", ASKED) for i in range(min(self.of_condition.basis.shape[1], _ASKED))]
        if self.joined is None:
            return [*asked, *[Axis("condition_fit", FIT)] * bool(errors), *errors]
        columns = tuple(f"column {i}" for i in self.joined.tolist())
        words = columns[0] if len(columns) == 1 else f"The part from {columns[0]} to {columns[-1]}"
        return [Axis("columns|rest", JOINED, words, columns)]

    def project(self, points: Points) -> Tensor:
        sample, condition = _sides(points, self.centre, self.spread, self.joined)
        functions, r = (self.of_sample(sample), self.of_condition(condition)), self.correlations
        v, u = (torch.addmm(own[-1], x, own[: x.shape[1]]) for x, own in zip(functions, self.maps, strict=True))
        errors = (v - r * u) / (1 - r.square()).sqrt()
        fit = (v.square() - errors.square()).div_(2).clamp_(-_WORST, _WORST).sum(1).asinh_()[None]
        if self.joined is not None:
            return fit
        asked = functions[1].T[: min(self.of_condition.basis.shape[1], _ASKED)]
        return torch.cat([asked, fit[: len(r)], errors.T[:_ERRORS].asinh()])


class JoinedColumns(Condition):
    """Treats the few columns that are joined to a signal as its condition.

    They hardly change any distance, so no other axis sees whether the signal follows them.
    """

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        values, columns = held_out.points.block.values, held_out.structure.columns
        if not 0 < len(columns) < values.shape[1] / 2:
            return []
        family = cls._fit(held_out, values[:, columns].double(), columns.to(values.device))
        return [family] if len(family.correlations) else []


def _sides(points: Points, centre: Tensor, spread: Tensor, joined: Tensor | None) -> tuple[Tensor, Tensor]:
    """The scaled samples and their scaled conditions."""
    if joined is None:
        assert points.block.condition is not None
        return points.scaled, scaled_condition(points.block.condition, centre, spread)
    return points.scaled.index_fill(1, joined, 0), scaled_condition(points.block.values[:, joined], centre, spread)


def _standard(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Returns each column's mean and the factor that scales it to unit variance. The factor is 0 for a constant."""
    spread, mean = torch.std_mean(rows, 0)
    return mean, torch.where(spread > 1e-9 * (1 + mean.abs()), 1 / spread, 0)


def _most_related(rows: Tensor, other: Tensor) -> Tensor:
    (_, scale), (mean, other_scale) = _standard(rows.double()), _standard(other)
    return ((rows.double().T @ (other - mean) * other_scale).abs().amax(1) * scale).topk(_SINGLED).indices


def _canonical(sample: Tensor, condition: Tensor, count: int, width: int) -> tuple[Tensor, Tensor]:
    """Fits canonical pairs on the first `count` rows. Returns `maps` and `correlations` of those the rest confirm."""
    whitened, whitenings = [], []
    for functions in (sample, condition):
        mean, scale = _standard(functions[:count])
        standard = (functions[:count] - mean) * scale
        values, vectors = torch.linalg.eigh(standard.T @ standard / count)
        whitenings.append(scale[:, None] * vectors * (values.clamp(min=0) + len(values) / count / 4).rsqrt())
        whitened.append((functions[:count] - mean) @ whitenings[-1])
    left, _, right = torch.linalg.svd(whitened[0].T @ whitened[1], full_matrices=False)

    maps, variates = sample.new_zeros(2, width + 1, min(_PAIRS, len(right))), []
    for own, functions, whitening, turn in zip(maps, (sample, condition), whitenings, (left, right.T), strict=True):
        directions = whitening @ turn[:, :_PAIRS]
        mean, scale = _standard(kept_back := functions[count:] @ directions)
        own[: len(directions)], own[-1] = directions * scale, -mean * scale
        variates.append((kept_back - mean) * scale)
    correlations = (variates[0] * variates[1]).mean(0).nan_to_num()
    held = correlations > max(_SIGMAS / len(variates[0]) ** 0.5, _LEAST_CORRELATION)
    return maps[..., held], correlations[held].clamp(max=_MOST_CORRELATION)
