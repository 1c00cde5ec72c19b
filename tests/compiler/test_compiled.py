"""The compiled path against the eager one. A compilation takes seconds, so models are few."""

import math
import os
import subprocess
import sys
import warnings

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

import torchmv as mv
from torchmv import devices
from torchmv.compiler import functions, pairs, rewrites
from torchmv.compiler.trace import trace_step
from torchmv.noise.driver import System
from torchmv.noise.grid import Grid

SHIFT = 0.1


def particles(*shape, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    return (1 + 0.3 * torch.randn(shape, generator=generator, dtype=torch.float64)).to(dtype)


def both(stepper, x0, steps=12, tolerance=1e-12, **options):
    options = {"t1": 0.5, "steps": steps, **options}
    compiled = mv.solve(stepper, x0, compile=True, **options)
    eager = mv.solve(stepper, x0, compile=False, **options)
    assert compiled.compiled and not eager.compiled
    assert compiled.levy_area == eager.levy_area
    torch.testing.assert_close(compiled.final, eager.final, rtol=tolerance, atol=tolerance)
    return compiled


def programs():
    return torch._dynamo.utils.counters["stats"]["unique_graphs"]


class Changeable(mv.McKeanVlasovSDE):
    def __init__(self):
        super().__init__()
        self.rate = 0.5
        self.settings = {"floor": -3.0}
        self.weight = nn.Parameter(torch.tensor(0.7, dtype=torch.float64), requires_grad=False)
        self.captured = torch.tensor([0.2], dtype=torch.float64)

    def drift(self, t, x, mu):
        cubic = (self.rate * x - x**3).clamp(min=self.settings["floor"])
        return cubic + self.captured * mu.mean() + SHIFT * torch.sin(t) + 1 / x.shape[-2]

    def diffusion(self, t, x, mu):
        return self.weight * x + torch.full_like(x, math.sqrt(self.rate))


def test_changes_between_calls_are_seen_and_do_not_recompile(monkeypatch):
    model = Changeable()
    stepper = mv.Milstein(model, taming=mv.Taming())
    x0 = particles(9, 1)
    finals = [both(stepper, x0).final]
    before = programs()
    changes = [
        lambda: setattr(model, "rate", 2),
        lambda: model.settings.update(floor=-0.1),
        lambda: model.weight.mul_(0.5),
        lambda: setattr(model, "weight", nn.Parameter(model.weight + 1, requires_grad=False)),
        lambda: model.captured.add_(1),
        lambda: setattr(model, "captured", torch.tensor([-1.0], dtype=torch.float64)),
        lambda: monkeypatch.setitem(globals(), "SHIFT", 3.0),
        lambda: setattr(stepper.taming, "rate", 0.5),
    ]
    for change in changes:
        change()
        finals.append(both(stepper, x0).final)
        assert (finals[-1] - finals[-2]).abs().max() > 1e-4
    both(stepper, x0, seed=5)
    both(stepper, x0, steps=1)
    both(stepper, x0, steps=33, t0=1.0, t1=2.0)
    both(stepper, particles(23, 1))
    assert programs() == before
    both(stepper, x0, noise=mv.BrownianPath(1, 36))  # here the noise has a program of its own
    before = programs()
    both(stepper, x0, steps=1, noise=mv.BrownianPath(1, 36))
    both(stepper, x0, noise=mv.SampledPath(0.1 * particles(12, 9, 1)))
    assert programs() == before


def test_a_change_made_by_a_callback_is_seen():
    def final(compile):
        model = Changeable()

        def anneal(step, t, x):
            model.rate *= 0.5
            model.captured.add_(0.1)

        stepper = mv.Milstein(model, taming=mv.Taming())
        options = {"callback": anneal, "callback_every": 4, "compile": compile}
        return mv.solve(stepper, particles(9, 1), t1=1.0, steps=12, **options).final

    torch.testing.assert_close(final(True), final(False), rtol=1e-12, atol=1e-12)


def test_pauses_keep_the_bits_and_inference_mode_works():
    stepper, x0 = mv.Milstein(Changeable(), taming=mv.Taming()), particles(9, 1)
    plain = both(stepper, x0, steps=20)
    paused = both(stepper, x0, steps=20, save_at=[0.0, 0.125, 0.2, 0.5])
    assert torch.equal(plain.final, paused.final) and torch.equal(paused.xs[-1], plain.final)
    with torch.inference_mode():
        torch.testing.assert_close(both(stepper, x0.clone(), steps=20).final, plain.final)


def test_divergence_is_located_as_in_an_eager_run():
    model = Changeable()
    model.settings["floor"] = -math.inf
    stepper = mv.Milstein(model, taming=mv.Taming())
    with torch.no_grad():
        model.weight.fill_(1e30)
    errors = []
    for compile in (True, False):
        with pytest.raises(mv.DivergenceError) as caught:
            mv.solve(stepper, particles(9, 1), t1=1.0, steps=50, compile=compile)
        errors.append(caught.value)
    assert 1 < errors[0].step == errors[1].step < 50
    torch.testing.assert_close(errors[0].state, errors[1].state)


class Everything(mv.McKeanVlasovSDE):
    """Non-commutative noise of both kinds, a pairwise kernel, a network and a write in place."""

    noise = "general"

    def __init__(self):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.net = nn.Linear(2, 2, dtype=torch.float64)
        self.scale = nn.Parameter(torch.tensor(0.3, dtype=torch.float64))

    def drift(self, t, x, mu):
        b = torch.zeros_like(x)
        b[..., 0] = -x[..., 1]
        return b + self.net(x).tanh()

    def diffusion(self, t, x, mu):
        pull = mu.interact(lambda x, y: torch.sin(self.scale * (x - y)), x)
        return torch.stack([x.flip(-1).cos(), pull], -1) * self.scale

    def common_diffusion(self, t, x, mu):
        return (0.2 * x * mu.mean()).unsqueeze(-1)


@pytest.mark.parametrize("levy_area", ["legendre", "wiktorsson"])
def test_the_full_scheme_equals_eager(levy_area):
    stepper, x0 = mv.Milstein(Everything(), taming=mv.Taming()), particles(3, 5, 2)
    with torch.no_grad():
        path = mv.BrownianPath(0, 128, levy_area)
        full = both(stepper, x0, steps=64, noise=path)
        stepper.lions = False
        dropped = mv.solve(stepper, x0, t1=0.5, steps=64, noise=path, compile=False)
    assert (full.final - dropped.final).abs().max() > 1e-5


def test_levels_and_sizes_of_a_study_share_a_program():
    stepper = mv.Milstein(mv.models.Example5(), taming=mv.Taming())

    def run(replicas, n, steps):
        noise = mv.BrownianPath(0, 512, "legendre")
        both(stepper, particles(replicas, n, 1, dtype=torch.float32), steps, 2e-5, noise=noise)

    run(4, 9, 128)
    before = programs()
    run(4, 9, 256)
    run(3, 12, 256)
    assert programs() == before


def test_the_fused_loop_has_the_lions_term():
    stepper, x0 = mv.Milstein(mv.models.Example1(), taming=mv.Taming()), particles(3, 40, 1)
    full = both(stepper, x0, steps=13, save_at=[0.5 * 5 / 13])
    assert full.levy_area == "legendre"
    assert torch.equal(full.final, both(stepper, x0, steps=13).final)


class Trainable(mv.McKeanVlasovSDE):
    def __init__(self):
        super().__init__()
        self.net = nn.Linear(1, 1, dtype=torch.float64)
        nn.init.constant_(self.net.weight, -0.4)
        nn.init.constant_(self.net.bias, 0.1)
        self.width = nn.Parameter(torch.tensor(0.8, dtype=torch.float64))
        self.derived = None

    def drift(self, t, x, mu):
        neural = mu.interact(lambda x, y: self.net(x - y).tanh() + x.new_ones(1), x)
        return neural + self.derived * mu.mean()

    def diffusion(self, t, x, mu):
        return mu.interact(lambda x, y: torch.exp(-self.width * (x - y) ** 2), x)


def test_gradients_through_tiles_of_pairs_equal_eager_ones(monkeypatch):
    monkeypatch.setattr(devices.CPU, "untiled_pairs", 0)
    loops, build = [], pairs.loop_over_tiles
    monkeypatch.setattr(pairs, "loop_over_tiles", lambda *args: loops.append(args) or build(*args))

    def gradients(**options):
        model, x0 = Trainable(), particles(3, 150, 1).requires_grad_()
        model.derived = model.width.square()
        solution = mv.solve(
            mv.Milstein(model, taming=mv.Taming()),
            x0,
            t1=0.5,
            steps=5,
            running_cost=lambda mu: mu.var(),
            **options,
        )
        loss = solution.final.square().mean() + solution.cost.sum()
        return torch.autograd.grad(loss, [x0, *model.parameters()])

    eager = gradients(compile=False)
    assert all(gradient.abs().max() > 1e-4 for gradient in eager)
    for recompute in (False, True):
        compiled = gradients(compile=True, recompute=recompute)
        torch.testing.assert_close(compiled, eager, rtol=1e-10, atol=1e-12)
    assert len(loops) == 2  # the step and its pullback


class Plain(mv.McKeanVlasovSDE):
    def __init__(self, drift):
        super().__init__()
        self.function = drift

    def drift(self, t, x, mu):
        return self.function(t, x, mu)

    def diffusion(self, t, x, mu):
        return 1.0


@pytest.mark.parametrize(
    ("drift", "cause"),
    [
        (lambda t, x, mu: -x if t < 0.25 else x, "cannot be traced"),
        (lambda t, x, mu: x * math.sin(t), "cannot be traced"),
    ],
)
def test_what_cannot_compile_raises_or_falls_back(drift, cause):
    stepper = mv.Euler(Plain(drift))
    x0 = particles(4, 1)
    with pytest.raises(mv.CompileError, match=cause):
        mv.solve(stepper, x0, t1=0.5, steps=2, compile=True)
    with pytest.warns(RuntimeWarning, match=cause):
        solution = mv.solve(stepper, x0, t1=0.5, steps=2, compile="prefer")
    assert not solution.compiled
    assert torch.equal(solution.final, mv.solve(stepper, x0, t1=0.5, steps=2, compile=False).final)


def test_auto_compiles_long_runs_only_and_warns_once(monkeypatch):
    stepper = mv.Euler(Plain(lambda t, x, mu: -x if t < 0.25 else x))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        mv.solve(stepper, particles(4, 1), t1=0.5, steps=10)
        assert not caught
        monkeypatch.setattr("torchmv.devices.CPU.compilation", 1e-3)
        for seed in range(3):
            assert not mv.solve(stepper, particles(4, 1), t1=0.5, steps=10, seed=seed).compiled
    assert len([warning for warning in caught if "eagerly" in str(warning.message)]) == 1


def test_without_a_compiler(tmp_path):
    script = """
import pytest, torch, torchmv as mv
run = lambda mode: mv.solve(
    mv.Euler(mv.models.Example2()), torch.ones(4, 1), t1=0.1, steps=4, compile=mode
)
with pytest.raises(mv.CompileError, match="C\\\\+\\\\+ compiler"):
    run(True)
with pytest.warns(RuntimeWarning, match="eagerly"):
    assert torch.equal(run("prefer").final, run(False).final)
"""
    env = {**os.environ, "CXX": str(tmp_path / "none"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("resolution", [6, 18])
def test_the_compiled_generator_draws_the_eager_stream(resolution):
    noise = mv.BrownianPath(2**32 + 1, resolution)
    x0 = torch.zeros(5000, 1, dtype=torch.float64)
    solution = both(mv.Euler(Plain(lambda t, x, mu: 0.0)), x0, 6, 1e-14, noise=noise)
    increments = noise.increments(x0.shape, t1=0.5, steps=6, dtype=torch.float64)
    torch.testing.assert_close(solution.final, increments.sum(0), rtol=0, atol=1e-14)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["tanh", "expm1", "atanh", "elu"])
def test_replaced_functions_keep_their_relative_accuracy(name, dtype):
    sizes = torch.cat([torch.logspace(-30, 3, 2000), torch.linspace(0, 2, 2000)]).to(dtype)
    x = torch.cat([sizes, -sizes, torch.tensor([math.inf, -math.inf, math.nan], dtype=dtype)])
    found, expected = getattr(functions, name)(x), getattr(torch.ops.aten, name)(x)
    tolerance = 16 * torch.finfo(dtype).eps
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=0, equal_nan=True)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_replaced_sines_are_exact_to_rounding(name):
    zeros = torch.arange(2000, dtype=torch.float64) * math.pi / 2
    sizes = torch.cat([zeros, torch.logspace(-30, 6, 20_000, dtype=torch.float64)])
    x = torch.cat([sizes, -sizes, torch.tensor([math.inf, math.nan])])
    ours, exact = getattr(functions, name), getattr(torch, name)
    torch.testing.assert_close(ours(x), exact(x), rtol=1e-15, atol=0, equal_nan=True)
    huge = torch.logspace(6, 300, 5000, dtype=torch.float64)
    assert ((ours(huge) - exact(huge)).abs() <= 4e-16 * huge).all()
    assert ours(huge).abs().max() <= 1 + 1e-15


def test_a_compiled_step_keeps_the_digits_of_expm1():
    stepper = mv.Euler(Plain(lambda t, x, mu: 1e20 * torch.expm1(1e-20 * x)))
    both(stepper, particles(40, 1))


def test_a_traced_step_stays_on_the_gpu():
    with FakeTensorMode(), torch.no_grad():
        x = torch.ones(300, 1, device="cuda")
        stepper = mv.Milstein(mv.models.Example5(), taming=mv.Taming())
        stepper.check_findings(torch.zeros((), dtype=torch.float64, device="cuda"), x)
        system = System((300, 1), 0, x.dtype, x.device)
        driver = mv.BrownianPath(0, 16).bind(system, Grid(0, 1, 16))
        step = trace_step(stepper, driver, x)
    values = [rewrites.value(node) for node in step.graph.nodes]
    assert {value.device.type for value in values if value is not None} == {"cuda"}
    assert step.fields == ["dW", "legendre"]


def test_a_long_float32_sum_has_no_bias():
    """Particles at one point attract nobody, whether through their mean or in pairs."""

    def drift(t, x, mu):
        return 5 * (mu.mean() + mu.interact(lambda x, y: y + 0 * x, x[:3]).mean(0) - 2 * x)

    x0 = torch.full((500_000, 1), 100.1)
    solution = mv.solve(mv.Euler(Still(drift)), x0, t1=2.5, steps=50, compile=True)
    assert (solution.final - x0).abs().max() < 1e-4


def test_a_compiled_look_up_reads_its_table_and_nothing_beyond():
    table = torch.arange(10, dtype=torch.float64) ** 2
    stepper = mv.Euler(Still(lambda t, x, mu: table[(t * 10).round().long()]))
    x0 = torch.zeros(4, 1, dtype=torch.float64)
    assert mv.solve(stepper, x0, t1=1.0, steps=10, compile=True).final[0] == pytest.approx(28.5)
    stepper = mv.Euler(Still(lambda t, x, mu: 1 + table[x.long()]))
    with pytest.raises(IndexError, match="out of bounds"):
        mv.solve(stepper, x0, t1=10.0, steps=10, compile=True)


class Still(Plain):
    def diffusion(self, t, x, mu):
        return 0.0


def test_random_batches_compile_with_gradients_and_between_steps():
    kernel, x0 = mv.RandomBatch(lambda x, y: y - x), particles(9, 1).requires_grad_()
    stepper = mv.Euler(Plain(lambda t, x, mu: mu.interact(kernel, x)))
    options = {"t1": 0.5, "steps": 2, "noise": mv.BrownianPath(0, 4), "save_at": [0.375]}
    states = [mv.solve(stepper, x0, compile=mode, **options).xs for mode in (True, False)]
    torch.testing.assert_close(*(torch.autograd.grad(xs.square().sum(), x0) for xs in states))
