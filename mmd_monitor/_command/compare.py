"""`mmd-monitor compare`."""

from __future__ import annotations

import importlib
import json
import os
from argparse import Namespace
from typing import Any

from .._common.progress import shown_in_logs
from .._monitor.ranking import by_score
from .._reference.reference import Reference
from .._report import Report, messages
from .errors import BadInput, about, tell
from .files import SAMPLES, is_reference, opened

_FIGURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def run(options: Namespace) -> int:
    """Returns the exit status."""
    _check_paths(options)
    with shown_in_logs():
        with about(options.real):
            reference = _reference(options)
        if options.save:
            with about(options.save):
                reference.save(options.save)
        reports = []
        for path in options.generated:
            with about(path):
                reports.append(reference.compare(opened(path, options, reference._reader.schema)))
        results = list(zip(options.generated, reports, strict=True))
        if options.plot:
            _plot(reference, min(results, key=lambda result: by_score(result[1]))[0], options)

    print(json.dumps([_as_object(*result) for result in results], indent=2) if options.json else _as_text(results))
    return 0 if options.epsilon is None else _exit_status(results, reference, options.epsilon)


def _check_paths(options: Namespace) -> None:
    """Rejects bad paths early, so that they do not fail after the slow comparison."""
    for path in [options.real, *options.generated]:
        if not os.path.exists(path):
            raise BadInput(f"{path}: there is no such file or folder. Check the path.")
    for path in filter(None, [options.plot, options.save]):
        if not os.path.isdir(os.path.dirname(path) or "."):
            raise BadInput(f"{path}: its folder does not exist. Make it first.")
        if os.path.exists(path) and any(os.path.samefile(path, given) for given in [options.real, *options.generated]):
            raise BadInput(f"{path}: this would overwrite an input. Choose another name.")
    if options.save and os.path.exists(options.save) and not is_reference(options.save):
        raise BadInput(f"{options.save}: --save would overwrite this, which is no reference. Choose another name.")
    if options.plot:
        if not options.plot.lower().endswith(_FIGURES):
            raise BadInput(f"{options.plot}: a figure's name must end in one of {', '.join(_FIGURES)}.")
        with about(options.plot):
            importlib.import_module(".._compare.figures", __package__)  # This fails now if matplotlib is missing.


def _reference(options: Namespace) -> Reference:
    names = options.condition
    keys = {"key": SAMPLES, "labels": options.labels, "condition": names[0] if names and len(names) == 1 else names}
    if not is_reference(options.real):
        data = opened(options.real, options, None)
        return Reference(data, thorough=True, groups=options.groups, kind=options.kind, seed=options.seed, **keys)
    reference = Reference.load(options.real, **keys)
    if options.groups and reference._index.effective_groups is None:
        raise ValueError("this reference was saved without --groups. Give the real data itself.")
    if options.kind not in (None, reference._settings.kind):
        raise ValueError(f"this reference was saved without --kind {options.kind}. Give the real data itself.")
    if not reference._settings.thorough:
        tell(f"{options.real}: this reference has only the default axes, which miss a lot. Give the real data itself.")
    return reference


def _plot(reference: Reference, path: str, options: Namespace) -> None:
    with about(options.plot):
        reference.plot(opened(path, options, reference._reader.schema)).savefig(options.plot)


def _exit_status(results: list[tuple[str, Report]], reference: Reference, epsilon: float) -> int:
    for path, report in results:
        if report.upper >= epsilon:
            floor = reference.noise_floor(report.axes[report.worst].m)
            noise = f" With so few samples, even a perfect generator gets about {floor:.2g}." * (floor > epsilon / 2)
            tell(f"{path}: the bound, {report.upper:.3g}, is not under epsilon = {epsilon:g}.{noise}")
        elif report.failed_checks:
            tell(f"{path}: the bound is under epsilon, but a counted check fails. {messages(report.failed_checks)}")
    return int(any(report.upper >= epsilon for _, report in results))


def _as_object(path: str, report: Report) -> dict[str, Any]:
    """Returns `report.to_dict()` and the path. "faults" and "readings" repeat finding messages for older programs."""
    return {
        "path": path,
        **report.to_dict(),
        "faults": [finding.message for finding in report.failed_checks],
        "readings": {axis: finding.message for finding in report.findings for axis in finding.axes},
    }


def _as_text(results: list[tuple[str, Report]]) -> str:
    if len(results) == 1:
        return str(results[0][1])
    ranking = [f"{'rank':>4}  {'score':>8}  {'bound':>8}  {'copied':>6}  path"]
    for rank, (path, report) in enumerate(sorted(results, key=lambda result: by_score(result[1])), 1):
        ranking.append(f"{rank:4}  {report.score:8.4f}  {report.upper:8.4f}  {report.copied or 0:6.0%}  {path}")
    return "\n\n".join([*(f"{path}\n{report}" for path, report in results), "\n".join(ranking)])
