"""`mmd-monitor compare`."""

import dataclasses
import errno
import importlib
import json
import os
import sys
from argparse import Namespace
from contextlib import suppress
from typing import Any

import torch

from .._common.progress import shown_in_logs
from .._compare.influence import Contest
from .._compare.metrics import AllFeatures, RealFeatures, real_features
from .._data.encoder import Encoder
from .._data.functions import Access
from .._explain.report import evaluate
from .._model.fitted import Fitted
from .._monitor.history import by_score
from .._reference import Reference, fitted_of, reference_of
from .._report import RankedCandidate, Report, messages
from .._rules import ThresholdRule, rule_bound
from .._store.envelope import is_reference, read_state
from .._store.references import from_saved
from . import BadInput, Problems, about, in_words, tell
from .files import SAMPLES, Opener

_FIGURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_PAGES = (".html", ".htm")
Metrics = dict[str, float]
_REMEMBERED = ("size", "labels", "condition")  # A saved reference needs these to read generated files.
_FOR_RECORDINGS = ("window", "time", "sample_rate")
_READING_OPTIONS = {
    "key": "It names an entry of a .npz or .pt file.",
    "size": "It applies to a folder of images.",
    "decimal": "It applies to a CSV whose numbers leave the decimal mark open.",
    "dates": "It applies to a CSV whose dates leave the order of day and month open.",
    "header": "It applies to a CSV.",
    "encoding": "It applies to a CSV.",
}


def run(options: Namespace) -> int:
    """Returns the exit status. A bad generated file, or an output that cannot be written, loses no other result."""
    _check_paths(options)
    opener, problems = Opener(options), Problems()
    with shown_in_logs():
        with about("--features"):
            encoder = None if options.features is None else Encoder(options.features)
        with about(options.real):
            reference = _loaded(opener, encoder) if is_reference(options.real) else _built(opener, encoder)
        fitted = fitted_of(reference)
        if options.save:
            with problems.survived(options.save):
                reference.save(options.save)
        contest, metrics = _compare_each(fitted, opener, problems)
        if not contest.reports:
            return 2
        _write_pictures(fitted, contest, options, problems)

    results = [(path, contest.reports[path]) for path in options.generated if path in contest.reports]
    if is_whole := len(results) == len(options.generated):
        _tell_of_unused_options(opener)
    has_ranking = len(options.generated) > 1 and fitted.scored.are_known
    _print_results(results, contest if has_ranking else None, metrics, options)
    passes = [_passes(path, report, reference, options) for path, report in results]
    return int(not all(passes)) if is_whole and not problems.count else 2


def _compare_each(fitted: Fitted, opener: Opener, problems: Problems) -> tuple[Contest, dict[str, Metrics]]:
    options, contest, metrics, real = opener.options, Contest(fitted), {}, None
    if options.metrics:
        with problems.survived(options.real):
            real = _prepared_for_metrics(fitted)
    for path in filter(os.path.exists, dict.fromkeys(options.generated)):
        with problems.survived(path):
            fitted.reader.warnings.forget()  # Each file gets its own warnings.
            data, to_show = opener.open(path, fitted.reader), bool(options.plot or options.html)
            features = AllFeatures(fitted.reader.schema)  # The metrics use what the comparison has computed.
            contest.add(path, evaluate(fitted, data, *[features.add] * (real is not None), to_show=to_show))
            if real is not None:
                metrics[path] = real.metrics(features.blocks())
    return contest, metrics


def _write_pictures(fitted: Fitted, contest: Contest, options: Namespace, problems: Problems) -> None:
    assert contest.best is not None
    best, name = contest.best
    if options.plot:
        from .._show.figures import plot_diagnostics

        with problems.survived(options.plot):
            plot_diagnostics(fitted, best).savefig(options.plot)
    if options.html:
        from .._show.page import write_page

        with problems.survived(options.html):
            ranking = contest.ranking() if len(contest.reports) > 1 else ()
            write_page(options.html, fitted, best, name, ranking, real_samples=options.real_samples)


def _tell_of_unused_options(opener: Opener) -> None:
    for name, use in _READING_OPTIONS.items():
        if getattr(opener.options, name) is not None and name not in opener.used:
            tell(f"--{name} has no effect on these files. {use}")
    if opener.options.real_samples and not opener.options.html:
        tell("--real-samples has no effect without --html.")


