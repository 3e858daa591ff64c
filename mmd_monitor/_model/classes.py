"""The real rows class by class, and the choice of samples that has the classes in their real shares."""

import math

import torch
from torch import Tensor

from .._checks.classes import Classes
from .._checks.modes import Modes
from .._common.constants import CHANCE, CLASS_TAIL, LOST, SIGNIFICANT
from .._common.tensors import effective_count, private_generator, sort_rows
from .._estimate.pairs import PointSets, RealPairs
from .._estimate.ranks import deviance_residuals, fisher_bound

_PAIRS, _MOST_ROWS = 2**19, 192  # All classes together have this many pairs at most, which take a few milliseconds.
LEAST_MEMBERS = 4  # Fewer points give no distance.
_OWN_STRATUM = 20  # A class with fewer scored rows has no share to speak of, and is pooled with others of its size.
_SHORTFALL = 0.25  # The classes may be short by this many times √m samples in all, which no test can see.
_LEAST_KEPT = 16  # Fewer samples could not be compared.


def _ranks_within(classes: Tensor, groups: Tensor | None = None) -> Tensor:
    """Numbers the members of each class from zero, in a fixed random order that keeps each group together."""
    shuffled = torch.randperm(len(classes), generator=private_generator(0), device="cpu")
    shuffled = shuffled if groups is None else shuffled[groups].argsort(stable=True)
    ordered, order = classes[shuffled].sort(stable=True)
    ranks = torch.arange(len(classes), device="cpu") - torch.searchsorted(ordered, ordered)
    return torch.empty_like(ranks).index_copy_(0, shuffled[order], ranks)


def _members(classes: Tensor, count: int) -> Tensor:
    """The indices of some members of each of `count` classes, shaped (count, size). −1 fills up."""
    ranks = _ranks_within(classes)
    size = min(max(math.isqrt(_PAIRS // count), 2 * LEAST_MEMBERS), _MOST_ROWS, int(ranks.max()) + 1)
    (chosen,) = ((classes >= 0) & (ranks < size)).nonzero(as_tuple=True)
    return classes.new_full((count, size), -1).index_put_((classes[chosen], ranks[chosen]), chosen)


def sets_by_class(scores: Tensor, classes: Tensor, count: int, groups: Tensor | None, worth: float) -> PointSets:
    """Some rows of each class. `worth` says how many independent rows one row is worth."""
    members = _members(classes, count)
    independent = (members >= 0).sum(1).minimum(worth * classes[classes >= 0].bincount(minlength=count))
    return PointSets(
        scores[members], members if groups is None else groups[members].where(members >= 0, -1), independent
    )


class RealClasses:
    """What each class is compared with.

    Args:
        values: (axes, rows): the scored rows.
        numbers: Their positions in the real data.

    Attributes:
        of_scored: The class of each of those rows.
        sets: Some rows of each class on the leading components.
        ends: (2, classes, axes): the values beyond which each class has `CLASS_TAIL` of its rows, at either end.
        ends_from: How many independent rows of each class those values are known from.
    """

    def __init__(self, check: Classes, modes: Modes, values: Tensor, numbers: Tensor) -> None:
        assert modes.real is not None
        assert modes.positions is not None
        of_rows, count = check.of_rows.cpu().long(), len(check.names)
        self.names, self.places = check.names, {name: i for i, name in enumerate(check.names)}
        self.of_scored, self._independence = of_rows[numbers.long()], check.independence
        self.counts = self.of_scored.bincount(minlength=count)
        self.sets = sets_by_class(modes.real.cpu(), of_rows[modes.positions.cpu()], count, None, check.independence)
        self.pairs = RealPairs(self.sets)

        members = _members(self.of_scored, count)
        sizes = (members >= 0).sum(1)
        padded = values.cpu()[:, members].masked_fill(members < 0, math.inf)
        ordered, beyond = sort_rows(padded.flatten(0, 1)).view(padded.shape), (CLASS_TAIL * sizes).long()
        self.ends = torch.stack(
            [ordered[:, torch.arange(count, device="cpu"), at].T for at in (beyond, sizes - 1 - beyond)]
        )
        self.ends_from = sizes.minimum(check.independence * self.counts)

        # The split leaves small classes unequal shares of their rows, and the axes know a class by its held-out rows.
        held_out, size = check.held_out.cpu(), (self.counts + 1).log2().ceil().long()
        keys = torch.where(self.counts < _OWN_STRATUM, -1 - size - 8 * held_out, torch.arange(count, device="cpu"))
        # An unknown label comes last. It is pooled with those that occur once, since it is as common as they are.
        self._strata = torch.cat([keys, keys.new_tensor([-2])]).unique(return_inverse=True)[1]

    def in_real_shares(self, classes: Tensor, groups: Tensor | None) -> Tensor | None:
        """The indices of as many samples as can have the real shares, or None if all are to be compared.

        A class that is nearly absent stays too rare. If unknown labels are too common, all samples are compared.
        """
        strata, count = self._strata[classes], int(self._strata.max()) + 1
        real, own = (each.bincount(minlength=count).double() for each in (self._strata[self.of_scored], strata))
        n, m, once, unknown = len(self.of_scored), len(classes), real[self._strata[-1]], (classes < 0).sum()
        worth = 1.0 if groups is None else effective_count(groups) / m
        residuals = deviance_residuals(real * self._independence, own * worth, n * self._independence, m * worth)
        if torch.special.gammaincc(real.new_tensor(count - 1) / 2, residuals.square().sum() / 2) >= SIGNIFICANT:
            return None
        if unknown * n > 2 * once * m and fisher_bound(unknown, m, once, n) < CHANCE:
            return None
        even = self._strata[:-1].bincount(minlength=count) / len(self.names)
        shares = real / n
        is_present = (own * LOST > m * shares.minimum(even)) & (real > 0)
        totals = (own / shares)[is_present].clamp(max=m)
        shortfalls = (totals[:, None] * shares - own)[:, is_present].clamp(min=0).sum(1)
        if not len(totals) or (total := totals[shortfalls <= _SHORTFALL * totals.sqrt()].max()) < _LEAST_KEPT:
            return None
        quotas = (total * shares).cumsum(0).round().diff(prepend=shares.new_zeros(1))
        return (_ranks_within(strata, groups) < quotas[strata]).nonzero()[:, 0]
