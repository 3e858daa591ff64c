"""An encoder in saved references, monitors, Lightning and the command."""

import json
import os
import re
import shutil
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch.cli import LightningCLI
from PIL import Image
from safetensors.torch import load_file
from torch.utils.data import DataLoader

from examples import lightning_images
from mmd_monitor import Encoder, MMDMonitor, Reference
from mmd_monitor.__main__ import main
from mmd_monitor._data import encoder as encoder_module
from mmd_monitor.lightning import MMDCallback

from ..helpers import ROOT, assert_same_weights
from ..lightning_models import QUIET, Model, pl
from .models import in_8_bits, save_model, scenes


def test_a_saved_reference_knows_its_encoder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_model(tmp_path / "model")
    reference, generated = Reference(2 * scenes(200) - 1, features=Encoder("model", size=12)), scenes(100, 1) - 0.4
    reference.save("reference.pt")
    monkeypatch.chdir(tmp_path / "model")
    expected = reference.compare(generated)
    assert Reference.load(tmp_path / "reference.pt").compare(generated) == expected

    moved = shutil.move(tmp_path / "model", tmp_path / "moved")
    with pytest.raises(ValueError, match=r"encoder is gone: .* pass features="):
        Reference.load(tmp_path / "reference.pt")
    assert Reference.load(tmp_path / "reference.pt", features=moved).compare(generated) == expected
    with pytest.raises(ValueError, match="built with size=12"):
        Reference.load(tmp_path / "reference.pt", features=Encoder(moved, size=16))
    with pytest.raises(ValueError, match="built with the encoder"):
        Reference.load(tmp_path / "reference.pt", features=torch.tanh)
    save_model(moved, seed=1)
    with pytest.raises(ValueError, match="no longer computes"):
        Reference.load(tmp_path / "reference.pt", features=moved)


def test_a_monitor_with_an_encoder_leaves_the_random_numbers_alone_and_resumes(model):
    def monitor(features=model):
        return MMDMonitor(in_8_bits(scenes(200)), lambda n: 255 * torch.rand(n, 3, 16, 16), features=features, **sizes)

    sizes, before = {"every": 1, "num_samples": 64}, torch.get_rng_state()
    with torch.inference_mode():
        first = monitor()
    first.step()
    assert torch.equal(torch.get_rng_state(), before)
    second = monitor()
    second.load_state_dict(first.state_dict())
    first.step(), second.step()
    assert second.history == first.history
    with pytest.raises(ValueError, match="different real data or features"):
        monitor(Encoder(model, size=8)).load_state_dict(first.state_dict())
    assert MMDMonitor(first.reference, features=model).reference is first.reference


def test_slow_encoding_shows_its_progress(model, monkeypatch, capsys):
    monkeypatch.setattr("mmd_monitor._common.progress._DELAY", 0)
    monkeypatch.setattr("mmd_monitor._common.progress._INTERVAL", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    Reference(scenes(400), features=model).metrics(scenes(200, 1))
    shown = capsys.readouterr().err
    assert len(set(re.findall(r"reading the real data, (\d+)%", shown))) > 4
    assert len(set(re.findall(r"reading the generated samples, (\d+)%", shown))) > 2


class Painter(pl.LightningModule):
    def __init__(self, encoder=None):
        super().__init__()
        self.save_hyperparameters()
        self.encoder, self.colour = encoder, torch.nn.Parameter(torch.zeros(3, 1, 1))

    def sample(self, n):
        return (self.colour + torch.randn(n, 3, 16, 16)).tanh()

    def training_step(self, batch):
        return (self.sample(len(batch)) - batch).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.5)


def test_lightning_trains_as_without_an_encoder_and_its_checkpoints_hold_none(model, tmp_path):
    def train(encoder, *callbacks, steps=4, **resume):
        torch.manual_seed(0)
        trainer = pl.Trainer(callbacks=list(callbacks), max_steps=steps, **QUIET)
        trainer.fit(module := Painter(encoder), DataLoader(2 * scenes(100) - 1, 50, shuffle=True), **resume)
        return trainer, module

    encoder, sizes = Encoder(model), {"every": 2, "num_samples": 64}
    trainer, module = train(encoder, callback := MMDCallback(features=encoder, **sizes))
    assert_same_weights(module.state_dict(), train(None)[1].state_dict())
    assert [report.verdict for report in callback.monitor.history] == ["different"] * 2

    trainer.save_checkpoint(path := tmp_path / "last.ckpt")
    largest = max(load_file(f"{model}/model.safetensors").values(), key=torch.numel)
    assert largest.numpy().tobytes() not in path.read_bytes()
    train(None, resumed := MMDCallback(features=model, **sizes), steps=6, ckpt_path=path, weights_only=False)
    assert resumed.monitor.history[:2] == callback.monitor.history


