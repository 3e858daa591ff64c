"""`Encoder`: a pretrained image model as `features`, with the preprocessing that the model expects."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._common.checks import check_integer, warn
from .._common.isolation import private_rng
from .._common.stored import StateError
from ..warnings import ImageWarning
from .batches import as_samples, is_picture
from .images import ENCODED_ROWS, ImageForm, Range, Size, channels_first, in_many_shapes, in_one_size, resized


class _ModelType(NamedTuple):
    """How one type of model is loaded and run, and the normalisation that its authors use."""

    model_class: str
    mean: tuple[float, ...] = (0.485, 0.456, 0.406)
    std: tuple[float, ...] = (0.229, 0.224, 0.225)
    load_options: Mapping[str, Any] = {}
    call_options: Mapping[str, Any] = {}


_ANY_SIZE = {"interpolate_pos_encoding": True}
_CLIP = _ModelType(
    "CLIPVisionModelWithProjection",
    (0.48145466, 0.4578275, 0.40821073),
    (0.26862954, 0.26130258, 0.27577711),
    call_options=_ANY_SIZE,
)
_MODEL_TYPES = {  # By the "model_type" in config.json.
    "dinov2": _ModelType("Dinov2Model"),
    "dinov2_with_registers": _ModelType("Dinov2WithRegistersModel"),
    "vit": _ModelType("ViTModel", (0.5,) * 3, (0.5,) * 3, {"add_pooling_layer": False}, _ANY_SIZE),
    "resnet": _ModelType("ResNetModel", load_options={"attn_implementation": "eager"}),
    "clip": _CLIP,
    "clip_vision_model": _CLIP,
}
_USUAL_SIDE = 224


class Encoder:
    """A pretrained image model, to be passed as `features`. `features="name"` is short for `Encoder("name")`.

    It takes images with their channels first or last, in grey, RGB or RGBA, and PIL images. It resizes them with an
    antialiased bicubic filter, and normalises them as the model expects. It runs on the device of the images. It is not
    a module, so its weights stay out of your checkpoints. Calling it on a batch of images returns their features.

    Args:
        name: A Hugging Face id or a local folder, of a DINOv2, ViT, ResNet or CLIP model. No code is downloaded.
        value_range: The values of black and white, such as (-1, 1). The default is inferred from the real data. 8-bit
            images always go from 0 to 255.
        size: The side, in pixels, that images are resized to. The default is the model's own. A smaller one is faster.
    """

    def __init__(
        self, name: str | os.PathLike[str], *, value_range: tuple[float, float] | None = None, size: int | None = None
    ) -> None:
        if not isinstance(name, str | os.PathLike):
            raise TypeError(f"an encoder's name is a Hugging Face id or a folder, but got {type(name).__name__}.")
        # A saved reference finds a folder by its whole path, from any working directory.
        folder = os.path.expanduser(name)
        self.name = os.path.abspath(folder) if os.path.isdir(folder) else os.fspath(name)
        self.value_range = _checked_range(value_range)
        self.size = None if size is None else check_integer("size", size, 1)

        _transformers()
        self._config, self._model_type = _vision_config(self.name)
        self._mean, self._std, own_size = _preprocessing(self.name, self._config, self._model_type)
        self._input_size: Size = own_size if self.size is None else (self.size, self.size)
        if min(self._input_size) < (patch := self._config.get("patch_size", 1)):
            raise ValueError(f"size is {size}, but {self.name!r} cuts images into patches of {patch} pixels. Raise it.")
        self._model: nn.Module | None = None  # It is loaded on first use, and never pickled.

    def __call__(self, images: Any) -> Tensor:
        """Returns the features of a batch, shaped (n, features).

        Without `value_range`, the range is inferred from this batch alone, so give it if you call an encoder yourself.
        """
        images = [images] if is_picture(images) else images
        if each := in_many_shapes(images, "the input"):
            images = in_one_size(each, self._input_size)
        images = channels_first(as_samples(images, "the input"), "the input")
        return self._features(ImageForm.of([images], self.value_range, self._input_size, bool(each)), images)

    def __repr__(self) -> str:
        return f"Encoder({self.name!r}, value_range={self.value_range}, size={self.size})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Encoder) and self._state() == other._state()

    def __hash__(self) -> int:
        return hash(tuple(self._state().values()))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_model": None}

    def _state(self) -> dict[str, Any]:
        return {"name": self.name, "value_range": self.value_range, "size": self.size}

    def _features(self, form: ImageForm, images: Tensor) -> Tensor:
        """Returns the features of images in any layout that are read by `form`, on their device."""
        parts = channels_first(images, "the input").split(ENCODED_ROWS)
        return torch.cat([self._forward(resized(form.unit_rgb(part), self._input_size).clamp(0, 1)) for part in parts])

    def _forward(self, images: Tensor) -> Tensor:
        """Runs the model on RGB images between 0 and 1 that have its input size."""
        with torch.inference_mode(False):  # Weights that are made in inference mode could not be used outside it.
            self._model = (self._load() if self._model is None else self._model).to(images.device)
        mean, std = (images.new_tensor(each).view(-1, 1, 1) for each in (self._mean, self._std))
        with torch.no_grad():
            output = self._model(pixel_values=(images - mean) / std, return_dict=True, **self._model_type.call_options)
        for name in ("image_embeds", "pooler_output"):
            if output.get(name) is not None:
                return output[name].flatten(1)
        return output["last_hidden_state"][:, 0]  # The class token.

    def _load(self) -> nn.Module:
        """Builds the model from a class that `transformers` ships, so nothing that the files name is ever run."""
        transformers, model_type = _transformers(), self._model_type
        model_class, verbosity = getattr(transformers, model_type.model_class), transformers.logging.get_verbosity()
        options = {"attn_implementation": "sdpa", **model_type.load_options, "output_loading_info": True}
        transformers.logging.set_verbosity_error()  # It would list the unused weights, such as a classifier's.
        try:
            with private_rng("encoder"), torch.device("cpu"):
                config = model_class.config_class.from_dict(dict(self._config))
                model, loading = model_class.from_pretrained(self.name, config=config, **options)
        except Exception as error:  # A damaged file may raise anything.
            raise ValueError(
                f"the weights of {self.name!r} could not be loaded ({_first_line(error)}). Check the network and the "
                "model's files."
            ) from error
        finally:
            transformers.logging.set_verbosity(verbosity)
        if missing := sorted(key for key in loading["missing_keys"] if "mask_token" not in key):
            raise ValueError(f"{self.name!r} lacks weights, such as {missing[0]}. Name a model that was saved whole.")
        return model.float().eval().requires_grad_(False)


def stored_encoder(stored: Mapping[str, Any], form: ImageForm, given: Any) -> Encoder:
    """Returns the encoder of a stored reference. `given` is the user's `features`, which may name a moved folder."""
    if given is None:
        try:
            return Encoder(**stored)
        except ValueError as error:
            remedy = "If it has moved, pass features= its new place."
            raise StateError(f"the reference's encoder is gone: {error} {remedy}") from error
    # A model may have moved between folders and the hub, but two ids are two models.
    ids = {name for name in (stored["name"], getattr(given, "name", "")) if not os.path.isabs(name)}
    if not isinstance(given, Encoder) or len(ids) > 1:
        raise StateError(f"the reference was built with the encoder {stored['name']!r}.", "Leave out {features}.")
    if given.size not in (None, stored["size"]) or given.value_range not in (None, form.value_range):
        raise StateError(
            f"the reference was built with size={stored['size']} and value_range={form.value_range}, and not with "
            f"{given!r}. Leave those options out, or build the reference again."
        )
    return given if given.size == stored["size"] else Encoder(**{**stored, "name": given.name})


