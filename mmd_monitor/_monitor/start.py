"""What happens once, when a monitor is made: getting a reference, agreeing on it across ranks, and warning early."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from .._common.checks import warn
from .._common.storage import differences
from .._reference.calibration import floor_advice
from .._reference.identity import Identity, identity_of, same_data
from .._reference.options import ReferenceOptions, check_options
from .._reference.reference import Reference
from .._rules import ThresholdRule
from ..warnings import LowVarianceWarning, NoiseFloorWarning
from .options import Options
from .peers import Peers


def check_against_reference(real: Any, given: ReferenceOptions) -> None:
    """Raises an error for a bad option, and for one that would be ignored because `real` is a `Reference` already."""
    if not isinstance(real, Reference):
        check_options(given, seed=0)
        return
    asked, usual = check_options(given, seed=0), check_options({}, seed=0)
    values, defaults = (
        {**vars(each.settings), **vars(each.access), "thorough": each.thorough} for each in (asked, usual)
    )
    own = {**vars(real._settings), **vars(real._reader.access)}
    for name in given:
        if name in own and values[name] not in (defaults[name], own[name]):
            raise ValueError(f"real is a Reference, which has its own {name}. Pass {name}= to Reference instead.")


def agreed_reference(build: Callable[[], Reference], options: Options, peers: Peers) -> tuple[Reference, Options]:
    """Builds the reference. With several ranks, each then takes rank 0's reference and rank 0's seed."""
    if peers.size == 1:
        return build(), options
    peers.meet()
    built: list[Reference] = []

    def prepare() -> tuple[dict[str, Any], Identity]:
        built.append(build())
        return options.deciding(), identity_of(built[0])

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
            f"the components explain only {reference.explained_variance:.1%} of the real data's variance, so many faults "
            "can go unseen. Pass thorough=True, raise components=, or pass features=.",
            LowVarianceWarning,
        )
