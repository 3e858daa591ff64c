"""Judges each class against its own real rows, and names those that have a fault of their own."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._axes.conditions import LABEL_FIT
from .._axes.units import percent
from .._common.constants import CHANCE, CLASS_TAIL, FEW_SAMPLES, LEAST_DIVERSITY, OVERFIT, TAIL_RATIO, VARIETY_BACK
from .._common.tensors import indices
from .._estimate.pairs import PointSets, diversity_of
from .._estimate.ranks import fisher_bound
from .._model.classes import LEAST_MEMBERS, sets_by_class
from .._model.fitted import Fitted
from .._report import ClassTable, Finding, FindingKind

_SOUND = 0.2  # The best fifth of the classes stands for the sound ones. A fault that they have too is no class's own.
_STANDS_OUT = 2.5  # A class is named if its fault is this many times as large as theirs.
_CLEAR_DISTANCE = 0.05  # Only a class that is this far off can be taken for another. Sound ones stay under 0.02.
_NEARLY_AS_CLEAR = 0.8  # An axis that says more leads if it shows this share of what the clearest axis shows.
_MOST_NAMED = 100  # `Report.classes` has the figures of the others.


class ClassSamples(NamedTuple):
    classes: Tensor  # The class of each sample, or −1.
    values: Tensor  # (axes, samples)
    scores: Tensor  # (samples, components), from `Modes`.
    groups: Tensor | None  # The group of each sample, if they depend on each other.
    worth: float  # How many independent samples one sample is worth.


class ClassComparison:
    """Compares all classes at once. `copied` and `overfit` have each class's share of such samples."""

    def __init__(self, fitted: Fitted, samples: ClassSamples, copied: Tensor, overfit: Tensor) -> None:
        classes, values, scores, groups, worth = samples
        self._overfit = overfit
        assert fitted.classes is not None
        real = self._real = fitted.classes
        self._fitted, self._classes, self._values, self._worth, self._copied = fitted, classes, values, worth, copied
        self._counts = classes[classes >= 0].bincount(minlength=len(real.names))
        self._sets = sets_by_class(scores, classes, len(real.names), groups, worth)
        self._is_measured = torch.minimum(_sizes(real.sets), _sizes(self._sets)) >= LEAST_MEMBERS

        crowding = real.pairs.crowding(self._sets, CHANCE / len(real.names))
        diversity = diversity_of(crowding.kernel_ratio, crowding.crowded)
        self._diversity = diversity.minimum(crowding.spread.where(crowding.has_shrunk, math.inf))
        self._has_collapsed = (crowding.has_shrunk | (crowding.surplus > 0)) & self._is_measured
        self._distances = real.pairs.distances(self._sets)
        # Without a difference, an MMD² under this kernel hardly ever exceeds 1/n + 1/m.
        by_chance = 1 / real.sets.independent + 1 / self._sets.independent
        self._beyond_chance = (self._distances - by_chance).clamp(min=0).where(self._is_measured, 0).nan_to_num(0)

    @property
    def table(self) -> ClassTable:
        optional = (each.where(self._is_measured, math.nan) for each in (self._distances, self._diversity))
        figures = torch.stack([each.double() for each in (self._counts, *optional, self._copied)], 1)
        return ClassTable(self._real.places, figures.view(-1).tolist())

    @property
    def distance(self) -> float:
        """`Report._class_distance`."""
        return float((self._beyond_chance * self._counts).sum()) / len(self._classes)

    @property
    def copied(self) -> float:
        """The share of all samples that are copies which their class shows."""
        return float((self._copied * self._counts).sum()) / len(self._classes)

    @functools.cached_property
    def findings(self) -> dict[int, Finding]:
        """One finding for each class that has a fault of its own, by the class's index."""
        found, kinds = dict[int, Finding](), [self._copies, self._overfits, self._collapses]
        if self._of_sound_classes(self._beyond_chance) < _CLEAR_DISTANCE:  # Else each class is off in its own way.
            kinds = [self._copies, self._overfits, self._confusions, self._collapses, self._other_faults]
        for faults in kinds:
            found |= {i: finding for i, finding in faults() if i not in found}
        return dict(list(found.items())[:_MOST_NAMED])

    def others_vary(self, named: list[int]) -> bool:
        """Whether most of the classes that are not `named` have their real variety."""
        others = self._is_measured.index_fill(0, indices(named), False)
        return bool(self._diversity[others].median() > VARIETY_BACK)

    def _of_sound_classes(self, faults: Tensor, dim: int = 0) -> Tensor:
        measured = faults.index_select(dim, (self._is_measured | ~self._is_measured.any()).nonzero()[:, 0])
        return measured.kthvalue(int(_SOUND * measured.shape[dim]) + 1, dim, keepdim=True).values

    def _named(
        self, are_faulty: Tensor, kind: FindingKind, words: Callable[[int], str]
    ) -> Iterator[tuple[int, Finding]]:
        for i in are_faulty.nonzero()[:_MOST_NAMED, 0].tolist():
            name = self._real.names[i]
            yield i, Finding(kind, (name,), f"Class {name} {words(i)}.", counted=True)

    def _copies(self) -> Iterator[tuple[int, Finding]]:
        shares = self._copied
        are_copied = (shares >= FEW_SAMPLES) & (shares > _STANDS_OUT * self._of_sound_classes(shares))
        return self._named(
            are_copied,
            "copies",
            lambda i: f"is copied: {float(shares[i]):.0%} of its samples are near copies of real rows",
        )

    def _overfits(self) -> Iterator[tuple[int, Finding]]:
        shares, nearer = self._overfit, "of its samples lie nearer to the training rows than chance explains"
        are_overfitted = (shares >= OVERFIT) & (shares > _STANDS_OUT * self._of_sound_classes(shares))
        return self._named(are_overfitted, "overfit", lambda i: f"is overfitted: {float(shares[i]):.0%} {nearer}")

    def _collapses(self) -> Iterator[tuple[int, Finding]]:
        diversity = self._diversity.clamp(LEAST_DIVERSITY / 10, 1)
        losses = 1 / diversity.clamp(min=LEAST_DIVERSITY)
        return self._named(
            self._has_collapsed & (losses > _STANDS_OUT * self._of_sound_classes(losses)),
            "collapse",
            lambda i: f"has collapsed: its samples have {percent(float(diversity[i]))} of that class's real variety",
        )

    def _confusions(self) -> Iterator[tuple[int, Finding]]:
        """Finds the classes whose samples lie around the centre of another class. No classifier needs to know them."""
        suspects = (self._beyond_chance > _CLEAR_DISTANCE).nonzero()[:, 0]
        distances = torch.cdist(_centres(self._sets)[suspects], _centres(self._real.sets)).nan_to_num(math.inf)
        least, nearest = distances.min(1)
        likes = torch.full_like(self._counts, -1)
        likes[suspects] = nearest.where(2 * least < distances.gather(1, suspects[:, None])[:, 0], -1)
        names = self._real.names
        return self._named(
            likes >= 0, "labels", lambda i: f"is confused: its samples look like those of class {names[likes[i]]}"
        )

    def _other_faults(self) -> Iterator[tuple[int, Finding]]:
        """Counts the samples of each class that lie beyond the ends of the real class, on each axis."""
        real, (known,) = self._real, (self._classes >= 0).nonzero(as_tuple=True)
        classes, values, margin = self._classes[known], self._values.cpu().T[known], self._fitted.resolution.margin.T
        low, high = (real.ends[0] - margin).to(values.dtype), (real.ends[1] + margin).to(values.dtype)
        beyond = torch.stack([values < low[classes], values > high[classes]]).float()
        shares = beyond.new_zeros(real.ends.shape).index_add_(1, classes, beyond) / self._counts.clamp(min=1)[:, None]
        is_watched = [axis.role.aspect != "labels" or axis.role is LABEL_FIT for axis in self._fitted.axes]
        least = (_STANDS_OUT * self._of_sound_classes(shares, 1)).clamp(min=TAIL_RATIO * CLASS_TAIL)
        stands_out = (shares >= least) & torch.tensor(is_watched, device="cpu")

        ends, owners, axes = stands_out.nonzero(as_tuple=True)
        m, n = self._worth * self._counts[owners], real.ends_from[owners]
        p_values = fisher_bound(shares[ends, owners, axes] * m, m, CLASS_TAIL * n, n)
        for i in owners[p_values < CHANCE / shares.numel()].unique()[:_MOST_NAMED].tolist():
            yield i, self._in_words(real.names[i], shares[:, i], stands_out[:, i])

    def _in_words(self, name: str, shares: Tensor, stands_out: Tensor) -> Finding:
        """Reads the axis that says most. Both tensors are shaped (2, axes), for the low and the high end."""
        fitted, readings = self._fitted, []
        for end, place in (stands_out & (shares >= _NEARLY_AS_CLEAR * shares[stands_out].max())).nonzero().tolist():
            axis, share = fitted.axes[place], float(shares[end, place])
            role = (axis.role.for_columns if fitted.has_columns or fitted.holds_embeddings else None) or axis.role
            is_wider = shares[1 - end, place] > 2 * CLASS_TAIL
            kind, message = reading = role.reading(0 if is_wider else 2 * end - 1, 2 if is_wider else 1)
            if role is LABEL_FIT and not end:
                kind, message = "labels", "Many samples do not look like that class."
            is_vague = reading is role.other or role.blunt
            rank = (
                kind not in ("noise", "smooth") or role.indirect,
                role is not LABEL_FIT or end,
                role.indirect,
                is_vague,
            )
            readings.append((rank, -share, place, kind, (message[0].lower() + message[1:]).format(axis.words)))
        _, share, place, kind, message = min(readings)
        axis = fitted.axes[place]
        figure = f"{percent(-share)} of its samples are as extreme on the axis {axis.name!r}"
        figure += f" as only {CLASS_TAIL:.0%} of its real rows are"
        return Finding(
            kind, (name, *axis.subjects), f"In class {name}, {message.removesuffix('.')}: {figure}.", counted=True
        )


def _sizes(sets: PointSets) -> Tensor:
    return (sets.groups >= 0).sum(1)


def _centres(sets: PointSets) -> Tensor:
    return (sets.points * (sets.groups >= 0)[:, :, None]).sum(1) / _sizes(sets)[:, None]
