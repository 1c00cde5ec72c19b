"""A resumed run equals the plain one when the model has a state or draws random numbers."""

import collections
import itertools
import os
import random
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn

import torchmv as mv
from torchmv.storage.checkpoint import _write, read_checkpoint

X0 = torch.linspace(-1, 1, 6, dtype=torch.float64).view(6, 1)
GENERATOR, CALLS = None, 0


class Stop(Exception):
    pass


class Model(mv.McKeanVlasovSDE):
    """The drift is ``force(self, x) − x``, and ``attributes`` are the model's state."""

    def __init__(self, force, **attributes):
        super().__init__()
        self.force = force
        for name, value in attributes.items():
            setattr(self, name, value)

    def drift(self, t, x, mu):
        return self.force(self, x) - x

    def diffusion(self, t, x, mu):
        return 0.5


def count(model, x):
    model.calls += 1
    return model.calls / 10


def count_globally(model, x):
    global CALLS
    CALLS += 1
    return CALLS / 10 + GENERATOR.normal()


def count_in_a_closure():
    calls, total = 0, np.zeros(1)

    def force(model, x):
        nonlocal calls
        calls += 1
        total[0] += x.mean().item()
        return calls / 10 + total[0]

    return Model(force)


def remember(model, x):
    model.past.append(x.mean())
    model.table[len(model.table)] = np.float64(x.std())
    model.average = x if not hasattr(model, "average") else (model.average + x) / 2
    return model.past[0] + model.average + sum(model.table.values()) / 10


def normalise(model, x):
    return model.norm(x) + model.norm.running_mean + model.norm.num_batches_tracked / 10


def keep_a_law(model, x):
    model.law = torch.distributions.Normal(x, 1.0)
    return model.law.entropy()


MODELS = {
    "scratch object": lambda: Model(keep_a_law),
    "dropout": lambda: Model(lambda m, x: m.drop(x), drop=nn.Dropout()),
    "torch": lambda: Model(lambda m, x: torch.rand_like(x)),
    "numpy and python": lambda: Model(lambda m, x: np.random.normal() + random.gauss(0, 1)),
    "own torch": lambda: Model(
        lambda m, x: torch.rand(x.shape, generator=m.rng, dtype=x.dtype),
        rng=torch.Generator().manual_seed(1),
    ),
    "own numpy": lambda: Model(
        lambda m, x: m.new.normal() + m.old.normal(),
        new=np.random.default_rng(1),
        old=np.random.RandomState(1),
    ),
    "own python": lambda: Model(lambda m, x: m.rng.gauss(0, 1), rng=random.Random(1)),
    "counter": lambda: Model(count, calls=0),
    "globals": lambda: Model(count_globally),
    "closure": count_in_a_closure,
    "memory": lambda: Model(remember, past=collections.deque(maxlen=3), table={}),
    "batch norm": lambda: Model(normalise, norm=nn.BatchNorm1d(1, affine=False).double()),
    "iterator": lambda: Model(lambda m, x: next(m.values), values=iter([0.1, 0.5, 0.2] * 20)),
}


@pytest.fixture(autouse=True)
def keep_the_global_generators():
    states = np.random.get_state(), random.getstate()
    with torch.random.fork_rng():
        yield
    np.random.set_state(states[0])
    random.setstate(states[1])


@pytest.fixture
def file(tmp_path):
    return mv.Checkpoint(tmp_path / "run.pt", 2)


def run(build, file=None, stop=None, seed=0, scheme=mv.Euler, **options):
    """A run as a new process would make it, whose global generators start from ``seed``."""
    global GENERATOR, CALLS
    GENERATOR, CALLS = np.random.default_rng(seed), 0
    torch.manual_seed(seed), np.random.seed(seed), random.seed(seed)

    def callback(step, t, x):
        if step == stop:
            raise Stop

    options = {"t1": 1, "steps": 9, "checkpoint": file, "callback": stop and callback, **options}
    return mv.solve(scheme(build()), X0, **options)


def interrupt(*arguments, **options):
    with pytest.raises(Stop):
        run(*arguments, **options)


@pytest.mark.parametrize("name", MODELS)
def test_a_run_that_is_resumed_twice_equals_the_plain_one(file, name):
    plain, following = run(MODELS[name]).final, torch.rand(())
    interrupt(MODELS[name], file, 3)
    interrupt(MODELS[name], file, 7)
    assert run(MODELS[name], file).final.equal(plain) and torch.rand(()) == following


