"""Setting a monitor up: its options, its reference on all ranks, and early warnings about its settings."""

from __future__ import annotations

import dataclasses
import importlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._common.checks import MIN_SAMPLES, check_flag, check_integer, check_number, check_size, takes, warn
from .._common.storage import differences
from .._reference.calibration import floor_advice
from .._reference.identity import Identity, same_data
from .._reference.options import ReferenceOptions, check_options
from .._reference.reference import Reference
from .._rules import Rule, ThresholdRule, describe
from ..warnings import LowVarianceWarning, NoiseFloorWarning
from .logs import Console, LogFunction, Output
from .peers import Peers
from .ranking import BestBy, FunctionRecord, check_best_by
from .tensorboard import TensorBoardLog, check_writer


@dataclass
class Options:
    rules: list[Rule | str]
    every: int
    num_samples: int
    batch_size: int
    warmup: int
    writer: Any
    tag: str
    seed: int
    images: bool
    precision: float | None
    log: Callable[..., object] | None
    best_by: BestBy = None
    verbose: bool = False

    def __post_init__(self) -> None:
        self.every = check_integer("every", self.every, 1)
        self.num_samples = check_size("num_samples", self.num_samples, MIN_SAMPLES)
        self.batch_size = check_integer("batch_size", self.batch_size, 1)
        self.warmup = check_integer("warmup", self.warmup, 0)
        self.seed = check_integer("seed", self.seed)
        self.verbose = bool(check_flag("verbose", self.verbose))
        check_writer(self.writer)
        check_best_by(self.best_by)
        self.best_by_record = FunctionRecord(self.best_by)
        if self.precision is not None:
            self.precision = check_number("precision", self.precision)
            if self.precision >= 1:
                raise ValueError(f"precision is a share of MMD², such as 0.15, but got {self.precision:g}.")
        if self.log is not None and not takes(self.log, 1, step=0):
            raise TypeError(f"log must be a function, called as log(scalars, step=step), but got {self.log!r}.")
        if not isinstance(self.tag, str) or not self.tag:
            raise ValueError(f"tag must be a name such as 'mmd', but got {self.tag!r}.")
        if self.images:
            importlib.import_module(".._show", __package__)  # Fails now if matplotlib is missing.

    def outputs(self) -> list[Output]:
        """Returns the console output, plus the outputs for `writer` and `log` if they are set."""
        outputs: list[Output] = [Console(self.tag, self.verbose)]
        outputs += [] if self.writer is None else [TensorBoardLog(self.writer, self.tag)]
        outputs += [] if self.log is None else [LogFunction(self.log, self.tag)]
        return outputs

    def deciding(self) -> dict[str, Any]:
        """The options that the history and the stop depend on."""
        names = ("every", "num_samples", "batch_size", "warmup", "seed", "precision")
        return {"stop": [describe(rule) for rule in self.rules], **{name: getattr(self, name) for name in names}}


_SHARE = 0.1  # The share of the run's time above which the monitor is worth tuning.
# The least evaluation time before advice is given. Less may be a one-off delay, or a run too short to matter.
_LEAST_SECONDS, _LEAST_EVALUATIONS = 2.0, 2


class TimeShare:
    """Measures the share of time spent evaluating. It skips the first evaluation, which pays for imports and caches."""

    def __init__(self, options: Options) -> None:
        self._options, self._spent, self._count = options, 0.0, 0
        self._since: float | None = None

    def add(self, started: float) -> str | None:
        """Records an evaluation that has just ended, and returns advice if evaluations take too much of the time."""
        now, options = time.perf_counter(), self._options
        if self._since is None:
            self._since = now
            return None
        self._spent, self._count = self._spent + now - started, self._count + 1
        share = self._spent / max(now - self._since, 1e-9)
        if share <= _SHARE or self._spent < _LEAST_SECONDS or self._count < _LEAST_EVALUATIONS:
            return None
        remedies = [
            *["precision=0.15, which draws fewer samples while the answer is plain"] * (options.precision is None),
            f"a larger every than {options.every}",
            f"a smaller num_samples than {options.num_samples}, which raises the noise floor",
            *["images=False"] * bool(options.images),
        ]
        return (
            f"evaluations have taken {share:.0%} of the run's time, {self._spent / self._count:.2g} s each. "
            f"These would help: {'; '.join(remedies)}."
        )


