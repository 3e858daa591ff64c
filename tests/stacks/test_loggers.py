"""Other people's loggers, offline."""

import pandas as pd
import pytest
import torch

from mmd_monitor import MMDMonitor

from ..helpers import events, layout, normal, steps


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


def test_mlflow_with_column_names_that_it_refuses(tmp_path):
    import mlflow

    def table(n):
        return pd.DataFrame(torch.randn(n, 2).cumsum(1).numpy(), columns=["price ($)", "a/../b"])

    mlflow.set_tracking_uri((tmp_path / "mlruns").as_uri())
    with mlflow.start_run() as run:
        monitor = MMDMonitor(table(1000), table, every=1, num_samples=64, log=mlflow.log_metrics)
        monitor.step(), monitor.step()
    for name, axis in (("pc1", "pc1"), ("price ___", "price ($)")):
        found = mlflow.MlflowClient().get_metric_history(run.info.run_id, f"mmd/{name}/upper")
        assert [(m.step, m.value) for m in found] == [(r.step, r.axes[axis].upper()) for r in monitor.history]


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
