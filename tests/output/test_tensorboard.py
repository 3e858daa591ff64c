import re
import shutil
import signal
import threading
from contextlib import nullcontext

import pytest
import torch
from torch.nn.functional import avg_pool2d
from torch.utils.tensorboard import SummaryWriter

from mmd_monitor import MMDMonitor, ThresholdRule
from mmd_monitor._monitor import tensorboard
from mmd_monitor.warnings import OutputWarning

from ..helpers import curve, events, full_disk, layout, normal, recorded, steps


def watch(writer, count=3, **options):
    monitor = MMDMonitor(
        normal(500, 4), lambda n: torch.randn(n, 4) + 1, every=10, writer=writer, thorough=False, **options
    )
    for _ in range(10 * count):
        monitor.step()
    return monitor


def test_scalars_match_the_history_before_the_monitor_is_closed(tmp_path):
    with watch(tmp_path, epsilon=0.05) as monitor:
        for axis in ("pc1", "pc2", "residual"):
            estimates = [report.axes[axis] for report in monitor.history]
            for name in ("mmd2", "lower", "upper", "std"):
                expected = [getattr(e, name)() if name in ("lower", "upper") else getattr(e, name) for e in estimates]
                assert steps(tmp_path, f"mmd/{axis}/{name}") == [10, 20, 30]
                assert [v for _, v in curve(tmp_path, f"mmd/{axis}/{name}")] == pytest.approx(expected)
        assert [v for _, v in curve(tmp_path, "mmd/upper")] == pytest.approx([r.upper for r in monitor.history])


def test_layout_has_a_band_for_each_axis_and_epsilon_against_the_bound(tmp_path):
    tag = "g+(ema)"
    watch(tmp_path, stop=ThresholdRule(0.2, safe=True), tag=tag).close()
    charts, tags = layout(tmp_path)[tag], {name for name, _, _ in events(tmp_path)}
    for axis in ("pc1", "pc2", "residual"):
        (band,) = charts[axis].margin.series
        assert [band.value, band.lower, band.upper] == [f"{tag}/{axis}/{name}" for name in ("mmd2", "lower", "upper")]
        assert {band.value, band.lower, band.upper} <= tags
    drawn = {name for name in tags for pattern in charts["worst bound"].multiline.tag if re.search(pattern, name)}
    assert drawn == {f"{tag}/upper", f"{tag}/epsilon", f"{tag}/rule_bound"}


