"""Setting a monitor up: its options, its reference on all ranks, and early warnings about its settings."""

import dataclasses
import importlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from .._common.checks import MIN_SAMPLES, check_flag, check_integer, check_number, check_size, takes, warn
from .._common.stored import differences
from .._explain.report import notes_on_real
from .._model.calibration import floor_advice
from .._model.identity import Identity
from .._model.options import ReferenceOptions, check_options
from .._model.setup import refit_on_principal_axes
from .._reference import Reference, fitted_of, reference_of
from .._report import Report
from .._rules import Rule, ThresholdRule, describe
from .._store.references import from_state, state_of
from ..warnings import NoiseFloorWarning
from .logs import Console, LogFunction, Output
from .peers import Peers
from .tensorboard import TensorBoardLog, check_writer

BestBy = Literal["score", "bound"] | Callable[[Report], float] | None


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
        if self.best_by not in (None, "score", "bound") and not takes(self.best_by, 1):
            kind = ValueError if isinstance(self.best_by, str) else TypeError
            raise kind(f"best_by must be 'score', 'bound' or a function of a report, but got {self.best_by!r}.")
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
            *["pass precision=0.15, which draws fewer samples while the answer is clear"] * (options.precision is None),
            f"set every above {options.every}",
            f"set num_samples below {options.num_samples}, which raises the noise floor",
            *["pass images=False"] * bool(options.images),
        ]
        return (
            f"evaluations have taken {share:.0%} of the run's time, {self._spent / self._count:.2g} s each. "
            f"To save time, do one of these: {'; '.join(remedies)}."
        )


def check_against_reference(real: Any, given: ReferenceOptions) -> None:
    """Raises an error for a bad option, and for one that would be ignored because `real` is a `Reference` already."""
    asked = _checked_values(given)
    if not isinstance(real, Reference):
        return
    if given.get("holdout") is not None:
        raise ValueError("real is a Reference, which is already fitted. Pass holdout= to Reference instead.")
    defaults = _checked_values({})
    own = {**vars(fitted_of(real).settings), **vars(fitted_of(real).reader.access)}
    for name in given:
        if name in own and asked[name] not in (defaults[name], own[name]):
            raise ValueError(f"real is a Reference, which has its own {name}. Pass {name}= to Reference instead.")


def _checked_values(given: ReferenceOptions) -> dict[str, Any]:
    """Returns the options by name, with their defaults filled in, in the form in which a `Reference` holds them."""
    checked = check_options(given, seed=0)
    return {**vars(checked.settings), **vars(checked.access), "thorough": given.get("thorough")}


def build_reference(real: Any, options: ReferenceOptions, seed: int, on_principal_axes: bool = False) -> Reference:
    """Returns the reference of a run. With `on_principal_axes`, it has the paper's axes, whatever the options say."""
    if isinstance(real, Reference):
        return reference_of(refit_on_principal_axes(fitted_of(real))) if on_principal_axes else real
    options = {**options, "thorough": False, "holdout": None} if on_principal_axes else options
    return Reference(real, seed=seed, **options)


def agreed_reference(build: Callable[[], Reference], options: Options, peers: Peers) -> tuple[Reference, Options]:
    """Builds the reference. With several ranks, each then takes rank 0's reference and rank 0's seed."""
    if peers.size == 1:
        return build(), options
    peers.meet()
    built: list[Reference] = []

    def prepare() -> tuple[dict[str, Any], Identity]:
        built.append(build())
        return options.deciding(), Identity.of(fitted_of(built[0]))

    (settings, identity), *others = peers.all_gather(prepare)
    for rank, (theirs, _) in enumerate(others, 1):
        shared = ("every", "num_samples", "warmup", "precision")
        if changes := differences(settings, {name: theirs[name] for name in shared}):
            raise ValueError(f"from rank 0 to rank {rank}, {' and '.join(changes)}. Pass every rank the same.")
    if peers.rank == 0 and not all(identity.has_data_of(theirs) for _, theirs in others):
        warn("the ranks hold different real data, and only rank 0's is used. Give every rank the whole set.")
    return from_rank_zero(lambda: built[0], built[0], peers), dataclasses.replace(options, seed=settings["seed"])


def from_rank_zero(build: Callable[[], Reference], like: Reference, peers: Peers) -> Reference:
    """Builds a reference on rank 0. The other ranks get a copy, with the functions and the device of `like`."""
    if peers.size == 1:
        return build()
    own: list[Reference] = []

    def send() -> dict[str, Any]:
        own.append(build())  # Rank 0 keeps its own, which has real rows for the critic.
        return state_of(fitted_of(own[0]))

    def receive() -> None:
        if peers.rank:
            own.append(reference_of(from_state(state, fitted_of(like).reader, fitted_of(like).device)))

    state = peers.run_on_rank_zero(send)
    peers.all_gather(receive)  # If one rank lacks a function, all ranks raise the error.
    return own[0]


def check_epsilon(reference: Reference, rule: ThresholdRule | None, num_samples: int) -> None:
    """Warns if even a perfect generator could not meet the rule."""
    if rule is None:
        return
    floor = reference.noise_floor(num_samples, sigmas=rule.sigmas, safe=rule.safe)
    if rule.epsilon >= floor:
        return
    advice = " ".join(["Raise epsilon, or use more groups of real rows.", *notes_on_real(fitted_of(reference))])
    if fitted_of(reference).index.groups is None:
        advice = floor_advice(floor / (1 / reference.n + 1 / num_samples), rule.epsilon, reference.n, num_samples)
    warn(
        f"epsilon = {rule.epsilon:g} is under the noise floor: even a perfect generator would get a "
        f"{'safe ' * rule.safe}bound of about {floor:.2g}. {advice}",
        NoiseFloorWarning,
    )
