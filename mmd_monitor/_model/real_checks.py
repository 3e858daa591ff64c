"""Refuses real data that cannot be compared as it is. The checks run once, mostly on a few rows."""

import functools
import math

import torch
from torch import Tensor

from .._checks.order import LEAST_ROWS
from .._common.checks import OptionError, warn
from .._common.tensors import private_generator, rank_shares
from .._data.arrays import beside_an_image
from .._data.overlap import overlapping_dim
from .._data.reader import Reader
from .._data.recordings import Recordings
from .._data.reservoir import Reservoir
from .._data.rows import Rows
from .._data.schema import Block
from .._data.split import Settings
from ..warnings import ConditionWarning

_HEAD_ROWS, _HEAD_BYTES = 1024, 2**22  # The most data kept. On this much, all checks together take milliseconds.
_FEWEST_ROWS = 50  # So many rows are kept however wide they are, since fewer show no pattern.
_LEAST_LABELS = 40  # Among fewer labels, even real classes occur only once or twice.
_IMAGE_ROWS = 128  # This many rows show whether flat samples are images.
_UNORDERED = 0.25  # Neighbouring tokens correlate by less than this. Pixels, sound and counts correlate by more.
_ALIKE = 0.3  # The sizes of the two halves of a point cloud correlate by more than this.
_LEAST_VOCABULARY = 20  # Fewer distinct integers are more likely the levels of a scale.
_LEAST_TOKENS, _LEAST_POINTS = 8, 32  # A shorter sequence or a smaller point cloud shows no pattern.
_LEAST_RECORDINGS, _TRIED_RECORDINGS = 20, 1024  # The fewest and the most that are searched for an overlap.
_OVERRIDE = "To compare the values as they are, set {kind} to 'vectors' or 'series'."


class RealDataChecks:
    """Keeps the first real rows that it is given and all labels, and raises an error if they cannot be compared."""

    def __init__(self, reader: Reader, settings: Settings, rows: Rows) -> None:
        self._reader, self._settings, self._count = reader, settings, len(rows.numbers)
        self._are_windows = rows.recordings is not None
        self._first = Reservoir(_HEAD_ROWS, _HEAD_BYTES, _FEWEST_ROWS, lambda rows: rows.to("cpu"))
        self._labels: list[Tensor] = []

    def add(self, block: Block) -> None:
        # If the samples are no longer known, their features stand in for them.
        samples = (
            block.values.reshape(-1, *self._reader.schema.feature_shape) if block.samples is None else block.samples
        )
        for rows in (slice(1), slice(1, None)):  # The size of the first row decides how many there is room for.
            self._first.add(Block(block.values, samples=samples, condition=block.condition)[rows][: self._first.room])

    @functools.cached_property
    def head(self) -> Block | None:
        """The first held-out rows, on the CPU."""
        return self._first.rows() if self._first else None

    def add_labels(self, block: Block) -> None:
        if block.labels is not None and not self._are_windows:
            self._labels.append(block.labels.cpu())

    def check_head(self) -> None:
        """Runs the checks that need only the held-out rows, so that a refusal does not wait for the fit."""
        schema, settings = self._reader.schema, self._settings
        if self._are_windows or (head := self.head) is None or head.samples is None:
            return
        if not settings.fit_fraction and self._count < min(5 * (width := head.values.shape[1]), 1000):
            raise ValueError(
                f"with fit_fraction=0, the axes would be fitted on the same {self._count} rows of {width:,} values "
                "that are scored, so even a perfect generator would fail. Leave fit_fraction out."
            )
        if schema.is_table or self._reader.access.features is not None:
            return
        if schema.sample_dtype == "int64" and head.samples.double().abs().max() > 2**53:
            raise ValueError(
                "real holds integers beyond 2⁵³, which float64 rounds. Subtract an offset from both sides."
            )
        if settings.kind is None:  # A stream's samples have become floats.
            _check_sample_type(head.samples.to(getattr(torch, schema.sample_dtype)))

    def check_labels(self) -> None:
        """Refuses labels that are mostly too rare to be classes. Only texts and rows that are not one-hot count."""
        codes = torch.cat(self._labels) if self._labels else torch.zeros(0, device="cpu")
        counts = codes[codes < 0].unique(return_counts=True)[1]
        if len(codes) >= _LEAST_LABELS and (counts <= 2).sum() > max(len(codes) / 4, 0.8 * len(counts)):
            raise OptionError(
                "most labels occur only once or twice, so they are no classes, and a generator that ignores them "
                "would pass.",
                "Pass rows of attributes, or the embeddings of texts, as {condition} and not as {labels}.",
            )


def check_recordings(recordings: Recordings) -> None:
    """Refuses recordings that overlap."""
    lengths, values = recordings.lengths, recordings.values
    if len(lengths) >= _LEAST_RECORDINGS and bool((lengths == lengths[0]).all()):
        stack = values.reshape(len(lengths), -1, values.shape[1])[:_TRIED_RECORDINGS, :_TRIED_RECORDINGS]
        if overlapping_dim(stack.cpu().double().nan_to_num()) == 1:
            raise OptionError(
                "the real recordings overlap, as windows that were cut from one recording do.",
                "Leave out {window} to compare these windows, or pass the uncut recordings as real.",
            )


