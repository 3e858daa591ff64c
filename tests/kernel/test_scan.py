"""The two scan paths, `mmd2` and the table inside `Reference`, held to the same cases."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mmd_monitor import Reference, mmd2
from mmd_monitor._common.tensors import sort_rows
from mmd_monitor._estimate import scan
from mmd_monitor._estimate.index import GridSearch, KernelIndex
from mmd_monitor._estimate.scan import sort

from ..helpers import VECTORS, normal
from ..oracles import assert_matches, dense


def both_paths(x, y, bandwidth):
    return [
        mmd2(x, y, bandwidth=bandwidth, method="scan"),
        Reference(x, bandwidth=bandwidth, thorough=False).compare(y).axes["value"],
    ]


@pytest.mark.parametrize(
    "case", [v for v in VECTORS if v["kernel"] == "laplace" and np.ndim(v["x"]) == 1], ids=lambda v: v["name"]
)
def test_matches_the_authors_outputs(case):
    for estimate in both_paths(case["x"], case["y"], case["bandwidth"]):
        assert_matches(estimate, (case["mmd2"], case["first_order"], case["second_order"]), rel=1e-7)


points = st.lists(st.floats(-5, 5) | st.integers(-3, 3).map(float) | st.floats(-1e4, 1e4), min_size=4, max_size=60)


@given(points, points, st.floats(1e-3, 100))
def test_matches_gram_matrices(x, y, bandwidth):
    for estimate in both_paths(x, y, bandwidth):
        assert_matches(estimate, dense(x, y, bandwidth))


X, Y = normal(400).double(), normal(310, seed=1).double() * 1.2 + 0.3
HARD = {
    "ties": (X.round(), Y.round(), 1),
    "one constant sample": (X, torch.full_like(Y, 0.25), 1),
    "both constant": (torch.ones_like(X), torch.ones_like(Y), 1),
    "offset 1e9": (X + 1e9, Y + 1e9, 1),
    "scale 1e-12": (X * 1e-12, Y * 1e-12, 1e-12),
    "heavy tails": (X / X.flip(0) ** 3, Y / Y.flip(0) ** 3, 1),
    "near 1e30": (X.float(), Y.float() * 1e30, 1),
    "all near 1e30": (X.float() * 1e30, Y.float() * 1e30, 1e30),
    "ends of the float range": (X, torch.cat([Y, Y.new_tensor([1.7e308, -1.7e308])]), 1),
    "a few outliers": (X.float(), torch.cat([Y.float(), torch.tensor([1e4, 1e4 + 1, -1e20])]), 1),
    "dense over thousands of bandwidths": (X.float(), Y.float(), 1e-3),
    "just under the overflow span": (X / X.abs().max() * 149, Y, 1),
    "far apart": (X.float(), Y.float() + 5000, 1),
    "float16": (X.half(), Y.half(), 1),
    "bfloat16 and float32": (X.bfloat16(), Y.float(), 1),
    "uint8": ((X * 30 + 128).byte(), (Y * 30 + 128).byte(), 20),
    "int32 beyond float32": ((X * 9).int() + 2**30, (Y * 9).int() + 2**30, 5),
    "bool": (X > 0, Y > 0, 1),
}


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize(
    "limits",
    [{}, {"per_block": lambda *_: 37}, {"_LONG": 8}, {"_LONGEST_SORT": 64, "_PIECE": 50, "_LONG": 8}],
    ids=["one chunk", "many chunks", "outliers cut off", "sorted in pieces"],
)
@pytest.mark.parametrize("name", HARD)
def test_stays_exact(name, limits, device, monkeypatch):
    x, y, bandwidth = HARD[name]
    if device.type == "mps" and torch.float64 in (x.dtype, y.dtype):
        pytest.skip("MPS has no float64")
    for limit, value in limits.items():
        monkeypatch.setattr(scan, limit, value)
    for estimate in both_paths(x.to(device), y.to(device), bandwidth):
        assert_matches(estimate, dense(x, y, bandwidth))


def test_integers_beyond_float64_keep_their_differences():
    x, y = (X * 9).long(), (Y * 9).long()
    assert_matches(mmd2(x + 2**60, y + 2**60, bandwidth=5), dense(x, y, 5))


@pytest.mark.parametrize(("n", "m"), [(40_000, 3_000), (3_000, 40_000), (70_000, 33_000)])
@pytest.mark.parametrize("bandwidth", [5.0, 0.01])
def test_large_samples_match_a_count_over_distinct_values(n, m, bandwidth, device):
    """Large enough for the radix sort and for chunks. On a lattice, the three means are small sums."""
    x, y = (normal(n) * 10).round(), (normal(m, seed=1) * 11 + 1).round()
    lattice = torch.arange(-70.0, 71).double()
    k = (-(lattice[:, None] - lattice).abs() / bandwidth).exp()
    a, b = ((v[:, None] == lattice).sum(0).double() for v in (x, y))
    expected = (a @ k @ a - n) / (n * (n - 1)) + (b @ k @ b - m) / (m * (m - 1)) - 2 * a @ k @ b / (n * m)
    merged, tabulated = both_paths(x.to(device), y.to(device), bandwidth)
    assert merged.mmd2 == pytest.approx(float(expected), rel=1e-9)
    assert_matches(tabulated, (merged.mmd2, merged.first_order, merged.second_order), rel=1e-7)


@pytest.mark.parametrize("length", [20_000, 40_000], ids=["padded", "whole"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_integer_keys_sort_like_floats(dtype, length):
    info = torch.finfo(dtype)
    edges = torch.tensor([0.0, -0.0, info.max, info.min, info.tiny / 4, -info.tiny / 4], dtype=dtype)
    values = torch.cat([normal(length).to(dtype) ** 9, edges])
    before = values.clone()
    result, order = sort(values)
    assert torch.equal(values, before)
    assert torch.equal(result, values.sort().values)
    assert torch.equal(values[order], result)


@pytest.mark.parametrize("name", HARD)
def test_ranks_agree_with_searchsorted(name):
    x, y = (sample.double() for sample in HARD[name][:2])
    for points in (x, y):
        points = torch.stack([points, -points]).sort().values
        values = torch.cat([x, y, x.nextafter(x + 1), x.nextafter(x - 1)]).repeat(2, 8)
        assert torch.equal(GridSearch(points)(values), torch.searchsorted(points, values))


def awkward_rows(length, seed=0):
    z = normal(12, length, seed=seed).double()
    kinds = [z[0], z[1] ** -5, z[2].round(), 0 * z[3], z[4] + 1e9, z[5] * 1e-300, z[6] * 3e307, z[7] * (z[7] > 1)]
    return torch.stack([*kinds, z[8].exp(), z[9].sign() + 1e-12 * z[9], -z[10].abs(), z[11].round() * -0.0])


@pytest.mark.parametrize(("copies", "length"), [(1, 900), (3, 4096), (70, 20), (1, 32_000)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_sorted_rows_are_those_of_torch_in_any_memory_layout(copies, length, dtype):
    rows = torch.cat([awkward_rows(length, seed) for seed in range(copies)]).to(dtype).nan_to_num()
    before = rows.clone()
    assert torch.equal(sort_rows(rows), rows.sort().values)
    assert torch.equal(sort_rows(rows.T.contiguous().T), rows.sort().values)
    assert all(torch.equal(sort_rows(row), row.sort().values) for row in rows[:12].split(1))
    assert torch.equal(rows, before)


@pytest.mark.parametrize("m", [100, 4096])
def test_ranks_on_many_axes_with_crowded_cells(m):
    points = awkward_rows(20_000).sort().values
    values = torch.cat([awkward_rows(m, seed=1), points[:, ::97], points[:, -1:] + 1, points[:, :1] - 1], 1)
    assert torch.equal(GridSearch(points)(values), torch.searchsorted(points, values))
    for row, own in zip(points.split(1), values.split(1), strict=True):
        assert torch.equal(GridSearch(row)(own), torch.searchsorted(row, own))


@pytest.mark.parametrize(("axes", "n", "m"), [(12, 9000, 1100), (12, 9000, 300), (132, 500, 200)])
def test_a_table_of_many_axes_agrees_with_a_scan_of_each(axes, n, m):
    x, y = (torch.cat([awkward_rows(size, seed + i) for i in range(axes // 12)]) for size, seed in ((n, 0), (m, 50)))
    bandwidths = [0.5 + i / 100 for i in range(axes)]
    for found, a, b, bandwidth in zip(KernelIndex(x, bandwidths).compare(y), x, y, bandwidths, strict=True):
        expected = mmd2(a, b, bandwidth=bandwidth)
        assert (found.mmd2, found.variance) == pytest.approx((expected.mmd2, expected.variance), rel=1e-6, abs=1e-12)


def test_pieces_at_their_real_size_give_the_pooled_sample_in_order():
    x, y = normal(1_000_000), (normal(1_200_000, seed=1) ** 3).round(decimals=1)
    pieces = list(scan.merge(x, y))
    points, from_x = map(torch.cat, zip(*pieces, strict=True))
    assert len(pieces) > 3
    assert (points.diff() >= 0).all()
    assert np.array_equal(points[from_x], np.sort(x))
    assert np.array_equal(points[~from_x], np.sort(y))
