"""The events of a run, and the stop after a lasting one."""

import math

import pytest
import torch

from mmd_monitor import Estimate, Finding, MMDMonitor, Reference, Report
from mmd_monitor._monitor.events import Story, divergence

from ..helpers import events, normal, through_a_file
from ..output.pages import Page

pytestmark = pytest.mark.filterwarnings("ignore::mmd_monitor.warnings.NonFiniteWarning")
CENTRES = 4 * normal(6, 4)


def modes(n, count=6):
    return CENTRES[torch.randint(count, (n,))] + torch.randn(n, 4)


@pytest.fixture(scope="module")
def real():
    torch.manual_seed(1)
    return modes(1500)


@pytest.fixture(scope="module")
def reference(real):
    return Reference(real)


FAILURES = {
    "one point": (lambda real: CENTRES[0] + 0.05 * torch.randn(512, 4), ["collapse"]),
    "lost modes": (lambda real: modes(512, 2), ["collapse"]),
    "blow-up": (lambda real: 8 * modes(512), ["divergence"]),
    "a far point": (lambda real: 30 + 0.05 * torch.randn(512, 4), ["collapse", "divergence"]),
    "NaN": (lambda real: torch.full((512, 4), torch.nan), ["divergence"]),
    "copies": (lambda real: real[:512], ["memorisation"]),
}


def run(reference, fail, failing, steps, **options):
    def sample(n):
        return fail() if len(monitor.history) + 1 in failing else modes(n) + 0.8

    monitor = MMDMonitor(reference, sample, stop="auto", every=1, num_samples=512, **options)
    for _ in range(steps):
        if monitor.step():
            break
    return monitor


@pytest.mark.parametrize(("failure", "kinds"), FAILURES.values(), ids=FAILURES)
def test_a_lasting_failure_is_an_event_and_ends_the_run(real, reference, failure, kinds):
    monitor = run(reference, lambda: failure(real), range(6, 100), 30)
    assert [(event.step, event.kind) for event in monitor.events] == [(6, kind) for kind in kinds]
    assert monitor.stop_reason.startswith(f"diverged at step 13: the {kinds[0]} at step 6 ")
    assert monitor.best.step < 6


def test_a_spike_is_shown_everywhere_survives_a_resume_and_is_no_stop(reference, tmp_path, capsys):
    with run(reference, lambda: 8 * modes(512), (5, 6), 16, writer=tmp_path, verbose=True) as monitor:
        assert [event[:2] for event in monitor.events] == [(5, "divergence"), (7, "recovery")]
        assert not monitor.should_stop
    lines = capsys.readouterr().out.splitlines()
    assert [i for i, line in enumerate(lines, 1) if "Divergence: The score rose" in line or "Recovery" in line] == [
        5,
        7,
    ]
    assert [step for tag, step, _ in events(tmp_path) if tag.startswith("mmd/events")] == [5, 7]
    marks = {line.get_label(): list(line.get_xdata()) for line in monitor.plot().axes[0].lines}
    assert (marks["divergence"], marks["recovery"]) == ([5], [7])
    monitor.save_report(tmp_path / "run.html")
    assert str(monitor.events[0]) in Page(tmp_path / "run.html")["The training run"].text

    resumed = run(reference, None, (), 0)
    resumed.load_state_dict(through_a_file(monitor.state_dict()))
    assert resumed.events == monitor.events


def history(scores, diversities=None, findings=None):
    return [
        Report(
            {"pc1": Estimate(score, 0.0, 1e-8, 1000, 1000, 1.0)},
            step,
            diversity=diversities and diversities[step - 1],
            findings=(findings or {}).get(step, ()),
        )
        for step, score in enumerate(scores, 1)
    ]


def stopped_at(reports):
    return next((i for i in range(1, len(reports) + 1) if divergence(reports[:i])), None)


def test_the_swings_of_a_sound_run_and_of_a_starting_gan_are_no_events():
    swings = (0.02 * (0.18 * normal(200)).exp()).tolist()
    assert not Story(history(swings)).events
    assert not Story(history([0.3] * 3 + [1.5] * 12 + [0.1] * 5, [0.02] * 15 + [0.6] * 5)).events


def test_a_run_that_is_on_its_way_back_or_has_hardly_begun_gets_time():
    back = [0.02] * 5 + [2 * 0.75**i for i in range(17)] + [0.02] * 10
    assert stopped_at(history(back)) is None
    assert stopped_at(history([0.02] + [0.5] * 30)) == 21
    assert stopped_at(history([math.inf] * 30)) == 20
    assert stopped_at(history([0.02] * 5 + [0.5] * 3 + [0.035] + [0.5] * 10)) == 13
    assert stopped_at(history([0.02] * 5 + [math.inf] * 10)) == 13


def test_repeats_with_a_good_score_are_a_collapse_and_no_stop():
    repeats = dict.fromkeys(range(6, 21), (Finding("collapse", (), "The samples repeat each other.", counted=True),))
    reports = history([0.02] * 5 + [0.018] * 15, [1.0] * 5 + [0.5] * 15, repeats)
    assert [event[:2] for event in Story(reports).events] == [(6, "collapse")]
    assert stopped_at(reports) is None


def test_a_plateau_does_not_wait_for_an_axis_that_cannot_change_the_best_checkpoint(reference):
    def report(step):
        axes = {"pc1": Estimate(0.02 + 0.002 * step, 0.0, 1e-8, 1000, 1000, 1.0)}
        return Report(axes | {"pc2": Estimate(0.02 - 0.0004 * step, 0.0, 1e-8, 1000, 1000, 1.0)}, step)

    (rule,) = run(reference, None, (), 0)._judge._rules
    assert rule([report(step) for step in range(1, 43)]).startswith("plateau")


@pytest.mark.parametrize(("spread", "expected"), [(1.0, [(4, "collapse"), (5, "recovery")]), (0.05, [])])
def test_a_class_is_compared_with_its_own_earlier_diversity(spread, expected):
    def draw(n, of_class_2=1.0):
        labels = torch.arange(n) % 6
        return CENTRES[labels] + torch.randn(n, 4) * torch.where(labels == 2, of_class_2, 1)[:, None], labels

    monitor = MMDMonitor(
        draw(1500), lambda n: draw(n, 0.05 if step == 4 else spread), labels=1, every=1, num_samples=512
    )
    for step in range(1, 6):
        monitor.step(step)
    assert [event[:2] for event in monitor.events] == expected
    assert all("of class 2 fell" in event.message for event in monitor.events[:1])
