"""Tiny models with random weights, saved as a hub's are, and images for them."""

import json

import torch
import transformers
from torch.nn.functional import interpolate

from ..helpers import normal

MEAN, STD, SIDE = [0.4, 0.5, 0.3], [0.2, 0.3, 0.25], 16
_TRANSFORMER = {"hidden_size": 24, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
_VISION = {**_TRANSFORMER, "image_size": SIDE, "patch_size": 4, "initializer_range": 0.2}
_RESNET = {"embedding_size": 8, "hidden_sizes": [16, 48], "depths": [1, 1], "layer_type": "basic"}
_TEXT = {**_TRANSFORMER, "vocab_size": 10, "bos_token_id": 0, "eos_token_id": 1}


def _clip_features(model, x):
    return model.visual_projection(model.vision_model(x).pooler_output)


# For each kind: its class, its config's options, and the features as the model's own outputs give them.
KINDS = {
    "dinov2": ("Dinov2Model", _VISION, lambda model, x: model(x).pooler_output),
    "registers": ("Dinov2WithRegistersModel", _VISION, lambda model, x: model(x).pooler_output),
    "vit": ("ViTForImageClassification", _VISION, lambda model, x: model.vit(x).last_hidden_state[:, 0]),
    "resnet": ("ResNetForImageClassification", _RESNET, lambda model, x: model.resnet(x).pooler_output.flatten(1)),
    "clip": ("CLIPModel", {"vision_config": _VISION, "text_config": _TEXT, "projection_dim": 12}, _clip_features),
    "clip tower": ("CLIPVisionModelWithProjection", _VISION, lambda model, x: model(x).image_embeds),
    "bare clip tower": ("CLIPVisionModel", _VISION, lambda model, x: model(x).pooler_output),
}


def save_model(folder, kind="resnet", seed=0):
    """Returns a function from normalised images to the model's own features."""
    name, options, features = KINDS[kind]
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        model_class = getattr(transformers, name)
        model = model_class(model_class.config_class(**options)).eval()
    model.save_pretrained(folder)
    sizes = {"size": {"shortest_edge": 20}, "do_center_crop": True, "crop_size": {"height": SIDE, "width": SIDE}}
    (folder / "preprocessor_config.json").write_text(json.dumps({"image_mean": MEAN, "image_std": STD, **sizes}))
    return lambda x: features(model, x).detach()


def normalised(images):
    return (images - torch.tensor(MEAN).view(3, 1, 1)) / torch.tensor(STD).view(3, 1, 1)


def scenes(n, seed=0, side=SIDE, classes=range(5)):
    """Smooth images in [0, 1] with a little grain. Each class has its own pattern of colours."""
    generator = torch.Generator().manual_seed(seed)
    labels = torch.tensor(classes)[torch.randint(len(classes), (n,), generator=generator)]
    coarse = normal(5, 3, 4, 4, seed=99)[labels] + 0.5 * torch.randn(n, 3, 4, 4, generator=generator)
    grain = 0.05 * torch.randn(n, 3, side, side, generator=generator)
    return (interpolate(coarse, side, mode="bicubic") + grain).sigmoid()


def in_8_bits(images):
    return (255 * images).round().byte()
