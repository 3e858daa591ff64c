"""The page of a training run, and the line that `verbose` prints."""

import io
import math
import sys

import pytest
import torch

from mmd_monitor import MMDMonitor
from mmd_monitor.warnings import NonFiniteWarning, OutputWarning

from ..helpers import normal
from .pages import Page

SHIFTS = [3.0, 0.7, 1.5, 0.0]


def monitor_of(shifts, **options):
    """Returns the monitor, and the list of the sampler's calls."""
    calls = []

    def sampler(n):
        calls.append(n)
        return torch.randn(n, 3) + torch.tensor([shifts[len(calls) - 1], 0, 0])

    return MMDMonitor(normal(2000, 3), sampler, every=1, num_samples=500, thorough=True, **options), calls


def test_the_page_shows_the_best_evaluation_the_curve_and_the_stop(tmp_path):
    monitor, calls = monitor_of(SHIFTS, stop=lambda history: "out of patience" if len(history) == 3 else None)
    with pytest.raises(RuntimeError, match="before the first evaluation"):
        monitor.save_report(tmp_path / "run.html")
    while not monitor.step():
        pass
    state = torch.get_rng_state()
    monitor.save_report(tmp_path / "run.html")
    assert (len(calls), torch.get_rng_state().equal(state)) == (3, True)
    page = Page(tmp_path / "run.html")
    assert "step 2, the best evaluation" in page.top.text
    assert "column 0" in page.finding(monitor.best.findings[0].message).charts[0]
    assert "at step 2" in page["The training run"].text
    assert "out of patience" in page["The training run"].text
    assert {"best: step 2", "stop: step 3", "score ± 3 standard errors"} < set(page["The training run"].charts[0])
    assert all(float(row[0]) > 1 for row in page["The samples that differ"].rows[1:6])


def test_after_a_resume_the_page_says_what_it_shows(tmp_path):
    monitor, _ = monitor_of(SHIFTS[1:])
    monitor.step()
    resumed, _ = monitor_of([2.0])
    resumed.load_state_dict(monitor.state_dict())
    resumed.save_report(tmp_path / "run.html")
    page = Page(tmp_path / "run.html")
    assert all(words in page.top.text for words in ("step 1, the best", "No samples are shown", "column 0 is too high"))
    assert "No rule has stopped" in page.text
    resumed.step()
    resumed.save_report(tmp_path / "run.html")
    page = Page(tmp_path / "run.html")
    assert "step 2, the latest" in page.top.text
    assert "The best checkpoint is at step 1" in page.text


def test_a_run_with_only_nan_and_one_with_fed_batches_get_pages(tmp_path):
    monitor, _ = monitor_of([math.nan], verbose=True)
    with pytest.warns(NonFiniteWarning):
        monitor.step()
    monitor.save_report(tmp_path / "run.html")
    assert "contain NaN" in Page(tmp_path / "run.html").top.text

    fed = MMDMonitor(real := normal(1000, 3), every=3, thorough=True)
    for batch in (normal(200, 3, seed=1), normal(200, 3, seed=2), real[500:700]):
        fed.update(batch)
        fed.step()
    fed.save_report(tmp_path / "run.html", real_samples=True)
    rows = Page(tmp_path / "run.html")["Copies"].rows[1:]
    assert [row[0] for row in rows[1::2]] == [f"real row {i}" for i in range(500, 505)]
    assert all(copy[1:] == original[1:] for copy, original in zip(rows[::2], rows[1::2], strict=True))


def test_verbose_prints_one_line_for_each_evaluation(capsys):
    for verbose in (False, True):
        monitor, _ = monitor_of(SHIFTS, verbose=verbose, epsilon=0.02, tag="gan", warmup=9)
        for _ in SHIFTS:
            monitor.step()
        lines = capsys.readouterr().out.splitlines()
        assert len(lines) == 4 * verbose
    for line, report in zip(lines, monitor.history, strict=True):
        assert line.startswith(f"gan: step {report.step}: score {report.score:.5f} ± ")
        bound = max(estimate.safe_upper() for estimate in report.axes.values())
        assert f"bound {bound:.3g} (epsilon 0.02), {report.verdict}" in line
    assert ["best so far" in line for line in lines] == [True, True, False, True]
    assert lines[0].endswith(monitor.history[0].findings[0].message)


def test_a_terminal_that_fails_ends_no_run(monkeypatch):
    monitor, _ = monitor_of(SHIFTS, verbose=True)
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    monitor.step()
    assert terminal.buffer.getvalue().startswith(b"mmd: step 1: score")
    terminal.close()
    with pytest.warns(OutputWarning, match="could not print"):
        monitor.step()
    assert len(monitor.history) == 2
