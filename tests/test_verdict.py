"""The p-value, the verdict, how a report prints them, and what stop="auto" makes of them."""

import dataclasses
import json
import math
import re

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

from mmd_monitor import Finding, MMDMonitor, Reference, ThresholdRule
from mmd_monitor._monitor.judge import AutoRule
from validation import planted, power

from . import released3
from .helpers import ROOT, causes, curve, normal, report


@pytest.mark.parametrize(
    ("p_value", "mmd2", "counted", "verdict"),
    [
        (None, 0.5, False, None),
        (0.01, 0.5, False, "indistinguishable"),
        (0.009, 0.001, False, "close"),
        (0.009, 0.003, False, "different"),
        (0.9, 0.0, True, "different"),
    ],
)
def test_the_verdict_follows_from_the_p_value_the_bound_and_the_checks(p_value, mmd2, counted, verdict):
    findings = (Finding("constraint", (), "Broken.", counted=True),) * counted
    made = dataclasses.replace(report(1, mmd2), p_value=p_value, findings=findings)
    assert made.verdict == made.to_dict()["verdict"] == verdict
    assert (verdict or "No clear difference") in str(made).splitlines()[0]


@pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.NonFiniteWarning")
def test_the_papers_axes_have_no_verdict_and_samples_with_nan_are_different():
    assert Reference(normal(500, 3), thorough=False).compare(normal(500, 3, seed=1)).p_value is None
    broken = MMDMonitor(normal(500, 3), thorough=True).evaluate(normal(99, 3) / 0)
    assert (broken.p_value, broken.verdict, broken.score_std) == (0, "different", math.inf)
    assert json.loads(json.dumps(broken.to_dict(), allow_nan=False))["score_std"] is None
    assert "NaN" in str(broken)


@pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.IgnoredColumnWarning")
def test_halves_of_real_tables_are_indistinguishable_and_have_no_findings():
    reports = []
    for seed, (_, table) in enumerate(planted.tables(tuning=True)):
        for _ in range(2):
            real, other = planted.halves(table, np.random.default_rng([seed, len(reports)]), most=500)
            reports.append(Reference(real, thorough=True).compare(other))
    assert sum(each.verdict != "indistinguishable" for each in reports) <= 1
    assert all(bool(each.findings) == (each.verdict != "indistinguishable") for each in reports)


@pytest.mark.parametrize("name", ["a table of 20 rows", "counts", "labels", "conditions", "12 groups of 100"])
@pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.GroupsWarning")
def test_the_level_holds(name):
    assert power.rejected(power.reports(power.PERFECT[name], 25)) <= 0.12


@pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.GroupsWarning")
def test_groups_matter_for_the_level_and_leave_power():
    real, generated = power.grouped(60, 30, 1.0), power.grouped(2000, 1, 1.0)[0]
    assert Reference(real[0], thorough=True).compare(generated).p_value < 1e-6
    assert Reference(real, thorough=True, groups=1).compare(generated).verdict == "indistinguishable"
    # Groups that hardly differ are worth far more than one row each.
    alike = Reference(power.grouped(60, 30, 0.05), thorough=True, groups=1)
    assert causes(alike.compare(power.grouped(2000, 1, 0.05)[0] + 0.35 * torch.eye(6)[2]))[0] == ("shift", "column 2")


def test_rows_that_a_sampler_repeats_count_once():
    sampler = WeightedRandomSampler(torch.ones(150), 6000, generator=torch.Generator().manual_seed(0))
    reference = Reference(DataLoader(TensorDataset(normal(150, 3)), 500, sampler=sampler), thorough=True)
    assert reference.compare(normal(3000, 3, seed=1)).p_value > 0.01


def test_one_wider_mode_of_four_is_found_in_500_samples():
    setting = power.Setting(lambda: power.mixture(500), lambda: power.mixture(500, 2.0))
    assert power.rejected(power.reports(setting, 20)) >= 0.95


def test_the_p_value_depends_neither_on_the_order_nor_on_the_precision_of_the_samples():
    real, generated = (normal(2000, 4, seed=seed).double().round(decimals=1) for seed in (0, 1))
    reference = Reference(real, thorough=True)
    p_values = [reference.compare(each).p_value for each in (generated, generated.flip(0), generated.float())]
    assert p_values == pytest.approx([p_values[0]] * 3, rel=0.02)


def test_a_printed_report_has_the_verdict_then_the_findings_then_the_figures():
    reference = Reference(normal(3000, 4), thorough=True)
    shifted = reference.compare(normal(2000, 4, seed=1) + torch.eye(4)[1])
    lines = str(shifted).splitlines()
    assert lines[:2] == [
        "The samples are different from the real data (p < 0.0001).",
        f"- {shifted.findings[0].message}",
    ]
    floor = float(re.search(r"bound \S+ on the worst axis, against a noise floor of about (\S+)", str(shifted))[1])
    assert floor == pytest.approx(reference.noise_floor(2000), rel=0.25)
    assert "missed" not in str(shifted)


