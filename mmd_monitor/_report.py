"""Results as data: a report with its verdict, findings, bands and score, a ranking, and scores of samples."""

from __future__ import annotations

import functools
import math
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from statistics import NormalDist, fmean
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

from ._common.checks import check_number, listed
from ._common.constants import (
    CLOSE,
    FEW_PATTERNS,
    KERNEL_WEIGHT,
    LEAST_DIVERSITY,
    LOW_DIVERSITY,
    MILD_OVERFIT,
    NEGLIGIBLE,
    OVERFIT,
    PLAINLY_COPIED,
    SIGNIFICANT,
    TIED,
)
from ._estimate import Estimate

if TYPE_CHECKING:
    from jinja2 import Environment
    from torch import Tensor  # The command's --help imports this module, and must not wait for torch.

AspectName = Literal["embedding", "coverage", "fidelity", "texture", "marginal", "labels", "custom"]
FindingKind = Literal[
    "shift",
    "spread",
    "shape",
    "dependence",
    "missing",
    "outliers",
    "constraint",
    "collapse",
    "copies",
    "overfit",
    "noise",
    "smooth",
    "tone",
    "texture",
    "labels",
    "other",
]

Verdict = Literal["indistinguishable", "close", "different"]

_PRINTED_ROWS = 6  # A printed report shows this many findings and axes, so that it can be read at a glance.
_PRINTED_CLASSES = 12  # That is all classes of most small data sets.
# The rank test has two bandwidths, and needs a shift this many times as large as a t-test would.
_TESTS_OF_AN_AXIS, _INEFFICIENCY = 2, 1.05
_FLOOR_POWER = 3  # An axis with half the noise is the worst one about an eighth as often.
_QUOTED = 3  # A line in a log quotes this many findings.
_WIDEST_BAND = 10  # The largest natural logarithm of the factor between the score and the end of its band.
# The aspects of a report that does not list them, such as one that a user builds. Any other name is "marginal".
_ASPECT_BY_NAME = {
    "coverage": re.compile(r"(pc|slice|region)\d+|value"),
    "fidelity": re.compile(r"residual\d*|nearest|isolation|outliers|.*\|others"),
    "labels": re.compile(r"label|label_fit|class=.*"),
}
# An embedding's score follows the MMD² on all dimensions, and what the user has asked to watch. The other aspects would
# mislead: featureless samples lie near the centre of the features, which distances to real rows reward.
_SCORED_ON_EMBEDDINGS = ("embedding", "labels", "custom")
_UNCORRELATED = re.compile(r"pc\d+|residual")  # The paper's axes that measure orthogonal parts of a sample.


@dataclass(frozen=True)
class Finding:
    """One thing that is wrong with the generated samples.

    Attributes:
        kind: The type of fault, such as "shift", "missing" or "constraint".
        subjects: The names of the columns, channels, classes, extra axes or constraints that it is about, if any.
        message: One sentence for a person. Its wording may change between releases, so programs should not parse it.
        share: The share of the samples that have the fault, or of the real rows that are missing. It is None for a
            fault that has no share, such as a shift.
        axes: The names of the axes that show it, starting with the one that it was read from.
        counted: Whether a counted check found it. It then rules out convergence, however low the bound is.
    """

    kind: FindingKind
    subjects: tuple[str, ...]
    message: str
    share: float | None = None
    axes: tuple[str, ...] = ()
    counted: bool = False


@dataclass(frozen=True)
class Aspect:
    """The mean over the axes that watch one quality of the samples, such as their texture, with unweighted kernels.

    Attributes:
        mmd2: The mean of the axes' MMD², which is the unbiased MMD² of their mean kernel.
        std: The mean of their standard errors. It is at least the error of the mean, however the axes are correlated.
    """

    mmd2: float
    std: float

    def lower(self, sigmas: float = 3) -> float:
        """MMD² − sigmas · std."""
        return self.mmd2 - check_number("sigmas", sigmas, allow_zero=True) * self.std

    def upper(self, sigmas: float = 3) -> float:
        """MMD² + sigmas · std."""
        return self.mmd2 + check_number("sigmas", sigmas, allow_zero=True) * self.std


class ClassFigures(NamedTuple):
    """One class's samples against the real rows of that class.

    Attributes:
        samples: Their number.
        distance: The MMD² between the two, on the leading principal components. It is about 0 for a perfect generator.
            Like `diversity`, it is None if either side has fewer than four.
        diversity: Their variety over that of the real class.
        copied: The share of them that are near copies of real rows, or 0 if chance explains that.
    """

    samples: int
    distance: float | None
    diversity: float | None
    copied: float


