"""A table's rows as points: numbers on one scale, categories one-hot, and blanks as flags."""

from __future__ import annotations

import re
from dataclasses import dataclass

import torch
from torch import Tensor

from .._state import Stored
from .._tensors import private_generator, standard_normal
from .arrays import Layout, Points, folded, scales, tamed

_FAR = 20  # Where real cells are never blank, a blank lies this many spreads out.
# A number is unseen so many spreads beyond the real range. A shared axis names no column, so it takes only wild ones.
_BEYOND, _WILD = 0.25, 100
MOST_UNSEEN = 64  # In a wider table, several columns share one axis for unseen values.
_ONE_HOT = 1.5  # Two categories then lie about as far apart as two numbers at the ends of their bulk.
_WIDEST_CATEGORY, _ALL_CATEGORIES = 64, 2048  # Beyond, levels share the places of the one-hot form.
_NAMED_AS_ID = re.compile(r"(?i:(^|[\W_])(id|index|key|no|number)$)|[a-z]I[dD]$|^Unnamed")


@dataclass
class TableSpace(Stored):
    """It takes the blocks that `_data.tables.encoded` makes."""

    names: list[str]  # The columns that are compared: the numbers, and then the categories.
    used: Tensor  # Their places in a block.
    centre: Tensor  # For each column of numbers,
    spread: Tensor
    limits: Tensor  # (2, numbers): the least and the most that is not unseen,
    fill: Tensor  # and what stands in for a blank in it.
    blanks: Tensor  # For each column, whether real cells are blank.
    keys: Tensor  # Sorted: for each level that was seen twice, twice its column's index plus its code,
    levels: Tensor  # and its rank by frequency, from 1. Level 0 is any other.
    widths: Tensor  # The places of each category's one-hot form.
    flagged: Tensor  # The columns of numbers that have real blanks.
    signs: Tensor
    scaled: bool  # If not, numbers keep their values, as they do in an array.

    @classmethod
    def fit(cls, rows: Tensor, kinds: dict[str, str], unused: list[str], scaled: bool) -> TableSpace:
        values, blank = rows.cpu().T.contiguous().chunk(2)
        present = {name: values[i, blank[i] == 0] for i, name in enumerate(kinds)}
        place = {name: i for i, name in enumerate(kinds)}
        kept = [n for n in kinds if n not in unused and not _identifies(n, kinds[n], present[n], scaled)]
        if not kept:
            raise ValueError(
                f"the real table has nothing to compare: each of its columns, {', '.join(map(repr, kinds))}, looks "
                "like an identifier or free text. Pass features= that turn the rows into numbers."
            )
        numbers, categories = ([n for n in kept if (kinds[n] == "category") == wanted] for wanted in (False, True))
        used = torch.tensor([place[name] for name in numbers + categories], device="cpu")
        blanks = blank[used].sum(1) > 0

        centre, spread = rows.new_zeros(2, len(numbers), device="cpu")
        limits = rows.new_zeros(2, len(numbers), device="cpu")
        for i, name in enumerate(numbers):
            cells = present[name] if len(present[name]) else rows.new_zeros(1, device="cpu")
            centre[i : i + 1], spread[i : i + 1] = scales(
                cells[None, :2048] if cells[:2048].diff().any() else cells[None]
            )
            limits[0, i], limits[1, i] = cells.aminmax()
        limits += torch.stack([-spread, spread]) * (_BEYOND if len(kept) <= MOST_UNSEEN else _WILD)
        fill = torch.where(blanks[: len(numbers)], centre, centre + _FAR * spread)

        keys, levels, widths = [centre.new_full((1,), -1)], [used.new_zeros(1)], []
        for i, name in enumerate(categories):
            codes, counts = values[place[name]].unique(return_counts=True)
            codes, counts = codes[counts > 1], counts[counts > 1]
            keys.append(2 * i + codes)
            levels.append(counts.argsort(descending=True, stable=True).argsort() + 1)
            widths.append(min(len(codes) + 1, _WIDEST_CATEGORY, max(_ALL_CATEGORIES // len(categories), 4)))
        flagged = blanks[: len(numbers)].nonzero()[:, 0]
        signs = standard_normal(private_generator(0), len(numbers) + len(flagged) + sum(widths)).sign().float()
        parts = (
            used,
            centre,
            spread,
            limits,
            fill,
            blanks,
            torch.cat(keys),
            torch.cat(levels),
            used.new_tensor(widths),
        )
        return cls(numbers + categories, *parts, flagged, signs, scaled).to(rows.device)

    def __call__(self, block: Tensor) -> Points:
        count = len(self.centre)
        values, blank = (half[:, self.used] for half in block.chunk(2, 1))
        numbers = torch.where(blank[:, :count] > 0, self.fill, values[:, :count])
        numbers = tamed(numbers, self.centre, self.spread) if self.scaled else numbers

        keys = values[:, count:] + 2 * torch.arange(len(self.widths), device=block.device)
        at = torch.searchsorted(self.keys, keys.contiguous()).clamp_(max=len(self.keys) - 1)
        levels = self.levels[at] * (self.keys[at] == keys)
        one_hot = numbers.new_zeros(len(block), len(self.signs) - count - len(self.flagged))
        one_hot.scatter_(1, self.widths.cumsum(0) - self.widths + levels % self.widths, _ONE_HOT)

        rows = torch.cat([numbers, _ONE_HOT * blank[:, self.flagged].to(numbers.dtype), one_hot], 1)
        if not self.scaled:
            return Points(rows, rows, rows)
        unseen = blank * ~self.blanks
        beyond = (values[:, :count] < self.limits[0]) | (values[:, :count] > self.limits[1])
        unseen += torch.cat([beyond, levels == 0], 1) * (1 - blank)
        cells = torch.stack([torch.cat([numbers, levels.float()], 1), blank.float(), unseen.float()], 1)
        return Points(block, rows, folded(rows, self.signs), cells=cells)

    def layout(self) -> Layout:
        columns, count = torch.arange(len(self.names), device="cpu"), len(self.centre)
        owners = [columns[:count], self.flagged.cpu(), columns[count:].repeat_interleave(self.widths.cpu())]
        members = torch.arange(len(self.signs), device=self.used.device)
        return Layout(self.names, list(map(repr, self.names)), members, torch.cat(owners).to(members.device))

    def code(self, column: int, level: int) -> int:
        """The checksum of a level's text."""
        keys = self.keys.cpu() - 2 * (column - len(self.centre))
        return round(float(keys[(keys >= 0) & (keys <= 1) & (self.levels.cpu() == level)]) * 2**32)


def _identifies(name: str, kind: str, cells: Tensor, integers_too: bool) -> bool:
    """Whether the cells are so rarely equal that no generator should reproduce them."""
    if len(cells) < 8 or not (kind == "category" or (kind == "integer" and integers_too)):
        return False
    single = int((cells.unique(return_counts=True)[1] == 1).sum()) / len(cells)
    if kind == "category":
        return single > (0.5 if len(cells) >= 50 else 0.9)
    # Measurements this dense would often coincide.
    crowded = len(cells) ** 2 / 2 > 5 * float(cells.max() - cells.min())
    return single == 1 and (crowded or bool(_NAMED_AS_ID.search(name)))
