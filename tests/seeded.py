"""A seeded report for every kind of data. `python -m tests.seeded` records them, when numbers are meant to change."""

import json
import warnings

import numpy as np
import pandas as pd
import torch
from torch.nn.functional import avg_pool2d
from torch.utils.data import TensorDataset

from mmd_monitor import Reference

from .helpers import ROOT, normal
from .released2 import table

PATH = ROOT / "tests/fixtures/seeded.json"


def vectors(n, seed):
    return normal(n, 5, seed=seed).cumsum(1) * torch.tensor([1, 10, 1, 0.5, 1]) + 0.3 * seed


def series(n, seed):
    return normal(n, 2, 40, seed=seed).cumsum(2) * torch.tensor([[1], [30 + 9 * seed]])


def images(n, seed):
    return avg_pool2d(normal(n, 3, 22, 22, seed=seed), 3, 1) * (1 + seed / 5)


def labelled(n, seed):
    classes = torch.arange(n) % 3
    return vectors(n, seed) + 3 * classes[:, None] * (1 - seed / 2), classes


def with_an_id(n, seed):
    return table(n, seed, shift=0.5 * seed).assign(note=[f"text {i}" for i in range(n)])


def joined(n, seed):
    return torch.cat([series(n, seed)[:, 0], 1000 * normal(n, 1, seed=seed + 7)], 1)


KINDS = {
    "scalars": (lambda n, seed: normal(n, seed=seed) + 0.3 * seed, {}),
    "scalars, fixed bandwidth": (lambda n, seed: normal(n, seed=seed) + 0.3 * seed, {"bandwidth": 0.5}),
    "vectors": (vectors, {"components": 3, "slices": 2}),
    "bits": (lambda n, seed: normal(n, 6, seed=seed) > 0.3 * seed, {}),
    "flat series": (lambda n, seed: series(n, seed)[:, 1], {}),
    "a series and a column": (joined, {}),
    "series": (series, {}),
    "images": (images, {}),
    "grey images": (lambda n, seed: images(n, seed)[:, 0], {}),
    "a stream": (lambda n, seed: iter(vectors(n, seed).split(200)), {}),
    "an embedding": (vectors, {"features": lambda batch: (batch @ normal(5, 130) / 9).sin()}),
    "labels": (labelled, {"labels": 1}),
    "a labelled dataset": (lambda n, seed: TensorDataset(*labelled(n, seed)), {"labels": 1}),
    "a table": (with_an_id, {}),
    "a labelled table": (with_an_id, {"labels": "kind"}),
    "a table from features": (vectors, {"features": lambda x: pd.DataFrame({"a": x[:, 0], "b": np.sign(x[:, 1])})}),
}


def summary(report):
    return {
        "bounds": {name: float(f"{estimate.upper():.6g}") for name, estimate in report.axes.items()},
        "findings": [" ".join([finding.kind, *finding.subjects]) for finding in report.findings],
    }


def reports(kind):
    draw, options = KINDS[kind]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        paper, thorough = (Reference(draw(1500, 0), thorough=flag, **options) for flag in (False, True))
        found = {"paper": paper.compare(draw(400, 1)), "thorough": thorough.compare(draw(400, 1))}
    return {
        **{name: summary(report) for name, report in found.items()},
        "warnings": sorted(w.category.__name__ for w in caught if "mmd-monitor" in str(w.message)),
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    PATH.write_text(json.dumps({kind: reports(kind) for kind in KINDS}, indent=0) + "\n", encoding="utf-8")
