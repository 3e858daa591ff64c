"""Counted checks for classes, categories and small clusters that a generator has lost."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._axes.describe import percent
from .._axes.family import CHANCE, Detector, FailedCheck, Part
from .._axes.geometry import cluster
from .._common.checks import unquoted
from .._common.tensors import indices
from .._data.labels import label_names
from .._data.scaler import Points, Scaler
from .._data.schema import Block
from .._data.split import HeldOut
from .._report import Finding

CODES = 2**24  # Every mark is less than this.
_LOST = 5  # A value that is this many times too rare counts as lost. A smaller shortfall is left to MMD².
_UNMERGED = 2**20  # The most codes to buffer before their counts are merged: 16 MB.


def keys_of(marks: Tensor) -> Tensor:
    """Returns a key for each mark that identifies both its variable and its code. `marks` is (variables, rows)."""
    return marks.long() + CODES * torch.arange(len(marks), device=marks.device)[:, None]


class _CodeCounter(Detector):
    """Counts the scored rows' marks, and hands `conclude` the sorted keys and their counts."""

    def __init__(self, mark: Callable[[Points], Tensor], conclude: Callable[[Tensor, Tensor], Detector | None]) -> None:
        self._mark, self._conclude = mark, conclude
        self._parts: list[tuple[Tensor, Tensor]] = []

    def observe(self, points: Points, scored: bool) -> None:
        if scored:
            self._parts.append(keys_of(self._mark(points)).unique(return_counts=True))
        if sum(len(keys) for keys, _ in self._parts[1:]) > _UNMERGED:
            self._parts = [self._merged()]

    def finish(self) -> Detector | None:
        return self._conclude(*self._merged())

    def _merged(self) -> tuple[Tensor, Tensor]:
        keys, counts = map(torch.cat, zip(*self._parts, strict=True))
        keys, places = keys.unique(return_inverse=True)
        return keys, torch.zeros_like(keys).index_add_(0, places, counts)


def lost(
    real: Tensor, generated: Tensor, n: int, m: int, independence: float, sample_independence: float = 1.0
) -> Tensor:
    """Returns True for each count that is far lower in m generated rows than in n real rows, and not by chance."""
    c, k = real.double() * independence, generated.double() * sample_independence
    # The expected generated share of a code's rows, if both sides are alike.
    share = m * sample_independence / (m * sample_independence + n * independence)
    # By Chernoff's bound, the probability of so few generated rows is at most exp(−surprise).
    surprise = torch.xlogy(k, k / ((c + k) * share)) + torch.xlogy(c, c / ((c + k) * (1 - share)))
    return (generated * _LOST * n <= real * m) & (surprise > math.log(len(real) / CHANCE))


def _shortfall(generated: int, share: float, m: int) -> str:
    return f"{generated:,} of {m:,} samples; expected about {share * m:,.0f}"


def missing_part(share: float, generated: int, m: int) -> Finding:
    """The finding for a part that holds `share` of the real data, and `generated` of m samples."""
    fault = "missing" if generated * _LOST <= share * m else "too rare"
    message = f"A part that holds {percent(share)} of the real data is {fault}: {_shortfall(generated, share, m)}."
    return Finding("missing", (), message, share)


_LABELS = "the labels"  # The name of the labels in the list of variables.
_FEW_VALUES = 12  # A numeric column with at most this many distinct values is a flag or a code.
_MOST_COLUMNS = 128  # Each column adds a mark to every sample. The columns with the rarest levels are kept.
_LEAST_NAMED = 3  # A level with fewer real rows can never be called lost, so its text is not stored.
# Values count as lost if under 70% of the expected distinct values occur, and the gap is at least 5 standard errors.
_VARIETY, _SIGMAS = 0.7, 5


