"""A change that is not meant to move a number moves none."""

import json

import pytest

from . import seeded

RECORDED = json.loads(seeded.PATH.read_text(encoding="utf-8"))


@pytest.mark.parametrize("kind", seeded.KINDS)
def test_the_reports_are_the_recorded_ones(kind):
    found, recorded = seeded.reports(kind), dict(RECORDED[kind])
    assert found.pop("warnings") == recorded.pop("warnings")
    for name, report in recorded.items():
        assert list(found[name]["bounds"]) == list(report["bounds"])
        assert found[name]["bounds"] == pytest.approx(report["bounds"], rel=1e-3, abs=1e-5)
        assert found[name]["findings"] == report["findings"]
