"""Merges the evidence of axes and counted checks into a few findings, with the most likely cause first."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Hashable

from .._axes.family import COMPONENT, VALUE
from .._checks.check import FailedCheck, Part
from .._common.constants import CLOSE, LARGE_PART, SIGNIFICANT, TESTED, THIN
from .._compare.measurements import Measurements
from .._data.scaler import compression_at
from .._report import Finding
from .causes import (
    differ_without_classes,
    differ_without_gaps,
    explained_by,
    is_emptied_by_a_move,
    part_of,
    with_description,
    with_offsets,
    wrong_dependence,
)
from .evidence import Basis, Evidence

# When classes of digits are missing, the texture axes move about as much as the components. Noise and blur move them
# over five times as much. So below this ratio, a difference in texture counts as a side effect.
_TEXTURE_RATIO = 2
# Photographs of other classes move a texture axis by up to 0.04. Slight blur, noise or a checkerboard give over 0.4.
_FROM_CONTENT = 0.1
_STRETCHED = 1.5  # Neither noise nor a loss of modes makes a column's spread this many times as large.
_OVERLAP = 0.6  # A missing cluster is no fault of its own if this share of it lies in another missing part.
_TRIED_PARTS = 3  # The most parts that are tried as the cause of other findings. Each takes a few milliseconds.
_ORDERED_COLUMNS = 64  # This many findings about columns are put before their side effects, which bounds the time.


def find_causes(measured: Measurements, from_axes: list[Evidence]) -> tuple[Finding, ...]:
    """Makes one finding of all the evidence for one fault, and puts the most likely cause first."""
    if measured.classes is None or not (named := _named_classes(measured)):
        return _merged(measured, from_axes, measured.failed_checks)
    of_classes = list(measured.classes.findings.values())
    others = _merged(measured, *_without_effects_of_classes(measured, from_axes, named))
    # What remains is a fault of all classes. Only a collapse or copies matter more.
    return tuple(sorted([*others, *of_classes], key=lambda finding: finding.kind not in ("collapse", "copies")))


def _named_classes(measured: Measurements) -> list[int]:
    """The classes that are missing, or have a fault of their own."""
    assert measured.classes is not None
    assert measured.fitted.classes is not None
    missing = {name for each, _ in measured.failed_checks if each.axes == ("label",) for name in each.subjects}
    return [*measured.classes.findings, *(i for i, name in enumerate(measured.fitted.classes.names) if name in missing)]


def _without_effects_of_classes(
    measured: Measurements, from_axes: list[Evidence], named: list[int]
) -> tuple[list[Evidence], list[FailedCheck]]:
    """Drops what goes away without the `named` classes."""
    assert measured.classes is not None
    differing, others_vary = differ_without_classes(measured, named), measured.classes.others_vary(named)

    def stands(finding: Finding) -> bool:
        is_part = finding.kind == "missing" and not finding.axes
        return bool(finding.subjects) or not (is_part or (others_vary and finding.kind == "collapse"))

    failed = [check for check in measured.failed_checks if stands(check.finding)]
    own = {check.finding.axes for check in failed}  # These join their checks, and give them a chart.
    standing = (
        each
        for each in from_axes
        if each.finding.axes in own or each.axis in differing or (each.axis is None and differing)
    )
    return list(standing), failed


def _merged(measured: Measurements, from_axes: list[Evidence], failed: list[FailedCheck]) -> tuple[Finding, ...]:
    if not failed and (not from_axes or len(measured.axes) == 1):  # There is nothing to merge.
        return tuple(evidence.finding for evidence in from_axes if evidence.is_clear)
    if any(evidence.topic == "gaps" and evidence.is_clear for evidence in from_axes):
        from_axes, failed = _without_effects_of_gaps(measured, from_axes, failed)

    candidates = _by_subject(measured, _without_effects_of_offsets(measured, from_axes), failed)
    candidates = _in_order(measured, _without_effects_of_parts(measured, candidates))
    return tuple(_described(measured, evidence) for evidence in _without_side_effects(candidates))


def _by_subject(measured: Measurements, from_axes: list[Evidence], failed: list[FailedCheck]) -> list[Evidence]:
    """Joins each counted check with its own axes, and the other axes by their topics."""
    from_axes = with_offsets(measured, from_axes, failed)
    candidates = _from_checks(measured, failed, from_axes)
    if any(_is_stretched(measured, evidence) for evidence in from_axes):
        candidates = [each._replace(part=None) if each.basis is Basis.CLUSTERS else each for each in candidates]
    elif measured.modes is not None and not _is_in_few_columns(measured, from_axes):
        candidates = _with_lost_modes(measured, candidates)
    taken = {axis for evidence in candidates for axis in evidence.finding.axes}
    suspects = {evidence.finding.subjects for evidence in candidates}
    candidates += _by_topic([evidence for evidence in from_axes if evidence.finding.axes[0] not in taken], suspects)
    dependence = wrong_dependence(measured, from_axes)
    return candidates if dependence is None else [*candidates, dependence]


def _is_in_few_columns(measured: Measurements, from_axes: list[Evidence]) -> bool:
    """Whether most columns have the right distribution. A fault of the others empties clusters too."""
    spreads = measured.fitted.moments.spreads
    columns = {i for i, axis in enumerate(measured.axes) if axis.column is not None and spreads[i]}
    differing = sum(each.axis in columns for each in from_axes)
    return measured.fitted.has_columns and differing <= max(len(columns) / 2, 1)


def _is_stretched(measured: Measurements, evidence: Evidence) -> bool:
    """Whether a column varies so much more that this empties clusters, which then explain nothing."""
    if evidence.axis is None or measured.axes[evidence.axis].column is None or not evidence.moves_all_values:
        return False
    return bool(measured.values[evidence.axis].std() > _STRETCHED * measured.fitted.moments.spreads[evidence.axis])


def _with_lost_modes(measured: Measurements, from_checks: list[Evidence]) -> list[Evidence]:
    """Makes rare clusters a cause that no other fault can hide, unless a move of the samples explains them."""
    assert measured.modes is not None
    modes, marks = measured.modes
    clusters = next((each for each in from_checks if each.basis is Basis.CLUSTERS), None)
    others = [each for each in from_checks if each is not clusters]
    if clusters is None and (thin := modes.rare_part(modes.scores(marks), measured.independence, THIN, SIGNIFICANT)):
        clusters = _from_check(thin, [], thin.finding.share or 0.0)[0]
    if clusters is None or clusters.part is None or is_emptied_by_a_move(measured, clusters.part):
        return from_checks
    return [*others, clusters._replace(indirect=0, basis=Basis.LOST_MODES)]


def _without_side_effects(candidates: list[Evidence]) -> list[Evidence]:
    """Joins to the leading cause the evidence that any fault gives, and drops what may be chance."""
    clear = [evidence for evidence in candidates if evidence.is_clear]
    # A broken constraint says nothing about the distribution, unless the lag between its channels is wrong too.
    cause = next((each for each in clear if each.finding.kind != "constraint" or each.topic == "lag"), None)
    if cause is None:
        return clear
    side_effects = [evidence for evidence in candidates if _follows(evidence, cause)]
    joined = set(map(id, side_effects))
    return [_joined([cause, *side_effects]) if each is cause else each for each in clear if id(each) not in joined]


def _described(measured: Measurements, evidence: Evidence) -> Finding:
    """Returns the finding. If it is about a missing part without a name, it says where that part lies."""
    finding = evidence.finding
    part = part_of(measured, evidence) if _is_unnamed_part(finding) else None
    return finding if part is None else with_description(measured, finding, part)


def _without_effects_of_gaps(
    measured: Measurements, from_axes: list[Evidence], failed: list[FailedCheck]
) -> tuple[list[Evidence], list[FailedCheck]]:
    """Drops what wrong gaps may have caused, since a filled gap is smoother than the signal around it."""
    differing = differ_without_gaps(measured)
    gapped = {name for evidence in from_axes if evidence.topic == "gaps" for name in evidence.finding.subjects}

    def stands(evidence: Evidence) -> bool:
        is_level = evidence.aspect == "marginal" and evidence.finding.kind == "shift"
        is_apart = evidence.topic in ("gaps", "intervals") or evidence.aspect in ("custom", "labels")
        is_elsewhere = bool(gapped and evidence.finding.subjects) and gapped.isdisjoint(evidence.finding.subjects)
        return is_level or is_apart or is_elsewhere or evidence.axis in differing

    named = [check for check in failed if check.finding.kind != "missing" or check.finding.subjects]
    return list(filter(stands, from_axes)), named


def _without_effects_of_offsets(measured: Measurements, from_axes: list[Evidence]) -> list[Evidence]:
    """Drops the range and the texture of a channel that lies so far off that the scaling has compressed it."""

    def is_compressed(evidence: Evidence) -> bool:
        assert evidence.axis is not None
        axis, sides = measured.axes[evidence.axis], (measured.values, measured.fitted.index.values)
        if axis.role is not VALUE or axis.column is not None:
            return False
        generated, real = (float(compression_at(side[evidence.axis].median())) for side in sides)
        return generated > real

    far = {each.finding.subjects for each in from_axes if each.axis is not None and is_compressed(each)}

    def stands(evidence: Evidence) -> bool:
        is_detail = evidence.topic == "texture" or evidence.finding.kind == "spread"
        return not (far and is_detail and evidence.finding.subjects in (*far, ()))

    return list(filter(stands, from_axes))


def _from_checks(measured: Measurements, failed: list[FailedCheck], from_axes: list[Evidence]) -> list[Evidence]:
    """Returns the evidence of each failed check, with the axes that measure the same thing."""
    by_name = {evidence.finding.axes[0]: evidence for evidence in from_axes}
    by_subjects: dict[tuple[str, ...], list[Evidence]] = defaultdict(list)
    for evidence in from_axes:
        by_subjects[evidence.finding.subjects].append(evidence)
    missing_share: dict[tuple[str, ...], float] = defaultdict(float)
    for finding, _ in failed:
        missing_share[finding.subjects] += (finding.share or 0.0) * (finding.kind == "missing")

    found = []
    for check in failed:
        finding = check.finding
        evidence, own = _from_check(check, by_subjects[finding.subjects], missing_share[finding.subjects])
        own = [by_name[axis] for axis in finding.axes if axis in by_name] + own
        if finding.kind == "missing" and finding.subjects:
            columns = (e.axis for e in own if e.axis is not None and measured.axes[e.axis].lists_values)
            evidence = evidence._replace(axis=next(columns, None))
        found.append(_with_axes(evidence, own))
    return found


def _from_check(check: FailedCheck, alike: list[Evidence], missing_share: float) -> tuple[Evidence, list[Evidence]]:
    """Returns the evidence of one check, and which of the axes with the same subjects say the same."""
    finding, part = check
    evidence = Evidence(finding, finding.share or 0.0, clarity=TESTED, part=part, basis=Basis.CHECK)
    if finding.kind != "missing":  # A shifted column breaks constraints too, so they are indirect.
        same = [each for each in alike if _says_the_same(each.finding, finding)]
        # Channels that break an order, or are no longer equal, also follow each other less closely.
        lags = [each for each in alike if each.topic == "lag" and each.is_clear]
        return evidence._replace(indirect=1, topic="lag" if lags else None), same + lags
    if finding.subjects:
        same = [each for each in alike if each.aspect != "custom" and not each.moves_all_values]
        return evidence._replace(strength=missing_share), same
    # A missing share p gives an MMD² of at most 2p². Any gross fault empties some clusters.
    return Evidence(finding, 2 * missing_share**2, indirect=1, part=part, basis=Basis.CLUSTERS), []


def _with_axes(evidence: Evidence, own: list[Evidence]) -> Evidence:
    finding = dataclasses.replace(evidence.finding, axes=tuple(dict.fromkeys(each.finding.axes[0] for each in own)))
    strength = max([evidence.strength, *(each.strength for each in own if each.is_clear)])
    return evidence._replace(finding=finding, strength=strength)


def _says_the_same(first: Finding, second: Finding) -> bool:
    """Whether two findings about one subject are of one kind, and count about the same samples."""
    return first.kind == second.kind and math.isclose(first.share or 0.0, second.share or 0.0, rel_tol=0.2)


def _by_topic(from_axes: list[Evidence], suspects: set[tuple[str, ...]]) -> list[Evidence]:
    """Joins the evidence of each topic. `suspects` are the subjects that have failed a counted check."""
    topics: dict[Hashable, list[Evidence]] = defaultdict(list)
    for evidence in from_axes:
        topics[evidence.topic].append(evidence)
    joined = []
    for topic, members in topics.items():
        # Once a topic is known to differ, a tested account of it need not allow for all the other axes.
        if topic in suspects or any(member.is_clear for member in members):
            members = [m._replace(is_clear=m.is_clear or m.clarity == TESTED) for m in members]
        # A column's own distribution comes before its dependence on other columns, since it moves that too.
        members.sort(key=lambda m: (not m.is_clear, m.indirect, not m.matters, -m.strength * m.clarity))
        peers = (m for m in members if (m.is_clear, m.indirect) == (members[0].is_clear, members[0].indirect))
        joined.append(_joined(members)._replace(strength=max(peer.strength for peer in peers)))
    return joined


def _without_effects_of_parts(measured: Measurements, candidates: list[Evidence]) -> list[Evidence]:
    """Joins to each finding about a part of the data the findings that go away when that part is left out."""
    parts = sorted(
        filter(_is_about_a_part, candidates), key=lambda each: (each.basis is not Basis.CHECK, -each.priority)
    )
    for cause in parts[:_TRIED_PARTS]:
        others = [each for each in candidates if _may_be_an_effect(each, cause)]
        if others and any(each is cause for each in candidates) and (part := part_of(measured, cause)):
            gone = explained_by(measured, part, sorted({each.axis for each in others if each.axis is not None}))
            effects = [each for each in others if each.axis in gone or _lies_within(measured, each, part)]
            candidates = _with_effects(candidates, cause, effects)
    return candidates


def _is_about_a_part(evidence: Evidence) -> bool:
    is_share = evidence.finding.kind in ("missing", "outliers") and evidence.finding.share
    return evidence.is_clear and bool(evidence.part or is_share)


def _may_be_an_effect(evidence: Evidence, cause: Evidence) -> bool:
    """A check that names its fault, and an axis that the user has named, always keep their own findings."""
    if evidence.basis is Basis.CORRELATIONS:  # A few samples cannot move a correlation. Many are a symptom of it.
        return cause.finding.kind == "missing"
    return (
        evidence is not cause
        and evidence.is_clear
        and evidence.basis is not Basis.CHECK
        and evidence.aspect != "custom"
    )


def _with_effects(candidates: list[Evidence], cause: Evidence, effects: list[Evidence]) -> list[Evidence]:
    """Returns the candidates with `effects` joined to `cause`, which gets the highest of their priorities."""
    members, taken = [cause, *effects], set(map(id, effects))
    joined = _joined(members)._replace(indirect=min(each.indirect for each in members))
    joined = joined.with_priority(max(each.priority for each in members))
    return [joined if each is cause else each for each in candidates if id(each) not in taken]


def _lies_within(measured: Measurements, evidence: Evidence, part: Part) -> bool:
    """Whether the evidence is about a missing part without a name that mostly lies in `part`."""
    own = part_of(measured, evidence) if _is_unnamed_part(evidence.finding) else None
    if own is None or own.real is None or part.real is None:
        return False
    return bool(part.real[own.real].double().mean() >= _OVERLAP)


def _is_unnamed_part(finding: Finding) -> bool:
    return finding.kind == "missing" and not finding.subjects and finding.share is not None


def _in_order(measured: Measurements, candidates: list[Evidence]) -> list[Evidence]:
    """Sorts the evidence by its priority, except that a finding about columns comes before its side effects."""
    coverage = max((e.strength for e in candidates if e.aspect == "coverage"), default=0.0)
    for i, evidence in enumerate(candidates):
        # Behind an encoder, size alone decides, since one class of photographs can seem to have a tone.
        is_slight = evidence.clarity != TESTED if measured.embedding is None else evidence.strength < _FROM_CONTENT
        may_follow = evidence.topic == "texture" and is_slight and not evidence.finding.counted
        if may_follow and evidence.strength < _TEXTURE_RATIO * coverage:
            candidates[i] = evidence._replace(indirect=COMPONENT.indirect + 1)

    def is_about_columns(e: Evidence) -> bool:
        is_column = e.aspect == "marginal" and not e.indirect and e.matters and measured.fitted.has_columns
        return e.is_clear and (is_column or e.basis is Basis.CORRELATIONS)

    columns = sorted(filter(is_about_columns, candidates), key=lambda e: -e.priority)[:_ORDERED_COLUMNS]

    def key(evidence: Evidence) -> tuple[int, float, bool, float]:
        cause = next((column for column in columns if _may_cause(column, evidence)), None)
        urgency, priority = _urgency(evidence), evidence.priority
        if cause is not None:
            urgency, priority = 0, min(priority, cause.priority)
        return urgency, priority, cause is None, evidence.finding.share or 0.0

    return sorted(candidates, key=key, reverse=True)


def _urgency(evidence: Evidence) -> int:
    """A collapse matters most, and then the loss of a large part of the data. Any other fault is one of detail."""
    finding = evidence.finding
    if finding.kind == "collapse":
        return 3
    if finding.kind != "missing" or (finding.share or 0) < LARGE_PART:
        return 0
    return {Basis.CHECK: 2, Basis.LOST_MODES: 1}.get(evidence.basis, 0)


def _may_cause(column: Evidence, other: Evidence) -> bool:
    """Whether a finding about columns is a likely cause of `other`, however much stronger that is."""
    if other.finding.kind == "collapse" and not other.finding.subjects:  # Only rounding makes samples equal.
        return column.moves_all_values and column.finding.kind == "shape"
    if other.basis is Basis.CHECK or other.finding.kind == "constraint":
        is_large = column.basis is Basis.CORRELATIONS or (column.moves_all_values and column.strength >= CLOSE)
        return is_large and not set(column.finding.subjects).isdisjoint(other.finding.subjects)
    return other.indirect > 0 and other.basis is not Basis.CORRELATIONS


def _follows(other: Evidence, cause: Evidence) -> bool:
    """Whether `other` is likely a side effect of the leading `cause`."""
    if other is cause or other.basis is Basis.CHECK or other.finding.kind == "constraint":
        return False
    if other.basis is Basis.CORRELATIONS:
        return False
    if other.basis is Basis.EMBEDDING:
        return _explains_embedding(cause, other)
    return _axis_follows(other, cause)


def _explains_embedding(cause: Evidence, other: Evidence) -> bool:
    if other.part is not None:
        return cause.finding.kind == "missing"
    # A fault in the pixels must not hide that the images may show the wrong things too.
    is_in_pixels = cause.topic == "texture" and cause.part is None
    return not other.is_clear or (other.indirect > 0 and not is_in_pixels)


def _axis_follows(other: Evidence, cause: Evidence) -> bool:
    if cause.finding.kind in ("noise", "smooth", "tone", "spread"):
        # These change how much a channel varies within a sample, and how closely channels follow each other.
        is_range = other.finding.kind == "spread" and other.clarity != TESTED and other.aspect != "custom"
        is_lag = other.topic == "lag" and other.strength < cause.strength
        if is_lag or (is_range and "texture" in (cause.topic, other.topic)):
            return True
    if cause.finding.kind == "constraint" and other.topic == "texture" and not other.finding.subjects:
        return other.finding.kind in ("texture", "outliers")  # When equal channels part, their mean varies less.
    return other.indirect > 0 or not other.is_clear


def _joined(members: list[Evidence]) -> Evidence:
    """Returns the first member with the axes of all members. Its finding is `counted` if any member's is."""
    first = members[0]
    if len(members) == 1:
        return first
    axes = tuple(dict.fromkeys(axis for member in members for axis in member.finding.axes))
    counted = any(member.finding.counted for member in members)
    return first._replace(finding=dataclasses.replace(first.finding, axes=axes, counted=counted))
