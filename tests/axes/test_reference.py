import itertools
import math

import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA
from torch import nn

from mmd_monitor import Reference, mmd2

from ..helpers import normal
from ..oracles import assert_matches, dense

SPREAD = torch.tensor([5.0, 3, 1, 0.5, 0.5, 0.5])


@pytest.mark.parametrize("m", [200, 50], ids=["table read by column", "by row"])
@pytest.mark.parametrize("d", [6, 1100], ids=["exact", "subspace iteration"])
def test_axes_match_scikit_learn(d, m, device):
    scale = torch.cat([SPREAD, torch.full((d - 6,), 0.02)])
    x, y = normal(1000, d) * scale + 7, normal(m, d, seed=1) * scale * 1.2 + 7
    pca = PCA(2, svd_solver="full").fit(x.double().numpy())

    def project(v):
        scores = pca.transform(v.double().numpy())
        return [*scores.T, np.linalg.norm(v.double().numpy() - pca.inverse_transform(scores), axis=1)]

    reference = Reference(x.to(device), fit_fraction=0)
    report = reference.compare(y.to(device))
    assert reference.explained_variance == pytest.approx(pca.explained_variance_ratio_.sum())
    assert report.upper == max(e.upper() for e in report.axes.values())
    for estimate, a, b in zip(report.axes.values(), project(x), project(y), strict=True):
        assert estimate.bandwidth == pytest.approx(np.median(np.abs(a - a[:, None])[np.triu_indices(1000, 1)]))
        assert_matches(estimate, dense(a, b, estimate.bandwidth), rel=1e-6)


@pytest.mark.parametrize(
    ("shape", "options", "axes"),
    [
        ((), {}, ("value",)),
        ((1,), {"slices": 2}, ("value",)),
        ((2,), {}, ("pc1", "pc2")),
        ((2,), {"components": 5}, ("pc1", "pc2")),
        ((2, 3), {"slices": 2}, ("pc1", "pc2", "residual", "slice1", "slice2")),
        ((5,), {"components": 1, "residual": False}, ("pc1",)),
    ],
)
def test_axis_names(shape, options, axes):
    reference = Reference(normal(100, *shape), thorough=False, **options)
    assert reference.axes == tuple(reference.compare(normal(10, *shape)).axes) == axes


def test_how_many_rows_are_scored():
    assert Reference(normal(100, 3), thorough=False).n == 80
    assert Reference(normal(100, 3), fit_fraction=0).n == 100
    assert Reference(normal(100), bandwidth=1, thorough=False).n == 100
    assert Reference(normal(60_000, 2), bandwidth=1, thorough=False).n == 50_000


def test_fitted_rows_are_never_scored():
    """On one-hot rows, the components lie in the span of the fitted rows, to which the others are orthogonal."""
    held_out = Reference(torch.eye(200), thorough=False).compare(torch.zeros(10, 200))
    assert abs(held_out.axes["pc1"].mmd2) < 1e-9


def test_a_perfect_generator_scores_zero_in_many_dimensions():
    real, generated = normal(1500, 1024), normal(2000, 1024, seed=1)
    report = Reference(real, thorough=False).compare(generated)
    assert max(abs(e.mmd2) for e in report.axes.values()) < 0.002
    assert Reference(real, fit_fraction=0).compare(generated).axes["pc1"].mmd2 > 0.02


def test_a_hundred_samples_work_with_the_defaults():
    reference = Reference(normal(100, 6) * SPREAD, thorough=False)
    assert reference.compare(normal(1000, 6, seed=1) * SPREAD).upper < 0.08
    assert reference.compare(normal(1000, 6, seed=1) * SPREAD + 3).upper > 0.5


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("kind", ["line", "plane", "mostly tied", "constant"])
def test_degenerate_data_passes_when_matched_and_fails_when_not(kind, scale):
    def draw(seed):
        z = normal(2000, 2, seed=seed)
        z = {"line": z[:, :1].expand(-1, 2), "plane": z, "mostly tied": z * (z[:, :1] > 1.3), "constant": z * 0}[kind]
        return (z @ normal(2, 5, seed=9) + 1) * scale

    reference = Reference(draw(0), thorough=False)
    assert reference.compare(draw(1).double() * (1 + 1e-7)).upper < 0.01
    assert reference.compare(draw(1) + 0.5 * scale * normal(2000, 5)).upper > 0.1


def test_slices_see_dependence_that_the_marginals_miss():
    def grid(diagonal, seed):
        cells = torch.randint(5, (4000, 2), generator=torch.Generator().manual_seed(seed)).float()
        cells = cells[:, :1].expand(-1, 2) if diagonal else cells
        return (cells + 0.05 * normal(4000, 2, seed=seed)) * torch.tensor([3.0, 1])  # Components along the grid.

    real = grid(False, 0)
    assert Reference(real, thorough=False).compare(grid(True, 1)).upper < 0.01
    assert Reference(real, slices=6, thorough=False).compare(grid(True, 1)).upper > 0.05
    assert Reference(real, slices=6, thorough=False).compare(grid(False, 1)).upper < 0.01


def test_features_see_both_sides_in_batches_and_alike():
    net, sizes = nn.Sequential(nn.Linear(6, 4), nn.BatchNorm1d(4), nn.Dropout()), []
    net.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    x, y = normal(700, 6), normal(600, 6, seed=1).bfloat16()
    reference = Reference(x.double().numpy(), features=net, thorough=False)
    with torch.autocast("cpu"):
        report = reference.compare(y)
    assert max(sizes) == 256
    assert net.training
    assert net[1].num_batches_tracked == 0
    expected = Reference(net.eval()(x), thorough=False).compare(net(y.float()))
    assert report.upper == pytest.approx(expected.upper, rel=1e-4)


