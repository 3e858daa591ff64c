"""Rules that only the user knows, each broken in 2% of the samples: how often they are found, with and without them."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mmd_monitor import Reference, ThresholdRule

from .tables import publish, table

_STATES = {"Austin": "TX", "Dallas": "TX", "Fresno": "CA", "Oakland": "CA", "Miami": "FL", "Tampa": "FL"}
_NODES = 10
SEEDS = range(100, 120)  # No constant was chosen on these.


def invoices(n: int, broken: float) -> pd.DataFrame:
    net, tax = (torch.randn(2, n, dtype=torch.float64) / 2).exp() * torch.tensor([[100], [20]])
    error = (torch.rand(n) < broken) * (1 + torch.rand(n))
    return pd.DataFrame({"net": net, "tax": tax, "total": net + tax + error})


def adds_up(rows: pd.DataFrame) -> Any:
    return np.isclose(rows.net + rows.tax, rows.total)


def addresses(n: int, broken: float) -> pd.DataFrame:
    cities, states = np.array(list(_STATES)), np.array(list(_STATES.values()))
    picks = torch.randint(len(cities), (n,))
    state = (picks + 2 * (torch.rand(n) < broken)) % len(cities)
    return pd.DataFrame({"city": cities[picks], "state": states[state], "income": torch.randn(n).exp()})


def city_is_in_state(rows: pd.DataFrame) -> Any:
    return rows.city.map(_STATES) == rows.state


def paths(n: int, broken: float) -> Tensor:
    """From (−2, 0) to (2, 0), above or below an obstacle of radius 0.5 at the origin. A broken one grazes it."""
    time = torch.linspace(0, 1, 25)
    height = torch.where(torch.rand(n, 1) < broken, 0.45, 0.6 + torch.rand(n, 1)) * torch.randn(n, 1).sign()
    points = torch.stack([(4 * time - 2).expand(n, -1), height * torch.sin(torch.pi * time)], 2)
    return points + 0.01 * torch.randn(n, 25, 2)


def avoids_the_obstacle(points: Tensor) -> Tensor:
    return (points.norm(dim=2) > 0.5).all(1)


def graphs(n: int, broken: float) -> Tensor:
    """Adjacency matrices of sparse random graphs, of which all are connected but for the share `broken`."""
    upper = (torch.rand(8 * n, _NODES, _NODES) < 0.3).triu(1)
    pool = (upper | upper.mT).float()
    connected = is_connected(pool)
    return torch.where(torch.rand(n, 1, 1) < broken, pool[~connected][:n], pool[connected][:n])


def is_connected(adjacency: Tensor) -> Tensor:
    return (torch.linalg.matrix_power(adjacency + torch.eye(_NODES), _NODES - 1) > 0).flatten(1).all(1)


PROBLEMS: dict[str, tuple[Callable[[int, float], Any], Callable[[Any], Any]]] = {
    "total = net + tax": (invoices, adds_up),
    "a city is in one state": (addresses, city_is_in_state),
    "a path avoids an obstacle": (paths, avoids_the_obstacle),
    "a graph is connected": (graphs, is_connected),
}


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    rows = []
    for name, (draw, is_valid) in PROBLEMS.items():
        without = found = alarms = 0
        for seed in SEEDS:
            torch.manual_seed(seed)
            real, faulty, right = draw(5000, 0), draw(4096, 0.02), draw(4096, 0)
            told = Reference(real, constraints={name: is_valid})
            without += not ThresholdRule(0.01)([Reference(real).compare(faulty)])
            found += any(finding.subjects == (name,) for finding in told.compare(faulty).failed_checks)
            alarms += bool(told.compare(right).failed_checks)
        rows.append([name, *(f"{count} of {len(SEEDS)}" for count in (without, found, alarms))])
    header = ["rule", "fails without `constraints`", "found with it", "right samples fail a check"]
    publish("faults.md", "constraints", table(header, rows))


if __name__ == "__main__":
    main()
