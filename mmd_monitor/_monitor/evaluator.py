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

from .._axes.plan import Projections
from .._common.checks import MIN_SAMPLES, check_count, warn
from .._common.global_state import full_precision, private_rng
from .._common.storage import differences, opened, versioned
from .._compare.samples import CriticSamples, PreviewSamples
from .._reference.critique import criticised, unchecked
from .._reference.reference import RealSide
from .._reference.scorer import Scorer
from .._reference.stored import changes, reads_alike, scorer_from, state_of
from .._report import Report, copying, flaws
from .._rules import ThresholdRule, rule_bound
from ..warnings import NonFiniteWarning, ScheduleWarning, WindowWarning
from .audit import Auditor
from .history import History
from .judge import Decision, Judge
from .logs import Entry, Output
from .options import Options, TimeShare
from .peers import Peers
from .sampling import DrawnSamples, FedSamples, SampleSource
from .start import agreed_reference, warn_of_weak_settings
from .weights import Weights

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure

_PROBE = 8  # So few samples show a wrong shape, and cost even a slow sampler little.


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
        build: Callable[[], RealSide],
        sampler: Callable[[int], Any] | None,
        model: nn.Module | None,
        options: Options,
        peers: Peers,
        outputs: Sequence[Output] = (),
        announces: bool = True,
        scored: Callable[[], AbstractContextManager[Any]] = nullcontext,
    ) -> None:
        weights = None if model is None else Weights(model, peers)
        real, self.options = agreed_reference(build, options, peers)
        self.peers, self.history = peers, History(weights)
        self._adopt(real)
        self._critic: list[Tensor] = []  # Each starts from the last, and so still sees a fault as it fades.
        self._said: set[str] = set()  # The topics that are raised once in a run.
        self._opinion: str | None = None  # It waits to be announced with the stop.
        self.step, self.latest_value = 0, math.inf  # The value is what the last report was ranked by.
        self.stop_reason: str | None = None
        self.window = FedSamples(peers.share(options.num_samples))
        self._supply: SampleSource = (
            self.window if sampler is None else DrawnSamples(sampler, weights, options.batch_size, peers)
        )
        self._announces, self._scored, self._checked, self._cost = announces, scored, False, TimeShare(options)
        # The last finite projections, for the diagnostics.
        self._latest: tuple[Projections, PreviewSamples, Report] | None = None
        self._outputs = [*outputs, *options.outputs()] if peers.rank == 0 else []

    def _adopt(self, real: RealSide) -> None:
        self.reference, self._scorer = real
        self._auditor = Auditor(real.scorer, self.peers, self.options.num_samples)
        self.judge = Judge(self.options, real.scorer)

    def warn_early(self) -> None:
        if self.peers.rank == 0:
            warn_of_weak_settings(self._scorer, self.judge.threshold, self.options.num_samples)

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
        self.window.preview = preview = PreviewSamples()
        plain = self._scorer.reader.access.features is None
        with nullcontext() if plain else private_rng(self.options.seed, "update", self.step, self.peers.rank):
            projections = self._scorer.project(batch, preview)
        self.window.add(projections)
        if len(projections) > (kept := self.peers.share(self.options.num_samples)):
            self._scorer.reader.warnings.warn(
                f"one update() held {len(projections):,} samples, and only the last {kept:,} are kept. If they are "
                "sorted, that misleads. Raise num_samples, or pass them to evaluate().",
                WindowWarning,
            )

    @full_precision
    def evaluate(self, generated: Any, scheduled: bool) -> bool:
        """Returns whether there were enough samples."""
        started, preview, stopped = time.perf_counter(), PreviewSamples(), self.stop_reason is not None
        # The rules and the writer run in here as well, so that nothing draws from the training's generators.
        with private_rng(self.options.seed, self.step, self.history.counts[self.step], self.peers.rank):
            with self._scored():
                projections, decision = self._compare(generated, preview)
                if decision is None:
                    self._too_few(len(projections), generated, scheduled)
                    return False
                if decision.wants_critic:
                    report = self._criticised(decision.report, generated)
                    decision = self.peers.run_on_rank_zero(
                        lambda: self.judge.whole(self.history, report, criticised=True)
                    )
                self.history.add(decision.report, decision.value, decision.is_best)
                self.latest_value = decision.value
            self._record(decision, projections, preview)
            advice = self._cost.add(started) if scheduled else None
            if advice and decision.reason is None and self.first_time("cost"):  # At a stop it would come too late.
                self.say("cost", advice)
            self._ask_second_opinion(decision, generated)
            if decision.reason is not None and self._announces and (self._opinion or not stopped):
                self.announce()
        return True

    def _too_few(self, count: int, generated: Any, scheduled: bool) -> None:
        if not scheduled:
            check_count("what update() was fed" if generated is None else "generated", count)
        if self.step >= self.options.warmup and self.first_time("unfed"):
            few = f"update() has had fewer than {MIN_SAMPLES} samples"
            warn(f"step {self.step} is not evaluated: {few}.", ScheduleWarning)

    def _ask_second_opinion(self, decision: Decision, generated: Any) -> None:
        if decision.met is not None and not self.judge.calls_critic and self.first_time("second_opinion"):
            self._opinion = self._auditor.second_opinion(lambda: self.audit(generated), decision.met)

    def _compare(self, generated: Any, preview: PreviewSamples) -> tuple[Projections, Decision | None]:
        """Gathers samples until the judge has enough. There is no verdict on too few."""
        scorer, whole = self._scorer, self.options.num_samples
        drawn = generated is None and self._supply is not self.window
        sizes = self.judge.sizes() if drawn else [whole]
        batch_size = min(self.options.batch_size, self.peers.share(sizes[0])) if drawn else 0

        def decide(projections: Projections, size: int) -> Decision | None:
            if size < whole:
                return self.judge.early(self.history, scorer.report(projections, self.step, preview, batch_size, whole))
            return self.judge.whole(self.history, scorer.report(projections, self.step, preview, batch_size))

        parts, decision = [], None
        for done, size in itertools.pairwise([0, *sizes]):
            parts.append(self._gather(scorer, generated, preview, size - done))
            projections = Projections.join(parts)
            if len(projections) < MIN_SAMPLES:
                break
            # One rank decides, since devices may round differently and a rule may read the clock.
            if decision := self.peers.run_on_rank_zero(functools.partial(decide, projections, size)):
                break
        if scorer.lookout.due() and self.peers.rank == 0:
            scorer.look_at(preview)
        return projections, decision

    @full_precision
    def audit(self, generated: Any = None) -> Report:
        if obstacle := self._no_fresh_samples(generated):
            raise RuntimeError(f"an audit needs fresh samples, but {obstacle}. Pass sampler=.")
        scorer = self._auditor.scorer()
        with private_rng(self.options.seed, "audit", self.step, self._auditor.count, self.peers.rank), self._scored():
            projections = self._gather(scorer, generated, samples := CriticSamples(), self.options.num_samples)
            return self._with_critic(lambda: scorer.report(projections, self.step, samples), scorer, samples, [])[0]

    def _criticised(self, report: Report, generated: Any) -> Report:
        """It draws anew, since an evaluation keeps only projections."""
        if obstacle := self._no_fresh_samples(generated):
            return unchecked(report, obstacle)
        self._gather(self._scorer, generated, samples := CriticSamples(), self.options.num_samples)
        report, self._critic = self._with_critic(lambda: report, self._scorer, samples, self._critic)
        return report

    def _no_fresh_samples(self, generated: Any) -> str | None:
        if generated is None and self._supply is self.window:
            return "the monitor has no sampler"
        return (
            "the samples came from an iterator, which cannot be read again" if isinstance(generated, Iterator) else None
        )

    def _with_critic(
        self, report: Callable[[], Report], scorer: Scorer, samples: CriticSamples, start: list[Tensor]
    ) -> tuple[Report, list[Tensor]]:
        blocks = [block for own in self.peers.all_gather(samples.blocks) for block in own]
        return self.peers.run_on_rank_zero(lambda: criticised(report(), scorer, blocks, self.options.seed, start))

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
        from .._reference.diagnostics import plot_diagnostics

        if self._latest is None:
            raise RuntimeError("there are no finite generated samples to plot yet. Call evaluate() first.")
        return plot_diagnostics(self._scorer, *self._latest)

    def close(self) -> None:
        for output in self._outputs:
            output.close()
        self.peers.settle()

    @full_precision
    def state(self, gather: bool) -> dict[str, Any]:
        fed = self.window.collect(self._scorer, self.options.num_samples)
        own = {self.peers.rank: fed.stacked().to("cpu", copy=True)}
        windows = self.peers.all_gather(lambda: own) if gather and self._supply is self.window else [own]
        return versioned(
            "MMDMonitor",
            settings=self.options.deciding(),
            reference=state_of(self._scorer),
            step=self.step,
            stop_reason=self.stop_reason,
            said=sorted(self._said & {"copies", "faults", *["second_opinion"] * (self._opinion is None)}),
            windows={rank: values for window in windows for rank, values in window.items()},
            critic=self._critic,
            ranked=[self.judge.ranking.name, self.history.best_value, self.latest_value],
            **self.history.state(),
        )

    @full_precision
    def load(self, stored: Mapping[str, Any], strict: bool) -> None:
        with opened("MMDMonitor", stored) as state:
            scorer = scorer_from(state["reference"], self._scorer.reader, self._scorer.device)
            other_reference = changes(scorer, self._scorer)
            found = differences(state["settings"], self.options.deciding()) + other_reference
            if strict and found:
                raise ValueError(
                    f"the state does not belong to this monitor: {'; '.join(found)}. Resume with the same "
                    "data and settings, or pass strict=False to go on against the stored reference."
                )
            own = list(state["windows"]) == [self.peers.rank]
            history = History.from_state(self.history.weights, state, scorer.groups, own)
            step, reason, window = state["step"], state["stop_reason"], state["windows"].get(self.peers.rank)

        if reads_alike(scorer, self._scorer):
            scorer.preview, scorer.retained = self._scorer.preview, self._scorer.retained
        self._adopt(RealSide.of(scorer))
        self.history, self.step, self._latest = history, step, None
        self._critic = list(state.get("critic", ()))
        self._rank_anew(state.get("ranked"))
        self._said, self._opinion = set(state["said"]), None
        self.stop_reason = reason if state["settings"]["stop"] == self.options.deciding()["stop"] else None
        self.window.clear()
        if window is not None and window.numel():
            self.window.add(scorer.join([]).unstacked(window.to(scorer.device)))
        for output in self._outputs:
            output.resume()

    def _rank_anew(self, stored: Sequence[Any] | None) -> None:
        """The best stays the best. Its value is taken again if the run was ranked by something else."""
        history, ranking = self.history, self.judge.ranking
        if stored is not None and stored[0] == ranking.name:
            _, history.best_value, self.latest_value = stored
        elif history.reports:
            history.best_value = math.inf if history.best is None else ranking.value(history.best)
            self.latest_value = ranking.value(history.reports[-1])

    @full_precision
    def _check_first_step(self, probe: bool) -> None:
        """Fails now on what would otherwise fail at the first evaluation."""
        self.peers.check_unchanged()
        if self._supply is self.window:
            if self.step < self.options.warmup:
                return
            if not any(self.peers.all_gather(lambda: self.window.used or bool(self.history.reports))):
                raise RuntimeError(
                    "the monitor has no sampler and has been fed nothing. Pass sampler=, or call "
                    "update(generated) before step(). If generated batches start later, set warmup=."
                )
        elif probe:
            options, preview = self.options, PreviewSamples()
            # Without `precision`, a sampler may be one that can only return whole batches.
            each = options.batch_size if options.precision is None else min(options.batch_size, _PROBE)
            total = min(self.peers.drawing * each, options.num_samples)
            with private_rng(options.seed, "probe"):
                self.peers.all_gather(lambda: len(self._supply.collect(self._scorer, total, preview)))
                if self.peers.rank == 0:
                    self._scorer.look_at(preview)
        self._checked = True

    def _gather(self, scorer: Scorer, generated: Any, preview: PreviewSamples | None, total: int) -> Projections:
        """The projections of all ranks."""

        def collect() -> Projections:
            if generated is not None:
                return scorer.project_all(generated, preview, total)
            return self._supply.collect(scorer, total, preview)

        if self.peers.size == 1:
            return collect().to(scorer.device)
        stacked = torch.cat(self.peers.all_gather(lambda: collect().stacked().cpu()), 1)
        return scorer.join([]).unstacked(stacked.to(scorer.device))

    def _record(self, decision: Decision, projections: Projections, preview: PreviewSamples) -> None:
        report, self.stop_reason = decision.report, decision.reason
        finite, rule = math.isfinite(report.upper), self.judge.threshold
        if finite:
            self._latest = projections, preview, report
        entry = Entry(self.step, report, rule, self._floor, self._picture if self.options.images and finite else None)
        for output in self._outputs:
            output.write(entry)
        passes = rule is not None and rule_bound(rule, report)[0] < rule.epsilon
        held = " The bound passes, but that is no convergence." * passes
        if copying(report) and self.first_time("copies"):
            self.say("copies", f"at step {self.step}, {copying(report)}.{held} Stop earlier, or train on more data.")
        elif passes and flaws(report) and not copying(report) and self.first_time("faults"):
            self.say("faults", f"at step {self.step}, {'; '.join(flaws(report))}.{held}")
        if not finite and self.peers.rank == 0:
            warn(
                f"the generated samples at step {self.step} contain NaN or infinity, so their bound is infinite.",
                NonFiniteWarning,
            )

    def _floor(self) -> float:
        rule = self.judge.threshold or ThresholdRule(1)
        return self._scorer.noise_floor(self.options.num_samples, rule.sigmas, rule.safe)

    def _picture(self) -> np.ndarray:
        from .._compare.plots import pixels

        return pixels(self.diagnostics())
