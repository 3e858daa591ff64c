"""Counted checks for classes and categories that a generator has lost."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._axes.units import percent
from .._common.constants import CHANCE, FLAG_VALUES, LOST, LOST_VARIETY, VARIETY_SIGMAS
from .._common.tensors import indices
from .._data.labels import label_names
from .._data.scaler import Points, Scaler
from .._data.schema import column_names
from .._data.split import HeldOut
from .._data.tables import TextCodes
from .._estimate.ranks import fisher_bound
from .._report import Finding
from .check import Accumulator, Check, FailedCheck

CODES = 2**24  # Every mark is less than this.
_UNMERGED = 2**20  # The most codes to buffer before their counts are merged: 16 MB.


def keys_of(marks: Tensor) -> Tensor:
    """Returns a key for each mark that identifies both its variable and its code. `marks` is (variables, rows)."""
    return marks.long() + CODES * torch.arange(len(marks), device=marks.device)[:, None]


def _merged(parts: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Adds up several pairs of keys and their counts. The keys of the result are sorted."""
    keys, counts = map(torch.cat, zip(*parts, strict=True))
    keys, places = keys.unique(return_inverse=True)
    return keys, torch.zeros_like(keys).index_add_(0, places, counts)


def lost(
    real: Tensor,
    generated: Tensor,
    n: int,
    m: int,
    independence: float,
    sample_independence: float,
    times: float = LOST,
    level: float = CHANCE,
) -> Tensor:
    """Returns True for each count that is `times` lower in m generated rows than in n real rows, and not by chance."""
    p_values = fisher_bound(
        real * independence, n * independence, generated * sample_independence, m * sample_independence
    )
    return (generated * times * n <= real * m) & (p_values < level / len(real))


def _shortfall(generated: int, share: float, m: int) -> str:
    return f"{generated:,} of {m:,} samples; expected about {share * m:,.0f}"


def missing_part(share: float, generated: int, m: int, where: str = "") -> Finding:
    """The finding for a part that holds `share` of the real data, and `generated` of m samples."""
    fault = "missing" if generated * LOST <= share * m else "too rare"
    message = (
        f"A part that holds {percent(share)} of the real data is {fault}{where}: {_shortfall(generated, share, m)}."
    )
    return Finding("missing", (), message, share)


_MOST_COLUMNS = 128  # Each column adds a mark to every sample. The columns with the rarest levels are kept.
_LEAST_NAMED = 3  # A level with fewer real rows can never be called lost, so its text is not stored.


