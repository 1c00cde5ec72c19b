"""What every scheme promises. A new scheme joins by one row of SCHEMES."""

import copy
import math
import pickle
import re
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra.utils import instantiate
from omegaconf import OmegaConf
from random_models import recording
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import torchmv as mv

F64 = torch.float64


def from_the_manual(page, name):
    """A class as a page of the docs defines it."""
    text = (Path(__file__).parents[2] / page).read_text("utf-8")
    exec(re.search(rf"^class {name}\(.*?(?=^[^ \n])", text, re.DOTALL | re.MULTILINE)[0], globals())
    return globals()[name]


SCHEMES = {
    "euler": mv.Euler,
    "tamed_euler": lambda model: mv.Euler(model, mv.Taming()),
    "milstein": mv.Milstein,
    "milstein1": lambda model: mv.Milstein(model, mv.Taming()),
    "milstein2": lambda model: mv.Milstein(model, mv.Taming(power=2)),
    "without_lions": lambda model: mv.Milstein(model, mv.Taming(), False),
    "implicit_euler": mv.ImplicitEuler,
    "split_step": mv.SplitStep,
    "split_step_milstein": partial(mv.SplitStep, milstein=True),
    "adaptive_euler": mv.AdaptiveEuler,
    "adaptive_milstein": mv.AdaptiveMilstein,
    "truncated_euler": mv.TruncatedEuler,
    "state_tamed_euler": mv.StateTamedEuler,
    "heun": from_the_manual("docs/own-scheme.md", "Heun"),
    "balanced_milstein": from_the_manual("CONTRIBUTING.md", "BalancedMilstein"),
}


@pytest.fixture(params=SCHEMES)
def scheme(request):
    return SCHEMES[request.param]


class Everything(mv.McKeanVlasovSDE):
    """Time, the measure and a parameter in a cubic drift, in general noise and in common noise."""

    noise = "general"

    def __init__(self, dtype=F64, device="cpu", captured=0.5):
        super().__init__()
        self.weights = nn.Parameter(torch.full((2,), 0.4, dtype=dtype, device=device))
        self.captured = [captured]

    def drift(self, t, x, mu):
        if (t.dtype, t.device, t.ndim) != (F64, x.device, 0):  # An assert would call pytest.
            raise TypeError(t)
        pull = mu.interact(lambda x, y: torch.sin(y - x), x)
        return t * self.captured[0] * x.flip(-1) - 2 * self.weights * x**3 + pull

    def diffusion(self, t, x, mu):
        columns = [x.flip(-1).sin(), (x * mu.mean()).cos(), t * torch.ones_like(x)]
        return self.weights.unsqueeze(-1) * torch.stack(columns, -1)

    def common_diffusion(self, t, x, mu):
        return (self.captured[0] * (x + mu.var()).sin()).unsqueeze(-1)


def particles(*replicas, dtype=F64):
    """Far enough out for sub-steps and truncation to act, and unlike between replicas."""
    shape = (*replicas, 4, 2)
    index = torch.arange(math.prod(shape), dtype=F64).view(shape)
    return ((1.3 * index).sin() * (0.5 + 1.9 * index / index.max())).to(dtype)


def run(stepper, x0, **options):
    options = {"t0": 0.5, "t1": 0.9, "steps": 2, "compile": False, **options}
    return mv.solve(stepper, x0, **options).final


def test_every_scheme_of_the_library_and_the_command_has_a_row():
    model = Everything()
    rows = {name: scheme(model) for name, scheme in SCHEMES.items()}
    public = {getattr(mv, name) for name in mv.__all__}
    steppers = {kind for kind in public if isinstance(kind, type) and issubclass(kind, mv.Stepper)}
    assert steppers - {mv.Stepper, mv.Constrained, mv.WithEvents, mv.BAOAB} <= set(
        map(type, rows.values())
    )
    files = sorted((Path(__file__).parents[2] / "conf" / "scheme").glob("*.yaml"))
    assert len(files) >= 11
    for file in (file for file in files if file.stem != "baoab"):  # It takes kinetic models only.
        assert repr(instantiate(OmegaConf.load(file), model)) == repr(rows[file.stem])


@torch.no_grad()
def test_each_replica_runs_as_it_would_alone(scheme):
    stepper, x0, path = scheme(Everything()), particles(2, 2), mv.BrownianPath(3, 2)
    together = run(stepper, x0, noise=path).flatten(0, 1)
    for replica in (0, 3):
        alone = run(stepper, x0.flatten(0, 1)[replica], noise=path.from_replica(replica))
        torch.testing.assert_close(together[replica], alone, rtol=0, atol=1e-13)


@torch.no_grad()
def test_float32_is_float64_rounded(scheme):
    stepper = scheme(Everything())
    double = run(stepper, particles(2))
    single = run(stepper.to(torch.float32), particles(2, dtype=torch.float32))
    assert (double.dtype, single.dtype) == (F64, torch.float32)
    torch.testing.assert_close(single.double(), double, rtol=0, atol=2e-5)


