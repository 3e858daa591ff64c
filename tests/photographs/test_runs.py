"""An encoder in saved references, monitors, Lightning and the command."""

import shutil

import pytest
import torch

from mmd_monitor import Encoder, MMDMonitor, Reference
from mmd_monitor.warnings import ChangedFeaturesWarning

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
    with pytest.raises(ValueError, match="neither a folder"):
        Reference.load(tmp_path / "reference.pt")
    assert Reference.load(tmp_path / "reference.pt", features=moved).compare(generated) == expected
    with pytest.raises(ValueError, match="built with size=12"):
        Reference.load(tmp_path / "reference.pt", features=Encoder(moved, size=16))
    with pytest.raises(ValueError, match="built with the encoder"):
        Reference.load(tmp_path / "reference.pt", features=torch.tanh)
    save_model(moved, seed=1)
    with pytest.warns(ChangedFeaturesWarning):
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
    with pytest.raises(ValueError, match="built with size=None"):
        monitor(Encoder(model, size=8)).load_state_dict(first.state_dict())
    assert MMDMonitor(first.reference, features=model).reference is first.reference
