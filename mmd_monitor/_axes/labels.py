"""Axes that test whether samples look like their class, and whether the classes have their real shares."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._common.geometry import closeness, cluster
from .._reading.labels import label_names
from .._report import Finding
from .._scaling.scaler import Points
from .._scaling.split import HeldOut
from .detector import Axis, AxisValues, Detector, Explanation, Role

# The classifier's inputs. With these features it needs no training loop, and fits in milliseconds.
_COMPONENTS, _CENTRES = 48, 96
_ROWS_EACH = 20  # The fewest rows for a centre, or for a class's own axis.
# The smallest class share that gets an axis, and the most such axes. A fault in a smaller class would not show on its
# axis, and each axis raises the noise floor.
_LEAST_SHARE, _MOST_AXES = 0.02, 32
_LOW = 0.1  # This share of a class's real samples counts as a poor fit, so the share has room to rise tenfold.
_TYPICAL = 0.15  # If the margins exceed the real ones by this many standard deviations, no worst class is named.
_BLOCK_LOGITS = 2**20  # 8 MB at a time.

CLASSES = Role(
    "labels", ("labels", "The labels have other shares than the real ones: draw them as those occur."), discrete=True
)
FIT = Role(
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
class Labels(Detector):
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
    def fit(cls, held_out: HeldOut) -> list[Detector]:
        if held_out.reader.access.labels is None:
            return []
        points = held_out.points
        assert points.block.labels is not None
        rows = points.compact
        codes, classes, counts = points.block.labels.float().unique(return_inverse=True, return_counts=True)
        components, count = min(_COMPONENTS, len(rows) // 4), max(min(_CENTRES, len(rows) // _ROWS_EACH), 1)
        mean, basis, centres, distances = cluster(rows, components, count, held_out.generator, divisor=_half_white)
        scores, unit = (rows - mean) @ basis, float(distances.square().mean()) or 1.0
        weights, offsets = _discriminant(_features(scores, centres, unit), classes, counts)

        names = label_names(codes.tolist(), held_out.reader.label_texts)
        large = counts.argsort(descending=True, stable=True)[:_MOST_AXES]
        large = large[counts[large] >= max(_LEAST_SHARE * len(rows), _ROWS_EACH)].sort().values
        detector = cls(codes, names, mean, basis, centres, unit, weights, offsets, offsets, large[:0], offsets[:0])
        margin = detector.project(points)[1]
        detector.expected = torch.zeros_like(offsets).index_add_(0, classes, margin) / counts
        detector.large = large
        detector.cuts = margin.new_tensor([float(margin[classes == c].quantile(_LOW)) for c in large.tolist()])
        return [detector]

    @property
    def axes(self) -> list[Axis]:
        own = (Axis(f"class={self.names[i]}", CLASS, self.names[i], (self.names[i],)) for i in self.large.tolist())
        return [Axis("label", CLASSES, "the class", levels=tuple(self.names)), Axis("label_fit", FIT), *own]

    def project(self, points: Points) -> Tensor:
        assert points.block.labels is not None
        labels = points.block.labels.float().contiguous()
        classes = torch.searchsorted(self.codes, labels).clamp_(max=len(self.codes) - 1)
        features = _features((points.compact - self.mean) @ self.basis, self.centres, self.unit)
        margins, size = [], _BLOCK_LOGITS // len(self.codes) + 1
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
