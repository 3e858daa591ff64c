"""The numbers do not depend on the caller's mode, and the caller keeps that mode."""

import functools
from contextlib import contextmanager

import pandas as pd
import pytest
import torch
from torch.overrides import TorchFunctionMode

from mmd_monitor import MMDMonitor, Reference, median_bandwidth, mmd2

from .helpers import normal, run_python

pytestmark = pytest.mark.usefixtures("quick_critic")

PER_BACKEND = hasattr(torch.backends, "fp32_precision")
CENTRES = 10 * normal(10, 16)
REAL, FRESH = (CENTRES[torch.arange(n) % 10] + 0.1 * normal(n, 16, seed=n) for n in (1000, 300))
SERIES, MORE = normal(400, 2, 24).cumsum(2), normal(200, 2, 24, seed=1).cumsum(2)
WEIGHTS = normal(16, 20)


def precisions():
    if not PER_BACKEND:
        return [torch.get_float32_matmul_precision()]
    return [torch.backends.cuda.matmul.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision]


def mode():
    return torch.is_autocast_enabled("cpu"), precisions(), torch.get_default_dtype()


@contextmanager
def changed(setter, value):
    setter(value)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)
        torch.set_float32_matmul_precision("highest")
        for holder in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul) if PER_BACKEND else ():
            holder.fp32_precision = "none"


MODES = {
    "bfloat16": lambda: torch.autocast("cpu", torch.bfloat16),
    "float16": lambda: torch.autocast("cpu", torch.float16),
    "medium": lambda: changed(torch.set_float32_matmul_precision, "medium"),
    "default float64": lambda: changed(torch.set_default_dtype, torch.float64),
    "default bfloat16": lambda: changed(torch.set_default_dtype, torch.bfloat16),
    "inference": torch.inference_mode,
}
if PER_BACKEND:
    MODES["all backends"] = lambda: changed(functools.partial(setattr, torch.backends, "fp32_precision"), "tf32")
    MODES["one backend"] = lambda: changed(
        functools.partial(setattr, torch.backends.mkldnn.matmul, "fp32_precision"), "bf16"
    )


def results():
    reference, fed = Reference(REAL, thorough=True), MMDMonitor(REAL, thorough=True)
    fed.update(FRESH.half())
    return [
        reference.compare(FRESH),
        reference.noise_floor(),
        reference.epsilon_for_shift(),
        fed.evaluate(),
        MMDMonitor(REAL, lambda n: FRESH[:n], num_samples=300).audit(),
        Reference(SERIES, thorough=True).compare(MORE),
        Reference(REAL, features=lambda x: x @ WEIGHTS).compare(FRESH),
        Reference((REAL, torch.arange(1000) % 10), labels=1).compare((FRESH, torch.arange(300) % 10)),
        Reference(pd.DataFrame(REAL.numpy()).assign(kind=[*"ab"] * 500)).compare(
            pd.DataFrame(FRESH.numpy()).assign(kind="a")
        ),
        mmd2(REAL, FRESH),
        median_bandwidth(REAL),
    ]


@pytest.fixture(scope="module")
def expected(quick_critic):
    return results()


class ReducedProducts(TorchFunctionMode):
    """Counts the float32 products that a GPU would round. Most CPUs ignore the setting."""

    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func.__name__ in ("matmul", "__matmul__", "addmm", "addmm_", "cdist") and args[0].dtype == torch.float32:
            self.count += bool(set(precisions()) - {"none", "ieee", "highest"})
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", MODES)
def test_every_entry_point_gives_the_same_numbers(name, expected):
    with MODES[name](), ReducedProducts() as products:
        before = mode()
        assert results() == expected
        assert mode() == before
    assert products.count == 0


@pytest.mark.parametrize("name", MODES)
def test_the_sampler_and_the_data_run_in_the_callers_mode(name):
    seen = []

    def noted(batch):
        seen.append(mode())
        return batch

    with MODES[name]():
        monitor = MMDMonitor(map(noted, REAL.split(500)), lambda n: noted(FRESH[:n]), num_samples=64)
        monitor.step(), monitor.evaluate(), monitor.audit(), monitor.reference.compare(map(noted, [FRESH]))
        assert seen == [mode()] * 6


def test_a_reference_from_inference_mode_works_outside_it(expected):
    with torch.inference_mode():
        reference = Reference(REAL, thorough=True)
    assert reference.compare(FRESH) == expected[0]


@pytest.mark.skipif(not PER_BACKEND, reason="this torch has one setting for all backends")
def test_a_backend_goes_on_following_the_general_setting():
    with MODES["all backends"]():
        mmd2(REAL, FRESH)
        torch.backends.fp32_precision = "ieee"
        assert precisions() == ["ieee", "ieee"]


def convolutions_use_tf32():
    cudnn = torch.backends.cudnn
    return "tf32" in (cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision) if PER_BACKEND else cudnn.allow_tf32


def test_features_and_extra_axes_convolve_without_tf32_and_the_sampler_with_it():
    seen = {}

    def noting(name, function):
        return lambda given: seen.update({name: convolutions_use_tf32()}) or function(given)

    functions = {"features": noting("features", torch.tanh), "extra_axes": {"sum": noting("axis", lambda x: x.sum(1))}}
    MMDMonitor(REAL, noting("sampler", lambda n: FRESH[:n]), num_samples=64, **functions).evaluate()
    assert seen == {"features": False, "axis": False, "sampler": True}
    assert convolutions_use_tf32()


@pytest.mark.skipif(not PER_BACKEND, reason="this torch has one setting for all backends")
def test_cudnns_switches_behave_as_they_would_without_the_library():
    """Each has a process of its own, since torch cannot put these switches back to how they start."""
    script = """
import sys, torch, mmd_monitor
def features(x):
    return x * (1 + torch.backends.cudnn.allow_tf32)
if sys.argv[1:]:
    mmd_monitor.Reference(torch.randn(50, 2), features=features)
torch.backends.fp32_precision = "ieee"
print(torch.backends.cudnn.conv.fp32_precision)
"""
    assert run_python("-c", script, "watched").stdout == run_python("-c", script).stdout
