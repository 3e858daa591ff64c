"""The warnings for mistakes in the set-up. Each is checked on a few rows, at the start or at a few evaluations."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ._common.checks import WarnOnce
from ._signs import (
    are_point_clouds,
    are_token_ids,
    come_in_runs,
    distinct_among_repeats,
    filled_range,
    shared_cycle,
    usual_range,
    windows_overlap,
)
from .warnings import (
    AmbiguousDateWarning,
    ChangedFeaturesWarning,
    ConditionWarning,
    FitFractionWarning,
    GroupsWarning,
    IgnoredColumnWarning,
    ListWarning,
    LowVarianceWarning,
    MaskWarning,
    MissingKeyWarning,
    MonitorWarning,
    NeedsFeaturesWarning,
    OverlapWarning,
    PhaseWarning,
    RangeWarning,
    RepeatedBatchWarning,
    RepeatedRowsWarning,
    ScaleWarning,
    SoftOutputWarning,
    WindowWarning,
)

_INVISIBLE = 25  # A column whose spread is this many times under the largest moves no default axis.
_UNDER_ANY_BANDWIDTH = 5000  # A bandwidth is at least a thousandth of the widest, and a fifth of one does not show.
_LEAST_DATA_SET = 20  # Fewer arrays or rows say nothing about how they were meant.
_FEATURES_TOLERANCE = 0.03  # Half precision and TF32 stay under this share of the features' size.
_FAR_ABOVE_ONE = 8  # Real values that reach so high are not those of a generator which fills 0 to 1.
_FEW_GROUPS = 50  # The floor is then over 0.03, at which a shift of a third of a standard deviation passes.
_ORDER = "The order of a subject's rows is not watched. For that, pivot them into windows of shape (n, steps, columns)."


class Mistakes:
    """Warns of each kind once."""

    def __init__(self) -> None:
        self._once = WarnOnce()

    def _tell(self, kind: type[MonitorWarning], message: str) -> None:
        self._once.warn(message, kind)

    def unnamed_field(self, batch: Sequence[Any], name: str, named: Collection[int]) -> None:
        """`batch` is about to be read as its first item. Options name the items `named`."""
        first = getattr(batch[0], "shape", ())

        def could_be_samples(item: Any) -> bool:
            if not getattr(item, "ndim", 0):
                return False
            is_mask = item.ndim > 2 or (item.ndim == 2 and item.shape == first)
            return is_mask or ("float" in str(item.dtype) and (item.ndim > 1 or len(first) == 1))

        if others := [i for i, item in enumerate(batch) if i and i not in named and could_be_samples(item)]:
            shapes = ", ".join(f"item {i} of shape {tuple(np.shape(batch[i]))}" for i in [0, *others[:3]])
            self._tell(
                MissingKeyWarning,
                f"a batch of {name} holds several tensors ({shapes}), and only item 0 is watched. Pass key= the "
                "index of the samples, or a function that joins them, as it must for an image and its mask.",
            )

    def list_of_parts(self, items: Sequence[Any], name: str) -> None:
        """A short list is about to be read as batches."""
        kinds = {"float" in str(getattr(item, "dtype", "float")) for item in items}
        if len(items) < _LEAST_DATA_SET and len(kinds) > 1 and len({len(item) for item in items}) == 1:
            self._tell(
                ListWarning,
                f"{name} is a list of floats and of integers, and each item is read as a batch of samples. If they are "
                "the parts of a sample, such as images and their masks, join them with torch.cat(parts, 1).",
            )

    def masked(self, name: str, share: float, dropped: bool) -> None:
        fate = "They are left out" if dropped else "Those count as zero, which may well mislead"
        self._tell(
            MaskWarning,
            f"{share:.0%} of the samples in {name} have masked values. {fate}. To compare the gaps too, pass "
            "pandas.DataFrame(array), in which they are blanks, or fill both sides alike with array.filled(value).",
        )

    def ambiguous_dates(self, formats: dict[str, str]) -> None:
        if formats:
            self._tell(
                AmbiguousDateWarning,
                f"day and month could be either way round in {', '.join(map(repr, formats))}, which is read as "
                f"{next(iter(formats.values()))}. If that is wrong, parse it with pandas.to_datetime(…, format=).",
            )

    def ungrouped(self, marks: Tensor) -> None:
        """`marks` has a few numbers for each real row, in their order."""
        if not self._once.has_told(OverlapWarning, RepeatedRowsWarning, GroupsWarning) and come_in_runs(marks):
            self._tell(
                GroupsWarning,
                "neighbouring real rows are much alike, as those of one patient, speaker or customer are. The bands "
                "take each for independent, so a perfect generator of new subjects cannot pass. Pass groups=. If the "
                "rows are only sorted, or the known subjects are all that matters, shuffle them where they are stored: "
                "a DataLoader's shuffle=True does not count.",
            )

    def repeated_ids(self, names: Sequence[str]) -> None:
        if names:
            self._tell(
                GroupsWarning,
                f"{_listed(map(repr, names))} left out: an id that repeats is neither an amount nor a category. Pass "
                f"groups={names[0]!r}, so that the bands count subjects and not rows, or rename it to have it "
                f"compared. {_ORDER}",
            )

    def long_table(self, subject: str, time: str) -> None:
        self._tell(GroupsWarning, f"the table holds a series over {time!r} for each {subject!r}. {_ORDER}")

    def few_groups(self, count: float, floor: Callable[[], float]) -> None:
        if count < _FEW_GROUPS:
            self._tell(
                GroupsWarning,
                f"the scored real rows are worth only {count:.0f} groups, so little can be told: a perfect generator "
                f"gets a bound of about {floor():.2g}, and the bands themselves are rough. More subjects would help, "
                "and more rows of the same ones would not.",
            )

    def unlike_classes(self, codes: Tensor) -> None:
        """Those of the labels of some real rows. A text, and a row that is not one-hot, has a negative one."""
        counts = codes[codes < 0].unique(return_counts=True)[1]
        if len(codes) >= 2 * _LEAST_DATA_SET and (counts <= 2).sum() > max(len(codes) / 4, 0.8 * len(counts)):
            self._tell(
                ConditionWarning,
                "most labels occur only once or twice, so they are no classes, and a generator that ignores them "
                "would pass. Pass rows of attributes, or the embeddings of texts, as condition= and not as labels=.",
            )

    def joined_condition(self, what: str) -> None:
        self._tell(
            ConditionWarning,
            f"{what}. If that part is a condition, keep it apart from the samples and pass condition=. Joined to them, "
            "it counts for little, and a real one makes a sample look like a copy.",
        )

    def needs_features(self, samples: Tensor) -> None:
        if not samples.is_floating_point() and samples.element_size() > 1 and are_token_ids(samples):
            self._tell(
                NeedsFeaturesWarning,
                "the samples look like token ids, which are compared as amounts, so that nonsense would pass. Pass "
                "features= that embed them, such as counts of their n-grams or a language model's hidden state.",
            )
        elif samples.is_floating_point() and are_point_clouds(samples):
            self._tell(
                NeedsFeaturesWarning,
                "the samples look like point clouds, which are compared point by point in their order, so that wrong "
                "shapes would pass and sorted ones fail. Pass features= that ignore the order, such as quantiles.",
            )

    def one_phase(self, real: Tensor, generated: Tensor) -> None:
        if (period := shared_cycle(real, generated)) is not None:
            self._tell(
                PhaseWarning,
                f"the real windows all start at one phase of a cycle of {period:.3g} steps, and the generated ones at "
                "any. No generator can pass so. Cut the real windows with random gaps between them.",
            )

    def list_of_batches(self, shapes: Sequence[tuple[int, ...]], name: str) -> None:
        """A list of arrays of these shapes is about to be read as batches."""
        if len(shapes) < _LEAST_DATA_SET or not all(shapes):
            return
        if len(set(shapes[:-1])) == 1 and shapes[-1][0] < shapes[0][0]:
            return  # Only batches end in a short one.
        self._tell(
            ListWarning,
            f"{name} is a list of {len(shapes):,} arrays of shape {shapes[0]}, and each is read as a batch. If each "
            f"is one sample, {'stack' if len(set(shapes)) == 1 else 'pad them to one length and stack'} them. If "
            f"they are batches, pass iter({name}) to say so.",
        )

    def large_integers(self, largest: float) -> None:
        if largest > 2**53:
            self._tell(
                MonitorWarning,
                "real holds integers beyond 2⁵³, which float64 rounds. Subtract one offset from both sides.",
            )

    def ignored_columns(self, names: Sequence[str]) -> None:
        if names:
            self._tell(
                IgnoredColumnWarning,
                f"{_listed(map(repr, names))} left out: nearly every row has a value of its own, as in an identifier "
                "or free text. Drop such a column, or turn it into floats or a few categories to have it compared.",
            )

    def small_columns(self, spreads: dict[str, float], apart: int) -> None:
        """The `apart` largest each have a component, so the others are hidden only by the next one."""
        order = sorted(spreads, key=spreads.__getitem__, reverse=True)
        if not order:
            return
        largest, rival = order[0], spreads[order[min(apart, len(order) - 1)]]
        bar = max(rival / _INVISIBLE, spreads[largest] / _UNDER_ANY_BANDWIDTH)
        small = [name for name, spread in spreads.items() if 1e-12 * spreads[largest] < spread < bar]
        if small:
            self._tell(
                ScaleWarning,
                f"{_listed(small)} invisible to the default axes, since {largest} varies "
                f"{spreads[largest] / spreads[small[0]]:,.0f} times as much as {small[0]}. Any values there would "
                "pass. Pass thorough=True, or features= that bring all to one scale.",
            )

    def low_variance(self, explained: float) -> None:
        if explained < 0.1:
            self._tell(
                LowVarianceWarning,
                f"the components explain only {explained:.1%} of the real data's variance, so many faults can go "
                "unseen. Pass thorough=True, raise components=, or pass features=.",
            )

    def scored_on_fitted_rows(self, rows: int, width: int) -> None:
        if rows < min(5 * width, 1000):
            self._tell(
                FitFractionWarning,
                f"with fit_fraction=0, the axes are fitted on the same {rows} rows of {width:,} values that are "
                "scored, so even a perfect generator gets a bound far above the floor. Leave fit_fraction out.",
            )

    def repeated_rows(self, marks: Tensor, some: Tensor) -> None:
        """`marks` has one number for each real row, equal for equal rows. `some` are a few of the rows."""
        if (distinct := distinct_among_repeats(marks, some)) is not None:
            self._tell(
                RepeatedRowsWarning,
                f"the {len(marks):,} real rows mostly repeat: only {distinct:,} are distinct. The bands take each "
                "for independent, so the noise floor is higher than stated, and a copy of such a row does not count as "
                "one. Pass each row once.",
            )

    def overlapping_windows(self, samples: Tensor) -> None:
        if windows_overlap(samples):
            self._tell(
                OverlapWarning,
                "real samples overlap, as sliding windows do. The bands take each for independent, so they are "
                "too narrow, and the noise floor is higher than stated. Cut windows that do not overlap, or "
                "pass groups= the series that each is from.",
            )

    def other_range(self, low: float, high: float, generated: Tensor, handled: Callable[[float, float], bool]) -> None:
        """Real values span `low` to `high`. `handled` says whether `features` allows for another range."""
        real = usual_range(low, high)
        if real is None and not (low >= 0 and high > _FAR_ABOVE_ONE):
            return
        made, least, most = filled_range(generated)
        is_other = made != real if real else made == (0, 1) and most > 0.9
        if made is not None and is_other and not handled(*made):
            span = list(real or (round(low), round(high)))
            self._tell(
                RangeWarning,
                f"real values lie in the range {span}, but generated ones in {list(made)} (from {least:.3g} "
                f"to {most:.3g}). No generator can pass so. Scale one side to the other's range.",
            )

    def soft_outputs(self, generated: Tensor, names: Sequence[str]) -> None:
        """`generated` has the columns that hold only 0 and 1 in the real data."""
        between = ((generated > 1e-4) & (generated < 1 - 1e-4)).float().mean(0)
        soft = (between > 0.05) & ((generated >= 0) & (generated <= 1)).all()
        if found := [name for name, flag in zip(names, soft.tolist(), strict=True) if flag]:
            self._tell(
                SoftOutputWarning,
                f"{_listed(found)} only 0 or 1 in the real data, but soft in the generated data, which therefore "
                "cannot pass. Harden the outputs in the sampler, by argmax, rounding or drawing.",
            )

    def repeated_batch(self, size: int) -> None:
        self._tell(
            RepeatedBatchWarning,
            f"the sampler returns the same batch each time, so an evaluation has only {size} distinct samples "
            "and its band is too narrow. Draw fresh noise, with no fixed seed: the monitor seeds it.",
        )

    def large_update(self, count: int, window: int) -> None:
        if count > window:
            self._tell(
                WindowWarning,
                f"one update() held {count:,} samples, and only the last {window:,} are kept. If they are sorted, "
                "that misleads. Raise num_samples, or pass them to evaluate().",
            )

    def changed_features(self, then: Tensor, now: Tensor | None) -> None:
        """Takes what `features` made of one made-up batch, when the reference was saved and now."""
        if not alike(then, now):
            self._tell(
                ChangedFeaturesWarning,
                "features no longer computes what it did when this reference was saved, so every bound would be "
                "wrong. Pass the same function with the same weights, or build the reference again.",
            )


def alike(first: Tensor, second: Tensor | None) -> bool:
    """Whether two results of `features` differ by rounding at most."""
    if second is None or second.shape != first.shape:
        return False
    return bool((second - first).norm() <= _FEATURES_TOLERANCE * first.norm())


def _listed(names: Any) -> str:
    """Up to eight names, and the verb."""
    names = list(names)
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return f"{', '.join(names[:8])}{more} {'is' if len(names) == 1 else 'are'}"