@dataclass
class LostCategories(Detector):
    """Counts each label, category and code, and reports those that the generator has lost.

    Where single values are too rare to test, it compares the number of distinct values.
    """

    stored_name = "levels"
    columns: Tensor  # Indices into a block's values.
    factors: Tensor  # The factor that turns each column's values into whole numbers.
    names: list[str]  # The labels, if there are any, come last.
    keys: Tensor
    counts: Tensor
    texts: dict[int, str]  # By key.
    independence: float

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Detector]:
        rows, reader = held_out.rows, held_out.reader
        columns = _discrete_columns(held_out)
        places = indices([place for place, _, _ in columns]).to(rows.values.device)
        factors = places.new_tensor([2**32 if text else 1 for _, _, text in columns], dtype=torch.float64)
        names = [name for _, name, _ in columns] + [_LABELS] * (rows.labels is not None)
        empty = cls(places, factors, names, places[:0], places[:0], {}, held_out.split.independence)

        # A mark keeps only the last bits of a long number, so the number itself is taken from the held-out rows.
        values = rows.values[:, places].T.cpu().double().nan_to_num(0, 0, 0).round()
        numbers = [{int(value) % CODES: int(value) for value in own.unique().tolist()} for own in values]
        has_blanks = [False] * len(places) if rows.blanks is None else rows.blanks[:, places].any(0).tolist()

        def conclude(keys: Tensor, counts: Tensor) -> Detector:
            known = [{code % CODES: repr(text) for code, text in reader.seen(name).items()} for _, _, name in columns]
            texts = {}
            for key in keys[counts >= _LEAST_NAMED].tolist():
                variable, code = divmod(key, CODES)
                if variable == len(columns):
                    texts[key] = f"class {_label_name(code, held_out)}"
                elif columns[variable][2]:
                    texts[key] = f"{known[variable].get(code, 'a value' if code else 'the blank')} in {names[variable]}"
                elif not code and has_blanks[variable]:  # A blank has the same mark as zero.
                    texts[key] = f"the blank or the value 0 in {names[variable]}"
                elif code in numbers[variable] or max(map(abs, numbers[variable].values())) < CODES // 4:
                    number = numbers[variable].get(code, code if code < CODES // 2 else code - CODES)
                    texts[key] = f"the value {number} in {names[variable]}"
            return dataclasses.replace(empty, keys=keys, counts=counts, texts=texts)

        return [_CodeCounter(lambda points: empty._codes(points.block), conclude)] if names else []

    @property
    def mark_count(self) -> int:
        return len(self.names)

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        return self._codes(points.block)

    def findings(self, marks: Tensor, failed_before: Sequence[Finding], independence: float) -> list[FailedCheck]:
        keys, counts, found = self.keys.cpu(), self.counts.cpu(), keys_of(marks.cpu())
        n, m = int(counts.sum()) // self.mark_count, marks.shape[1]
        at = torch.searchsorted(keys, found.view(-1)).clamp_(max=len(keys) - 1)
        generated = at[keys[at] == found.view(-1)].bincount(minlength=len(keys))
        findings = []
        gone = lost(counts, generated, n, m, self.independence, independence)
        for i in gone.nonzero()[:, 0].tolist():
            key, share = int(keys[i]), int(counts[i]) / n
            name = self.names[key // CODES]
            text = self.texts.get(key, f"a value in {name}")
            message = f"{text[0].upper()}{text[1:]} is missing: {_shortfall(int(generated[i]), share, m)}."
            findings.append(_missing(name, text, message, share))
        sizes = (keys // CODES).bincount(minlength=self.mark_count).tolist()
        named = set((keys[gone] // CODES).tolist())  # The variables whose lost values have been named one by one.
        for i, (name, own, codes) in enumerate(zip(self.names, counts.split(sizes), found, strict=True)):
            if len(own) > _FEW_VALUES and i not in named:
                findings += _lost_variety(name, own, codes, min(self.independence, independence))
        return [FailedCheck(finding) for finding in findings]

    def _codes(self, block: Block) -> Tensor:
        codes = (block.values[:, self.columns].double() * self.factors).T
        if block.labels is not None:
            codes = torch.cat([codes, block.labels[None].double()])
        return codes.nan_to_num_(0, 0, 0).round_().remainder_(CODES)


def _discrete_columns(held_out: HeldOut) -> list[tuple[int, str, str]]:
    """Returns each discrete column's index, its name in messages, and its schema name ("" unless it is a category)."""
    schema, values = held_out.reader.schema, held_out.rows.values[:2048].cpu()
    unused, kinds = set(schema.unused), (schema.kinds or {}).items()
    named = [(i, repr(name), name * (kind == "category")) for i, (name, kind) in enumerate(kinds) if name not in unused]
    named = named or [(i, f"column {i}", "") for i in held_out.structure.columns.tolist()]
    cells = values[:, indices([place for place, _, _ in named])]
    whole, found = (cells == cells.round()).all(0).tolist(), []
    for column, own, is_whole in zip(named, cells.T, whole, strict=True):
        if column[2] or is_whole:
            counts = own.unique(return_counts=True)[1]
            found += [(int(counts.min()), column)] if column[2] or len(counts) <= _FEW_VALUES else []
    return sorted(column for _, column in sorted(found)[:_MOST_COLUMNS])


def _label_name(code: int, held_out: HeldOut) -> str:
    """Returns a label's name from its mark. A text label has a negative code, which the mark holds modulo `CODES`."""
    text, number = label_names([code - CODES, code], held_out.reader.label_texts)
    return number if text.startswith("#") else text


def _lost_variety(name: str, counts: Tensor, generated: Tensor, independence: float) -> list[Finding]:
    """Compares the numbers of distinct values in equally many rows of each side."""
    size = min(int(counts.sum()), len(generated))
    due, found = _distinct(counts, size), _distinct(generated.unique(return_counts=True)[1], size)
    if found > _VARIETY * due or due - found < _SIGMAS * math.sqrt(due / independence):
        return []
    counted = f"{size:,} samples have {found:,.0f} distinct ones; expected about {due:,.0f}"
    return [_missing(name, "", f"Values of {name} are missing: {counted}.", 1 - found / due)]


def _missing(name: str, text: str, message: str, share: float) -> Finding:
    """A finding about the value `text` of the variable `name`. Its subject is the column, or else the class."""
    if name != _LABELS:
        return Finding("missing", (unquoted(name),), message, share, counted=True)
    subjects = (text.removeprefix("class "),) if text.startswith("class ") else ()
    return Finding("missing", subjects, message, share, ("label",), counted=True)


def _distinct(counts: Tensor, size: int) -> float:
    """Returns the expected number of distinct values in `size` rows, drawn without replacement from these counts."""
    total = counts.sum().double()
    others = total - counts
    log_missed = (others + 1).lgamma() - (others - size + 1).clamp(min=0).lgamma()
    return float((1 - (log_missed - (total + 1).lgamma() + (total - size + 1).lgamma()).exp()).sum())


_CELLS = 96  # Each cell then holds about 1% of the data, which is forty samples of an evaluation.
# The rows needed per cell, and the most rows to cluster. More would not move the centres.
_LEAST_ROWS, _MOST_ROWS = 10, 3000
_COMPONENTS = 16  # Later components are mostly noise.


@dataclass
class LostClusters(Detector):
    """Counts the samples in each of many small k-means cells, and reports the cells that the generator has lost."""

    stored_name = "modes"
    mean: Tensor
    basis: Tensor
    centres: Tensor
    counts: Tensor
    independence: float
    # The cell of each real row by its position, or −1 if the row is not scored. Formats 3 to 5 lack it.
    cells: Tensor | None = None

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Detector]:
        rows = held_out.all_points.compact[:_MOST_ROWS]
        count = min(_CELLS, len(rows) // _LEAST_ROWS)
        if count < 2:
            return []
        clusters = cluster(rows, _COMPONENTS, count, held_out.generator, spread_out=True, is_scaled=True)
        mean, basis, centres = clusters.mean.float(), clusters.basis.float(), clusters.centres.float()
        counts = centres.new_zeros(len(centres), dtype=torch.int64)
        cells = centres.new_full((int(held_out.split.numbers.max()) + 1,), -1, dtype=torch.int8)
        return [cls(mean, basis, centres, counts, held_out.split.independence, cells)]

    def observe(self, points: Points, scored: bool) -> None:
        if scored:
            assert self.cells is not None
            assert points.block.numbers is not None
            cells = self._nearest_cells(points)
            self.counts += cells.bincount(minlength=len(self.counts))
            self.cells[points.block.numbers.to(cells.device)] = cells.to(self.cells.dtype)

    @property
    def mark_count(self) -> int:
        return 1

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        return self._nearest_cells(points)[None]

    def _nearest_cells(self, points: Points) -> Tensor:
        scores = (points.compact - self.mean) @ self.basis
        return torch.addmm(self.centres.square().sum(1)[:, None], self.centres, scores.T, alpha=-2).min(0).indices

    def findings(self, marks: Tensor, failed_before: Sequence[Finding], independence: float) -> list[FailedCheck]:
        real, m = self.counts.cpu(), marks.shape[1]
        generated = marks[0].long().cpu().bincount(minlength=len(real))
        gone = lost(real, generated, int(real.sum()), m, self.independence, independence)
        if not gone.any():
            return []
        finding = missing_part(int(real[gone].sum()) / int(real.sum()), int(generated[gone].sum()), m)
        rows = None if self.cells is None else pad(gone, (0, 1))[self.cells.cpu().long()]
        return [FailedCheck(dataclasses.replace(finding, counted=True), Part(gone[marks[0].long()], rows))]
