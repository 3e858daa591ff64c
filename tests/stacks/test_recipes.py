"""The docs' recipes, on the real packages."""

import pandas as pd
import pytest
import torch
from PIL import Image
from transformers import AutoImageProcessor, AutoModel

from mmd_monitor import Encoder, Reference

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


def test_pretrained_features_tell_blurred_photographs_from_real_ones():
    from huggingface_hub import hf_hub_download

    try:
        hf_hub_download("facebook/dinov2-small", "config.json")
    except OSError:
        pytest.skip("the model hub cannot be reached")
    names = run("photographs.md", "scikit-learn transformers")
    assert names["report"].verdict == "indistinguishable"
    assert names["metrics"]["precision"] > 0.8
    fresh, reference = names["crops"](50).movedim(3, 1), Reference.load("photos.pt")
    blurred = torch.nn.functional.avg_pool2d(fresh.float(), 5, 1, 2, count_include_pad=False).round().byte()
    report = reference.compare(blurred)
    assert report.aspects["embedding"].lower() > 0
    assert "smooth" in [finding.kind for finding in report.findings]

    # The model's own output, on images that the model's own processor has prepared.
    processor = AutoImageProcessor.from_pretrained(name := "facebook/dinov2-small")
    pictures = [Image.fromarray(image.numpy()).resize((224, 224)) for image in names["crops"](4)]
    inputs = processor(pictures, size={"height": 224, "width": 224}, do_center_crop=False, return_tensors="pt")
    expected = AutoModel.from_pretrained(name)(**inputs).pooler_output
    assert (Encoder(name)(pictures) - expected).norm() < 1e-4 * expected.norm()
