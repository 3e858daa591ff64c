"""`MMDCallback` under real Trainers of both packages."""

import importlib
import itertools
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler

from mmd_monitor import PlateauRule, Reference, ThresholdRule
from mmd_monitor.lightning import MMDCallback

from ..helpers import ROOT, assert_same_weights, curve, layout, run_python, steps
from ..lightning_models import QUIET, REAL, Model, Scripted, loader

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning:.*lightning.*pytorch|pytorch_lightning"),
    pytest.mark.usefixtures("quick_critic"),
]


class Kit:
    def __init__(self, package):
        self.pl = importlib.import_module(package)
        self.Model = type("Model", (Scripted, self.pl.LightningModule), {})

    def fit(self, callbacks, model=None, data=None, ckpt_path=None, **options):
        trainer = self.pl.Trainer(**{**QUIET, "max_epochs": 1, "callbacks": callbacks, **options})
        trainer.fit(model or self.Model(), loader() if data is None else data, ckpt_path=ckpt_path)
        return trainer


@pytest.fixture(params=["lightning.pytorch", "pytorch_lightning"])
def kit(request):
    return Kit(request.param)


def watch(**options):
    return MMDCallback(thorough=False, **{"every": 2, "num_samples": 300, **options})


def evaluated(callback):
    return [report.step for report in callback.monitor.history]


@pytest.mark.parametrize(
    ("style", "accumulate"),
    [("automatic", 1), ("automatic", 2), ("two optimizers", 1), ("five critic steps", 1), ("raw optimizers", 1)],
)
def test_every_counts_batches_and_logs_on_the_losses_axis(kit, style, accumulate, tmp_path):
    board, table = kit.pl.loggers.TensorBoardLogger(tmp_path, "tb"), kit.pl.loggers.CSVLogger(tmp_path, "csv")
    callback = watch(every=4)
    kit.fit(callback, kit.Model(style=style), max_epochs=2, accumulate_grad_batches=accumulate, logger=[board, table])
    assert evaluated(callback) == [4, 8, 12, 16, 20]
    expected = [step for step, batches in curve(board.log_dir, "batches") if batches % 4 == 0]
    assert steps(board.log_dir, "mmd/upper") == steps(board.log_dir, "mmd/pc1/lower") == expected
    assert set(layout(board.log_dir)["mmd"]) >= {"worst bound", "pc1", "pc2", "residual"}
    rows = pd.read_csv(Path(table.log_dir, "metrics.csv")).dropna(subset="mmd/upper")
    assert rows.step.tolist() == expected
    assert rows["mmd/upper"].tolist() == pytest.approx([report.upper for report in callback.monitor.history])


@pytest.mark.parametrize(("present", "absent"), [*itertools.permutations(["lightning.pytorch", "pytorch_lightning"])])
@pytest.mark.slow
def test_one_package_is_enough(present, absent):
    code = f"""
import sys; sys.modules[{absent.split(".")[0]!r}] = None
from mmd_monitor.lightning import MMDCallback
from tests.lightning_models import *
pl.Trainer(**QUIET, max_epochs=1, callbacks=(callback := MMDCallback(every=5))).fit(Model())
assert len(callback.monitor.history) == 2"""
    run_python("-c", code, LIGHTNING_PACKAGE=present)


def test_neither_package_names_the_remedy():
    code = "import sys; sys.modules.update(lightning=None, pytorch_lightning=None); import mmd_monitor.lightning"
    assert "pip install lightning" in run_python("-c", code, check=False).stderr


def test_sanity_checks_validate_and_test_trigger_nothing(kit):
    callback, model = watch(every=1), kit.Model()
    trainer = kit.pl.Trainer(**QUIET, max_epochs=1, callbacks=[callback])
    trainer.validate(model, loader(), verbose=False)
    assert callback.monitor is None
    trainer.fit(model, loader(), loader())
    trainer.test(model, loader(), verbose=False)
    assert evaluated(callback) == list(range(1, 11))


@pytest.mark.parametrize("own_generator", [False, True])
def test_reads_the_whole_training_set_and_changes_nothing(kit, own_generator, tmp_path):
    class Noisy(kit.Model):
        def __init__(self):
            super().__init__()
            self.generator = nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3), nn.Dropout())

        def sample(self, n):
            return self.generator(torch.randn(n, 3))

    def weights(callbacks):
        torch.manual_seed(0)
        rng, model = torch.Generator().manual_seed(1) if own_generator else None, Noisy()
        kit.fit(callbacks, model, loader(shuffle=True, generator=rng), max_epochs=3, limit_train_batches=4)
        return {**model.state_dict(), "rng": torch.get_rng_state()}

    callback = watch(checkpoint_dir=tmp_path)
    assert_same_weights(weights([callback]), weights([]))
    assert callback.monitor.reference.compare(REAL + 1).upper == pytest.approx(
        Reference(REAL, thorough=False).compare(REAL + 1).upper
    )