def _check_sample_type(samples: Tensor) -> None:
    if not samples.is_floating_point() and samples.element_size() > 1 and are_token_ids(samples):
        raise OptionError(
            "the samples look like token ids. Compared as amounts, nonsense would pass. Pass features= that embed "
            "them, such as counts of their n-grams or a language model's hidden state.",
            _OVERRIDE,
        )
    if samples.is_floating_point() and are_point_clouds(samples):
        raise OptionError(
            "the samples look like point clouds. Compared point by point in their order, wrong shapes would pass and "
            "sorted ones would fail. Pass features= that ignore the order, such as quantiles.",
            _OVERRIDE,
        )
    if samples.ndim == 2 and (extra := beside_an_image(samples[:_IMAGE_ROWS].double())):
        values = "1 more value" if len(extra) == 1 else f"{len(extra)} more values"
        warn(
            f"each sample is an image and {values}. If that part is a condition, keep it apart from the samples and "
            "pass condition=. Joined to them, it counts for little, and a real one makes a sample look like a copy.",
            ConditionWarning,
        )


def are_token_ids(samples: Tensor) -> bool:
    """Whether the integers (rows, length) look like token ids: their size means nothing, yet they are not noise."""
    if samples.ndim != 2 or samples.shape[1] < _LEAST_TOKENS or samples.numel() < LEAST_ROWS * _LEAST_TOKENS:
        return False
    ids, places, counts = samples[:, :512].long().unique(return_inverse=True, return_counts=True)
    words = places != counts.argmax()  # The commonest may be padding.
    pairs = words[:, 1:] & words[:, :-1]
    if len(ids) < _LEAST_VOCABULARY or (ids < 0).sum() > 1 or pairs.double().mean() < 0.1:
        return False
    first, second = places[:, :-1][pairs], places[:, 1:][pairs]
    ranks = centred_ranks(places.view(-1)).view(places.shape)
    by_place = (ranks * words).sum(0) / words.sum(0).clamp(min=1)
    if (
        abs(correlation(centred_ranks(first), centred_ranks(second))) > _UNORDERED
        or by_place.std() > ranks[words].std() / 2
    ):
        return False
    shuffled = second[torch.randperm(len(second), generator=private_generator(0), device="cpu")]
    seen, by_chance = (len((first * len(ids) + following).unique()) for following in (second, shuffled))
    return seen < 0.9 * by_chance or _is_rough(counts) or (samples.element_size() > 2 and _is_flat(samples))


def _is_rough(counts: Tensor) -> bool:
    """Whether the commonest values have far rarer ones on both sides. Amounts have a smooth histogram."""
    top, at = counts[1:-1].topk(_LEAST_VOCABULARY - 2)
    return bool(top.median() >= 30 and (torch.maximum(counts[at], counts[at + 2]) / top).median() < 0.5)


def _is_flat(samples: Tensor) -> bool:
    """Whether the values are uniform over a range the size of a vocabulary, which measurements never are."""
    largest = int(samples.max())
    if not 255 < largest < 2**18 or largest == 2**16 - 1:
        return False
    shares = (samples.clamp(min=0).flatten().long() * 8 // (largest + 1)).bincount() / samples.numel()
    return bool((shares * 8 - 1).abs().max() < 0.2)


def are_point_clouds(samples: Tensor) -> bool:
    """Whether each sample has a size or shape of its own, while its rows of coordinates come in no order."""
    if samples.ndim != 3 or len(samples) < LEAST_ROWS // 4:
        return False
    clouds = (samples if samples.shape[1] > samples.shape[2] else samples.mT).double()
    if clouds.shape[1] < _LEAST_POINTS or clouds.shape[2] not in (2, 3, 6):
        return False
    centred = clouds - clouds.mean(1, keepdim=True)
    sizes = centred.abs() - centred.abs().mean(1, keepdim=True)
    noise = 4 / math.sqrt(clouds.shape[0] * clouds.shape[1]) + 2 / clouds.shape[1]
    if any(abs(correlation(x[:, lag:], x[:, :-lag])) > noise for x in (centred, sizes) for lag in (1, 2)):
        return False
    halves = (centred_ranks(half.abs().mean(1)) for half in centred.chunk(2, 1))
    return correlation(*halves) > _ALIKE + 3 / math.sqrt(len(clouds))


def centred_ranks(values: Tensor) -> Tensor:
    """Returns the ranks along the first dimension, scaled and centred to lie between −0.5 and 0.5."""
    return rank_shares(values.reshape(len(values), -1)).sub_(0.5).reshape(values.shape)


def correlation(first: Tensor, second: Tensor) -> float:
    return float((first * second).mean() / (first.square().mean() * second.square().mean()).sqrt().clamp(min=1e-300))
