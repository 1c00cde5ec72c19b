"""A compiled run gives the eager result, or says that it cannot. These tests generate no C++."""

import contextvars
import functools
import itertools
import random
import sys
import types

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchmv as mv
from torchmv import devices
from torchmv.compiler import functions, gradient

F64 = torch.float64
pytestmark = pytest.mark.usefixtures("traced")


def ones(*shape):
    return torch.ones(shape, dtype=F64)


def solve(model, x0, compile, steps=6, scheme=mv.Euler, **options):
    return mv.solve(scheme(model), x0, t1=1.0, steps=steps, compile=compile, **options)


def counting():
    calls = 0

    def later():
        nonlocal calls
        calls += 1
        return calls > 3

    return later


def rarely(draw):
    """A source that is the same in nearly all steps, so that no comparison of two would tell."""
    return lambda: draw() < 0.01


SOURCES = {
    "NumPy's generator": lambda: rarely(np.random.default_rng(1).random),
    "NumPy's global generator": lambda: rarely(lambda: np.random.rand()),
    "Python's generator": lambda: rarely(random.Random(1).random),
    "Python's global generator": lambda: rarely(lambda: random.random()),
    "an unseeded generator": lambda: rarely(lambda: 1 + np.random.default_rng().random()),
    "a counter": counting,
    "a queue": lambda: ([1] * 100 + [0] * 3).pop,
    "an iterator": lambda: functools.partial(next, iter([0] * 3 + [1] * 100)),
    "a generator": lambda: itertools.repeat(1).__next__,
}


@pytest.mark.parametrize("n", [4, 2**19 + 1])
@pytest.mark.parametrize("source", SOURCES)
def test_values_from_outside_pytorch_are_never_frozen(equation, source, n):
    def final(compile):
        np.random.seed(0)
        random.seed(0)
        value = SOURCES[source]()
        return solve(equation(lambda t, x, mu: float(value())), ones(n, 1), compile, 5)

    with pytest.raises(mv.CompileError, match="only once"):
        final(True)
    if n == 4:
        with pytest.warns(RuntimeWarning, match="eagerly"):
            assert final("prefer").final.equal(final(False).final)


def test_jumps_drawn_with_numpy_have_their_variance(equation, monkeypatch):
    monkeypatch.setattr("torchmv.devices.CPU.compilation", 0)
    rng = np.random.default_rng(0)
    model = equation(lambda t, x, mu: 50 * torch.from_numpy(rng.poisson(2 / 50, x.shape)).to(x))
    with pytest.warns(RuntimeWarning, match="changes rng"):
        assert solve(model, 0 * ones(20_000, 1), "auto", 50).final.var() == pytest.approx(2, 0.05)


class Slotted:
    __slots__ = ("rate",)


def dials():
    """Pairs of functions that read a rate and set it to zero, each in another kind of place."""
    module, slotted, array = types.ModuleType("settings"), Slotted(), np.ones(200)
    kind, tensor = type("Settings", (), {"rate": 1.0}), ones(3)
    deep, queue = {"a": [{"b": types.SimpleNamespace(c={"d": {"e": 1.0}})}]}, [1.0] * 200
    module.rate = slotted.rate = 1.0
    script = {"rate": 1.0}
    shared = np.ones(2)
    view = torch.from_numpy(shared)
    table = pd.DataFrame({"name": ["a"], "rate": [1.0]})
    objects, variable = np.array(["a", 1.0], object), contextvars.ContextVar("rate", default=1.0)
    return {
        "table": (lambda: table.loc[0, "rate"], lambda: table.__setitem__("rate", 0.0)),
        "array of objects": (lambda: objects[1], lambda: objects.put(1, 0.0)),
        "compiled object": (variable.get, lambda: variable.set(0.0)),
        "class": (lambda: kind().rate, lambda: setattr(kind, "rate", 0.0)),
        "module": (lambda: module.rate, lambda: setattr(module, "rate", 0.0)),
        "by name": (lambda: getattr(module, "RATE".lower()), lambda: setattr(module, "rate", 0.0)),
        "global": (eval('lambda: globals()["rate"]', script), lambda: script.update(rate=0.0)),
        "slot": (lambda: slotted.rate, lambda: setattr(slotted, "rate", 0.0)),
        "array": (lambda: float(array[150]), lambda: array.put(150, 0)),
        "list": (lambda: queue[150], lambda: queue.__setitem__(150, 0.0)),
        "deep": (
            lambda: deep["a"][0]["b"].c["d"]["e"],
            lambda: deep["a"][0]["b"].c["d"].update(e=0),
        ),
        "data": (lambda: tensor[::2].mean(), lambda: tensor.data.zero_()),
        "memory of NumPy": (lambda: view[0], lambda: shared.fill(0)),
    }


