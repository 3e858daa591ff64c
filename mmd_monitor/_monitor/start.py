"""What happens once, when a monitor is made: getting a reference, agreeing on it, and warning early."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from .._common.checks import check_flag, check_size, warn
from .._common.storage import differences
from .._reading.batches import Key
from .._reading.reader import Access, Reader
from .._reference.calibration import floor_advice
from .._reference.identity import Identity, same_data
from .._reference.reference import RealSide, Reference
from .._reference.scorer import Scorer
from .._reference.stored import scorer_from, state_of
from .._rules import ThresholdRule
from ..warnings import LowVarianceWarning, NoiseFloorWarning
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
    groups: Key = None
    condition: Key = None

    def check(self, real: Any) -> None:
        """Fails on a bad option, and on one that a ready `Reference` would ignore."""
        check_size("components", self.components, 1)
        check_size("slices", self.slices, 0)
        check_flag("thorough", self.thorough)
        if not isinstance(real, Reference):
            return
        scorer = RealSide.of(real).scorer
        own = {**vars(scorer.settings), **vars(scorer.reader.access)}
        for name, default in vars(Forwarded()).items():
            if getattr(self, name) not in (default, own[name]):
                raise ValueError(f"real is a Reference, which has its own {name}. Pass {name}= to Reference instead.")

    def reader(self, real: Any) -> Reader:
        """One with the functions that reading `real` takes."""
        if isinstance(real, Reference):
            return RealSide.of(real).scorer.reader
        return Reader(Access(self.features, self.key, self.labels, None, self.groups, self.condition))

    def real_side(self, real: Any, seed: int, **more: Any) -> RealSide:
        self.check(real)
        return RealSide.of(real, seed=seed, **more, **vars(self))


def agreed_reference(build: Callable[[], RealSide], options: Options, peers: Peers) -> tuple[RealSide, Options]:
    """Builds the reference, and has every rank take rank 0's, along with its seed."""
    if peers.size == 1:
        return build(), options
    peers.meet()
    built: list[RealSide] = []

    def prepare() -> tuple[dict[str, Any], Identity]:
        built.append(build())
        return options.deciding(), built[0].scorer.identity

    (settings, identity), *others = peers.all_gather(prepare)
    for rank, (theirs, _) in enumerate(others, 1):
        shared = ("every", "num_samples", "warmup", "precision")
        if changes := differences(settings, {name: theirs[name] for name in shared}):
            raise ValueError(f"from rank 0 to rank {rank}, {' and '.join(changes)}. Pass every rank the same.")
    if peers.rank == 0 and not all(same_data(identity, theirs) for _, theirs in others):
        warn("the ranks hold different real data, and only rank 0's is used. Give every rank the whole set.")
    own = built[0].scorer
    state = peers.run_on_rank_zero(lambda: state_of(own))
    real = built[0] if peers.rank == 0 else RealSide.of(scorer_from(state, own.reader, own.device))
    return real, dataclasses.replace(options, seed=settings["seed"])


def warn_of_weak_settings(scorer: Scorer, rule: ThresholdRule | None, num_samples: int) -> None:
    if rule is not None:
        floor = scorer.noise_floor(num_samples, rule.sigmas, rule.safe)
        if rule.epsilon < floor:
            advice = "Raise epsilon, or use more groups of real rows."
            if scorer.effective_groups is None:
                advice = floor_advice(floor / (1 / scorer.n + 1 / num_samples), rule.epsilon, scorer.n, num_samples)
            warn(
                f"epsilon = {rule.epsilon:g} is under the noise floor: even a perfect generator would get a "
                f"bound of about {floor:.2g}. {advice}",
                NoiseFloorWarning,
            )
    if not scorer.settings.thorough and scorer.explained_variance < 0.1:
        warn(
            f"the components explain only {scorer.explained_variance:.1%} of the real data's variance, so many faults "
            "can go unseen. Pass thorough=True, raise components=, or pass features=.",
            LowVarianceWarning,
        )