def test_a_training_subset_stays_a_subset(kit):
    kit.fit(callback := watch(), data=loader(sampler=SubsetRandomSampler(range(100))))
    assert callback.monitor.reference.n == 80


def test_an_endless_dataset_is_read_up_to_the_cap_without_advancing_it(kit):
    class Endless(IterableDataset):
        def __init__(self):
            self.rng = torch.Generator().manual_seed(0)

        def __iter__(self):
            while True:
                yield (torch.randn(3, generator=self.rng),)

    def weights(callbacks):
        torch.manual_seed(0)
        return kit.fit(callbacks, data=DataLoader(Endless(), 20), max_steps=4).model.state_dict()

    with pytest.warns(UserWarning, match="first 500 samples"):
        watched = weights([callback := watch(max_stream=500)])
    assert callback.monitor.reference.n == 400
    assert_same_weights(watched, weights([]))


def test_a_one_pass_training_iterator_is_not_consumed(kit):
    with pytest.raises(ValueError, match="Pass real="):
        kit.fit(watch(), data=(batch for batch in loader()))


def test_real_data_goes_through_the_modules_batch_hooks(kit):
    class Rescaling(kit.Model):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [batch[0] + 1]

    kit.fit(callback := watch(), Rescaling(script=[1.0]))
    assert callback.monitor.best.upper < 0.05


@pytest.mark.parametrize(("precision", "dtype"), [("bf16-mixed", torch.bfloat16), ("64-true", torch.float64)])
def test_samples_are_drawn_in_the_trainers_precision(kit, precision, dtype):
    seen = set()

    def sampler(module, n):
        samples = module.generator(torch.randn(n, 3))
        seen.add((samples.dtype, module.training, samples.requires_grad))
        return samples

    kit.fit(watch(sampler=sampler), precision=precision)
    assert seen == {(dtype, False, False)}


@pytest.mark.parametrize("several_loaders", [False, True])
def test_dict_batches_and_handed_over_samples(kit, several_loaders):
    data = DataLoader([{"id": 0, "signal": row} for row in REAL], batch_size=40)
    if several_loaders:
        data = {"id": loader(), "signal": DataLoader(REAL, batch_size=40)}
    callback = watch(key="signal", output_key="fake", num_samples=100)
    kit.fit(callback, kit.Model(script=[3.0] * 5 + [0.0]), data)
    assert [report.axes["pc1"].m for report in callback.monitor.history] == [80, 100, 100, 100, 100]
    assert [report.upper < 0.1 for report in callback.monitor.history] == [False, False, False, True, True]


def test_the_bound_is_in_the_progress_bar_and_the_callback_metrics(kit, capsys):
    trainer = kit.fit([callback := watch(), kit.pl.callbacks.TQDMProgressBar()], enable_progress_bar=True)
    assert float(trainer.callback_metrics["mmd/upper"]) == pytest.approx(callback.monitor.history[-1].upper)
    assert "mmd/upper=" in capsys.readouterr().out


def test_a_failing_logger_spares_the_run_and_the_other_loggers(kit, tmp_path):
    class Broken(kit.pl.loggers.CSVLogger):
        def log_metrics(self, metrics, step=None):
            if "mmd/upper" in metrics:
                raise ConnectionError("gone")

    board = kit.pl.loggers.TensorBoardLogger(tmp_path, prefix="gan")
    with pytest.warns(UserWarning, match="could not write to Broken"):
        kit.fit(watch(), logger=[Broken(tmp_path, "csv"), board])
    assert len(steps(board.log_dir, "gan-mmd/upper")) == 5
    assert layout(board.log_dir)["gan-mmd"]["pc1"].margin.series[0].value == "gan-mmd/pc1/mmd2"


@pytest.mark.parametrize(
    ("limits", "batches"), [({}, 4), ({"min_epochs": 1}, 14), ({"min_steps": 7, "min_epochs": 0}, 14)]
)
def test_stops_but_an_early_pass_does_not_stick(kit, limits, batches, caplog):
    model = kit.Model(script=[1.0] * 3 + [0.0] + [1.0] * 9 + [0.0])
    kit.fit(watch(epsilon=0.05), model, max_epochs=3, **limits)
    assert model.batches == batches
    assert [r.message.split(":")[1] for r in caplog.records if r.name == "mmd_monitor"] == [
        f" converged at step {batches}"
    ]


def test_a_pass_at_the_end_of_the_last_required_epoch_stops(kit):
    kit.fit(watch(epsilon=0.05), model := kit.Model(script=[0.0]), max_epochs=3, min_epochs=1)
    assert model.batches == 10


