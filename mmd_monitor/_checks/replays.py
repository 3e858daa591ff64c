"""Estimates the share of generated windows that replay a real recording, at any offset."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from .._axes.geometry import NEIGHBOURS, Excluded, SearchTree, principal_components
from .._axes.units import percent
from .._common.checks import warn
from .._common.constants import COPY_QUANTILE, NEARLY_EXACT, PLAINLY_COPIED
from .._common.tensors import as_float, per_block, private_generator, random_subset, take_rows
from .._data.recordings import Recordings
from .._data.scaler import Points, Scaler
from .._data.split import HeldOut
from .._data.windows import blocks_of, draw_starts, fill_gaps, windows_at
from ..warnings import PartialCopySearchWarning
from .check import Accumulator
from .copies import CALIBRATION_ROWS, CopySearch

_MOST_VALUES = 2**22  # The most real values to search. They take 16 MB in a saved reference.
_MOST_PIECES = 2**19  # The most pieces in the tree. They take 64 MB of memory, and a second or two to index.
_MOST_STRIDE = 8  # Pieces start at most this many steps apart, since a window is looked up once for each of them.
# A long window is averaged down to about this many steps. That takes out most of any noise on a copy, and leaves
# enough detail to tell two heartbeats of one patient apart.
_COARSE_STEPS = 64
_PIECE_VALUES = 1024  # The most values in a piece, after that averaging. More would cost too much to index.
_WIDTH = 32  # Pieces are compared on this many principal components.
_LEAST_LOOKUPS = 3  # Noise can move a piece into the wrong cell of the tree, but hardly three pieces of one window.
_CANDIDATES = 24  # The real windows that each generated one is compared with in full.
_STRETCH_WINDOWS = 8  # If only a part is searched, it consists of stretches of this many windows from all over.
_ROUNDING = 1e-5  # Windows that are this close, in standard deviations, differ only by rounding.
_LEVELS = 32  # A distance is marked in this many levels for each doubling.
# Noise of one size moves nearly all copies of a window of 64 values equally far, to within 30%, which is 12 levels.
_SAME_NOISE = 12
_MOST_AT_THAT_DISTANCE = 0.6  # If more real windows lie that far from each other, the distance says nothing.
_HIGHEST_THRESHOLD = 0.9  # A window that stands still has a ρ of 1, and must not count as a copy.


@dataclass
class Replays(CopySearch):
    """Flags a window as a copy if its ρ = d₁ / mean(d₂ … d₈) is lower than that of nearly every real window.

    dₖ is the distance to the k-th nearest real window, which may start at any step. Candidates come from a tree of
    pieces of the real signal. The threshold comes from real windows, each without the windows that overlap it.
    """

    stored_name = "replays"
    signal: Tensor  # (steps, channels): the real steps that are searched, standardised. NaN marks a gap.
    centre: Tensor  # (channels,)
    spread: Tensor
    window: int
    coverage: float  # The share of all real windows that lie in `signal`.
    own_levels: Tensor | None = None  # For some real windows, the level of the distance to the nearest other one.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[Accumulator]:
        windowing, recordings = held_out.reader.access.windowing, held_out.recordings
        if windowing is None or recordings is None:
            return []
        window, device = windowing.window, held_out.rows.values.device
        steps, searched = _searched_part(recordings, window)
        values = as_float(searched.values).to(device)
        centre = values.nanmean(0).nan_to_num()
        spread = (values - centre).square().nanmean(0).sqrt().nan_to_num()
        spread = torch.where(spread > 0, spread, 1.0)
        positions = recordings.position_of(steps).int()
        is_in_place = len(steps) == len(recordings.values) and recordings.positions is None
        coverage = searched.window_count(window) / recordings.window_count(window)
        signal = ((values - centre) / spread).float()
        check = cls(signal, centre, spread, window, coverage, numbers=None if is_in_place else positions)
        check._calibrate(searched)
        for note in check.notes(signal[:0]):
            warn(note[0].lower() + note[1:], PartialCopySearchWarning)
        return [Accumulator(lambda: check)]

    def _calibrate(self, searched: Recordings) -> None:
        count = min(CALIBRATION_ROWS, max(2 * _MOST_VALUES // (self.window * self.signal.shape[1]), 1024))
        starts = draw_starts(blocks_of(searched, self.window, len(self.signal)), self.window, count)[0]
        starts = starts.to(self.signal.device)
        windows = windows_at(self.signal, starts, self.window)
        ratios, _, levels = self._ratios(windows, own_starts=starts)
        self.own_levels = levels.float()
        # Real windows that recur exactly count in `own_share`. They must not pull the threshold down to zero.
        inexact = ratios[ratios > NEARLY_EXACT].sort().values
        self.threshold = float(inexact[int(COPY_QUANTILE * len(inexact))]) if len(inexact) else NEARLY_EXACT
        self.threshold = min(self.threshold, _HIGHEST_THRESHOLD)
        self.own_share = (float((ratios <= self.threshold).sum()) + 1) / (len(ratios) + 1)
        self.calibrated_on = max(min(len(ratios), 2 * len(self.signal) // self.window), 1)
        replayed = self._ratios(windows[random_subset(len(windows), 1024)])[0]
        self.reach = max(float((replayed <= self.threshold).double().mean()) - self.own_share, 0.0) * self.coverage

    @functools.cached_property
    def _index(self) -> _PieceIndex:
        return _PieceIndex(self.signal, self.window)

    def _ratios(self, windows: Tensor, own_starts: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Returns each standardised window's ρ, the start of its nearest real window, and the level of d₁.

        Args:
            own_starts: Where these windows are in `signal`, if they must not be compared with themselves.
        """
        filled = fill_gaps(windows, [0.0] * windows.shape[2]).nan_to_num(0, 0, 0)
        starts = self._index.candidates(filled, own_starts).sort().values
        size = per_block(8 * starts.shape[1] * _COARSE_STEPS * windows.shape[2], windows.device)
        parts = zip(windows.split(size), starts.split(size), strict=True)
        distances = torch.cat([self._index.distances(*part) for part in parts])
        is_unusable = torch.cat([torch.zeros_like(starts[:, :1], dtype=torch.bool), starts.diff() == 0], 1)
        if own_starts is not None:
            is_unusable |= (starts - own_starts[:, None]).abs() < self.window
        distances, order = distances.masked_fill(is_unusable, math.nan).add_(_ROUNDING).sort()  # NaN comes last.
        ratios = distances[:, 0] / distances[:, 1:NEIGHBOURS].nanmean(1)
        levels = (_LEVELS * (distances[:, 0] / _ROUNDING).log2()).nan_to_num(0, 0, 0).round().long()
        return ratios.nan_to_num(1.0), starts.gather(1, order[:, :1])[:, 0], levels

    @property
    def mark_count(self) -> int:
        return 2

    def mark(self, points: Points, scaler: Scaler) -> Tensor:
        """The first mark names the start of the copied window in `signal`. The second is the level of d₁."""
        block = points.block
        if not self.reach or block.samples is None or block.gaps is None:
            return points.compact.new_zeros(2, len(points))
        windows = (as_float(block.samples).to(self.centre).reshape(block.gaps.shape) - self.centre) / self.spread
        ratios, starts, levels = self._ratios(windows.float().masked_fill(block.gaps, math.nan))
        return torch.stack([self._marks(ratios, starts), levels])

    def _views(self, marks: Tensor) -> Tensor:
        return marks[:1]

    def copied(self, marks: Tensor, independence: float) -> float:
        share = self._share_beyond_chance(marks[0], independence)
        return min(max(share, self._share_with_same_noise(marks)) if share >= PLAINLY_COPIED else share, 1.0)

    def _share_with_same_noise(self, marks: Tensor) -> float:
        """Estimates the share of copies from the windows that lie as far from a real one as the flagged copies do.

        Noise hides a copy of a plain stretch, such as an ECG's baseline, since many real windows are about as near.
        """
        assert self.own_levels is not None
        noise = marks[1][marks[0] != 0].median()
        sides = (marks[1], self.own_levels.cpu())
        generated, real = (float(((levels - noise).abs() <= _SAME_NOISE).double().mean()) for levels in sides)
        # If only a part is searched, the copies of the other parts lie further away than real windows do.
        return (generated - real) / (1 - real) if real < _MOST_AT_THAT_DISTANCE and self.coverage == 1 else 0.0

    def may_be_real(self, points: Points, scaler: Scaler, marks: Tensor) -> Tensor:
        return (marks[0] != 0) | (not self.reach or self.coverage < 1)  # Then not every real window was searched.

    def window_at(self, position: int) -> Tensor | None:
        """Returns the real window that starts at a position, shaped (steps, channels), if it is in `signal`."""
        starts = [position] if self.numbers is None else (self.numbers == position).nonzero()[:, 0].tolist()
        return (self.signal[starts[0] :][: self.window] * self.spread + self.centre).cpu() if starts else None

    def notes(self, marks: Tensor) -> list[str]:
        if self.coverage == 1:
            return []
        return [
            f"Copies are sought in only a part of the real data: {percent(self.coverage)} of its windows, from all "
            "over it. The share of copies is scaled up from that part, and a replay of one short stretch may be missed."
        ]


