"""Warnings about real data that cannot be compared well as it is. The checks run once, mostly on a few rows."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._common.checks import WarnOnce, listed, warn
from .._common.tensors import private_generator
from .._compare.generated_checks import JOINED_CONDITION
from .._reading.recordings import Recordings
from .._reading.schema import Block, Schema
from .._scaling.arrays import beside_an_image
from .._scaling.scaler import names_subjects
from ..warnings import (
    ConditionWarning,
    FitFractionWarning,
    GroupsWarning,
    IgnoredColumnWarning,
    NeedsFeaturesWarning,
)
from .independence import (
    ALIKE,
    LEAST_ROWS,
    centred_ranks,
    check_group_count,
    check_overlap,
    check_recordings,
    check_repeated_rows,
    check_runs,
    check_time_order,
    correlation,
    long_form,
)

if TYPE_CHECKING:
    from .reference import Reference

_HEAD_ROWS, _HEAD_VALUES = 1024, 2**19  # The most data kept. On this much, all checks together take milliseconds.
_SPREAD_ROWS = 50  # Fewer rows do not show a column's spread.
_LEAST_LABELS = 40  # Among fewer labels, even real classes occur only once or twice.
_IMAGE_ROWS = 128  # This many rows show whether flat samples are images.
_FEW_FEATURES = 32  # More features come from a network, where some units are nearly constant by nature.
_INVISIBLE = 25  # A column whose spread is this many times smaller than the largest moves no default axis.
_UNDER_ANY_BANDWIDTH = 5000  # A bandwidth is at least a thousandth of the widest, and a fifth of one does not show.
_UNORDERED = 0.25  # Neighbouring tokens correlate by less than this. Pixels, sound and counts correlate by more.
_LEAST_VOCABULARY = 20  # Fewer distinct integers are more likely the levels of a scale.
_LEAST_TOKENS, _LEAST_POINTS = 8, 32  # A shorter sequence or a smaller point cloud shows no pattern.
_ORDER = "The order of a subject's rows is not watched. For that, pass window= with groups= and time=."


class RealDataChecks:
    """Keeps the first real rows that it is given, and warns about them once the reference is fitted."""

    def __init__(self) -> None:
        self._features: list[Tensor] = []
        self._samples: list[Tensor] = []
        self._labels: list[Tensor] = []

    def add(self, block: Block, feature_shape: tuple[int, ...]) -> None:
        if block.labels is not None:
            self._labels.append(block.labels.cpu())
        features = block.values.reshape(-1, *feature_shape)
        samples = features if block.samples is None else block.samples
        for kept, part in ((self._features, features), (self._samples, samples)):
            room = min(_HEAD_ROWS, max(_HEAD_VALUES // part[0].numel(), _SPREAD_ROWS)) - sum(map(len, kept))
            if room > 0 and (not kept or kept[0].shape[1:] == part.shape[1:]):
                kept.append(part[:room].to("cpu", copy=True))

    def run(self, reference: Reference, sketches: Tensor, recordings: Recordings | None = None) -> None:
        """Runs the checks. `sketches` has one or two numbers for each real row, in order, equal for equal rows."""
        schema, access, profile = reference._reader.schema, reference._reader.access, reference._profile
        if access.features is None and schema.sample_dtype == "int64" and max(-profile.low, profile.high) > 2**53:
            warn("real holds integers beyond 2⁵³, which float64 rounds. Subtract one offset from both sides.")
        if not self._features:
            return
        if recordings is not None:
            check_recordings(reference, recordings)
            return
        features, samples = torch.cat(self._features), torch.cat(self._samples)
        if not self._check_dependence(reference, sketches, features, samples):
            check_time_order(reference)
        _check_settings(reference, features, len(sketches))

    def _check_dependence(self, reference: Reference, sketches: Tensor, features: Tensor, samples: Tensor) -> bool:
        """Warns of rows that depend on each other, and of odd samples or labels. Returns whether rows are dependent."""
        reader, kind = reference._reader, reference._settings.kind
        has_groups = reference._index.effective_groups is not None
        is_dependent = check_repeated_rows(sketches[:, 0], features)
        if reader.schema.is_table:
            is_dependent |= _check_identifiers(reader.schema, features, has_groups)
        elif kind != "embedding":
            is_dependent |= not has_groups and check_overlap(samples)  # The windows of one group may overlap.
            if reader.access.features is None and kind is None:
                _check_sample_type(samples, reader.warnings)
        if self._labels:
            _check_labels(torch.cat(self._labels), reader.warnings)
        if has_groups:
            check_group_count(reference)
        elif not is_dependent and not self._labels:  # Rows that are sorted by their class come in runs too.
            is_dependent = check_runs(sketches)
        return is_dependent


def _check_settings(reference: Reference, features: Tensor, rows: int) -> None:
    """Warns if `fit_fraction` does not suit this data. `features` holds some of its `rows`."""
    settings, width = reference._settings, features[0].numel()
    if not settings.fit_fraction and rows < min(5 * width, 1000):
        warn(
            f"with fit_fraction=0, the axes are fitted on the same {rows} rows of {width:,} values that are scored, "
            "so even a perfect generator gets a bound far above the floor. Leave fit_fraction out.",
            FitFractionWarning,
        )


def _check_identifiers(schema: Schema, cells: Tensor, has_groups: bool) -> bool:
    names = list(schema.kinds or ())
    ids = [] if has_groups else [name for name in schema.unused if names_subjects(name)]
    repeated = [name for name in ids if len(cells[:, names.index(name)].unique()) < 0.98 * len(cells)]
    if ignored := [repr(name) for name in schema.unused if name not in repeated]:
        warn(
            f"{listed(ignored)} left out: nearly every row has a value of its own, as in an identifier "
            "or free text. Drop such a column, or turn it into floats or a few categories to have it compared.",
            IgnoredColumnWarning,
        )
    if repeated:
        warn(
            f"{listed(map(repr, repeated))} left out: an id that repeats is neither an amount nor a category. Pass "
            f"groups={repeated[0]!r}, so that the bands count subjects and not rows, or rename it to have it "
            f"compared. {_ORDER}",
            GroupsWarning,
        )
        return True
    if not has_groups and (columns := long_form(cells)):
        subject, time = (names[i] for i in columns)
        warn(f"the table holds a series over {time!r} for each {subject!r}. {_ORDER}", GroupsWarning)
        return True
    return False


def _check_labels(codes: Tensor, warnings: WarnOnce) -> None:
    """Warns if most labels are too rare to be classes. Only texts and non-one-hot rows (negative codes) count."""
    counts = codes[codes < 0].unique(return_counts=True)[1]
    if len(codes) >= _LEAST_LABELS and (counts <= 2).sum() > max(len(codes) / 4, 0.8 * len(counts)):
        warnings.warn(
            "most labels occur only once or twice, so they are no classes, and a generator that ignores them "
            "would pass. Pass rows of attributes, or the embeddings of texts, as condition= and not as labels=.",
            ConditionWarning,
        )


def _check_sample_type(samples: Tensor, warnings: WarnOnce) -> None:
    if not samples.is_floating_point() and samples.element_size() > 1 and are_token_ids(samples):
        warn(
            "the samples look like token ids, which are compared as amounts, so that nonsense would pass. Pass "
            "features= that embed them, such as counts of their n-grams or a language model's hidden state.",
            NeedsFeaturesWarning,
        )
    elif samples.is_floating_point() and are_point_clouds(samples):
        warn(
            "the samples look like point clouds, which are compared point by point in their order, so that wrong "
            "shapes would pass and sorted ones fail. Pass features= that ignore the order, such as quantiles.",
            NeedsFeaturesWarning,
        )
    if samples.ndim == 2 and (extra := beside_an_image(samples[:_IMAGE_ROWS].double())):
        values = "1 more value" if len(extra) == 1 else f"{len(extra)} more values"
        warnings.warn(f"each sample is an image and {values}. {JOINED_CONDITION}", ConditionWarning)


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
    return correlation(*halves) > ALIKE + 3 / math.sqrt(len(clouds))
