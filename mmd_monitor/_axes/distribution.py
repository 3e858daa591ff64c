"""Axes of the sample as a whole: principal components, clusters, distances to real samples, and whole embeddings."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._common.stored import Stored
from .._common.tensors import standard_normal
from .._data.arrays import DataKind
from .._data.scaler import Points
from .._data.split import HeldOut
from .._estimate.matrix import EmbeddingIndex, kernel_noise
from .family import COMPONENT, Axis, AxisFamily, Role
from .geometry import NEIGHBOURS, SAME, cluster, distinct_rows, nearest, principal_components
from .kernels import exact_bandwidths, quick_bandwidths

_SCALED_COMPONENTS, _SCALED_SLICES = 8, 8  # Each extra axis raises the noise floor, and later components show little.
_SCALED_RANKS = (8, 32)  # The residual after 8 components detects blur, and the residual after 32 detects fine noise.

DETAIL = Role(
    "fidelity",
    ("shape", "Some samples have the wrong amount of detail."),
    higher=("noise", "The samples lie further from the principal components than real ones do, as noisy ones would."),
    lower=("smooth", "The samples lie closer to the principal components than real ones do, as too smooth ones would."),
    few_higher=("outliers", "Some samples are unlike any real one."),
    for_columns=Role(
        "fidelity",
        ("dependence", "The columns go together in the wrong way."),
        higher=("dependence", "The columns follow each other less closely than in the real data."),
        lower=("dependence", "The columns follow each other more closely than in the real data."),
    ),
    indirect=4,  # The residual sums over all other dimensions, so a change of scale moves it far more than a component.
)


@dataclass
class Principal(AxisFamily):
    """Principal components, the distance from their subspace, and random directions within it."""

    stored_name = "principal"
    mean: Tensor  # (d,)
    basis: Tensor  # (d, r), orthonormal. With r = 0, samples are scalars and pass through.
    components: int  # How many of the basis vectors are axes.
    ranks: list[int]  # Ascending. Each gives a residual axis: the distance from the span of that many components.
    slices: Tensor  # (s, components), unit directions in the components' coordinates.
    scaled: bool  # Whether it was fitted on scaled samples.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        settings, scaled = held_out.settings, held_out.scaler.is_scaled
        blocks = [held_out.points.compact] if scaled else held_out.every_row
        count, d, components, slices = sum(map(len, blocks)), blocks[0].shape[1], settings.components, settings.slices
        ranks = [components, *(rank for rank in _SCALED_RANKS if scaled and components < rank <= count - 2)]
        if scaled:  # The thorough axes have more components, residuals and slices.
            components, slices = max(components, min(_SCALED_COMPONENTS, count - 2)), slices or _SCALED_SLICES
        elif slices and components < 2 and d > 1:
            raise ValueError("slices are directions within the components, so they need components=2 or more.")
        return [cls._fit(blocks, components, slices, ranks, held_out)]

    @classmethod
    def _fit(cls, blocks: list[Tensor], components: int, slices: int, ranks: list[int], held_out: HeldOut) -> Principal:
        count, d, scaled = sum(map(len, blocks)), blocks[0].shape[1], held_out.scaler.is_scaled
        if d == 1:
            zeros = blocks[0].new_zeros(1, dtype=torch.float64)
            return cls(zeros, zeros.new_zeros(1, 0), 0, [], zeros.new_zeros(0, 0), scaled)
        components, ranks = min(components, d), [rank for rank in ranks if rank < d and held_out.settings.residual]
        mean = torch.stack([block.sum(0, dtype=torch.float64) for block in blocks]).sum(0) / count
        generator = held_out.new_generator()
        basis = principal_components(blocks, mean, max([components, *ranks]), generator, scaled)
        directions = standard_normal(generator, slices, components).to(mean.device)
        if slices:  # Weighting by the inverse spread makes every component count alike in a slice.
            scores = torch.cat([(block.double() - mean) @ basis[:, :components] for block in blocks]).T
            directions /= scores.new_tensor(quick_bandwidths(scores) if scaled else exact_bandwidths(scores, 0))
        directions /= torch.linalg.vector_norm(directions, dim=1, keepdim=True)
        return cls(mean, basis, components, ranks, directions, scaled)

    def bandwidths(self, held_out: HeldOut) -> list[float] | None:
        """On the paper's axes, the user's bandwidth, or else the exact median distance among all held-out rows."""
        if self.scaled:
            return None
        if held_out.settings.bandwidth is not None:
            return [held_out.settings.bandwidth] * len(self.axes)
        blocks = held_out.every_row
        return exact_bandwidths(torch.cat(list(map(self._values, blocks)), 1), float(blocks[0][0].abs().max()))

    @property
    def axes(self) -> list[Axis]:
        return [
            *(Axis(f"pc{i + 1}", COMPONENT) for i in range(self.components)),
            *(Axis(f"residual{rank if i else ''}", DETAIL) for i, rank in enumerate(self.ranks)),
            *(Axis(f"slice{i + 1}", COMPONENT) for i in range(len(self.slices))),
        ] or [Axis("value", COMPONENT, "The value", column=0 if self.scaled else None)]

    def project(self, points: Points) -> Tensor:
        return self._values(points.compact)

    def _values(self, block: Tensor) -> Tensor:
        if not self.components:
            return block.T
        centred = block.to(torch.float64, copy=True).sub_(self.mean)
        scores = centred @ self.basis
        parts = [scores.T[: self.components]]
        for done, rank in zip([0, *self.ranks], self.ranks, strict=False):
            centred.addmm_(scores[:, done:rank], self.basis.T[done:rank], alpha=-1)
            parts.append(torch.linalg.vector_norm(centred, dim=1)[None])
        if len(self.slices):
            parts.append(self.slices @ parts[0])
        return torch.cat(parts)


_REGIONS = 12  # Each region holds about 8% of the data. A smaller share hardly shows in MMD².
# The rows that a cell needs for a meaningful centre, and the most rows to cluster. More would not move the centres.
_LEAST_ROWS, _MOST_ROWS = 20, 3000
_COMPONENTS = 16  # Later components are mostly noise.

REGION = Role(
    "coverage",
    ("shape", "One part of the data has the wrong share of the samples."),
    higher=("shape", "One part of the data is too common among the samples."),
    lower=("missing", "One part of the data is missing or too rare."),
    noise=0.2,
    is_flag=True,
    indirect=1,
)


@dataclass
class Regions(AxisFamily):
    """One axis for each k-means cell: 1 inside it and 0 outside. A lost mode empties a cell, whatever its direction."""

    stored_name = "regions"
    normals: Tensor  # (k, d). The nearest centre is the one with the largest normal · x + offset.
    offsets: Tensor  # (k, 1)

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        rows = held_out.points.compact[:_MOST_ROWS].double()
        count = min(_REGIONS, len(rows) // _LEAST_ROWS)
        if count < 2:
            return []
        mean, basis, centres, _ = cluster(rows, _COMPONENTS, count, held_out.new_generator(), is_scaled=True)
        normals = centres @ basis.T
        offsets = -normals @ mean - centres.square().sum(1) / 2
        return [cls(normals, offsets[:, None])] if len(centres) > 1 else []

    @property
    def axes(self) -> list[Axis]:
        return [Axis(f"region{i + 1}", REGION) for i in range(len(self.normals))]

    def project(self, points: Points) -> Tensor:
        cell = torch.addmm(self.offsets, self.normals, points.compact.double().T).max(0).indices
        return (cell == torch.arange(len(self.normals), device=cell.device)[:, None]).float()


_ANCHORS = 1000  # The search time grows in proportion to the anchors, and more of them hardly improve the axes.
# A sample is an outlier beyond 1.25 times this quantile of the real d₁. The margin keeps the real tail from counting.
_FAR, _FAR_QUANTILE = 1.25, 0.995

DISTANCE = Role(
    "fidelity",
    ("outliers", "Some samples are unlike any real one."),
    higher=("outliers", "The samples are unlike any real one."),
    lower=("smooth", "The samples are too smooth or too typical: they lie nearer to real ones than real ones do."),
    few_higher=("outliers", "Some samples are unlike any real one."),
    few_lower=("other", "Some samples lie unusually close to real ones."),
    for_columns=Role(
        "fidelity",
        ("outliers", "Some samples are unlike any real one."),
        higher=("outliers", "The samples are unlike any real one."),
        lower=("spread", "The samples are too typical: they lie nearer to real ones than real ones do."),
    ),
    width=2,
    indirect=1,
)
ISOLATION = Role(
    "fidelity",
    ("outliers", "Some samples are unlike any real one."),
    higher=("outliers", "The samples are unlike any real one: they fall between the real ones."),
    lower=("other", "The samples lie very close to single real ones."),
    few_lower=("other", "Some samples lie unusually close to real ones."),
    # With the median bandwidth, this axis would outweigh the loss of half the classes until samples are nearly perfect.
    width=16,
    indirect=2,
)
OUTLIERS = Role(
    "fidelity",
    ("outliers", "Some samples lie far from all real ones."),
    lower=("missing", "The real data's outliers are missing."),
    noise=0.2,
    discrete=True,
    is_flag=True,
    indirect=2,
)


@dataclass
class Neighbours(AxisFamily):
    """Axes for d₁ and d₁/d₈, where dₖ is the distance to the k-th nearest anchor, a held-out row.

    The ratio does not depend on the local density.
    """

    stored_name = "neighbours"
    anchors: Tensor
    far: float | None = None  # A sample whose d₁ exceeds this is flagged. A few outliers hardly move the other axes.

    @classmethod
    def fit(cls, held_out: HeldOut) -> list[AxisFamily]:
        rows = held_out.points.compact
        anchors = rows[distinct_rows(rows, held_out.new_generator())[0][:_ANCHORS]]
        if len(anchors) < 3:
            return []
        if held_out.structure.kind is DataKind.TABLE:  # Its columns have their own flags for outliers.
            return [cls(anchors)]
        return [
            cls(anchors, _FAR * float(_distances(anchors, anchors)[0].sort().values[int(_FAR_QUANTILE * len(anchors))]))
        ]

    @property
    def axes(self) -> list[Axis]:
        outliers = [] if self.far is None else [Axis("outliers", OUTLIERS)]
        return [Axis("nearest", DISTANCE), Axis("isolation", ISOLATION), *outliers]

    def project(self, points: Points) -> Tensor:
        first, last = _distances(points.compact, self.anchors)
        flags = [] if self.far is None else [(first > self.far).to(first.dtype)]
        return torch.stack([first, first / last.clamp(min=1e-30), *flags])


def _distances(rows: Tensor, anchors: Tensor) -> tuple[Tensor, Tensor]:
    """Returns each row's distances to its nearest and its eighth nearest anchor."""
    distances, _ = nearest(rows, anchors, min(NEIGHBOURS + 1, len(anchors)))
    # Skip an anchor that equals the row. Otherwise repeated real rows would lie closer than new samples can.
    same = distances[:, :1] <= SAME * anchors.shape[1] ** 0.5
    others = torch.where(same, distances[:, 1:], distances[:, :-1])
    return others[:, 0], others[:, -1]


