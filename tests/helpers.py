import io
import json
import os
import socket
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.plugins.custom_scalar import layout_pb2

from mmd_monitor import Estimate, Report

ROOT = Path(__file__).parent.parent
VECTORS = json.loads((ROOT / "tests/fixtures/reference_vectors.json").read_text())
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "MASTER_ADDR": "127.0.0.1"}


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def report(step, mmd2, std=0.001, **other_axes):
    values = {"pc1": mmd2, **other_axes}
    return Report({axis: Estimate(value, 0.0, std**2, 1000, 1000, 1.0) for axis, value in values.items()}, step)


def run_python(*arguments, cwd=ROOT, timeout=240, check=True, **environment):
    env = {**os.environ, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", **environment}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=timeout)
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def torchrun(*arguments, cwd=ROOT):
    """Runs two processes, which meet on a free loopback port."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    return run_python("-m", "torch.distributed.run", *launch, *arguments, cwd=cwd, **LOOPBACK)


def events(folder):
    """Every (tag, step, value) in a run, as TensorBoard's own reader finds them, in the order written."""
    paths = sorted(Path(folder).rglob("*tfevents*"), key=lambda path: path.stat().st_mtime_ns)
    found = (event for path in paths for event in LegacyEventFileLoader(str(path)).Load())
    return [(value.tag, event.step, value) for event in found for value in event.summary.value]


def curve(folder, tag):
    return [(step, value.simple_value) for name, step, value in events(folder) if name == tag]


def steps(folder, tag):
    return [step for step, _ in curve(folder, tag)]


def layout(folder):
    """The layout that TensorBoard shows, as {category: {title: chart}}."""
    last = [value for tag, _, value in events(folder) if tag == "custom_scalars__config__"][-1]
    categories = layout_pb2.Layout.FromString(last.tensor.string_val[0]).category
    return {category.title: {chart.title: chart for chart in category.chart} for category in categories}


def assert_same_weights(first, second):
    assert first.keys() == second.keys()
    for name in first:
        assert torch.equal(first[name], second[name]), name


def causes(report):
    """Each finding as its kind and then its subjects."""
    return [(finding.kind, *finding.subjects) for finding in report.findings]


@contextmanager
def recorded(kind):
    """Yields a list of all the warnings of this kind that the block gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", kind)
        yield caught


@contextmanager
def full_disk():
    """No file of this process can grow beyond a few bytes."""
    resource = pytest.importorskip("resource")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (60, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def through_a_file(state):
    torch.save(state, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
