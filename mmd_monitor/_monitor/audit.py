"""The thorough axes for a monitor that does not watch them."""

from __future__ import annotations

from collections.abc import Callable

from .._preparing.stages import prepare_audit
from .._report import Report, findings
from .._scoring.scorer import Scorer
from .._scoring.stored import scorer_from, state_of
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
            state = self._peers.first(lambda: state_of(prepare_audit(self._watched, self._rows)))
            self._thorough = scorer_from(state, self._watched.reader, self._watched.device)
        return self._thorough

    def second_opinion(self, audit: Callable[[], Report], epsilon: float) -> str | None:
        """What to tell someone whose rule has passed at `epsilon`, or None if the audit agrees."""
        try:
            report = audit()
        except Exception as error:  # The verdict stands without it.
            return (
                "no second opinion: fine detail, samples unlike any real one, single columns and copying were not "
                f"checked. thorough=True would watch them. The audit said: {type(error).__name__}: {error}"
            )
        # A bound may exceed ε only because more axes have a higher floor. That is no disagreement.
        if not (faults := findings(report, above=epsilon)):
            return None
        return (
            f"second opinion: the thorough axes disagree, with bound {report.upper:.3g} against epsilon = "
            f"{epsilon:g}: {'; '.join(faults)}. thorough=True would wait for this, and audit() shows more."
        )
