"""What happens once, when a monitor is made: getting a reference, agreeing on it, and warning early."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from .._checks import check_flag, check_size, warn
from .._data.fields import Key
from .._mistakes import Mistakes
from .._reference import Reference, reference_of, scorer_of
from .._rules import ThresholdRule
from .._scoring.calibration import floor_advice
from .._scoring.identity import Identity, same_data
from .._scoring.scorer import Scorer
from .._state import differences
from ..warnings import NoiseFloorWarning
from .options import Options
from .peers import Peers


@dataclasses.dataclass
class Forwarded:
    """The options that a monitor or a callback passes on to `Reference`, with their defaults."""

    components: int = 2
    slices: int = 0
    features: Any = None
    key: Key = None
    thorough: bool | None = None
    labels: Key = None

    def check(self, real: Any) -> None:
        """Fails on a bad option, and on one that a ready `Reference` would ignore."""
        check_size("components", self.components, 1)
        check_size("slices", self.slices, 0)
        check_flag("thorough", self.thorough)
        if not isinstance(real, Reference):
            return
        own = {**vars(scorer_of(real).settings), **vars(scorer_of(real).encoder)}
        for name, default in vars(Forwarded()).items():
            if getattr(self, name) not in (default, own[name]):
                raise ValueError(f"real is a Reference, which has its own {name}. Pass {name}= to Reference instead.")

    def reference(self, real: Any, seed: int, device: Any = None, max_stream: int = 1_000_000) -> Reference:
        self.check(real)
        if isinstance(real, Reference):
            return real
        return Reference(real, seed=seed, device=device, max_stream=max_stream, **vars(self))


def agreed_reference(build: Callable[[], Reference], options: Options, peers: Peers) -> tuple[Reference, Options]:
    """Builds the reference, and has every rank take rank 0's, along with its seed."""
    if peers.size == 1:
        return build(), options
    peers.meet()
    built: list[Reference] = []

    def prepare() -> tuple[dict[str, Any], Identity]:
        built.append(build())
        return options.deciding(), scorer_of(built[0]).identity

    (settings, identity), *others = peers.each(prepare)
    for rank, (theirs, _) in enumerate(others, 1):
        shared = ("every", "num_samples", "warmup", "precision")
        if changes := differences(settings, {name: theirs[name] for name in shared}):
            raise ValueError(f"from rank 0 to rank {rank}, {' and '.join(changes)}. Pass every rank the same.")
    if peers.rank == 0 and not all(same_data(identity, theirs) for _, theirs in others):
        warn("the ranks hold different real data, and only rank 0's is used. Give every rank the whole set.")
    own = scorer_of(built[0])
    state = peers.first(own.state)
    reference = built[0] if peers.rank == 0 else reference_of(Scorer.from_state(state, own.encoder, own.device))
    return reference, dataclasses.replace(options, seed=settings["seed"])


def warn_of_weak_settings(reference: Reference, rule: ThresholdRule | None, num_samples: int) -> None:
    if rule is not None:
        floor = reference.noise_floor(num_samples, sigmas=rule.sigmas, safe=rule.safe)
        if rule.epsilon < floor:
            constant = floor / (1 / reference.n + 1 / num_samples)
            warn(
                f"epsilon = {rule.epsilon:g} is under the noise floor: even a perfect generator would get a "
                f"bound of about {floor:.2g}. {floor_advice(constant, rule.epsilon, reference.n, num_samples)}",
                NoiseFloorWarning,
            )
    if not scorer_of(reference).settings.thorough:
        Mistakes().low_variance(reference.explained_variance)
