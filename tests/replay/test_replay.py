"""A replay gives the eager run exactly, and whatever it could get wrong is left to eager steps."""

import importlib
import multiprocessing
import threading
import time
from typing import NamedTuple

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchmv as mv

X0 = torch.linspace(-1, 1.5, 12, dtype=torch.float64).view(6, 2)
TABLE = torch.linspace(0, 1, 5, dtype=torch.float64)
SCRATCH = torch.zeros(6, 2, dtype=torch.float64)


def both(stepper, x0=X0, **options):
    runs = []
    for mode in ("auto", False):
        with torch.random.fork_rng():
            runs.append(mv.solve(stepper, x0, t1=1.0, steps=8, compile=mode, **options))
    assert not runs[0].compiled and torch.equal(runs[0].final, runs[1].final)
    return runs


def caught(t, x, mu):
    try:
        return TABLE[(8 * t * (t < 0.8)).long().view(1)] * x
    except IndexError:
        return -x


def in_place(t, x, mu):
    out, literal = torch.zeros_like(x), torch.ones(2, dtype=x.dtype)
    out[..., 0] += x[..., 1]
    return out + literal.mul_(2) + x.clone().sin_()


def filled_matrix(t, x, mu):
    matrix = torch.zeros(2, 2, dtype=x.dtype)
    matrix[0, 1], matrix[1, 0] = 1.0, -1.0
    return x @ (0.5 * matrix).T


def midway(t):
    """An index that is 0 at the first and the last steps."""
    return ((t - 0.5).abs() < 0.1).long()


def written_view(t, x, mu):
    out = -x
    out[:, midway(t)].mul_(1 + midway(t))
    return out


REPLAYED = {
    "a matrix filled in place": filled_matrix,
    "plain": lambda t, x, mu: t * mu.mean() - x**3,
    "in place": in_place,
    "complex": lambda t, x, mu: (mu.expect(lambda y: (1j * y).exp()) * (1j * x).exp().conj()).imag,
    "sorted": lambda t, x, mu: mu.quantile(0.5) - mu.cdf(x),
    "table": lambda t, x, mu: TABLE[(4 * t).long()] * x,
    "an error that it catches": caught,
    "a constant in Python": lambda t, x, mu: float(TABLE[2]) * x + torch.tensor(np.ones(2)),
    "masked write": lambda t, x, mu: x.clone().index_put_((x > t,), TABLE[1]),
    "random batches": lambda t, x, mu: mu.interact(mv.RandomBatch(torch.sub), x),
    "linear algebra": lambda t, x, mu: x @ torch.linalg.eigh(mu.cov()[0]).eigenvectors.abs(),
}
# Each of these is the same function at the first steps, and another later.
EAGER = {
    "branch": lambda t, x, mu: -x if t < 0.5 else x,
    "item": lambda t, x, mu: x * (t.item() > 0.5),
    "list": lambda t, x, mu: x * (t.tolist() > 0.5),
    "NumPy": lambda t, x, mu: x * bool(np.asarray(t) > 0.5),
    "text": lambda t, x, mu: x * ("0.75" in str(t)),
    "constructor": lambda t, x, mu: x * (torch.tensor([t, t]) > 0.5),
    "old constructor": lambda t, x, mu: x * (torch.Tensor([t, t]) > 0.5),
    "fill": lambda t, x, mu: torch.full(x.shape, (t > 0.5) * 1.0, dtype=x.dtype),
    "selection": lambda t, x, mu: len(TABLE[t - 0.5 > TABLE]) * x,
    "comparison": lambda t, x, mu: x * torch.equal(t, TABLE[3]),
    "DLPack": lambda t, x, mu: x * bool(np.from_dlpack(t) > 0.5),
    "list as an index": lambda t, x, mu: TABLE.view(5, 1)[[midway(t), midway(t) + 1], :].sum() * x,
    "split": lambda t, x, mu: torch.tensor_split(TABLE, midway(t).view(1) + 1)[0].sum() * x,
    "a write to a view": written_view,
    "random": lambda t, x, mu: torch.rand_like(x) * (t > 0.5),
    "captured write": lambda t, x, mu: SCRATCH.copy_(x * (t > 0.5)) + 0,
}