@pytest.mark.parametrize("by", ["callback", "observable"])
@pytest.mark.parametrize("place", dials())
def test_a_change_between_steps_is_seen_wherever_it_is(equation, place, by):
    read, switch_off = dials()[place]
    options = {"callback": lambda *_: switch_off(), "callback_every": 3}
    if by == "observable":
        options = {"observables": {"": lambda mu: [switch_off(), 0.0][1]}, "observe_at": [0.5]}
    solution = solve(equation(lambda t, x, mu: read()), 0 * ones(4, 1), True, **options)
    assert_close(solution.final, 0.5 * ones(4, 1))


def test_a_run_that_stops_compiling_goes_on_eagerly(equation):
    def final(compile):
        model = equation(lambda t, x, mu: float(t) if model.late else 1.0, late=False)
        options = {"callback": lambda *_: setattr(model, "late", True), "callback_every": 2}
        return solve(model, 0 * ones(4, 1), compile, 4, **options)

    with pytest.warns(RuntimeWarning, match="eagerly"):
        solution = final("prefer")
    assert not solution.compiled and solution.final[0] == 0.5 + (0.5 + 0.75) / 4
    with pytest.raises(mv.CompileError):
        final(True)


@pytest.mark.parametrize("compile", [False, True])
def test_a_cache_that_the_first_step_fills_holds_the_real_particles(randn, compile):
    class Tethered(mv.McKeanVlasovSDE):
        home = None

        def drift(self, t, x, mu):
            if self.home is None:
                self.home = x + 1
            return self.home - x

        def diffusion(self, t, x, mu):
            return 0.0

    x0 = randn(4, 1)
    solution = solve(Tethered(), x0, compile)
    assert solution.compiled is compile
    assert_close(solution.final, x0 + 1 - (5 / 6) ** 6)


@pytest.mark.parametrize("compile", [False, "prefer"])
@pytest.mark.parametrize(
    "layer", [nn.BatchNorm1d, functools.partial(nn.InstanceNorm1d, track_running_stats=True)]
)
@pytest.mark.filterwarnings("ignore:Running eagerly")
def test_running_statistics_are_updated_once_a_step(equation, layer, compile):
    norm = layer(1, momentum=0.5, dtype=F64)
    model = equation(lambda t, x, mu: 0 * norm(x.T[None])[0].T, norm=norm)
    solve(model, ones(4, 1), compile, 3, mv.Milstein)
    assert norm.running_mean == 1 - 0.5**3


def test_a_sparse_matrix_gives_the_eager_result(equation, randn):
    matrix, x0 = torch.eye(6, dtype=F64).roll(1, 0), randn(6, 1)
    for sparse in (matrix.to_sparse(), matrix.to_sparse_csr()):
        model = equation(lambda t, x, mu, sparse=sparse: sparse @ mu.atoms - x)
        with pytest.warns(RuntimeWarning, match="eagerly"):
            found = solve(model, x0, "prefer", 2).final
        assert_close(found, (x0 + 2 * x0.roll(1, 0) + x0.roll(2, 0)) / 4)


@pytest.mark.parametrize(
    "look_up",
    [
        lambda table, k: table[k, 0, 0],
        lambda table, k: table[-1 - k].sum(0)[:2],
        lambda table, k: table[1, ..., k][1:3],
        lambda table, k: table[None, k, k + 1, [0, 2]],
    ],
)
def test_an_index_computed_from_the_time_compiles(equation, randn, look_up):
    table = randn(8, 8, 8)
    model = equation(lambda t, x, mu: look_up(table, (t * 6).round().long()))
    assert_close(*(solve(model, ones(3, 2), compile).final for compile in (True, False)))


def test_an_error_of_a_late_step_is_the_eager_one(equation):
    model = equation(lambda t, x, mu: 1 + 0 * torch.linalg.cholesky(1.5 - mu.mean()))
    with pytest.raises(torch.linalg.LinAlgError):
        solve(model, ones(4, 1), True)


@pytest.mark.parametrize("width", [61, 122, 59 * 61])
def test_a_size_of_the_model_is_not_taken_for_a_tile(equation, randn, monkeypatch, width):
    monkeypatch.setattr(devices.CPU, "untiled_pairs", 0)

    def drift(t, x, mu):
        centres = torch.linspace(-1, 1, width, dtype=F64)
        features = mu.interact(lambda x, y: (x - centres).cos() * y.mean(-2, True), x)
        return features.exp().mean(-1, keepdim=True)

    x0 = randn(150, 1)
    assert_close(*(solve(equation(drift), x0, compile, 1).final for compile in (True, False)))


