from dataclasses import dataclass

import pytest
import torch

import torchmv as mv
from torchmv.studies import ensemble

LAW = torch.distributions.Normal(1.0, 0.5)
SMALL = {"t1": 1.0, "replicas": 3}


def mean(mu):
    return mu.mean()


STUDIES = {
    mv.convergence: {
        **SMALL,
        "steps": (4, 8, 16),
        "particles": 4,
        "reference": "fine",
        "refinement": 2,
    },
    mv.chaos: {**SMALL, "steps": 4, "particles": (2, 4, 8)},
    mv.lions_decay: {**SMALL, "steps": 4, "particles": (2, 4, 8)},
    mv.stability: {**SMALL, "steps": (2, 4), "particles": 4},
    mv.mlmc: {"t1": 1.0, "functional": mean, "rmse": 0.05, "particles": 2, "steps": 2},
}
each_study = pytest.mark.parametrize("study", STUDIES, ids=lambda study: study.__name__)


def run(study, c=0.5, **changes):
    stepper = mv.Euler(mv.models.Example1(c=c), taming=mv.Taming())
    return study(stepper, **{"initial": LAW, **STUDIES[study], **changes}).table()


@pytest.fixture
def solves(monkeypatch):
    """Counts solves, and interrupts the one with the number `stop`."""

    def counted(*arguments, **options):
        counted.count += 1
        if counted.count == counted.stop:
            raise KeyboardInterrupt
        return mv.solve(*arguments, **options)

    counted.count, counted.stop = 0, None
    monkeypatch.setattr(ensemble, "solve", counted)
    return counted


@each_study
def test_an_interrupted_study_resumes_to_the_same_numbers(study, solves, tmp_path):
    expected, total = run(study), solves.count
    checkpoint = mv.Checkpoint(tmp_path / "study.pt")
    solves.count, solves.stop = 0, total
    with pytest.raises(KeyboardInterrupt):
        run(study, checkpoint=checkpoint)

    solves.count, solves.stop = 0, None
    assert run(study, checkpoint=checkpoint) == expected
    assert solves.count <= 2 < total

    solves.count = 0
    assert run(study, checkpoint=checkpoint) == expected
    assert solves.count == 0


@each_study
def test_parts_from_other_settings_are_refused(study, tmp_path):
    path = tmp_path / "study.pt"
    run(study, checkpoint=path)
    stored = path.read_bytes()
    own = {"functional": lambda mu: mu.var()} if study is mv.mlmc else {"p": 1}
    for change in ({"c": 0.6}, {"seed": 1}, {"initial": 1.0}, {"t1": 0.5}, own):
        with pytest.raises(ValueError, match="different settings"):
            run(study, checkpoint=path, **change)
    assert path.read_bytes() == stored


@each_study
def test_a_new_field_of_the_ensemble_does_not_refuse_a_checkpoint(
    study, solves, monkeypatch, tmp_path
):
    @dataclass(frozen=True, eq=False)
    class Extended(ensemble.Ensemble):
        new_option: int = 0

    expected = run(study, checkpoint=tmp_path / "study.pt")
    monkeypatch.setattr(ensemble.Ensemble, "of", Extended.of)
    solves.count = 0
    assert run(study, checkpoint=tmp_path / "study.pt") == expected
    assert solves.count == 0