def _print_results(
    results: list[tuple[str, Report]], contest: Contest | None, metrics: dict[str, Metrics], options: Namespace
) -> None:
    ranked = {} if contest is None else {entry.name: entry for entry in contest.ranking()}
    if options.json:
        objects = [_as_object(path, report, ranked.get(path), metrics.get(path)) for path, report in results]
        _print(json.dumps(objects, indent=2))
    else:
        _print("\n\n".join([_as_text(results, ranked, len(options.generated) > 1), *_metrics_table(metrics)]))


def _print(text: str) -> None:
    try:
        print(text, flush=True)
    except OSError as error:
        with suppress(OSError, ValueError):  # Python flushes once more as it exits, and would print a traceback.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError) or error.errno == errno.EINVAL:  # The latter is Windows' form of it.
            raise BrokenPipeError from error
        raise BadInput(f"standard output: {in_words(error)}") from error


def _check_paths(options: Namespace) -> None:
    """Rejects bad paths early, so that they do not fail after the slow comparison."""
    inputs = list(filter(os.path.exists, [options.real, *options.generated]))
    for path in [options.real, *options.generated]:
        if path not in inputs:
            problem = f"{path}: there is no such file or folder. Check the path."
            if path == options.real or (len(inputs) == 1 and path == options.generated[-1]):
                raise BadInput(problem)  # Nothing is left to compare.
            tell(problem)
    if options.holdout is not None and not os.path.exists(options.holdout):
        raise BadInput(f"{options.holdout}: there is no such file or folder. Check the path.")
    _check_outputs(options, [*inputs, *filter(None, [options.holdout])])


def _check_outputs(options: Namespace, inputs: list[str]) -> None:
    outputs = list(filter(None, [options.plot, options.html, options.save]))
    for path in outputs:
        if not os.path.isdir(os.path.dirname(path) or "."):
            raise BadInput(f"{path}: its folder does not exist. Make it first.")
        if os.path.exists(path) and any(os.path.samefile(path, given) for given in inputs):
            raise BadInput(f"{path}: this would overwrite an input. Choose another name.")
    if len(set(map(os.path.realpath, outputs))) < len(outputs):
        raise BadInput(f"{outputs[-1]}: two outputs have this name. Give each its own.")
    if options.save and os.path.exists(options.save) and not is_reference(options.save):
        raise BadInput(f"{options.save}: --save would overwrite this, which is no reference. Choose another name.")
    for path, what, endings in ((options.plot, "figure", _FIGURES), (options.html, "page", _PAGES)):
        if path is None:
            continue
        if not path.lower().endswith(endings):  # It may be a file of samples that was meant as an input.
            raise BadInput(f"{path}: a {what}'s name must end in one of {', '.join(endings)}.")
        with about(path):
            importlib.import_module(".._show", __package__)  # This fails now if matplotlib is missing.


def _keys(options: Namespace) -> dict[str, Any]:
    names = options.condition
    return {"key": SAMPLES, "labels": options.labels, "condition": names[0] if names and len(names) == 1 else names}


def _device(has_encoder: bool) -> torch.device | None:
    """An encoder runs on a GPU if there is one. All else is quick enough on the CPU."""
    return torch.device("cuda") if has_encoder and torch.cuda.is_available() else None


def _built(opener: Opener, encoder: Encoder | None) -> Reference:
    options, holdout = opener.options, None
    if options.holdout is not None:
        with about(options.holdout):
            holdout = opener.open(options.holdout, None)
    data = opener.open(options.real, None)  # It comes last, since generated files are read by its conventions.
    given = {"groups": options.groups, "kind": options.kind, "features": encoder, "holdout": holdout, **_keys(options)}
    given |= {name: getattr(options, name) for name in _FOR_RECORDINGS}
    reference = Reference(data, device=_device(encoder is not None), seed=options.seed or 0, **given)
    remembered = {name: getattr(options, name) for name in _REMEMBERED}
    return reference_of(
        dataclasses.replace(fitted_of(reference), file_options={**remembered, "conventions": opener.conventions})
    )


