"""The TimeGAN beside a flow, and the beats by record: python -m validation.beats GENERATOR --data DIR"""

from __future__ import annotations

import argparse
import logging
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from examples.timegan_ecg.config import Config
from examples.timegan_ecg.data import mitbih_records
from examples.timegan_ecg.timegan import BeatGenerator
from mmd_monitor import MMDMonitor, Reference

from .generators import replay
from .runs import trained
from .tables import DOCS, publish, table


def models(generator: BeatGenerator, folder: Path) -> str:
    flow = trained("flow on beats", folder)
    reference = Reference(flow.real)
    _, best = replay(reference, flow.samplers, best_by="score")
    rows = []
    for name, sampler in (("TimeGAN", generator.sample), ("flow", flow.samplers[best])):
        report = MMDMonitor(reference, sampler).audit()
        assert report.critic is not None
        figures: list[Any] = [*report.aspects.values(), report.critic]
        bands = (f"{each.mmd2:.4f} ± {3 * each.std:.4f}" for each in figures)
        rows.append([name, *bands, f"{report.score:.4f}"])
        if name == "TimeGAN":
            publish("verdict.md", "report", f"```\n{report}\n```")
            reference.plot(sampler(4096)).savefig(DOCS / "images/witness.png", dpi=80)
    return table(["model", *report.aspects, "critic", "score"], rows)


def by_record(beats: Tensor, records: Tensor) -> str:
    """Each held-out record is a group too, which the generated side's band does not allow for."""
    new, rows = torch.isin(records, torch.randperm(int(records.max()) + 1)[:12]), []
    fresh = beats[new][torch.randperm(int(new.sum()))[:4096]]
    generators = (fresh, fresh + 0.05 * torch.randn_like(fresh))
    for name, groups in (("by row", None), ("`groups=` the record", 1)):
        reference = Reference((beats[~new], records[~new]) if groups else beats[~new], groups=groups)
        reports = [reference.compare(samples) for samples in generators]
        rows.append([name, f"{reference.noise_floor():.4f}", *(f"{report.upper:.3g}" for report in reports)])
    return table(["split", "noise floor", "new patients", "the same with noise of 0.05"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("generator", type=Path, help="the generator.pt of a run of configs/mitbih.yaml")
    parser.add_argument("--data", type=Path, required=True, help="the MIT-BIH records")
    options = parser.parse_args()
    logging.disable()
    warnings.simplefilter("ignore")
    torch.manual_seed(100)
    generator = BeatGenerator(Config().hidden).requires_grad_(False)
    generator.load_state_dict(torch.load(options.generator, weights_only=True))
    publish("example.md", "models", models(generator, options.data))
    parts = [beats for beats, _ in mitbih_records(options.data)]
    records = torch.arange(len(parts)).repeat_interleave(torch.tensor(list(map(len, parts))))
    publish("example.md", "records", by_record(torch.cat(parts), records))


if __name__ == "__main__":
    main()
