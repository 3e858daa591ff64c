"""Watching a training loop."""

from __future__ import annotations

import operator
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from torch import Tensor, nn

from .._common.checks import check_callable, warn
from .._reading.batches import Key
from .._reference.reference import Reference
from .._report import Report, records_of
from .._rules import Stop, as_rules
from ..warnings import ScheduleWarning
from .evaluator import Evaluator
from .options import Options
from .peers import Peers
from .ranking import BestBy
from .start import Forwarded

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from torch.utils.tensorboard import SummaryWriter

_Self = TypeVar("_Self", bound="MMDMonitor")


class MMDMonitor:
    """Compares generated with real samples as training goes, logs the bands, and says when to stop.

    It leaves the training as it would be without it: random generators, buffers and modes are put back.

    Args:
        real: The real data in any form that `Reference` takes, or a `Reference` for its other options.
        sampler: `sampler(n)` returns n generated samples. Without one, feed batches to `update`.
        epsilon: Short for `stop=ThresholdRule(epsilon)`.
        stop: "auto", a rule, or a list of rules of which any may fire. With neither, the monitor only watches.
        every: Evaluate whenever the step reaches or passes a multiple of this.
        num_samples: Generated samples in each evaluation, over all processes.
        batch_size: The most samples asked of the sampler at a time.
        warmup: Evaluations before this step are recorded, but the rules do not see them.
        components: The number of principal components.
        features: A function from a batch to features, applied to both sides.
        model: The generator. It is sampled in eval mode, and its best weights are kept on the CPU.
        writer: A TensorBoard folder, or a `SummaryWriter`, which stays yours to close.
        tag: The prefix of the logged scalars.
        sync: Whether the ranks of `torch.distributed` evaluate together. Then all of them must make
            the same calls. Pass False to use the monitor on one rank alone.
        seed: With the step, seeds each evaluation's noise.
        key: Where the samples are in a dict or tuple batch: a key, an index or a function.
        images: Whether each evaluation also logs `plot_diagnostics()` to TensorBoard.
        thorough: Whether to watch the thorough axes, and look for copies. None is True for a DataFrame.
        labels: Where a batch holds its class labels, on both sides: a key, an index or a function.
        groups: Where a real batch holds the patient, speaker or customer of each row, given as `labels` is.
        condition: Where a batch holds what each sample was asked to follow, on both sides, given as `labels` is.
        precision: Stop drawing samples once the bound is plainly above ε and `std` is within this share of MMD².
        log: Called as `log(scalars, step=step)` on rank 0 at each evaluation, with the tags that TensorBoard gets.
        best_by: What `best` minimises: "score", "bound" or a function of a report. None is "score" under
            stop="auto" on the thorough axes, and else "bound".

    Example:
        >>> import torch
        >>> real = torch.randn(5000, 4, generator=torch.Generator().manual_seed(0))
        >>> monitor = MMDMonitor(real, lambda n: torch.randn(n, 4), epsilon=0.01, every=2)
        >>> monitor.step(), monitor.step()
        (False, True)
    """

    def __init__(
        self,
        real: Any,
        sampler: Callable[[int], Any] | None = None,
        *,
        epsilon: float | None = None,
        stop: Stop = None,
        every: int = 500,
        num_samples: int = 4096,
        batch_size: int = 512,
        warmup: int = 0,
        components: int = 2,
        features: Callable[[Tensor], Any] | None = None,
        model: nn.Module | None = None,
        writer: str | os.PathLike[str] | SummaryWriter | None = None,
        tag: str = "mmd",
        sync: bool = True,
        seed: int = 0,
        key: Key = None,
        images: bool = False,
        thorough: bool | None = None,
        labels: Key = None,
        groups: Key = None,
        condition: Key = None,
        precision: float | None = None,
        log: Callable[..., object] | None = None,
        best_by: BestBy = None,
    ) -> None:
        if isinstance(real, Evaluator):  # The Lightning callback puts one together from the Trainer's parts.
            self._run = real
            return
        rules = as_rules(epsilon, stop)
        options = Options(
            rules, every, num_samples, batch_size, warmup, writer, tag, seed, images, precision, log, best_by
        )
        check_callable("sampler", sampler, "sampler(n)")
        if model is not None and not isinstance(model, nn.Module):
            raise TypeError(
                f"model must be an nn.Module, but got {type(model).__name__}. Wrap several in nn.ModuleList."
            )
        forwarded = Forwarded(components, 0, features, key, thorough, labels, groups, condition)
        self._run = Evaluator(lambda: forwarded.real_side(real, seed), sampler, model, options, Peers(sync, model))
        self._run.warn_early()

    @property
    def reference(self) -> Reference:
        """The real side."""
        return self._run.reference

    @property
    def history(self) -> list[Report]:
        """Every evaluation, oldest first."""
        return list(self._run.history.reports)

    @property
    def best(self) -> Report | None:
        """The finite evaluation that is lowest by `best_by`, if there is one."""
        return self._run.history.best

    @property
    def should_stop(self) -> bool:
        """Whether a rule fired at the latest evaluation."""
        return self._run.stop_reason is not None

    @property
    def stop_reason(self) -> str | None:
        """Why, in one line."""
        return self._run.stop_reason

    def step(self, step: int | None = None) -> bool:
        """Call once an iteration. Counts 1, 2, 3, … unless given the step, and returns `should_stop`."""
        try:
            step = self._run.step + 1 if step is None else operator.index(step)
        except TypeError:
            raise TypeError(f"step() takes the number of the step or nothing, but got {step!r}.") from None
        self._run.advance(step)
        return self.should_stop

    def update(self, batch: Any) -> None:
        """Feeds a generated batch to a monitor that has no sampler. Only its projections are kept."""
        self._run.update(batch)

    def evaluate(self, generated: Any = None) -> Report:
        """Evaluates now, on `generated` or else on the sampler or the fed batches.

        The report counts for the rules and for `best`. `reference.compare` scores samples without that.
        """
        self._run.evaluate(generated, scheduled=False)
        return self._run.history.reports[-1]

    def audit(self) -> Report:
        """A report on the thorough axes and from a critic, on fresh samples. It counts for no rule, nor for `best`."""
        return self._run.audit()

    def restore_best(self) -> Report:
        """Loads into `model` the weights that it had at `best`, and returns that report."""
        return self._run.history.restore_best()

    def records(self) -> list[dict[str, Any]]:
        """The history as one flat dict for each step and axis, as `pandas.DataFrame` takes it."""
        return [record for report in self.history for record in records_of(report)]

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draws the bands, ε, and the best and stopping steps, on `ax` or a new figure. Needs matplotlib."""
        from .._compare.plots import plot_bands

        if not self.history:
            raise RuntimeError("there is nothing to plot before the first evaluation. Call evaluate() first.")
        return plot_bands(self.history, self._run.judge.threshold, self.best, self.should_stop, ax)

    def plot_diagnostics(self) -> Figure:
        """Draws the densities on the worst axes, and telling samples, for the latest finite evaluation."""
        return self._run.diagnostics()

    def state_dict(self, *, gather: bool = False) -> dict[str, Any]:
        """Everything needed to resume, in a form that `torch.load(weights_only=True)` accepts.

        Args:
            gather: Whether to include the batches that other ranks fed to `update`. Then every rank
                must make this call. Without it, those ranks resume with an empty window.
        """
        return self._run.state(gather)

    def load_state_dict(self, state: Mapping[str, Any], *, strict: bool = True) -> None:
        """Continues from `state_dict()`, against the reference that is stored in it.

        Args:
            strict: Whether to refuse state from other data or settings. With False, this monitor's
                rules and schedule apply from here on, and its own real data is set aside.
        """
        self._run.load(state, strict)

    def close(self) -> None:
        """Closes the writer, if the monitor opened it, and warns if nothing was ever evaluated."""
        run = self._run
        run.close()
        if not run.history.reports and run.peers.rank == 0 and run.first_time("unused"):
            warn(
                f"the monitor was closed at step {run.step}, before its first evaluation. Call step() in the loop, "
                f"or lower every, which is {run.options.every}.",
                ScheduleWarning,
            )

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._run.close() if any(exception) else self.close()
