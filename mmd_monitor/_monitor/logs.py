"""The outputs of a run: each evaluation's scalars under names that the logger accepts, and messages for the user."""

from __future__ import annotations

import functools
import itertools
import logging
import math
import re
import sys
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from .._common.checks import WarnOnce
from .._report import Report, messages, score_band, with_error
from .._rules import ThresholdRule, rule_bound
from ..warnings import OutputWarning

if TYPE_CHECKING:
    import numpy as np

Spelling = Callable[[str], str]

# The digit sorts these tags before those of the axes, and TensorBoard's first tab opens on the first ones.
OVERVIEW, ASPECTS, SUMMARY = "0", "0_aspects", "0_log10"
# The most tags of a run, unless the user's own axes need more. A list of hundreds hides the few that matter.
_MOST_TAGS, _MOST_WORST_AXES = 90, 6
_OF_A_RUN = ("upper", "epsilon", "rule_bound", "copied", "floor", "score", "critic")
_OF_AN_AXIS = ("mmd2", "lower", "upper", "std")
_LOGGING_PACKAGES = ("wandb", "mlflow", "accelerate", "lightning", "lightning_fabric", "pytorch_lightning")
# The longest name, in bytes. MLflow allows 250 characters for a tag, and file systems 255 bytes for a name.
_LONGEST = 200


def as_is(name: str) -> str:
    """Replaces only what UTF-8 cannot encode, since an event file accepts any other text."""
    return name.encode(errors="replace").decode()


def for_tensorboardx(name: str) -> str:
    return re.sub(r"[^-/\w.]", "_", name)


def for_mlflow(name: str) -> str:
    """Returns a name that MLflow accepts, since one invalid name makes it refuse the whole call.

    MLflow may store a tag as a path, so no tag may be both a file and a folder.
    """
    name = re.sub(r"[^\w./ -]|\.(?=[./]|$)", "_", name).encode()[:_LONGEST].decode(errors="ignore")
    first, *rest = (part if part.strip(".") else "_" for part in name.split("/"))
    return "/".join([first + "_" * (first in _OF_A_RUN), *(part + "_" * (part in _OF_AN_AXIS) for part in rest)])


def for_mlflow_logger(name: str) -> str:
    """Like `for_mlflow`, but writes non-ASCII letters as code points, since Lightning's `MLFlowLogger` drops them."""
    bare = "".join(sign for sign in unicodedata.normalize("NFKD", name) if not unicodedata.combining(sign))
    return for_mlflow("".join(f"u{ord(sign):04x}" if sign.isalnum() and not sign.isascii() else sign for sign in bare))


@functools.lru_cache(maxsize=8)
def axis_tags(axes: tuple[str, ...], spelling: Spelling) -> dict[str, str]:
    """Returns a unique tag for each axis. A valid name is kept, and a changed name gets a number if it collides."""
    spelled = {axis: spelling(axis) for axis in axes}
    tags = {axis: name for axis, name in spelled.items() if name == axis and name not in (OVERVIEW, ASPECTS, SUMMARY)}
    taken = {OVERVIEW, ASPECTS, SUMMARY, *tags}
    for axis, name in spelled.items():
        if axis not in tags:
            numbered = itertools.chain([name], (f"{name}_{i}" for i in itertools.count(2)))
            tags[axis] = next(itertools.filterfalse(taken.__contains__, numbered))
            taken.add(tags[axis])
    return tags


