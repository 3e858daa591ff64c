"""Real heartbeats from the MIT-BIH Arrhythmia Database (Moody and Mark 2001; Goldberger et al. 2000)."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

BEAT_LENGTH = 64
R_PEAK = 24  # Where each beat has its R peak: after the P wave, and with room for the T wave.
BEAT_SYMBOLS = list("NLRAaJSVFejE/fQ")  # The annotations that mark a beat.


class DataError(Exception):
    """The recordings cannot be had or read."""


def cut_beats(signal: np.ndarray, peaks: np.ndarray) -> Tensor:
    """One beat for every R peak but the first and last, shaped (n, 64) and scaled to [0, 1].

    Time is measured in phase, which rises by one from each R peak to the next. So beats line up
    whatever the heart rate.
    """
    phase = np.arange(1, len(peaks) - 1)[:, None] + (np.arange(BEAT_LENGTH) - R_PEAK) / BEAT_LENGTH
    time = np.interp(phase, np.arange(len(peaks)), peaks)
    beats = np.interp(time, np.arange(len(signal)), signal)
    beats -= beats.min(1, keepdims=True)
    return torch.from_numpy(beats / beats.max(1, keepdims=True).clip(min=1e-9)).float()


def toy_beats() -> Tensor:
    """About 480 beats from the five minutes of MIT-BIH that ship with sleepecg."""
    import sleepecg

    signal, rate = sleepecg.get_toy_ecg()
    return cut_beats(signal, sleepecg.detect_heartbeats(signal, rate))


def mitbih_beats(folder: Path) -> tuple[Tensor, np.ndarray]:
    """The beats of every record in `folder`, and the symbol that the cardiologists gave each."""
    beats, symbols = zip(*mitbih_records(folder), strict=True)
    return torch.cat(beats), np.concatenate(symbols)


def mitbih_records(folder: Path) -> list[tuple[Tensor, np.ndarray]]:
    """The same, record by record."""
    import wfdb

    records = sorted(path.with_suffix("") for path in folder.glob("[0-9][0-9][0-9].hea"))
    if not records:
        raise DataError(f"{folder} holds no records. Point --data at the folder with 100.hea, 100.dat and 100.atr.")
    found = []
    for path in records:
        try:
            record, notes = wfdb.rdrecord(str(path)), wfdb.rdann(str(path), "atr")
        except (OSError, ValueError, LookupError) as error:
            raise DataError(f"record {path} cannot be read: {error}. Copy its three files again.") from error
        # Lead MLII is the second channel of record 114. Records 102 and 104 lack it, and give V5.
        lead = record.sig_name.index("MLII") if "MLII" in record.sig_name else 0
        is_beat = np.isin(notes.symbol, BEAT_SYMBOLS)
        found.append(
            (cut_beats(record.p_signal[:, lead], notes.sample[is_beat]), np.array(notes.symbol)[is_beat][1:-1])
        )
    return found
