"""The monitor in loops, and with features, that are not the plainest."""

import warnings

import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from mmd_monitor import MMDMonitor, Reference
from mmd_monitor.warnings import OutputWarning, ScheduleWarning

from ..helpers import curve, events, normal, steps


def watch(offset=0.0, **options):
    return MMDMonitor(normal(500, 4), lambda n: torch.randn(n, 4) + offset, **{"num_samples": 64, **options})


def test_a_step_that_passes_a_multiple_evaluates():
    monitor = watch(every=500)
    for epoch in range(1, 7):
        monitor.step(391 * epoch)
    assert [report.step for report in monitor.history] == [782, 1173, 1564, 2346]


def test_closing_without_an_evaluation_warns_unless_the_run_failed():
    with pytest.warns(ScheduleWarning, match="closed at step 1.*every, which is 500"), watch() as monitor:
        monitor.step()
    with pytest.raises(KeyError), watch():
        raise KeyError


def test_log_gets_what_tensorboard_gets(tmp_path):
    logged = {}
    with watch(every=2, epsilon=0.5, writer=tmp_path, log=lambda scalars, step: logged.update({step: scalars})) as m:
        m.step(2), m.step(4)
    written = {(step, tag): v.simple_value for tag, step, v in events(tmp_path) if v.HasField("simple_value")}
    assert {(step, tag): v for step in logged for tag, v in logged[step].items()} == pytest.approx(written)


def test_a_log_that_fails_does_not_end_the_run():
    monitor = watch(every=1, epsilon=0.5, log=lambda scalars, step: 1 / 0)
    with pytest.warns(OutputWarning, match="ZeroDivisionError") as caught:
        assert all([monitor.step(), monitor.step()])
    assert len(caught) == 1
    with pytest.raises(TypeError, match=r"log\(scalars, step=step\)"):
        watch(log=lambda scalars: None)


def test_a_rollback_says_that_tensorboard_keeps_the_abandoned_curve(tmp_path):
    with watch(3.0, every=1, writer=tmp_path) as abandoned:
        abandoned.step()
        state = abandoned.state_dict()
        abandoned.step(), abandoned.step()
    with watch(every=1, writer=tmp_path) as monitor:
        monitor.load_state_dict(state)
        with pytest.warns(OutputWarning, match="up to step 3.*new folder"):
            monitor.step()
        monitor.step(), monitor.step()
    assert steps(tmp_path, "mmd/upper") == [1, 2, 3, 4]
    assert curve(tmp_path, "mmd/upper")[-1][1] == pytest.approx(monitor.history[-1].upper)


@pytest.mark.parametrize("opened_at", [1, 7])
def test_the_users_own_writer_on_the_same_folder_loses_nothing_and_gets_one_warning(opened_at, tmp_path):
    from torch.utils.tensorboard import SummaryWriter

    def train():
        monitor, own = watch(every=5, writer=tmp_path), None
        for step in range(1, 21):
            if step >= opened_at:
                own = own or SummaryWriter(tmp_path)
                own.add_scalar("loss", 1.0, step)
                own.flush()
            monitor.step()
        monitor.close(), own.close()

    with pytest.warns(OutputWarning, match="Pass your SummaryWriter as writer=") as caught:
        train()
    assert len(caught) == 1
    assert steps(tmp_path, "loss") == list(range(opened_at, 21))
    assert steps(tmp_path, "mmd/upper") == [5, 10, 15, 20]


def test_the_live_curves_of_two_monitors_on_one_folder_go_on(tmp_path):
    from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

    live = EventAccumulator(str(tmp_path))
    with watch(every=1, writer=tmp_path, tag="raw") as raw, watch(every=1, writer=tmp_path, tag="ema") as ema:
        for _ in range(3):
            raw.step(), ema.step(), live.Reload()
    assert [[event.step for event in live.Tensors(f"{tag}/upper")] for tag in ("raw", "ema")] == [[1, 2, 3]] * 2


def test_a_resume_allows_for_tf32_but_not_for_other_data():
    real = torch.rand(2000, 3, 1, 1) * torch.rand(2000, 3, 8, 8)
    weights = [torch.randn(o, i, 3, 3) * (2 / 9 / i) ** 0.5 for i, o in ((3, 16), (16, 16), (16, 48))]

    def tf32(values):
        return ((values.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)

    def monitor(data, rounded):
        def features(x):
            for weight in weights:
                x = F.conv2d(rounded(x), rounded(weight), padding=1).relu()
            return x.mean((2, 3))

        return MMDMonitor(data, features=features)

    state = monitor(real, lambda values: values).state_dict()
    monitor(real, tf32).load_state_dict(state)
    with pytest.raises(ValueError, match="different real data"):
        monitor(torch.cat([real[:-20], real[:20]]), tf32).load_state_dict(state)


@pytest.mark.parametrize("in_function", [False, True])
@pytest.mark.parametrize("kind", ["script", "trace", "freeze", "export"])
def test_exported_features_score_as_the_module_does(kind, in_function):
    net, real = nn.Sequential(nn.Linear(8, 6), nn.BatchNorm1d(6), nn.Tanh()).eval(), normal(600, 8)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        made = {
            "script": lambda: torch.jit.script(net),
            "trace": lambda: torch.jit.trace(net, real),
            "freeze": lambda: torch.jit.freeze(torch.jit.script(net)),
            "export": lambda: torch.export.export(net, (real,), dynamic_shapes=({0: torch.export.Dim("n")},)).module(),
        }[kind]()
    found, expected = (
        Reference(real, features=features).compare(normal(300, 8, seed=1) + 0.3).upper
        for features in ((lambda batch: made(batch)) if in_function else made, net)
    )
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("training", [False, True])
def test_fabrics_wrapper_keeps_its_modes(training):
    from lightning.fabric import Fabric

    wrapper = Fabric(accelerator="cpu").setup(nn.Sequential(nn.Linear(4, 4), nn.Dropout()).train(training))
    before, seen = [module.training for module in wrapper.modules()], []

    def sample(n):
        seen.append(wrapper.module[1].training)
        return wrapper(torch.randn(n, 4))

    MMDMonitor(normal(500, 4), sample, num_samples=64, model=wrapper).evaluate()
    assert seen == [False]
    assert [module.training for module in wrapper.modules()] == before


def test_a_monitor_that_is_fed_too_little_says_so_once():
    monitor = MMDMonitor(normal(500, 4), every=1)
    monitor.update(normal(2, 4))
    with pytest.warns(ScheduleWarning, match="fewer than 4") as caught:
        monitor.step(), monitor.step()
    assert len(caught) == 1


def test_evaluations_do_not_make_the_users_warnings_repeat():
    monitor = watch(every=1)
    torch.optim.SGD([torch.zeros(1)], 0.1)  # It imports torch's compiler, for which the monitor sets a filter.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for _ in range(3):
            monitor.step()
            warnings.warn("the user's", stacklevel=1)
    assert len(caught) == 1


def test_a_function_gets_a_spelling_that_every_logger_accepts():
    def table(n):
        a = torch.randn(n).numpy()
        return pd.DataFrame({"a": a, "b": a + 0.3 * torch.randn(n).numpy()})

    seen = {}
    options = {"log": lambda scalars, step: seen.update(scalars), "extra_axes": {"a|sum": lambda x: x.a + x.b}}
    monitor = MMDMonitor(table(600), table, every=1, num_samples=64, **options)
    monitor.step()
    assert seen["mmd/a_sum/mmd2"] == monitor.history[-1].axes["a|sum"].mmd2
    assert not any("|" in tag for tag in seen)
