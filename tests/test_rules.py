import math

import pytest
import torch

from mmd_monitor import PlateauRule, Report, ThresholdRule, mmd2

from .helpers import normal, report


def fires_at(rule, values, **options):
    history = [report(step, value, **options) for step, value in enumerate(values, 1)]
    return next((i for i in range(1, len(history) + 1) if rule(history[:i])), None)


def test_threshold_needs_the_bound_strictly_below_on_every_axis():
    assert ThresholdRule(0.01, safe=False)([report(1, 0.0069)])
    assert not ThresholdRule(0.01, safe=False)([report(1, 0.0071)])
    assert not ThresholdRule(0.5, safe=False)([report(1, 0.5, std=0)])
    assert not ThresholdRule(0.01)([report(1, 0.0, residual=0.2)])
    assert ThresholdRule(0.01, sigmas=1, safe=False)([report(1, 0.0085)])


def test_threshold_says_why_in_one_line():
    reason = ThresholdRule(0.01, safe=False)([report(1500, 0.001, residual=0.005)])
    assert reason == "converged at step 1500: the worst axis, residual, has bound 0.008 < epsilon = 0.01"


def test_patience_counts_passes_in_a_row():
    assert fires_at(ThresholdRule(0.01, patience=3), [0, 0, 1, 0, 0, math.inf, 0, 0, 0]) == 9


def test_the_default_is_the_safe_bound():
    estimate = mmd2(normal(500), normal(500, seed=1))
    history, between = [Report({"value": estimate}, 1)], (estimate.upper() + estimate.safe_upper()) / 2
    assert ThresholdRule(between, safe=False)(history)
    assert not ThresholdRule(between)(history)
    assert "safe bound" in ThresholdRule(2 * between)(history)


def test_plateau_waits_patience_evaluations_after_the_last_real_gain():
    assert fires_at(PlateauRule(3), [0.5, 0.4, 0.399, 0.401, 0.398, 0.3]) == 5
    assert fires_at(PlateauRule(3), [0.5, 0.6, 0.7, 0.8]) == 4


def test_slow_steady_progress_adds_up():
    # No single gain of 0.001 is significant against 2·√2·0.001, but three together are.
    assert fires_at(PlateauRule(4), [0.5 - 0.001 * i for i in range(100)]) is None


def test_plateau_follows_the_score_and_not_a_stuck_axis():
    assert fires_at(PlateauRule(2), [0.5, 0.4, 0.3, 0.2, 0.2, 0.2], residual=0.9) == 6


def test_plateau_fires_on_real_sampling_noise_and_never_says_converged():
    x = normal(1000)
    history = [Report({"value": mmd2(x, torch.randn(1000) + 1, bandwidth=1)}, step) for step in range(12)]
    reason = PlateauRule(8)(history)
    assert reason.startswith("plateau at step 11")
    assert "converged" not in reason


def test_infinite_reports_are_no_improvement_and_recovery_is_one():
    assert fires_at(PlateauRule(2), [0.5, math.inf, math.inf]) == 3
    assert fires_at(PlateauRule(2), [math.inf, math.inf, 0.9, 0.9]) is None


@pytest.mark.parametrize(
    ("build", "error", "name"),
    [
        (lambda: ThresholdRule(0), ValueError, "epsilon"),
        (lambda: ThresholdRule(math.nan), ValueError, "epsilon"),
        (lambda: ThresholdRule("1e-2"), TypeError, "epsilon"),
        (lambda: ThresholdRule(0.1, patience=0), ValueError, "patience"),
        (lambda: PlateauRule(2.5), TypeError, "patience"),
        (lambda: PlateauRule(sigmas=-1), ValueError, "sigmas"),
    ],
)
def test_bad_options_are_named(build, error, name):
    with pytest.raises(error, match=name):
        build()
