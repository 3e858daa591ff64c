"""Compares whole embeddings, and reads from the witness values how the samples differ."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

from torch import Tensor

from .._axes.describe import percent
from .._axes.detector import CHANCE, FEW_SAMPLES, TESTED, VAGUE, Part
from .._axes.missing import missing_part
from .._axes.plan import Projections
from .._estimate.embedding import EmbeddingTest
from .._estimate.ranks import fisher_bound
from .._report import SIGNIFICANT, Finding
from .blocks import block_labels, enough_groups
from .evidence import OTHER_FEATURES, Comparison, Evidence, Source

if TYPE_CHECKING:
    from .._reference.reference import Reference

_PART_SHARES = (0.4, 0.2, 0.1, 0.05)  # The sizes of a missing part that are tried, as shares of the real rows.
# A part is named if it is 1.5 times too rare, and fails a counted check from 2 on. A shift that is close gives 1.35.
_RARE, _FAILS = 1.5, 2
# The samples are even outside a part if their highest tenth is at most 1.2 times as crowded as their higher half.
_HIGH_END, _EVEN = 0.1, 1.2
_BEYOND = 0.99  # A sample whose witness value is above this share of the real ones is unlike nearly all real rows.
_LAST = 5  # An `indirect` above that of any axis.


def compare_embeddings(reference: Reference, projections: Projections) -> EmbeddingTest | None:
    if reference._embedding is None or projections.vectors is None:
        return None
    vectors = projections.vectors.T.to(reference._device)
    test = reference._embedding.compare(vectors)
    if (blocks := block_labels(projections)) is None:
        return test
    # Windows of one block depend on each other, so the estimate and its p-value come from one window of each.
    groups = enough_groups(reference, blocks)
    sizes = groups.bincount()
    independent = reference._embedding.compare(vectors[groups.argsort(stable=True)[sizes.cumsum(0) - (sizes + 1) // 2]])
    return test._replace(estimate=independent.estimate, p_value=independent.p_value)


def read_embedding(comparison: Comparison) -> list[Evidence]:
    """Returns the evidence of the test of whole embeddings, if there is such a test and it shows a difference."""
    test, axes = comparison.embedding, comparison.reference.axes[-1:]
    if test is None or test.p_value >= SIGNIFICANT:
        return []
    is_clear, (kind, message) = 2 * test.p_value < SIGNIFICANT, OTHER_FEATURES
    vague = Finding(kind, (), message, axes=axes)
    evidence = Evidence(
        vague, test.estimate.mmd2, _LAST, axes[0], VAGUE, "embedding", is_clear, source=Source.EMBEDDING
    )
    if not is_clear or (account := _unlike_real(test) or _rare_part(comparison.reference, test)) is None:
        return [evidence]
    # A tested account comes before the components and the clusters, since its fault moves those too.
    finding, part = account
    return [evidence._replace(finding=dataclasses.replace(finding, axes=axes), indirect=0, clarity=TESTED, part=part)]


def _share_below(test: EmbeddingTest, real_share: float) -> float:
    """The share of the samples whose witness values lie below that of `real_share` of the real rows."""
    return float((test.generated < _quantile(test, real_share)).double().mean())


def _quantile(test: EmbeddingTest, share: float) -> Tensor:
    return test.real.kthvalue(int(share * len(test.real)) + 1).values


def _unlike_real(test: EmbeddingTest) -> tuple[Finding, None] | None:
    """Finds that many samples lie where hardly any real row does. For a few such samples, the distances say more."""
    share = 1 - _share_below(test, _BEYOND)
    if share < FEW_SAMPLES:
        return None
    message = f"In their features, {percent(share)} of the samples are unlike nearly all real ones."
    return Finding("outliers", (), message, share), None


def _rare_part(reference: Reference, test: EmbeddingTest) -> tuple[Finding, Part] | None:
    """Finds a part of the real data that is far too rare, if the samples are even elsewhere.

    A missing part empties the low end of the witness values, and leaves the rest in proportion. Samples that have moved
    crowd the high end as well.
    """
    if (1 - _share_below(test, 1 - _HIGH_END)) / _HIGH_END > _EVEN * (1 - _share_below(test, 0.5)) / 0.5:
        return None
    n, m = reference._independent, len(test.generated)
    shares = test.real.new_tensor(_PART_SHARES)
    found = shares.new_tensor([_share_below(test, share) for share in _PART_SHARES])
    p_values = len(shares) * fisher_bound(shares * n, shares.new_tensor(n), found * m, shares.new_tensor(m))
    p_values = p_values.masked_fill(found * _RARE > shares, 1)
    if p_values.min() >= SIGNIFICANT:
        return None
    clearest, fails = int(p_values.argmin()), bool(((found * _FAILS <= shares) & (p_values < CHANCE)).any())
    finding = missing_part(_PART_SHARES[clearest], round(float(found[clearest]) * m), m)
    end = _quantile(test, _PART_SHARES[clearest])
    assert reference._scored is not None
    part = Part(test.generated < end, reference._scored.by_position(test.real < end, False))
    return dataclasses.replace(finding, counted=fails), part
