"""The callback with the score, the critic, groups and a condition."""

import inspect
import types

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from mmd_monitor import MMDMonitor, Reference
from mmd_monitor.lightning import MMDCallback

from ..helpers import assert_same_weights, causes, normal
from ..lightning_models import QUIET, Model, loader, pl
from ..output.pages import Page


def test_groups_a_condition_and_a_critic_leave_the_training_as_it_is():
    asked = normal(900, 1, seed=1)
    data = TensorDataset(normal(900, 3) + asked, asked, torch.arange(900) // 3)

    def sampler(module, n):
        condition = torch.randn(n, 1)
        return module.sample(n) + condition, condition

    def fit(*callbacks):
        torch.manual_seed(0)
        model = Model(script=(1.0, 0.0))
        pl.Trainer(callbacks=list(callbacks), max_steps=3, **QUIET).fit(model, DataLoader(data, 40, shuffle=True))
        return model.state_dict()

    callback = MMDCallback(sampler=sampler, condition=1, groups=2, stop="auto", thorough=True, every=1, num_samples=500)
    assert_same_weights(fit(callback), fit())
    assert "a critic finds no more" in callback.monitor.stop_reason
    assert "condition_fit" in callback.monitor.reference.axes


@pytest.mark.parametrize(("best_by", "step"), [("score", 2), (lambda report: -report.upper, 3)])
def test_the_checkpoint_and_the_metric_follow_best_by(best_by, step, tmp_path):
    callback = MMDCallback(every=1, num_samples=500, best_by=best_by, checkpoint_dir=tmp_path)
    trainer = pl.Trainer(callbacks=[callback], max_steps=3, **QUIET)
    trainer.fit(Model(script=(1.0, 0.2, 2.0)), loader())
    last, metrics = callback.monitor.history[-1], trainer.callback_metrics
    assert callback.best_model_path.endswith(f"step={step}.ckpt")
    callback.monitor.save_report(tmp_path / "run.html")
    assert f"step={step}.ckpt." in Page(tmp_path / "run.html")["The training run"].text
    assert float(metrics["mmd/score"]) == pytest.approx(last.score)
    assert float(metrics["mmd/best_by"]) == pytest.approx(last.score if best_by == "score" else -last.upper)


def total(x):
    return x.sum(1)


def is_small(x):
    return x[:, 0] < 3


def test_extra_axes_constraints_and_kind_reach_the_monitor_and_its_checkpoint(tmp_path):
    def fit(steps, **options):
        functions = {"extra_axes": {"total": total}, "constraints": {"small": is_small}}
        callback = MMDCallback(every=1, num_samples=500, kind="vectors", **functions)
        trainer = pl.Trainer(callbacks=[callback], max_steps=steps, **QUIET)
        trainer.fit(Model(script=(2.0, 0.0)), loader(), **options)
        trainer.save_checkpoint(tmp_path / "last.ckpt")
        return callback.monitor.history

    (first,), history = fit(1), fit(2, ckpt_path=tmp_path / "last.ckpt")
    assert {("shift", "total"), ("constraint", "small")} <= set(causes(first))
    assert "column0" in first.axes
    assert [report.findings for report in history] == [first.findings, ()]


def test_lightning_cli_passes_the_options_of_a_reference(tmp_path, monkeypatch):
    from lightning.pytorch.cli import LightningCLI

    (config := tmp_path / "gan.yaml").write_text(f"""
model:
  script: [0.0]
trainer:
  max_steps: 1
  callbacks:
    - class_path: mmd_monitor.lightning.MMDCallback
      init_args:
        every: 1
        components: 3
        features: {{class_path: torch.nn.Tanh}}
        kind: vectors
        extra_axes: {{total: {__name__}.total}}
""")
    monkeypatch.setattr("sys.argv", ["train.py"])
    cli = LightningCLI(Model, args=["fit", "-c", str(config)], trainer_defaults={**QUIET, "default_root_dir": tmp_path})
    (callback,) = [c for c in cli.trainer.callbacks if isinstance(c, MMDCallback)]
    assert {"pc3", "column0", "total"} <= set(callback.monitor.history[0].axes)


@pytest.mark.parametrize("watcher", [MMDMonitor, MMDCallback])
def test_the_monitor_and_the_callback_show_and_check_every_option_of_a_reference(watcher):
    own, shared = (inspect.signature(each).parameters for each in (watcher, Reference))
    assert set(shared) <= set(own)
    assert [name for name in shared if own[name].default != shared[name].default] in ([], ["real", "max_stream"])
    with pytest.raises(TypeError, match="unexpected keyword argument 'thorugh'"):
        watcher(normal(99, 3), thorugh=True)


def test_a_ready_reference_whose_features_stay_on_the_cpu_says_so():
    callback = MMDCallback(Reference(normal(99, 3), features=torch.nn.Linear(3, 2)))
    callback._reference(None, types.SimpleNamespace(device=torch.device("cpu")))
    with pytest.warns(UserWarning, match="run on the CPU.*cuda:0"):
        callback._reference(None, types.SimpleNamespace(device=torch.device("cuda", 0)))


def test_a_diverged_run_stops_and_keeps_its_best_checkpoint(tmp_path):
    holdout = DataLoader(TensorDataset(normal(200, 3, seed=4)), 50)
    callback = MMDCallback(stop="auto", every=1, num_samples=256, holdout=holdout, checkpoint_dir=tmp_path)
    trainer = pl.Trainer(callbacks=[callback], max_steps=30, **QUIET)
    trainer.fit(Model(script=(0.9, 0.8, 0.5, 0.8, 9.0)), loader())
    monitor = callback.monitor
    assert monitor.stop_reason.startswith("diverged at step 12: the divergence at step 5")
    assert (trainer.global_step, monitor.best.overfit) == (12, 0)
    assert callback.best_model_path.endswith("step=3.ckpt")
