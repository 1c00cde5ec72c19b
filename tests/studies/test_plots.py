"""The results of studies draw their own tables, and print briefly."""

import io
import math

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

import torchmv as mv
from torchmv.studies.mlmc_estimate import Level, MultilevelEstimate
from torchmv.studies.orders import Study
from torchmv.studies.stability import Moments, Stability
from torchmv.tables import format_table

STEPS = (4, 8, 16)


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    pyplot.close("all")


def power_law(order):
    errors = torch.tensor(STEPS, dtype=torch.float64) ** -order
    return Study("steps", STEPS, torch.stack([errors, 1.1 * errors]))


def stability():
    final = torch.tensor([[math.inf, 3.0, 2.0], [5.0, 4.0, 2.5]], dtype=torch.float64)
    return Stability({"_<i>$": Moments(STEPS, final, final)}, 2.0)


def multilevel():
    levels = [Level(k, n, n, 100, -1 / n, n**-2, 1.0, 1 / n) for k, n in enumerate(STEPS)]
    return MultilevelEstimate(tuple(levels), 1e-6)


def legend(axes):
    return [text.get_text().lstrip("\N{ZERO WIDTH SPACE}") for text in axes.get_legend().texts]


@pytest.mark.parametrize(
    ("function", "sizes", "quantity"),
    [
        (mv.convergence, {"steps": (4, 8), "particles": 4}, "error against half the steps"),
        (mv.chaos, {"steps": 2, "particles": (4, 8)}, "distance from the two halves"),
        (mv.lions_decay, {"steps": 2, "particles": (4, 8)}, "distance from the full scheme"),
    ],
)
def test_a_study_draws_its_errors_and_their_intervals(function, sizes, quantity):
    stepper = mv.Milstein(mv.models.Example3(), lions=False)
    study = function(stepper, 1.0, t1=0.1, replicas=4, compile=False, **sizes)
    (axes,) = study.plot().axes
    assert np.allclose(axes.lines[0].get_xydata().T, [study.sizes, study.errors])
    bars = np.array(axes.collections[0].get_segments())[..., 1]
    assert np.allclose(bars, study.error_bars)
    assert (axes.get_xlabel(), axes.get_ylabel()) == (study.variable, f"RMS {quantity}")
    assert axes.get_xscale() == axes.get_yscale() == "log"


def test_studies_on_one_axes_share_the_reference_slopes():
    axes = Figure().subplots()
    for name, order in (("_Euler", 0.5), ("Milstein", 1.0)):
        assert power_law(order).plot(ax=axes, label=name) is axes.figure
    assert [text[:18] for text in legend(axes)] == ["_Euler: order 0.50", "Milstein: order 1."]
    assert [text.get_text() for text in axes.texts] == ["order 1/2", "order 1"]
    dashed = [np.log(line.get_xydata()) for line in axes.lines if line.is_dashed()]
    assert np.allclose([np.polyfit(*ends.T, 1)[0] for ends in dashed], [-0.5, -1.0])


def test_errors_of_zero_are_explained():
    (axes,) = Study("steps", STEPS, torch.zeros(2, 3)).plot().axes
    assert [text.get_text() for text in axes.texts] == ["all errors are zero"]


def test_stability_draws_moments_divergences_and_changes():
    figure = stability().plot()
    figure.savefig(io.BytesIO(), dpi=20)
    moments, diverged, changes = figure.axes
    assert np.allclose(moments.lines[0].get_ydata(), [math.nan, 3.5, 2.25], equal_nan=True)
    assert list(diverged.lines[0].get_ydata()) == [1, 0, 0]
    assert np.allclose(changes.lines[0].get_xydata(), [[16, math.sqrt((1 + 1.5**2) / 2)]])
    assert legend(moments)[0] == legend(diverged)[0] == r"_<i>\$"


def test_a_multilevel_estimate_draws_means_variances_and_cost():
    means, variances, cost = multilevel().plot().axes
    assert means.lines[0].get_xydata().tolist() == [[8, 1 / 8], [16, 1 / 16]]
    assert variances.lines[1].get_ydata().tolist() == [1 / 64, 1 / 256]
    assert cost.lines[1].get_ydata().tolist() == [1600, 9600, 38400]


@pytest.mark.parametrize("result", [stability(), multilevel()], ids=["stability", "multilevel"])
def test_one_axes_gets_the_main_panel_and_three_get_all(result):
    figure = Figure()
    one, *three = figure.subplots(4)
    assert result.plot(ax=one) is figure and result.plot(three) is figure
    assert one.get_ylabel() == three[0].get_ylabel() and all(axes.lines for axes in three)
    with pytest.raises(ValueError, match="holds 2 axes.*or 3 axes"):
        result.plot(three[:2])


@pytest.mark.parametrize(
    "result", [power_law(0.0), stability(), multilevel()], ids=lambda each: type(each).__name__
)
def test_every_printed_form_has_the_notes(result):
    html = result._repr_html_()
    assert result.notes and repr(result).splitlines()[1:] == list(result.notes)
    assert str(result).startswith(format_table(result.table()))
    assert html.count("<tr>") == 1 + len(result.table()) and "<i>" not in html
    assert html.count("<p>") == 1 + len(result.notes)
