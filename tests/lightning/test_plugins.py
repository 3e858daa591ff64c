"""`MMDCallback` beside Lightning's own callbacks, plugins and stages."""

import os
from pathlib import Path

import fsspec
import pytest
import torch

from mmd_monitor.warnings import OutputWarning, ScheduleWarning

from ..helpers import curve, steps
from ..lightning_models import loader
from .test_lightning import Kit, watch

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning:.*lightning.*pytorch|pytorch_lightning"),
    pytest.mark.usefixtures("quick_critic"),
]
FALLING = (3.0, 3.0, 2.0, 2.0, 1.0, 1.0, 0.5, 0.5, 0.0)


@pytest.fixture(params=["lightning.pytorch", "pytorch_lightning"])
def kit(request):
    return Kit(request.param)


@pytest.mark.parametrize("order", [1, -1])
def test_with_weight_averaging_the_kept_weights_are_the_scored_ones(kit, order, tmp_path):
    if not hasattr(kit.pl.callbacks, "EMAWeightAveraging"):
        pytest.skip("this Lightning has no weight averaging")

    class Learning(kit.Model):
        def __init__(self):
            super().__init__()
            self.mean = torch.nn.Parameter(torch.tensor(3.0))

        def sample(self, n):
            return torch.randn(n, 3) + self.mean

        def training_step(self, batch, index):
            return 25 * self.mean**2  # Each step halves the mean, and its average lags far behind.

    def averager():
        return kit.pl.callbacks.EMAWeightAveraging(decay=0.9)

    callback, model, unwatched = watch(epsilon=0.05, checkpoint_dir=tmp_path), Learning(), Learning()
    trainer = kit.fit([callback, averager()][::order], model, max_epochs=10)
    monitor, final = callback.monitor, float(model.mean.detach())
    assert "converged" in monitor.stop_reason
    assert 0.01 < final < 0.4
    assert float(Learning.load_from_checkpoint(callback.best_model_path).mean.detach()) == final
    monitor.restore_best()
    assert float(model.mean.detach()) == final
    kit.fit([averager()], unwatched, max_epochs=10, max_steps=trainer.global_step)
    assert float(unwatched.mean.detach()) == final


@pytest.mark.parametrize("stage", ["test", "validate"])
def test_testing_an_old_checkpoint_does_not_roll_the_callback_back(kit, stage, tmp_path):
    callback, model = watch(checkpoint_dir=tmp_path / "best"), kit.Model(FALLING)
    every = kit.pl.callbacks.ModelCheckpoint(tmp_path / "all", "{step}", save_top_k=-1, every_n_train_steps=3)
    trainer = kit.fit([callback, every], model, enable_checkpointing=True)
    best, history = callback.best_model_path, callback.monitor.history
    getattr(trainer, stage)(model, loader(), ckpt_path=tmp_path / "all/step=3.ckpt", verbose=False)
    assert (callback.best_model_path, callback.monitor.history) == (best, history)
    assert os.path.exists(best)
    assert callback.state_dict()["best_model_path"] == best


def test_a_failed_background_write_keeps_the_last_good_checkpoint(kit, tmp_path):
    class FullDisk(kit.pl.plugins.TorchCheckpointIO):
        def save_checkpoint(self, *arguments, **options):
            if any(tmp_path.iterdir()):
                raise OSError("No space left on device")
            super().save_checkpoint(*arguments, **options)

    callback = watch(checkpoint_dir=tmp_path)
    with pytest.warns(OutputWarning, match="No space left"):
        kit.fit(callback, kit.Model(FALLING), plugins=[kit.pl.plugins.AsyncCheckpointIO(FullDisk())])
    assert list(tmp_path.iterdir()) == [Path(callback.best_model_path)] == [tmp_path / "mmd-best-step=2.ckpt"]
    assert kit.Model.load_from_checkpoint(callback.best_model_path).offset == 3


def test_a_second_fit_leaves_the_firsts_checkpoint_in_a_remote_folder(kit, tmp_path):
    folder, paths = f"memory://{tmp_path.name}", []
    for script, resume in (((2.0, 2.0, 3.0), False), (FALLING, False), ((3.0,) * 4 + (0.0, 0.0, 3.0), True)):
        callback = watch(checkpoint_dir=folder)
        kit.fit(callback, kit.Model(script), ckpt_path=paths[0] if resume else None)
        paths.append(callback.best_model_path)
    found = fsspec.filesystem("memory").ls(folder, detail=False)
    assert sorted(map(os.path.basename, found)) == sorted(map(os.path.basename, paths))
    assert [float(kit.Model.load_from_checkpoint(path).offset) for path in paths] == [2, 0, 0]


@pytest.mark.parametrize("logged", ["each epoch", "once", "each batch"])
def test_a_step_metric_never_sends_the_curve_backwards(kit, logged, tmp_path):
    class Stepping(kit.Model):
        def training_step(self, batch, index):
            if logged == "each batch":
                self.log("step", 40.0 * self.batches)
            return super().training_step(batch, index)

        def on_train_epoch_end(self):
            if logged == "each epoch" or (logged == "once" and not self.current_epoch):
                self.log_dict({"epoch_metric": 1.0, "step": float(self.current_epoch)})

    kit.fit(watch(every=5), Stepping(), max_epochs=3, logger=kit.pl.loggers.TensorBoardLogger(tmp_path))
    assert steps(tmp_path, "mmd/upper") == [step for step, done in curve(tmp_path, "batches") if done % 5 == 0]


def test_it_says_once_that_min_steps_holds_a_run_with_raw_optimizers(kit):
    with pytest.warns(ScheduleWarning, match="min_steps=4 holds the run: global_step is 0, which counts only") as told:
        kit.fit(watch(epsilon=0.1), kit.Model((0.0,), "raw optimizers"), min_steps=4)
    assert sum(issubclass(warning.category, ScheduleWarning) for warning in told) == 1
