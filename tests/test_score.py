import dataclasses
import functools
import math

import numpy as np
import pytest
import torch

from mmd_monitor import Estimate, MMDMonitor, Reference, Report, mmd2
from mmd_monitor._monitor.history import Ranking
from validation.groups import true_mmd2

from .helpers import normal, report


def walks(n, noise=0.0, shift=0.0):
    return torch.randn(n, 16).cumsum(1) + noise * torch.randn(n, 16) + shift


@pytest.fixture(scope="module")
def reference():
    return Reference(normal(5000, 16, seed=5).cumsum(1), thorough=True)


def test_the_score_is_the_geometric_mean_of_the_aspects():
    found = report(1, 0.019, pc2=-0.001, residual=0.099, label=-0.5)
    assert {name: aspect.mmd2 for name, aspect in found.aspects.items()} == pytest.approx(
        {"coverage": 0.009, "fidelity": 0.099, "labels": -0.5}
    )
    assert found.score == pytest.approx(0.01)
    assert found.aspects["coverage"].upper() == pytest.approx(0.012)
    assert report(1, math.inf).score == math.inf


def test_a_flags_weight_does_not_count():
    flag = Estimate(50.0, 0.0, 1.0, 9, 9, 1.0, _weight=50.0)
    assert Report({"age|blank": flag}).aspects["marginal"].mmd2 == 1


def test_each_kind_of_data_has_its_aspects(reference):
    assert list(reference.compare(walks(99)).aspects) == ["coverage", "fidelity", "texture", "marginal"]
    assert list(Reference(normal(999, 3), thorough=False).compare(normal(99, 3, seed=1)).aspects) == [
        "coverage",
        "fidelity",
    ]


def test_a_report_without_a_list_of_aspects_gets_them_from_its_names():
    found = Reference(normal(2000, 5), thorough=True).compare(normal(500, 5, seed=1) * 1.2)
    assert (Report(found.axes).aspects, Report(found.axes).score) == (found.aspects, found.score)


@pytest.mark.parametrize("shift", [0.0, 0.3])
def test_an_aspect_is_unbiased_and_its_band_covers_the_known_truth(shift):
    """The aspect has a shifted Gaussian axis twice, and one that is right."""
    truth = true_mmd2(shift) * 2 / 3
    aspects = []
    for _ in range(300):
        x, y = torch.randn(2, 400), torch.randn(2, 400) + torch.tensor([[shift], [0]])
        axes = {f"pc{i}": mmd2(x[axis], y[axis], bandwidth=1) for i, axis in enumerate([0, 0, 1])}
        aspects.append(Report(axes).aspects["coverage"])
    values = np.array([aspect.mmd2 for aspect in aspects])
    assert abs(values.mean() - truth) < 4 * values.std() / 300**0.5
    assert np.mean([aspect.lower() < truth < aspect.upper() for aspect in aspects]) >= 0.96


def run(reference, settings, **options):
    monitor = MMDMonitor(reference, lambda n: walks(n, *settings[len(monitor.history)]), every=1, **options)
    any(monitor.step() for _ in settings)
    return monitor


# The first has the lower worst bound, and the second is better in all else.
RIVALS = [(0.3, 0.8), (0.5, 0.0)]


@pytest.mark.parametrize(
    ("options", "step"),
    [
        ({"stop": "auto"}, 2),
        ({"stop": "auto", "best_by": "bound"}, 1),
        ({}, 2),
        ({"epsilon": 0.05}, 2),
        ({"best_by": lambda report: -report.step}, 2),
        ({"best_by": lambda report: math.nan if report.step == 2 else 1}, 1),
    ],
)
def test_best_follows_best_by(reference, options, step):
    assert run(reference, RIVALS, **options).best.step == step


def test_a_bad_best_by_is_named(reference):
    with pytest.raises(ValueError, match="'score', 'bound'"):
        MMDMonitor(reference, best_by="upper")
    with pytest.raises(TypeError, match="best_by returned None"):
        run(reference, RIVALS, best_by=lambda report: None)


def test_a_resumed_run_keeps_its_best_until_a_better_one_comes(reference):
    first = run(reference, RIVALS)
    monitor = MMDMonitor(reference, every=1, best_by="score")
    monitor.load_state_dict(first.state_dict())
    monitor.evaluate(walks(4096, 1.0, 2.0))
    assert monitor.best == first.best
    assert monitor.evaluate(walks(4096, 0.5)) is monitor.best