def check_against_reference(real: Any, given: ReferenceOptions) -> None:
    """Raises an error for a bad option, and for one that would be ignored because `real` is a `Reference` already."""
    asked = _checked_values(given)
    if not isinstance(real, Reference):
        return
    defaults = _checked_values({})
    own = {**vars(real._settings), **vars(real._reader.access)}
    for name in given:
        if name in own and asked[name] not in (defaults[name], own[name]):
            raise ValueError(f"real is a Reference, which has its own {name}. Pass {name}= to Reference instead.")


def _checked_values(given: ReferenceOptions) -> dict[str, Any]:
    """Returns the options by name, with their defaults filled in, in the form in which a `Reference` holds them."""
    checked = check_options(given, seed=0)
    return {**vars(checked.settings), **vars(checked.access), "thorough": checked.thorough}


def agreed_reference(build: Callable[[], Reference], options: Options, peers: Peers) -> tuple[Reference, Options]:
    """Builds the reference. With several ranks, each then takes rank 0's reference and rank 0's seed."""
    if peers.size == 1:
        return build(), options
    peers.meet()
    built: list[Reference] = []

    def prepare() -> tuple[dict[str, Any], Identity]:
        built.append(build())
        return options.deciding(), built[0]._identity

    (settings, identity), *others = peers.all_gather(prepare)
    for rank, (theirs, _) in enumerate(others, 1):
        shared = ("every", "num_samples", "warmup", "precision")
        if changes := differences(settings, {name: theirs[name] for name in shared}):
            raise ValueError(f"from rank 0 to rank {rank}, {' and '.join(changes)}. Pass every rank the same.")
    if peers.rank == 0 and not all(same_data(identity, theirs) for _, theirs in others):
        warn("the ranks hold different real data, and only rank 0's is used. Give every rank the whole set.")
    return from_rank_zero(lambda: built[0], built[0], peers), dataclasses.replace(options, seed=settings["seed"])


def from_rank_zero(build: Callable[[], Reference], like: Reference, peers: Peers) -> Reference:
    """Builds a reference on rank 0. The other ranks get a copy, with the functions and the device of `like`."""
    if peers.size == 1:
        return build()
    own: list[Reference] = []

    def send() -> dict[str, Any]:
        own.append(build())  # Rank 0 keeps its own, which has real rows for the critic.
        return own[0]._state()

    def receive() -> None:
        if peers.rank:
            own.append(Reference._from_state(state, like._reader, like._device))

    state = peers.run_on_rank_zero(send)
    peers.all_gather(receive)  # If one rank lacks a function, all ranks raise the error.
    return own[0]


def warn_of_weak_settings(reference: Reference, rule: ThresholdRule | None, num_samples: int) -> None:
    if rule is not None:
        floor = reference.noise_floor(num_samples, sigmas=rule.sigmas, safe=rule.safe)
        if rule.epsilon < floor:
            advice = "Raise epsilon, or use more groups of real rows."
            if reference._index.effective_groups is None:
                advice = floor_advice(
                    floor / (1 / reference.n + 1 / num_samples), rule.epsilon, reference.n, num_samples
                )
            warn(
                f"epsilon = {rule.epsilon:g} is under the noise floor: even a perfect generator would get a "
                f"bound of about {floor:.2g}. {advice}",
                NoiseFloorWarning,
            )
    if not reference._settings.thorough and reference.explained_variance < 0.1:
        warn(
            f"the components explain only {reference.explained_variance:.1%} of the real data's variance, so many "
            "faults can go unseen. Pass thorough=True, raise components=, or pass features=.",
            LowVarianceWarning,
        )