def _stride_limit(window: int) -> int:
    return min(_MOST_STRIDE, max(window // 4, 1))


def _searched_part(recordings: Recordings, window: int) -> tuple[Tensor, Recordings]:
    """Returns the steps to search for copies, and those steps as recordings of their own."""
    total, channels = recordings.values.shape
    most = max(min(_MOST_VALUES // channels, _MOST_PIECES * _stride_limit(window)), 4 * _STRETCH_WINDOWS * window)
    if total <= most:
        return torch.arange(total, device="cpu"), recordings
    blocks = blocks_of(recordings, window, _STRETCH_WINDOWS * window)
    chosen = random_subset(len(blocks.firsts), max(len(blocks.firsts) * most // int(blocks.lengths.sum()), 1))
    firsts, lengths = blocks.firsts[chosen], blocks.lengths[chosen]
    steps = torch.repeat_interleave(firsts - (lengths.cumsum(0) - lengths), lengths)
    steps += torch.arange(len(steps), device="cpu")
    return steps, Recordings(take_rows(recordings.values, steps), lengths)


def _running_means(windows: Tensor, width: int) -> Tensor:
    """The mean of each `width` successive steps of (n, steps, channels)."""
    return windows if width == 1 else avg_pool1d(windows.mT, width, 1).mT


class _PieceIndex:
    """Finds real windows that may be near a window, by looking up a few pieces of it.

    Real pieces start at every `stride`-th step. The pieces of a window start at every remainder of that stride, so one
    of them lines up with a real piece wherever the window was copied from.
    """

    def __init__(self, signal: Tensor, window: int) -> None:
        channels, self._window, self._steps = signal.shape[1], window, len(signal)
        self._bin = max(window // _COARSE_STEPS, 1)  # The steps that are averaged.
        self._means = _running_means(fill_gaps(signal[None], [0.0] * channels), self._bin)[0].contiguous()
        self._stride = min(math.ceil(len(signal) / _MOST_PIECES), _stride_limit(window))
        rounds = math.ceil(_LEAST_LOOKUPS / self._stride)
        lookups = min(rounds * self._stride, max(window // 2, 1))
        self._length = min(window - lookups + 1, self._bin * max(_PIECE_VALUES // channels, 4))
        # The pieces are spread over the window, each by whole strides.
        room = (window - self._length - lookups + 1) // self._stride
        self._offsets = [i + self._stride * (room * i // max(lookups - 1, 1)) for i in range(lookups)]

        pieces = self._coarse(self._length)[:: self._stride]
        some, generator = pieces[random_subset(len(pieces), 4096)].flatten(1), private_generator(0)
        basis = principal_components([some], some.double().mean(0), min(_WIDTH, some.shape[1]), generator)
        self._basis = basis.float()
        parts = pieces.split(per_block(8 * some.shape[1], signal.device))
        scores = torch.cat([part.flatten(1) @ self._basis for part in parts])
        self._tree, order = SearchTree.build(scores, generator)
        self._starts = order * self._stride

    def _coarse(self, length: int) -> Tensor:
        """A view of every real stretch of this length after averaging, shaped (starts, coarse steps, channels)."""
        return self._means.unfold(0, length - self._bin + 1, 1).mT[:, :: self._bin]

    def candidates(self, windows: Tensor, own_starts: Tensor | None) -> Tensor:
        """Returns some starts of real windows for each of these (n, window, channels). A start may occur twice."""
        found, each = [], max(_CANDIDATES // len(self._offsets), 1)
        for offset in self._offsets:
            piece = _running_means(windows[:, offset : offset + self._length], self._bin)[:, :: self._bin]
            scores = piece.flatten(1) @ self._basis
            excluded = None if own_starts is None else Excluded(own_starts + offset, self._starts, self._window - 1)
            found.append(self._starts[self._tree.nearest(scores, excluded)[1][:, :each]] - offset)
        return torch.cat(found, 1).clamp_(0, self._steps - self._window)

    def distances(self, windows: Tensor, starts: Tensor) -> Tensor:
        """The root mean square difference between each window and each of its candidates, without the window's gaps."""
        own = _running_means(windows, self._bin)[:, None, :: self._bin]
        differences = self._coarse(self._window)[starts].sub_(own).flatten(2).nan_to_num_(0)
        return torch.linalg.vector_norm(differences, dim=2) / math.sqrt(differences.shape[2])