@pytest.mark.parametrize("d", [1, 2])
def test_nothing_leaves_the_gpu(scheme, d):
    with FakeTensorMode(), torch.no_grad():
        stepper = scheme(mv.models.Example3() if d == 1 else Everything(F64, "cuda"))
        x0 = torch.ones(2, 4, d, dtype=F64, device="cuda")
        final = run(stepper, x0, steps=1)
    assert (final.device.type, final.shape, final.dtype) == ("cuda", x0.shape, F64)


@torch.no_grad()
def test_the_seed_alone_decides_and_nothing_else_is_touched(scheme):
    stepper, x0, state = scheme(Everything()), particles(), torch.get_rng_state()
    first, other = run(stepper, x0, seed=1), run(stepper, x0, seed=2**32 + 1)
    assert torch.equal(run(stepper, x0, seed=1), first)
    assert (first != other).all()
    assert torch.equal(x0, particles()) and torch.equal(torch.get_rng_state(), state)


@torch.no_grad()
def test_stepping_by_hand_and_saving_between_steps_keep_the_bits(scheme):
    stepper, x, path = scheme(Everything()), particles(), mv.BrownianPath(1, 4)
    final = run(stepper, x, noise=path, save_at=[0.6, 0.9])
    for t, increment in path.iterate((4, 3), 0.5, t1=0.9, steps=2, common=1, dtype=F64):
        x = stepper(t, x, increment)
    assert torch.equal(x, final)


@torch.no_grad()
def test_a_traced_run_equals_the_eager_one_or_is_refused(scheme, traced):
    stepper, x0 = scheme(Everything()), particles()
    if stepper.traceable:
        assert_close(run(stepper, x0, compile=True), run(stepper, x0), rtol=0, atol=1e-13)
    else:
        with pytest.raises(mv.CompileError, match="control flow"):
            run(stepper, x0, compile=True)


@torch.no_grad()
def test_a_replay_and_the_machine_give_the_eager_run(scheme):
    stepper, x0, path = scheme(Everything()), particles(2), mv.BrownianPath(0, 4, "legendre")
    expected = run(stepper, x0, noise=path, steps=4)
    for engine, tolerance in (("replayed", 0), ("machine", 1e-13)):
        with recording.forcing(engine) as loops:
            found = mv.solve(stepper, x0, t0=0.5, t1=0.9, steps=4, noise=path)
        assert len(loops) == stepper.traceable
        assert found.compiled == (stepper.traceable and engine == "machine")
        assert_close(found.final, expected, rtol=0, atol=tolerance)


def test_gradients_match_difference_quotients(scheme):
    captured = torch.tensor(0.5, dtype=F64, requires_grad=True)
    model = Everything(captured=captured)
    stepper = scheme(model)
    inputs = (particles().requires_grad_(), model.weights, captured)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert torch.autograd.gradcheck(
            lambda x0, *_: run(stepper, x0), inputs, fast_mode=True, atol=1e-7, rtol=1e-6
        )
    together = torch.autograd.grad(run(stepper, inputs[0]).square().sum(), captured)
    model.requires_grad_(False)  # a gradient must not need another tensor to require one
    alone = torch.autograd.grad(run(stepper, particles(), recompute=True).square().sum(), captured)
    torch.testing.assert_close(alone, together, rtol=1e-12, atol=0)


def test_it_is_an_ordinary_module(scheme):
    stepper, x0 = scheme(Everything()), particles()
    expected = run(stepper, x0, steps=1)
    assert expected.requires_grad and list(stepper.state_dict()) == ["model.weights"]
    for twin in (copy.deepcopy(stepper), pickle.loads(pickle.dumps(stepper))):
        assert torch.equal(run(twin, x0, steps=1), expected)
    nn.init.constant_(twin.model.weights, 0.3)
    assert not torch.equal(run(twin, x0, steps=1), expected)
    twin.load_state_dict(stepper.state_dict())
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            final = run(twin, x0, steps=1)
        assert torch.equal(final, expected) and not final.requires_grad


class GinzburgLandau(mv.McKeanVlasovSDE):
    start = 0.5

    def drift(self, t, x, mu):
        return t.sin() * x - x**3

    def diffusion(self, t, x, mu):
        return t * x

    @classmethod
    def exact(cls, ts, dW, common_dW):
        """G / √(1 + 2 ∫ G² dt), with G = X₀ exp(∫ (sin t − t²/2) dt + ∫ t dW)."""
        dt, t = ts[1] - ts[0], _middles(ts).view(-1, 1, 1, 1)
        growth = cls.start * _path((t.sin() - t * t / 2) * dt + t * dW).exp()
        return growth[-1] / (1 + 2 * _middles(growth**2).sum(0) * dt).sqrt()


