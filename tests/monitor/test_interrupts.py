"""Ctrl-C may arrive at any line. It must leave the training's state as it was, and must not hang the exit."""

import contextlib
import itertools
import random
import sys
import warnings

import numpy as np
import pytest
import torch
from torch import nn

from mmd_monitor import MMDMonitor
from mmd_monitor._common import isolation, modules

from ..helpers import normal


@contextlib.contextmanager
def interrupted_at(line, files):
    """Raises KeyboardInterrupt before the `line`th line that this thread runs in `files`."""
    count = itertools.count()

    def trace(frame, event, _argument):
        if event == "line" and next(count) == line:
            raise KeyboardInterrupt
        return trace

    sys.settrace(lambda frame, *_: trace if frame.f_code.co_filename in files else None)
    try:
        yield
    finally:
        sys.settrace(None)


def test_an_interrupt_at_any_line_of_the_guards_leaves_no_trace():
    model, unnamed, features = nn.Dropout(), nn.BatchNorm1d(2), nn.Identity()
    monitor = MMDMonitor(
        normal(50, 2), lambda n: unnamed(model(torch.randn(n, 2))), model=model, features=features, num_samples=8
    )

    def training_state():
        return [
            (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()),
            [(id(buffer), buffer.tolist()) for buffer in unnamed.buffers()],
            (model.training, features.training, torch.is_grad_enabled(), torch.is_autocast_enabled("cpu")),
            (torch.is_autocast_cache_enabled(), len(nn.modules.module._global_forward_pre_hooks)),
        ]

    files = {module.__file__ for module in (contextlib, isolation, modules)}
    with torch.autocast("cpu"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        before, tried = training_state(), 0
        for line in itertools.count(0, 2):
            try:
                with interrupted_at(line, files):
                    monitor.evaluate()
                break
            except KeyboardInterrupt:
                assert training_state() == before, line
                tried += 1
    assert tried > 200
    assert monitor.evaluate().upper < np.inf


def test_a_step_that_fails_does_not_keep_the_others_from_running():
    done = []
    undo = isolation.Undo().__enter__()
    undo.add(done.append, "first")
    undo.add(int, "no number")
    undo.add(done.append, "last")
    with pytest.raises(ValueError, match="no number"):
        undo.finish()
    assert done == ["last", "first"]