def test_another_callbacks_stop_stands(kit):
    class Stopper(kit.pl.Callback):
        def on_train_batch_end(self, trainer, module, *_):
            trainer.should_stop = bool(module.batches == 4)

    kit.fit([Stopper(), watch(epsilon=0.05)], model := kit.Model())
    assert model.batches == 4


def test_keeps_the_checkpoint_of_exactly_the_best_weights(kit, tmp_path):
    callback, model = watch(checkpoint_dir=tmp_path / "best"), kit.Model(script=[3, 3, 2, 2, 9, 0.5, 0, 1])
    kit.fit(
        [callback, kit.pl.callbacks.ModelCheckpoint(tmp_path, every_n_train_steps=3)], model, enable_checkpointing=True
    )
    assert [str(path) for path in (tmp_path / "best").iterdir()] == [callback.best_model_path]
    saved = torch.load(callback.best_model_path, weights_only=True)
    assert saved["state_dict"]["batches"] == callback.monitor.restore_best().step == 6
    assert_same_weights(saved["state_dict"], model.state_dict())


@pytest.mark.parametrize("failure", [OSError, SystemExit])
def test_a_broken_save_leaves_the_previous_checkpoint_whole(kit, failure, tmp_path):
    class Dying(kit.pl.plugins.TorchCheckpointIO):
        def save_checkpoint(self, checkpoint, path, storage_options=None):
            if checkpoint["global_step"] == 2:
                return super().save_checkpoint(checkpoint, path)
            Path(path).write_bytes(b"half")
            assert [p.name for p in tmp_path.glob("*.ckpt")] == ["mmd-best-step=2.ckpt"]  # What a kill would leave.
            raise failure("no space")

    callback = watch(checkpoint_dir=tmp_path)
    with pytest.warns(UserWarning, match="no space") if failure is OSError else pytest.raises(SystemExit):
        kit.fit(callback, kit.Model(script=[3, 3, 0, 0, 3]), plugins=[Dying()])
    assert [str(path) for path in tmp_path.iterdir()] == [callback.best_model_path]
    assert torch.load(callback.best_model_path, weights_only=True)["global_step"] == 2


def test_two_callbacks_coexist_and_resume_from_each_others_checkpoint(kit, tmp_path):
    def pair():
        ema = watch(tag="ema", sampler=lambda module, n: module.sample(n) * 2, checkpoint_dir=tmp_path)
        return [watch(tag="raw", checkpoint_dir=tmp_path), ema]

    board, script = kit.pl.loggers.TensorBoardLogger(tmp_path), [3, 3, 2, 2, 1, 0, 1]
    trainer = kit.fit(whole := pair(), kit.Model(script), logger=board)
    assert {title.split(":")[0] for title in layout(board.log_dir)} == {"raw", "ema"}
    assert trainer.callback_metrics["raw/upper"] != trainer.callback_metrics["ema/upper"]
    kit.fit(resumed := pair(), kit.Model(script), ckpt_path=whole[0].best_model_path)
    assert [callback.monitor.history for callback in resumed] == [callback.monitor.history for callback in whole]


@pytest.mark.parametrize("output_key", [None, "fake"])
@pytest.mark.parametrize("saving", [{"every_n_train_steps": 13}, {"every_n_epochs": 1}], ids=["mid-epoch", "epoch"])
def test_a_resumed_run_equals_an_uninterrupted_one(kit, saving, output_key, tmp_path):
    class Killer(kit.pl.Callback):
        def on_train_batch_start(self, trainer, module, *_):
            if module.batches == 16:
                raise SystemExit

    def fit(name, *others, **options):
        rule, model = ThresholdRule(0.12, patience=4), kit.Model([2.0] * 8 + [0.0])
        callback = watch(stop=rule, every=3, num_samples=150, output_key=output_key, checkpoint_dir=tmp_path / name)
        saver = kit.pl.callbacks.ModelCheckpoint(tmp_path / name / "all", "{step}", save_top_k=-1, **saving)
        board = kit.pl.loggers.TensorBoardLogger(tmp_path, name, version=0)
        kit.fit([callback, saver, *others], model, max_epochs=4, logger=board, enable_checkpointing=True, **options)
        return callback, model

    whole, expected = fit("whole")
    with pytest.raises(SystemExit):
        fit("cut", Killer())
    (checkpoint,) = (tmp_path / "cut" / "all").iterdir()
    torch.load(checkpoint, weights_only=True)
    resumed, model = fit("cut", ckpt_path=checkpoint)
    assert resumed.monitor.history == whole.monitor.history
    assert resumed.monitor.stop_reason == whole.monitor.stop_reason is not None
    assert model.batches == expected.batches > 16
    assert torch.load(resumed.best_model_path, weights_only=True)["state_dict"]["batches"] == whole.monitor.best.step
    logged = steps(tmp_path / "cut" / "version_0", "mmd/upper")
    assert logged == sorted(set(logged))
    assert len(logged) == len(whole.monitor.history)