@pytest.mark.parametrize("name", REPLAYED)
def test_a_replay_is_exact(name, equation, replayed):
    both(mv.Milstein(equation(REPLAYED[name], lambda t, x, mu: x.cos() * mu.mean())))
    assert replayed


@pytest.mark.parametrize("name", EAGER)
def test_a_step_that_a_tape_cannot_stand_for_is_eager(name, equation, replayed):
    SCRATCH.zero_()
    both(mv.Euler(equation(EAGER[name], lambda t, x, mu: 1.0)))
    assert not replayed


def test_a_model_that_prints_counts_or_reads_the_clock_is_called_in_every_step(
    equation, replayed, capsys
):
    calls = []
    for drift in (
        lambda *_: print("x") or 0.0,
        lambda *_: calls.append(1) or 0.0,
        lambda *_: 0 * time.time(),
    ):
        mv.solve(mv.Euler(equation(drift)), X0, t1=1.0, steps=8)
    assert not replayed and len(calls) == 8 and capsys.readouterr().out.count("x") >= 8


def test_parameters_in_a_named_tuple_are_replayed_and_their_changes_seen(equation, replayed):
    class Parameters(NamedTuple):
        rate: float
        levels: np.ndarray

    def drift(t, x, mu):
        return float(given.levels[0]) - given.rate * x

    def exact():
        rest = given.levels[0] / given.rate
        return rest + (X0 - rest) * (1 - given.rate / 8) ** 8

    given, stepper = Parameters(1.0, np.ones(1)), mv.Euler(equation(drift, lambda t, x, mu: 0.0))
    assert_close(both(stepper)[0].final, exact())
    assert replayed
    given = given._replace(rate=2.0)
    assert_close(both(stepper)[0].final, exact())
    given.levels[0] = 3.0
    assert_close(both(stepper)[0].final, exact())


def test_an_error_in_a_later_step_is_the_eager_one(equation, replayed):
    stepper = mv.Euler(
        equation(lambda t, x, mu: TABLE[(8 * t * (x[:1, 0] != 0) * (t < 0.8)).long()] * x)
    )
    with pytest.raises(IndexError, match="index 5 is out of bounds"):
        mv.solve(stepper, X0, t1=1.0, steps=8)
    assert replayed


def test_a_model_that_fills_a_cache_is_replayed_from_its_second_step(equation, replayed):
    cache = {}
    both(mv.Euler(equation(lambda t, x, mu: cache.setdefault("start", x.mean(-2)) - x)))
    assert replayed


class Neural(mv.McKeanVlasovSDE):
    def __init__(self, wrap=lambda value: value):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.net = nn.Sequential(nn.Linear(2, 5), nn.Tanh(), nn.Linear(5, 2)).double()
        self.wrap, self.scale = wrap, nn.Parameter(torch.tensor(0.3, dtype=torch.float64))

    def drift(self, t, x, mu):
        return self.net(self.wrap(x)) + mu.var().sqrt()

    def diffusion(self, t, x, mu):
        return self.scale.exp() * self.net(x).sin()


class Reversed(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x)
    backward = staticmethod(lambda ctx, gradient: -gradient)


def hooked(x):
    x = x + 0
    if x.requires_grad:
        x.register_hook(torch.neg)
    return x


WRAPS = {"plain": torch.sin, "detach": torch.detach, "data": lambda x: x.data}
WRAPS |= {"no_grad": torch.no_grad()(torch.sin), "function": Reversed.apply, "hook": hooked}


@pytest.mark.parametrize("name", WRAPS)
@pytest.mark.parametrize("scheme", [mv.Euler, mv.Milstein])
def test_gradients_are_the_eager_ones(scheme, name, replayed):
    model = Neural(WRAPS[name])
    options = {"observables": {"m": lambda mu: mu.mean()}, "running_cost": lambda mu: mu.var()}
    gradients = []
    for solution in both(scheme(model), torch.zeros_like(X0), **options):
        loss = solution.final.square().sum() + solution.cost.sum() + solution.observables["m"].sum()
        (slope,) = torch.autograd.grad(loss, model.scale, create_graph=True)
        gradients.append([slope, *torch.autograd.grad(loss + slope, list(model.parameters()))])
    assert_close(*gradients, rtol=1e-11, atol=1e-13)
    assert bool(replayed) == (name in ("plain", "detach", "data"))


