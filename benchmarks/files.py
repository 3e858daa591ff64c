"""The command on a real table that is saved as CSV, against the same run on Parquet."""

from __future__ import annotations

import contextlib
import io
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow

from mmd_monitor.__main__ import main
from validation.tables import table

from .timing import duration, in_turn, ratio

_GERMAN = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y"}


def files(_device: str) -> str:
    pyarrow.set_cpu_count(1)
    cases = [
        ("20 columns of floats", _floats(20_000), {}),
        ("20 columns of floats", _floats(500_000), {}),
        ("20 columns of floats, with decimal commas", _floats(20_000), _GERMAN),
        ("numbers, categories and dates", _mixed(100_000), {}),
        ("numbers, categories and dates, in German spelling", _mixed(100_000), _GERMAN),
    ]
    rows = []
    for name, frame, options in cases:
        from_csv, from_parquet = _times(frame, options)
        rows.append([name, f"{len(frame):,}", duration(from_parquet), ratio(from_csv, from_parquet)])
    return table(["real table", "rows", "the run on Parquet", "CSV ÷ Parquet"], rows)


def _times(frame: pd.DataFrame, options: dict[str, Any]) -> np.ndarray:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        frame.to_csv(folder / "real.csv", index=False, **options)
        frame.to_parquet(folder / "real.parquet")
        frame.sample(1000, random_state=0).to_parquet(folder / "generated.parquet")

        def run(real: str) -> None:
            with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
                status = main(["compare", str(folder / real), str(folder / "generated.parquet")])
            if status:
                raise RuntimeError(f"the command failed on {real}.")

        return in_turn(lambda: run("real.csv"), lambda: run("real.parquet"), seconds=8)


def _floats(rows: int) -> pd.DataFrame:
    return pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 20))).add_prefix("c")


def _mixed(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "price": rng.lognormal(5, 1, rows).round(2),
            "weight": np.where(rng.random(rows) < 0.1, np.nan, rng.normal(70, 9, rows).round(1)),
            "count": rng.poisson(3, rows),
            "paid": rng.random(rows) < 0.7,
            "town": rng.choice(["Köln", "Rome, IT", "Lima", "Oslo"], rows),
            "day": pd.Timestamp("2020") + pd.to_timedelta(rng.integers(900, size=rows), "D"),
        }
    )