@pytest.mark.parametrize("features", ["'{}'", "{{class_path: mmd_monitor.Encoder, init_args: {{name: '{}'}}}}"])
def test_lightning_cli_takes_a_name_or_an_encoder(features, model, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["train.py"])
    callback = f"{{class_path: mmd_monitor.lightning.MMDCallback, init_args: {{features: {features.format(model)}}}}}"
    (tmp_path / "run.yaml").write_text(f"trainer:\n  callbacks:\n    - {callback}")
    cli = LightningCLI(Model, args=["-c", str(tmp_path / "run.yaml")], run=False, seed_everything_default=False)
    assert cli.trainer.callbacks[0]._reader.access.features == Encoder(model)


def save_folder(folder, images):
    """Every third image is a little narrower."""
    folder.mkdir()
    for i, image in enumerate(in_8_bits(images)):
        Image.fromarray(image[..., : 20 - (i % 3 == 0)].movedim(0, 2).numpy()).save(folder / f"{i:03}.png")
    return [Image.open(path) for path in sorted(folder.iterdir())]


def test_the_command_encodes_each_image_once_and_a_saved_reference_needs_no_flag(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    real = save_folder(tmp_path / "real", scenes(200, side=20))
    generated = save_folder(tmp_path / "generated", scenes(100, 1, side=20, classes=[0]))
    reference = Reference(real, features=model)
    expected = {"score": reference.compare(generated).score, **reference.metrics(generated)}

    assert (
        main(
            ["compare", "real", "generated", "--features", model, "--metrics", "--save", "saved.pt", "--plot", "a.png"]
        )
        == 0
    )
    header, row = capsys.readouterr().out.splitlines()[-2:]
    assert dict(zip(header.split()[:-1], map(float, row.split()[:-1]), strict=True)) == pytest.approx(
        reference.metrics(generated), rel=1e-3
    )
    counts, forward = [], Encoder._forward
    monkeypatch.setattr(Encoder, "_forward", lambda self, x: counts.append(len(x)) or forward(self, x))
    assert main(["compare", "saved.pt", "generated", "--metrics", "--json"]) == 0
    (result,) = json.loads(capsys.readouterr().out)
    assert {"score": result["score"], **result["metrics"]} == pytest.approx(expected, rel=1e-4)
    assert sum(counts) == 100 + 4  # Four real images show that the model is unchanged.


def test_the_command_names_its_own_remedies(model, tmp_path, monkeypatch, capsys):
    def told(*arguments, status):
        assert main(["compare", *arguments]) == status
        return capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    for name, images in (("unit", scenes(60)), ("odd", 16 * scenes(60)), ("bytes", in_8_bits(scenes(60)))):
        torch.save(images, f"{name}.pt")
    assert "Scale them to one of those ranges" in told("odd.pt", "odd.pt", "--features", model, status=2).err
    assert "Scale them to that range" in told("bytes.pt", "unit.pt", "--features", model, status=0).err
    assert "--features: '/no/such' is neither" in told("unit.pt", "unit.pt", "--features", "/no/such", status=2).err
    assert "not comparable with FID" in told("unit.pt", "unit.pt", "--metrics", status=0).err

    torch.save(torch.randn(50, 3), "columns.pt")
    old = told(str(ROOT / "tests/fixtures/format2/columns.pt"), "columns.pt", "--metrics", status=2)
    assert "Build it again" in old.err
    assert "score" in old.out
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert "pip install transformers" in told("unit.pt", "unit.pt", "--features", model, status=2).err


def test_the_example_trains_and_prints_its_report_and_metrics(model, tmp_path, monkeypatch, capsys):
    save_folder(tmp_path / "photos", scenes(128, side=20))
    options = ["--encoder", model, "--size", "16", "--steps", "2", "--output", str(tmp_path / "run")]
    monkeypatch.setattr("sys.argv", ["example", str(tmp_path / "photos"), *options])
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning's seed_everything writes to it.
    lightning_images.main()
    printed = capsys.readouterr().out
    assert "The samples are different from the real data" in printed
    assert "'kid_std'" in printed
    assert os.path.exists(printed.rpartition("The best checkpoint is ")[2].strip())


def test_a_saved_reference_refuses_another_model_of_the_hub(model, tmp_path, monkeypatch):
    monkeypatch.setattr(encoder_module, "_downloaded", lambda name, file, is_needed: Path(model, file))
    first = Encoder("maker/first")
    first._model = Encoder(model)._load()
    Reference(scenes(60), features=first).save(tmp_path / "reference.pt")
    assert Reference.load(tmp_path / "reference.pt", features=model).n == 48
    with pytest.raises(ValueError, match="built with the encoder 'maker/first'"):
        Reference.load(tmp_path / "reference.pt", features="maker/second")


def test_a_holdout_set_of_photographs_goes_through_the_encoder(model):
    train = scenes(200)
    reference = Reference(train, features=model, holdout=DataLoader(scenes(150, 2), 32))
    assert reference.compare(scenes(200, 1)).overfit == 0
    assert reference.compare(train + 0.01 * torch.randn_like(train)).overfit > 0.8