_KERNEL_ROWS = 512  # This many rows give the median distance to within a few percent.
# In many dimensions the kernel varies little, and a lost class of ten has an MMD² of only 0.0004. The noise is equally
# small. So the kernel is weighted up until its √τ is this, where its noise floor is about that of all other axes.
_EMBEDDING_NOISE = 0.8
_MOST_EMBEDDING_WEIGHT = 100  # Independent features reach this weight at about 1,500 dimensions.
_FARTHEST = 100  # In bandwidths. A value is clipped here, so that its square cannot overflow.


@dataclass
class WholeEmbedding(Stored):
    """Prepares embeddings for the one axis that is no single number: the Gaussian kernel on all their dimensions.

    The features keep their own scales, as they do in the Fréchet distance. The bandwidth is their median distance.
    """

    centre: Tensor
    bandwidth: float
    weight: float
    freedom: float  # See `EmbeddingIndex`.

    @classmethod
    def fit(cls, held_out: HeldOut) -> WholeEmbedding:
        rows = held_out.rows.values[:_KERNEL_ROWS].cpu().double()
        distances = torch.pdist(rows)
        distances = distances[distances > SAME * distances.max()]
        prepared = cls(rows.median(0).values, float(distances.median()) if len(distances) else 1.0, 1.0, 1.0)

        tau, prepared.freedom = kernel_noise(prepared.vectors(rows))
        if len(distances) and tau > 0:
            prepared.weight = min(max(_EMBEDDING_NOISE / tau**0.5, 1.0), _MOST_EMBEDDING_WEIGHT)
        return prepared.to(held_out.rows.values.device)

    def vectors(self, values: Tensor) -> Tensor:
        """Returns rows of features as `gaussian_gram` takes them."""
        return ((values - self.centre) / self.bandwidth).clamp_(-_FARTHEST, _FARTHEST).float()

    def index(self, vectors: Tensor, groups: Tensor | None) -> EmbeddingIndex:
        return EmbeddingIndex.build(vectors, groups, self.bandwidth, self.weight, self.freedom)