class ClassTable(Mapping[str, ClassFigures]):
    """The figures of all classes in one array, since a history may hold thousands for each evaluation."""

    def __init__(self, places: dict[str, int], figures: Iterable[float]) -> None:
        self.places, self.figures = places, array("d", figures)  # Class by class, with NaN for None.

    def __getitem__(self, name: str | int) -> ClassFigures:
        start = len(ClassFigures._fields) * self.places[str(name)]
        samples, *optional, copied = self.figures[start : start + len(ClassFigures._fields)]
        distance, diversity = (None if math.isnan(each) else each for each in optional)
        return ClassFigures(int(samples), distance, diversity, copied)

    def __iter__(self) -> Iterator[str]:
        return iter(self.places)

    def __len__(self) -> int:
        return len(self.places)

    def __repr__(self) -> str:
        return repr(dict(self))

    def __hash__(self) -> int:  # The default of a dataclass's field must have a hash.
        return hash(tuple(self.places))


_NO_CLASSES = ClassTable({}, ())


def score_of(report: Report, sigmas: float = 0) -> float:
    """The geometric mean of the aspects, in which halving any one counts the same. A low diversity raises it.

    Each aspect is first raised by `sigmas` errors.
    """
    terms = {name: max(aspect.mmd2 + sigmas * aspect.std, 0) for name, aspect in report._scored_aspects.items()}
    if "labels" in terms:  # The axes see a class only by its share of the real rows.
        terms["labels"] += report._class_distance or 0.0
    mean = math.exp(fmean(math.log(term + NEGLIGIBLE) for term in terms.values()))
    diversity = 1.0 if report.diversity is None else report.diversity
    return mean * LOW_DIVERSITY / min(max(diversity, LEAST_DIVERSITY), LOW_DIVERSITY)


def log_slope(mmd2: float, std: float) -> float:
    """How fast an aspect's term in the logarithm of the score grows with its MMD².

    It is the mean slope over one standard error to each side, since near zero the slope changes within that range.
    """
    mmd2, std = max(mmd2, 0), max(std, NEGLIGIBLE / 1000)
    return math.log((mmd2 + std + NEGLIGIBLE) / (max(mmd2 - std, 0) + NEGLIGIBLE)) / (2 * std)


