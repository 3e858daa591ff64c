"""A change that is not meant to move a number moves none."""

import json

import pytest

from . import seeded

RECORDED = json.loads(seeded.PATH.read_text(encoding="utf-8"))


def _portable(kind, report):
    """Rows of bits lie equally far from several k-means centres, so each CPU's rounding picks other regions."""
    return {axis: bound for axis, bound in report["bounds"].items() if kind != "bits" or "region" not in axis}


@pytest.mark.parametrize("kind", seeded.KINDS)
def test_the_reports_are_the_recorded_ones(kind):
    found, recorded = seeded.reports(kind), dict(RECORDED[kind])
    assert found.pop("warnings") == recorded.pop("warnings")
    for name, report in recorded.items():
        assert list(found[name]["bounds"]) == list(report["bounds"])
        assert _portable(kind, found[name]) == pytest.approx(_portable(kind, report), rel=1e-3, abs=1e-5)
        assert found[name]["findings"] == report["findings"]