@pytest.mark.parametrize("name", ["dropout", "numpy and python", "globals"])
def test_the_stored_generators_replace_those_of_the_new_process(file, name):
    interrupt(MODELS[name], file, 5, scheme=mv.Milstein)
    resumed = run(MODELS[name], file, seed=1, scheme=mv.Milstein)
    assert resumed.final.equal(run(MODELS[name], scheme=mv.Milstein).final)


def test_random_observables_and_costs_resume(file):
    options = {
        "observables": {"noisy": lambda mu: mu.mean() + torch.rand(())},
        "running_cost": lambda mu: mu.mean() * random.random(),
    }
    interrupt(mv.models.Example1, file, 5, **options)
    resumed, plain = (run(mv.models.Example1, each, **options) for each in (file, None))
    assert resumed.observables["noisy"].equal(plain.observables["noisy"])
    assert resumed.cost.equal(plain.cost)


def test_an_ordinary_model_stores_no_state_and_leaves_the_generators_alone(file):
    interrupt(mv.models.Example3, file, 5, scheme=mv.Milstein)
    assert not any(name.startswith("state") for name in read_checkpoint(file.path)[1])
    run(mv.models.Example3, file, seed=1, scheme=mv.Milstein)
    assert torch.get_rng_state().equal(torch.manual_seed(1).get_state())


def make_a_generator(model, x):
    model.rng = model.rng or np.random.default_rng(0)
    return model.rng.normal()


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: Model(make_a_generator, rng=None), "model.rng"),
        (
            lambda: Model(lambda m, x: next(m.signs), signs=itertools.cycle([1, 2, 3])),
            "model.signs",
        ),
    ],
)
def test_state_that_cannot_be_stored_is_refused_by_name_unless_the_run_is_over(file, build, name):
    interrupt(build, file, 5)
    with pytest.raises(ValueError, match=f"{name} changes during the run"):
        run(build, file)
    file.path.unlink()
    assert run(build, file).final.equal(run(build, file).final)


def test_a_model_that_has_run_before_is_refused_with_advice(file):
    model = MODELS["counter"]()
    interrupt(lambda: model, file, 5)
    with pytest.raises(ValueError, match="calls was 0 and is now 5.*built anew"):
        run(lambda: model, file)


def test_a_recomputing_run_stores_the_state_of_its_own_step(file):
    interrupt(MODELS["dropout"], file, 5, recompute=True)
    assert run(MODELS["dropout"], file).final.equal(run(MODELS["dropout"], None).final)


def test_a_file_without_the_state_of_the_model_resumes_with_a_warning(file):
    """An earlier release described the model after its trial evaluations, and stored no state."""

    def build(eps=1e-5):
        return Model(lambda m, x: m.norm(x), norm=nn.BatchNorm1d(1, eps, affine=False).double())

    interrupt(build, file, 5)
    settings, parts = read_checkpoint(file.path)
    settings["stepper.model.norm.num_batches_tracked"] = "tensor(3)"
    kept = ("step", "compiled", "gradients", "x", "areas")
    _write(file.path, settings, {name: parts[name] for name in kept})
    with pytest.raises(ValueError, match="norm.eps was"):
        run(lambda: build(0.1), file)
    with pytest.warns(RuntimeWarning, match="norm.*earlier release"):
        assert run(build, file).final.equal(run(build).final)


PROGRAM = """
import sys, torch, torchmv as mv

def counter(stride):
    total = 0
    def following():
        nonlocal total
        total += stride
        return total
    return following

one, two, three, four = map(counter, (1, 2, 3, 4))

class Model(mv.McKeanVlasovSDE):
    def drift(self, t, x, mu):
        return float(one() + 10 * two() + 100 * three() + 1000 * four())
    def diffusion(self, t, x, mu):
        return 0.0

def stop(step, t, x):
    if step == 3 and sys.argv[2] == "stop":
        sys.exit()

options = dict(t1=4, steps=4, checkpoint=mv.Checkpoint(sys.argv[1], 2), callback=stop)
print(mv.solve(mv.Euler(Model()), torch.zeros(1, 1), **options).final.item())
"""


def test_variables_of_the_same_name_are_told_apart_in_another_process(file):
    for hash_seed, mode in (("1", "stop"), ("2", "finish")):
        command = [sys.executable, "-c", PROGRAM, file.path, mode]
        output = subprocess.check_output(command, env={**os.environ, "PYTHONHASHSEED": hash_seed})
    assert float(output) == 4321 * (1 + 2 + 3 + 4)
