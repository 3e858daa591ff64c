"""Finds real rows that depend on each other, and puts them into groups, which the error bands then count.

Rows depend on each other if they repeat, overlap, follow each other in time, or belong to one subject.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks.order import LEAST_ROWS, Memory, Order, memory_of, standardised
from .._common.tensors import effective_count, random_subset, rank_shares
from .._data.overlap import Overlap, chains_of
from .._data.reader import Reader
from .._data.rows import Rows
from .._data.scaler import names_subjects
from .._data.schema import Block
from .._data.windows import FEW_BLOCKS
from .fitted import ScoredRows

FEWEST_GROUPS = 20  # Fewer runs of similar rows are more likely the classes of a sorted data set.
_LEAST_DISTINCT = 20  # Fewer rows can be equal by chance.
# A block is this many times as long as the dependence reaches. Its neighbours then lower a variance by a sixth at most.
_REACHES = 4
# The fewest blocks. With 12, a halved spread was found in 1 of 16 short series, and with 25 in most, at the same rate
# of false alarms. Runs of similar rows are taken for subjects only if they give this many, which takes about 75 runs.
# Fewer runs are more likely classes, or the few subjects that the data is about.
_MANY_BLOCKS = 25
_RUNS = 0.3  # Many tables have a weaker correlation of neighbours only because they are sorted by some name.
# An id with at most this many values is a code, such as a region or a product line, that a generator should reproduce.
_FEW_SUBJECTS = 30
_LEAST_SHARED = 0.02  # The least share of a column's variance that must lie between subjects. Less changes no band.
_EXAMINED_ROWS, _EXAMINED_COLUMNS = 2**16, 256  # This much of a table shows its ids, in a fraction of a second.
_HEAD_CELLS = 2**20  # Up to 4,096 first rows, which show whether a table holds a series for each subject.
_ORDERED_ROWS = 4096  # This many rows show an order in time, within milliseconds.
# In a series, successive rows differ by under 70% as much as rows that are 8 steps apart, in the mean square, and by
# under 75% in the median. In sorted data they do not.
_SMOOTHER, _SMOOTHER_MEDIAN, _LATER = 0.7, 0.75, 8
_WINDOW = "Their order is not compared. For that, pass window= the number of steps to compare at a time."
_ORDER = "The order of a subject's rows is not compared. For that, pass window= with groups= and time=."


class Grouping(NamedTuple):
    """What was found among the real rows."""

    cause: str  # A sentence, without its full stop.
    rows: Rows | None = None  # The rows with their groups. It is None if they stay as they are.
    order: Order | None = None
    advice: str = ""

    def note(self, is_allowed_for: bool) -> str:
        effect = ""
        if self.rows is not None and self.rows.groups is not None:
            count = len(self.rows.groups.unique())
            effect = f", so the error bands treat the real data as {count:,} independent groups"
            if not is_allowed_for:
                effect = ", but the paper's method takes each for independent, so its bands are too narrow"
        return f"{self.cause}{effect}. {self.advice}".strip()


STEPS_IN_TIME = Grouping("The real rows look like successive steps in time", advice=_WINDOW)


def find_subjects(rows: Rows, reader: Reader) -> tuple[Reader, Grouping | None]:
    """Looks for ids in a table. Returns a reader that leaves them out, and the groups of the coarsest one."""
    kinds = reader.schema.kinds or {}
    names = list(kinds)
    head = rows.read(rows.numbers[: _HEAD_CELLS // max(len(names), _EXAMINED_COLUMNS) + 2], reader)
    series = long_form(torch.cat([block.values.cpu() for block in head]))
    ids = _ids_among(_possible_ids(kinds, series), rows, reader)
    reader = reader.with_schema(unused=[names[i] for i in ids])
    if rows.groups is not None:
        return reader, None
    if ids:
        place = min(ids, key=lambda place: effective_count(ids[place]))
        cause = f"The real rows with the same {names[place]!r} are alike"
        advice = f"That column itself is not compared. If it is no id of subjects, rename it. {_ORDER}"
        found = Grouping(cause, rows._replace(groups=ids[place]), Order(column=place), advice)
        return reader.with_schema(subject=names[place]), found
    if series is None:
        return reader, None
    subject, time = (repr(names[i]) for i in series)
    return reader, Grouping(f"The real table holds a series over {time} for each {subject}", advice=_ORDER)


def _possible_ids(kinds: dict[str, str], series: tuple[int, int] | None) -> list[int]:
    """The places of the columns that are named like ids, and of a number that separates the series of a long table."""
    return [
        i
        for i, (name, kind) in enumerate(kinds.items())
        if (kind != "time" and names_subjects(name)) or (kind == "integer" and series and i == series[0])
    ]


def _ids_among(places: list[int], rows: Rows, reader: Reader) -> dict[int, Tensor]:
    """Returns the group of each row for each of these columns that is an id of subjects."""
    if not places:
        return {}
    others = [i for i in range(rows.first.values.shape[1]) if i not in places]
    others = [others[i] for i in random_subset(len(others), _EXAMINED_COLUMNS)]
    cells = torch.cat([block.values[:, places + others].cpu() for block in rows.read(rows.numbers, reader)])
    if not others or len(cells) != len(rows.numbers):  # A collate function may drop rows.
        return {}
    found, kinds = {}, list((reader.schema.kinds or {}).values())
    for i, place in enumerate(places):
        groups = cells[:, i].unique(return_inverse=True)[1]
        is_code = kinds[place] == "category" or cells[:, i].equal(cells[:, i].round())  # A blank makes integers floats.
        is_many = is_code and int(groups.max()) >= _FEW_SUBJECTS and effective_count(groups) >= FEWEST_GROUPS
        examined = groups.argsort(stable=True)[
            : max(_EXAMINED_ROWS, _FEW_SUBJECTS * len(groups) // int(groups.max() + 1))
        ]
        if is_many and _are_alike(standardised(cells[examined, len(places) :].T).double(), groups[examined]):
            found[place] = groups
    return found


def _are_alike(scaled: Tensor, groups: Tensor) -> bool:
    """Whether the rows of a group are more alike than those of groups with neighbouring numbers, in some column.

    Rows with the same amount, such as a user's share of the CPU, are alike too, but no more than those with the next
    amount. `scaled` is shaped (columns, rows).
    """
    sizes = groups.bincount().double()
    repeats = len(groups) - len(sizes)
    if repeats < _FEW_SUBJECTS or len(sizes) < FEWEST_GROUPS:
        return False
    means = scaled.new_zeros(len(scaled), len(sizes)).index_add_(1, groups, scaled) / sizes
    within = (scaled - means[:, groups]).square().sum(1) / repeats
    between, by_chance = means.diff().square(), within[:, None] * (1 / sizes[1:] + 1 / sizes[:-1])
    # One large step between two amounts must not decide, so each ratio counts up to three standard errors.
    ratio = (between / by_chance).nan_to_num(0).clamp(max=9).mean(1)
    is_significant = ratio > 1 + 5 * math.sqrt(3 / len(sizes) + 2 / repeats)
    return bool((is_significant & ((between - by_chance).mean(1) / 2 > _LEAST_SHARED)).any())


def long_form(cells: Tensor) -> tuple[int, int] | None:
    """Returns the subject column and the time column if the rows, in order, hold a series for each subject."""
    steps = cells[:, :_EXAMINED_COLUMNS].diff(dim=0)
    for subject in ((steps != 0).double().mean(0) < 0.5).nonzero()[:, 0].tolist():
        changes = steps[:, subject] != 0
        if FEWEST_GROUPS // 2 <= int(changes.sum()) == len(cells[:, subject].unique()) - 1:
            restarts = (steps[~changes] > 0).all(0) & ((steps[changes] < 0).double().mean(0) > 0.5)
            if restarts.any():
                return subject, int(restarts.int().argmax())
    return None


def find_repeats(rows: Rows, keys: Tensor, some: Tensor) -> Grouping | None:
    """Groups equal rows, if most rows occur several times. `keys` has a hash of each row, and `some` a few rows."""
    _, equal, counts = keys.unique(return_inverse=True, return_counts=True)
    if (counts > 1).double().mean() < 0.5 or some[0].numel() < 2 or len(keys) != len(rows.numbers):
        return None
    # Independent draws of discrete data repeat too, but in such data half of a row does not determine the rest.
    distinct = some.flatten(1).unique(dim=0)
    ways = (distinct.tensor_split(2, 1), (distinct[:, ::2], distinct[:, 1::2]))
    determined = max(min(len(half.unique(dim=0)) for half in halves) for halves in ways)
    if min(len(distinct), len(counts)) < _LEAST_DISTINCT or determined <= 0.9 * len(distinct):
        return None
    # The last of equal rows is read in place of each, so the search for copies knows that they are one row.
    numbers = torch.zeros_like(counts).scatter_reduce_(0, equal, rows.numbers, "amax")[equal].sort().values
    return Grouping("Most real rows occur several times", rows._replace(numbers=numbers, groups=numbers), Order())


def find_overlap(rows: Rows, reader: Reader, scored: ScoredRows, overlap: Overlap) -> Grouping | None:
    """Groups samples that are overlapping windows into stretches of their series."""
    parts = [codes for block in rows.read(rows.numbers, reader) if (codes := overlap.codes(block)) is not None]
    if not parts:
        return None
    codes = torch.cat(parts)
    if len(codes) != len(rows.numbers) or (chains := chains_of(codes)) is None:
        return None
    order = chains.order()
    strides = -chains.distance[order].diff()
    if not (strides > 0).any():
        return None
    # The windows of a short series overlap only each other, so a block needs no more of them than a series has.
    overlapping = min(
        codes.shape[1] / float(strides[strides > 0].double().mean()), len(codes) / effective_count(chains.series)
    )
    places = order.argsort()
    reach = max(_memory(rows, scored, places).reach * len(codes) / scored.values.shape[1], overlapping)
    # However short the series is, a block spans two windows, or most of its rows would overlap those of others.
    block = max(_block_rows(reach, len(codes)), min(math.ceil(2 * overlapping), len(codes) // FEW_BLOCKS))
    cause = "The real samples are overlapping windows of longer series"
    return Grouping(cause, rows._replace(groups=_blocks(places, block)), Order(block, overlap._asdict()))


def find_runs(rows: Rows, scored: ScoredRows, are_steps: bool, may_be_classes: bool) -> Grouping | None:
    """Groups rows that are like their neighbours into blocks.

    Much data is only sorted, and a few blocks would let large faults pass. So few blocks take clear evidence of time.

    Args:
        are_steps: The result of `are_steps_in_time`.
        may_be_classes: Whether this kind of data is often stored class by class, with hundreds of classes.
    """
    places = torch.searchsorted(rows.numbers, rows.numbers)  # The repeats of a row stay together.
    memory, count = _memory(rows, scored, places), len(places)
    reach = memory.reach * count / scored.values.shape[1]
    are_runs = memory.strength > _RUNS and not may_be_classes
    if reach and (are_steps or (are_runs and _REACHES * reach * _MANY_BLOCKS <= count)):
        block = _block_rows(reach, count)
        cause = "The real rows follow each other in time, or come subject by subject"
        return Grouping(cause, rows._replace(groups=_blocks(places, block)), Order(block), _WINDOW * are_steps)
    if are_steps:
        return STEPS_IN_TIME
    if not (are_runs and reach * FEWEST_GROUPS <= count):
        return None
    advice = "The result is about the subjects in this data. To judge a generator of new ones, pass groups=."
    return Grouping("The real rows are alike over long stretches, as those of one subject are", advice=advice)


def are_steps_in_time(rows: Block) -> bool:
    """Whether columns change gradually from row to row within each group. Counters and sort keys do not count."""
    first = rows.positions.argsort()[:_ORDERED_ROWS]
    values, groups = rows.values[:, :_EXAMINED_COLUMNS][first], rows.groups
    if groups is not None:  # The rows of several recordings may take turns.
        groups, order = groups[first].sort(stable=True)
        values = values[order]
    ranks = rank_shares(values).sub_(0.5)

    def changes(lag: int) -> Tensor:
        all_changes = ranks[lag:] - ranks[:-lag]
        return all_changes if groups is None else all_changes[groups[lag:] == groups[:-lag]]

    if (pairs := len(changes(_LATER))) < LEAST_ROWS:
        return False
    near, second, far = (changes(lag).square().mean(0) for lag in (1, 2, _LATER))
    limit = min(_SMOOTHER, 1 - 7 / math.sqrt(pairs))  # By chance, the ratio varies by about 1.5 / √pairs.
    is_gradual = (near < second) & (near < limit * far.minimum(2 * ranks.square().mean(0)))
    goes_both_ways = torch.minimum((changes(1) > 0).double().mean(0), (changes(1) < 0).double().mean(0)) > 0.15
    # Classes that take turns can make a single column of many look gradual.
    if int((is_gradual & goes_both_ways).sum()) <= int(goes_both_ways.sum()) // 5:
        return False
    # The jumps between sorted classes look gradual too in a mean, but not in a median.
    near, far = (changes(lag)[:, goes_both_ways].abs().median(0).values for lag in (1, _LATER))
    return bool((near / far).nanmedian() < _SMOOTHER_MEDIAN)


def _memory(rows: Rows, scored: ScoredRows, places: Tensor) -> Memory:
    """The dependence among the scored rows. `places` has the place of each of `rows` in the order to examine."""
    own, order = places[torch.searchsorted(rows.numbers, scored.numbers.long())].sort()
    order = order[pad(own.diff() != 0, (1, 0), value=True)]  # A row that a sampler draws again is no neighbour.
    is_in_order = len(order) == len(own) and bool((order.diff() > 0).all())
    return memory_of(scored.values if is_in_order else scored.values[:, order.to(scored.values.device)])


def _block_rows(reach: float, count: int) -> int:
    return max(min(math.ceil(_REACHES * reach), count // _MANY_BLOCKS), 1)


def _blocks(places: Tensor, block: int) -> Tensor:
    """Cuts the places into equal blocks of at least `block` rows."""
    return places * (len(places) // block) // len(places)
