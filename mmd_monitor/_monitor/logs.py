"""The outputs of a run: each evaluation's scalars, and messages for the user."""

from __future__ import annotations

import functools
import itertools
import logging
import math
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from .._common.checks import WarnOnce
from .._report import Event, Report, messages, score_band, with_error
from .._rules import ThresholdRule, rule_bound
from ..warnings import OutputWarning

if TYPE_CHECKING:
    import numpy as np


# The digit sorts these tags before those of the axes, and TensorBoard's first tab opens on the first ones.
OVERVIEW, ASPECTS, SUMMARY = "0", "0_aspects", "0_log10"
# The most tags of a run, unless the user's own axes need more. A list of hundreds hides the few that matter.
_MOST_TAGS, _MOST_WORST_AXES = 90, 6
_OF_A_RUN = (
    "upper",
    "epsilon",
    "rule_bound",
    "copied",
    "diversity",
    "overfit",
    "floor",
    "score",
    "score_std",
    "p_value",
    "critic",
    "step",
)
_OF_AN_AXIS = ("mmd2", "lower", "upper", "std")
# The longest name, in bytes. MLflow allows 250 characters for a tag, and file systems 255 bytes for a name.
_LONGEST = 200


def spelled(name: str) -> str:
    """Returns the name as every logger accepts it: letters, digits, dashes, single dots and underscores."""
    return re.sub(r"[^\w.-]|^\.|\.(?=\.|$)", "_", name).encode(errors="replace")[:_LONGEST].decode(errors="ignore")


def spelled_tag(tag: str) -> str:
    """The user's `tag` for a logger that may refuse punctuation. Its spaces and slashes stay."""
    return re.sub(r"[^\w./ -]", "_", tag)


def as_utf8(text: str) -> str:
    """Replaces only what UTF-8 cannot encode, since an event file accepts any other text."""
    return text.encode(errors="replace").decode()


@functools.lru_cache(maxsize=8)
def axis_tags(axes: tuple[str, ...], is_verbatim: bool) -> dict[str, str]:
    """Returns each axis's part of its tags, which gets a number if it collides.

    TensorBoard takes any name verbatim, and all other loggers get the one spelling that each of them accepts. MLflow
    stores a tag as a path, so there no axis may be named like a tag of the run. Lightning's `MLFlowLogger` drops all
    that is not ASCII, so the tags must differ without that too.
    """
    names = {axis: as_utf8(axis) if is_verbatim else spelled(axis) for axis in axes}
    taken = {OVERVIEW, ASPECTS, SUMMARY, *(() if is_verbatim else ("", ".", "..", *_OF_A_RUN))}
    tags, counter = dict(names), itertools.count(2)
    for axis in sorted(axes, key=lambda axis: not (axis.isascii() and names[axis] == axis)):
        while (bare := tags[axis].encode("utf-8" if is_verbatim else "ascii", "ignore").decode()) in taken:
            tags[axis] = f"{names[axis]}_{next(counter)}"
        taken.add(bare)
    return tags


def logged_axes(history: Sequence[Report]) -> list[str]:
    """The axes of the latest report that get curves of their own: "pc1", "pc2", the user's, and a few of the worst.

    The worst axis changes as a run goes on. So the 1st, 2nd, 4th, 8th, … evaluations each add their worst one, and an
    axis that has been added stays. That follows from the history alone, so a resumed run logs the same axes.
    """
    latest = history[-1]
    chosen = {axis for axis, aspect in latest._aspect_of.items() if aspect == "custom" or axis in ("pc1", "pc2")}
    # The run has eleven tags, the overview five and the logarithms seven. Each aspect has six.
    room = (_MOST_TAGS - 23 - 6 * len(latest.aspects)) // len(_OF_AN_AXIS) - len(chosen)
    if len(latest.axes) - len(chosen) <= min(room, _MOST_WORST_AXES):
        return list(latest.axes)
    for turn in range(min(max(room, 1), _MOST_WORST_AXES, len(history).bit_length())):
        bounds = {axis: estimate.upper() for axis, estimate in history[2**turn - 1].axes.items() if axis not in chosen}
        chosen |= {max(bounds, key=bounds.__getitem__)} if bounds else set()
    return [axis for axis in latest.axes if axis in chosen]


