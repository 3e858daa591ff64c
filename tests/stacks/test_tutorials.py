"""The tutorials run as written, and give the results that their text describes."""

import shlex
from pathlib import Path

import pytest
import torch
from huggingface_hub import hf_hub_download
from PIL import Image
from transformers import AutoImageProcessor, AutoModel

from mmd_monitor import Encoder
from mmd_monitor.__main__ import main

from ..helpers import ROOT, causes
from ..test_docs import snippets

TUTORIALS = ROOT / "docs/tutorials"


def run(page):
    names = {"__name__": __name__}
    for snippet in snippets(TUTORIALS / page):
        exec(compile(snippet, page, "exec"), names)
    return names


def test_ecg():
    names = run("ecg.md")
    assert names["fresh"].verdict == "indistinguishable"
    assert "a tone near 50 Hz" in names["humming"].findings[0].message
    assert causes(names["replayed"])[0] == ("copies",)
    assert causes(names["best"])[0] == ("smooth",)
    assert names["best"].score < 0.7 * names["monitor"].history[0].score
    assert not names["monitor"].should_stop
    assert "too smooth" in Path("ecg.html").read_text(encoding="utf-8")


def test_a_table():
    names = run("table.md")
    assert names["fresh"].verdict == "indistinguishable"
    assert names["report"].findings[0].kind == "dependence"
    assert [entry.name for entry in names["ranking"]] == ["large mixture", "small mixture", "separate", "copier"]
    assert "large mixture" in Path("diamonds.html").read_text(encoding="utf-8")
    assert main(shlex.split(snippets(TUTORIALS / "table.md", "sh")[-1])[1:]) == 1


def test_photographs():
    try:
        hf_hub_download(model := "facebook/dinov2-small", "config.json")
    except OSError:
        pytest.skip("the model hub cannot be reached")
    names = run("photographs.md")
    perfect, no_flowers, blurred = names["reports"]
    assert perfect.verdict == "indistinguishable"
    assert (causes(no_flowers)[0], causes(blurred)[0]) == (("missing",), ("smooth",))
    assert names["metrics"]["recall"] < 0.6 < 0.9 < names["metrics"]["precision"]
    assert names["loaded"].compare(names["no_flowers"]).score == pytest.approx(no_flowers.score)

    # The model's own output, on images that the model's own processor has prepared.
    images = (255 * names["perfect"][:4]).round().to(torch.uint8).movedim(1, 3)
    pictures = [Image.fromarray(image.numpy()).resize((224, 224)) for image in images]
    processor = AutoImageProcessor.from_pretrained(model)
    inputs = processor(pictures, size={"height": 224, "width": 224}, do_center_crop=False, return_tensors="pt")
    expected = AutoModel.from_pretrained(model)(**inputs).pooler_output
    assert (Encoder(model)(pictures) - expected).norm() < 1e-4 * expected.norm()