def test_neither_a_perfect_aspect_nor_copies_win(reference):
    real = normal(5000, 16, seed=5).cumsum(1)
    monitor = MMDMonitor(reference, best_by="score")
    decent = monitor.evaluate(walks(4096, 0.2, 0.2))
    monitor.evaluate(walks(4096).gather(0, torch.rand(4096, 16).argsort(0)))
    monitor.evaluate(walks(10).repeat(400, 1))
    monitor.evaluate(real[:4096])
    assert monitor.best is decent


def test_a_short_evaluation_does_not_win_by_luck():
    """Its score is the lower one, but by less than its standard error."""
    whole, short = report(1, 0.050), report(2, 0.045, std=0.01)
    short = dataclasses.replace(short, planned_samples=4096)
    ranking = Ranking("score", epsilon=0.005)
    assert short.score < whole.score
    assert not ranking.prefers(short, ranking.value(short), whole, ranking.value(whole))
    plainly_better = dataclasses.replace(report(2, 0.035, std=0.01), planned_samples=4096)
    assert ranking.prefers(plainly_better, ranking.value(plainly_better), whole, ranking.value(whole))


@pytest.mark.slow
def test_a_run_ranks_its_short_evaluations_with_that_margin(reference):
    monitor = run(reference, [(0.6,)] * 12, stop="auto", precision=0.15)
    short = [report for report in monitor.history if report.planned_samples]
    assert short
    assert all(report.axes["pc1"].m < report.planned_samples == 4096 for report in short)
    assert all(Ranking("score", 0).value(report) > 1.05 * report.score for report in short)


@pytest.mark.slow
def test_auto_waits_while_the_score_falls_behind_a_stuck_axis_and_names_the_aspect(reference):
    settings = [(1.0, max(3 * 0.93**i, 0.6)) for i in range(90)]
    monitor = run(reference, settings, stop="auto", num_samples=1024)
    assert 35 < len(monitor.history) < 90
    assert monitor.best.step > 18
    assert "the aspect that is furthest off is" in monitor.stop_reason


def above(offset):
    return lambda report: report.upper + offset


class Above:
    def __init__(self, offset):
        self.offset = offset

    def __call__(self, report):
        return report.upper + self.offset


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda report: report.upper, lambda report: report.upper + 9),
        (above(0), above(9)),
        (Above(0), Above(9)),
        (above(torch.tensor(0)), above(torch.tensor(9))),
        (Above(0).__call__, Above(9).__call__),
        tuple(functools.partial(lambda report, offset: report.upper + offset, offset=offset) for offset in (0, 9)),
    ],
)
def test_a_run_that_resumes_with_another_function_ranks_by_that(reference, first, second):
    earlier, monitor = (MMDMonitor(reference, best_by=best_by) for best_by in (first, second))
    earlier.evaluate(walks(500, 2.0))
    monitor.load_state_dict(earlier.state_dict())
    assert monitor.evaluate(walks(500)) is monitor.best


class Trainer:
    def __init__(self, folder, loss):
        self.folder, self.loss, self.losses = folder, loss, {"latest": torch.tensor(loss)}

    def validate(self, loss):
        self.loss, self.losses["latest"] = loss, torch.tensor(loss)

    def by_loss(self, report):
        return self.loss


@pytest.mark.parametrize(
    "function_of", [lambda own: own.by_loss, lambda own: lambda report: report.score + own.losses["latest"]]
)
@pytest.mark.parametrize("restores_loss", [False, True])
def test_a_function_that_reads_the_validation_loss_keeps_its_stored_value(reference, function_of, restores_loss):
    state, loss = None, math.inf
    for run, losses in enumerate([(2.0, 1.0, 3.0), (), (2.5,)]):
        trainer = Trainer(f"runs/{run}", loss if restores_loss else math.inf)
        monitor = MMDMonitor(reference, lambda n: walks(n), every=1, num_samples=200, best_by=function_of(trainer))
        if state:
            monitor.load_state_dict(state)
        for loss in losses:
            trainer.validate(loss)
            monitor.step()
        state = monitor.state_dict()
    assert (len(monitor.history), monitor.best.step) == (4, 2)