class Entry(NamedTuple):
    """One evaluation, as it is passed to the outputs."""

    step: int
    report: Report
    threshold: ThresholdRule | None
    floor: Callable[[], float]  # Computed on demand, so an output without scalars does not pay for it.
    picture: Callable[[], np.ndarray] | None
    is_best: bool
    axes: Sequence[str]  # The result of `logged_axes`.
    events: Sequence[Event] = ()  # Those that it is the first to show.

    def line(self) -> str:
        """The evaluation in one line, with its figures first so that successive lines can be compared."""
        report, rule = self.report, self.threshold
        bound = (
            f"{report.upper:.3g}" if rule is None else f"{rule_bound(rule, report)[0]:.3g} (epsilon {rule.epsilon:g})"
        )
        figures = [f"score {with_error(report.score, report.score_std)}", f"bound {bound}", report.verdict]
        line = f"step {self.step}: {', '.join(filter(None, figures))}{', best so far' * self.is_best}."
        events = (f"{event.kind.capitalize()}: {event.message}" for event in self.events)
        first = [each.message for each in report.findings[:1] if all(each.message != e.message for e in self.events)]
        return " ".join(" ".join([line, *events, *first]).split())

    def scalars(self, tag: str, is_verbatim: bool = False) -> dict[str, float]:
        report, rule, tags = self.report, self.threshold, axis_tags(tuple(self.report.axes), is_verbatim)
        floor, bound = self.floor(), report.upper if rule is None else rule_bound(rule, report)[0]
        values: dict[str, float | None] = {}
        for name in self.axes:
            estimate = report.axes[name]
            own = (estimate.mmd2, estimate.lower(), estimate.upper(), estimate.std)
            values |= {f"{tags[name]}/{end}": value for end, value in zip(_OF_AN_AXIS, own, strict=True)}
        values |= {
            name: getattr(report, name)
            for name in ("upper", "score", "score_std", "p_value", "copied", "diversity", "overfit")
        }
        values |= {
            "floor": floor,
            "critic": report.critic.mmd2 if report.critic else None,
            "epsilon": rule.epsilon if rule else None,
        }
        values["rule_bound"] = bound if rule is not None and (rule.safe or rule.sigmas != 3) else None
        # What a user should see first. The numbers put the charts into this order.
        values |= {
            f"{OVERVIEW}/1_score": report.score,
            f"{OVERVIEW}/2_bound": bound,
            f"{OVERVIEW}/3_copied": report.copied,
            f"{OVERVIEW}/4_diversity": report.diversity,
            f"{OVERVIEW}/5_overfit": report.overfit,
        }
        values |= self._summary(bound, floor)
        return {f"{tag}/{name}": value for name, value in values.items() if value is not None}

    def _summary(self, bound: float, floor: float) -> dict[str, float]:
        """The aspects, and the logarithms that the charts in Custom Scalars show."""
        report, aspects = self.report, dict[str, float]()
        for name, aspect in report.aspects.items():
            aspects |= {f"{name}_mmd2": aspect.mmd2, f"{name}_lower": aspect.lower(), f"{name}_upper": aspect.upper()}
        shown = {"bound": bound, "lower": report.axes[report.worst].lower(), "floor": floor, **aspects}
        shown |= dict(zip(("score_lower", "score", "score_upper"), score_band(report), strict=True))
        shown |= {} if self.threshold is None else {"epsilon": self.threshold.epsilon}
        logs = {f"{SUMMARY}/{name}": math.log10(max(value, floor / 10, 1e-7)) for name, value in shown.items()}
        return {f"{ASPECTS}/{name}": value for name, value in aspects.items()} | logs


class Output(Protocol):
    """A destination for a run's logs, on rank 0. A subclass overrides the methods it needs, and must not raise."""

    def write(self, entry: Entry) -> None:
        return None

    def say(self, topic: str, text: str, step: int) -> None:
        """Logs a message for the user, such as the reason for a stop."""
        return None

    def resume(self) -> None:
        """Called when stored state has been loaded."""
        return None

    def close(self) -> None:
        return None


