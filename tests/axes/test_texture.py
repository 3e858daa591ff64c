import pytest
import torch

from mmd_monitor import Reference
from validation import problems

from ..helpers import causes, normal


def assert_sees(problem, words):
    reference = Reference(problem.draw(problem.rows), thorough=True)
    assert reference.compare(problem.draw(4096)).upper < 0.005
    for (name, draw), (cause, phrase) in zip(problem.faults.items(), words, strict=True):
        report = reference.compare(draw(4096))
        assert report.upper > 0.05, name
        assert causes(report)[0] == cause, name
        assert phrase in report.findings[0].message, name
        assert any(finding.kind == "tone" for finding in report.findings) == (cause[0] == "tone"), name


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("GARCH returns", [(("texture",), "volatility clustering is lost")]),
        ("a resonance", [(("texture",), "has moved from 0.098 to 0.11"), (("tone",), "near 0.31 cycles a step")]),
        (
            "six channels",
            [(("dependence", "channel 0", "channel 5"), "lag"), (("tone", "channel 2"), "near 0.25 cycles a step")],
        ),
        ("textured images", [(("smooth",), "pixel"), (("smooth",), "pixel")]),
        ("y = sin 4x in ten columns", [(("dependence", "column 2", "column 7"), "go together")]),
        ("a ring in ten columns", [(("dependence", "column 2", "column 7"), "go together")]),
    ],
)
def test_faults_fail_in_their_own_words_and_the_same_data_without_them_passes(name, words):
    assert_sees(problems.SYNTHETIC[name](), words)


def test_real_ecg_strips(mitdb):
    assert_sees(
        problems.strips(mitdb),
        [(("texture",), "the wrong way round"), (("tone",), "near 0.28 cycles a step"), (("texture",), "")],
    )


def textured(real, **options):
    return any(name.startswith("tone") for name in Reference(real, thorough=True, **options).axes)


def test_only_values_in_an_order_have_a_texture():
    walks = normal(2000, 48).cumsum(1)
    assert textured(walks)
    assert textured(problems.garch(3000))
    assert not textured(walks[:, torch.randperm(48)])
    assert not textured(normal(2000, 12) @ normal(12, 64, seed=1))
    assert not textured(walks, features=lambda x: (x @ normal(48, 200)).relu())


def test_the_number_of_axes_does_not_grow_with_the_length():
    short, long = (len(Reference(normal(300, 2, length).cumsum(2), thorough=True).axes) for length in (256, 4096))
    assert short == long


def test_the_figure_shows_both_spectra_when_texture_is_worst():
    reference = Reference(problems.resonance(3000), thorough=True)
    figure = reference.plot(problems.with_tone(problems.resonance(1000), 0.31, 0.1))
    (ax,) = (ax for ax in figure.axes if ax.get_xlabel() == "cycles a step")
    real, generated = (line.get_xydata() for line in ax.lines)
    assert real[(generated[:, 1] / real[:, 1]).argmax(), 0] == pytest.approx(0.31, abs=0.01)
