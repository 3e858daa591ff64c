"""`constraints`: rules that the user states. `test_extra_axes.py` has what they share with extra axes."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy.stats import fisher_exact

from mmd_monitor import MMDMonitor, Reference
from mmd_monitor._estimate.ranks import fisher_bound
from mmd_monitor.warnings import GroupsWarning, MonitorWarning
from validation.constraints import PROBLEMS

from ..helpers import causes


@pytest.mark.parametrize("thorough", [False, True])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_breach_in_2_percent_is_found_with_its_share_and_rules_out_convergence(name, thorough):
    draw, is_valid = PROBLEMS[name]
    monitor = MMDMonitor(draw(3000, 0.0), epsilon=0.05, thorough=thorough, constraints={"mine": is_valid})
    faulty = draw(4096, 0.02)
    report = monitor.evaluate(faulty)
    share = 1 - np.asarray(is_valid(faulty)).mean()
    assert 0.01 < share < 0.03
    assert report.upper < 0.05
    assert not monitor.should_stop
    (finding,) = (finding for finding in report.failed_checks if finding.subjects == ("mine",))
    assert (finding.kind, finding.share) == ("constraint", pytest.approx(share))
    assert not monitor.evaluate(draw(4096, 0.0)).failed_checks
    assert monitor.should_stop
    assert monitor.best is monitor.history[-1]


def flagged(n, share):
    return torch.cat([torch.randn(n, 2), torch.rand(n, 1) - share], 1)


POSITIVE = {"positive": lambda x: x[:, 2] > 0}


def test_the_share_is_compared_with_the_real_one():
    real, generated = flagged(5000, 0), flagged(4000, 0)
    real[:250, 2], generated[:400, 2] = -0.01, -0.01
    reference = Reference(real, constraints=POSITIVE)
    (finding,) = reference.compare(generated).failed_checks
    assert (
        finding.message == "The constraint 'positive' is broken in 10% of the samples, against 5.0% of the real ones."
    )
    assert not reference.compare(generated[200:]).failed_checks
    assert not reference.compare(generated[400:]).failed_checks


@pytest.mark.parametrize(("n", "share"), [(60, 0.03), (500, 0.002), (2000, 0.3)])
@pytest.mark.slow
def test_a_generator_that_breaks_it_as_often_as_the_real_data_passes(n, share):
    reports = [Reference(flagged(n, share), constraints=POSITIVE).compare(flagged(2000, share)) for _ in range(60)]
    assert sum(bool(report.failed_checks) for report in reports) <= 1


def test_groups_that_break_it_as_a_whole_count_as_one_row_each():
    def patients(count, share):
        rows = torch.randn(20 * count, 3).abs()
        rows[:, 2] *= 1 - 2 * (torch.rand(count) < share).repeat_interleave(20)
        return rows, torch.arange(20 * count) // 20

    def alarms(reference):
        return sum(bool(reference(patients(80, 0.1)).compare(flagged(4000, 0.1)).failed_checks) for _ in range(30))

    assert alarms(lambda real: Reference(real, constraints=POSITIVE, groups=1, thorough=False)) == 0
    assert alarms(lambda real: Reference(real[0][torch.randperm(1600)], constraints=POSITIVE, thorough=False)) > 0
    assert (
        Reference(patients(80, 0.1), constraints=POSITIVE, groups=1, thorough=False)
        .compare(flagged(4000, 0.4))
        .failed_checks
    )
    assert (
        Reference(patients(80, 0.0), constraints=POSITIVE, groups=1, thorough=False)
        .compare(flagged(4000, 0.02))
        .failed_checks
    )


@pytest.mark.parametrize("counts", [(80, 4096, 0, 500), (3, 100, 1, 900), (900, 2000, 400, 1000), (7, 7, 0, 4)])
def test_the_test_is_fishers(counts):
    count, m, real_count, n = counts
    expected = fisher_exact([[count, m - count], [real_count, n - real_count]], alternative="greater").pvalue
    assert expected * (1 - 1e-6) <= fisher_bound(*counts) <= 1.1 * expected


def test_each_broken_constraint_is_a_finding_and_a_blank_result_breaks_one():
    def draw(n):
        return pd.DataFrame(np.random.default_rng(n).random((n, 8)), columns=[*"abcdefgh"])

    constraints = {name: lambda rows, name=name: rows[name].astype("Float64") < 1 for name in "abcdefgh"}
    generated = draw(2000)
    for i, name in enumerate(constraints):
        generated.loc[: 40 * (i + 1) - 1, name] = np.nan if i % 2 else 1.0
    report = Reference(draw(3000), constraints=constraints).compare(generated)
    shares = {f.subjects: f.share for f in report.findings if f.kind == "constraint"}
    assert shares == {(name,): pytest.approx(0.02 * (i + 1)) for i, name in enumerate(constraints)}


@pytest.mark.parametrize("seed", range(3))
def test_a_failed_constraint_does_not_pass_on_a_lucky_draw_and_passes_once_it_is_mended(seed):
    """Against 1,000 real rows, about 40% of the draws at 0.8% would pass the test by themselves."""
    shares = [0.02] + [0.008] * 30 + [0.0]

    def sampler(n):
        return flagged(n, shares[len(monitor.history)])

    monitor = MMDMonitor(flagged(1000, 0), sampler, epsilon=0.05, every=1, constraints=POSITIVE, seed=seed)
    assert [monitor.step() for _ in shares] == [False] * 31 + [True]
    assert not all(monitor.reference.compare(flagged(4096, 0.008)).failed_checks for _ in range(30))


@pytest.mark.slow
def test_few_groups_with_a_level_each_raise_no_alarm():
    def population(groups, size):
        return (0.8 * torch.randn(groups, 1, 2) + 0.6 * torch.randn(groups, size, 2)).view(-1, 2)

    def alarm():
        real, constraints = (population(40, 100), torch.arange(4000) // 100), {"low": lambda x: x[:, 0] < 1.8}
        with pytest.warns(GroupsWarning):
            reference = Reference(real, groups=1, constraints=constraints)
        return bool(reference.compare(population(4096, 1)).failed_checks)

    assert sum(alarm() for _ in range(60)) <= 1


def test_a_generated_column_gets_the_real_categories_in_their_order():
    grades = pd.CategoricalDtype(["low", "medium", "high"], ordered=True)
    texts = pd.DataFrame({"x": torch.randn(900).numpy(), "grade": np.resize(["low", "medium", "high"], 900)})
    functions = {
        "constraints": {"known": lambda r: r.grade <= "high"},
        "extra_axes": {"rank": lambda r: r.grade.cat.codes},
    }
    reference = Reference(texts.astype({"grade": grades}), thorough=False, **functions)
    for generated in (texts, texts.astype({"grade": "category"}), pl.from_pandas(texts)):
        assert reference.compare(generated).findings == ()
    unknown = reference.compare(texts.assign(grade=texts.grade.mask(texts.index < 90, "superb")))
    assert [finding.share for finding in unknown.failed_checks] == [0.1]


def test_auto_reaches_a_plateau_that_names_the_constraint():
    monitor = MMDMonitor(
        flagged(3000, 0), lambda n: flagged(n, 0.02), stop="auto", every=1, constraints=POSITIVE, thorough=False
    )
    assert any(monitor.step() for _ in range(80))
    assert monitor.stop_reason.startswith("plateau")
    assert "'positive' is broken" in monitor.stop_reason
    assert causes(monitor.history[-1]) == [("constraint", "positive")]


def test_a_constraint_that_is_the_wrong_way_round_or_measures_something_is_named():
    with pytest.warns(MonitorWarning, match=r"100% of the real samples break constraints\['negative'\]"):
        Reference(flagged(99, 0), constraints={"negative": lambda x: x[:, 2] < 0})
    with pytest.raises(ValueError, match=r"constraints\['size'\] returned the number .*extra_axes"):
        Reference(flagged(99, 0), constraints={"size": lambda x: x[:, 2]})
