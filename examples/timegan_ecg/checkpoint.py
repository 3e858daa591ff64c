"""The run's folder, and the checkpoint that lets a killed run go on exactly where it was."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from .config import Config, ConfigError

_FORMAT = 1
# The monitor itself checks `thorough`, and keeps a run on the axes that it began with.
_MAY_CHANGE = ("data", "url", "output", "device", "threads", "max_steps", "thorough")


def run_folder(output: str, resume: bool) -> Path:
    """The first unused one of output, output-2, output-3, …, or to resume, the last used one."""
    base = Path(output).expanduser()
    names = (base if i == 1 else Path(f"{base}-{i}") for i in itertools.count(1))
    used = list(itertools.takewhile(lambda folder: folder.is_dir() and any(folder.iterdir()), names))
    if not resume:
        return Path(f"{base}-{len(used) + 1}") if used else base
    if not used or not (used[-1] / "checkpoint.pt").exists():
        raise ConfigError(f"{used[-1] if used else base} has no checkpoint. Start without --resume.")
    return used[-1]


class Checkpoint:
    """Saves and restores `parts`, each with a `state_dict`, along with the random generators."""

    def __init__(self, folder: Path, config: Config, parts: Mapping[str, Any]) -> None:
        self._path, self._parts = folder / "checkpoint.pt", parts
        self._config = {name: value for name, value in dataclasses.asdict(config).items() if name not in _MAY_CHANGE}
        self._device = torch.device(config.device)

    def save(self, done: int) -> None:
        state: dict[str, Any] = {
            "format_version": _FORMAT,
            "config": self._config,
            "done": done,
            "parts": {name: part.state_dict() for name, part in self._parts.items()},
            "rng": {"cpu": torch.get_rng_state()},
        }
        if (kind := self._device.type) != "cpu":
            state["rng"][kind] = getattr(torch, kind).get_rng_state(self._device)
        partial = self._path.with_suffix(".partial")
        torch.save(state, partial)
        partial.replace(self._path)  # A kill before this line leaves the previous checkpoint whole.

    def load(self) -> int:
        """Returns the number of steps done, over all three phases."""
        state = torch.load(self._path, map_location="cpu", weights_only=True)
        if state["format_version"] != _FORMAT:
            raise ConfigError(f"{self._path} comes from a newer release of the example. Update your clone.")
        for name, value in state["config"].items():
            if name not in _MAY_CHANGE and self._config[name] != value:
                raise ConfigError(f"the run to resume had {name} = {value}, not {self._config[name]}. Pass the same.")
        for name, part in self._parts.items():
            part.load_state_dict(state["parts"][name])
        torch.set_rng_state(state["rng"]["cpu"])
        if (kind := self._device.type) != "cpu" and kind in state["rng"]:
            getattr(torch, kind).set_rng_state(state["rng"][kind], self._device)
        return int(state["done"])