@pytest.mark.parametrize("reads", [False, True])
def test_a_training_loop_records_seldom_and_follows_its_parameters(reads, replayed, randn):
    model = Neural()
    model.wrap = (lambda x: x * model.scale.item()) if reads else torch.sin
    stepper, optimiser = mv.Euler(model), torch.optim.SGD(model.parameters(), 0.01)
    for seed in range(12):
        optimiser.zero_grad()
        both(stepper, randn(6, 2), seed=seed)[0].final.square().mean().backward()
        optimiser.step()
    assert len(replayed) == (12 if reads else 5)


def test_a_kept_recording_is_dropped_when_anything_else_changes(replayed):
    model = mv.models.Example2()
    stepper, x0 = mv.Euler(model), X0[:, :1]
    for change in (lambda: None, lambda: None, lambda: setattr(model, "c", 0.1)):
        change()
        both(stepper, x0)
    both(stepper, x0, t0=0.5)
    both(stepper, x0, noise=mv.BrownianPath(0, 16))
    assert len(replayed) == 4


def detached_in_place(a, t, x):
    cut = a * x
    cut.detach_()
    return -a * x - cut * midway(t)


def clipped_by_a_hook(a, t, x):
    scaled = a * x
    if scaled.grad_fn is not None:
        scaled.grad_fn.register_prehook(lambda grads: (grads[0].clamp(-10, 10),))
    return -scaled


@pytest.mark.parametrize("drift", [detached_in_place, clipped_by_a_hook, lambda a, t, x: -x])
def test_gradients_of_unusual_steps_and_of_an_observed_parameter(drift, equation, replayed):
    a = nn.Parameter(torch.tensor(1.0, dtype=torch.float64))
    stepper = mv.Euler(equation(lambda t, x, mu: drift(a, t, x), lambda t, x, mu: 1.0))
    losses = [
        1e4 * run.final.sum() + run.observables["a"].sum()
        for run in both(stepper, observables={"a": lambda mu: a})
    ]
    assert_close(*(torch.autograd.grad(loss, a) for loss in losses))


def test_a_later_call_sees_state_in_unusual_places(equation, replayed, tmp_path, monkeypatch):
    (package := tmp_path / "lab_of_rates").mkdir()
    (package / "settings.py").write_text("RATE = 1.0")
    (package / "__init__.py").write_text("def rate():\n from .settings import RATE\n return RATE")
    monkeypatch.syspath_prepend(tmp_path)
    rate = importlib.import_module("lab_of_rates").rate
    settings = importlib.import_module("lab_of_rates.settings")
    weight, event, shared = torch.ones(1), threading.Event(), multiprocessing.Value("d", 1.0)
    weight.rate, layer, hooks = 1.0, nn.Identity(), []

    def default(rate=1.0):
        return rate

    def hook():
        triple = lambda module, _, out: 3 * out if module is layer else None  # noqa: E731
        hooks.append(nn.modules.module.register_module_forward_hook(triple))

    for drift, change in [
        (lambda t, x, mu: -rate() * x, lambda: setattr(settings, "RATE", 3.0)),
        (lambda t, x, mu: -weight.rate * x, lambda: setattr(weight, "rate", 3.0)),
        (lambda t, x, mu: -shared.value * x, lambda: setattr(shared, "value", 3.0)),
        (lambda t, x, mu: -(1 + 2 * event.is_set()) * x, event.set),
        (lambda t, x, mu: -default() * x, lambda: setattr(default, "__defaults__", (3.0,))),
        (lambda t, x, mu: -layer(x), hook),
    ]:
        stepper, x0 = mv.Euler(equation(drift)), X0.repeat(7, 1)
        mv.solve(stepper, x0, t1=1.0, steps=8)
        change()
        try:
            final = mv.solve(stepper, x0, t1=1.0, steps=8).final
        finally:
            while hooks:
                hooks.pop().remove()
        assert_close(final, (1 - 3 / 8) ** 8 * x0)