@dataclass(frozen=True)
class Report:
    """The result of one comparison of generated with real samples. `print(report)` gives a summary.

    Attributes:
        axes: The estimate on each axis, by name.
        step: The training step, or None outside a monitor.
        copied: The estimated share of generated samples that are near copies of real rows. None with `thorough=False`.
        findings: Everything that was found to be wrong, with the most likely cause first.
        p_value: The chance that a perfect generator would look at least this different, over all axes together.
            None with `thorough=False`.
        diversity: The samples' variety over that of the real data. It is about 1 for a perfect generator, and near 0
            after a collapse. Noise does not lower it. None with `thorough=False`.
        exact_copies: The number of samples that equal a real row, or 0 if chance explains them. None with
            `thorough=False`, and for recordings.
        overfit: The share of the samples that lie nearer to a training row than chance explains, or 0 if that is not
            significant. None without `holdout`.
        classes: With `labels`, each class's own figures, by its name. Otherwise it is empty.
        critic: The estimate on the output of a network that was trained to tell the two sides apart, if one was. It is
            not part of `axes` or `upper`.
        critic_note: What that network relied on. If one was wanted and none could be trained, the reason for that.
        planned_samples: The monitor's `num_samples` if this evaluation stopped sampling early, and else None.
        notes: Sentences about the limits of this comparison, such as recordings that were too short to be compared.
    """

    axes: dict[str, Estimate]
    step: int | None = None
    copied: float | None = None
    _: KW_ONLY
    findings: tuple[Finding, ...] = field(default=(), repr=False, compare=False)
    p_value: float | None = field(default=None, compare=False)
    diversity: float | None = field(default=None, compare=False)
    exact_copies: int | None = field(default=None, repr=False, compare=False)
    overfit: float | None = field(default=None, compare=False)
    classes: Mapping[str, ClassFigures] = field(default=_NO_CLASSES, repr=False, compare=False)
    critic: Estimate | None = None
    critic_note: str | None = field(default=None, repr=False, compare=False)
    planned_samples: int | None = field(default=None, repr=False, compare=False)
    notes: tuple[str, ...] = field(default=(), repr=False, compare=False)
    _aspect_names: tuple[str, ...] | None = field(default=None, repr=False, compare=False)  # One for each axis.
    _score_std: float | None = field(default=None, repr=False, compare=False)  # Measured, on the thorough axes.
    # The number of independent rows that the real rows are worth, if they have groups or repeats.
    _independent: float | None = field(default=None, repr=False, compare=False)
    _independent_samples: float | None = field(default=None, repr=False, compare=False)  # Likewise, of windows.
    # The mean over the samples of their class's distance, as far as that is beyond chance.
    _class_distance: float | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        """The findings of copies and of overfitting follow from their figures, so that the two always agree."""
        findings = [finding for finding in self.findings if not _follows_from_a_figure(finding)]
        place = int(any(each.kind == "collapse" for each in findings[:1]) and (self.diversity or 0) < FEW_PATTERNS)
        if self.overfit is not None and self.overfit >= MILD_OVERFIT:
            nearer = f"{self.overfit:.0%} of the samples lie nearer to the training rows than chance explains"
            counted = self.overfit >= OVERFIT
            message = f"The generator has overfitted{'' if counted else ' a little'}: {nearer}."
            findings.insert(
                place if counted else len(findings), Finding("overfit", (), message, self.overfit, (), counted)
            )
        if self.copied is not None and self.copied >= PLAINLY_COPIED:
            message = f"{self.copied:.0%} of the samples are near copies of real rows."
            findings.insert(place, Finding("copies", (), message, self.copied, counted=True))
        object.__setattr__(self, "findings", tuple(findings))

    @functools.cached_property
    def worst(self) -> str:
        """The name of the axis with the largest MMD² + 3·std."""
        return max(self.axes, key=lambda name: self.axes[name].upper())

    @functools.cached_property
    def upper(self) -> float:
        """The bound: the largest MMD² + 3·std over the axes. It is infinite if the samples held NaN or infinity."""
        return max(estimate.upper() for estimate in self.axes.values())

    @property
    def failed_checks(self) -> tuple[Finding, ...]:
        """The findings that rule out convergence, however low the bound is."""
        return tuple(finding for finding in self.findings if finding.counted)

    @property
    def verdict(self) -> Verdict | None:
        """Whether the samples differ from the real data. It is None with `thorough=False`, which has no p-value.

        "indistinguishable" means that `p_value` is at least 0.01. "close" means that it is lower, but `upper` is under
        0.005. If neither holds, or if a counted check fails, the verdict is "different".
        """
        if self.p_value is None:
            return None
        if self.failed_checks:
            return "different"
        if self.p_value >= SIGNIFICANT:
            return "indistinguishable"
        return "close" if self.upper < CLOSE else "different"

    @property
    def aspects(self) -> dict[str, Aspect]:
        """The mean MMD² of the axes of each aspect, by name. Only the aspects that have axes are present.

        The names are "embedding", "coverage", "fidelity", "texture", "marginal", "labels" and "custom".
        """
        members: dict[str, list[Estimate]] = {name: [] for name in get_args(AspectName)}
        for axis, aspect in self._aspect_of.items():
            members[aspect].append(self.axes[axis])
        return {
            name: Aspect(fmean(e.mmd2 / e._weight for e in own), fmean(e.std / e._weight for e in own))
            for name, own in members.items()
            if own
        }

    @functools.cached_property
    def score(self) -> float:
        """One figure for comparing checkpoints on one reference. Lower is better. It is infinite if `upper` is."""
        return score_of(self)

    @functools.cached_property
    def score_std(self) -> float:
        """The standard error of `score`.

        The thorough axes measure it, with the correlation between axes. Otherwise it follows from the axes' own errors:
        the paper's components are taken to be uncorrelated, and any other axis to be fully correlated.
        """
        if self._score_std is not None:
            return self._score_std
        if not math.isfinite(score := self.score):
            return math.inf
        aspects, counts = self._scored_aspects, Counter(self._aspect_of.values())
        uncorrelated, others = list[float](), list[float]()
        for axis, name in self._aspect_of.items():
            if name not in aspects:
                continue
            slope = log_slope(aspects[name].mmd2, aspects[name].std) / len(aspects) / counts[name]
            errors = uncorrelated if self.copied is None and _UNCORRELATED.fullmatch(axis) else others
            errors.append(slope * self.axes[axis].std / self.axes[axis]._weight)
        return score * (math.hypot(*uncorrelated) + sum(others))

    def to_dict(self) -> dict[str, Any]:
        """The report as strict JSON values: dicts, lists, strings, numbers, booleans and None. Infinity is None."""
        findings = [{**vars(f), "subjects": list(f.subjects), "axes": list(f.axes)} for f in self.findings]
        return {
            "step": self.step,
            "verdict": self.verdict,
            "p_value": self.p_value,
            "score": _finite(self.score),
            "score_std": _finite(self.score_std),
            "upper": _finite(self.upper),
            "worst": self.worst,
            "diversity": self.diversity,
            "copied": self.copied,
            "exact_copies": self.exact_copies,
            "overfit": self.overfit,
            "classes": {name: figures._asdict() for name, figures in self.classes.items()},
            "findings": findings,
            "notes": list(self.notes),
            "aspects": {name: _band(aspect) for name, aspect in self.aspects.items()},
            "axes": {name: _band(estimate) for name, estimate in self.axes.items()},
            "critic": None if self.critic is None else _band(self.critic),
        }

    def _repr_html_(self) -> str:
        """The report as a notebook shows it."""
        return render("report.html", report=self, words=in_words(self), most=_PRINTED_ROWS)

    def __str__(self) -> str:
        words = in_words(self)
        lines = [words.verdict, *(f"- {finding.message}" for finding in self.findings[:_PRINTED_ROWS])]
        if len(self.findings) > _PRINTED_ROWS:
            lines.append(f"- {len(self.findings) - _PRINTED_ROWS} more. report.findings has them all.")
        lines += [*filter(None, [words.could_be_missed]), *(f"Note: {note}" for note in self.notes)]
        against_floor = f", against a noise floor of about {words.floor:.2g}" if words.floor else ""
        lines += [
            "",
            words.sizes,
            f"bound {self.upper:.3g} on the worst axis{against_floor}",
            f"score {with_error(self.score, self.score_std)}, where lower is better",
        ]
        lines += _optional_lines(self)
        aspects = dict(sorted(self.aspects.items(), key=lambda item: -item[1].mmd2))
        axes = dict(sorted(self.axes.items(), key=lambda item: -item[1].upper())[:_PRINTED_ROWS])
        width = max(map(len, ["aspect", *aspects, *axes]))
        return "\n".join(
            [*lines, *_class_table(self), "", *_table("aspect", aspects, width), "", *_table("axis", axes, width)]
        )

    @property
    def _scored_aspects(self) -> dict[str, Aspect]:
        """The aspects that make up the score."""
        aspects = self.aspects
        if "embedding" not in aspects:
            return aspects
        return {name: aspect for name, aspect in aspects.items() if name in _SCORED_ON_EMBEDDINGS}

    @property
    def _aspect_of(self) -> dict[str, str]:
        """The aspect that each axis belongs to."""
        return dict(zip(self.axes, self._aspect_names or map(_aspect_by_name, self.axes), strict=True))


