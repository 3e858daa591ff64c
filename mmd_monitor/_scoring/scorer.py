"""The working part of a `Reference`: from generated batches to projections, and from those to a report."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._axes.family import Settings
from .._checks import LIMITS, MIN_SAMPLES, check_count
from .._data.batches import Encoder
from .._data.profile import Profile
from .._data.sources import batches_of, open_rows
from .._data.streams import Block, Rows, has_length
from .._estimate import Estimate
from .._isolation.arithmetic import in_callers_precision
from .._isolation.randomness import private_rng
from .._kernel.table import Table
from .._preparing.fitting import Fitted, Spare, fit
from .._preparing.survey import Survey, survey_generated
from .._report import Report, explained
from .._state import differences, opened, stamped
from .._tensors import all_finite, float64_device
from .axes import Axes
from .calibration import null_draws
from .gallery import Gallery
from .identity import Identity, same_data

_NAMING = ("marginal", "labels")
_FEW_VALUES = 2**13  # `std_mean` is one call, but slow for each value.


class Scorer:
    """Its `values` are projections of shape (axes, rows), with one more row if it looks for copies."""

    def __init__(self, settings: Settings, encoder: Encoder, fitted: Fitted) -> None:
        self.settings, self.encoder, self.axes = settings, encoder, fitted.axes
        self.described = self.axes.described()
        self.names = tuple(axis.name for axis in self.described)
        self.explained_variance, self.fingerprint = fitted.explained_variance, fitted.fingerprint
        self.table = Table(fitted.values, fitted.bandwidths, fitted.weights)
        self.device, self.n = fitted.values.device, fitted.values.shape[1]
        self._moments, self._looks = _summary(self.table.values)[0], 0
        # Real rows, which stay in memory and are never stored.
        self.gallery = Gallery()
        self.spare: Spare | None = None

    @classmethod
    def build(cls, real: Any, settings: Settings, thorough: bool | None, encoder: Encoder, max_stream: int) -> Scorer:
        """If `thorough` is None, the form of `real` decides."""
        gallery, survey = Gallery(), Survey(encoder)

        def watch(block: Block) -> None:
            gallery.add(block)
            survey.add(block)

        with private_rng(settings.seed, "real"), open_rows(real, encoder, max_stream) as rows:
            check_count("real", len(rows.numbers))
            sums = encoder.real.sums
            probe = next(rows.read(rows.numbers[:MIN_SAMPLES]))
            encoder.real.sums = sums  # These rows are read again.
            if thorough is None:
                table = encoder.real.columns is not None or encoder.real.kinds is not None
                thorough = table and settings.fit_fraction > 0
            settings = dataclasses.replace(settings, thorough=thorough)
            fitted, spare, marks = fit(rows, probe, settings, encoder, watch)
        scorer = cls(settings, encoder, fitted)
        scorer.gallery, scorer.spare = gallery, spare
        survey.conclude(settings, marks)
        return scorer

    def thorough(self, most: int) -> Scorer:
        """A scorer with the thorough axes: this one, or one from its spare rows that scores about `most` of them."""
        if self.settings.thorough:
            return self
        if self.spare is None:
            raise RuntimeError(
                "this reference was read from stored state, which holds no real rows for the thorough axes. "
                "Build it from the real data, or save one that was made with thorough=True."
            )
        settings = dataclasses.replace(self.settings, thorough=True, residual=True, bandwidth=None, fit_fraction=0.2)
        (kept, population), encoder = self.spare, self.encoder.like(self.encoder.real)

        def read(numbers: Tensor) -> Iterator[Block]:
            for part in numbers.split(encoder.block_rows(kept)):
                yield Block(kept[part].to(self.device), tuple(encoder.real.shape or ()))

        rows = Rows(torch.arange(len(kept), device="cpu"), read)
        fitted, _, _ = fit(rows, next(read(rows.numbers[:1])), settings, encoder, lambda _: None, population, most)
        return Scorer(settings, encoder, fitted)

    @functools.cached_property
    def null_draws(self) -> list[list[Estimate]]:
        return null_draws(self.table)

    def project(self, batch: Any, gallery: Gallery | None = None, asked: int | None = None) -> Tensor:
        """From one generated batch to values. On the default axes it does not wait for the device."""
        parts = []
        for block in self.encoder(batch, "generated", asked):
            if gallery is not None:
                gallery.add(block)
            parts.append(self.axes.project(block.values))
        return self.join(parts)

    def project_all(self, generated: Any, gallery: Gallery | None = None, expected: int = 0) -> Tensor:
        """Data that has no length may be endless. It is an error past a limit, or past `expected` if that is more."""
        if isinstance(generated, Tensor | np.ndarray) and self.encoder.features is None:
            return self.project(generated, gallery)  # None of the user's code runs, so skip saving the generators.
        limit = max(min(LIMITS["generated"], LIMITS["projections"] // len(self.names)), expected)
        parts, count = [], 0
        with private_rng(self.settings.seed, "generated"):
            batches = batches_of(generated, self.encoder, "generated")
            endless = not (has_length(generated) or has_length(batches))
            for batch in in_callers_precision(batches):
                parts.append(self.project(batch, gallery).clone())
                count += max(parts[-1].shape[1], 1)
                if endless and count > limit:
                    raise ValueError(
                        f"generated has no length, and goes on past the limit of {limit:,} samples. Take a part with "
                        "itertools.islice, or pass a list or a Dataset, which may have any length."
                    )
        return self.join(parts)

    def look_due(self) -> bool:
        """Counts a comparison. The checks see the first, second, fourth, …, since a range shows only after a while."""
        self._looks += 1
        return self._looks.bit_count() == 1

    def look_at(self, gallery: Gallery) -> None:
        survey_generated(self.encoder, gallery)

    def join(self, parts: list[Tensor]) -> Tensor:
        """They stay on the generated samples' device, since a move to the CPU would wait for it."""
        if len(parts) == 1:
            return parts[0]
        if not parts:
            return self.table.values.new_zeros(len(self.names) + (self.axes.copies is not None), 0)
        return torch.cat([part.to(parts[-1].device) for part in parts], 1)

    def report(self, values: Tensor, step: int | None, batch_size: int = 0) -> Report:
        """Values that are not all finite get an infinite bound. `batch_size` is that of the sampler, if any."""
        values, copies, m = values.to(self.device), self.axes.copies, values.shape[1]
        moments, repeats = _summary(values, batch_size)
        if repeats:
            self.encoder.mistakes.repeated_batch(batch_size)
        if not (all(math.isfinite(mean) for mean, _ in moments) or all_finite(values)):
            axes = {
                n: Estimate(math.inf, 0.0, 0.0, self.n, m, s)
                for n, s in zip(self.names, self.table.bandwidths, strict=True)
            }
            return explained(
                axes, step, None if copies is None else 0.0, {self.names[0]: "the samples hold NaN or infinity"}
            )
        estimates = self.table.compare(values[: len(self.names)])
        readings, telling = {}, self.telling(estimates)
        culprits = self.axes.culprits(values) if telling else {}
        for i in telling:
            (mean, spread), (real_mean, real_spread) = moments[i], self._moments[i]
            unit = real_spread or self.table.bandwidths[i] / 10
            name, role, subject, _ = self.described[i]
            readings[name] = role.reading(
                culprits.get(i, subject), (mean - real_mean) / unit, spread / unit if real_spread else 1 + spread / unit
            )
        copied = None if copies is None else copies.share(moments[-1][0], m)
        return explained(dict(zip(self.names, estimates, strict=True)), step, copied, readings)

    def telling(self, estimates: list[Estimate]) -> list[int]:
        """The axes that plainly differ. Each group's worst lead, and first a column or class, as the likely cause."""
        order = [i for i, e in enumerate(estimates) if e.mmd2 > 3 * e.std]
        if len(order) < 2:
            return order
        order.sort(key=lambda i: -estimates[i].upper())
        leaders = {self.described[i].role.group: i for i in reversed(order) if not self.described[i].role.blunt}
        first = sorted(leaders.values(), key=lambda i: (self.described[i].role.group not in _NAMING, order.index(i)))
        return list(dict.fromkeys(first + order))

    def state(self) -> dict[str, Any]:
        encoder = self.encoder
        return stamped(
            "Reference",
            settings=dataclasses.asdict(self.settings),
            has_features=encoder.features is not None,
            has_labels=encoder.labels is not None,
            profile=encoder.real.state(),
            axes=self.axes.state(),
            bandwidths=list(self.table.bandwidths),
            weights=list(self.table.weights),
            values=self.table.values.cpu(),
            explained_variance=self.explained_variance,
            fingerprint=list(self.fingerprint),
        )

    @classmethod
    def from_state(cls, stored: Mapping[str, Any], like: Encoder, device: torch.device) -> Scorer:
        """The scorer that `stored` describes, with the functions of `like`, which state cannot hold."""
        with opened("Reference", stored) as state:
            for name in ("features", "labels"):
                if state[f"has_{name}"] != (getattr(like, name) is not None):
                    had, remedy = ("with", "Pass the same") if state[f"has_{name}"] else ("without", "Leave out")
                    raise ValueError(f"the reference was built {had} {name}. {remedy} {name}=.")
            encoder = like.like(Profile(**state["profile"]))
            axes, values = Axes.from_state(state["axes"]), state["values"].to(float64_device(device))
            fitted = Fitted(
                axes, state["bandwidths"], state["weights"], values, state["explained_variance"], state["fingerprint"]
            )
            return cls(Settings(**state["settings"]), encoder, fitted)

    @property
    def identity(self) -> Identity:
        real = self.encoder.real
        computed = self.encoder.features is not None and real.columns is None
        return Identity(self.fingerprint, computed, real.sums if real.rows else None)

    def differences(self, saved: Scorer) -> list[str]:
        settings = dataclasses.asdict(self.settings)
        if self.encoder.real.columns is not None and saved.encoder.real.columns is None:
            del settings["thorough"]  # Format 1 read a DataFrame as an array, and such a run goes on as it began.
        found = differences(dataclasses.asdict(saved.settings), settings)
        if not same_data(saved.identity, self.identity):
            before, now = saved.fingerprint[0], self.fingerprint[0]
            detail = "their values differ" if before == now else f"{before:,} samples against {now:,}"
            found.append(f"it was made from different real data or features ({detail})")
        return found


def _summary(values: Tensor, period: int = 0) -> tuple[list[list[float]], bool]:
    """Each axis's mean and standard deviation, and whether the first `period` samples recur, in one wait."""
    if values.numel() <= _FEW_VALUES:
        spread, mean = torch.std_mean(values, 1, correction=0)
    else:
        mean = values.mean(1)
        spread = torch.linalg.vector_norm(values - mean[:, None], dim=1) / values.shape[1] ** 0.5
    parts = [mean, spread]
    if 1 < period <= values.shape[1] // 2:
        # Small batches could agree by chance, and a collapsed generator's equal samples are another matter.
        batches = values[:, : max(min(values.shape[1], 512) // period, 2) * period].unflatten(1, (-1, period))
        same = (batches == batches[:, :1]).all() & (batches[:, 0] != batches[:, 0, :1]).any()
        parts.append(same.to(values.dtype).expand_as(mean))
    rows = torch.stack(parts, 1).tolist()
    return [row[:2] for row in rows], any(rows[0][2:])
