"""Watching a training loop."""

from __future__ import annotations

import copy
import logging
import math
import operator
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor, nn

from ._batches import Key
from ._checks import MIN_SAMPLES, check_callable, check_count, warn
from ._isolation import private_rng, untouched_modules
from ._log import TensorBoardLog
from ._options import Options
from ._peers import Peers, world_size
from ._reference import Reference
from ._report import Report
from ._rules import Rule, as_rules, first_reason, loosest_threshold
from ._start import agreed_reference, as_reference, warn_of_weak_settings
from ._state import differences, opened, pack_report, stamped, unpack_report
from ._window import Window

if TYPE_CHECKING:
    import numpy as np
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
        stop: A rule, or a list of rules of which any may fire. With neither, the monitor only watches.
        every: Evaluate at multiples of this step.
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

    Example:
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
        stop: Rule | Sequence[Rule] | None = None,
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
    ) -> None:
        options = Options(as_rules(epsilon, stop), every, num_samples, batch_size, warmup, writer, tag, seed, images)
        check_callable("sampler", sampler, "sampler(n)")
        if model is not None and not isinstance(model, nn.Module):
            raise TypeError(
                f"model must be an nn.Module, but got {type(model).__name__}. Wrap several in nn.ModuleList."
            )
        self._set_up(lambda: as_reference(real, components, features, key, seed), sampler, model, options, sync)

    def _set_up(
        self,
        build: Callable[[], Reference],
        sampler: Callable[[int], Any] | None,
        model: nn.Module | None,
        options: Options,
        sync: bool,
    ) -> None:
        self._sampler, self._model, self._sync = sampler, model, sync
        self._peers = Peers(sync, model)
        self._reference, self._options = agreed_reference(build, options, self._peers)
        self._threshold = loosest_threshold(options.rules)
        self._log = None
        if self._peers.rank == 0:
            self._warn_early()
            if options.writer is not None:
                self._log = TensorBoardLog(options.writer, options.tag, self._threshold)
        self._window = Window(self._share())
        self._step = 0
        self._checked = self._fed = False
        self._history: list[Report] = []
        self._best: int | None = None
        self._best_weights: Mapping[str, Any] | None = None
        self._stop_reason: str | None = None
        self._latest: tuple[Tensor, int] | None = None  # The last finite projections, for the diagnostics.

    @property
    def reference(self) -> Reference:
        """The real side."""
        return self._reference

    @property
    def history(self) -> list[Report]:
        """Every evaluation, oldest first."""
        return list(self._history)

    @property
    def best(self) -> Report | None:
        """The evaluation with the lowest finite `upper`, if there is one."""
        return None if self._best is None else self._history[self._best]

    @property
    def should_stop(self) -> bool:
        """Whether a rule fired at the latest evaluation."""
        return self._stop_reason is not None

    @property
    def stop_reason(self) -> str | None:
        """Why, in one line."""
        return self._stop_reason

    def step(self, step: int | None = None) -> bool:
        """Call once an iteration. Counts 1, 2, 3, … unless given the step, and returns `should_stop`."""
        try:
            self._step = step = self._step + 1 if step is None else operator.index(step)
        except TypeError:
            raise TypeError(f"step() takes the number of the step or nothing, but got {step!r}.") from None
        due = step % self._options.every == 0 and not (self._history and self._history[-1].step == step)
        if not self._checked:
            self._check_first_step(probe=not due)
        if due:
            self._evaluate(None, scheduled=True)
        return self._stop_reason is not None

    def update(self, batch: Any) -> None:
        """Feeds a generated batch to a monitor that has no sampler. Only its projections are kept."""
        if self._sampler is not None:
            raise RuntimeError("this monitor has a sampler, so it would ignore update(). Use one or the other.")
        if self._reference._encoder.features is None:
            self._window.add(self._reference._project(batch))
        else:
            with private_rng(self._options.seed, "update", self._step, self._peers.rank):
                self._window.add(self._reference._project(batch))
        self._fed = True

    def evaluate(self, generated: Any = None) -> Report:
        """Evaluates now, on `generated` or else on the sampler or the fed batches.

        The report counts for the rules and for `best`. `reference.compare` scores samples without that.
        """
        self._evaluate(generated, scheduled=False)
        return self._history[-1]

    def restore_best(self) -> Report:
        """Loads into `model` the weights that it had at `best`, and returns that report."""
        if self._model is None:
            raise RuntimeError("the monitor keeps no weights. Pass model= to MMDMonitor.")
        if self.best is None or self._best_weights is None:
            raise RuntimeError("there are no best weights yet: no evaluation of model has had a finite bound.")
        self._model.load_state_dict(self._best_weights)
        return self.best

    def records(self) -> list[dict[str, Any]]:
        """The history as one flat dict for each step and axis, as `pandas.DataFrame` takes it."""
        return [record for report in self._history for record in report._records()]

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draws the bands, ε, and the best and stopping steps, on `ax` or a new figure. Needs matplotlib."""
        from ._plots import plot_bands

        if not self._history:
            raise RuntimeError("there is nothing to plot before the first evaluation. Call evaluate() first.")
        return plot_bands(self._history, self._threshold, self.best, self.should_stop, ax)

    def plot_diagnostics(self) -> Figure:
        """Draws both densities and the witness function on each axis, for the latest finite evaluation."""
        if self._latest is None:
            raise RuntimeError("there are no finite generated samples to plot yet. Call evaluate() first.")
        return self._reference._plot(*self._latest)

    def state_dict(self, *, gather: bool = False) -> dict[str, Any]:
        """Everything needed to resume, in a form that `torch.load(weights_only=True)` accepts.

        Args:
            gather: Whether to include the batches that other ranks fed to `update`. Then every rank
                must make this call. Without it, those ranks resume with an empty window.
        """
        own = {self._peers.rank: self._reference._join(self._window.parts()).to("cpu", copy=True)}
        windows = self._peers.each(lambda: own) if gather and self._sampler is None else [own]
        return stamped(
            "MMDMonitor",
            settings=self._options.deciding(),
            reference=self._reference._state(),
            step=self._step,
            history=[pack_report(report) for report in self._history],
            best=self._best,
            best_weights=self._best_weights,
            stop_reason=self._stop_reason,
            windows={rank: values for window in windows for rank, values in window.items()},
        )

    def load_state_dict(self, state: Mapping[str, Any], *, strict: bool = True) -> None:
        """Continues from `state_dict()`, against the reference that is stored in it.

        Args:
            strict: Whether to refuse state from other data or settings. With False, this monitor's
                rules and schedule apply from here on, and its own real data is set aside.
        """
        with opened("MMDMonitor", state):
            reference = self._reference._adopting(state["reference"])
            changes = differences(state["settings"], self._options.deciding())
            changes += self._reference._differences(reference)
            if strict and changes:
                raise ValueError(
                    f"the state does not belong to this monitor: {'; '.join(changes)}. Resume with the same "
                    "data and settings, or pass strict=False to go on against the stored reference."
                )
            history = [unpack_report(report) for report in state["history"]]
            step, best, weights, reason = (state[name] for name in ("step", "best", "best_weights", "stop_reason"))
            window = state["windows"].get(self._peers.rank)

        self._reference, self._history, self._step, self._best = reference, history, step, best
        self._best_weights = weights and _on_cpu(weights)
        self._stop_reason = reason if state["settings"]["stop"] == self._options.deciding()["stop"] else None
        self._window, self._latest = Window(self._share()), None
        if window is not None and window.numel():
            self._window.add(window.to(reference._table.values.device))
            self._fed = True
        if self._log is not None:
            self._log.resume()

    def close(self) -> None:
        """Closes the writer, if the monitor opened it."""
        if self._log is not None:
            self._log.close()

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def _warn_early(self) -> None:
        warn_of_weak_settings(self._reference, self._threshold, self._options.num_samples)

    def _share(self) -> int:
        """This rank's part of `num_samples`."""
        return len(range(self._peers.rank, self._options.num_samples, self._peers.size))

    def _check_first_step(self, probe: bool) -> None:
        """Fails now on what would otherwise fail at the first evaluation."""
        if self._sync and world_size() != self._peers.size:
            raise RuntimeError("torch.distributed started after the monitor. Create it later, or pass sync=False.")
        if self._sampler is not None and probe:
            count = min(self._options.batch_size, self._share())
            with private_rng(self._options.seed, "probe"):
                self._peers.each(lambda: self._draw(count).shape[1])
        elif self._sampler is None:
            if self._step < self._options.warmup:
                return
            if not any(self._peers.each(lambda: self._fed or bool(self._history))):
                raise RuntimeError(
                    "the monitor has no sampler and has been fed nothing. Pass sampler=, or call "
                    "update(generated) before step(). If generated batches start later, set warmup=."
                )
        self._checked = True

    def _draw(self, count: int) -> Tensor:
        parts = []
        with untouched_modules(self._model):
            for start in range(0, count, self._options.batch_size):
                n = min(self._options.batch_size, count - start)
                parts.append(self._reference._project(self._sample(n)).clone())
                if parts[-1].shape[1] != n:
                    raise ValueError(
                        f"the sampler was asked for {n} samples and returned {parts[-1].shape[1]}. "
                        "Return n of them, along the first dimension."
                    )
        return self._reference._join(parts)

    def _sample(self, n: int) -> Any:
        assert self._sampler is not None
        try:
            samples = self._sampler(n)
        except (TypeError, AttributeError) as error:
            if not isinstance(self._sampler, nn.Module):
                raise
            raise TypeError(
                f"the sampler is a module, and calling it with the count {n} failed. "
                "Pass a function that draws the noise, such as lambda n: G(torch.randn(n, 64))."
            ) from error
        if samples is None:
            raise TypeError("the sampler returned None. Return the generated samples.")
        return samples

    def _collect(self, generated: Any) -> Tensor:
        """This rank's projections."""
        if generated is not None:
            values = self._reference._project_all(generated)
        elif self._sampler is not None:
            values = self._draw(self._share())
        else:
            values = self._reference._join(self._window.parts())
        return values if self._peers.size == 1 else values.to("cpu", copy=True)

    def _evaluate(self, generated: Any, scheduled: bool) -> None:
        step, peers = self._step, self._peers
        repeat = sum(report.step == step for report in self._history)
        # The rules and the writer run in here as well, so that nothing draws from the training's generators.
        with private_rng(self._options.seed, step, repeat, peers.rank):
            values = torch.cat(peers.each(lambda: self._collect(generated)), 1)
            if scheduled and values.shape[1] < MIN_SAMPLES:
                if step >= self._options.warmup:
                    warn(f"step {step} is not evaluated: update() has had fewer than {MIN_SAMPLES} samples.")
                return
            check_count("generated" if generated is not None else "what update() was fed", values.shape[1])
            values = values.to(self._reference._table.values.device)
            # One rank decides, since devices may round differently and a rule may read the clock.
            report, reason = peers.first(lambda: self._judge(values, step))
            self._record(report, reason, values)
            if peers.rank == 0:
                self._publish(report)

    def _judge(self, values: Tensor, step: int) -> tuple[Report, str | None]:
        report = self._reference._report_or_infinity(values, step)
        if step < self._options.warmup:
            return report, None
        judged = [past for past in self._history if (past.step or 0) >= self._options.warmup]
        return report, first_reason(self._options.rules, [*judged, report])

    def _record(self, report: Report, reason: str | None, values: Tensor) -> None:
        if math.isfinite(report.upper):
            self._latest = values, self._step
            if self.best is None or report.upper < self.best.upper:
                self._best_weights = None if self._model is None else _on_cpu(self._model.state_dict())
                self._best = len(self._history)
        self._history.append(report)
        if reason is not None and self._stop_reason is None and self._peers.rank == 0:
            self._announce(reason)
        self._stop_reason = reason

    def _announce(self, reason: str) -> None:
        # At this level Python shows the line even where logging has not been set up.
        logging.getLogger("mmd_monitor").warning("%s: %s", self._options.tag, reason)

    def _publish(self, report: Report) -> None:
        if self._log is not None:
            self._log.write(report, self._step, self._picture(report))
        if not math.isfinite(report.upper):
            warn(f"the generated samples at step {self._step} contain NaN or infinity, so their bound is infinite.")

    def _picture(self, report: Report) -> Callable[[], np.ndarray] | None:
        if not (self._options.images and math.isfinite(report.upper)):
            return None
        from ._plots import pixels

        return lambda: pixels(self.plot_diagnostics())


def _on_cpu(weights: Mapping[str, Any]) -> Mapping[str, Any]:
    result: Any = copy.copy(weights)  # This keeps the module versions that a state dict carries.
    for name, value in weights.items():
        result[name] = value.detach().to("cpu", copy=True) if isinstance(value, Tensor) else copy.deepcopy(value)
    return result
