"""The example's settings: a YAML file, with command-line overrides."""

from __future__ import annotations

import argparse
import codecs
import difflib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import yaml


class ConfigError(Exception):
    """A setting is unknown or has a wrong value."""


def _setting(default: Any, meaning: str, least: float = 0) -> Any:
    return field(default=default, metadata={"meaning": meaning, "least": least})


@dataclass(frozen=True)
class Config:
    dataset: str = _setting("toy", "toy (ships with sleepecg) or mitbih (the full database)")
    data: str | None = _setting(None, "the folder of the MIT-BIH records; without it, they are downloaded")
    url: str = _setting("https://physionet.org/files/mitdb/1.0.0/", "where to download them from")
    output: str = _setting("runs/ecg", "the folder for logs and results; a used one gets a numbered sibling")
    seed: int = _setting(0, "seeds the training and the monitor")
    device: str = _setting("cpu", "cpu, cuda or mps")
    threads: int = _setting(1, "CPU threads; networks this small gain little from more", 1)
    hidden: int = _setting(32, "the width of each GRU, and of the latent space", 1)
    batch_size: int = _setting(128, "beats in a training batch", 2)
    pretraining_lr: float = _setting(5e-3, "Adam's rate in phases 1 and 2")
    generator_lr: float = _setting(3e-3, "Adam's rate for the generator and supervisor in phase 3")
    discriminator_lr: float = _setting(8e-3, "Adam's rate for the discriminator")
    embedder_lr: float = _setting(3e-4, "Adam's rate for the embedder and recovery in phase 3")
    moment_weight: float = _setting(100.0, "the weight of the gaps in batch mean and std; the published one is 100")
    averaging: float = _setting(0.98, "the decay of the running average of the generator's weights; 0 is none")
    autoencoder_steps: int = _setting(2000, "the length of phase 1")
    supervisor_steps: int = _setting(300, "the length of phase 2")
    max_steps: int = _setting(3000, "the most steps of phase 3")
    epsilon: float | None = _setting(0.04, "stop when every axis's safe bound is below this; null turns that off")
    auto: bool = _setting(False, "also stop by the rule 'auto': when the beats are right, or have stopped improving")
    thorough: bool = _setting(True, "false watches only the paper's three axes")
    every: int = _setting(50, "steps between evaluations, and between checkpoints", 1)
    num_samples: int = _setting(4096, "generated beats in each evaluation", 4)
    precision: float | None = _setting(None, "draw fewer beats while MMD² is known to this share, such as 0.15")
    paper_figures: bool = _setting(False, "also make the paper's figures: bands at three m/n, PCA and t-SNE")


_FIELDS = {entry.name: entry for entry in fields(Config)}
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def parse_arguments(arguments: Sequence[str] | None = None) -> tuple[Config, bool]:
    """Returns the settings, and whether to resume."""
    parser = argparse.ArgumentParser(
        prog="python -m examples.timegan_ecg",
        description="Train a TimeGAN on ECG beats until the monitor stops it.",
        allow_abbrev=False,
    )
    parser.add_argument("config", type=Path, help="a YAML file, such as configs/quick.yaml")
    parser.add_argument("--resume", action="store_true", help="continue the latest run of this output folder")
    for name, entry in _FIELDS.items():
        kind, meaning = str(entry.type).split()[0].upper(), f"{entry.metadata['meaning']} (default: {entry.default})"
        parser.add_argument(f"--{name.replace('_', '-')}", dest=name, metavar=kind, help=meaning)
        if "_" in name:
            parser.add_argument(f"--{name}", dest=name, help=argparse.SUPPRESS)
    parsed = parser.parse_args(arguments)
    values = read_yaml(parsed.config)
    for name in _FIELDS:
        if (text := getattr(parsed, name)) is not None:
            values[name] = _convert(name, text, "the command line")
    config = Config(**values)
    if config.data is not None and config.dataset != "mitbih":
        raise ConfigError(f"data is set, but dataset {config.dataset} reads no folder. Use configs/mitbih.yaml.")
    return config, parsed.resume


def read_yaml(path: Path) -> dict[str, Any]:
    # Values are read as text and converted by their setting's type. YAML itself takes 1e-2 for a string.
    try:
        root = yaml.compose(_decoded(path.read_bytes()), yaml.BaseLoader)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}. The example's files are in configs/.") from error
    except yaml.YAMLError as error:
        raise ConfigError(f"{path} is not valid YAML: {error}") from error
    if not isinstance(root, yaml.MappingNode):
        raise ConfigError(f"{path} must hold lines of the form 'name: value'. Start from a copy of configs/quick.yaml.")
    values: dict[str, Any] = {}
    for key, value in root.value:
        name, place = str(key.value), f"{path}, line {key.start_mark.line + 1}"
        if name not in _FIELDS:
            close = difflib.get_close_matches(name.lower(), _FIELDS, 1)
            hint = f"Did you mean {close[0]!r}?" if close else "--help lists the settings."
            raise ConfigError(f"{place}: unknown key {name!r}. {hint}")
        if name in values:
            raise ConfigError(f"{place}: {name} is set twice. Keep one.")
        if not isinstance(value, yaml.ScalarNode):
            raise ConfigError(f"{place}: {name} must be a single value, not a list or a mapping.")
        if "\ufffd" in value.value:
            raise ConfigError(f"{place}: {name} holds characters that are not UTF-8. Save the file as UTF-8.")
        values[name] = _convert(name, value.value, place)
    return values


def _decoded(data: bytes) -> str:
    """A legacy code page cannot be told from another, so its characters are replaced. In a comment that is harmless."""
    marks = {
        codecs.BOM_UTF32_LE: "utf-32",
        codecs.BOM_UTF32_BE: "utf-32",
        codecs.BOM_LE: "utf-16",
        codecs.BOM_BE: "utf-16",
    }
    encoding = next((name for mark, name in marks.items() if data.startswith(mark)), "utf-8-sig")
    # Bytes of a code page can also form control characters, which YAML refuses, or line breaks.
    return re.sub("[\x7f-\x9f\u2028\u2029]", "\ufffd", data.decode(encoding, errors="replace"))


def _convert(name: str, text: str, place: str) -> Any:
    kind, text = str(_FIELDS[name].type), text.strip()

    def wrong(wanted: str) -> ConfigError:
        return ConfigError(f"{place}: {name} must be {wanted}, but is {text!r}.")

    if text.lower() in ("", "~", "null", "none"):
        if "None" not in kind or not text:
            raise wrong("given a value")
        return None
    if kind == "bool":
        if text.lower() not in _BOOLEANS:
            raise wrong("true or false")
        return _BOOLEANS[text.lower()]
    if kind.startswith("str"):
        if name == "dataset" and text.lower().replace("-", "") not in ("toy", "mitbih"):
            raise wrong("toy or mitbih")
        return text.lower().replace("-", "") if name == "dataset" else text

    try:
        number = float(text)
    except ValueError:
        raise wrong("a whole number, such as 100" if kind == "int" else "a number, such as 0.01 or 1e-2") from None
    least = _FIELDS[name].metadata["least"]
    if kind == "int":
        if not (number.is_integer() and least <= number < 2**53):
            raise wrong(f"a whole number from {least} up to 9e15")
        return int(number)
    if name == "averaging":
        if not 0 <= number < 1:
            raise wrong("at least 0 and below 1")
    elif name == "precision":
        if not 0 < number < 1:
            raise wrong("a share between 0 and 1, such as 0.15")
    elif not (0 < number < math.inf or (name == "moment_weight" and number == 0)):
        raise wrong("a positive number")
    return number
