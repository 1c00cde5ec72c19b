"""A convergence study must see errors of the Lévy areas that cancel between its levels."""

import math

import pytest
import torch

import torchmv as mv
from torchmv.noise.areas.method import AreaMethod
from torchmv.noise.brownian import BrownianDriver
from torchmv.noise.driver import System
from torchmv.noise.grid import Grid
from torchmv.studies.area_errors import PerturbedPath, area_errors


class Integrator(mv.McKeanVlasovSDE):
    """X = W¹ and dY = X dW², which Milstein's scheme solves exactly if its areas are exact."""

    noise = "general"

    def drift(self, t, x, mu):
        return 0.0

    def diffusion(self, t, x, mu):
        return torch.diag_embed(torch.stack([torch.ones_like(x[..., 0]), x[..., 0]], -1))


class Crossed(mv.McKeanVlasovSDE):
    """The Brownian motions of the two coordinates are each `own` or `common`."""

    def __init__(self, kind):
        super().__init__()
        self.noise, self.shared = "general", {"own": 0, "mixed": 1, "common": 2}[kind]

    def columns(self, x):
        return torch.diag_embed(torch.stack([x[..., 1].cos(), x[..., 0].sin()], -1))

    def drift(self, t, x, mu):
        return mu.mean() / 2 - x

    def diffusion(self, t, x, mu):
        return self.columns(x)[..., self.shared :] if self.shared < 2 else x.unsqueeze(-1) * 0


class CrossedWithCommonNoise(Crossed):
    def common_diffusion(self, t, x, mu):
        return self.columns(x)[..., : self.shared]


def study(model, scheme=mv.Milstein, **options):
    sizes = {"steps": (16, 32, 64), "particles": 64, "replicas": 16, "compile": False}
    return mv.convergence(scheme(model), [1.0, 0.5], t1=1.0, **sizes | options)


@pytest.fixture
def zero_areas(monkeypatch):
    def patch(kind):
        draw = BrownianDriver.fine_areas
        monkeypatch.setattr(
            BrownianDriver, "fine_areas", lambda s, k, *span: draw(s, k, *span) * (k != kind)
        )

    return patch


def test_zero_areas_give_their_exact_error(zero_areas):
    zero_areas("own")
    # Each of the M steps misses an area of variance δ² / 4.
    expected = [math.sqrt(1 / (4 * steps)) for steps in (16, 32, 64)]
    assert study(Integrator()).errors == pytest.approx(expected, rel=0.08)
    assert max(study(Integrator(), reference="previous").errors) < 1e-12


@pytest.mark.parametrize("kind", ["own", "mixed", "common"])
def test_each_kind_of_area_is_seen(kind, zero_areas):
    model = Crossed(kind) if kind == "own" else CrossedWithCommonNoise(kind)
    sizes = {"particles": 2, "replicas": 128, "steps": (8, 16, 32), "levy_area": "legendre"}
    right = study(model, **sizes)
    assert right.order > 0.9 and "areas" not in " ".join(right.notes)
    assert right.errors == study(model, reference="previous", **sizes).errors
    zero_areas(kind)
    wrong, blind = study(model, **sizes), study(model, reference="previous", **sizes)
    assert wrong.order < 0.75 and "The errors include this" in wrong.notes[0]
    assert blind.order > 0.9 and "leave this out" in blind.notes[0]
    assert not blind.asymptotic and not blind.between(8, 32).asymptotic


def test_dense_areas_between_particles_are_seen(zero_areas):
    def notes():
        stepper = mv.Milstein(mv.models.Example3(), mv.Taming())
        sizes = {"steps": (16, 32, 64), "particles": 2, "replicas": 64, "compile": False}
        return " ".join(mv.convergence(stepper, 1.0, t1=1.0, **sizes).notes)

    assert "areas" not in notes()
    zero_areas("dense")
    assert "areas" in notes()


def test_a_truncation_that_is_too_short_is_seen(monkeypatch):
    loose = study(Crossed("own"), levy_tolerance=100.0)
    assert loose.order < 0.8 and "levy_tolerance" in loose.notes[0]
    monkeypatch.setattr(AreaMethod, "terms", lambda *arguments, **options: 1)
    assert study(Crossed("own")).order < 0.8


@pytest.mark.parametrize("method", ["legendre", "mrongowius-roessler", "wiktorsson"])
def test_right_areas_raise_no_alarm(method):
    sizes = {"steps": (2, 8, 32), "particles": 3, "replicas": 2, "levy_area": method}
    result = study(CrossedWithCommonNoise("common"), dtype=torch.float32, **sizes)
    assert "areas" not in " ".join(result.notes)


def test_a_solution_that_needs_no_areas_keeps_its_errors():
    class Commuting(Integrator):
        def diffusion(self, t, x, mu):
            return torch.stack([x / 2, x / 3], -1)

    for model, scheme in ((Commuting(), mv.Milstein), (Crossed("own"), mv.Euler)):
        default, previous = (
            study(model, scheme, levy_tolerance=100.0, replicas=4, reference=reference)
            for reference in ("auto", "previous")
        )
        assert default.errors == previous.errors
        assert "areas" not in " ".join(default.notes)


def test_the_default_goes_on_from_a_checkpoint_of_the_previous_reference(tmp_path):
    options = {"levy_tolerance": 100.0, "replicas": 2, "steps": (16, 32)}
    study(Crossed("own"), reference="previous", checkpoint=tmp_path / "study.pt", **options)
    resumed = study(Crossed("own"), checkpoint=tmp_path / "study.pt", **options)
    assert resumed.errors == study(Crossed("own"), **options).errors


def test_the_error_of_an_area_counts_the_common_motions_too():
    """One Legendre term for n Brownian motions leaves a mean-square error of n / 16."""
    system = System((4, 1), 2, torch.float64, torch.device("cpu"))
    path = mv.BrownianPath(0, 64, "legendre", tolerance=100.0)
    assert area_errors(path, system, [Grid(0.0, 1.0, 64)]) == [{"mixed": 3 / 16, "common": 3 / 16}]


@pytest.mark.parametrize("resolution", [1, 4])
def test_the_perturbations_of_fine_steps_add_up_as_independent_errors(resolution):
    def area(path):
        ((_, step),) = path.iterate((10_000, 2), t1=1.0, steps=1, dtype=torch.float64)
        return step.integrals(False).area("own")[:, 0, 1]

    perturbed = PerturbedPath(0, resolution, "legendre", errors={"own": 0.01})
    error = area(perturbed) - area(mv.BrownianPath(0, resolution, "legendre"))
    assert error.square().mean().item() == pytest.approx(0.01 / resolution, rel=0.05)
