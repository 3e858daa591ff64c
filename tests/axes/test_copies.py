import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn.functional import avg_pool2d

from examples.timegan_ecg.data import mitbih_beats
from mmd_monitor import MMDMonitor, Reference
from mmd_monitor._checks import copies
from validation.generators import memorising, replay

from ..helpers import normal


@pytest.fixture(scope="module")
def reference(digits):
    return Reference(digits[0][:3500], thorough=True)


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("share", [0, 0.1, 0.5, 1])
def test_the_share_of_copies_is_found(reference, digits, share, noise):
    count, images = int(1500 * share), digits[0]
    generated = torch.cat([images[:count] + noise * torch.randn(count, 28, 28), images[3500 + count :]])
    assert reference.compare(generated).copied == pytest.approx(share, abs=0.05)


def test_blurred_and_shrunken_samples_are_no_copies(reference, digits):
    fresh = digits[0][3500:]
    for generated in (avg_pool2d(fresh, 3, 1, 1), fresh.lerp(fresh.mean(0), 0.2), fresh.lerp(fresh.mean(0), 0.8)):
        assert reference.compare(generated).copied < 0.02
    assert Reference(fresh, thorough=False).compare(fresh).copied is None


def test_all_of_mitbih(mitdb):
    beats = mitbih_beats(mitdb)[0]
    beats = beats[torch.randperm(len(beats))]
    reference = Reference(beats[4096:], thorough=True)
    for start in (0, 1024, 4096):
        assert reference.compare(beats[start : start + 4096]).copied == pytest.approx(start / 4096, abs=0.02)


def test_a_part_of_the_rows_stands_for_all(monkeypatch):
    monkeypatch.setattr(copies, "MOST_ROWS", 2500)
    real = normal(10_000, 16)
    generated = torch.cat([real[::5], normal(2000, 16, seed=1)])
    assert Reference(real, thorough=True).compare(generated).copied == pytest.approx(0.5, abs=0.06)


def test_equal_rows_are_no_copies_where_rows_repeat():
    def rows(n):
        return (torch.rand(n, 20) < 0.15).float()

    real = rows(8000)
    reference = Reference(real, thorough=True)
    assert reference.compare(rows(4096)).copied < 0.02
    assert reference.compare(torch.zeros(500, 20)).copied == 0
    assert reference.compare(real[:4096]).copied > 0.8


def test_a_copier_is_neither_converged_nor_best(caplog):
    real = normal(5000, 10)
    monitor = MMDMonitor(real, thorough=True, epsilon=0.01)
    honest = monitor.evaluate(1.1 * normal(4096, 10, seed=1))
    copier = monitor.evaluate(real[:4096])
    assert copier.upper < 0.01 < honest.upper
    assert not monitor.should_stop
    assert monitor.best is honest
    assert "100% of the samples are near copies" in caplog.text
    assert monitor.records()[-1]["copied"] == copier.copied


def test_a_model_that_memorises_is_seen_to():
    real, models = memorising(rows=500)
    monitor, best = replay(real, models, thorough=True, num_samples=1000)
    with torch.no_grad():
        near = torch.cdist(models[-1](1000).flatten(1), real.flatten(1)).topk(2, largest=False).values
    assert monitor.history[-1].copied >= (3 * near[:, 0] < near[:, 1]).float().mean() > 0.3
    assert best < len(models) - 1


def test_halves_of_small_tables_are_not_called_copies_but_a_copy_of_one_is():
    from sklearn.datasets import load_iris
    from statsmodels.datasets import engel

    for table in (load_iris(as_frame=True).frame, engel.load_pandas().data):
        for seed in range(12):
            order = torch.randperm(len(table), generator=torch.Generator().manual_seed(seed))
            real, other = (table.iloc[half.numpy()] for half in order.chunk(2))
            reference = Reference(real, thorough=True)
            assert reference.compare(other).copied == 0
        assert reference.compare(real).copied > 0.9


def members(n):
    rng = np.random.default_rng(int(torch.randint(2**31, ())))
    table = {"age": rng.integers(18, 80, n), "income": rng.lognormal(10, 0.5, n).round(2)}
    return pd.DataFrame(table | {"spend": rng.gamma(2, 300, n).round(2), "bmi": rng.normal(26, 4, n).round(1)})


@pytest.mark.parametrize(("times", "share"), [(2, 0.1), (2, 0.36), (3, 0.2)])
def test_rows_that_are_stored_several_times_are_still_searched(times, share):
    rows = members(2000)
    again = rows[: int(share * 2000)]
    reference = Reference(pd.concat([rows, *[again] * (times - 1)]).sample(frac=1, random_state=0))
    assert reference.compare(members(2000)).copied == 0
    assert reference.compare(rows).copied > 0.9
    assert reference.compare(rows.assign(bmi=members(2000).bmi)).copied > 0.8
    assert reference.compare(pd.concat([members(800), again[:200]])).copied == pytest.approx(0.2, abs=0.08)


@pytest.mark.parametrize(("count", "fails"), [(0, False), (1, False), (15, False), (60, True)])
def test_exact_copies_are_counted_however_few(count, fails):
    real = members(3000)
    report = Reference(real).compare(pd.concat([members(3000), real[:count]]))
    assert report.exact_copies == report.to_dict()["exact_copies"] == count
    assert ("exact cop" in str(report), bool(report.failed_checks)) == (count > 0, fails)


def test_equal_rows_of_discrete_data_are_no_exact_copies():
    reference = Reference((torch.rand(3000, 16) < 0.5).float())
    for share in (0.5, 0.3):
        assert reference.compare((torch.rand(3000, 16) < share).float()).exact_copies == 0


IDENTIFIERS = {
    "e-mail": (lambda i: f"member{i}@example.org", True),
    "account number": (lambda i: 10**9 + 7919 * i, True),
    "free text": (lambda i: f"Called {i} times, " + "no answer" * (i % 3) if i % 4 else None, True),
    "sparse code": (lambda i: f"P{i * 48_271 % 99_991}", True),
    "serial number": (lambda i: i, False),
    "serial text": (lambda i: f"C{i:05d}", False),
}


@pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.IgnoredColumnWarning")
@pytest.mark.parametrize(("value", "is_private"), IDENTIFIERS.values(), ids=IDENTIFIERS)
def test_real_identifiers_are_copies_unless_they_are_serial_numbers(value, is_private, tmp_path):
    def table(numbers):
        return members(1000).assign(key=[value(i) for i in numbers])

    Reference(table(range(1000))).save(tmp_path / "reference.pt")
    reference = Reference.load(tmp_path / "reference.pt")
    assert b"@example" not in (tmp_path / "reference.pt").read_bytes()
    assert not reference.compare(table(range(1000, 2000))).findings
    assert not reference.compare(members(1000)).findings
    found = reference.compare(table(range(900, 1900))).findings
    assert [(each.kind, each.subjects, each.counted) for each in found] == [("copies", ("key",), True)] * is_private


@pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.IgnoredColumnWarning")
def test_a_few_real_identifiers_are_told():
    def table(first):
        return members(1000).assign(email=[f"member{first + i}@example.org" for i in range(1000)])

    reference = Reference(table(0))
    assert "'email' holds a value from the real table in 3 of the samples." in reference.compare(table(997)).notes
    assert len(reference.compare(table(1000)).notes) == 1
