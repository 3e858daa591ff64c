"""Setting a monitor up: its options, its reference on all ranks, and early warnings about its settings."""

from __future__ import annotations

import dataclasses
import functools
import importlib
import inspect
import math
import numbers
import operator
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch

from .._common.checks import MIN_SAMPLES, check_flag, check_integer, check_number, check_size, takes, warn
from .._common.stored import differences
from .._model.calibration import floor_advice
from .._model.identity import Identity
from .._model.options import ReferenceOptions, check_options
from .._reference import Reference
from .._report import Report
from .._rules import Rule, ThresholdRule, describe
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
    defaults = _checked_values({})
    own = {**vars(real._settings), **vars(real._reader.access)}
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
        return real._on_principal_axes() if on_principal_axes else real
    options = {**options, "thorough": False} if on_principal_axes else options
    return Reference(real, seed=seed, **options)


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
        return own[0]._state()

    def receive() -> None:
        if peers.rank:
            own.append(Reference._from_state(state, like._reader, like._device))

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
    advice = " ".join(["Raise epsilon, or use more groups of real rows.", *reference._notes])
    if reference._index.effective_groups is None:
        advice = floor_advice(floor / (1 / reference.n + 1 / num_samples), rule.epsilon, reference.n, num_samples)
    warn(
        f"epsilon = {rule.epsilon:g} is under the noise floor: even a perfect generator would get a "
        f"{'safe ' * rule.safe}bound of about {floor:.2g}. {advice}",
        NoiseFloorWarning,
    )


# What a function holds in a longer list, or behind more references than this, is data and no setting.
_MOST_ITEMS, _DEEPEST = 32, 7


def check_best_by(best_by: Any) -> None:
    if isinstance(best_by, str) and best_by not in ("score", "bound"):
        raise ValueError(f"best_by must be 'score', 'bound' or a function of a report, but got {best_by!r}.")
    if not (best_by is None or isinstance(best_by, str) or takes(best_by, 1)):
        raise TypeError(f"best_by must be 'score', 'bound' or a function of a report, but got {best_by!r}.")


class FunctionRecord:
    """Tells whether `best_by` is the function that a stored run had.

    Only a changed function values the stored best report again. To do so always would be wrong for one that reads more
    than the report, such as the current validation loss. So the function's code is compared, and the plain values that
    it reads. A value that has changed during the run is no setting, and is left out.
    """

    def __init__(self, best_by: BestBy) -> None:
        self._function, self._varying = best_by, set[str]()
        self._first = dict(_outline(best_by))

    def state(self) -> dict[str, int | None]:
        now = dict(_outline(self._function))
        places = {**self._first, **now}
        self._varying |= {place for place in places if self._first.get(place) != now.get(place)}
        return {**places, **dict.fromkeys(sorted(self._varying))}

    def resume(self, stored: Mapping[str, int | None]) -> bool:
        """Returns whether the function is the same as in `stored`, which is a result of `state`."""
        self._varying |= {place for place, checksum in stored.items() if checksum is None}
        return all(stored.get(place) in (None, checksum) for place, checksum in self._first.items())


def _outline(value: Any, place: str = "", names: tuple[str, ...] = ()) -> Iterator[tuple[str, int]]:
    """Yields the place and a checksum of each piece of code and each plain value that a function holds.

    Args:
        names: The names that the function's code uses. An object's other attributes do not matter.
    """
    if type(value) in (torch.Tensor, np.ndarray) and math.prod(value.shape) <= _MOST_ITEMS:
        value = value.tolist()
    is_plain = value is None or isinstance(value, str | bytes | numbers.Number | operator.attrgetter)
    yield place, zlib.crc32((ascii(value) if is_plain else type(value).__name__).encode())
    if place.count("/") < _DEEPEST:
        parts, names = _parts_of(value, names, is_root=not place)
        for name, part in parts.items():
            yield from _outline(part, f"{place}/{name}", names)


def _parts_of(value: Any, names: tuple[str, ...], is_root: bool) -> tuple[Mapping[Any, Any], tuple[str, ...]]:
    """Returns what a value holds, and the names that matter within that."""
    if inspect.iscode(value):
        return {"code": value.co_code, "names": " ".join(value.co_names), **dict(enumerate(value.co_consts))}, names
    if inspect.isfunction(value):
        return _parts_of_function(value), _names_in(value)
    if inspect.ismethod(value):
        return {"method": value.__func__, "self": value.__self__}, _names_in(value)
    if isinstance(value, functools.partial):
        return {"function": value.func, "arguments": value.args, **value.keywords}, _names_in(value.func)
    if isinstance(value, list | tuple | dict) and len(value) <= _MOST_ITEMS:
        return value if isinstance(value, dict) else dict(enumerate(value)), names
    if not hasattr(value, "__dict__") or inspect.ismodule(value) or inspect.isclass(value):
        return {}, names
    call = inspect.getattr_static(value, "__call__", None) if is_root else None
    names += _names_in(call)
    return {"": call, **{name: part for name, part in vars(value).items() if name in names}}, names


def _parts_of_function(function: Any) -> dict[str, Any]:
    own = {"code": function.__code__, "defaults": function.__defaults__}
    try:
        variables = inspect.getclosurevars(function)
    except ValueError:  # It names a variable that has no value yet.
        return own
    return {**variables.globals, **variables.nonlocals, **(function.__kwdefaults__ or {}), "": own}


def _names_in(function: Any) -> tuple[str, ...]:
    return tuple(getattr(getattr(function, "__code__", None), "co_names", ()))