def _checked_range(value_range: Any) -> Range | None:
    if value_range is None:
        return None
    try:
        low, high = map(float, () if isinstance(value_range, str) else value_range)
    except (TypeError, ValueError):
        raise TypeError(f"value_range must be two numbers, such as (-1, 1), but got {value_range!r}.") from None
    if not -math.inf < low < high < math.inf:
        raise ValueError(f"value_range must be finite, with black below white, but got {value_range!r}.")
    return low, high


def _transformers() -> Any:
    try:
        with private_rng("encoder"):  # An import must not draw from the training's random generators.
            import transformers
    except ImportError as error:
        raise ImportError(
            "an encoder needs transformers, which is mmd-monitor's 'encoder' extra. Run: pip install transformers"
        ) from error
    return transformers


def _vision_config(name: str) -> tuple[dict[str, Any], _ModelType]:
    config = _read_json(name, "config.json", is_needed=True)
    if config is None:
        raise ValueError(f"{name!r} has no config.json. Name a model that transformers has saved.")
    kind = config.get("model_type", "unknown")
    if (model_type := _MODEL_TYPES.get(kind)) is None or "quantization_config" in config:
        raise ValueError(
            f"{name!r} is a{' quantised' * (model_type is not None)} model of the type {kind!r}. Name a plain "
            "DINOv2, ViT, ResNet or CLIP model, or pass your own function as features."
        )
    if kind == "clip":  # Only the whole model's projection_dim is reliable.
        config = {**config.get("vision_config", {}), "projection_dim": config.get("projection_dim", 512)}
    elif config.get("architectures") == ["CLIPVisionModel"]:
        model_type = model_type._replace(model_class="CLIPVisionModel")
    # These entries can name code to download, or other files to read.
    return {
        key: value for key, value in config.items() if "implementation" not in key and key != "auto_map"
    }, model_type


