"""`Reference`: the real data, fitted and indexed once for many comparisons."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from ._checks.order import Order
from ._common.checks import MIN_SAMPLES, check_flag, check_integer, check_number, errors_prefixed, warn
from ._common.files import check_file
from ._common.isolation import full_precision
from ._common.tensors import fast_mode
from ._compare.influence import Contest, sample_scores
from ._compare.measurements import Evaluation, Measurements
from ._compare.metrics import RealFeatures, read_features, real_features
from ._compare.project import is_check_due
from ._data.batches import Key
from ._data.functions import Functions
from ._data.sources import are_candidates
from ._estimate import Estimate
from ._explain.report import evaluate, few_groups, left_out
from ._model.calibration import noise_floor, null_draws, shift_mmd2
from ._model.fitted import Fitted
from ._model.options import ReferenceOptions, check_options, lists_reference_options
from ._model.setup import set_up
from ._report import RankedCandidate, Report, SampleScores
from ._store.envelope import read_state
from ._store.references import from_saved, save
from .warnings import GroupsWarning, IgnoredColumnWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Reference:
    """The real data, prepared once so that each comparison with generated samples is fast.

    A reference compares the two sides on dozens of axes, and searches for copies and other faults. An axis is a
    function from a sample to one number, such as a principal component, a column, or the power at some frequencies.

    Args:
        real: A tensor, an array, a DataFrame, a Dataset, a DataLoader or an iterable of batches.
        seed: Seeds the split of the real rows, the random directions, and any randomness in reading `real`.
        thorough: False selects the paper's method. It compares only the principal components "pc1" and "pc2", and
            "residual", which is the distance from their plane. That is much faster, but it misses copies and many other
            faults, and gives no verdict.
        holdout: Real data that the model was not trained on, in any form that `real` may have. `report.overfit` then
            says whether the samples lie nearer to `real`, which must be the training data.
        kind: What the samples are: "vectors", "series", "images" or "embedding". It replaces the library's guess. With
            `features`, it describes the result of that function.
        features: Compares features of the samples in place of their values. For photographs, pass an `Encoder` or the
            name of its model, such as "facebook/dinov2-small". Otherwise pass a function or a module, which gets up to
            256 samples of either side at a time. A module runs in eval mode. The samples are sent to its device, also
            if you pass one of its methods.
        key: Where a batch that is a dict, a tuple or a list holds the samples. It is a key, an index or a function of
            the batch. The default is the first item of a tuple or a list.
        labels: Where a batch of either side holds the class labels. It is given as `key` is, or as a column's name.
        condition: Where a batch of either side holds what each sample was asked to follow. It is given as `labels` is.
        groups: Where a real batch holds the patient, speaker or customer of each row. It is given as `labels` is.
            Without it, the library looks for dependent rows itself, and says in `report.notes` what it has found.
        window: Says that the data is recordings, and how many steps of them to compare at a time. `real` is then one
            recording of shape (steps,) or (steps, channels), a list of recordings, or a table whose `groups` column
            separates them. NaN marks a gap.
        time: With `window`, the column that orders a table's rows. The intervals between rows are compared too.
        sample_rate: The steps per second of a series. Findings and figures then use Hz and seconds.
        extra_axes: Your own axes, by name. Each function maps a batch of samples to one number for each sample.
            It gets the samples before `features`: a tensor, or for a table a frame of the real data's library.
        constraints: Rules that samples must keep, by name. Each function maps such a batch to one boolean for each
            sample, which is True where the sample is valid.
        components: The number of principal components. Unless `thorough` is False, there are at least 8.
        residual: Whether to add an axis for the distance from those components, if any dimensions are left.
        slices: The number of axes along random directions among the components, which can show dependence. With 0,
            there are 8, or none if `thorough` is False.
        bandwidth: The Laplace kernel's σ on every axis, or "median" for each axis's median distance. It is in
            the units of the scaled data, except on your own axes and with `thorough=False`.
        fit_fraction: The share of the real rows that the axes and bandwidths are fitted on, up to 10,000 rows or
            512 MB. These rows are left out of the comparison, because fitted rows look more spread out than fresh ones.
            With 0, all rows are both fitted and scored, as in the paper. That implies `thorough=False`.
        device: The device for the reference and for `features`. The default is the device of the real features. If the
            module of `features` is on the CPU, the library runs a copy of it on this device.
        max_stream: The most samples to read from an iterable that has no length. With `window`, it allows as many steps
            as that many windows have.

    Examples:
        >>> rng = torch.Generator().manual_seed(0)
        >>> reference = Reference(torch.randn(2000, 8, generator=rng))
        >>> reference.compare(torch.randn(1000, 8, generator=rng)).verdict
        'indistinguishable'
        >>> reference.compare(torch.randn(1000, 8, generator=rng) * 2).verdict
        'different'
    """

    @lists_reference_options()
    @full_precision
    def __init__(self, real: Any, *, seed: int = 0, **options: Unpack[ReferenceOptions]) -> None:
        self._hold(fitted := set_up(real, *check_options(options, seed)))
        if not fitted.projector.checks_of(Order) and (note := few_groups(fitted)):
            warn(note[0].lower() + note[1:], GroupsWarning)
        if note := left_out(fitted):
            warn(note, IgnoredColumnWarning)

    def _hold(self, fitted: Fitted) -> None:
        self._fitted, self._comparisons = fitted, 0
        self._floors: dict[tuple[int, float, bool], float] = {}

    def _evaluate(self, generated: Any, to_show: bool = False) -> Evaluation:
        self._comparisons += 1
        return evaluate(
            self._fitted, generated, is_checked=is_check_due(self._fitted, self._comparisons), to_show=to_show
        )

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the axes."""
        return tuple(self._fitted.aspects)

    @property
    def n(self) -> int:
        """The number of real rows that samples are compared with. The rows that the axes are fitted on do not count."""
        return self._fitted.n

    @property
    def explained_variance(self) -> float:
        """The share of the scored rows' variance that lies along the components."""
        return self._fitted.explained_variance

    def compare(self, generated: Any) -> Report:
        """Compares generated samples with the real data. They may have any form that `real` may have."""
        fitted = self._fitted
        is_plain = type(generated) is Tensor and fitted.reader.runs_no_function and fitted.device.type == "cpu"
        with fast_mode(generated) if is_plain else nullcontext():
            return self._evaluate(generated).report

    @full_precision
    def rank(self, candidates: Mapping[str, Any]) -> list[RankedCandidate]:
        """Compares several generators' samples, and says which of them may be as good as the best.

        Args:
            candidates: The samples of each generator by name, in any form that `compare` takes.

        Returns:
            One entry for each candidate, with the best score first. A share of copies from 5% on is added to the score.
        """
        if not isinstance(candidates, Mapping) or not candidates:
            found = "an empty one" if isinstance(candidates, Mapping) else type(candidates).__name__
            raise TypeError(f"rank takes a dict from names to samples, such as {{'a': x, 'b': y}}, but got {found}.")
        return self._contest(candidates, to_show=False).ranking()

    def _contest(self, candidates: Mapping[str, Any], to_show: bool) -> Contest:
        self._check_has_rows("a ranking")
        contest = Contest(self._fitted)
        for name, generated in candidates.items():
            self._fitted.reader.warnings.forget()  # Each candidate gets its own warnings.
            with errors_prefixed(f"candidate {name!r}"):
                contest.add(name, evaluate(self._fitted, generated, to_show=to_show))
        return contest

    @full_precision
    def sample_scores(self, generated: Any) -> SampleScores:
        """Says which samples are least like the real data, which real rows are most missed, and which are copied."""
        self._check_has_rows("sample_scores")
        report, projections, *_ = self._evaluate(generated)
        return sample_scores(Measurements(self._fitted, projections), report)

    def _check_has_rows(self, method: str) -> None:
        if not self._fitted.scored.are_known:
            raise RuntimeError(
                f"{method} needs to know which real row each stored value came from, and the early release that "
                "stored this reference did not record that. Build the reference again from the real data."
            )

    @full_precision
    def metrics(self, generated: Any) -> dict[str, float]:
        """Computes the usual metrics of generated images, on the features of all real rows.

        Returns:
            "fd", the Fréchet distance; "kid", the unbiased MMD² under KID's kernel on all rows; "kid_std", its standard
            error; and "precision", "recall", "density" and "coverage", with 5 nearest neighbours.
        """
        return self._real_features.metrics(read_features(self._fitted, generated).blocks())

    @functools.cached_property
    def _real_features(self) -> RealFeatures:
        return real_features(self._fitted)

    @full_precision
    def noise_floor(self, num_samples: int = 4096, *, sigmas: float = 3, safe: bool = False) -> float:
        """Returns the bound that a perfect generator usually gets, which is its median.

        Args:
            num_samples: The number of generated samples in each evaluation.
            sigmas: The number of standard errors in the bound.
            safe: Which bound to describe. False is for `report.upper`. True is for the safe bound, whose floor is about
                twice as high. `epsilon=` and `ThresholdRule` use that bound, so keep ε well above its floor.
        """
        asked = (check_integer("num_samples", num_samples, MIN_SAMPLES), sigmas, safe)
        if asked not in self._floors:
            self._floors[asked] = noise_floor(self._fitted, self._null_draws, *asked)
        return self._floors[asked]

    @functools.cached_property
    def _null_draws(self) -> list[list[Estimate]]:
        return null_draws(self._fitted)

    @full_precision
    def epsilon_for_shift(self, shift: float = 0.1) -> float:
        """Returns the ε that tolerates a shift of the data by `shift` standard deviations.

        The result is the MMD² of that shift on the built-in axis where it is smallest, so a larger shift along any one
        axis exceeds it. On heavy-tailed or mostly-zero data, it is capped near the value for Gaussian data.
        """
        return shift_mmd2(self._fitted.index, check_number("shift", shift), self._fitted.axes)

    @full_precision
    def plot(self, generated: Any) -> Figure:
        """Draws the densities on the worst axes, and the samples that differ most. Needs matplotlib."""
        from ._show.figures import plot_diagnostics

        return plot_diagnostics(self._fitted, self._evaluate(generated, to_show=True))

    @full_precision
    def save_report(self, generated: Any, path: str | os.PathLike[str], *, real_samples: bool = False) -> None:
        """Compares the samples, and writes the result as one HTML page to look at and share. Needs matplotlib.

        The page is under 1 MB, and has no script and no link to another file.

        Args:
            generated: The samples, in any form that `compare` takes. A dict of several generators' samples, as `rank`
                takes it, adds their ranking, and the rest of the page is then about the best one.
            path: The file to write, such as "report.html". An earlier file of that name is replaced.
            real_samples: Whether the page shows some real samples. By default it shows the real data only in aggregate
                and by row number, and leaves out generated samples that are copies.
        """
        from ._show.page import write_page

        path, real_samples = check_file(path), bool(check_flag("real_samples", real_samples))
        if not are_candidates(generated, self._fitted.reader):
            write_page(path, self._fitted, self._evaluate(generated, to_show=True), real_samples=real_samples)
            return
        contest = self._contest(generated, to_show=True)
        assert contest.best is not None
        write_page(path, self._fitted, *contest.best, contest.ranking(), real_samples=real_samples)

    @full_precision
    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the reference to a file, so that a later run does not need the real data or its features.

        The file holds real rows, so guard it as you guard the data. Functions and keys are not stored. With `features`
        or `extra_axes`, `load` uses four real samples to tell whether those functions have changed.
        """
        save(self._fitted, Path(path))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        features: Callable[[Tensor], Any] | str | os.PathLike[str] | None = None,
        device: torch.device | str | None = None,
        key: Key = None,
        labels: Key = None,
        groups: Key = None,
        condition: Key = None,
        extra_axes: Functions | None = None,
        constraints: Functions | None = None,
    ) -> Reference:
        """Reads what `save` wrote, by default onto the CPU. Pass the same functions and keys, which are not stored.

        An `Encoder` is rebuilt from its stored name and settings. If its folder has moved, pass that as `features`.
        """
        given: ReferenceOptions = {"features": features, "device": device, "key": key, "labels": labels}
        given |= {"groups": groups, "condition": condition, "extra_axes": extra_axes, "constraints": constraints}
        access = check_options(given, seed=0).access
        return reference_of(from_saved(read_state(path), access))

    def __repr__(self) -> str:
        return f"Reference(n={self.n}, axes={self.axes})"


def reference_of(fitted: Fitted) -> Reference:
    reference = Reference.__new__(Reference)
    reference._hold(fitted)
    return reference


def fitted_of(reference: Reference) -> Fitted:
    """What the monitor and the command work with. Users need only the facade."""
    return reference._fitted