class Triangular(mv.McKeanVlasovSDE):
    """du = dW¹ + dW⁰ and dv = (t − v) dt + E[u] dW¹ + u dW² + (u + E[u]) dW⁰, all noise times s.

    Each term of Milstein's correction is present: without any one of them the order is 1/2.
    """

    noise, s = "general", 0.5

    def drift(self, t, x, mu):
        return (t - x) * x.new_tensor([0.0, 1.0])

    def diffusion(self, t, x, mu):
        u, mean = x[..., 0], mu.mean()[..., 0].expand(x.shape[:-1])
        rows = torch.stack([torch.ones_like(u), torch.zeros_like(u), mean, u], -1)
        return self.s * rows.unflatten(-1, (2, 2))

    def common_diffusion(self, t, x, mu):
        u = x[..., :1]
        return self.s * torch.stack([torch.ones_like(u), u + mu.mean()[..., :1]], -2)

    @classmethod
    def exact(cls, ts, dW, common_dW):
        """Variation of constants along the polygon, less the Itô–Stratonovich correction."""
        dt, t, s = ts[1] - ts[0], _middles(ts).view(-1, 1, 1), cls.s
        path = s * _path(dW[..., 0] + common_dW)
        u = _middles(path)
        mean, size = u.mean(-1, keepdim=True), u.shape[-1]
        noise = s * (mean * dW[..., 0] + u * dW[..., 1] + (u + mean) * common_dW)
        forcing = noise + (t - s * s * (1 / size + 2) / 2) * dt
        return torch.stack([path[-1], ((t - ts[-1]).exp() * forcing).sum(0)], -1)


def _path(increments):
    return torch.cat([torch.zeros_like(increments[:1]), increments.cumsum(0)])


def _middles(values):
    return (values[1:] + values[:-1]) / 2


@cache
def _problem(kind, shape, fine):
    generator = torch.Generator().manual_seed(0)
    dW, common_dW = (
        torch.randn(fine, *size, generator=generator, dtype=F64) * (0.5 / fine) ** 0.5
        for size in (shape, (shape[0], 1))
    )
    ts = torch.linspace(0.5, 1.0, fine + 1, dtype=F64)
    return mv.SampledPath(dW, common_dW), kind.exact(ts, dW, common_dW)


def measured_order(stepper, x0, fine, steps):
    path, exact = _problem(type(stepper.model), x0.shape, fine)
    errors = [
        (run(stepper, x0, t1=1.0, steps=count, noise=path) - exact).square().mean().sqrt()
        for count in steps
    ]
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


def test_order_with_a_cubic_drift_and_time_dependent_coefficients(scheme):
    x0 = torch.full((250, 2, 1), GinzburgLandau.start, dtype=F64)
    stepper = scheme(GinzburgLandau())
    assert measured_order(stepper, x0, 2048, [32, 128]) == pytest.approx(stepper.order, abs=0.12)


def test_order_with_general_noise_common_noise_and_the_lions_term(scheme):
    x0 = torch.zeros(200, 2, 2, dtype=F64)
    stepper = scheme(Triangular())
    expected = stepper.order if getattr(stepper, "lions", True) else 0.5
    assert measured_order(stepper, x0, 256, [16, 64]) == pytest.approx(expected, abs=0.12)


class Moving(mv.McKeanVlasovSDE):
    """A model of the first two coordinates, whose constant is a last coordinate or a number."""

    def __init__(self, noise, constants):
        super().__init__()
        self.noise, self.constant_coordinates = noise, constants

    def split(self, x):
        return x[..., :2], x[..., 2:] / 1000 if self.constant_coordinates else 0.75

    def drift(self, t, x, mu):
        x, c = self.split(x)
        return c * (mu.mean()[..., :2] - x**3)

    def diffusion(self, t, x, mu):
        x, c = self.split(x)
        sigma = c * x.cos() + 0.3 * mu.var()[..., :2]
        return sigma if self.noise == "diagonal" else torch.stack([sigma, x.flip(-1), x], -1) / 2

    def common_diffusion(self, t, x, mu):
        return self.split(x)[0].sin().unsqueeze(-1) / 3


@pytest.mark.filterwarnings("ignore::torchmv.AccuracyWarning")
@pytest.mark.parametrize("noise", ["diagonal", "general"])
def test_constants_stay_and_count_in_no_norm_domain_or_noise(scheme, noise, randn):
    x0, constants = randn(2, 4, 2), torch.full((2, 4, 1), 750.0, dtype=F64)
    plain, carrying = (mv.Constrained(scheme(Moving(noise, k)), mv.Box(-1, 1)) for k in (0, 1))
    expected = mv.solve(plain, x0, t1=0.4, steps=2).final
    found = mv.solve(carrying, torch.cat([x0, constants], -1), t1=0.4, steps=2).final
    assert_close(found[..., :2], expected, rtol=0, atol=1e-12)
    assert found[..., 2:].equal(constants)