class Reversed(torch.autograd.Function):
    factor = -2.0

    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, seed):
        return Reversed.factor * seed


def force(a, x):
    with torch.enable_grad():
        y = x if x.requires_grad else x.detach().requires_grad_()
        return torch.autograd.grad((-a * y * y).exp().sum(), y, create_graph=True)[0]


DRIFTS = {
    "autograd.grad": force,
    "func.grad": lambda a, x: torch.func.grad(lambda y: (a * y).tanh().sum())(x),
    "func.jacfwd": lambda a, x: torch.func.jacfwd(lambda y: (a * y).tanh().sum())(x),
    "detach": lambda a, x: (a * x).sin().detach() * x * a,
    "no_grad": lambda a, x: torch.no_grad()(torch.sin)(a * x) * x * a,
    "custom function": lambda a, x: Reversed.apply(a) * Reversed.apply(x).sin(),
}


@pytest.mark.parametrize("written", DRIFTS)
def test_first_and_second_derivatives_are_the_eager_ones(equation, randn, written):
    a, x0 = torch.tensor(1.5, dtype=F64, requires_grad=True), randn(4, 1).requires_grad_()

    def derivatives(compile):
        derived = a.sqrt()
        model = equation(lambda t, x, mu: DRIFTS[written](a, x), lambda t, x, mu: derived * x.cos())
        loss = solve(model, x0, compile, 3).final.square().mean()
        plain = torch.autograd.grad(loss, [a, x0], retain_graph=True)
        first = torch.autograd.grad(loss, [a, x0], create_graph=True)
        return plain, first, torch.autograd.grad(first[0] + first[1].square().sum(), [a, x0])

    assert_close(derivatives(True), derivatives(False), rtol=1e-11, atol=1e-12)


def test_a_force_from_autograd_has_the_gradient_of_difference_quotients(equation, randn):
    x0 = randn(4, 1)

    def loss(a):
        return solve(equation(lambda t, x, mu: force(a, x)), x0, True).final.square().mean()

    assert torch.autograd.gradcheck(loss, torch.tensor(1.5, dtype=F64, requires_grad=True))


def test_a_changed_backward_rule_is_not_reused(equation, monkeypatch):
    stepper = mv.Euler(equation(lambda t, x, mu: Reversed.apply(x)))
    for factor in (-2.0, 3.0):
        monkeypatch.setattr(Reversed, "factor", factor)
        x0 = ones(4, 1).requires_grad_()
        mv.solve(stepper, x0, t1=1.0, steps=1, compile=True).final.sum().backward()
        assert_close(x0.grad, (1 + factor) * ones(4, 1))


def test_a_jacobian_takes_its_rows_in_one_batch(equation, randn):
    def jacobian(compile):
        model = equation(lambda t, x, mu: (mu.mean() * x).sin())
        return torch.autograd.functional.jacobian(
            lambda x: solve(model, x, compile, 2).final, x0, vectorize=True
        )

    x0 = randn(4, 1)
    assert_close(jacobian(True), jacobian(False))


def test_a_tensor_written_in_mid_run_leaves_the_gradient_right(equation):
    a, level = torch.tensor(1.0, dtype=F64, requires_grad=True), ones(1)
    model = equation(lambda t, x, mu: a * (level + 0))
    solution = solve(model, 0 * ones(4, 1), True, 4, callback=lambda *_: level.mul_(2))
    assert torch.autograd.grad(solution.final.mean(), a)[0] == (1 + 2 + 4 + 8) / 4


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("n", [4, 20_000])
def test_a_wrong_program_is_refused_at_any_size(equation, monkeypatch, n, dtype):
    monkeypatch.setitem(functions._REPLACEMENTS, torch.ops.aten.atan.default, torch.cos)
    model = equation(lambda t, x, mu: x.atan())
    with pytest.raises(mv.CompileError, match="step differs"):
        solve(model, ones(n, 1).to(dtype), True, 1000)


def test_a_wrong_gradient_program_is_refused(equation, monkeypatch):
    right = gradient.Pullback.__call__
    monkeypatch.setattr(
        gradient.Pullback, "__call__", lambda *args: [1.01 * part for part in right(*args)]
    )
    with pytest.raises(mv.CompileError, match="gradient differs"):
        solve(equation(lambda t, x, mu: x.asinh()), ones(4, 1).requires_grad_(), True)


