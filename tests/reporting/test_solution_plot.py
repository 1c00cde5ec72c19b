"""`Solution.plot` draws the solution's own numbers, and a solution prints briefly."""

import io
import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

import torchmv as mv

TIMES = [0.0, 0.25, 0.5, 0.75, 1.0]
MEAN = {"mean": lambda mu: mu.mean()}


class Attraction(mv.McKeanVlasovSDE):
    def drift(self, t, x, mu):
        return mu.mean() - x

    def diffusion(self, t, x, mu):
        return 0.5


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    pyplot.close("all")


def solve(*shape, grad=False, **options):
    x0 = torch.randn(shape, generator=torch.Generator().manual_seed(0), requires_grad=grad)
    return mv.solve(mv.Euler(Attraction()), x0, t1=1.0, steps=4, compile=False, **options)


def line(axes, label):
    (found,) = (each for each in axes.lines if each.get_label() == label)
    return found


def test_the_panels_hold_the_paths_the_observable_and_the_final_law():
    solution = solve(200, 1, save_at=TIMES, observables=MEAN)
    paths, observable, law = solution.plot().axes
    xs = solution.xs[..., 0].double().numpy()
    assert np.allclose(line(paths, "mean").get_xydata().T, [TIMES, xs.mean(1)], atol=1e-6)
    assert (line(paths, "particles").get_ydata() == xs.T).all(1).any()
    band = paths.collections[0].get_paths()[0].vertices
    assert np.allclose(np.unique(band[band[:, 0] == 0.5, 1]), np.quantile(xs[2], [0.05, 0.95]))
    assert np.allclose(observable.lines[0].get_ydata(), solution.observables["mean"].flatten())
    heights, edges, _ = law.patches[0].get_data()
    assert np.allclose(heights, np.histogram(xs[-1], edges, density=True)[0])


def test_a_replica_and_coordinates_can_be_chosen_from_a_run_with_gradients():
    solution = solve(2, 3, 7, 5, grad=True, save_at=TIMES, observables=MEAN)
    figure = solution.plot(coordinates=[4, 1], replica=5)
    first, _, observable, law = figure.axes
    xs = solution.xs.detach()[:, 1, 2]
    assert figure.get_suptitle() == "replica 5 of 6"
    assert np.allclose(line(first, "mean").get_ydata(), xs[..., 4].mean(1))
    assert np.allclose(observable.lines[3].get_ydata(), xs[..., 3].mean(1))
    assert sorted(law.collections[0].get_offsets().tolist()) == sorted(xs[-1][:, [4, 1]].tolist())
    for wrong in ({"replica": 6}, {"coordinates": [5]}, {"coordinates": []}):
        with pytest.raises(ValueError, match="replica|coordinate"):
            solution.plot(**wrong)


def test_a_large_sorted_system_is_sampled_throughout():
    final = torch.linspace(0, 1, 20_000)[:, None].expand(-1, 100)
    (law,) = replace(solve(2, 1), final=final).plot().axes
    points = law.collections[0].get_offsets()
    assert points.shape == (5000, 2) and abs(points.mean() - 0.5) < 0.02
    assert "5,000 of 20,000" in law.get_title()


def test_constant_coordinates_get_no_paths():
    solution = solve(9, 3, save_at=TIMES)
    solution.xs[..., 0] = solution.final[..., 0]
    assert [axes.get_ylabel() for axes in solution.plot().axes] == ["x[1]", "x[2]", "x[2]"]


def test_a_point_mass_is_a_stem_and_one_particle_has_no_band():
    solution = solve(1, 1, save_at=TIMES)
    paths, law = solution.plot().axes
    assert not paths.collections and np.allclose(paths.lines[0].get_ydata(), solution.xs.flatten())
    assert law.lines[0].get_xydata()[-1].tolist() == [solution.final.item(), 1.0]


def test_a_stopped_run_shows_what_it_reached():
    options = {"observables": MEAN, "stop": lambda t, x, mu: t > 0.4}
    paths, _, law = solve(9, 1, save_at=TIMES, **options).plot().axes
    assert line(paths, "mean").get_xdata().tolist() == TIMES[:3]
    (alone,) = solve(9, 1, save_at=[1.0], **options).plot().axes
    assert law.get_title() == alone.get_title() == "law at t = 0.5"


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
def test_awkward_names_and_values_are_rendered():
    solution = solve(9, 1, save_at=TIMES)
    values = torch.tensor([1, 1e300, torch.inf, torch.nan, 2], dtype=torch.float64)
    observables = {r"_$\nonsense$": values, "flag": values > 1, "z": torch.ones(5) * 2j}
    figure = replace(solution, observables=observables, observed_at=solution.ts).plot()
    figure.savefig(io.BytesIO(), dpi=20)
    assert figure.axes[1].get_ylabel() == r"_\$\nonsense\$"
    assert line(figure.axes[3], "Im [0]").get_ydata().tolist() == [2.0] * 5


def test_given_axes_are_used_and_pyplot_gets_no_figure():
    solution, figure = solve(9, 1, save_at=TIMES), Figure()
    left, right = figure.subfigures(1, 2)
    one, both = left.subplots(), right.subplots(2, 1, squeeze=False)
    assert solution.plot(ax=one) is figure and solution.plot(both) is figure
    assert line(one, "mean") and line(both[0, 0], "mean") and both[1, 0].patches
    with pytest.raises(ValueError, match=r"3 axes.*2 axes for all panels \(paths of x, final law"):
        solution.plot([one] * 3)
    with pytest.raises(TypeError, match="got Figure"):
        solution.plot(figure)
    assert not pyplot.get_fignums()


def test_a_new_figure_is_open_until_a_notebook_has_shown_it(monkeypatch):
    pyplot.get_backend()
    solution, settings = solve(9, 1), matplotlib.rcParams.copy()
    figure = solution.plot()
    figure._repr_mimebundle_()
    assert pyplot.get_fignums() == [figure.number] and matplotlib.rcParams == settings
    monkeypatch.setattr(pyplot, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    assert figure._repr_mimebundle_(include=None, exclude=None) is None
    assert not pyplot.get_fignums()


def test_matplotlib_loads_only_to_draw_and_pyplot_never_for_the_command():
    script = """
import sys, torch, torchmv
from torchmv.studies.orders import Study, study_panels
study = Study("steps", (2, 4), torch.ones(2, 2))
repr(study), study._repr_html_()
assert "matplotlib" not in sys.modules
study_panels(study).figure("title")
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_solution_prints_shapes_and_escapes_names():
    names = ["<b>$x$", *map(str, range(30))]
    solution = solve(50, 2, save_at=TIMES, observables=dict.fromkeys(names, MEAN["mean"]))
    lines = str(solution).splitlines()
    assert lines[0].startswith("<Solution at t = 1 after 4 steps")
    assert lines[1:3] == ["  final: (50, 2)", "  xs: (5, 50, 2)"]
    assert len(lines) == 10 and lines[-1] == "  and 25 more observables>"
    html = solution._repr_html_()
    assert "<td>(5, 50, 2)</td>" in html and "&lt;b&gt;" in html and "$x$" not in html


def test_a_solution_keeps_the_name_under_which_files_store_it():
    solution, file = solve(9, 1, save_at=TIMES), io.BytesIO()
    torch.save(solution, file)
    file.seek(0)
    with torch.serialization.safe_globals([(mv.Solution, "torchmv.solver.record.Solution")]):
        assert repr(torch.load(file)) == repr(solution)