def test_the_shift_that_could_have_been_missed_is_found_most_of_the_time_and_half_of_it_is_not():
    text = str(Reference(normal(300, 3), thorough=True).compare(normal(300, 3, seed=1)))
    shift = float(re.search(r"a shift of up to about (\S+) standard deviations", text)[1]) * torch.eye(3)[0]
    settings = (
        power.Setting(lambda: torch.randn(300, 3), lambda s=s: torch.randn(300, 3) + s) for s in (shift, shift / 2)
    )
    whole, half = (power.rejected(power.reports(setting, 30), 0.01) for setting in settings)
    assert whole >= 0.65
    assert half <= 0.35


def run(real, sampler, steps=3, **options):
    monitor = MMDMonitor(real, sampler, stop="auto", every=1, thorough=True, **options)
    any(monitor.step() for _ in range(steps))
    return monitor


def test_auto_does_not_converge_under_epsilon_while_the_verdict_is_different():
    def draw(n, shares=(0.35, 0.3, 0.2, 0.15)):
        codes = torch.tensor([0.0, 3.25, 3.9, 4.56])[torch.multinomial(torch.tensor(shares), n, replacement=True)]
        return torch.stack([codes, torch.randn(n)], 1)

    real = draw(300)
    assert run(real, draw).stop_reason.startswith("converged")
    monitor = run(real, lambda n: draw(n, (0.35, 0.3, 0.3, 0.05)), steps=45, num_samples=1000)
    last = monitor.history[-1]
    assert (last.verdict, last.failed_checks) == ("different", ())
    assert last.upper < monitor._judge.threshold.epsilon
    assert monitor.stop_reason.startswith("plateau")
    assert last.findings[0].message in monitor.stop_reason


def test_a_close_convergence_names_what_remains():
    monitor = run(normal(30_000, 2), lambda n: torch.randn(n, 2) + torch.tensor([0.06, 0]), num_samples=10_000)
    assert monitor.history[-1].verdict == "close"
    assert monitor.stop_reason.startswith("converged")
    assert "A small difference remains: column 0 is too high" in monitor.stop_reason


@pytest.mark.parametrize(("best", "is_recent"), [(39, True), (0, False)])
def test_a_plateau_does_not_deny_that_its_best_evaluation_is_recent(best, is_recent):
    history = [report(step, 0.098 if step == best else 0.1) for step in range(41)]
    reason = AutoRule(ThresholdRule(0.005, patience=2), asks_critic=True)(history)
    assert "no lasting progress in 40 evaluations" in reason
    assert f"The best score, at step {best}," in reason
    assert ("That evaluation is recent, but" in reason) == is_recent


def test_a_tolerance_that_the_user_chose_still_allows_a_shift():
    reference = Reference(normal(8000, 4), thorough=True)
    shifted = reference.compare(normal(4096, 4, seed=1) + 0.3 * torch.eye(4)[0])
    assert shifted.verdict == "different"
    assert ThresholdRule(reference.epsilon_for_shift(0.5))([shifted])


def test_a_critics_finding_lowers_the_p_value():
    def draw(n, kept=True):
        x = torch.randn(n, 8)
        x[:, 5] *= (x[:, 3] * x[:, 4] * x[:, 5]).sign() if kept else 1
        return x

    monitor = MMDMonitor(draw(6000), lambda n: draw(n, kept=False), thorough=True)
    audit = monitor.audit()
    assert "critic" in audit.findings[0].message
    assert audit.p_value < 1e-6


def test_the_figures_are_logged_and_an_axis_of_the_same_name_keeps_its_tags(tmp_path):
    real, generated = (pd.DataFrame(normal(500, 2, seed=s).numpy() + s / 3, columns=["p_value", "x"]) for s in (0, 1))
    with MMDMonitor(real, writer=tmp_path, extra_axes={"p_value": lambda rows: rows.x}) as monitor:
        made = monitor.evaluate(generated)
    assert curve(tmp_path, "mmd/p_value/mmd2")
    for tag, value in {"p_value": made.p_value, "score_std": made.score_std}.items():
        assert curve(tmp_path, f"mmd/{tag}") == [(0, pytest.approx(value))]
    lower, score, upper = (curve(tmp_path, f"mmd/0_log10/score{end}")[0][1] for end in ("_lower", "", "_upper"))
    assert [score - lower, upper - score] == pytest.approx(
        [3 * made.score_std / made.score / math.log(10)] * 2, rel=1e-3
    )


def test_an_older_thorough_reference_gives_a_verdict():
    for name, samples in released3.samples(1).items():
        made = Reference.load(ROOT / f"tests/fixtures/format3/{name}.pt").compare(3 * samples + 1)
        assert made.verdict == "different"
        assert made.findings
        assert 0 < made.score_std < made.score