def _follows_from_a_figure(finding: Finding) -> bool:
    return finding.kind in ("copies", "overfit") and not finding.subjects and finding.share is not None


@dataclass(frozen=True)
class RankedCandidate:
    """One entry of `Reference.rank`.

    Attributes:
        name: The candidate's key.
        report: Its comparison with the real data.
        p_value: The chance of so large a gap to the first candidate, if the two were equally good. It allows for the
            number of candidates. The first candidate has 1.
    """

    name: str
    report: Report
    p_value: float

    @property
    def tied(self) -> bool:
        """Whether it may be as good as the first candidate, which is when `p_value` is at least 0.05."""
        return self.p_value >= TIED

    def __repr__(self) -> str:
        score = with_error(self.report.score, self.report.score_std)
        return f"RankedCandidate({self.name!r}, score={score}, verdict={self.report.verdict!r}, tied={self.tied})"


class Event(NamedTuple):
    """A turn in a training run.

    Attributes:
        step: The first evaluation that showed it.
        kind: "collapse" if variety or modes were lost, "divergence" if the samples became much worse in another way,
            "memorisation" if they became copies or overfitted, and "recovery" once none of that holds any more.
        message: One sentence for a person.
    """

    step: int
    kind: Literal["collapse", "divergence", "memorisation", "recovery"]
    message: str

    def __str__(self) -> str:
        return f"{self.kind} at step {self.step}: {self.message}"


