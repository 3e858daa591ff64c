"""The thorough axes and the critic, for a monitor that does not wait for them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._reference.scorer import Scorer
from .._reference.stages import prepare_audit
from .._reference.stored import scorer_from, state_of
from .._report import Report, findings, objection
from .peers import Peers


class Auditor:
    """Fits the thorough axes when they are first asked for. Every rank takes rank 0's."""

    def __init__(self, watched: Scorer, peers: Peers, num_samples: int) -> None:
        self.count = 0
        self._rows = 4 * max(num_samples, 4096)  # All further real rows would lower the floor by a fifth at most.
        self._watched, self._peers = watched, peers
        self._thorough = watched if watched.settings.thorough else None

    def scorer(self) -> Scorer:
        self.count += 1
        if self._thorough is None and self._peers.size == 1:
            self._thorough = prepare_audit(self._watched, self._rows)
        elif self._thorough is None:
            state = self._peers.run_on_rank_zero(self._prepare)
            self._thorough = self._thorough or scorer_from(state, self._watched.reader, self._watched.device)
        return self._thorough

    def _prepare(self) -> dict[str, Any]:
        """Rank 0 keeps its own, which has the critic's real rows."""
        self._thorough = prepare_audit(self._watched, self._rows)
        return state_of(self._thorough)

    def second_opinion(self, audit: Callable[[], Report], epsilon: float) -> str | None:
        """What to tell someone whose rule has passed at `epsilon`, or None if the audit agrees."""
        try:
            report = audit()
        except Exception as error:  # The verdict stands without it.
            if self._watched.settings.thorough:
                return None
            return (
                "no second opinion: fine detail, samples unlike any real one, single columns and copying were not "
                f"checked. thorough=True would watch them. The audit said: {type(error).__name__}: {error}"
            )
        # A bound may exceed ε only because more axes have a higher floor. That is no disagreement.
        faults = [] if self._watched.settings.thorough else findings(report, above=epsilon)
        complaint = objection(report, epsilon)
        if not faults:
            waits = 'stop="auto" with thorough=True would wait for this'
            return complaint and f"second opinion: {complaint}, against epsilon = {epsilon:g}. {waits}."
        return (
            f"second opinion: the thorough axes disagree, with bound {report.upper:.3g} against epsilon = "
            f"{epsilon:g}: {'; '.join(filter(None, [*faults, complaint]))}. thorough=True would wait for this, and "
            "audit() shows more."
        )
