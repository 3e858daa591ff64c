"""The command line: python -m examples.timegan_ecg configs/quick.yaml"""

from __future__ import annotations

import shlex
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

try:
    from .checkpoint import run_folder
    from .config import Config, ConfigError, parse_arguments
    from .data import DataError, mitbih_beats, toy_beats
    from .download import download
    from .train import train
except ModuleNotFoundError as error:
    sys.exit(f'error: the example needs {error.name}. In the clone, run: pip install ".[example]"')


def load_beats(config: Config) -> Tensor:
    if config.dataset == "toy":
        return toy_beats()
    folder = Path(config.data).expanduser() if config.data else download(config.url)
    return mitbih_beats(folder)[0]


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        config, resume = parse_arguments(arguments)
        try:
            torch.zeros(1, device=config.device)
        except (RuntimeError, AssertionError) as error:
            raise ConfigError(f"device {config.device!r} is not available here. Pass --device cpu.") from error
        torch.set_num_threads(config.threads)
        folder = run_folder(config.output, resume)
        real = load_beats(config).to(config.device)

        # Without an activated environment, TensorBoard is beside the interpreter but not on the PATH.
        program = shutil.which("tensorboard", path=Path(sys.executable).parent) or "tensorboard"
        command = shlex.join([program, "--logdir", str(folder)])
        print(f"{len(real):,} real beats. The bands appear in the Custom Scalars tab of: {command}", flush=True)
        train(config, real, folder, resume)
    except (ConfigError, DataError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\nInterrupted. The same command with --resume goes on from the last checkpoint.", file=sys.stderr)
        return 130
    print(f"The best generator and the figures are in {folder}. To see the curves, run:\n  {command}")
    print(f"To see the report, open this page in a browser:\n  {folder / 'report.html'}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