@dataclass(frozen=True, eq=False)
class SampleScores:
    """The result of `Reference.sample_scores`. Each field is a tensor on the CPU.

    Attributes:
        generated: One value for each sample. It is higher if the sample is less like the real data.
        real: One value for each real row, in the order of the real data. It is higher if the samples miss that row's
            part of the data more. It is NaN if the row is not scored.
        copy_of: For each sample, the position of the real row that it copies, or −1. With `thorough=False`, it is
            always −1.
        starts: With `window`, the position of each generated window's first step, and else None.

    With `window`, a sample is a window, and a position counts the steps of all recordings, or the rows of their table.
    `real` has each window's value at the position of its first step.
    """

    generated: Tensor
    real: Tensor
    copy_of: Tensor
    starts: Tensor | None = None


def score_band(report: Report) -> tuple[float, float, float]:
    """The score between the ends of its band, which has three standard errors to each side on a logarithmic scale."""
    score = report.score
    factor = math.exp(min(3 * report.score_std / score, _WIDEST_BAND)) if math.isfinite(score) else 1.0
    return score / factor, score, score * factor


def copy_penalty(report: Report) -> float:
    """What a ranking adds to the score or the bound, since a generator that memorises would otherwise come first."""
    copied, overfit = report.copied or 0.0, report.overfit or 0.0
    return max(copied * (copied >= PLAINLY_COPIED), overfit * (overfit >= OVERFIT))


def with_error(value: float, error: float) -> str:
    """Writes a score or an MMD² and its standard error. Five decimals show the error of the lowest scores."""
    return f"{value:.5f} ± {error:.5f}"


def messages(findings: Sequence[Finding]) -> str:
    """The first few findings as one line for a log."""
    more = f" There are {len(findings)} findings in all." if len(findings) > _QUOTED else ""
    return " ".join(finding.message for finding in findings[:_QUOTED]) + more


def what_was_watched(report: Report) -> str:
    """For a report on the paper's axes, a space and a sentence that names them. For any other, an empty text."""
    if report.copied is not None:
        return ""
    return f" Only {listed(report.axes)} watched (thorough=False), so copies and many other faults would go unseen."


class Words(NamedTuple):
    """What every form of a report says beside its findings."""

    verdict: str
    could_be_missed: str  # It is empty unless no difference was found.
    sizes: str
    floor: float


def in_words(report: Report) -> Words:
    worst, count = report.axes[report.worst], len(report.axes)
    sizes = f"{worst.m:,} generated and {worst.n:,} real samples on {count} {'axes' if count > 1 else 'axis'}"
    has_passed = not report.findings and report.verdict in (None, "indistinguishable")
    return Words(
        _verdict_in_words(report),
        _what_could_be_missed(report) if has_passed else "",
        sizes if report.step is None else f"step {report.step}: {sizes}",
        _noise_floor(report),
    )


def render(template: str, **content: Any) -> str:
    """Fills one of the HTML templates. Every value is escaped, so a user's names stay text."""
    return _templates().get_template(template).render(content).strip()


@functools.cache
def _templates() -> Environment:
    from jinja2 import Environment, PackageLoader

    templates = Environment(loader=PackageLoader("mmd_monitor"), autoescape=True, trim_blocks=True, lstrip_blocks=True)
    templates.filters["shorten"] = _shortened
    templates.globals.update(with_error=with_error, class_rows=class_rows)
    return templates


def _shortened(value: object, longest: int) -> str:
    text = str(value)  # A subclass of `str` could claim to be safe as HTML.
    return str.__str__(text) if len(text) <= longest else f"{text[: longest // 2]}…{text[-longest // 2 :]}"


def _verdict_in_words(report: Report) -> str:
    if report.p_value is None:
        if report.findings:
            return "The samples differ from the real data."
        return f"No clear difference was found.{what_was_watched(report)}"
    p_value = f"p = {report.p_value:.2g}" if report.p_value >= 1e-4 else "p < 0.0001"
    if report.verdict == "indistinguishable":
        return f"The samples are indistinguishable from the real data ({p_value})."
    if report.verdict == "close":
        return f"The samples are close to the real data on every axis, but a difference remains ({p_value})."
    if report.p_value >= SIGNIFICANT:
        return f"The samples are different from the real data in a way that the p-value misses ({p_value})."
    return f"The samples are different from the real data ({p_value})."


