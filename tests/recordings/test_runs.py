"""Recordings in a monitor, under Lightning and on the command line."""

import itertools
import json

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from mmd_monitor import MMDMonitor, Reference
from mmd_monitor.__main__ import main
from mmd_monitor.lightning import MMDCallback
from mmd_monitor.warnings import ScheduleWarning, WindowWarning

from ..lightning_models import QUIET, pl
from .data import WINDOW, patients, sequences, series, windows

REAL = series(5000, 0)


@pytest.fixture(scope="module")
def reference():
    return Reference(REAL, window=WINDOW)


def test_a_sampler_of_recordings_converges_and_one_that_replays_does_not(reference):
    seeds = itertools.count(1)
    monitor = MMDMonitor(reference, lambda n: series(2000, next(seeds)), stop="auto", every=1, num_samples=1024)
    assert [monitor.step(), monitor.step()] == [False, True]
    assert monitor.history[-1].critic is not None
    monitor = MMDMonitor(reference, lambda n: REAL[next(seeds) :], stop="auto", every=1, num_samples=1024)
    assert [monitor.step(), monitor.step()] == [False, False]


def test_a_sampler_of_short_recordings_is_called_until_there_are_enough_windows():
    seeds = itertools.count(1)
    monitor = MMDMonitor(REAL, lambda n: series(100, next(seeds)), window=WINDOW, thorough=False, num_samples=300)
    assert monitor.evaluate().axes["pc1"].m == 300


def test_fed_recordings_and_notes_survive_a_resume(reference):
    first, second = (MMDMonitor(reference, every=1, num_samples=800) for _ in range(2))
    for seed in range(3):
        first.update([series(300, seed), np.zeros(3)])
    first.step()
    second.load_state_dict(first.state_dict())
    assert second.history[0].notes == first.history[0].notes != ()
    assert second.evaluate() == first.evaluate()
    with pytest.raises(ValueError, match="window was 16 and is 12"):
        MMDMonitor(REAL, window=12, thorough=False).load_state_dict(first.state_dict())


def test_samples_that_are_too_short_or_repeat_a_time_end_no_run():
    options = {"window": WINDOW, "thorough": False, "every": 1, "num_samples": 300}
    monitor = MMDMonitor(REAL, lambda n: [np.zeros(3)] * n, **options)
    with pytest.warns(WindowWarning, match="left out"), pytest.warns(ScheduleWarning, match="not evaluated"):
        assert not monitor.step()
    monitor = MMDMonitor(
        patients(80, 0), lambda n: patients(40, 1).assign(hour=0), time="hour", groups="patient", **options
    )
    assert monitor.evaluate().axes["interval"].lower() > 0.1


def test_the_callback_cuts_the_training_data():
    class Module(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.ones(()))

        def sample(self, n):
            return self.gain * torch.from_numpy(windows(n, int(torch.randint(10**6, ()))))

        def training_step(self, batch, _):
            return (self.gain - 1).square()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    loader = DataLoader(torch.from_numpy(REAL).view(100, 50), batch_size=10)
    callback = MMDCallback(window=WINDOW, thorough=False, epsilon=0.05, every=2, num_samples=500)
    trainer = pl.Trainer(callbacks=[callback], max_steps=10, **QUIET)
    trainer.fit(Module(), loader)
    assert trainer.global_step == 2


def test_the_command_reads_long_tables_and_ragged_archives(tmp_path, monkeypatch, capsys):
    def compare(*arguments, status=0):
        assert main(["compare", *arguments, "--json"]) == status
        out, told = capsys.readouterr()
        return json.loads(out)[0] if not status else told

    monkeypatch.chdir(tmp_path)
    fresh = patients(80, 1)
    patients(80, 0).to_csv("real.csv", index=False)
    fresh.assign(fever=fresh.fever + 1).to_csv("hot.csv", index=False)
    flags = ["--window", "16", "--time", "hour", "--groups", "patient", "--sample-rate", "2"]
    report = compare("real.csv", "hot.csv", *flags, "--save", "real.pt")
    assert report["findings"][0]["subjects"] == ["fever"]
    assert compare("real.pt", "hot.csv") == report
    assert "saved without --window 8" in compare("real.pt", "hot.csv", "--window", "8", status=2)
    assert "as --window too" in compare("real.csv", "hot.csv", "--time", "hour", status=2)

    np.savez("real.npz", *sequences(80, 1))
    np.save("windows.npy", windows(200, 2))
    assert compare("real.npz", "windows.npy", "--window", "16")["verdict"] == "indistinguishable"