def test_features_cannot_change_the_callers_data():
    x, y = normal(100, 3), normal(50, 3, seed=1)
    Reference(x, features=lambda batch: batch.div_(255), thorough=False).compare(y)
    assert torch.equal(x, normal(100, 3))
    assert torch.equal(y, normal(50, 3, seed=1))


@pytest.mark.parametrize("safe", [False, True])
@pytest.mark.parametrize(("n", "m"), [(200, 1500), (2500, 300)])
def test_noise_floor_is_a_perfect_generators_median_bound(n, m, safe):
    bounds = []
    for _ in range(60):
        reference = Reference(torch.randn(n, 6) * SPREAD, thorough=False)
        estimates = reference.compare(torch.randn(m, 6) * SPREAD).axes.values()
        bounds.append(max(e.safe_upper() if safe else e.upper() for e in estimates))
    assert reference.noise_floor(m, safe=safe) == pytest.approx(np.median(bounds), rel=0.3)


@pytest.mark.parametrize("shift", [0.1, 0.5])
def test_epsilon_for_a_shift_matches_the_integral(shift):
    gaps = np.linspace(-12, 12, 200_001)  # X − X' is N(0, 2).
    weights = np.exp(-(gaps**2) / 4) / np.exp(-(gaps**2) / 4).sum()
    truth = 2 * weights @ (np.exp(-np.abs(gaps)) - np.exp(-np.abs(gaps + shift)))
    assert Reference(normal(3000) * 7, bandwidth=7, thorough=False).epsilon_for_shift(shift) == pytest.approx(
        truth, rel=0.05
    )
    flat = torch.cat([normal(3000, 1) * 7, torch.zeros(3000, 2)], 1)  # Axes that do not vary are passed over.
    assert Reference(flat, bandwidth=7, thorough=False).epsilon_for_shift(shift) == pytest.approx(truth, rel=0.07)
    with pytest.raises(ValueError, match="all equal"):
        Reference(torch.ones(50, 3), thorough=False).epsilon_for_shift(shift)


def test_comparisons_leave_the_reference_as_it_was():
    reference, y = Reference(normal(300, 6), thorough=False), normal(100, 6, seed=1)
    first = reference.compare(y)
    reference.compare(y * 1e6)
    assert reference.compare(y) == first
    assert reference.compare(iter(y.split(7))).upper == pytest.approx(first.upper)


def test_scalar_reference_equals_mmd2():
    x, y = normal(500), normal(300, seed=1) + 0.2
    assert Reference(x, bandwidth=2, thorough=False).compare(y).upper == pytest.approx(mmd2(x, y, bandwidth=2).upper())


@pytest.mark.parametrize("position", [0, 57, 99])
def test_nan_anywhere_in_real_is_named(position):
    real = normal(100, 3)
    real[position, 1] = math.nan
    with pytest.raises(ValueError, match="real contains NaN"):
        Reference(real, thorough=False)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Reference(normal(10, 3), thorough=False), ValueError, "10 samples.*at least 20"),
        (lambda: Reference([], thorough=False), ValueError, "real has 0 samples"),
        (lambda: Reference("data.npy", thorough=False), TypeError, "Load the samples first"),
        (lambda: Reference(normal(99, 3), components=0, thorough=False), ValueError, "components"),
        (lambda: Reference(normal(99, 3), components=1, slices=2, thorough=False), ValueError, "components=2"),
        (lambda: Reference(normal(99, 3), fit_fraction=1), ValueError, "fit_fraction"),
        (lambda: Reference(normal(99, 3), features=3, thorough=False), TypeError, "features must be a function"),
        (
            lambda: Reference(normal(99, 3), features=lambda b: b.mean(0), thorough=False),
            ValueError,
            "one row for each",
        ),
        (lambda: Reference((normal(99, 3), torch.zeros(99)), thorough=False), ValueError, r"pair \(samples, labels\)"),
        (
            lambda: Reference(itertools.repeat({"x": normal(9, 3), "y": 1}), thorough=False),
            ValueError,
            r"\['x', 'y'\].*key=",
        ),
        (
            lambda: Reference(normal(99, 2, 24), thorough=False).compare(normal(9, 24, 2)),
            ValueError,
            r"\(24, 2\).*\(n, 2, 24\)",
        ),
        (lambda: Reference(normal(99, 3), thorough=False).compare(normal(3, 3)), ValueError, "generated has 3 samples"),
        (
            lambda: Reference(normal(99, 3), thorough=False).compare(normal(9, 3) / 0),
            ValueError,
            "generated contains NaN",
        ),
    ],
)
def test_bad_input_is_named(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_spread_of_a_few_ulps_is_still_a_spread():
    x = normal(3000).double() + 1e15
    assert Reference(x, thorough=False).compare(x + 100).upper > 0.8


@pytest.mark.parametrize("d", [1, 7, 1100])
def test_equal_rows_are_matched_by_themselves_and_by_nothing_else(d):
    real = (normal(1, d).double() / 3).expand(777, d)
    assert abs(Reference(real, thorough=False).compare(real[:333]).upper) < 1e-6
    assert Reference(real, thorough=False).compare(real * 1.1).upper > 1


def test_input_that_could_be_misread_is_named():
    with pytest.warns(UserWarning, match="If each is one sample, stack them"):
        Reference(list(normal(300, 4)), thorough=False)
    with pytest.raises(ValueError, match="integers beyond"):
        Reference(torch.arange(100) + 2**60, thorough=False)
    with pytest.raises(TypeError, match="features returned a tuple"):
        Reference(normal(300, 4), features=lambda batch: (batch, batch), thorough=False)
    assert (
        Reference(normal(3200, 4).split(30), thorough=False).n
        == Reference(iter(normal(3200).split(8)), thorough=False).n
        == 2560
    )