@dataclass
class LostCategories(Check):
    """Counts each label, category and code, and reports those that the generator has lost.

    Where single values are too rare to test, it compares the number of distinct values.
    """

    stored_name = "levels"
    columns: Tensor  # Indices into a block's values.
    factors: Tensor  # The factor that turns each column's values into whole numbers.
    names: dict[int, str]  # The user's names of those columns, if they have any.
    has_labels: bool  # The labels are one more variable, after the columns.
    keys: Tensor
    counts: Tensor
    texts: dict[int, str]  # By key: the name of a class, or words for a column's value.
    independence: float

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Accumulator]:
        rows, is_text = held_out.rows, _discrete_columns(held_out)
        places = indices(list(is_text)).to(rows.values.device)
        factors = places.new_tensor([2**32 if each else 1 for each in is_text.values()], dtype=torch.float64)
        names, independence = held_out.names_at(is_text), held_out.split.independence
        check = cls(places, factors, names, rows.labels is not None, places[:0], places[:0], {}, independence)
        namers = [_value_namer(held_out, place, own) for place, own in is_text.items()]
        namers.append(_label_namer(held_out.reader.label_texts))
        parts, scaler = list[tuple[Tensor, Tensor]](), held_out.scaler

        def add(points: Points, scored: bool) -> None:
            if scored:
                parts.append(keys_of(check.mark(points, scaler)).unique(return_counts=True))
            if sum(len(keys) for keys, _ in parts[1:]) > _UNMERGED:
                parts[:] = [_merged(parts)]

        def finish() -> Check:
            keys, counts = _merged(parts)
            texts = {key: namers[key // CODES](key % CODES) for key in keys[counts >= _LEAST_NAMED].tolist()}
            return dataclasses.replace(check, keys=keys, counts=counts, texts=texts)

        return [Accumulator(finish, add)] if check.mark_count else []

    @property
    def mark_count(self) -> int:
        return len(self.columns) + self.has_labels

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        block = points.block
        codes = (block.values[:, self.columns].double() * self.factors).T
        if block.labels is not None:
            codes = torch.cat([codes, block.labels[None].double()])
        return codes.nan_to_num_(0, 0, 0).round_().remainder_(CODES)

    def failures(self, marks: Tensor, failed_before: Sequence[Finding], independence: float) -> list[FailedCheck]:
        keys, counts, found = self.keys.cpu(), self.counts.cpu(), keys_of(marks.cpu())
        n, m = int(counts.sum()) // self.mark_count, marks.shape[1]
        at = torch.searchsorted(keys, found.view(-1)).clamp_(max=len(keys) - 1)
        generated = at[keys[at] == found.view(-1)].bincount(minlength=len(keys))
        findings = []
        gone = lost(counts, generated, n, m, self.independence, independence)
        is_label = keys // CODES == len(self.columns)  # A sampler may ask for equally many of each class.
        gone &= ~is_label | (generated * LOST * is_label.sum() <= m)
        for i in gone.nonzero()[:, 0].tolist():
            key, share = int(keys[i]), int(counts[i]) / n
            variable, text = key // CODES, self.texts.get(key, "")
            if variable == len(self.columns):
                what = f"Class {text}" if text else "A label"
            else:
                what = f"{text or 'A value'} in {self._words(variable)}"
            findings.append(
                self._missing(variable, text, f"{what} is missing: {_shortfall(int(generated[i]), share, m)}.", share)
            )
        sizes = (keys // CODES).bincount(minlength=self.mark_count).tolist()
        named = set((keys[gone] // CODES).tolist())  # The variables whose lost values have been named one by one.
        for variable, (own, codes) in enumerate(zip(counts.split(sizes), found, strict=True)):
            if len(own) > FLAG_VALUES and variable not in named:
                findings += self._lost_variety(variable, own, codes, min(self.independence, independence))
        return [FailedCheck(finding) for finding in findings]

    def _lost_variety(self, variable: int, counts: Tensor, generated: Tensor, independence: float) -> list[Finding]:
        """Compares the numbers of distinct values in equally many rows of each side."""
        size = min(int(counts.sum()), len(generated))
        due, found = expected_distinct(counts, size), expected_distinct(generated.unique(return_counts=True)[1], size)
        if found > LOST_VARIETY * due or due - found < VARIETY_SIGMAS * math.sqrt(due / independence):
            return []
        counted = f"{size:,} samples have {found:,.0f} distinct ones; expected about {due:,.0f}"
        return [
            self._missing(variable, "", f"Values of {self._words(variable)} are missing: {counted}.", 1 - found / due)
        ]

    def _words(self, variable: int) -> str:
        is_column = variable < len(self.columns)
        return column_names(self.names).words(int(self.columns[variable])) if is_column else "the labels"

    def _missing(self, variable: int, text: str, message: str, share: float) -> Finding:
        """A finding about the value `text` of a variable. Its subject is the column, or else the class."""
        if variable < len(self.columns):
            subject = column_names(self.names).subject(int(self.columns[variable]))
            return Finding("missing", (subject,), message, share)
        return Finding("missing", (text,) if text else (), message, share, ("label",))


def _discrete_columns(held_out: HeldOut) -> dict[int, bool]:
    """For each discrete column's place in a block, whether it holds texts."""
    schema, values = held_out.reader.schema, held_out.rows.values[:2048].cpu()
    unused, kinds = set(schema.unused), enumerate((schema.kinds or {}).items())
    is_text = {i: kind == "category" for i, (name, kind) in kinds if name not in unused}
    is_text = is_text or dict.fromkeys(held_out.structure.columns.tolist(), False)
    cells, rarest = values[:, indices(list(is_text))], dict[int, int]()
    for place, own, is_whole in zip(is_text, cells.T, (cells == cells.round()).all(0).tolist(), strict=True):
        if is_text[place] or is_whole:
            counts = own.unique(return_counts=True)[1]
            rarest |= {place: int(counts.min())} if is_text[place] or len(counts) <= FLAG_VALUES else {}
    return {place: is_text[place] for place in sorted(sorted(rarest, key=rarest.__getitem__)[:_MOST_COLUMNS])}


def _value_namer(held_out: HeldOut, place: int, is_text: bool) -> Callable[[int], str]:
    """Returns a function from a column's mark to words that start a sentence. They are empty for an unknown value."""
    if is_text:
        seen = held_out.reader.seen(held_out.names_at([place])[place])  # It grows as more real rows are read.
        texts = functools.cache(lambda: {code % CODES: repr(text) for code, text in seen.items()})
        return lambda code: texts().get(code, "" if code else "The blank")
    # A mark keeps only the last bits of a long number, so the number itself is taken from the held-out rows.
    rows = held_out.rows
    numbers = {
        int(value) % CODES: int(value) for value in rows.values[:, place].nan_to_num(0, 0, 0).round().unique().tolist()
    }
    has_blanks = rows.blanks is not None and bool(rows.blanks[:, place].any())

    def words(code: int) -> str:
        if not code and has_blanks:  # A blank has the same mark as zero.
            return "The blank or the value 0"
        if code not in numbers and max(map(abs, numbers.values())) >= CODES // 4:
            return ""
        return f"The value {numbers.get(code, code if code < CODES // 2 else code - CODES)}"

    return words


def _label_namer(texts: TextCodes) -> Callable[[int], str]:
    """Likewise for the name of a class. A text label has a negative code, which the mark holds modulo `CODES`."""
    names = functools.cache(lambda: {(-1 - code) % CODES: text for code, text in reversed(texts.seen.items())})
    return lambda code: names().get(code) or label_names([code], TextCodes())[0]


def expected_distinct(counts: Tensor, size: int) -> float:
    """Returns the expected number of distinct values in `size` rows, drawn without replacement from these counts."""
    total = counts.sum().double()
    others = total - counts
    log_missed = (others + 1).lgamma() - (others - size + 1).clamp(min=0).lgamma()
    return float((1 - (log_missed - (total + 1).lgamma() + (total - size + 1).lgamma()).exp()).sum())
