"""`Reference`: the real data, fitted and indexed once for many comparisons."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from ._axes.kernels import resolution_of
from ._common.checks import MIN_SAMPLES, check_flag, check_integer, check_number, listed, warn
from ._common.files import check_file
from ._common.isolation import full_precision
from ._common.tensors import fast_mode
from ._compare.generated_checks import GeneratedDataChecks
from ._compare.influence import Contest, sample_scores
from ._compare.measurements import moments_of
from ._compare.metrics import RealFeatures, read_features, real_features
from ._compare.project import compare_all
from ._compare.samples import Evaluation, PreviewSamples, ShownSamples
from ._data.batches import Key
from ._data.functions import NAMED_FUNCTIONS, Access, Functions
from ._data.reader import Reader
from ._data.rows import rows_in_memory
from ._data.schema import Block
from ._data.sources import are_candidates, file_names
from ._estimate import Estimate
from ._estimate.ranks import Resolution
from ._model.calibration import noise_floor, null_draws, shift_mmd2
from ._model.fit import Parts, RetainedRows, fit, stored_parts
from ._model.identity import Identity, check_signatures, signatures_of
from ._model.independence import few_groups
from ._model.options import ReferenceOptions, check_options, lists_reference_options
from ._model.setup import set_up
from ._report import RankedCandidate, Report, SampleScores
from ._store.envelope import opened, read_state, versioned, write_state
from .warnings import GroupsWarning, IgnoredColumnWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WHY_LEFT_OUT = (
    "Such a column holds identifiers or free text. To have it compared, turn it into an amount or a few categories."
)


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
        parts, shown = set_up(real, *check_options(options, seed))
        self._assign(parts)
        self._shown, self._file_names = shown, file_names(real)
        if self._detectors.order is None and (note := few_groups(self)):
            warn(note[0].lower() + note[1:], GroupsWarning)
        if self._left_out:
            warn(f"{listed(self._left_out)} left out. {_WHY_LEFT_OUT}", IgnoredColumnWarning)

    @staticmethod
    def _of(parts: Parts) -> Reference:
        reference = Reference.__new__(Reference)
        reference._assign(parts)
        return reference

    def _assign(self, parts: Parts) -> None:
        self._settings, self._reader, self._profile = parts.settings, parts.reader, parts.profile
        self._detectors, self._index, self._embedding = parts.detectors, parts.index, parts.embedding
        self._explained_variance, self._fingerprint = parts.explained_variance, parts.fingerprint
        self._scored, self._set_up_notes = parts.scored, parts.notes
        self._device = parts.index.values.device
        self._names = tuple(axis.name for axis in parts.detectors.axes)
        self._aspects = tuple(axis.role.aspect for axis in parts.detectors.axes)
        if parts.embedding is not None:  # This axis comes last, so that the others are numbered as in the index.
            names = ("embedding" + "_" * count for count in itertools.count())
            self._names += (next(name for name in names if name not in self._names),)
            self._aspects += ("embedding",)
        self._moments = moments_of(parts.index.values)
        self._checks = GeneratedDataChecks(parts.reader, parts.profile, parts.settings.kind)
        self._command_options: dict[str, Any] = {}  # How the command has read the real files.
        self._floors: dict[tuple[int, float, bool], float] = {}
        self._retained, self._shown, self._file_names = parts.retained, ShownSamples(), list[str]()
        self._real_features: RealFeatures | None = None

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the axes."""
        return self._names

    @property
    def n(self) -> int:
        """The number of real rows that samples are compared with. The rows that the axes are fitted on do not count."""
        return self._index.values.shape[1]

    @property
    def explained_variance(self) -> float:
        """The share of the scored rows' variance that lies along the components."""
        return self._explained_variance

    @full_precision
    def compare(self, generated: Any) -> Report:
        """Compares generated samples with the real data. They may have any form that `real` may have."""
        plain = type(generated) is Tensor and self._reader.runs_no_function and self._device.type == "cpu"
        with fast_mode(generated) if plain else nullcontext():
            return compare_all(self, generated)[1]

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
        return self._rank(candidates, keep_samples=False).ranking()

    def _rank(self, candidates: Mapping[str, Any], keep_samples: bool) -> Contest:
        self._check_has_rows("a ranking")
        contest = Contest(self)
        for name, generated in candidates.items():
            self._checks.start_afresh()  # Each candidate gets its own warnings.
            try:
                contest.add(name, self._evaluate(generated, keep_samples))
            except (TypeError, ValueError) as error:
                if type(error) not in (TypeError, ValueError):  # The user's own code has raised it.
                    raise
                raise type(error)(f"candidate {name!r}: {error}") from error
        return contest

    @full_precision
    def sample_scores(self, generated: Any) -> SampleScores:
        """Says which samples are least like the real data, which real rows are most missed, and which are copied."""
        self._check_has_rows("sample_scores")
        return sample_scores(self, *compare_all(self, generated))

    @full_precision
    def metrics(self, generated: Any) -> dict[str, float]:
        """Computes the usual metrics of generated images, on the features of all real rows.

        Returns:
            "fd", the Fréchet distance; "kid", the unbiased MMD² under KID's kernel on all rows; "kid_std", its standard
            error; and "precision", "recall", "density" and "coverage", with 5 nearest neighbours.
        """
        real = self._features_for_metrics()
        return real.metrics(read_features(self, generated).blocks())

    @full_precision
    def _features_for_metrics(self) -> RealFeatures:
        if self._real_features is None:
            self._real_features = real_features(self)
        return self._real_features

    @full_precision
    def _evaluate(self, generated: Any, keep_samples: bool, *also: Callable[[Block], None]) -> Evaluation:
        """Compares, and can keep samples to show. The functions `also` get each block of samples."""
        shown = ShownSamples()
        preview = PreviewSamples(*also, *[functools.partial(shown.add, reader=self._reader)] * keep_samples)
        projections, report = compare_all(self, generated, preview)
        return Evaluation(report, projections, shown, file_names(generated))

    def _check_has_rows(self, method: str) -> None:
        if self._scored is None:
            raise RuntimeError(
                f"{method} needs to know which real row each stored value came from, and this reference was stored by "
                "a release before 0.6, which did not record that. Build the reference again from the real data."
            )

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
            independent = self._index.independent + ([] if self._embedding is None else [self._embedding.independent])
            self._floors[asked] = noise_floor(self._null_draws, independent, self.n, *asked)
        return self._floors[asked]

    @functools.cached_property
    def _resolution(self) -> Resolution:
        numbers = None if self._scored is None else self._scored.numbers
        return resolution_of(self._index, self._detectors.axes, self._detectors.scaler.is_scaled, numbers)

    @functools.cached_property
    def _independent(self) -> float:
        """The number of independent rows that the scored rows are worth on a usual axis."""
        return self.n * float(self._resolution.worth.median())

    @property
    def _left_out(self) -> list[str]:
        """The quoted names of the columns that are not compared. An id that gives the groups has a note of its own."""
        return [repr(name) for name in self._reader.schema.unused if name != self._reader.schema.subject]

    @functools.cached_property
    def _notes(self) -> list[str]:
        """What every report should say about the real data."""
        names = self._left_out
        left_out = f"{listed(names, most=len(names))} not compared. {_WHY_LEFT_OUT}" if names else None
        return list(filter(None, [left_out, *self._set_up_notes, few_groups(self)]))

    @functools.cached_property
    def _has_columns(self) -> bool:
        """Whether a sample is a row of columns, so that it has no noise or detail to speak of."""
        schema, axes = self._reader.schema, self._detectors.axes
        has_texture = any(axis.role.aspect == "texture" for axis in axes)
        return (
            schema.is_table
            or schema.columns is not None
            or (not has_texture and any(a.column is not None for a in axes))
        )

    @functools.cached_property
    def _null_draws(self) -> list[list[Estimate]]:
        return null_draws(self._index, self._embedding)

    @full_precision
    def epsilon_for_shift(self, shift: float = 0.1) -> float:
        """Returns the ε that tolerates a shift of the data by `shift` standard deviations.

        The result is the MMD² of that shift on the built-in axis where it is smallest, so a larger shift along any one
        axis exceeds it. On heavy-tailed or mostly-zero data, it is capped near the value for Gaussian data.
        """
        return shift_mmd2(self._index, check_number("shift", shift), self._detectors.axes)

    @full_precision
    def plot(self, generated: Any) -> Figure:
        """Draws the densities on the worst axes, and the samples that differ most. Needs matplotlib."""
        from ._show.figures import plot_diagnostics

        return plot_diagnostics(self, self._evaluate(generated, keep_samples=True))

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
        if not are_candidates(generated, self._reader):
            write_page(path, self, self._evaluate(generated, keep_samples=True), real_samples=real_samples)
            return
        contest = self._rank(generated, keep_samples=True)
        write_page(path, self, *contest.best(), contest.ranking(), real_samples=real_samples)

    @full_precision
    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the reference to a file, so that a later run does not need the real data or its features.

        The file holds real rows, so guard it as you guard the data. Functions and keys are not stored. With `features`
        or `extra_axes`, `load` uses four real samples to tell whether those functions have changed.
        """
        is_embedding, rows = self._settings.kind == "embedding" or self._embedding is not None, None
        if self._retained is not None and (self._settings.thorough or is_embedding):  # For the critic and the metrics.
            rows = self._retained.state(is_embedding)
        state = self._state(retained=rows, command=self._command_options, **signatures_of(self._reader))
        write_state(state, Path(path))

    @classmethod
    @full_precision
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
        return Reference._from_saved(read_state(path), access)

    @staticmethod
    def _from_saved(saved: Any, access: Access) -> Reference:
        """Rebuilds a reference from the content of a file that `save` wrote."""
        place = torch.empty(0, device=access.device or "cpu").device  # A missing device must not look like damage.
        with opened("Reference", saved) as state:
            reference = Reference._of(stored_parts(state, Reader(access), place))
            reference._retained = state["retained"] and RetainedRows.from_state(state["retained"])
            signatures, examples = state["signatures"], state["examples"]
            reference._command_options = state["command"]
        for option in NAMED_FUNCTIONS:
            if new := [name for name in getattr(access, option) if name not in state[option]]:
                raise ValueError(
                    f"the reference was built without {option}[{new[0]!r}], which needs the real data. Leave it out, "
                    "or build the reference again."
                )
        if examples is not None:
            reference._reader.examples = check_signatures(reference._reader, signatures, **examples)
        return reference

    def __repr__(self) -> str:
        return f"Reference(n={self.n}, axes={self.axes})"

    @functools.cached_property
    def _identity(self) -> Identity:
        return Identity.of(self)

    def _state(self, **more: Any) -> dict[str, Any]:
        rows = {"numbers": None, "row_count": 0, "starts": None} if self._scored is None else self._scored.state()
        return versioned(
            "Reference",
            settings=dataclasses.asdict(self._settings),
            **self._reader.access.state(),
            profile={**self._reader.schema.state(), **self._profile.state()},
            axes=self._detectors.state(),
            **(self._index.state() | rows),
            embedding=None if self._embedding is None else self._embedding.state(),
            explained_variance=self._explained_variance,
            fingerprint=self._fingerprint,
            notes=self._set_up_notes,
            **more,
        )

    @staticmethod
    def _from_state(stored: Mapping[str, Any], like: Reader, device: torch.device) -> Reference:
        """Rebuilds a reference from `_state()`. It takes the user's functions from the reader `like`."""
        with opened("Reference", stored) as state:
            return Reference._of(stored_parts(state, like, device))

    def _on_principal_axes(self) -> Reference:
        """A reference with the paper's axes, fitted on the real rows that this one has retained."""
        if self._retained is None:
            raise RuntimeError("this reference holds no real rows to fit other axes on. Build it from the real data.")
        rows = self._retained.rows
        rows = rows if self._reader.access.groups is not None else dataclasses.replace(rows, groups=None)
        settings = dataclasses.replace(self._settings, thorough=False)
        parts = fit(rows_in_memory(rows, self._device), self._reader, self._profile, settings)[0]
        return Reference._of(dataclasses.replace(parts, fingerprint=self._fingerprint, retained=self._retained))
