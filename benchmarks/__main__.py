"""Measures time and memory, on one CPU thread unless --device says otherwise. Run nothing beside it."""

from __future__ import annotations

import argparse
import platform
from pathlib import Path

import torch

from validation.tables import publish

from . import axes, files, memory, metrics, routines, sizes, speed, training

PARTS = {
    "peer": speed.peer,
    "spread": speed.spread,
    "scaling": speed.scaling,
    "growth": axes.growth,
    "p_value": axes.p_value,
    "sizes": sizes.sizes,
    "files": files.files,
    "routines": routines.routines,
    "memory": memory.memory,
    "methods": memory.methods,
    "metrics": metrics.metrics,
    "overhead": training.overhead,
}
ON_BEATS = {"beats": axes.beats, "shares": training.shares, "recordings": memory.recordings}


def main() -> None:
    names = [*PARTS, *ON_BEATS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="the parts to run")
    parser.add_argument("--device", default="cpu", help="where our inputs are; eummd always runs on the CPU")
    parser.add_argument("--data", type=Path, help="the MIT-BIH records, for the parts that need them")
    parser.add_argument("--write", action="store_true", help="put the tables into docs/performance.md")
    options = parser.parse_args()

    torch.set_num_threads(1)
    print(f"torch {torch.__version__}, Python {platform.python_version()}, {platform.machine()}, {options.device}")
    for name in options.only:
        if name in ON_BEATS and options.data is None:
            print(f"\n{name}\nSkipped: pass --data with the folder of the MIT-BIH records.")
            continue
        text = ON_BEATS[name](options.device, options.data) if name in ON_BEATS else PARTS[name](options.device)
        if options.write:
            publish("performance.md", name, text)
        else:
            print(f"\n{name}\n{text}", flush=True)


if __name__ == "__main__":
    main()