def test_an_error_that_the_model_catches_leads_where_it_does_eagerly(equation):
    def jittered(t, x, mu):
        try:
            return 1 + torch.linalg.cholesky(1.5 - mu.mean())
        except torch.linalg.LinAlgError:
            return 0.25

    def guarded(t, x, mu):
        try:
            return float(t)
        except Exception:
            return 0.0

    assert_close(*(solve(equation(jittered), ones(4, 1), c).final for c in (True, False)))
    with pytest.raises(mv.CompileError, match="cannot be traced"):
        solve(equation(guarded), ones(4, 1), True)


@pytest.mark.parametrize(
    "kernel",
    [
        lambda x, y: (y - x) / (y - x).square().mean(),
        lambda x, y: (y - x) / ((y - x).abs().max() / 9).clamp(min=1),
        lambda x, y: (1 - torch.eye(x.shape[-3], y.shape[-2], dtype=F64))[..., None] * x,
    ],
)
def test_a_kernel_that_needs_all_its_points_is_not_tiled(equation, randn, monkeypatch, kernel):
    """The interaction is off in the first step, and only rows 20 and 30 are far apart."""
    monkeypatch.setattr(devices.CPU, "untiled_pairs", 0)
    x0 = (
        randn(400, 1)
        .clamp(-2, 2)
        .index_copy(0, torch.tensor([20, 30]), ones(2, 1).cumsum(0) * 12 - 18)
    )
    with pytest.warns(RuntimeWarning, match="cannot be tiled"):
        found = solve(equation(lambda t, x, mu: t * mu.interact(kernel, x)), x0, "prefer", 2).final
    assert_close(found, x0 + kernel(x0[:, None], x0[None]).mean(1) / 4)


def test_a_sparse_gradient_is_the_eager_one(equation):
    table = nn.Embedding(3, 1, sparse=True, dtype=F64)
    model = equation(lambda t, x, mu: table(torch.tensor([0, 2, 2, 1])) * x)
    ends = [solve(model, ones(4, 1), compile).final.sum() for compile in ("prefer", False)]
    assert_close(*(torch.autograd.grad(end, table.weight)[0].to_dense() for end in ends))


@pytest.mark.parametrize("compile", [False, True])
def test_a_caller_may_checkpoint_a_solve(equation, compile):
    stepper = mv.Milstein(
        equation(lambda t, x, mu: a * x.cos(), lambda t, x, mu: a * x), mv.Taming()
    )
    a = torch.tensor(0.7, dtype=F64, requires_grad=True)

    def loss():
        return mv.solve(stepper, ones(4, 1), t1=1.0, steps=3, compile=compile).final.sum()

    found = torch.autograd.grad(torch.utils.checkpoint.checkpoint(loss, use_reentrant=False), a)
    assert_close(found, torch.autograd.grad(loss(), a))


def test_large_tensors_and_arrays_are_watched_too(equation, monkeypatch):
    monkeypatch.setattr("torchmv.snapshot.records.MOST_COPIED", 8)
    array, tensor = np.ones(20), ones(20, 2)
    column = tensor[:, 0]
    model = equation(lambda t, x, mu: float(array[15]) * column.mean())
    for switch_off in (lambda *_: array.put(15, 0), lambda *_: tensor.zero_()):
        array[:] = 1
        solution = solve(model, 0 * ones(4, 1), True, callback=switch_off, callback_every=3)
        assert_close(solution.final, 0.5 * ones(4, 1))


def test_a_change_inside_an_installed_library_is_seen(equation, monkeypatch):
    library = types.ModuleType("installed_forces")
    library.__file__ = "/somewhere/site-packages/installed_forces.py"
    exec("RATE = 1.0\ndef force(t, x, mu): return RATE", vars(library))
    monkeypatch.setitem(sys.modules, library.__name__, library)
    options = {"callback": lambda *_: setattr(library, "RATE", 0.0), "callback_every": 3}
    solution = solve(equation(library.force), 0 * ones(4, 1), True, **options)
    assert_close(solution.final, 0.5 * ones(4, 1))


def test_the_noise_and_the_model_may_share_a_parameter(equation, randn):
    a, normals = torch.tensor(0.7, dtype=F64, requires_grad=True), randn(6, 4, 1)
    model = equation(lambda t, x, mu: (a * x).erf(), lambda t, x, mu: 1.0)

    def gradient(compile):
        noise = mv.SampledPath(a * normals)
        return torch.autograd.grad(solve(model, ones(4, 1), compile, noise=noise).final.sum(), a)

    assert_close(gradient(True), gradient(False))
