import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

from mmd_monitor import median_bandwidth, mmd2

from ..helpers import normal


def true_median(z):
    z = np.asarray(z, dtype=np.float64).reshape(len(z), -1)
    return np.median(pdist(z, "cityblock" if z.shape[1] == 1 else "euclidean"))


@given(st.lists(st.floats(-1e6, 1e6) | st.integers(0, 3).map(float), min_size=2, max_size=50))
def test_small_scalars_are_exact(z):
    assert median_bandwidth(z) == true_median(z)


@pytest.mark.parametrize("n", [1500, 1502], ids=["even pairs", "odd pairs"])
@pytest.mark.parametrize("kind", ["smooth", "tenths", "two values", "mostly tied", "offset", "heavy tails"])
def test_selection_is_exact(kind, n):
    z = normal(n).double()
    z = {
        "smooth": z,
        "tenths": (z * 10).round() * 0.1,
        "two values": (torch.arange(n) % 2).double(),
        "mostly tied": z * (z > 1),
        "offset": z + 1e9,
        "heavy tails": z**-5,
    }[kind]
    assert median_bandwidth(z) == true_median(z)


def test_a_long_lattice_matches_its_count_of_gaps(device):
    n = 50_000  # The gap g occurs n − g times.
    expected = np.searchsorted(np.cumsum(n - np.arange(1, n)), n * (n - 1) / 4) + 1
    assert median_bandwidth(torch.randperm(n).float().to(device)) == expected


def test_vectors_are_exact_when_few_and_subsampled_when_many():
    z = normal(2600, 3)
    assert median_bandwidth(z[:200]) == pytest.approx(true_median(z[:200]), rel=1e-12)
    assert median_bandwidth(z) == median_bandwidth(z) != median_bandwidth(z, seed=1)
    assert median_bandwidth(z) == pytest.approx(true_median(z), rel=0.02)


@pytest.mark.parametrize(("shape", "rel"), [((300,), 1e-12), ((300, 2), 1e-12), ((1300,), 0.04), ((1300, 2), 0.04)])
def test_default_bandwidth_is_the_pooled_median(shape, rel):
    x, y = normal(*shape), normal(*shape, seed=1) + 3
    assert mmd2(x, y).bandwidth == pytest.approx(true_median(torch.cat([x, y])), rel=rel)


def test_default_bandwidth_follows_the_scale_of_mostly_tied_data():
    x, y = normal(200).double(), normal(200, seed=1).double()
    x, y = x * (x > 1.5), y * (y > 1)
    assert median_bandwidth(torch.cat([x, y])) == 0
    assert mmd2(x * 1e-9, y * 1e-9).mmd2 == pytest.approx(mmd2(x, y).mmd2)
    assert mmd2(torch.ones(9), torch.ones(9)).mmd2 == 0


@pytest.mark.parametrize(("z", "message"), [([1.0], "needs two"), ([1.0, np.nan], "z contains NaN")])
def test_bad_input_is_named(z, message):
    with pytest.raises(ValueError, match=message):
        median_bandwidth(z)