def test_a_run_that_had_stopped_stays_stopped_unless_the_rule_changes(kit, tmp_path):
    script = [1.0] * 3 + [0.0]
    kit.fit(first := watch(epsilon=0.05, checkpoint_dir=tmp_path), kit.Model(script))
    kit.fit(watch(epsilon=0.05), model := kit.Model(script), ckpt_path=first.best_model_path)
    assert model.batches == 4
    with pytest.raises(ValueError, match="stop was"):
        kit.fit(watch(), ckpt_path=first.best_model_path)
    kit.fit(again := watch(strict=False), ckpt_path=first.best_model_path)
    assert evaluated(again) == [2, 4, 6, 8, 10]


def test_a_second_fit_continues_on_the_same_trainer_and_starts_afresh_on_another(kit):
    trainer = kit.fit(callback := watch(every=5), model := kit.Model())
    trainer.fit_loop.max_epochs = 2
    trainer.fit(model, loader())
    assert evaluated(callback) == [5, 10, 15, 20]
    kit.fit(callback)
    assert evaluated(callback) == [5, 10]


def test_format_1_still_opens(kit):
    fixture = torch.load(ROOT / "tests/fixtures/format1/state.pt", weights_only=True)
    callback = watch(real=fixture["real"], stop=ThresholdRule(0.3, patience=2), num_samples=50)
    callback.load_state_dict(fixture["callback"])
    kit.fit(callback, limit_train_batches=1)
    assert evaluated(callback) == [2, 4]
    with pytest.raises(ValueError, match="Upgrade"):
        callback.load_state_dict({**fixture["callback"], "format_version": 99})


def test_mistakes_fail_by_the_first_batch(kit):
    class NoSample(kit.Model):
        sample = None

    with pytest.raises(TypeError, match=r"NoSample has no method sample\(n\)"):
        kit.fit(MMDCallback(), NoSample())
    with pytest.raises(ValueError, match="under 'generated'"):
        kit.fit(MMDCallback(output_key="generated"))
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        kit.fit(MMDCallback(sampler=lambda module, n: torch.randn(n, 2)))
    with pytest.raises(ValueError, match="every"):
        MMDCallback(every=0)
    with pytest.raises(TypeError, match=r"sampler\(pl_module, n\), but got one of \(n\)"):
        MMDCallback(sampler=lambda n: torch.randn(n, 3))
    with pytest.raises(ValueError, match=r"one of \['generator', 'critic'\]"):
        kit.fit(MMDCallback(model="G"))
    with pytest.raises(OSError, match="checkpoint_dir"):
        kit.fit(MMDCallback(checkpoint_dir=__file__))


def test_a_run_that_ends_before_the_first_evaluation_says_so(kit):
    with pytest.warns(UserWarning, match="after 10 batches, before the first evaluation"):
        kit.fit(MMDCallback())


def test_another_runs_best_checkpoint_is_not_overwritten(kit, tmp_path):
    kit.fit(first := watch(every=10, checkpoint_dir=tmp_path), kit.Model([1.0]))
    kit.fit(second := watch(every=10, checkpoint_dir=tmp_path), kit.Model([2.0]))
    offsets = [torch.load(c.best_model_path, weights_only=True)["state_dict"]["offset"] for c in (first, second)]
    assert offsets == [1, 2]


@pytest.mark.parametrize(
    ("arguments", "rules"),
    [
        ("epsilon: 5e-2", [ThresholdRule(0.05)]),
        ("stop: {class_path: mmd_monitor.PlateauRule, init_args: {patience: 2}}", [PlateauRule(2)]),
        (
            "stop: [{class_path: mmd_monitor.ThresholdRule, init_args: {epsilon: 0.2, safe: true}},"
            " {class_path: mmd_monitor.PlateauRule}]",
            [ThresholdRule(0.2, safe=True), PlateauRule()],
        ),
    ],
)
def test_lightning_cli(arguments, rules, tmp_path, monkeypatch):
    from lightning.pytorch.cli import LightningCLI

    (config := tmp_path / "gan.yaml").write_text(f"""
model:
  script: [0.0]
trainer:
  max_epochs: 1
  callbacks:
    - class_path: mmd_monitor.lightning.MMDCallback
      init_args:
        every: 2
        checkpoint_dir: {tmp_path}/best
        {arguments}
""")
    monkeypatch.setattr("sys.argv", ["train.py"])
    cli = LightningCLI(Model, args=["fit", "-c", str(config)], trainer_defaults={**QUIET, "default_root_dir": tmp_path})
    (callback,) = [c for c in cli.trainer.callbacks if isinstance(c, MMDCallback)]
    assert callback._options.rules == rules
    assert callback.monitor.should_stop
    assert Path(callback.best_model_path).parent == tmp_path / "best"
