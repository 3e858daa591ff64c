"""The working part of a monitor: it takes the other parts through an evaluation."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .._axes.gallery import Gallery
from .._axes.scorer import Scorer
from .._checks import MIN_SAMPLES, check_count, warn
from .._isolation import private_rng
from .._output.base import Console, Entry, Output
from .._output.tensorboard import TensorBoardLog
from .._reference import Reference, reference_of, scorer_of
from .._report import Report, copying
from .._rules import ThresholdRule, first_reason, rule_bound
from .._state import differences, opened, stamped
from ..warnings import NonFiniteWarning, ScheduleWarning
from .audit import Auditor
from .auto import resolved, thresholds
from .history import History
from .options import Options
from .peers import Peers
from .sampling import Drawn, Fed, Supply
from .start import agreed_reference, warn_of_weak_settings

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure


class Evaluator:
    """Every rank has one, and all of them make the same calls.

    Args:
        build: Makes this rank's reference.
        outputs: Any besides those that the options name.
        announces: Whether a rule that fires is announced at once. If not, call `announce`.
    """

    def __init__(
        self,
        build: Callable[[], Reference],
        sampler: Callable[[int], Any] | None,
        model: nn.Module | None,
        options: Options,
        peers: Peers,
        outputs: Sequence[Output] = (),
        announces: bool = True,
    ) -> None:
        reference, self.options = agreed_reference(build, options, peers)
        self.peers, self.history = peers, History(model)
        self._adopt(reference)
        self._said: set[str] = set()  # The topics that are raised once in a run.
        self._opinion: str | None = None  # It waits to be announced with the stop.
        self.step = 0
        self.stop_reason: str | None = None
        self.window = Fed(peers.share(options.num_samples))
        self._supply: Supply = self.window if sampler is None else Drawn(sampler, model, options.batch_size)
        self._announces, self._checked = announces, False
        self._latest: tuple[Tensor, Gallery, Report] | None = None  # The last finite projections, for the diagnostics.
        board = [] if options.writer is None else [TensorBoardLog(options.writer, options.tag)]
        self._outputs = [Console(options.tag), *outputs, *board] if peers.rank == 0 else []

    def _adopt(self, reference: Reference) -> None:
        self.reference, self._auditor = reference, Auditor(scorer_of(reference), self.peers)
        self._rules = resolved(self.options.rules, reference, self.options.num_samples)

    @property
    def threshold(self) -> ThresholdRule | None:
        """The rule whose ε the charts show."""
        return next(iter(thresholds(self._rules)), None)

    @property
    def _scorer(self) -> Scorer:
        return scorer_of(self.reference)

    @property
    def _batch_size(self) -> int:
        return min(self.options.batch_size, self.peers.share(self.options.num_samples))

    def warn_early(self) -> None:
        if self.peers.rank == 0:
            warn_of_weak_settings(self.reference, self.threshold, self.options.num_samples)

    def advance(self, step: int) -> bool:
        """Moves to `step`, and returns whether it was evaluated."""
        self.step, reports = step, self.history.reports
        due = step % self.options.every == 0 and not (reports and reports[-1].step == step)
        if not self._checked:
            self._check_first_step(probe=not due)
        return due and self.evaluate(None, scheduled=True)

    def update(self, batch: Any) -> None:
        if self._supply is not self.window:
            raise RuntimeError("this monitor has a sampler, so it would ignore update(). Use one or the other.")
        self.window.gallery = gallery = Gallery()
        plain = self._scorer.encoder.features is None
        with nullcontext() if plain else private_rng(self.options.seed, "update", self.step, self.peers.rank):
            self.window.add(values := self._scorer.project(batch, gallery))
        self._scorer.encoder.mistakes.large_update(values.shape[1], self.peers.share(self.options.num_samples))

    def evaluate(self, generated: Any, scheduled: bool) -> bool:
        step, peers = self.step, self.peers
        repeat = sum(report.step == step for report in self.history.reports)
        # The rules and the writer run in here as well, so that nothing draws from the training's generators.
        with private_rng(self.options.seed, step, repeat, peers.rank):
            values = self._gather(self._scorer, generated, gallery := Gallery())
            if scheduled and values.shape[1] < MIN_SAMPLES:
                if step >= self.options.warmup:
                    warn(
                        f"step {step} is not evaluated: update() has had fewer than {MIN_SAMPLES} samples.",
                        ScheduleWarning,
                    )
                return False
            check_count("generated" if generated is not None else "what update() was fed", values.shape[1])
            if self._scorer.look_due() and peers.rank == 0:
                self._scorer.look_at(gallery)
            drawn = generated is None and self._supply is not self.window
            # One rank decides, since devices may round differently and a rule may read the clock.
            report, reason, met = peers.first(lambda: self._judge(values, drawn))
            before = self.stop_reason
            self._record(report, reason, values, gallery)
            if met is not None and not self._scorer.settings.thorough and self._first_time("second_opinion"):
                self._opinion = self._auditor.second_opinion(lambda: self.audit(generated), met)
            if reason is not None and (before is None or self._opinion) and self._announces:
                self.announce()
        return True

    def audit(self, generated: Any = None) -> Report:
        if generated is None and self._supply is self.window:
            raise RuntimeError("an audit needs fresh samples, and the monitor has no sampler. Pass sampler=.")
        if isinstance(generated, Iterator):
            raise RuntimeError("the samples came from an iterator, which cannot be read again.")
        scorer = self._auditor.scorer()
        with private_rng(self.options.seed, "audit", self.step, self._auditor.count, self.peers.rank):
            values = self._gather(scorer, generated, None)
            return self.peers.first(lambda: scorer.report(values, self.step))

    def announce(self) -> None:
        self.say("stop", self.stop_reason)
        self.say("second_opinion", self._opinion)
        self._opinion = None

    def say(self, topic: str, text: str | None) -> None:
        for output in self._outputs if text else []:
            output.say(topic, text or "", self.step)

    def _first_time(self, topic: str) -> bool:
        first = topic not in self._said
        self._said.add(topic)
        return first

    def diagnostics(self) -> Figure:
        from .._output.diagnostics import plot_diagnostics

        if self._latest is None:
            raise RuntimeError("there are no finite generated samples to plot yet. Call evaluate() first.")
        return plot_diagnostics(self._scorer, *self._latest)

    def close(self) -> None:
        for output in self._outputs:
            output.close()

    def state(self, gather: bool) -> dict[str, Any]:
        fed = self.window.collect(self._scorer, self.peers.share(self.options.num_samples))
        own = {self.peers.rank: fed.to("cpu", copy=True)}
        windows = self.peers.each(lambda: own) if gather and self._supply is self.window else [own]
        return stamped(
            "MMDMonitor",
            settings=self.options.deciding(),
            reference=self._scorer.state(),
            step=self.step,
            stop_reason=self.stop_reason,
            said=sorted(self._said - {"second_opinion"} if self._opinion else self._said),
            windows={rank: values for window in windows for rank, values in window.items()},
            **self.history.state(),
        )

    def load(self, stored: Mapping[str, Any], strict: bool) -> None:
        with opened("MMDMonitor", stored) as state:
            scorer = Scorer.from_state(state["reference"], self._scorer.encoder, self._scorer.device)
            changes = differences(state["settings"], self.options.deciding()) + self._scorer.differences(scorer)
            if strict and changes:
                raise ValueError(
                    f"the state does not belong to this monitor: {'; '.join(changes)}. Resume with the same "
                    "data and settings, or pass strict=False to go on against the stored reference."
                )
            history = History.from_state(self.history.model, state)
            step, reason, window = state["step"], state["stop_reason"], state["windows"].get(self.peers.rank)

        if not self._scorer.differences(scorer):
            scorer.gallery, scorer.spare = self._scorer.gallery, self._scorer.spare
        self._adopt(reference_of(scorer))
        self.history, self.step, self._latest = history, step, None
        self._said, self._opinion = set(state.get("said", ())), None
        self.stop_reason = reason if state["settings"]["stop"] == self.options.deciding()["stop"] else None
        self.window.clear()
        if window is not None and window.numel():
            self.window.add(window.to(scorer.device))
        for output in self._outputs:
            output.resume()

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
            gallery = Gallery()
            with private_rng(self.options.seed, "probe"):
                self.peers.each(lambda: self._supply.collect(self._scorer, self._batch_size, gallery).shape[1])
                if self.peers.rank == 0:
                    self._scorer.look_at(gallery)
        self._checked = True

    def _gather(self, scorer: Scorer, generated: Any, gallery: Gallery | None) -> Tensor:
        """The projections of all ranks."""

        def collect() -> Tensor:
            if generated is not None:
                values = scorer.project_all(generated, gallery)
            else:
                values = self._supply.collect(scorer, self.peers.share(self.options.num_samples), gallery)
            return values if self.peers.size == 1 else values.to("cpu", copy=True)

        return torch.cat(self.peers.each(collect), 1).to(scorer.device)

    def _judge(self, values: Tensor, drawn: bool) -> tuple[Report, str | None, float | None]:
        """The report, a reason to stop, and the ε that it has met."""
        report = self._scorer.report(values, self.step, drawn * self._batch_size)
        if self.step < self.options.warmup:
            return report, None, None
        judged = [past for past in [*self.history.reports, report] if (past.step or 0) >= self.options.warmup]
        met = next((rule.epsilon for rule in thresholds(self._rules) if rule(judged)), None)
        return report, first_reason(self._rules, judged), met

    def _record(self, report: Report, reason: str | None, values: Tensor, gallery: Gallery) -> None:
        finite, rule = math.isfinite(report.upper), self.threshold
        self.history.add(report)
        self.stop_reason = reason
        if finite:
            self._latest = values, gallery, report
        groups = [axis.role.group for axis in self._scorer.described]
        entry = Entry(
            self.step, report, rule, self._floor, groups, self._picture if self.options.images and finite else None
        )
        for output in self._outputs:
            output.write(entry)
        if copying(report) and self._first_time("copies"):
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
        rule = self.threshold or ThresholdRule(1)
        return self.reference.noise_floor(self.options.num_samples, sigmas=rule.sigmas, safe=rule.safe)

    def _picture(self) -> np.ndarray:
        from .._output.plots import pixels

        return pixels(self.diagnostics())