def logged_axes(history: Sequence[Report]) -> list[str]:
    """The axes of the latest report that get curves of their own: "pc1", "pc2", the user's, and a few of the worst.

    The worst axis changes as a run goes on. So the 1st, 2nd, 4th, 8th, … evaluations each add their worst one, and an
    axis that has been added stays. That follows from the history alone, so a resumed run logs the same axes.
    """
    latest = history[-1]
    chosen = {axis for axis, aspect in latest._aspect_of.items() if aspect == "custom" or axis in ("pc1", "pc2")}
    # The run has nine tags, the overview three and the logarithms seven. Each aspect has six.
    room = (_MOST_TAGS - 19 - 6 * len(latest.aspects)) // len(_OF_AN_AXIS) - len(chosen)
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

    def line(self) -> str:
        """The evaluation in one line, with its figures first so that successive lines can be compared."""
        report, rule = self.report, self.threshold
        bound = (
            f"{report.upper:.3g}" if rule is None else f"{rule_bound(rule, report)[0]:.3g} (epsilon {rule.epsilon:g})"
        )
        figures = [f"score {with_error(report.score, report.score_std)}", f"bound {bound}", report.verdict]
        line = f"step {self.step}: {', '.join(filter(None, figures))}{', best so far' * self.is_best}."
        return " ".join([line, *(report.findings[0].message.split() if report.findings else ())])

    def scalars(self, tag: str, spelling: Spelling = as_is) -> dict[str, float]:
        values, tag, tags = {}, spelling(tag), axis_tags(tuple(self.report.axes), spelling)
        for name in self.axes:
            axis, estimate = tags[name], self.report.axes[name]
            values[f"{tag}/{axis}/mmd2"] = estimate.mmd2
            values[f"{tag}/{axis}/lower"] = estimate.lower()
            values[f"{tag}/{axis}/upper"] = estimate.upper()
            values[f"{tag}/{axis}/std"] = estimate.std
        values[f"{tag}/upper"], values[f"{tag}/score"] = self.report.upper, self.report.score
        for name, value in (("score_std", self.report.score_std), ("p_value", self.report.p_value)):
            if (
                value is not None
            ):  # An axis of this name keeps its tags, and MLflow allows no file beside such a folder.
                values[f"{tag}/{name}{'_' * (name in tags.values())}"] = value
        values |= {f"{tag}/{ASPECTS}/{name}": value for name, value in self._aspects().items()}
        if self.report.critic is not None:
            values[f"{tag}/critic"] = self.report.critic.mmd2
        if (rule := self.threshold) is not None:
            values[f"{tag}/epsilon"] = rule.epsilon
            if rule.safe or rule.sigmas != 3:
                values[f"{tag}/rule_bound"] = rule_bound(rule, self.report)[0]
        if self.report.copied is not None:
            values[f"{tag}/copied"] = self.report.copied
        values[f"{tag}/floor"] = floor = self.floor()
        values |= {f"{tag}/{OVERVIEW}/{name}": value for name, value in self._overview().items()}
        least = max(floor, 1e-6) / 10
        return values | {f"{tag}/{SUMMARY}/{k}": math.log10(max(v, least)) for k, v in self._summary(floor).items()}

    def _overview(self) -> dict[str, float]:
        """What a user should see first. The numbers put the charts into this order."""
        report, rule = self.report, self.threshold
        values = {"1_score": report.score, "2_bound": report.upper if rule is None else rule_bound(rule, report)[0]}
        return values if report.copied is None else {**values, "3_copied": report.copied}

    def _summary(self, floor: float) -> dict[str, float]:
        worst, rule = self.report.axes[self.report.worst], self.threshold
        values = {"bound": worst.upper(), "lower": worst.lower(), "floor": floor}
        if rule is not None:
            values.update(bound=rule_bound(rule, self.report)[0], epsilon=rule.epsilon)
        lower, score, upper = score_band(self.report)
        return {**values, "score": score, "score_lower": lower, "score_upper": upper, **self._aspects()}

    def _aspects(self) -> dict[str, float]:
        values: dict[str, float] = {}
        for name, aspect in self.report.aspects.items():
            values |= {f"{name}_mmd2": aspect.mmd2, f"{name}_lower": aspect.lower(), f"{name}_upper": aspect.upper()}
        return values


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
            message = f"could not {action} ({type(error).__name__}: {error}). Training goes on."
            self.tell(re.sub(r"\S*\d\S*", "", message), message)  # A step, a time or a request's id is no new cause.

    def tell(self, cause: str, message: str) -> None:
        self._once.warn(message, OutputWarning, cause)


class LogFunction(Output):
    """Calls `log(scalars, step=step)`, adapting names and steps for loggers that would silently drop them."""

    def __init__(self, log: Callable[..., object], tag: str) -> None:
        self._log, self._tag, self._failures = log, tag, Failures()
        self._spelling: Spelling = as_is
        self._accepted: set[str] = set()  # The names that the function has taken. A run adds some as it goes.
        self._wandb_step = -1  # The last step that was used in place of the monitor's.

    def write(self, entry: Entry) -> None:
        with self._failures.survived("call log"):
            loggers = _loggers_behind(self._log)
            is_unknown = not loggers
            if "MLFlowLogger" in loggers:
                self._spelling = for_mlflow_logger
            elif loggers & {"mlflow", "MLflowTracker"} or (is_unknown and _mlflow_is_active()):
                self._spelling = for_mlflow

            earliest = _wandb_step() if is_unknown or loggers & {"wandb", "WandBTracker"} else None
            if earliest is None or entry.step >= max(earliest, self._wandb_step + 1):
                self._call(entry, entry.step, {})
            elif not is_unknown:
                self._wandb_step = max(earliest, self._wandb_step + 1)
                self._call(entry, self._wandb_step, {f"{self._tag}/step": entry.step})
            else:  # The user's own function may use the step in any way, so it gets the true one.
                self._call(entry, entry.step, {})
                if _wandb_step() == earliest:
                    self._failures.tell(
                        "wandb",
                        f"wandb is at step {earliest}. If log passes step {entry.step} on to wandb, that is dropped. "
                        "Pass log=wandb.log itself, which then logs at wandb's step, or leave commit=True out.",
                    )

    def _call(self, entry: Entry, step: int, more: dict[str, float]) -> None:
        scalars = entry.scalars(self._tag, self._spelling)
        try:
            self._log(scalars | more, step=step)
        except Exception as error:
            plain = entry.scalars(self._tag, for_mlflow)
            may_be_the_names = not (scalars.keys() - plain.keys() <= self._accepted or isinstance(error, OSError))
            if not may_be_the_names or self._spelling is not as_is:
                raise
            try:
                self._log(scalars | more, step=step)  # A refusal of the names would come again.
            except Exception:
                self._log(plain | more, step=step)
                self._spelling = for_mlflow
        self._accepted |= scalars.keys()


def _loggers_behind(log: Any) -> set[str]:
    """The package of a logging library's function, and the classes of its loggers. Empty for a user's own function."""
    while isinstance(log, functools.partial):
        log = log.func
    package = (getattr(log, "__module__", None) or "").partition(".")[0]
    if package not in _LOGGING_PACKAGES:
        return set()
    owner = getattr(log, "__self__", None)
    # accelerate passes each call on to its trackers, and Fabric to its loggers.
    loggers = [owner, *getattr(owner, "trackers", ()), *getattr(owner, "loggers", ())]
    return {package, *(type(logger).__name__ for logger in loggers)}


def _mlflow_is_active() -> bool:
    with suppress(Exception):
        return sys.modules["mlflow"].active_run() is not None
    return False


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
        if copies := [finding for finding in report.findings if finding.kind == "copies"]:
            if self.first_time("copies"):
                self.say(
                    "copies", f"at step {step}: {messages(copies)}{held} Stop earlier, or train on more data.", step
                )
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
