"""What a study lets through of its solves' warnings, and what it leaves in a model."""

import warnings

import pytest
import torch

import torchmv as mv
from torchmv.errors import AccuracyWarning
from torchmv.studies import ensemble

EULER = mv.Euler(mv.models.Example1())
SMALL = {"t1": 0.1, "replicas": 2}
STUDIES = {
    mv.convergence: ({**SMALL, "steps": (4, 8), "particles": 4, "reference": "fine"}, (4, 8)),
    mv.chaos: ({**SMALL, "steps": 4, "particles": (2, 4, 8)}, (8, 4)),
    mv.lions_decay: ({**SMALL, "steps": 4, "particles": (2, 4, 8)}, (8, 4)),
    mv.stability: ({**SMALL, "steps": (2, 4), "particles": 4}, None),
    mv.mlmc: ({"t1": 0.1, "functional": lambda mu: mu.mean(), "rmse": 1.0}, (32, 32)),
}


@pytest.mark.parametrize("study", STUDIES, ids=lambda study: study.__name__)
def test_only_the_finest_level_warns_also_after_a_resumption(study, monkeypatch, tmp_path):
    def warning_solve(stepper, x0, **options):
        if x0.ndim == 3:
            warnings.warn(str((x0.shape[-2], options["steps"])), AccuracyWarning, stacklevel=1)
        warnings.warn("another", UserWarning, stacklevel=1)
        return mv.solve(stepper, x0, **options)

    monkeypatch.setattr(ensemble, "solve", warning_solve)
    options, finest = STUDIES[study]
    for resumed in (False, True):
        with warnings.catch_warnings(record=True, action="always") as caught:
            study(EULER, 1.0, **options, checkpoint=tmp_path / "study.pt")
        given = [(str(w.message), w.filename) for w in caught if w.category is AccuracyWarning]
        assert given == ([(str(finest), __file__)] if finest else [])
        assert any(str(each.message) == "another" for each in caught) != resumed


class Counting(mv.McKeanVlasovSDE):
    def __init__(self):
        super().__init__()
        self.calls = 0

    def drift(self, t, x, mu):
        return -x

    def diffusion(self, t, x, mu):
        self.calls += 1
        return 1 + torch.rand(()).item()


@pytest.mark.parametrize("exact", [False, True])
def test_only_the_solves_of_a_convergence_study_change_the_model(exact, monkeypatch):
    model, other = Counting(), mv.Euler(mv.models.Example1())
    monkeypatch.setattr(ensemble, "solve", lambda _, x0, **options: mv.solve(other, x0, **options))
    reference = (lambda t, x0, W: model.diffusion(t, x0, None) * W) if exact else "auto"
    state = torch.get_rng_state()
    mv.convergence(mv.Euler(model), 1.0, **SMALL, steps=(2, 4), particles=3, reference=reference)
    assert model.calls == 0
    assert torch.equal(torch.get_rng_state(), state)


def test_trial_evaluations_of_a_functional_leave_no_trace():
    model = Counting()

    def functional(mu):
        model.samples = getattr(model, "samples", 0) + len(mu.atoms)
        return mu.mean()

    result = mv.mlmc(mv.Euler(model), 1.0, functional, t1=0.1, rmse=1.0, particles=2, steps=2)
    # Above level 0, a sample is one system and its two halves.
    assert model.samples == sum(each.samples * (3 if each.level else 1) for each in result.levels)
