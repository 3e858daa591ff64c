import math

import pytest
import torch

from mmd_monitor import Estimate, MMDMonitor, PlateauRule, Reference

from ..helpers import normal

REAL = Reference(normal(8000, 2) * torch.tensor([2, 1]), thorough=False)


def run(shifts, **options):
    """Steps through generators that are off by each pair of `shifts` in turn, until a rule fires."""
    shifts = torch.as_tensor(shifts).float().view(len(shifts), -1)
    options = {"stop": "auto", "every": 1, "num_samples": 2048, "batch_size": 2048, **options}
    monitor = MMDMonitor(REAL, lambda n: (torch.randn(n, 2) + shift) * torch.tensor([2, 1]), **options)
    for shift in shifts:  # noqa: B007
        if monitor.step():
            break
    return monitor


def test_it_converges_soon_after_the_samples_are_right_and_not_on_one_lucky_evaluation():
    monitor = run([1, 0.5, 0, 0.5, 0.3, 0, 0, 0, 0])
    assert monitor.stop_reason.startswith("converged at step 7")
    assert "epsilon = 0.0" in monitor.stop_reason


def test_it_gives_up_on_a_stall_and_says_how_far_off_the_samples_are():
    monitor = run([max(2 * 0.8**i, 0.5) for i in range(80)])
    assert 25 < len(monitor.history) < 50
    assert monitor.stop_reason.startswith("plateau")
    assert f"{monitor.best.upper:.3g}" in monitor.stop_reason
    assert "converged" not in monitor.stop_reason


@pytest.mark.parametrize("flat", [17, 30])
def test_it_outlasts_a_flat_start(flat):
    monitor = run([1.0] * flat + [max(0.9**i, 0.42) for i in range(70)])
    assert flat + 20 < len(monitor.history) < flat + 70


@pytest.mark.parametrize("seed", range(3))
def test_it_outlasts_a_lucky_dip_in_a_wild_curve(seed):
    noise = torch.rand(120, generator=torch.Generator().manual_seed(seed))
    shifts = 1.2 * (-0.02 * torch.arange(120) - math.log(5) / 2 * noise).exp()
    shifts[5] = 0.2
    assert run(shifts).stop_reason.startswith("converged")


def test_it_ends_a_wild_curve_that_goes_nowhere():
    assert run(0.5 + torch.rand(150)).stop_reason.startswith("plateau")


def test_it_waits_for_an_axis_that_is_not_the_worst():
    monitor = run([[1.5, max(1.2 * 0.98**i, 0.35)] for i in range(120)])
    assert 60 < len(monitor.history) < 120


def test_it_resumes_exactly():
    shifts = [max(0.8**i, 0.5) for i in range(80)]
    monitor = MMDMonitor(
        REAL,
        lambda n: (torch.randn(n, 2) + 0.5) * torch.tensor([2, 1]),
        stop="auto",
        every=1,
        num_samples=2048,
        batch_size=2048,
    )
    monitor.load_state_dict(run(shifts[:12]).state_dict())
    while not monitor.step():
        pass
    assert monitor.stop_reason == run(shifts).stop_reason


def test_the_plateau_rule_sees_steady_progress_on_a_small_real_set():
    reference = Reference(normal(300), thorough=False)
    history = [reference.compare(torch.randn(4096) + 0.6 - 0.01 * i) for i in range(25)]
    assert history[0].axes["value"].std > 2 * torch.tensor([r.axes["value"].mmd2 for r in history]).diff().std()
    assert not any(PlateauRule()(history[:end]) for end in range(1, 26))


def test_another_word_is_refused():
    with pytest.raises(TypeError, match="'auto'"):
        MMDMonitor(REAL, stop="automatic")


def test_axes_that_only_wander_do_not_hold_a_stalled_run():
    time = torch.arange(120.0)
    monitor = run(torch.stack([torch.full_like(time, 1.5), 0.7 + 0.3 * torch.sin(time / 4 - 2)], 1))
    assert monitor.stop_reason.startswith("plateau")
    assert len(monitor.history) <= 43


def test_a_pass_on_few_samples_says_what_else_would_pass():
    assert "standard deviations could pass too" in run([0.0] * 9, num_samples=64).stop_reason
    assert "could pass" not in run([0.0] * 9).stop_reason


@pytest.mark.parametrize("stop", ["auto", PlateauRule()])
def test_an_evaluation_reads_as_few_estimates_late_in_a_run_as_early(stop, monkeypatch):
    reads, upper = [], Estimate.upper
    monkeypatch.setattr(Estimate, "upper", lambda *given: reads.append(1) or upper(*given))
    monitor, counts = MMDMonitor(REAL, lambda n: torch.randn(n, 2) + 1, stop=stop, every=1, num_samples=2048), []
    for _ in range(200):
        monitor.step()
        counts.append(len(reads))
        reads.clear()
    assert monitor.stop_reason.startswith("plateau")
    assert 0 < max(counts[150:]) <= max(counts[:75])