def _what_could_be_missed(report: Report) -> str:
    """Names the shift on one axis that the test finds in four of five comparisons."""
    worst, normal = report.axes[report.worst], NormalDist()
    level = SIGNIFICANT * (1 - KERNEL_WEIGHT) / 2 / _TESTS_OF_AN_AXIS / len(report.axes)
    sigmas = -normal.inv_cdf(level) + normal.inv_cdf(0.8)
    n, m = report._independent or worst.n, report._independent_samples or worst.m
    shift = _INEFFICIENCY * sigmas * math.sqrt(1 / n + 1 / m)
    return f"With this many samples, a shift of up to about {shift:#.2g} standard deviations could have been missed."


def _noise_floor(report: Report) -> float:
    """Approximates `Reference.noise_floor` in closed form, since its simulation takes too long for every report.

    Without a difference, an axis's MMD² is about s·(E − 1), where s is its noise and E is exponentially distributed.
    Its standard error is then s·√(2E − 1). The floor is the bound at the median of the largest E over the axes.
    """
    estimates = report.axes.values()
    noises = [math.sqrt(2 * max(e._tau_x, 0.0)) * (1 / e.n + 1 / e.m) for e in estimates]
    if report._independent is not None and report._independent < report.axes[report.worst].n:
        noises = [math.sqrt(max(e.second_order, 0.0)) for e in estimates]  # With groups, n and m do not give it.
    if not (largest := max(noises)):
        return 0.0
    count = sum((noise / largest) ** _FLOOR_POWER for noise in noises)  # The axes that can be the worst.
    typical = max(-math.log(1 - 0.5 ** (1 / count)), 1.0)
    return largest * (typical - 1 + 3 * math.sqrt(2 * typical - 1))


def _aspect_by_name(axis: str) -> str:
    return next((aspect for aspect, pattern in _ASPECT_BY_NAME.items() if pattern.fullmatch(axis)), "marginal")


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _band(value: Aspect | Estimate) -> dict[str, float | None]:
    band = {"mmd2": value.mmd2, "std": value.std, "lower": value.lower(), "upper": value.upper()}
    return {name: _finite(number) for name, number in band.items()}


def _table(title: str, rows: Mapping[str, Aspect | Estimate], width: int) -> list[str]:
    def figure(value: float) -> str:
        return f"{value:.4f}" if abs(value) < 10 else f"{value:.1f}"  # A weighted kernel can reach 100.

    cells = [(title, "MMD²", "bound"), *((name, figure(v.mmd2), figure(v.upper())) for name, v in rows.items())]
    return [f"{name:{width}}  {mmd2:>8}  {bound:>8}" for name, mmd2, bound in cells]


def _optional_lines(report: Report) -> list[str]:
    lines = []
    if report.diversity is not None:
        lines.append(f"diversity {report.diversity:.2f}, where the real data has 1")
    if report.copied is not None:
        exact = f", and {exactly_copied(report.exact_copies)}" if report.exact_copies else ""
        lines.append(f"copied {report.copied:.0%}{exact}")
    if report.overfit is not None:
        lines.append(f"overfit {report.overfit:.0%}, against the holdout set")
    if report.critic is not None:
        lines.append(f"critic MMD² {report.critic.mmd2:.4f}, with bound {report.critic.upper():.4f}")
    return lines


def exactly_copied(count: int) -> str:
    return (
        f"{count:,} samples are exact copies of real rows" if count > 1 else "1 sample is an exact copy of a real row"
    )


def class_rows(report: Report, most: int) -> list[tuple[str, ...]]:
    """The cells of the table of classes. Of too many classes, it has the named ones and then the most distant."""
    classes, named = report.classes, {name for finding in report.findings for name in finding.subjects}
    shown = set(sorted(classes, key=lambda name: (name not in named, -(classes[name].distance or 0.0)))[:most])

    def cell(value: float | None, form: str) -> str:
        return "-" if value is None else format(value, form)

    return [
        (name, f"{own.samples:,}", cell(own.distance, ".4f"), cell(own.diversity, ".2f"), f"{own.copied:.0%}")
        for name, own in classes.items()
        if name in shown
    ]


def _class_table(report: Report) -> list[str]:
    if not (rows := class_rows(report, _PRINTED_CLASSES)):
        return []
    width, more = max(len("class"), *(len(row[0]) for row in rows)), len(report.classes) - len(rows)
    cells = [("class", *ClassFigures._fields), *rows]
    lines = ["  ".join([name.ljust(width), *(each.rjust(9) for each in figures)]) for name, *figures in cells]
    return ["", *lines, *[f"{more:,} more. report.classes has them all."] * bool(more)]
