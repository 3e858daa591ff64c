"""`MMDMonitor`, which watches a training loop."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import operator
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, TypeVar

from torch import nn
from typing_extensions import Unpack

from .._common.checks import MIN_SAMPLES, check_callable, check_count, check_flag, warn
from .._common.files import check_file
from .._common.isolation import full_precision, is_out_of_memory, private_rng
from .._common.stored import StateError, check_intact, differences
from .._compare.project import check_samples, is_check_due
from .._data.encoder import Encoder
from .._data.functions import weight_device
from .._data.reservoir import Reservoir, rows_to_preview
from .._explain.report import make_report
from .._model.identity import Identity
from .._model.options import ReferenceOptions, lists_reference_options, with_encoder
from .._model.projector import Projections
from .._reference import Reference, fitted_of
from .._report import Event, Report
from .._rules import Stop, ThresholdRule, as_rules
from .._store.envelope import damage_named, versioned
from .._store.monitors import opened_monitor
from ..warnings import NonFiniteWarning, ScheduleWarning
from .history import Diagnostics, History
from .judge import Decision, Judge
from .logs import Entry, Output, RunLog, logged_axes
from .options import (
    BestBy,
    Options,
    TimeShare,
    agreed_reference,
    build_reference,
    check_against_reference,
    check_epsilon,
    from_rank_zero,
)
from .peers import Peers, Weights
from .sampling import FREE_MEMORY, Auditor, Sampling, stored_fed_samples

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from torch.utils.tensorboard import SummaryWriter

_Self = TypeVar("_Self", bound="MMDMonitor")


class MMDMonitor:
    """Compares generated with real samples during training, logs the results, and says when to stop.

    Call `step()` once in each iteration of your loop. The monitor does not change the training: it restores the random
    generators, and the buffers and modes of your modules.

    Args:
        real: The real data in any form that `Reference` takes, or a `Reference`.
        sampler: A function that returns n generated samples when called as `sampler(n)`. Without one, feed batches
            to `update`.
        epsilon: Short for `stop=ThresholdRule(epsilon)`.
        stop: When to stop: "auto", a rule, or a list of rules of which any may fire. Without `stop` and `epsilon`, the
            monitor only watches.
        every: The steps between evaluations. One is due whenever the step reaches or passes a multiple of this.
        num_samples: The number of generated samples in each evaluation, over all processes.
        batch_size: The most samples in one call of the sampler. Batches get smaller if memory runs out.
        warmup: Evaluations before this step are recorded, but the rules do not see them.
        model: The generator. It is sampled in eval mode, and a copy of its best weights is kept on the CPU.
        writer: A folder for TensorBoard, or a `SummaryWriter`, which you must close yourself.
        tag: The prefix of everything that is logged.
        sync: Whether the ranks of `torch.distributed` evaluate together. Then all of them must make
            the same calls. Pass False to use the monitor on one rank alone.
        seed: Seeds the reference, and together with the step, the noise of each evaluation.
        images: Whether each evaluation also logs `plot_diagnostics()` to TensorBoard.
        precision: Lets an evaluation draw fewer samples. It stops drawing once the worst axis is clearly above ε and
            its standard error is under this share of its MMD². Use 0.15 for a slow sampler.
        log: A function for any other logger. It is called as `log(scalars, step=step)` on rank 0 at each evaluation.
        best_by: What the best evaluation is lowest in: "score", "bound" or a function from a report to a number. The
            default is "score", or "bound" with `thorough=False`.
        verbose: Whether to print one line for each evaluation, with its score, its bound and its first finding.
        **options: Any option of `Reference`, such as `features`, `labels` or `window`.

    Examples:
        >>> import torch
        >>> real = torch.randn(5000, 4, generator=torch.Generator().manual_seed(0))
        >>> monitor = MMDMonitor(real, lambda n: torch.randn(n, 4), epsilon=0.02, every=2)
        >>> monitor.step(), monitor.step()
        (False, True)
    """

    _announces = True  # Whether to announce a stop as soon as a rule fires. Lightning may have to keep training.
    # Reads the real data again, for stored state that needs other axes. It lets go of that data once the run begins.
    _build_again: Callable[[bool], Reference] | None = None

    @lists_reference_options()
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
        model: nn.Module | None = None,
        writer: str | os.PathLike[str] | SummaryWriter | None = None,
        tag: str = "mmd",
        sync: bool = True,
        seed: int = 0,
        images: bool = False,
        precision: float | None = None,
        log: Callable[..., object] | None = None,
        best_by: BestBy = None,
        verbose: bool = False,
        **options: Unpack[ReferenceOptions],
    ) -> None:
        rules = as_rules(epsilon, stop)
        own = Options(
            rules, every, num_samples, batch_size, warmup, writer, tag, seed, images, precision, log, best_by, verbose
        )
        check_callable("sampler", sampler, "sampler(n)")
        if model is not None and not isinstance(model, nn.Module):
            raise TypeError(
                f"model must be an nn.Module, but got {type(model).__name__}. Wrap several in nn.ModuleList."
            )

        def build() -> Reference:
            given = with_encoder(options)
            check_against_reference(real, given)
            place = weight_device(model) if isinstance(given.get("features"), Encoder) else None
            if place is not None and place.type not in ("cpu", "meta") and given.get("device") is None:
                given["device"] = place  # The real images are then encoded where the generator runs.
            if not isinstance(real, Iterator):
                self._build_again = functools.partial(build_reference, real, given, seed)
            return build_reference(real, given, seed)

        self._start(build, sampler, model, own, Peers(sync, model))
        self._check_epsilon()

    @full_precision
    def _start(
        self,
        build: Callable[[], Reference],
        sampler: Callable[[int], Any] | None,
        model: nn.Module | None,
        options: Options,
        peers: Peers,
        more_outputs: Sequence[Output] = (),
    ) -> None:
        weights = None if model is None else Weights(model, peers)
        reference, self._options = agreed_reference(build, options, peers)
        self._peers, self._history = peers, History(weights)
        self._sampling = Sampling(sampler, weights, options, peers)
        self._log = RunLog([*more_outputs, *options.outputs()] if peers.rank == 0 else [])
        self._time_share = TimeShare(options)
        self._use(reference, Judge(self._options, reference))
        self._step, self._is_checked = 0, False
        self._stop_reason: str | None = None
        self._keeps_principal_axes = False  # Whether the run began on them while they were the default.
        self._diagnostics = Diagnostics()

    def _use(self, reference: Reference, judge: Judge) -> None:
        self._reference, self._fitted, self._judge = reference, fitted_of(reference), judge
        self._identity = Identity.of(self._fitted)
        self._auditor = Auditor(self._fitted, self._sampling, self._options, self._peers)

    def _check_epsilon(self) -> None:
        if self._peers.rank == 0:
            check_epsilon(self._reference, self._judge.threshold, self._options.num_samples)

    @property
    def reference(self) -> Reference:
        """The `Reference` that holds the real data."""
        return self._reference

    @property
    def history(self) -> list[Report]:
        """Every evaluation, oldest first."""
        return list(self._history.reports)

    @property
    def best(self) -> Report | None:
        """The finite evaluation that is lowest by `best_by`, if there is one."""
        return self._history.best

    @property
    def events(self) -> list[Event]:
        """When the run collapsed, diverged, memorised or recovered, oldest first. They follow from `history`."""
        return self._history.events

    @property
    def should_stop(self) -> bool:
        """Whether a rule fired at the latest evaluation."""
        return self._stop_reason is not None

    @property
    def stop_reason(self) -> str | None:
        """Why a rule fired at the latest evaluation, or None. The reason also goes to the logger "mmd_monitor"."""
        return self._stop_reason

    def step(self, step: int | None = None) -> bool:
        """Counts one iteration, evaluates if that is due, and returns `should_stop`.

        The steps are counted from 1, unless you pass your own number as `step`.
        """
        try:
            step = self._step + 1 if step is None else operator.index(step)
        except TypeError:
            raise TypeError(f"step() takes the number of the step or nothing, but got {step!r}.") from None
        self._advance(step)
        return self.should_stop

    @full_precision
    def update(self, batch: Any) -> None:
        """Feeds a generated batch to a monitor that has no sampler. Only its projections are kept."""
        if self._sampling.has_sampler:
            raise RuntimeError("this monitor has a sampler, so it would ignore update(). Use one or the other.")
        self._sampling.feed(self._fitted, batch, self._step)

    def evaluate(self, generated: Any = None) -> Report:
        """Evaluates now, on `generated` or else on the sampler or the fed batches.

        The report counts for the rules and for `best`. To only score samples, use `reference.compare`.
        """
        self._evaluate(generated, scheduled=False)
        return self._history.reports[-1]

    @full_precision
    def audit(self) -> Report:
        """Compares fresh samples, and trains a critic on them. It needs a sampler. The rules and `best` ignore it."""
        self._auditor.count += 1
        seed = (self._options.seed, "audit", self._step, self._auditor.count, self._peers.rank)
        with private_rng(*seed), self._scored_weights():
            return self._auditor.audit(self._step)

    def restore_best(self) -> Report:
        """Loads into `model` the weights that it had at `best`, and returns that report."""
        best = self._history.restore_best()
        self._diagnostics.show_best()
        return best

    def records(self) -> list[dict[str, Any]]:
        """Returns the history for `pandas.DataFrame`: one flat dict for each step and axis, with the step's score."""
        return self._history.records()

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draws the score with its band, above the bound against ε, on a new figure or in the place of `ax`.

        It marks the best step, the events and the stop. It needs matplotlib.
        """
        from .._show.figures import plot_run

        if not self.history:
            raise RuntimeError("there is nothing to plot before the first evaluation. Call evaluate() first.")
        return plot_run(self.history, self._judge.threshold, self.best, self.should_stop, self.events, ax)

    @full_precision
    def plot_diagnostics(self) -> Figure:
        """Draws the densities on the worst axes, and the samples that differ most.

        It shows the latest finite evaluation, or the best one after `restore_best()`. Its title says which.
        """
        return self._diagnostics.plot(self._fitted, self.best)

    @full_precision
    def save_report(self, path: str | os.PathLike[str], *, real_samples: bool = False) -> None:
        """Writes the run as one HTML page to look at and share. Needs matplotlib. Only rank 0 writes.

        The page shows the best evaluation, the score over the steps, the events and the reason for the stop. It draws
        no new samples, so it can be written at any time. After a resume, it shows the latest evaluation until there is
        a new best one. It is under 1 MB. Unless `real_samples` is True, it shows no real samples and no copies of them.
        """
        from .._show.page import Run, write_page

        path, real_samples = check_file(path), bool(check_flag("real_samples", real_samples))
        if not (history := self.history):
            raise RuntimeError("there is nothing to report before the first evaluation. Call evaluate() first.")
        if self._peers.rank == 0:
            run = Run(
                history, self.best, self._judge.ranking.name, self._best_checkpoint(), self._stop_reason, self.events
            )
            shown = self._diagnostics.best_or_latest() or self.best or history[-1]
            write_page(path, self._fitted, shown, run=run, real_samples=real_samples)

    def _best_checkpoint(self) -> str:
        """The path of the best evaluation's checkpoint. Only Lightning writes one."""
        return ""

    @full_precision
    def state_dict(self, *, gather: bool = False) -> dict[str, Any]:
        """Returns all that is needed to resume, in a form that `torch.load(weights_only=True)` accepts.

        It holds no real rows, and none of their projections.

        Args:
            gather: Whether to include the batches that other ranks fed to `update`. Then every rank
                must make this call. Without it, those ranks resume with an empty window.
        """
        own = {self._peers.rank: self._sampling.fed.projections(self._fitted).stacked().to("cpu", copy=True)}
        windows = self._peers.all_gather(lambda: own) if gather and not self._sampling.has_sampler else [own]
        return versioned(
            "MMDMonitor",
            settings=self._options.deciding(),
            identity=self._identity.state(),
            keeps_principal_axes=self._keeps_principal_axes,
            step=self._step,
            stop_reason=self._stop_reason,
            said=sorted(self._log.said & {"copies", "faults"}),
            windows={rank: values for window in windows for rank, values in window.items()},
            critic=self._auditor.critic_weights,
            batch_limit=self._sampling.limit.most,
            **self._history.state(self._judge.ranking),
        )

    @full_precision
    def load_state_dict(self, state: Mapping[str, Any], *, strict: bool = True) -> None:
        """Continues from `state_dict()`, against the reference that this monitor has built from the real data.

        Args:
            strict: Whether to refuse state from other data or settings. With False, this monitor's data, rules and
                schedule apply from here on.
        """
        with opened_monitor(state, self._fitted, settings := self._options.deciding()) as state:
            keeps_principal_axes = bool(state["keeps_principal_axes"])
        reference = self._principal_reference() if keeps_principal_axes else self._reference
        with damage_named("MMDMonitor"):
            saved, current = Identity(**state["identity"]), Identity.of(fitted_of(reference))
            if strict and (found := differences(state["settings"], settings) + saved.changes_to(current)):
                raise StateError(
                    f"the state does not belong to this monitor: {'; '.join(found)}. Resume with the same "
                    "data and settings, or pass strict=False to go on with the new ones."
                )
            history = History.from_state(self._history.weights, state, list(state["windows"]) == [self._peers.rank])
            if not saved.has_data_of(current):
                history.start = len(history.reports)
            step, said, critic = operator.index(state["step"]), set(state["said"]), list(state["critic"])
            is_same_run = state["settings"]["stop"] == settings["stop"] and history.start < len(history.reports)
            reason = state["stop_reason"] if is_same_run else None
            ranked = state["ranked"]
            check_intact(ranked is None or len(ranked) == 3, "its ranking is cut short")
            batch_limit, window = state["batch_limit"] if strict else None, state["windows"].get(self._peers.rank)
            check_intact(window is None or window.ndim == 2, "its fed samples are no table")
        has_same_axes = saved.has_axes_of(current)  # Else what was computed on the old ones is of no use.
        fed = stored_fed_samples(fitted_of(reference), window) if has_same_axes else None
        judge = Judge(self._options, reference)
        with private_rng(self._options.seed, "resume"):
            history.rank_by(judge.ranking, ranked)

        # Nothing below can fail, so state that is refused leaves this monitor as it was.
        self._use(reference, judge)
        self._history, self._step, self._stop_reason = history, step, reason
        self._diagnostics, self._keeps_principal_axes = Diagnostics(), keeps_principal_axes
        self._auditor.critic_weights, self._sampling.limit.most = critic * has_same_axes, batch_limit
        self._sampling.fed.clear()
        if fed is not None:
            self._sampling.fed.add(fed)
        self._log.resume(said)

    def _principal_reference(self) -> Reference:
        """The reference with the paper's axes. If the real data cannot be read again, its retained rows stand in."""
        if not self._fitted.settings.thorough:
            return self._reference
        build = self._build_again or functools.partial(build_reference, self._reference, {}, self._options.seed)
        return from_rank_zero(lambda: build(True), self._reference, self._peers)

    def close(self) -> None:
        """Closes the writer, if the monitor opened it, and warns if nothing was ever evaluated."""
        self._close()
        if self._is_before_first_evaluation and self._peers.rank == 0 and self._log.first_time("unused"):
            warn(
                f"the monitor was closed at step {self._step}, before its first evaluation. Call step() in the loop, "
                f"or lower every, which is {self._options.every}.",
                ScheduleWarning,
            )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_build_again": None}  # The real data may be a loader that cannot be pickled.

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._close() if any(exception) else self.close()

    @property
    def _is_before_first_evaluation(self) -> bool:
        """Whether no evaluation has been due yet. One that was skipped for lack of memory was due."""
        return not (self._history.reports or "skipped" in self._log.said)

    def _close(self) -> None:
        self._log.close()
        self._peers.settle()

    def _advance(self, step: int) -> bool:
        """Moves to `step`, and returns whether it was evaluated. Every rank makes the same calls from here on."""
        every, reports = self._options.every, self._history.reports
        reached = step % every == 0 or step // every > self._step // every
        self._step, due = step, reached and not (reports and reports[-1].step == step)
        if not self._is_checked:
            self._check_first_step(probe=not due)
        return due and self._evaluate(None, scheduled=True)

    @full_precision
    def _evaluate(self, generated: Any, scheduled: bool) -> bool:
        """Runs one evaluation: compare, decide, keep and log. Returns False if it had to be skipped."""
        started, preview, had_stopped = time.perf_counter(), rows_to_preview(), self.should_stop
        step, history, peers, self._build_again = self._step, self._history, self._peers, None
        # The rules and the writer also run in this block, so that nothing draws from the training's generators.
        with private_rng(self._options.seed, step, history.counts[step], peers.rank):
            with self._scored_weights():
                try:
                    projections, decision = self._sample_and_decide(generated, preview)
                except Exception as error:
                    if not (scheduled and is_out_of_memory(error)):
                        raise
                    self._log.said.add("skipped")
                    cause = f"{type(error).__name__}: {error}"
                    warn(f"step {step} is not evaluated, for lack of memory ({cause}). {FREE_MEMORY}", ScheduleWarning)
                    return False
                if decision is None:
                    self._report_too_few(len(projections), generated, scheduled)
                    return False
                history.add(decision.report, decision.value, decision.is_best)
            self._stop_reason = decision.reason
            self._write(decision.report, projections, preview)
            if scheduled:
                self._watch_the_time(started)
            if self.should_stop and self._announces and not had_stopped:
                self._announce()
        return True

    def _watch_the_time(self, started: float) -> None:
        advice = self._time_share.add(started)
        if advice and not self.should_stop and self._log.first_time("cost"):  # At a stop it would come too late.
            self._log.say("cost", advice, self._step)

    def _scored_weights(self) -> AbstractContextManager[Any]:
        """Returns a context in which the model holds the weights to score. Under Lightning, these may be averaged."""
        return nullcontext()

    def _sample_and_decide(self, generated: Any, preview: Reservoir) -> tuple[Projections, Decision | None]:
        """Gathers samples until the judge has enough. With too few samples there is no decision."""
        fitted, judge, whole = self._fitted, self._judge, self._options.num_samples
        drawn = generated is None and self._sampling.has_sampler
        sizes = judge.sizes() if drawn else [whole]
        previous = self._history.last_whole

        def decide(projections: Projections, size: int) -> Decision | None:
            batch_size = min(self._sampling.batch_size, self._peers.share(sizes[0])) if drawn else 0
            report = make_report(fitted, projections, self._step, preview, batch_size, previous)
            if size < whole:
                return judge.early(self._history, dataclasses.replace(report, planned_samples=whole))
            return judge.whole(self._history, report)

        parts, decision = [], None
        for done, size in itertools.pairwise([0, *sizes]):
            parts.append(self._sampling.gather(fitted, generated, preview.add, size - done))
            projections = Projections.join(parts)
            if len(projections) < MIN_SAMPLES:
                break
            # One rank decides, since devices may round differently and a rule may read the clock.
            if decision := self._peers.run_on_rank_zero(functools.partial(decide, projections, size)):
                break
        if is_check_due(fitted, len(self._history.reports) + 1) and self._peers.rank == 0:
            check_samples(fitted, preview)
        if decision is not None and decision.wants_critic:
            report = self._auditor.with_critic(decision.report, generated)
            decision = self._peers.run_on_rank_zero(lambda: judge.whole(self._history, report, has_critic=True))
        return projections, decision

    def _report_too_few(self, count: int, generated: Any, scheduled: bool) -> None:
        if not scheduled:
            check_count(
                "generated" if generated is not None or self._sampling.has_sampler else "what update() was fed", count
            )
        if self._step >= self._options.warmup and self._log.first_time("unfed"):
            source = "the sampler has given" if self._sampling.has_sampler else "update() has had"
            few = f"{source} fewer than {MIN_SAMPLES} samples"
            warn(f"step {self._step} is not evaluated: {few}.", ScheduleWarning)

    def _write(self, report: Report, projections: Projections, preview: Reservoir) -> None:
        finite = math.isfinite(report.upper)
        if finite:
            self._diagnostics.add(report, projections, preview, is_best=report is self.best)
        picture = self._picture if self._options.images and finite else None
        is_best, axes = report is self.best, logged_axes(self._history.reports)
        events = [event for event in self.events if event.step == self._step]
        self._log.write(Entry(self._step, report, self._judge.threshold, self._floor, picture, is_best, axes, events))
        if not finite and self._peers.rank == 0:
            warn(
                f"the generated samples at step {self._step} contain NaN or infinity, so their bound is infinite.",
                NonFiniteWarning,
            )

    def _floor(self) -> float:
        rule = self._judge.threshold or ThresholdRule(1, safe=False)
        return self._reference.noise_floor(self._options.num_samples, sigmas=rule.sigmas, safe=rule.safe)

    def _picture(self) -> np.ndarray:
        from .._show.figures import pixels

        return pixels(self.plot_diagnostics())

    def _announce(self) -> None:
        self._log.say("stop", self._stop_reason, self._step)

    @full_precision
    def _check_first_step(self, probe: bool) -> None:
        """Raises early what would otherwise fail at the first evaluation. With `probe`, it also tries the sampler."""
        options, peers, sampling = self._options, self._peers, self._sampling
        self._build_again = None
        peers.check_unchanged()
        if not sampling.has_sampler:
            if self._step < options.warmup:
                return
            if not any(peers.all_gather(lambda: sampling.fed.used or bool(self._history.reports))):
                raise RuntimeError(
                    "the monitor has no sampler and has been fed nothing. Pass sampler=, or call "
                    "update(generated) before step(). If generated batches start later, set warmup=."
                )
        elif probe:
            sampling.try_sampler(self._fitted)
        self._is_checked = True
