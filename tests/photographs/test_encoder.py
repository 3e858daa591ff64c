"""Loading a model, and its features against the model's own output."""

import json
import pickle
import socket
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import torch
from PIL import Image

from mmd_monitor import Encoder
from mmd_monitor.warnings import ImageWarning

from ..helpers import run_python
from .models import KINDS, SIDE, in_8_bits, normalised, save_model, scenes


@pytest.mark.parametrize("kind", KINDS)
def test_the_features_are_the_models_own(kind, tmp_path):
    own, images = save_model(tmp_path, kind), scenes(70)
    torch.testing.assert_close(Encoder(tmp_path)(images), own(normalised(images)), atol=1e-4, rtol=1e-4)
    assert Encoder(tmp_path)(Image.fromarray(in_8_bits(images)[0, 0].numpy())).shape[0] == 1
    larger = Encoder(tmp_path, size=24)(images)
    assert larger.shape == own(normalised(images)).shape
    assert not torch.allclose(larger, own(normalised(images)), atol=1e-2)


@pytest.mark.parametrize("shape", [(7, 7), (64, 64), (50, 23)])
def test_images_are_resized_as_pillow_resizes_them(shape, tmp_path):
    own, images = save_model(tmp_path, "dinov2"), torch.randint(40, 216, (6, *shape, 3), dtype=torch.uint8)
    pictures = [Image.fromarray(image.numpy()).resize((SIDE, SIDE), Image.Resampling.BICUBIC) for image in images]
    expected = own(normalised(torch.tensor(np.stack(pictures)).movedim(3, 1) / 255))
    plain = own(normalised(torch.nn.functional.interpolate(images.movedim(3, 1) / 255, SIDE, mode="bilinear")))
    # Pillow rounds to 8 bits, so a small difference remains.
    assert (Encoder(tmp_path)(images) - expected).norm() < 0.1 * (plain - expected).norm()


def test_a_model_without_preprocessing_gets_the_usual_one_and_a_warning(tmp_path):
    own, images = save_model(tmp_path, "vit"), scenes(4)
    (tmp_path / "preprocessor_config.json").unlink()
    with pytest.warns(ImageWarning, match="no preprocessor_config.json"):
        encoder = Encoder(tmp_path)
    torch.testing.assert_close(encoder(images), own(2 * images - 1), atol=1e-4, rtol=1e-4)


def test_no_code_beside_the_model_is_run(tmp_path):
    own, images = save_model(tmp_path, "dinov2"), scenes(4)
    (tmp_path / "custom.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    config = json.loads((tmp_path / "config.json").read_text())
    config["auto_map"] = {"AutoModel": "custom.Model", "AutoConfig": "custom.Config"}
    config["attn_implementation"] = config["_attn_implementation"] = "no such kernel"
    (tmp_path / "config.json").write_text(json.dumps(config))
    torch.testing.assert_close(Encoder(tmp_path)(images), own(normalised(images)), atol=1e-4, rtol=1e-4)
    (tmp_path / "config.json").write_text(json.dumps({**config, "model_type": "custom"}))
    with pytest.raises(ValueError, match="of the type 'custom'"):
        Encoder(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_a_model_that_is_not_whole_is_refused(tmp_path):
    save_model(tmp_path, "dinov2")
    config = json.loads((tmp_path / "config.json").read_text())
    deeper = {"num_hidden_layers": 2, "out_features": None, "out_indices": None, "stage_names": None}
    (tmp_path / "config.json").write_text(json.dumps({**config, **deeper}))
    with pytest.raises(ValueError, match="lacks weights"):
        Encoder(tmp_path)(scenes(4))
    (tmp_path / "model.safetensors").write_bytes(b"cut short")
    with pytest.raises(ValueError, match="could not be loaded"):
        Encoder(tmp_path)(scenes(4))
    (tmp_path / "config.json").write_text("{")
    with pytest.raises(ValueError, match="is damaged"):
        Encoder(tmp_path)
    (tmp_path / "config.json").unlink()
    with pytest.raises(ValueError, match=r"has no config\.json"):
        Encoder(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"value_range": (1, 0)}, "black below white"),
        ({"value_range": 255}, "two numbers"),
        ({"value_range": "01"}, "two numbers"),
        ({"size": 2.5}, "must be an integer"),
        ({"size": 3}, "patches of 4 pixels"),
    ],
)
def test_bad_options_are_named(options, message, tmp_path):
    save_model(tmp_path, "vit")
    with pytest.raises((TypeError, ValueError), match=message):
        Encoder(tmp_path, **options)


def test_a_missing_extra_names_its_install_command(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(ImportError, match=r"'encoder' extra\. Run: pip install transformers"):
        Encoder(model)


class EmptyHub(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.send_response(404)
        self.send_header("X-Error-Code", "RepoNotFound")
        self.end_headers()


_ASK_TWO_HUBS = """
import sys, time
from huggingface_hub import constants
from mmd_monitor import Encoder
time.sleep = lambda seconds: None  # The hub's client waits between its tries.
for port in sys.argv[1:]:
    constants.HUGGINGFACE_CO_URL_TEMPLATE = f"http://127.0.0.1:{port}" + "/{repo_id}/resolve/{revision}/{filename}"
    try:
        Encoder("nobody/nothing")
    except Exception as error:
        print(type(error).__name__, error)
"""


def test_an_unknown_name_and_no_network_each_get_one_sentence(tmp_path):
    with HTTPServer(("127.0.0.1", 0), EmptyHub) as hub, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # It does not listen, so it refuses connections.
        threading.Thread(target=hub.serve_forever, daemon=True).start()
        local = {"HF_HOME": str(tmp_path), "HF_ENDPOINT": f"http://127.0.0.1:{hub.server_port}", "NO_PROXY": "*"}
        done = run_python("-c", _ASK_TWO_HUBS, hub.server_port, closed.getsockname()[1], HF_HUB_OFFLINE="0", **local)
        hub.shutdown()
    unknown, offline = done.stdout.splitlines()
    assert unknown.startswith("ValueError 'nobody/nothing' is neither a folder nor a model on Hugging Face")
    assert offline.startswith("ConnectionError 'nobody/nothing'")
    assert ". " not in unknown + offline


def test_the_weights_are_in_no_pickle_and_no_state(model):
    encoder, images = Encoder(model), scenes(8)
    expected = encoder(images)
    assert len(pickle.dumps(encoder)) < 4000
    assert torch.equal(pickle.loads(pickle.dumps(encoder))(images), expected)
    assert not isinstance(encoder, torch.nn.Module)
