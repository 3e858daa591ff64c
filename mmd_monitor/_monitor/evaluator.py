"""The working part of a monitor: it takes the other parts through an evaluation."""

from __future__ import annotations

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .._checks import MIN_SAMPLES, check_count, warn
from .._isolation.arithmetic import full_precision
from .._isolation.randomness import private_rng
from .._output.base import Entry, Output
from .._reference import Reference, reference_of, scorer_of
from .._report import Report, copying
from .._rules import ThresholdRule, rule_bound
from .._scoring.gallery import Gallery
from .._scoring.scorer import Scorer
from .._state import differences, opened, stamped
from ..warnings import NonFiniteWarning, ScheduleWarning
from .audit import Auditor
from .cost import Cost
from .history import History
from .judge import Judge, Verdict
from .options import Options
from .peers import Peers
from .sampling import Drawn, Fed, Supply
from .start import agreed_reference, warn_of_weak_settings
from .weights import Weights

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure

_PROBE = 8  # Samples.


class Evaluator:
    """Every rank has one, and all of them make the same calls.

    Args:
        build: Makes this rank's reference.
        outputs: Any besides those that the options name.
        announces: Whether a rule that fires is announced at once. If not, call `announce`.
        scored: Puts the weights that are to be scored into the model, for as long as it is open.
    """

    @full_precision
    def __init__(
        self,
        build: Callable[[], Reference],
        sampler: Callable[[int], Any] | None,
        model: nn.Module | None,
        options: Options,
        peers: Peers,
        outputs: Sequence[Output] = (),
        announces: bool = True,
        scored: Callable[[], AbstractContextManager[Any]] = nullcontext,
    ) -> None:
        weights = None if model is None else Weights(model, peers)
        reference, self.options = agreed_reference(build, options, peers)
        self.peers, self.history = peers, History(weights)
        self._adopt(reference)
        self._said: set[str] = set()  # The topics that are raised once in a run.
        self._opinion: str | None = None  # It waits to be announced with the stop.
        self.step = 0
        self.stop_reason: str | None = None
        self.window = Fed(peers.share(options.num_samples))
        self._supply: Supply = self.window if sampler is None else Drawn(sampler, weights, options.batch_size, peers)
        self._announces, self._scored, self._checked, self._cost = announces, scored, False, Cost(options)
        self._latest: tuple[Tensor, Gallery, Report] | None = None  # The last finite projections, for the diagnostics.
        self._outputs = [*outputs, *options.outputs()] if peers.rank == 0 else []

    def _adopt(self, reference: Reference) -> None:
        self.reference, self._auditor = reference, Auditor(scorer_of(reference), self.peers, self.options.num_samples)
        self.judge = Judge(self.options, reference)

    @property
    def _scorer(self) -> Scorer:
        return scorer_of(self.reference)

    def warn_early(self) -> None:
        if self.peers.rank == 0:
            warn_of_weak_settings(self.reference, self.judge.threshold, self.options.num_samples)

    def advance(self, step: int) -> bool:
        """Moves to `step`, and returns whether it was evaluated."""
        every, reports = self.options.every, self.history.reports
        reached = step % every == 0 or step // every > self.step // every
        self.step, due = step, reached and not (reports and reports[-1].step == step)
        if not self._checked:
            self._check_first_step(probe=not due)
        return due and self.evaluate(None, scheduled=True)

    @full_precision
    def update(self, batch: Any) -> None:
        if self._supply is not self.window:
            raise RuntimeError("this monitor has a sampler, so it would ignore update(). Use one or the other.")
        self.window.gallery = gallery = Gallery()
        plain = self._scorer.encoder.features is None
        with nullcontext() if plain else private_rng(self.options.seed, "update", self.step, self.peers.rank):
            self.window.add(values := self._scorer.project(batch, gallery))
        self._scorer.encoder.mistakes.large_update(values.shape[1], self.peers.share(self.options.num_samples))

    @full_precision
    def evaluate(self, generated: Any, scheduled: bool) -> bool:
        started, gallery = time.perf_counter(), Gallery()
        repeat = self.history.counts[self.step]
        # The rules and the writer run in here as well, so that nothing draws from the training's generators.
        with private_rng(self.options.seed, self.step, repeat, self.peers.rank):
            with self._scored():
                values, verdict = self._compare(generated, gallery)
                if verdict is None:
                    if not scheduled:
                        check_count("generated" if generated is not None else "what update() was fed", values.shape[1])
                    if self.step >= self.options.warmup and self.first_time("unfed"):
                        few = f"update() has had fewer than {MIN_SAMPLES} samples"
                        warn(f"step {self.step} is not evaluated: {few}.", ScheduleWarning)
                    return False
                self.history.add(verdict.report)
            before = self.stop_reason
            self._record(verdict, values, gallery)
            if scheduled and (advice := self._cost.add(started)) and self.first_time("cost"):
                self.say("cost", advice)
            if verdict.met is not None and not self._scorer.settings.thorough and self.first_time("second_opinion"):
                self._opinion = self._auditor.second_opinion(lambda: self.audit(generated), verdict.met)
            if verdict.reason is not None and (before is None or self._opinion) and self._announces:
                self.announce()
        return True

    def _compare(self, generated: Any, gallery: Gallery) -> tuple[Tensor, Verdict | None]:
        """Gathers samples until the judge has enough. There is no verdict on too few."""
        scorer, reports, drawn = (
            self._scorer,
            self.history.reports,
            generated is None and self._supply is not self.window,
        )
        sizes = self.judge.sizes() if drawn else [self.options.num_samples]
        batch_size = drawn * min(self.options.batch_size, self.peers.share(sizes[0]))
        values, verdict = scorer.join([]), None

        def decide(last: bool) -> Verdict | None:
            report = scorer.report(values, self.step, batch_size)
            return self.judge.whole(reports, report) if last else self.judge.early(reports, report)

        for done, size in itertools.pairwise([0, *sizes]):
            more = self._gather(scorer, generated, gallery, size - done)
            values = torch.cat([values, more], 1) if done else more
            if values.shape[1] < MIN_SAMPLES:
                break
            # One rank decides, since devices may round differently and a rule may read the clock.
            if verdict := self.peers.first(functools.partial(decide, size == sizes[-1])):
                break
        if scorer.look_due() and self.peers.rank == 0:
            scorer.look_at(gallery)
        return values, verdict

    @full_precision
    def audit(self, generated: Any = None) -> Report:
        if generated is None and self._supply is self.window:
            raise RuntimeError("an audit needs fresh samples, and the monitor has no sampler. Pass sampler=.")
        if isinstance(generated, Iterator):
            raise RuntimeError("the samples came from an iterator, which cannot be read again.")
        scorer = self._auditor.scorer()
        with private_rng(self.options.seed, "audit", self.step, self._auditor.count, self.peers.rank), self._scored():
            values = self._gather(scorer, generated, None, self.options.num_samples)
            return self.peers.first(lambda: scorer.report(values, self.step))

    def announce(self) -> None:
        self.say("stop", self.stop_reason)
        self.say("second_opinion", self._opinion)
        self._opinion = None

    def say(self, topic: str, text: str | None) -> None:
        for output in self._outputs if text else []:
            output.say(topic, text or "", self.step)

    def first_time(self, topic: str) -> bool:
        first = topic not in self._said
        self._said.add(topic)
        return first

    @full_precision
    def diagnostics(self) -> Figure:
        from .._output.diagnostics import plot_diagnostics

        if self._latest is None:
            raise RuntimeError("there are no finite generated samples to plot yet. Call evaluate() first.")
        return plot_diagnostics(self._scorer, *self._latest)

    def close(self) -> None:
        for output in self._outputs:
            output.close()

    @full_precision
    def state(self, gather: bool) -> dict[str, Any]:
        fed = self.window.collect(self._scorer, self.options.num_samples)
        own = {self.peers.rank: fed.to("cpu", copy=True)}
        windows = self.peers.each(lambda: own) if gather and self._supply is self.window else [own]
        return stamped(
            "MMDMonitor",
            settings=self.options.deciding(),
            reference=self._scorer.state(),
            step=self.step,
            stop_reason=self.stop_reason,
            said=sorted(self._said & ({"copies"} if self._opinion else {"copies", "second_opinion"})),
            windows={rank: values for window in windows for rank, values in window.items()},
            **self.history.state(),
        )

    @full_precision
    def load(self, stored: Mapping[str, Any], strict: bool) -> None:
        with opened("MMDMonitor", stored) as state:
            scorer = Scorer.from_state(state["reference"], self._scorer.encoder, self._scorer.device)
            changes = differences(state["settings"], self.options.deciding()) + self._scorer.differences(scorer)
            if strict and changes:
                raise ValueError(
                    f"the state does not belong to this monitor: {'; '.join(changes)}. Resume with the same "
                    "data and settings, or pass strict=False to go on against the stored reference."
                )
            history = History.from_state(self.history.weights, state, own=list(state["windows"]) == [self.peers.rank])
            step, reason, window = state["step"], state["stop_reason"], state["windows"].get(self.peers.rank)

        if not self._scorer.differences(scorer):
            scorer.gallery, scorer.spare = self._scorer.gallery, self._scorer.spare
        self._adopt(reference_of(scorer))
        self.history, self.step, self._latest = history, step, None
        self._said, self._opinion = set(state["said"]), None
        self.stop_reason = reason if state["settings"]["stop"] == self.options.deciding()["stop"] else None
        self.window.clear()
        if window is not None and window.numel():
            self.window.add(window.to(scorer.device))
        for output in self._outputs:
            output.resume()

    @full_precision
    def _check_first_step(self, probe: bool) -> None:
        """Fails now on what would otherwise fail at the first evaluation."""
        self.peers.check_unchanged()
        if self._supply is self.window:
            if self.step < self.options.warmup:
                return
            if not any(self.peers.each(lambda: self.window.used or bool(self.history.reports))):
                raise RuntimeError(
                    "the monitor has no sampler and has been fed nothing. Pass sampler=, or call "
                    "update(generated) before step(). If generated batches start later, set warmup=."
                )
        elif probe:
            options, gallery = self.options, Gallery()
            # Without `precision`, a sampler may be one that can only return whole batches.
            each = options.batch_size if options.precision is None else min(options.batch_size, _PROBE)
            total = min(self.peers.drawing * each, options.num_samples)
            with private_rng(options.seed, "probe"):
                self.peers.each(lambda: self._supply.collect(self._scorer, total, gallery).shape[1])
                if self.peers.rank == 0:
                    self._scorer.look_at(gallery)
        self._checked = True

    def _gather(self, scorer: Scorer, generated: Any, gallery: Gallery | None, total: int) -> Tensor:
        """The projections of all ranks."""

        def collect() -> Tensor:
            if generated is not None:
                values = scorer.project_all(generated, gallery, total)
            else:
                values = self._supply.collect(scorer, total, gallery)
            return values if self.peers.size == 1 else values.to("cpu", copy=True)

        return torch.cat(self.peers.each(collect), 1).to(scorer.device)

    def _record(self, verdict: Verdict, values: Tensor, gallery: Gallery) -> None:
        report, self.stop_reason, _ = verdict
        finite, rule = math.isfinite(report.upper), self.judge.threshold
        if finite:
            self._latest = values, gallery, report
        groups = [axis.role.group for axis in self._scorer.described]
        entry = Entry(
            self.step, report, rule, self._floor, groups, self._picture if self.options.images and finite else None
        )
        for output in self._outputs:
            output.write(entry)
        if copying(report) and self.first_time("copies"):
            held = (
                " The bound passes, but that is no convergence."
                if rule and rule_bound(rule, report)[0] < rule.epsilon
                else ""
            )
            self.say("copies", f"at step {self.step}, {copying(report)}.{held} Stop earlier, or train on more data.")
        if not finite and self.peers.rank == 0:
            warn(
                f"the generated samples at step {self.step} contain NaN or infinity, so their bound is infinite.",
                NonFiniteWarning,
            )

    def _floor(self) -> float:
        rule = self.judge.threshold or ThresholdRule(1)
        return self.reference.noise_floor(self.options.num_samples, sigmas=rule.sigmas, safe=rule.safe)

    def _picture(self) -> np.ndarray:
        from .._output.plots import pixels

        return pixels(self.diagnostics())
