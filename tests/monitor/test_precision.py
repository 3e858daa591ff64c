"""Drawing no more samples than an answer needs, and what the monitor says of its cost."""

import io
import itertools

import pytest
import torch

from mmd_monitor import MMDMonitor, PlateauRule, Reference

from ..helpers import normal


@pytest.fixture(scope="module")
def reference():
    return Reference(normal(10_000, 3), thorough=False)


def scripted(reference, offsets, **options):
    """A monitor of N(offset, 1), with one offset for each step, and the counts that its sampler was asked for."""

    def sample(n):
        asked.append(n)
        return torch.randn(n, 3) + offsets[min(len(monitor.history), len(offsets) - 1)]

    asked, monitor = [], MMDMonitor(reference, sample, **{"every": 1, "precision": 0.15, **options})
    return monitor, asked


def sizes(monitor):
    return [report.axes["pc1"].m for report in monitor.history]


def test_a_plain_answer_takes_few_samples_and_a_pass_takes_all(reference):
    monitor, asked = scripted(reference, [2.0, 0.4, 0.0], epsilon=0.01, num_samples=3000)
    assert [monitor.step() for _ in range(3)] == [False, False, True]
    first, second, third = sizes(monitor)
    assert 256 == first < second < third == 3000
    assert sum(asked) == first + second + third
    for report in monitor.history[:2]:
        worst = report.axes[report.worst]
        assert worst.lower() > 0.01
        assert worst.std <= 0.15 * worst.mmd2


def test_the_first_step_asks_for_a_few_samples_only_with_precision(reference):
    for precision, expected in ((0.15, [8]), (None, [512])):
        monitor, asked = scripted(reference, [1.0], every=10, precision=precision)
        monitor.step()
        assert asked == expected


def test_it_resumes_exactly_and_leaves_the_global_generator_alone(reference):
    script = [2.0, 1.0, 0.5, 0.6, 0.3, 0.0]
    (whole, _), (resumed, _), before = scripted(reference, script), scripted(reference, script), torch.get_rng_state()
    for step in range(1, 7):
        whole.step()
        if step == 3:
            torch.save(whole.state_dict(), file := io.BytesIO())
            resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        elif step > 3:
            resumed.step()
    assert torch.equal(torch.get_rng_state(), before)
    assert resumed.records() == whole.records()
    assert resumed.best == whole.best
    with pytest.raises(ValueError, match=r"precision was 0\.15 and is None"):
        scripted(reference, script, precision=None)[0].load_state_dict(whole.state_dict())


def test_best_does_not_hold_a_wide_band_against_a_short_evaluation(reference):
    monitor, _ = scripted(reference, [1.0])
    monitor.step()
    short = monitor.history[0]
    # A worse generator whose band is narrow, because it is given whole.
    whole = next(
        samples
        for offset in torch.linspace(1.3, 0.8, 100)
        if reference.compare(samples := normal(4096, 3, seed=1) + offset).upper < short.upper
    )
    report = monitor.evaluate(whole)
    assert report.axes[report.worst].mmd2 > short.axes[short.worst].mmd2
    assert monitor.best == short


def test_no_rule_fires_on_part_of_the_samples(reference):
    monitor, _ = scripted(reference, [2.0], stop=lambda history: len(history) == 3 and "enough")
    assert [monitor.step() for _ in range(3)] == [False, False, True]
    assert sizes(monitor) == [256, 256, 4096]


def test_short_evaluations_hide_no_slow_progress_and_no_plateau(reference):
    improving, _ = scripted(reference, torch.linspace(1.5, 1.1, 40).tolist(), stop=PlateauRule(8))
    assert not any(improving.step() for _ in range(40))
    flat, _ = scripted(reference, [1.5], stop=PlateauRule(8))
    assert any(flat.step() for _ in range(25))


@pytest.mark.parametrize("precision", [0, 1, -0.1, "0.15", float("nan")])
def test_a_bad_precision_is_refused(reference, precision):
    with pytest.raises((TypeError, ValueError), match="precision"):
        scripted(reference, [0.0], precision=precision)


@pytest.mark.parametrize(("training", "stops", "told"), [(5.0, False, 1), (20.0, False, 0), (5.0, True, 0)])
def test_it_says_once_when_it_takes_over_a_tenth_of_the_run(reference, training, stops, told, monkeypatch, caplog):
    now = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])

    def slow(n):
        now[0] += 1
        return torch.randn(n, 3)

    monitor = MMDMonitor(reference, slow, every=1, num_samples=64, stop=lambda history: stops)
    for _ in range(10):
        now[0] += training
        monitor.step()
    assert caplog.text.count("17% of the run's time") == caplog.text.count("precision=0.15") == told
    assert len(caplog.records) == told + stops


@pytest.mark.parametrize("terminal", [True, False])
def test_slow_work_shows_progress_on_a_terminal_only(terminal, monkeypatch):
    screen, clock = io.StringIO(), itertools.count()
    screen.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr("tqdm.std.time", lambda: next(clock))
    MMDMonitor(normal(2000, 3), lambda n: torch.randn(n, 3), features=torch.tanh, thorough=False).evaluate()
    shown = screen.getvalue()
    assert ("reading the real data, " in shown, "drawing samples, 50%" in shown, bool(shown)) == (terminal,) * 3
    assert "\n" not in shown
