"""The docs' recipes, on the real packages."""

import pandas as pd
import pytest

from ..helpers import ROOT, curve, steps
from ..test_docs import RECIPE, snippets


def run(page, packages):
    (code,) = [s for s in snippets(ROOT / "docs" / page) if s.startswith(f"{RECIPE}{packages}\n")]
    exec(compile(code, page, "exec"), names := {"__name__": __name__})
    return names


def test_accelerate_with_a_diffusers_pipeline():
    names = run("recipes.md", "accelerate diffusers")
    monitor = names["monitor"]
    history = monitor.history
    assert dict(curve("runs", "mmd/upper")) == pytest.approx({report.step: report.upper for report in history})
    assert [report.step for report in history] == [32, 64, 96]
    assert history[-1].axes["pc1"].upper() < history[0].axes["pc1"].lower()
    assert history[0].axes["pc1"].m < 4096
    monitor.evaluate()
    names["accelerator"].load_state("checkpoint")
    assert monitor.history == history


def test_fabric():
    names = run("recipes.md", "lightning")
    monitor, fabric = names["monitor"], names["fabric"]
    history = monitor.history
    assert "converged" in monitor.stop_reason
    logged = pd.read_csv(f"{fabric.logger.log_dir}/metrics.csv")
    assert logged["mmd/upper"].tolist() == pytest.approx([report.upper for report in history])
    monitor.evaluate()
    fabric.load("checkpoint.ckpt", {"monitor": monitor})
    assert monitor.history == history


def test_hugging_faces_trainer_resumes_with_the_history():
    monitor = run("recipes.md", "accelerate transformers")["monitor"]
    assert "converged" in monitor.stop_reason
    last = monitor.history[-1].step
    assert last > 20
    assert [report.step for report in monitor.history] == steps("runs", "mmd/upper") == list(range(10, last + 1, 10))


def test_optuna_prunes_the_trials_that_lag():
    study = run("recipes.md", "optuna")["study"]
    pruned = [trial for trial in study.trials if trial.state.name == "PRUNED"]
    assert any(trial.last_step < 200 for trial in pruned)
    assert study.best_value < 0.002
    assert study.best_params["lr"] > min(trial.params["lr"] for trial in pruned)
