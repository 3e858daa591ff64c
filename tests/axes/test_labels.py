import pandas as pd
import pytest
import torch
from torch.nn.functional import one_hot
from torch.utils.data import TensorDataset

from mmd_monitor import MMDMonitor, Reference

from ..helpers import normal


def pairs(n, classes=10, draw=lambda labels: labels):
    """Class k is k + 1 times rarer than class 0."""
    labels = torch.multinomial(1 / torch.arange(1.0, classes + 1), n, replacement=True)
    return 3 * normal(classes, 8)[draw(labels)] + torch.randn(n, 8), labels


def swap(a, b):
    return lambda labels: torch.where(labels == a, b, torch.where(labels == b, a, labels))


@pytest.mark.parametrize("classes", [2, 10, 1000])
def test_a_right_generator_passes_and_one_that_ignores_its_condition_fails(classes):
    reference = Reference(pairs(20_000, classes), labels=1)
    assert reference.compare(pairs(4096, classes)).upper < 0.005
    ignoring = pairs(4096, classes, lambda labels: labels[torch.randperm(len(labels))])
    assert reference.compare(ignoring).upper > 0.1
    assert Reference(pairs(20_000, classes)[0]).compare(ignoring[0]).upper < 0.01


def test_labels_that_are_named_otherwise_are_called_so():
    reference, (samples, labels) = Reference(pairs(2000), labels=1), pairs(1000)
    renamed = reference.compare((samples, [f"class {k}" for k in labels.tolist()]))
    assert any("None of the labels" in finding.message for finding in renamed.findings)
    assert reference.compare((samples, labels.flip(0))).findings[0].kind == "labels"


def test_the_worst_of_a_thousand_classes_is_named():
    def even(n, draw=lambda labels: labels):
        labels = torch.randint(1000, (n,))
        return 3 * normal(1000, 8)[draw(labels)] + torch.randn(n, 8), labels

    report = Reference(even(40_000), labels=1).compare(even(4096, lambda k: torch.where(k >= 850, k - 500, k)))
    assert report.upper > 0.01
    assert int(report.findings[0].subjects[0]) >= 850


@pytest.mark.parametrize("thorough", [False, True])
def test_two_swapped_digits_are_named(digits, thorough):
    images, labels = digits
    reference = Reference(TensorDataset(images[:3500], labels[:3500]), labels=1, thorough=thorough)
    assert reference.compare((images[3500:], labels[3500:])).upper < 0.01
    report = reference.compare((images[3500:], swap(4, 9)(labels[3500:])))
    assert report.upper > 0.05
    assert report.worst in ("class=4", "class=9")


def test_classes_that_no_line_separates():
    def checkers(n):
        x = torch.rand(n, 2) * 2 - 1
        return x, (x.prod(1) > 0).long()

    reference, (x, labels) = Reference(checkers(10_000), labels=1), checkers(4096)
    assert reference.compare((x, labels)).upper < 0.01 < 0.1 < reference.compare((x, labels.flip(0))).upper


FORMS = {
    "dict": (lambda x, y: {"x": x, "y": y}, {"key": "x", "labels": "y"}),
    "one-hot": (lambda x, y: (x, one_hot(y, 10).float()), {"labels": 1}),
    "function": (lambda x, y: (y, x), {"key": 1, "labels": lambda batch: batch[0]}),
    "texts": (lambda x, y: (x, [f"k{k}" for k in y.tolist()]), {"labels": 1}),
    "table": (lambda x, y: pd.DataFrame(x.numpy()).assign(kind=[f"k{k}" for k in y.tolist()]), {"labels": "kind"}),
}


@pytest.mark.parametrize("name", FORMS)
def test_labels_in_any_form_from_a_sampler_and_after_a_resume(name):
    form, options = FORMS[name]
    real = form(*pairs(8000))
    good, bad, resumed = (
        MMDMonitor(real, lambda n, draw=draw: form(*pairs(n, draw=draw)), epsilon=0.01, every=1, **options)
        for draw in (swap(0, 0), swap(3, 5), swap(3, 5))
    )
    assert good.step()
    assert good.audit().upper < 0.01
    assert not bad.step()
    assert bad.history[0].worst.removeprefix("class=").lstrip("k") in ("3", "5")
    resumed.load_state_dict(bad.state_dict())
    assert resumed.evaluate() == bad.evaluate()


def test_missing_labels_are_refused(tmp_path):
    reference = Reference(pairs(500), labels=1)
    with pytest.raises(ValueError, match="holds samples alone"):
        reference.compare(pairs(50)[0])
    reference.save(tmp_path / "r.pt")
    with pytest.raises(ValueError, match="built with labels"):
        Reference.load(tmp_path / "r.pt")
    assert Reference.load(tmp_path / "r.pt", labels=1).axes == reference.axes