def _preprocessing(name: str, config: Mapping[str, Any], model_type: _ModelType) -> tuple[Any, Any, Size]:
    """Returns the mean and the standard deviation that the model's input is normalised by, and its size."""
    settings = _read_json(name, "preprocessor_config.json")
    if settings is None:
        warn(
            f"no preprocessor_config.json was found for {name!r}, so images are normalised as is usual for its type of "
            f"model, with the mean {model_type.mean}. If that is wrong, save the model's image processor beside it.",
            ImageWarning,
        )
        settings = {"size": min(config.get("image_size", _USUAL_SIDE), _USUAL_SIDE)}
    if settings.get("do_normalize") is False:
        return 0.0, 1.0, _own_size(settings)
    return settings.get("image_mean", model_type.mean), settings.get("image_std", model_type.std), _own_size(settings)


def _own_size(preprocessing: Mapping[str, Any]) -> Size:
    """The size of the model's input. Images are resized to it whole, and not cropped, so that no part goes unseen."""
    size = (preprocessing.get("do_center_crop") and preprocessing.get("crop_size")) or preprocessing.get("size")
    if not isinstance(size, Mapping):
        size = {"shortest_edge": size or _USUAL_SIDE}
    side = size.get("shortest_edge") or _USUAL_SIDE
    return size.get("height") or side, size.get("width") or side


def _read_json(name: str, file: str, is_needed: bool = False) -> dict[str, Any] | None:
    """Returns the content of one of a model's files, or None if it has no such file."""
    path = Path(name, file) if os.path.isdir(name) else _downloaded(name, file, is_needed)
    if path is None or not path.exists():
        return None
    try:
        return dict(json.loads(path.read_text(encoding="utf-8-sig")))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error}). Download or save the model again.") from error


def _downloaded(name: str, file: str, is_needed: bool) -> Path | None:
    from huggingface_hub import errors, hf_hub_download

    try:
        return Path(hf_hub_download(name, file))
    except errors.GatedRepoError as error:
        raise ValueError(f"{name!r} is gated, so accept its terms on Hugging Face and log in there.") from error
    except (errors.RepositoryNotFoundError, errors.HFValidationError) as error:
        raise ValueError(
            f"{name!r} is neither a folder nor a model on Hugging Face, so check its spelling, as in "
            "'facebook/dinov2-small'."
        ) from error
    except Exception as error:  # Each release of the hub's client has its own errors for a failed connection.
        is_absent = isinstance(error, errors.EntryNotFoundError) and not isinstance(error, FileNotFoundError)
        if is_absent or not is_needed:
            return None
        raise ConnectionError(
            f"{name!r} is no folder, is not in the local cache, and could not be fetched from Hugging Face, so check "
            "its spelling and the network, or pass a folder that holds the model."
        ) from error


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].removesuffix(".")
