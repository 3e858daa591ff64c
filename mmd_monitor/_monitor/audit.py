"""Checks that are too slow for every evaluation: the critic, and the thorough axes for a monitor that lacks them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._compare.compare import make_report, with_critic, without_critic
from .._compare.samples import CriticSamples
from .._reference.reference import Reference
from .._report import Report, messages
from .judge import objection
from .options import Options, from_rank_zero
from .peers import Peers
from .ranking import critic_objects
from .sampling import Sampling


class Auditor:
    """Runs the slow checks. Each check draws fresh samples, since an evaluation keeps only projections.

    Attributes:
        count: How many audits there have been.
        critic_weights: The weights of the run's latest critic. The next critic starts from them, so it still sees a
            fault that is fading.
    """

    def __init__(self, watched: Reference, sampling: Sampling, options: Options, peers: Peers) -> None:
        self.count = 0
        self.critic_weights: list[Tensor] = []
        self._watched, self._sampling, self._options, self._peers = watched, sampling, options, peers
        self._thorough = watched if watched._settings.thorough else None

    def prepare(self, generated: Any) -> Reference:
        """Starts an audit, and returns the reference with the thorough axes, which is fitted on first use."""
        if obstacle := self._sampling.why_not_fresh(generated):
            raise RuntimeError(f"an audit needs fresh samples, but {obstacle}. Pass sampler=.")
        self.count += 1
        if self._thorough is None:
            rows = 4 * max(self._options.num_samples, 4096)  # More real rows would lower the floor by a fifth at most.
            self._thorough = from_rank_zero(lambda: self._watched._for_audit(rows), self._watched, self._peers)
        return self._thorough

    def audit(self, reference: Reference, generated: Any, step: int) -> Report:
        """Returns a report that includes a newly trained critic. `reference` is the result of `prepare`."""
        samples = CriticSamples()
        projections = self._sampling.gather(reference, generated, samples, self._options.num_samples)
        return self._train_critic(lambda: make_report(reference, projections, step, samples), reference, samples, [])[0]

    def with_critic(self, report: Report, generated: Any) -> Report:
        """Returns `report` with the result of the run's critic added, or with the reason why no critic was trained."""
        if obstacle := self._sampling.why_not_fresh(generated):
            return without_critic(report, obstacle)
        samples = CriticSamples()
        self._sampling.gather(self._watched, generated, samples, self._options.num_samples)
        checked, self.critic_weights = self._train_critic(lambda: report, self._watched, samples, self.critic_weights)
        return checked

    def _train_critic(
        self, report: Callable[[], Report], reference: Reference, samples: CriticSamples, start: list[Tensor]
    ) -> tuple[Report, list[Tensor]]:
        blocks = [block for own in self._peers.all_gather(samples.blocks) for block in own]
        return self._peers.run_on_rank_zero(lambda: with_critic(report(), reference, blocks, self._options.seed, start))

    def second_opinion(self, audit: Callable[[], Report], epsilon: float) -> str | None:
        """Runs `audit` after a rule has passed at `epsilon`. Returns a message for the user, or None if it agrees."""
        try:
            report = audit()
        except Exception as error:  # The rule's decision holds even if the audit fails.
            if self._watched._settings.thorough:
                return None
            return (
                "no second opinion: fine detail, samples unlike any real one, single columns and copying were not "
                f"checked. thorough=True would watch them. The audit said: {type(error).__name__}: {error}"
            )
        # A bound may exceed ε only because more axes have a higher noise floor. That is no disagreement.
        found = [f for f in report.findings if f.counted or any(report.axes[axis].mmd2 > epsilon for axis in f.axes)]
        if found and not self._watched._settings.thorough:
            return (
                f"second opinion: the thorough axes disagree, with bound {report.upper:.3g} against epsilon = "
                f"{epsilon:g}. {messages(found)} thorough=True would wait for this, and audit() shows more."
            )
        if critic_objects(report, epsilon):
            waits = 'stop="auto" with thorough=True would wait for this'
            return f"second opinion: {objection(report)}, against epsilon = {epsilon:g}. {waits}."
        return None
