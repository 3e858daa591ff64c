"""Dependence between two columns that no line describes: a curve, a ring, a chequerboard."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._axes.family import Axis, Family
from .._axes.held_out import HeldOut
from .._axes.roles import Role
from .._scaling.scaler import Points

_MOST_COLUMNS = 256  # All pairs are tried, which takes a second for so many.
_ROWS_EACH, _MOST_BINS = 5, 24  # A cell of the grid needs a few rows, and more bins would only slow the search.
_MOST_ROWS, _GRAM_SIDE = 4000, 2048  # More rows find no more pairs. With many columns, the search uses coarser bins.
_SIGMAS = 6  # Of 30,000 pairs, none gets so far by chance.
_LEAST_INFORMATION = 0.02  # Shuffling a column with less would not fail.
_MOST_PAIRS = 32  # Each raises the floor.

CURVE = Role("fidelity", "{} go together in the wrong way")


@dataclass
class Curves(Family):
    """For each such pair, log p(a, b) − log p(a) p(b) on a grid. Nothing tells real rows better from shuffled ones."""

    kind = "curves"
    members: Tensor  # (pairs, 2): indices into the scaled values.
    edges: Tensor  # (2 × pairs, bins − 1)
    logs: Tensor  # (pairs, bins, bins)
    names: list[str]
    subjects: list[str]

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Family]:
        layout = held_out.space.layout()
        count = min(layout.numbers, _MOST_COLUMNS)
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
        names = [f"{layout.names[a]}|{layout.names[b]}" for a, b in pairs]
        subjects = [f"{layout.subjects[a]} and {layout.subjects[b]}" for a, b in pairs]
        return [cls(layout.members.cpu()[places], edges, logs, names, subjects).to(layout.members.device)]

    @property
    def axes(self) -> list[Axis]:
        return [Axis(name, CURVE, subject) for name, subject in zip(self.names, self.subjects, strict=True)]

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
    """Each row's cell in the grid of each two successive columns."""
    bins = torch.searchsorted(edges, columns.contiguous()).clamp_(max=edges.shape[1])
    return bins[::2] * (edges.shape[1] + 1) + bins[1::2]


def _curved_pairs(columns: Tensor, bins: int) -> list[tuple[int, int]]:
    """For each column, the partner with which it shares the most information beyond their correlation."""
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
    bar = (_SIGMAS * (2 * freedom).sqrt() / (2 * rows)).clamp(min=_LEAST_INFORMATION)
    best, partners = torch.where(beyond > bar, beyond, 0.0).fill_diagonal_(0).max(1)
    ranked = [i for i in best.argsort(descending=True, stable=True).tolist() if best[i] > 0]
    pairs = dict.fromkeys((min(i, int(partners[i])), max(i, int(partners[i]))) for i in ranked)
    return sorted(list(pairs)[:_MOST_PAIRS])
