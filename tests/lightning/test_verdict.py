"""The callback with the score, the critic, groups and a condition."""

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from mmd_monitor.lightning import MMDCallback

from ..helpers import assert_same_weights, normal
from ..lightning_models import QUIET, Model, loader, pl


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
    assert float(metrics["mmd/score"]) == pytest.approx(last.score)
    assert float(metrics["mmd/best_by"]) == pytest.approx(last.score if best_by == "score" else -last.upper)
