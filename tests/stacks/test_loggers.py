"""Other people's loggers, offline."""

import importlib

import pandas as pd
import pytest
import torch

from mmd_monitor import MMDMonitor
from mmd_monitor._monitor import logs
from mmd_monitor.lightning import MMDCallback
from mmd_monitor.warnings import OutputWarning

from ..helpers import events, layout, normal, steps
from ..lightning_models import QUIET, Model, loader, pl

ODD = ["price ($)", "price (€)", "a/../b", "a", "a/std", "a|unseen", "a_unseen", "доход", "рост", "floor", "0_log10"]
ODD += ["", ".", "x" * 300, "x" * 301]


def odd_table(n):
    return pd.DataFrame(torch.randn(n, len(ODD)).cumsum(1).numpy(), columns=ODD)


@pytest.fixture
def every_axis(monkeypatch):
    """Any column can become the worst axis and be logged, so these tests log them all."""
    monkeypatch.setattr(logs, "_MOST_TAGS", 1000)
    monkeypatch.setattr(logs, "_MOST_WORST_AXES", 1000)


def watch(**options):
    return MMDMonitor(normal(500, 4), lambda n: torch.randn(n, 4), every=1, num_samples=64, **options)


def test_wandb():
    import wandb

    with wandb.init(project="test") as run:
        monitor = watch(log=wandb.log)
        for step in (3, 7):
            wandb.log({"loss": 1.0}, step=step)
            monitor.step(step)
        wandb.log({}, commit=True)
        assert (run.summary["mmd/upper"], run.summary["_step"]) == (monitor.history[-1].upper, 7)


@pytest.mark.parametrize("route", ["wandb.log", "run.log", "accelerate"])
def test_wandb_gets_every_evaluation_after_a_commit(route):
    import wandb
    from accelerate import Accelerator

    with wandb.init(project="test") as run:
        log = {"wandb.log": wandb.log, "run.log": run.log}.get(route)
        if log is None:
            (accelerator := Accelerator(log_with="wandb")).init_trackers("test")
            log, run = accelerator.log, wandb.run
        monitor = watch(log=log)
        for step in range(1, 5):
            run.log({"loss": step}, step=step, commit=True)
            assert run.summary["loss"] == step
            if step > 1:
                assert (run.summary["mmd/upper"], run.summary["mmd/step"]) == (monitor.history[-1].upper, step - 1)
            monitor.step(step)


def test_a_function_around_wandb_is_warned_only_if_wandb_drops_its_step():
    import wandb

    with wandb.init(project="test"):
        wandb.log({"loss": 1.0}, step=9, commit=True)
        watch(log=lambda scalars, step: wandb.log({**scalars, "batch": step})).step()
        monitor = watch(log=lambda scalars, step: wandb.log(scalars, step=step))
        with pytest.warns(OutputWarning, match="wandb is at step 11") as caught:
            monitor.step(), monitor.step()
    assert len(caught) == 1


def assert_mlflow_has_every_axis(client, run_id, monitor):
    """Each axis's curve is under one tag or another."""
    tags = [tag for tag in client.get_run(run_id).data.metrics if tag.endswith("/upper") and tag != "mmd/upper"]
    found = [[m.value for m in sorted(client.get_metric_history(run_id, tag), key=lambda m: m.step)] for tag in tags]
    assert sorted(found) == sorted([r.axes[axis].upper() for r in monitor.history] for axis in monitor.reference.axes)
    assert len(client.get_metric_history(run_id, "mmd/upper")) == len(monitor.history) == 2
    return tags


@pytest.mark.parametrize("route", ["direct", "asynchronous", "wrapped asynchronous", "unknown"])
def test_mlflow_with_column_names_that_it_refuses(route, tmp_path, monkeypatch, every_axis):
    import mlflow

    monkeypatch.setenv("MLFLOW_ENABLE_ASYNC_LOGGING", str("asynchronous" in route))
    monkeypatch.setenv("MLFLOW_ASYNC_LOGGING_THREADPOOL_SIZE", "1")  # Its file store's threads race for a folder.
    hidden = [mlflow.log_metrics]
    log = {
        "wrapped asynchronous": lambda scalars, step: mlflow.log_metrics(scalars, step) and None,
        "unknown": lambda scalars, step: hidden[0](scalars, step),
    }.get(route, mlflow.log_metrics)
    mlflow.set_tracking_uri((tmp_path / "mlruns").as_uri())
    with mlflow.start_run() as run:
        monitor = MMDMonitor(odd_table(1000), odd_table, every=1, num_samples=64, log=log)
        monitor.step(), monitor.step()
        mlflow.flush_async_logging()
    tags = assert_mlflow_has_every_axis(mlflow.MlflowClient(), run.info.run_id, monitor)
    assert {"mmd/pc1/upper", "mmd/price____/upper"} <= set(tags)
    assert any(tag.startswith("mmd/доход") for tag in tags)


@pytest.mark.parametrize("route", ["Trainer", "Fabric"])
def test_lightnings_mlflow_logger_with_such_names(route, tmp_path, every_axis):
    from lightning.fabric import Fabric

    logger = pl.loggers.MLFlowLogger(tracking_uri=(tmp_path / "mlruns").as_uri())
    if route == "Fabric":
        log = Fabric(accelerator="cpu", loggers=logger).log_dict
        monitor = MMDMonitor(odd_table(1000), odd_table, every=1, num_samples=64, log=log)
        monitor.step(), monitor.step()
    else:
        callback = MMDCallback(odd_table(1000), lambda _, n: odd_table(n), every=1, num_samples=64)
        pl.Trainer(**{**QUIET, "logger": logger}, max_steps=2, callbacks=[callback]).fit(Model(), loader())
        monitor = callback.monitor
    assert_mlflow_has_every_axis(logger.experiment, logger.run_id, monitor)


@pytest.mark.parametrize("package", ["tensorboardX", "torch.utils.tensorboard"])
def test_no_two_columns_share_a_tag_in_tensorboard(package, tmp_path, every_axis):
    with importlib.import_module(package).SummaryWriter(str(tmp_path)) as writer:
        MMDMonitor(odd_table(1000), odd_table, every=1, num_samples=64, writer=writer).step()
    tags = [tag for tag, _, _ in events(tmp_path)]
    assert len(set(tags)) == len(tags) > 4 * len(ODD)
    assert all(
        chart.margin.series[0].upper in tags for chart in layout(tmp_path)["mmd"].values() if chart.margin.series
    )


@pytest.mark.parametrize("tag", ["mmd", "my gan"])
def test_tensorboardx_draws_the_bands_and_resumes(tag, tmp_path):
    from tensorboardX import SummaryWriter

    with SummaryWriter(str(tmp_path)) as writer:
        first = watch(writer=writer, tag=tag)
        first.step()
        state = first.state_dict()
        first.step(), first.step()
        second = watch(writer=writer, tag=tag)
        second.load_state_dict(state)
        for _ in range(3):
            second.step()
    assert steps(tmp_path, f"{tag.replace(' ', '_')}/upper") == [1, 2, 3, 4]
    band = layout(tmp_path)[tag]["pc1"].margin.series[0]
    assert {band.value, band.lower, band.upper} <= {name for name, _, _ in events(tmp_path)}
