import io

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from mmd_monitor import MMDMonitor, Reference
from mmd_monitor._show.figures import witness_function

from ..helpers import normal, run_python
from ..oracles import gram


def test_band_plot_shows_every_bound_epsilon_and_the_marked_steps():
    monitor = MMDMonitor(Reference(normal(8000, 4), slices=3, thorough=False), epsilon=0.01)
    with pytest.raises(RuntimeError, match="nothing to plot"):
        monitor.plot()
    for step, shift in enumerate([3, 1, float("nan"), 0.3, 0], 1):
        monitor.update(normal(4096, 4, seed=step) + shift)
        monitor.step(step)
        if step == 3:
            with pytest.warns(UserWarning, match="NaN"):
                monitor.evaluate()
        else:
            monitor.evaluate()
    figure = monitor.plot()
    figure.savefig(io.BytesIO())
    top, ax = figure.axes
    labels = [[text.get_text() for text in panel.get_legend().get_texts()] for panel in (top, ax)]
    assert labels[0] == [
        "score ± 3 standard errors",
        "best: step 5",
        "stop: step 5",
        "NaN or infinity",
        "divergence",
        "recovery",
    ]
    assert labels[1] == ["safe bound", "ε = 0.01", "pc1", "pc2", "residual", "slice1", "slice2", "slice3"]
    last = monitor.history[-1]
    assert top.lines[0].get_ydata()[-1] == last.score
    assert ax.lines[0].get_ydata()[-1] == max(estimate.safe_upper() for estimate in last.axes.values())
    rows = [row for row in monitor.records() if row["step"] != 3]
    low, high = ax.get_ylim()
    assert low < min(row["lower"] for row in rows) < 0
    assert high > max(row["upper"] for row in rows)
    heights = ax.transAxes.inverted().transform(ax.transData.transform([(1, 10.0**-k) for k in range(3)]))[:, 1]
    assert np.all(-np.diff(heights) > 0.1)  # Each decade gets a tenth of the height or more.

    mine = Figure().add_subplot()
    assert monitor.plot(mine) is mine.figure


def test_witness_matches_its_definition_and_is_positive_where_there_is_too_much():
    x, y, at = normal(5000).double(), normal(300, seed=1).double() + 1, torch.linspace(-1, 2, 7).double()
    witness, error = witness_function(x, y, at, 0.7)
    kx, ky = gram(at, x, 0.7), gram(at, y, 0.7)
    assert witness.numpy() == pytest.approx(ky.mean(1) - kx.mean(1))
    assert error.numpy() == pytest.approx(np.sqrt(kx.var(1, ddof=1) / 5000 + ky.var(1, ddof=1) / 300))
    assert witness[0] < 0 < witness[-1]


@pytest.mark.parametrize("scale", [0, 1, 1e30])
def test_diagnostics_have_two_panels_an_axis(scale):
    monitor = MMDMonitor(Reference(normal(300, 4), slices=2, thorough=False))
    monitor.evaluate(normal(200, 4, seed=1) * scale)
    figure = monitor.plot_diagnostics()
    figure.savefig(io.BytesIO(), dpi=30)
    assert [ax.get_title().split(":")[0] for ax in figure.axes[::2]] == list(monitor.reference.axes)
    legend = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert ("generated, 100% beyond the ends" in legend) == (scale == 1e30)


def test_missing_matplotlib_names_the_remedy_at_construction():
    code = "import sys, torch, mmd_monitor; sys.modules['matplotlib'] = None\n"
    done = run_python("-c", code + "mmd_monitor.MMDMonitor(torch.randn(99), images=True)", check=False)
    assert "pip install matplotlib" in done.stderr


@pytest.mark.parametrize("shape", [(784,), (28, 28), (1, 28, 28)])
def test_the_figure_shows_the_missed_class_and_the_broken_samples(digits, shape):
    images, labels = digits
    fresh = images[3500:][labels[3500:] > 1].clone()
    fresh[::3] = torch.rand_like(fresh[::3])
    figure = Reference(images[:3500].view(-1, *shape), thorough=True).plot(fresh.view(-1, *shape))
    figure.savefig(io.BytesIO(), dpi=30)
    shown = torch.tensor(np.array([image.get_array() for ax in figure.axes for image in ax.images]))
    assert shown.shape == (16, 28, 28)
    distances, nearest = torch.cdist(shown[:8].flatten(1).float(), images.flatten(1)).min(1)
    assert distances.max() < 0.1
    assert (labels[nearest] <= 1).sum() >= 5
    assert shown[8:].mean((1, 2)).min() > 0.4


def test_series_are_drawn_as_curves_and_many_axes_stay_legible():
    monitor = MMDMonitor(normal(2000, 24, 2).cumsum(1), thorough=True)
    monitor.evaluate(normal(500, 24, 2, seed=1))
    curves = [ax for ax in monitor.plot_diagnostics().axes if [len(line.get_ydata()) for line in ax.lines] == [24]]
    assert len(curves) == 2 * 16
    labels = [text.get_text() for text in monitor.plot().axes[1].get_legend().get_texts()]
    assert len(labels) < 10
    assert monitor.history[0].worst in labels


def test_the_diagnostics_show_the_evaluation_whose_weights_the_model_holds():
    def drawn(monitor):
        figure = monitor.plot_diagnostics()
        return figure.get_suptitle(), figure.axes[0].get_xlim()[1] > 8

    model, offsets = torch.nn.Linear(1, 1), iter([0.0, 9.0, 9.0, 9.0])
    monitor = MMDMonitor(normal(500), lambda n: torch.randn(n) + next(offsets), every=1, num_samples=300, model=model)
    monitor.step(), monitor.step()
    assert drawn(monitor) == ("step 2, the latest evaluation (the best is at step 1)", True)
    monitor.restore_best()
    assert drawn(monitor) == ("step 1, the best evaluation", False)
    monitor.load_state_dict(monitor.state_dict())
    monitor.step()
    monitor.restore_best()  # The samples of step 1 were not stored.
    assert drawn(monitor) == ("step 3, the latest evaluation (the best is at step 1)", True)
