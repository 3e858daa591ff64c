import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import TensorDataset

from mmd_monitor import MMDMonitor, Reference
from mmd_monitor._estimate.index import GroupedKernelIndex
from mmd_monitor.warnings import GroupsWarning
from validation import groups as simulation

from ..helpers import normal


def subjects(count, each=20, d=8):
    ids = torch.arange(count).repeat_interleave(each)
    return torch.randn(count, d)[ids] + 0.5 * torch.randn(len(ids), d), ids


def new(n, spread=1.0, d=8):
    return spread * torch.randn(n, d) + 0.5 * torch.randn(n, d)


def test_mmd2_is_that_of_the_definition():
    x, y, groups = normal(2, 90).double(), normal(2, 50, seed=1).double() + 0.3, torch.randint(9, (90,))
    x[1, :30] *= 1000  # Too wide for the quick scan.
    apart = groups[:, None] != groups
    for i, estimate in enumerate(GroupedKernelIndex(x, groups, [0.7, 0.7], [1.0, 3.0]).compare(y)):
        xx, yy, xy = ((-(a[i, :, None] - b[i]).abs() / 0.7).exp() for a, b in ((x, x), (y, y), (x, y)))
        expected = xx[apart].mean() + (yy.sum() - 50) / (50 * 49) - 2 * xy.mean()
        assert estimate.mmd2 == pytest.approx(float(expected) * (1, 3)[i], abs=1e-10)


def test_with_groups_on_both_sides_it_is_that_of_the_definition():
    x, y = normal(1, 90).double(), normal(1, 50, seed=1).double() + 0.3
    of_x, of_y = torch.randint(9, (90,)), torch.randint(6, (50,))
    real, generated = GroupedKernelIndex(x, of_x, [0.7], [3.0]), GroupedKernelIndex(y, of_y, [0.7], [3.0])
    xx, yy, xy = ((-(a.T - b).abs() / 0.7).exp() for a, b in ((x, x), (y, y), (x, y)))
    expected = xx[of_x[:, None] != of_x].mean() + yy[of_y[:, None] != of_y].mean() - 2 * xy.mean()
    assert real.compare_grouped(generated)[0].mmd2 == pytest.approx(3 * float(expected), abs=1e-10)


@pytest.mark.parametrize("shift", [0.0, 0.5])
def test_with_groups_on_both_sides_the_band_has_the_true_width(shift):
    def side(count, shift):
        groups = torch.arange(count).repeat_interleave(6)
        values = 0.7**0.5 * torch.randn(300, count)[:, groups] + 0.3**0.5 * torch.randn(300, len(groups))
        return GroupedKernelIndex(values + shift, groups, [1.0] * 300)

    estimates = side(80, 0).compare_grouped(side(40, shift))
    values, errors = torch.tensor([[e.mmd2, e.std] for e in estimates]).T
    assert abs(values.mean() - simulation.true_mmd2(shift)) < 4 * values.std() / 300**0.5
    assert 0.8 < errors.square().mean().sqrt() / values.std() < 1.6


@pytest.mark.parametrize("sizes", simulation.SIZES)
@pytest.mark.parametrize("shift", [0.0, 0.5])
def test_it_is_unbiased_and_the_bands_cover(sizes, shift):
    bias, ratio, covered, _ = simulation.measure(sizes, count=80, shift=shift, m=400, repeats=200)
    assert abs(bias) < 4
    assert 0.75 < ratio < 1.5
    assert covered > 0.95


@pytest.fixture(scope="module")
def grouped():
    torch.manual_seed(1)
    rows, ids = subjects(300)
    return rows, ids, Reference((rows, ids), groups=1, thorough=True)


def test_new_subjects_converge_and_ones_with_half_the_spread_do_not(grouped):
    monitor = MMDMonitor(grouped[2], new, stop="auto", every=1)
    assert [monitor.step(), monitor.step()] == [False, True]
    assert monitor.history[-1].critic is not None
    epsilon = float(monitor.stop_reason.split("epsilon = ")[1].split(",")[0])
    assert grouped[2].compare(new(4096, 0.5)).upper > 2 * epsilon


def test_a_noisy_copy_of_a_subject_with_twin_rows_counts():
    ids = torch.arange(1000).repeat_interleave(2)
    rows = normal(1000, 16)[ids] + 0.02 * torch.randn(2000, 16)
    reference = Reference((rows, ids), groups=1, thorough=True)
    assert reference.compare(rows + 0.1 * torch.randn_like(rows)).copied > 0.9
    assert reference.compare(torch.randn(2000, 16)).copied < 0.02


def test_it_is_stored_and_resumed(grouped, tmp_path):
    rows, _, reference = grouped
    reference.save(tmp_path / "real.pt")
    loaded, samples = Reference.load(tmp_path / "real.pt"), new(500)
    assert (loaded.compare(samples), loaded.noise_floor()) == (reference.compare(samples), reference.noise_floor())
    with pytest.raises(ValueError, match="the use of groups was True"):
        MMDMonitor(rows[torch.randperm(len(rows))], thorough=True).load_state_dict(MMDMonitor(reference).state_dict())


@pytest.mark.parametrize("form", ["dataset", "stream", "texts", "columns of one array"])
def test_every_form_gives_one_reference(form):
    (rows, ids), samples = subjects(100, 5), new(200)
    real, options = {
        "dataset": (TensorDataset(rows, ids), {"groups": 1}),
        "stream": (
            ({"x": x, "id": i} for x, i in zip(rows.split(64), ids.split(64), strict=True)),
            {"key": "x", "groups": "id"},
        ),
        "texts": ((rows, ids.numpy().astype(str)), {"groups": 1}),
        "columns of one array": (
            torch.cat([rows, ids[:, None]], 1),
            {"key": lambda b: b[:, :8], "groups": lambda b: b[:, 8]},
        ),
    }[form]
    expected = Reference((rows, ids), groups=1).compare(samples).upper
    assert Reference(real, **options).compare(samples).upper == pytest.approx(expected)


def test_a_tables_column_of_ids_is_no_axis_with_or_without_groups():
    rows, ids = subjects(200, 5, d=2)
    table = pd.DataFrame({"a": rows[:, 0], "b": rows[:, 1], "patient_id": np.char.mod("P%d", ids.numpy())})
    assert not any("patient" in name for name in Reference(table, groups="patient_id").axes)
    assert not any("patient" in name for name in Reference(table).axes)


def test_a_few_long_runs_get_a_note_but_sorted_rows_do_not():
    rows, _ = subjects(40, 75)
    assert "pass groups=" in Reference(rows).compare(rows[:50]).notes[0]
    for independent in (rows[rows[:, 0].argsort()], subjects(10, 300)[0]):
        assert Reference(independent).compare(rows[:50]).notes == ()


def test_few_groups_are_told_and_too_few_refused():
    with pytest.warns(GroupsWarning, match="only about 16 groups"):
        Reference(subjects(20), groups=1)
    with pytest.raises(ValueError, match="5 groups, too few"):
        Reference(subjects(5), groups=1)
