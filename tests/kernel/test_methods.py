"""The matrix and random-feature methods, and the input handling of `mmd2`."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mmd_monitor import mmd2
from mmd_monitor._common.tensors import MEMORY_BUDGETS

from ..helpers import VECTORS, normal
from ..oracles import assert_matches, dense, literal

KERNELS = ["laplace", "gaussian"]


def parts(estimate):
    return np.array([estimate.mmd2, estimate.first_order, estimate.second_order])


@pytest.mark.parametrize("case", VECTORS, ids=lambda v: v["name"])
def test_methods_match_the_authors_outputs(case):
    expected = (case["mmd2"], case["first_order"], case["second_order"])
    options = {"kernel": case["kernel"], "bandwidth": case["bandwidth"]}
    for method in ("auto", "matrix"):
        assert_matches(mmd2(case["x"], case["y"], method=method, **options), expected, rel=1e-7)
    draws = [parts(mmd2(case["x"], case["y"], method="rff", num_features=4096, seed=s, **options)) for s in range(12)]
    assert np.all(np.abs(np.mean(draws, 0) - expected) < 4.5 * np.std(draws, 0, ddof=1) / 12**0.5)


@given(st.integers(4, 40), st.integers(4, 40), st.integers(1, 6), st.sampled_from(KERNELS), st.integers(0, 99))
def test_matrix_matches_gram_matrices_across_blocks(n, m, d, kernel, seed):
    x, y = normal(n, d, seed=seed), normal(m, d, seed=seed + 1) + 0.4
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(MEMORY_BUDGETS, "cpu", 28 * 7**2)
        assert_matches(mmd2(x, y, kernel=kernel, bandwidth=1.5, method="matrix"), dense(x, y, 1.5, kernel))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("case", ["near duplicates", "offset", "distant clusters", "huge", "same tensor"])
def test_matrix_stays_accurate(case, kernel):
    x, noise = normal(90, 16).double(), normal(90, 16, seed=1).double()
    clusters = 1e8 * (torch.arange(90) % 3)[:, None]
    x, y, bandwidth = {
        "near duplicates": (torch.cat([x, x + 1e-9 * noise]), x - 2e-9 * noise, 1e-8),
        "offset": (x + 1e9, noise + 1e9 + 0.3, 4),
        "distant clusters": (x + clusters, noise + clusters + 0.3, 4),
        "huge": (x, noise * 1e30, 4),
        "same tensor": (x, x, 4),
    }[case]
    assert_matches(mmd2(x, y, kernel=kernel, bandwidth=bandwidth), dense(x, y, bandwidth, kernel))


@pytest.mark.parametrize("kernel", KERNELS)
def test_rff_converges_to_the_matrix_result(kernel, device):
    # In five dimensions the L1 kernel's MMD² is under half the Euclidean one's, so wrong weights show.
    x, y = (normal(60, 5) + 1e3).to(device), (normal(50, 5, seed=1) + 1e3 + 1).to(device)
    exact = parts(mmd2(x, y, kernel=kernel, bandwidth=2))

    def error(count):
        options = {"kernel": kernel, "bandwidth": 2, "method": "rff", "num_features": count}
        return np.mean([np.abs(parts(mmd2(x, y, seed=seed, **options)) / exact - 1) for seed in range(5)], 0)

    assert np.all(error(16384) < 0.06)
    assert np.all(error(16384) < error(64) / 3)


def test_streamed_rff_is_the_exact_estimator_of_its_own_kernel():
    # With one frequency w, the kernel is cos(w·(x − y)). A quarter and a whole period apart, it is 0 and 1.
    w = float(torch.randn(1, 1, generator=torch.Generator().manual_seed(3), dtype=torch.float64))
    x, y = (normal(1100) > 0).double(), (normal(1300, seed=1) > 0.5).double()
    quarter = np.pi / 2 / w
    estimate = mmd2(x * quarter, y * quarter, kernel="gaussian", bandwidth=1, method="rff", num_features=1, seed=3)
    assert_matches(estimate, dense(x, y, 1e-6))


def test_draws_are_private_and_seeded():
    x, y, state = normal(3000, 2), normal(50, 2, seed=1), torch.get_rng_state()
    first, again, other = (mmd2(x, y, method="rff", num_features=8, seed=seed) for seed in (1, 1, 2))
    assert first == again != other
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("method", ["matrix", "rff"])
def test_progress(method, capsys):
    x, fractions = normal(1700, 2), []
    mmd2(x, x + 1, method=method, num_features=8, progress=fractions.append)
    assert len(fractions) > 3
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1
    assert capsys.readouterr().err == ""
    mmd2(x, x + 1, method=method, num_features=8, progress=True)
    assert capsys.readouterr().err.endswith("100%\n")


def test_input_forms_agree_and_stay_unchanged():
    x, y = normal(30).double(), normal(20, seed=1).double()
    expected, kept = mmd2(x, y), x.clone()
    frozen = x.numpy().copy()
    frozen.flags.writeable = False
    backwards = x.numpy()[::-1].copy()[::-1]
    for form in (x.tolist(), x[:, None], frozen, backwards, x.numpy().astype(">f8"), x.clone().requires_grad_()):
        assert mmd2(form, y) == expected
    with torch.autocast("cpu"):
        assert mmd2(x, y) == expected
    assert torch.equal(x, kept)
    assert mmd2(x.view(5, 2, 3), x.view(5, 2, 3) + 1) == mmd2(x.view(5, 6), x.view(5, 6) + 1)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"x": [1.0, 2, 3]}, ValueError, "x has 3 samples.*at least 4"),
        ({"y": [1.0, 2, 3, np.nan]}, ValueError, "y contains NaN"),
        ({"x": [1.0, 2, 3, -np.inf]}, ValueError, "x contains NaN or infinity"),
        ({"x": normal(9, 2, 3), "y": normal(9, 3, 2)}, ValueError, r"\(2, 3\).*\(3, 2\)"),
        ({"x": normal(9) * 1j}, TypeError, "x is complex"),
        ({"x": list("abcd")}, TypeError, "x must be a tensor"),
        ({"x": 3.0}, ValueError, "single number"),
        ({"kernel": "rbf"}, ValueError, "'laplace', 'gaussian'"),
        ({"method": "fast"}, ValueError, "method must be one of"),
        ({"bandwidth": 0}, ValueError, "bandwidth must be positive"),
        ({"bandwidth": "mean"}, ValueError, "'median' or a positive number"),
        ({"num_features": 0}, ValueError, "num_features"),
        ({"method": "scan", "kernel": "gaussian"}, ValueError, "method='matrix'.*method='rff'"),
        ({"method": "scan", "x": normal(9, 2), "y": normal(9, 2)}, ValueError, "method='matrix'.*method='rff'"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        mmd2(**{"x": normal(9), "y": normal(9, seed=1), **arguments})


@pytest.mark.parametrize("offset", [0, 3])
def test_the_polynomial_kernel_matches_its_definition(offset, monkeypatch):
    monkeypatch.setitem(MEMORY_BUDGETS, "cpu", 28 * 4**2)
    x, y = normal(6, 3).double() + offset, 1.5 * normal(5, 3, seed=1).double() + offset
    assert parts(mmd2(x, y, kernel="polynomial")) == pytest.approx(literal(x, y, 1, "polynomial"), rel=1e-8)
    whole = [(10 * side).long() for side in (x, y)]
    assert parts(mmd2(*whole, kernel="polynomial")) == pytest.approx(dense(*whole, 1, "polynomial"), rel=1e-8)


def test_the_polynomial_kernels_variance_is_unbiased():
    draws = [mmd2(normal(30, 8, seed=s), normal(20, 8, seed=-1 - s) + 0.5, kernel="polynomial") for s in range(3000)]
    assert np.mean([e.variance for e in draws]) == pytest.approx(np.var([e.mmd2 for e in draws]), rel=0.12)


@pytest.mark.parametrize("options", [{"bandwidth": 2.0}, {"method": "rff"}, {"method": "scan"}])
def test_the_polynomial_kernel_refuses_what_it_cannot_use(options):
    with pytest.raises(ValueError, match="polynomial"):
        mmd2(normal(9, 1), normal(9, 1), kernel="polynomial", **options)