def _loaded(opener: Opener, encoder: Encoder | None) -> Reference:
    """Loads a saved reference, and fills in the options that it remembers."""
    options, content = opener.options, read_state(opener.options.real)
    saved = content.get("command", {})
    opener.conventions = saved.get("conventions", {})
    for name in _REMEMBERED:
        then, now = saved.get(name), getattr(options, name)
        if now is None:
            setattr(options, name, then)
            opener.used.add(name)  # The user has not passed it, and needs no word about it.
        elif then not in (None, now):
            if name == "size":
                raise ValueError(
                    f"this reference was saved with --size {then}. Leave it out, or give the real data itself."
                )
            tell(f"{options.real}: this reference was saved with --{name} {then}, and {now} is used in its place.")

    device = _device(content.get("encoder") is not None)
    fitted = from_saved(content, Access(encoder, device=device, **_keys(options)))
    if (encoder := fitted.reader.access.encoder) is not None:
        options.features, options.kind = encoder.name, None if options.kind == "images" else options.kind
    if options.holdout is not None:
        raise ValueError("a saved reference has its holdout set, if any. Leave out --holdout, or give the real data.")
    if options.groups and fitted.index.effective_groups is None:
        raise ValueError("this reference was saved without --groups. Give the real data itself.")
    for name in ("kind", *_FOR_RECORDINGS):
        if (given := getattr(options, name)) not in (None, getattr(fitted.settings, name)):
            flag = name.replace("_", "-")
            raise ValueError(f"this reference was saved without --{flag} {given}. Give the real data itself.")
    if options.seed not in (None, fitted.settings.seed):
        tell(f"--seed has no effect on a saved reference. This one was made with --seed {fitted.settings.seed}.")
    if options.check and not fitted.settings.thorough:
        raise ValueError("this reference has only the paper's axes, so --check has no verdict. Give the real data.")
    return reference_of(fitted)


def _prepared_for_metrics(fitted: Fitted) -> RealFeatures:
    features = real_features(fitted)
    if len(fitted.reader.schema.feature_shape) > 1:
        tell("the metrics are of the raw values, and not comparable with FID. For photographs, pass --features.")
    return features


def _meets_epsilon(path: str, report: Report, reference: Reference, epsilon: float) -> bool:
    """Applies the monitor's rule, and says why the samples fail."""
    rule = ThresholdRule(epsilon)
    if rule([report]) is not None:
        return True
    if (bound := rule_bound(rule, report)[0]) >= epsilon:
        floor = reference.noise_floor(report.axes[report.worst].m, safe=True)
        noise = f" With so few samples, even a perfect generator gets about {floor:.2g}." * (floor > epsilon / 2)
        tell(f"{path}: the safe bound, {bound:.3g}, is not under epsilon = {epsilon:g}.{noise}")
    else:
        tell(f"{path}: --epsilon fails, although the bound is under it. {messages(report.failed_checks)}")
    return False


def _passes(path: str, report: Report, reference: Reference, options: Namespace) -> bool:
    """Applies --epsilon and --check, and says why the samples fail."""
    passes = options.epsilon is None or _meets_epsilon(path, report, reference, options.epsilon)
    if options.check and report.verdict == "different":
        tell(f"{path}: --check fails, since the samples are different from the real data. {messages(report.findings)}")
        passes = False
    return passes


def _as_object(
    path: str, report: Report, ranked: RankedCandidate | None, metrics: dict[str, float] | None
) -> dict[str, Any]:
    return {
        "path": path,
        **report.to_dict(),
        "tied": None if ranked is None else ranked.tied,
        "rank_p_value": None if ranked is None else ranked.p_value,
        "metrics": metrics,
    }


def _as_text(results: list[tuple[str, Report]], ranked: dict[str, RankedCandidate], named: bool) -> str:
    """`ranked` is empty if the reference is too old to test for ties."""
    if not named:
        return str(results[0][1])
    tied = {path for path, entry in ranked.items() if entry.tied}
    ranking = [f"{'rank':>4}  {'score':>8}  {'±':>8}  {'bound':>8}  {'copied':>6}  {'verdict':17}  path"]
    for rank, (path, report) in enumerate(sorted(results, key=lambda result: by_score(result[1])), 1):
        place = "1=" if path in tied and len(tied) > 1 else f"{rank} "
        figures = f"{report.score:8.4f}  {report.score_std:8.5f}  {report.upper:8.4f}  {report.copied or 0:6.0%}"
        ranking.append(f"{place:>5} {figures}  {report.verdict or '-':17}  {path}")
    if len(tied) > 1:
        ranking.append("The files marked 1= are tied: their scores differ by no more than sampling noise.")
    elif not ranked:
        ranking.append("Ties are not marked, since this reference was saved by an early release.")
    return "\n\n".join([*(f"{path}\n{report}" for path, report in results), "\n".join(ranking)])


def _metrics_table(metrics: dict[str, dict[str, float]]) -> list[str]:
    """Returns the table as the only item of a list, which is empty without metrics."""
    if not metrics:
        return []
    header = "  ".join(f"{name:>9}" for name in next(iter(metrics.values())))
    rows = ("  ".join([*(f"{value:9.4g}" for value in values.values()), path]) for path, values in metrics.items())
    return ["\n".join([f"{header}  path", *rows])]