class Console(Output):
    def __init__(self, tag: str, verbose: bool) -> None:
        self._tag, self._verbose, self._failures = tag, verbose, Failures()

    def write(self, entry: Entry) -> None:
        if self._verbose:
            with self._failures.survived("print the evaluation"):
                encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
                print(f"{self._tag}: {entry.line()}".encode(encoding, "replace").decode(encoding), flush=True)

    def say(self, topic: str, text: str, step: int) -> None:
        # At this level Python shows the line even where logging has not been set up.
        logging.getLogger("mmd_monitor").warning("%s: %s", self._tag, text)


class Failures:
    """Turns failures into warnings, one for each cause, so that a logging error never ends a training run."""

    def __init__(self) -> None:
        self._once = WarnOnce()

    @contextmanager
    def survived(self, action: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.tell(
                f"{action}: {type(error)}", f"could not {action} ({type(error).__name__}: {error}). Training goes on."
            )

    def tell(self, cause: str, message: str) -> None:
        self._once.warn(message, OutputWarning, cause)


class LogFunction(Output):
    """Calls `log(scalars, step=step)`. wandb silently drops a step that it has passed, so it gets a later one."""

    def __init__(self, log: Callable[..., object], tag: str) -> None:
        self._log, self._tag, self._failures = log, spelled_tag(tag), Failures()
        self._wandb_step = -1  # The last step that was used in place of the monitor's.

    def write(self, entry: Entry) -> None:
        with self._failures.survived("call log"):
            scalars, earliest = entry.scalars(self._tag), _wandb_step()
            is_behind = earliest is not None and entry.step < max(earliest, self._wandb_step + 1)
            if is_behind and _is_wandb(self._log):
                self._wandb_step = max(earliest or 0, self._wandb_step + 1)
                self._log(scalars | {f"{self._tag}/step": entry.step}, step=self._wandb_step)
                return
            self._log(scalars, step=entry.step)  # The user's own function may use the step in any way.
            if is_behind and _wandb_step() == earliest:
                self._failures.tell(
                    "wandb",
                    f"wandb is at step {earliest}. If log passes step {entry.step} on to wandb, that is dropped. "
                    "Pass log=wandb.log itself, which then logs at wandb's step, or leave commit=True out.",
                )


def _is_wandb(log: Any) -> bool:
    """Whether this is a function of wandb, or one of accelerate that passes each call on to wandb."""
    log = log.func if isinstance(log, functools.partial) else log
    trackers = getattr(getattr(log, "__self__", None), "trackers", ())
    return str(getattr(log, "__module__", "")).startswith("wandb") or any(each.name == "wandb" for each in trackers)


def _wandb_step() -> int | None:
    """The earliest step that wandb still takes, if it has a run that counts steps."""
    with suppress(Exception):
        return int(sys.modules["wandb"].run.step)
    return None


class RunLog:
    """All outputs of a run. On ranks other than 0 there are none.

    Attributes:
        said: The once-per-run topics that have already been mentioned.
    """

    def __init__(self, outputs: Sequence[Output]) -> None:
        self._outputs, self.said = outputs, set[str]()

    def write(self, entry: Entry) -> None:
        """Logs an evaluation, and tells the user once about copies and once about a check that blocks convergence."""
        for output in self._outputs:
            output.write(entry)
        step, report, rule = entry.step, entry.report, entry.threshold
        passes = rule is not None and rule_bound(rule, report)[0] < rule.epsilon
        held = " The bound passes, but that is no convergence." * passes
        if copies := [finding for finding in report.failed_checks if finding.kind in ("copies", "overfit")]:
            if self.first_time("copies"):
                advice = " Stop earlier, or train on more data." * (not copies[0].subjects)
                self.say("copies", f"at step {step}: {messages(copies)}{held}{advice}", step)
        elif passes and report.failed_checks and self.first_time("faults"):
            self.say("faults", f"at step {step}: {messages(report.failed_checks)}{held}", step)

    def say(self, topic: str, text: str | None, step: int) -> None:
        if text:
            for output in self._outputs:
                output.say(topic, text, step)

    def first_time(self, topic: str) -> bool:
        first = topic not in self.said
        self.said.add(topic)
        return first

    def resume(self, said: Iterable[str]) -> None:
        self.said = set(said)
        for output in self._outputs:
            output.resume()

    def close(self) -> None:
        for output in self._outputs:
            output.close()
