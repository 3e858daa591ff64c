"""A lack of memory in the sampler or in the user's functions is no reason to end a training run."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest
import torch

from mmd_monitor import MMDMonitor, Reference
from mmd_monitor.warnings import ScheduleWarning

from ..helpers import normal

REAL = normal(1500, 3)
ERRORS = {
    "CUDA": lambda: torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB"),
    "MPS": lambda: RuntimeError("MPS backend out of memory (MPS allocated: 8.9 GB)"),
    "cuBLAS": lambda: RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
    "CPU": lambda: torch.empty(2**60, dtype=torch.uint8),
    "NumPy": lambda: np.empty(2**60, dtype=np.uint8),
}


class Tight:
    """Calls `function`, unless it is asked for more than `fits` samples."""

    def __init__(self, function, fits, error=ERRORS["CUDA"]):
        self.function, self.fits, self.error, self.sizes = function, fits, error, []

    def __call__(self, given):
        self.sizes.append(given if isinstance(given, int) else len(given))
        if self.sizes[-1] > self.fits:
            raise self.error()
        return self.function(given)


def noise(n):
    return torch.randn(n, 3)


@pytest.mark.parametrize("allocator", ERRORS)
def test_the_sampler_gets_smaller_batches_from_then_on(allocator, caplog):
    sampler = Tight(noise, 100, ERRORS[allocator])
    monitor = MMDMonitor(REAL, sampler, every=1, num_samples=512)
    monitor.step(), monitor.step()
    assert sampler.sizes == [512, 256, 128, *[64] * 16]
    assert [report.axes["pc1"].m for report in monitor.history] == [512, 512]
    assert monitor.history[0].upper < 0.03
    assert caplog.text.count("batches have 64") == 1


def test_an_evaluation_that_never_fits_is_skipped_and_the_next_one_starts_afresh():
    sampler = Tight(noise, 0)
    monitor, before = MMDMonitor(REAL, sampler, epsilon=0.1, every=2, num_samples=512), torch.get_rng_state()
    monitor.step()  # The trial call fails too.
    with pytest.warns(ScheduleWarning, match="step 2 is not evaluated, for lack of memory"):
        assert not monitor.step()
    with pytest.raises(torch.OutOfMemoryError):
        monitor.evaluate()  # It has no report to return.
    assert (monitor.history, torch.equal(before, torch.get_rng_state())) == ([], True)
    sampler.fits, sampler.sizes = 512, []
    assert monitor.step(4)
    assert set(sampler.sizes) == {512}


def test_a_sampler_of_whole_batches_only_loses_one_evaluation():
    failures = [ERRORS["CUDA"]()]

    def sampler(n):
        if failures:
            raise failures.pop()
        return noise(512)

    monitor = MMDMonitor(REAL, sampler, every=1, num_samples=512)
    with pytest.warns(ScheduleWarning, match="returned 512"):
        monitor.step()
    monitor.step()
    assert [report.step for report in monitor.history] == [2]


def test_the_failed_call_has_let_go_of_its_tensors_before_the_next():
    held = []

    def sampler(n):
        assert all(tensor() is None for tensor in held)
        activations = torch.ones(n)
        if n > 100:
            held.append(weakref.ref(activations))
            raise ERRORS["CUDA"]()
        return noise(n)

    monitor = MMDMonitor(REAL, sampler, num_samples=512, model=torch.nn.Identity())
    gc.disable()
    try:
        monitor.evaluate()
    finally:
        gc.enable()
    assert len(held) == 3


@pytest.mark.parametrize("form", [lambda x: x, lambda x: iter(x.split(500)), lambda x: pd.DataFrame(x.numpy())])
@pytest.mark.parametrize("option", ["features", "extra_axes", "constraints"])
def test_the_users_functions_get_smaller_batches_and_give_the_same_report(option, form):
    def report(fits):
        first = lambda x: torch.as_tensor(np.asarray(x))[:, 0]  # noqa: E731
        function = Tight({"features": torch.tanh, "extra_axes": first}.get(option, lambda x: first(x) < 2), fits)
        reference = Reference(form(REAL), **{option: function if option == "features" else {"own": function}})
        function.sizes.clear()
        found = reference.compare(form(normal(600, 3, seed=1) + 0.5))
        assert max(function.sizes) <= fits
        return found

    tight, roomy = report(50), report(9999)
    assert tight.upper == pytest.approx(roomy.upper, rel=1e-5)
    assert [finding.share for finding in tight.findings] == [finding.share for finding in roomy.findings]


def test_features_that_never_fit_cost_a_fed_batch_and_not_the_run():
    features = Tight(torch.tanh, 9999)
    monitor = MMDMonitor(REAL, features=features, every=1)
    features.fits = 0
    with pytest.warns(ScheduleWarning, match="batch is left out"):
        monitor.update(noise(64))
    with pytest.warns(ScheduleWarning, match="not evaluated"):
        monitor.step()
    features.fits = 9999
    monitor.update(noise(64))
    assert monitor.evaluate().axes["pc1"].m == 64


def test_another_error_is_raised_at_once_and_the_run_can_go_on():
    def run(sampler):
        monitor = MMDMonitor(REAL, sampler, every=1, num_samples=256)
        monitor.step()
        return monitor

    sampler = Tight(noise, 9999, lambda: RuntimeError("shapes cannot be multiplied"))
    monitor, undisturbed = run(sampler), run(noise)
    sampler.fits, sampler.sizes = 0, []
    with pytest.raises(RuntimeError, match="shapes"):
        monitor.step()
    assert sampler.sizes == [256]
    sampler.fits = 9999
    monitor.step(2), undisturbed.step(2)
    assert monitor.records() == undisturbed.records()


def test_a_resumed_run_keeps_the_batch_size_that_fitted():
    first, resumed = (MMDMonitor(REAL, Tight(noise, 100), every=1, num_samples=256) for _ in range(2))
    first.step()
    resumed.load_state_dict(first.state_dict())
    first.step(), resumed.step()
    assert resumed.records() == first.records()
    roomy = MMDMonitor(REAL, sampler := Tight(noise, 9999), every=1, num_samples=256)
    roomy.load_state_dict(first.state_dict(), strict=False)
    roomy.step()
    assert sampler.sizes == [256]


@pytest.mark.parametrize("finish", [torch.nn.BatchNorm1d(3), torch.squeeze])
def test_code_that_cannot_make_a_single_sample_is_not_blamed(finish):
    monitor = MMDMonitor(REAL, Tight(lambda n: finish(noise(n)), 1), every=1, num_samples=64)
    with pytest.warns(ScheduleWarning, match="lack of memory.*one sample fails") as caught, monitor:
        monitor.step()
    assert len(caught) == 1  # Closing does not advise a lower `every`.