def test_two_monitors_keep_both_layouts_and_the_users_own(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        writer.add_custom_scalars({"losses": {"both": ["Multiline", ["g", "d"]]}})
        watch(writer, tag="raw").close()
        watch(writer, tag="ema").close()
        assert writer.file_writer is not None  # It is still the user's to close.
    assert {title.split(":")[0] for title in layout(tmp_path)} == {"losses", "raw", "ema"}
    assert list(layout(tmp_path)["losses"]["both"].multiline.tag) == ["g", "d"]
    assert layout(tmp_path)["raw"]["pc1"].margin.series[0].lower == "raw/pc1/lower"


def test_two_monitors_on_one_folder_keep_both_layouts(tmp_path):
    with watch(tmp_path, tag="raw"), watch(tmp_path, tag="ema"):
        assert {title.split(":")[0] for title in layout(tmp_path)} == {"raw", "ema"}


def test_a_folder_that_cannot_be_made_only_warns(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(UserWarning, match="could not write to TensorBoard"):
        assert len(watch(tmp_path / "file" / "run").history) == 3


def test_logging_recovers_after_a_failed_write(tmp_path):
    class Flaky(SummaryWriter):
        def add_scalar(self, tag, value, step):
            if step == 10:
                raise OSError("disk full")
            super().add_scalar(tag, value, step)

    with Flaky(tmp_path) as writer, pytest.warns(UserWarning, match="disk full"):
        watch(writer)
    assert steps(tmp_path, "mmd/upper") == [20, 30]
    assert "mmd" in layout(tmp_path)


def test_diagnostics_reach_the_images_tab(tmp_path):
    watch(tmp_path, count=1, images=True).close()
    ((step, image),) = [(step, value.image) for tag, step, value in events(tmp_path) if tag == "mmd/diagnostics"]
    assert step == 10
    assert image.width > image.height > 300


def test_the_first_categories_answer_three_questions(tmp_path):
    with MMDMonitor(
        normal(2000, 5), lambda n: torch.randn(n, 5), stop="auto", thorough=True, writer=tmp_path
    ) as monitor:
        monitor.evaluate()
    found = layout(tmp_path)
    assert list(found) == ["mmd: is it getting better", "mmd: what holds it back", "mmd: is it close enough", "mmd"]
    logged = {tag for tag, _, _ in events(tmp_path)}
    bands = [band for charts in found.values() for chart in charts.values() for band in chart.margin.series]
    assert len(bands) == 3 + 5
    assert {tag for band in bands for tag in (band.value, band.lower, band.upper)} <= logged


def test_a_long_run_logs_at_most_90_tags_and_keeps_each_curve_whole(tmp_path):
    def sampler(n):  # The worst axis changes at every evaluation.
        images = avg_pool2d(torch.randn(n, 3, 13, 13), 2, 1)
        images[:, len(monitor.history) % 3] *= 1 + (len(monitor.history) % 5) / 4
        return images + len(monitor.history) % 2, torch.arange(n) % 4

    real = avg_pool2d(normal(1000, 3, 13, 13), 2, 1), torch.arange(1000) % 4
    options = {"labels": 1, "extra_axes": {"peak": lambda x: x.amax((1, 2, 3))}, "epsilon": 0.1, "num_samples": 200}
    with MMDMonitor(real, sampler, every=1, writer=tmp_path, **options) as monitor:
        for _ in range(33):
            monitor.step()
    tags = sorted({tag for tag, _, value in events(tmp_path) if value.HasField("simple_value")})
    assert (len(tags) <= 90, len(monitor.reference.axes) > 50) == (True, True)
    assert tags[:2] == ["mmd/0/1_score", "mmd/0/2_bound"]
    for axis in ("pc1", "pc2", "peak", monitor.history[0].worst):
        assert steps(tmp_path, f"mmd/{axis}/upper") == list(range(1, 34))
    assert steps(tmp_path, f"mmd/{monitor.history[31].worst}/upper")[-2:] == [32, 33]
    assert monitor.history[31].worst in layout(tmp_path)["mmd"]
    assert {row["axis"] for row in monitor.records()} == set(monitor.reference.axes)


def test_a_new_run_logs_to_a_folder_that_was_deleted_under_an_open_monitor(tmp_path):
    first = watch(tmp_path / "run")
    shutil.rmtree(tmp_path / "run")
    watch(tmp_path / "run", count=2).close()
    assert steps(tmp_path, "mmd/upper") == [10, 20]
    assert len(first.history) == 3


@pytest.mark.parametrize("full", [{1}, {3}, {2, 3}])
@pytest.mark.parametrize("own", [False, True])
def test_logging_goes_on_after_a_full_disk(own, full, tmp_path, monkeypatch):
    monkeypatch.setattr(threading, "excepthook", lambda _: None)
    writer = SummaryWriter(tmp_path) if own else tmp_path
    with recorded(OutputWarning) as caught, watch(writer, count=0) as monitor:
        for step in range(1, 6):
            with full_disk() if step in full else nullcontext():
                monitor.step(10 * step)
    assert steps(tmp_path, "mmd/upper") == [10 * step for step in range(1, 6) if step not in full]
    assert "mmd" in layout(tmp_path)
    assert {"File too large" in str(warning.message) for warning in caught} == {True}


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="it needs POSIX signals")
def test_ctrl_c_never_lands_inside_the_writer(tmp_path):
    interrupted = threading.Event()

    class Locking(SummaryWriter):
        lock = threading.Lock()

        def add_scalar(self, tag, value, step):
            self.lock.acquire()  # An exception after this line leaves the lock held, as it can in a queue.
            if not interrupted.is_set():
                signal.pthread_kill(threading.main_thread().ident, signal.SIGALRM)
                interrupted.wait(10)
            self.lock.release()
            super().add_scalar(tag, value, step)

    usual = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            watch(Locking(tmp_path))
    finally:
        interrupted.set()
        signal.signal(signal.SIGALRM, usual)
    assert Locking.lock.acquire(timeout=10)
    Locking.lock.release()


def test_a_writer_that_hangs_is_waited_for_once(tmp_path, monkeypatch):
    monkeypatch.setattr(tensorboard, "_PATIENCE", 0.2)
    released, calls = threading.Event(), []

    class Hanging(SummaryWriter):
        def add_scalar(self, tag, value, step):
            calls.append(step)
            released.wait(60)

    with pytest.warns(OutputWarning, match="has not answered"):
        assert len(watch(Hanging(tmp_path)).history) == 3
    assert calls == [10]
    released.set()
