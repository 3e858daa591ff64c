"""The detectors that each kind of data gets, the fitted `DetectorSet`, and the `Projections` that it computes."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._axes.conditions import Condition, JoinedColumns, Labels
from .._axes.custom import Constraints, ExtraAxes
from .._axes.dependence import Curves, Delays, Dependence
from .._axes.derived import Calendar, LinearRelations, Rounding, SmallestStep
from .._axes.describe import Quantity, Units, describe_levels, describe_values
from .._axes.distribution import Neighbours, NeighboursAndOutliers, Principal, Regions, ScaledPrincipal, WholeEmbedding
from .._axes.family import Axis, AxisValues, Detector, Explanation, FailedCheck, Spectra
from .._axes.kernels import WEIGHING_ROWS, kernels_by_role
from .._axes.marginals import Cells, Channels, Columns
from .._axes.recordings import Gaps, Intervals, Lengths
from .._axes.texture import Peaks, Texture
from .._checks.constraints import LearnedConstraints
from .._checks.copies import Copies, PartialCopies
from .._checks.missing import LostCategories, LostClusters
from .._checks.order import Order
from .._checks.replays import Replays
from .._common.tensors import Rowwise
from .._data.arrays import ArrayScaler, DataKind
from .._data.scaler import IdentityScaler, Points, Scaler, TableScaler
from .._data.schema import Block, Origins, Schema
from .._data.split import HeldOut
from .._report import Finding

_KERNEL_POINTS = 2**21  # The most projections for choosing the kernels. It binds only with hundreds of axes.

_ANY = set(DataKind)
_ARRAYS = _ANY - {DataKind.TABLE}
_SIGNALS = {DataKind.SERIES, DataKind.IMAGES}
_WITH_COLUMNS = {DataKind.VECTORS, *_SIGNALS}  # A flat series or image may have columns beside it.

PAPER: list[type[Detector]] = [Principal, Labels, Condition, Gaps, Intervals, Lengths, ExtraAxes, Constraints]
# Detectors share one random generator. Put a new one just before `ExtraAxes`, so that it changes no other's draws.
THOROUGH: list[tuple[type[Detector], set[DataKind]]] = [
    (ScaledPrincipal, _ANY),
    (Regions, _ANY),
    (NeighboursAndOutliers, _ARRAYS),
    (Neighbours, {DataKind.TABLE}),  # A table's columns have their own flags for outliers.
    (Columns, _WITH_COLUMNS),
    (Channels, _SIGNALS),
    (Cells, {DataKind.TABLE}),
    (Dependence, _WITH_COLUMNS | {DataKind.TABLE}),
    (Curves, {DataKind.VECTORS, DataKind.TABLE}),
    (Texture, _ARRAYS),  # Like `Peaks`, it applies to series and images, also behind an encoder.
    (Delays, {DataKind.SERIES}),
    (JoinedColumns, _SIGNALS),
    (Labels, _ANY),
    (Condition, _ANY),
    (Copies, _ANY),
    (PartialCopies, {DataKind.VECTORS, DataKind.SERIES, DataKind.TABLE}),
    (LearnedConstraints, _ANY - {DataKind.EMBEDDING}),
    (LostCategories, _ANY),
    (LostClusters, _ANY),
    (Peaks, _ARRAYS),
    (Rounding, {DataKind.VECTORS, DataKind.TABLE}),
    (Calendar, {DataKind.TABLE}),
    (LinearRelations, {DataKind.VECTORS, DataKind.TABLE}),
    (SmallestStep, {DataKind.SERIES}),
    (WholeEmbedding, {DataKind.EMBEDDING}),
    (Gaps, _ANY),  # These four apply to windows of recordings.
    (Intervals, _ANY),
    (Lengths, _ANY),
    (Replays, _ANY),
    (ExtraAxes, _ANY),
    (Constraints, _ANY),
]
# Classes that differ only in how they are fitted share a stored name, and any of them can rebuild the state.
_BY_STORED_NAME = {detector.stored_name: detector for detector, _ in THOROUGH} | {Order.stored_name: Order}


@dataclass
class Projections(Rowwise):
    """The axis values and marks of generated samples. Each field has the samples along its last dimension."""

    row_dim = -1
    values: Tensor  # (axes, rows)
    marks: Tensor | None = None  # (marks, rows): the marks of the counted checks.
    vectors: Tensor | None = None  # (features, rows): whole embeddings, from `WholeEmbedding.vectors`.
    origins: Tensor | None = None  # (2, rows): for windows of recordings, the first two fields of `Origins`.

    def stacked(self) -> Tensor:
        """All fields as one tensor, which is how they are stored and sent to other ranks."""
        return torch.cat([part.to(self.values) for part in self.tensors().values()])


class DetectorSet:
    """A scaler and the detectors that were fitted with it.

    It projects each block on the block's own device, so that only the projections need to move.
    """

    def __init__(self, scaler: Scaler, detectors: Sequence[Detector]) -> None:
        self.scaler, self.detectors = scaler, detectors
        self._with_axes = _with_rows(detectors, [len(detector.axes) for detector in detectors])
        self._with_marks = _with_rows(detectors, [detector.mark_count for detector in detectors])
        self.embedding = next((detector for detector in detectors if isinstance(detector, WholeEmbedding)), None)
        self.order = next((detector for detector in detectors if isinstance(detector, Order)), None)
        self._has_windows = any(isinstance(detector, Gaps) for detector in detectors)
        self._on_device: dict[torch.device, DetectorSet] = {}

    @classmethod
    def fit(cls, held_out: HeldOut, order: Order | None) -> DetectorSet:
        thorough = [detector for detector, kinds in THOROUGH if held_out.structure.kind in kinds]
        chosen = thorough if held_out.settings.thorough else PAPER
        fitted = [each for detector in chosen for each in detector.fit(held_out)]
        return cls(held_out.scaler, fitted if order is None else [*fitted, order])

    def fit_kernels(self, held_out: HeldOut) -> tuple[list[float], list[float]]:
        """The bandwidth and the weight of each axis's kernel."""
        own = [(detector, detector.bandwidths(held_out)) for detector, _ in self._with_axes]
        others = DetectorSet(self.scaler, [detector for detector, bandwidths in own if bandwidths is None])
        by_role = iter(others._kernels_by_role(held_out))
        kernels = []
        for detector, bandwidths in own:
            kernels += [next(by_role) for _ in detector.axes] if bandwidths is None else [(b, 1.0) for b in bandwidths]
        return [bandwidth for bandwidth, _ in kernels], [weight for _, weight in kernels]

    def _kernels_by_role(self, held_out: HeldOut) -> list[tuple[float, float]]:
        if not self.detectors:
            return []
        points = held_out.all_points[: max(_KERNEL_POINTS // len(self.axes), WEIGHING_ROWS)]
        parts = points.split(held_out.reader.block_rows(points.block.width))
        return kernels_by_role(torch.cat([self.values(part) for part in parts], 1), self.axes, held_out)

    def observe(self, points: Points, scored: bool) -> None:
        for detector in self.detectors:
            detector.observe(points, scored)

    def finish(self) -> DetectorSet:
        finished = (detector.finish() for detector in self.detectors)
        return DetectorSet(self.scaler, [detector for detector in finished if detector is not None])

    @functools.cached_property
    def axes(self) -> list[Axis]:
        """The axes that are numbers. A duplicate name gets an underscore.

        Extra axes keep their names first, and then a table's columns.
        """
        axes, taken = [axis for detector in self.detectors for axis in detector.axes], set()
        for i in sorted(range(len(axes)), key=lambda i: (axes[i].role.aspect != "custom", not axes[i].given)):
            while axes[i].name in taken:
                axes[i] = axes[i]._replace(name=f"{axes[i].name}_")
            taken.add(axes[i].name)
        return axes

    def on(self, device: torch.device) -> DetectorSet:
        """The same scaler and detectors, with their tensors on this device."""
        if device not in self._on_device:
            self._on_device[device] = DetectorSet(self.scaler.to(device), [each.to(device) for each in self.detectors])
        return self._on_device[device]

    def project(self, block: Block) -> Projections:
        local = self.on(block.values.device)
        points = local.scaler(block)
        marks = [detector.mark(points, local.scaler).float() for detector, _ in local._with_marks]
        vectors = None if local.embedding is None else local.embedding.vectors(block.values).T
        origins = torch.stack(Origins.of(block)[:2]) if self._has_windows else None
        return Projections(local.values(points), torch.cat(marks) if marks else None, vectors, origins)

    def values(self, points: Points) -> Tensor:
        """The values on each axis, shaped (axes, rows)."""
        parts = [detector.project(points) for detector, _ in self._with_axes]
        if len(parts) == 1:
            return parts[0]
        # Rounding to float32 loses nothing that scaled samples hold, and float32 sorts faster.
        return torch.cat([part.float() for part in parts] if self.scaler.is_scaled else parts)

    def no_projections(self, like: Tensor) -> Projections:
        """The projections of no samples, with the dtype and the device of the real values `like`."""
        return self.unstacked(like.new_zeros(sum(self._stacked_rows), 0))

    def unstacked(self, stacked: Tensor) -> Projections:
        """The inverse of `Projections.stacked`."""
        values, *others = stacked.split(self._stacked_rows)
        return Projections(values, *(part if len(part) else None for part in others))

    @functools.cached_property
    def _stacked_rows(self) -> list[int]:
        marks = sum(detector.mark_count for detector in self.detectors)
        return [
            len(self.axes),
            marks,
            0 if self.embedding is None else len(self.embedding.centre),
            2 * self._has_windows,
        ]

    def explain(
        self, wanted: Sequence[int], real: Tensor, generated: Tensor, some: Block | None, schema: Schema
    ) -> dict[int, Explanation]:
        """Returns accounts of the `wanted` axes, by index. `real` is sorted, and `some` holds a few samples."""
        local, found = self.on(generated.device), dict[int, Explanation]()
        asked = [
            (detector, rows, own)
            for detector, rows in local._with_axes
            if type(detector).explain is not Detector.explain
            and (own := [i - rows.start for i in wanted if rows.start <= i < rows.stop])
        ]
        has_points = bool(asked) and self.scaler.is_scaled
        points = local.scaler(some.bare().to(generated.device)) if has_points and some is not None else None
        for detector, rows, own in asked:
            values = AxisValues(own, real[rows], generated[rows], points, self.scaler, schema)
            found |= {rows.start + i: explanation for i, explanation in detector.explain(values).items()}
        for i in wanted:
            if i not in found and (explanation := self._describe(self.axes[i], real[i], generated[i], schema)):
                found[i] = explanation
        return found

    def _describe(self, axis: Axis, real: Tensor, generated: Tensor, schema: Schema) -> Explanation | None:
        if not axis.has_own_figures:
            return None
        if axis.column is not None and not axis.levels:
            return describe_values(axis, real, generated, Units.of_column(axis, self.scaler, schema))
        return describe_levels(axis, real, generated) if axis.subjects or axis.role.is_rule else None

    def quantity(self, axis: int, values: Tensor, schema: Schema) -> Quantity | None:
        """Says how to show an axis in the user's units, if it has any. `values` is shaped (all axes, rows)."""
        owner, rows = self._owner(axis)
        if quantity := owner.quantity(axis - rows.start, values[rows], self.scaler, schema):
            return quantity
        own = self.axes[axis]
        if own.column is None or own.role.discrete:
            return None
        return Quantity(own.subjects[0] if own.subjects else "value", Units.of_column(own, self.scaler, schema))

    def _owner(self, axis: int) -> tuple[Detector, slice]:
        return next((detector, rows) for detector, rows in self._with_axes if axis < rows.stop)

    def spectra(self, axis: int, some: Block | None) -> Spectra | None:
        """The spectra of the real samples and of `some`, if the axis with this index measures texture."""
        if some is None or self.axes[axis].role.topic != "texture":
            return None
        local = self.on(some.values.device)
        owner, _ = local._owner(axis)
        points = local.scaler(some)
        return next(filter(None, (detector.spectra(points) for detector in [owner, *local.detectors])), None)

    def count(
        self, marks: Tensor | None, failed_before: Sequence[Finding], independence: float = 1.0
    ) -> tuple[float | None, list[FailedCheck]]:
        """Runs the counted checks. Returns the share of copies, if any detector looks for those, and the findings."""
        if marks is None:
            return None, []
        marks, shares, findings = marks.cpu(), [], list[FailedCheck]()
        for detector, rows in self._with_marks:
            shares.append(detector.copied(marks[rows], independence))
            findings[:0] = detector.findings(marks[rows], failed_before, independence)  # The user's own come first.
        return max((share for share in shares if share is not None), default=None), findings

    def notes(self, marks: Tensor | None) -> list[str]:
        if marks is None or not self._has_windows:
            return []
        marks = marks.cpu()
        return [note for detector, rows in self._with_marks for note in detector.notes(marks[rows])]

    def blocks(self, projections: Projections) -> Tensor | None:
        """Returns each sample's block, numbered from zero on the CPU, or None if all samples are independent."""
        if self.order is not None and projections.marks is not None:
            return self.order.blocks(projections.values, projections.marks[-1:])  # It is the last detector.
        if projections.origins is None or not projections.origins[0].any():
            return None
        first_rows = torch.arange(len(projections), device="cpu") - projections.origins[0].cpu().long()
        return first_rows.unique(return_inverse=True)[1]

    def lengths(self, marks: Tensor | None) -> tuple[Tensor, Tensor] | None:
        """The lengths of the real and of the generated recordings, if the data is recordings."""
        for detector, rows in self._with_marks:
            if isinstance(detector, Lengths) and marks is not None:
                return detector.both_sides(marks[rows].cpu())
        return None

    def originals(self, projections: Projections) -> Tensor:
        """Returns the position in the real data of the row that each sample copies, or −1."""
        found = torch.full((len(projections),), -1, device="cpu")
        for detector, rows in self._with_marks:
            assert projections.marks is not None
            if (own := detector.originals(projections.marks[rows].cpu())) is not None:
                found = torch.where(own < 0, found, own)  # The later check compares cells exactly.
        return found

    def may_be_real(self, block: Block, marks: Tensor | None) -> Tensor:
        """Flags each of these samples, which are on the CPU, that could show a real row. With no search, all could."""
        local, found = self.on(torch.device("cpu")), list[Tensor]()
        points = local.scaler(block)
        for detector, rows in local._with_marks:
            assert marks is not None
            if (own := detector.may_be_real(points, local.scaler, marks[rows].cpu())) is not None:
                found.append(own)
        return torch.stack(found).any(0) if found else torch.ones(len(block), dtype=torch.bool, device="cpu")

    def state(self, device: torch.device | str = "cpu") -> dict[str, Any]:
        return {
            "scaler": self.scaler.state(device),
            "detectors": [[detector.stored_name, detector.state(device)] for detector in self.detectors],
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> DetectorSet:
        fields = state["scaler"]
        scaler = IdentityScaler if not fields else TableScaler if "names" in fields else ArrayScaler
        return cls(scaler(**fields), [_BY_STORED_NAME[name](**own) for name, own in state["detectors"]])


def _with_rows(detectors: Sequence[Detector], counts: list[int]) -> list[tuple[Detector, slice]]:
    """Returns each detector with a nonzero count, and its slice of rows in the stacked output of all detectors."""
    ends = itertools.accumulate(counts)
    return [(d, slice(end - count, end)) for d, count, end in zip(detectors, counts, ends, strict=True) if count]
