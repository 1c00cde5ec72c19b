import contextlib

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchmv as mv
from torchmv import _torch, devices
from torchmv.schemes import milstein_noise

F64 = torch.float64


def tensor(values):
    return torch.tensor(values, dtype=F64)


def classical_step(model, x, dt, w, integrals, lions=True):
    """Milstein's scheme for one system as an SDE in N·d dimensions, by reverse-mode Jacobians.

    ``w`` holds the N·m own and the m0 common increments, and ``integrals`` their Iᵃᵇ.
    """
    t = tensor(0.5)

    def matrix(state, atoms):
        mu = mv.EmpiricalMeasure(atoms)
        own = model.diffusion(t, state, mu)
        own = own.expand_as(x).diag_embed() if model.noise == "diagonal" else own
        blocks = [torch.block_diag(*own.expand(*x.shape, -1))]
        if hasattr(model, "common_diffusion"):
            blocks.append(model.common_diffusion(t, state, mu).expand(*x.shape, -1).flatten(0, 1))
        return torch.cat(blocks, 1), blocks[0].shape[1]

    sigma, own = matrix(x, x)
    in_state, in_atoms = torch.func.jacrev(lambda *z: matrix(*z)[0], (0, 1))(x, x)
    moving = sigma if lions else sigma * (torch.arange(len(w)) >= own)
    slopes = in_state.flatten(-2) @ sigma + in_atoms.flatten(-2) @ moving
    noise = sigma @ w + torch.einsum("pba,ab->p", slopes, integrals)
    return x + model.drift(t, x, mv.EmpiricalMeasure(x)) * dt + noise.view_as(x)


def random_model(equation, randn, d, m, m0, kind):
    def coefficient(*shape):
        a, b, c, e = (randn(d, *shape).flatten(1) for _ in range(4))

        def f(t, x, mu):
            pull = mu.interact(lambda x, y: torch.sin(x @ a - y @ b), x)
            values = torch.cos(x @ c + t) * (1 + mu.var() @ e) + pull
            return values.unflatten(-1, shape)

        return f

    diffusions = {
        "general": coefficient(d, m),
        "diagonal": coefficient(d),
        "coordinatewise": lambda t, x, mu: x.sin() * mu.var().flip(-1) + t.to(x) * x,
    }
    common = coefficient(d, m0) if m0 else None
    noise = "general" if kind == "general" else "diagonal"
    return equation(coefficient(d), diffusions[kind], common, noise=noise)


KINDS = ["general", "diagonal", "coordinatewise"]
SIZES = st.integers(1, 3)


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 999), SIZES, SIZES, SIZES, st.integers(0, 2), st.sampled_from(KINDS))
def test_a_step_is_classical_milstein_on_the_flattened_system(equation, seed, n, d, m, m0, kind):
    generator = torch.Generator().manual_seed(seed)

    def randn(*shape):
        return torch.randn(shape, generator=generator, dtype=F64)

    model, m = random_model(equation, randn, d, m, m0, kind), m if kind == "general" else d
    size, dt = n * m + m0, 0.3
    x, w, area = randn(2, n, d), randn(2, size), randn(2, size, size)
    area = area - area.mT
    integrals = (w.unsqueeze(-1) * w.unsqueeze(-2) - dt * torch.eye(size, dtype=F64)) / 2 + area
    dW, common = w[:, : n * m].view(2, n, m), w[:, n * m :] if m0 else None
    for lions in (True, False):
        found = mv.Milstein(model, lions=lions)(0.5, x, mv.Increment(dt, dW, area, common))
        expected = classical_step(model, x[1], dt, w[1], integrals[1], lions)
        assert_close(found[1], expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["legendre", "wiktorsson"])
def test_drawn_noise_in_tiles_and_batches_gives_the_same_step(
    equation, randn, kind, method, monkeypatch
):
    model, x = random_model(equation, randn, 2, 2, 2, kind), randn(3, 2)
    path = mv.BrownianPath(0, 4, method, tolerance=0.5)
    _, step = next(path.iterate((3, 2), t1=1, steps=4, common=2, dtype=F64))
    integrals = step.integrals(True)
    inner, outer, common = (z.flatten(1) for z in next(integrals.factors(1000)))
    between = inner.T @ torch.cat([outer, common], 1)
    shared = torch.cat([*integrals.mixed()[1], *integrals.common()], 1)
    own = torch.cat([torch.block_diag(*integrals.own()), integrals.mixed()[0].flatten(0, 1)], 1)
    w = torch.cat([step.dW.flatten(), step.common_dW])
    between, own = torch.cat([between, shared]), torch.cat([own, shared])
    expected = classical_step(model, x, 0.25, w, own, lions=False)
    expected += classical_step(model, x, 0.25, w, between)
    expected -= classical_step(model, x, 0.25, w, between, lions=False)
    monkeypatch.setattr(devices.CPU, "pair_tile", 12)
    monkeypatch.setattr(milstein_noise, "_BATCH_TILES", 2)
    assert_close(mv.Milstein(model)(0.5, x, step), expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(("lions", "expected"), [(True, [1.625, 2.785]), (False, [1.6, 2.8])])
def test_the_lions_term_of_the_mean(equation, lions, expected):
    stepper = mv.Milstein(equation(diffusion=lambda t, x, mu: mu.mean()), lions=lions)
    found = stepper(0.0, tensor([[1], [3]]), mv.Increment(0.01, tensor([[0.3], [-0.1]])))
    assert found.flatten().tolist() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
def test_geometric_brownian_motion_in_every_mode(equation, mode):
    s = tensor(0.5).requires_grad_()
    with mode():
        stepper = mv.Milstein(equation(diffusion=lambda t, x, mu: s * x))
        found = stepper(0.0, tensor([[1]]), mv.Increment(0.01, tensor([[0.3]])))
    assert found.item() == pytest.approx(1.16, abs=1e-12)
    if mode is contextlib.nullcontext:
        assert torch.autograd.grad(found, s)[0].item() == pytest.approx(0.34, abs=1e-12)


def test_a_diagonal_diffusion_that_couples_coordinates_uses_the_area(equation):
    model = equation(diffusion=lambda t, x, mu: torch.cat([1 + 0 * x[..., :1], x[..., :1]], -1))
    increment = mv.Increment(0.01, tensor([[0.3, -0.1]]), tensor([[0, 0.002], [-0.002, 0]]))
    found = mv.Milstein(model)(0.0, tensor([[0, 0]]), increment)
    assert found.flatten().tolist() == pytest.approx([0.3, -0.013], abs=1e-12)


def scaled_columns(t, x, mu):
    return x.unsqueeze(-1) * x.new_tensor([0.1, 0.2, 0.3])


@pytest.mark.parametrize(
    ("diffusion", "attributes", "draws"),
    [
        (lambda t, x, mu: 0.3, {}, False),
        (lambda t, x, mu: t.to(x) * x.tanh() * x.new_tensor([1, 2]), {}, False),
        (scaled_columns, {"noise": "general", "commutative": True}, False),
        (scaled_columns, {"noise": "general"}, True),
        (lambda t, x, mu: x.flip(-1), {}, True),
        (lambda t, x, mu: mu.mean(), {}, True),
    ],
)
def test_areas_are_drawn_only_for_terms_that_exist(equation, randn, diffusion, attributes, draws):
    model = equation(lambda t, x, mu: mu.mean() - x, diffusion, **attributes)
    solution = mv.solve(mv.Milstein(model), randn(4, 2), t1=1, steps=2)
    assert (solution.levy_area is not None) == draws


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("scheme", [mv.Euler, mv.Milstein])
def test_drift_and_diffusion_share_one_evaluation_of_an_interaction(equation, randn, scheme, d):
    plain_calls = []

    def kernel(x, y):
        plain_calls.append(not (_torch.is_transformed(x) or _torch.is_transformed(y)))
        return torch.sin(x - y)

    class Kernel:  # keeps the list out of what the cache watches
        __slots__ = ()

        def __call__(self, x, y):
            return kernel(x, y)

    shared = Kernel()
    stepper = scheme(equation(*[lambda t, x, mu: x + mu.interact(shared, x)] * 2))
    x, increment = randn(4, d), mv.Increment(0.1, randn(4, d))
    with torch.no_grad():
        stepper(0.0, x, increment)
        plain_calls.clear()
        stepper(0.0, x, increment)
    assert sum(plain_calls) == 1


@pytest.mark.parametrize("noise", ["diagonal", "general"])
def test_a_square_root_diffusion_steps_at_and_below_zero(equation, noise):
    def diffusion(t, x, mu):
        root = 2 * x.clamp(min=0).sqrt()
        return root if noise == "diagonal" else root.unsqueeze(-1)

    stepper = mv.Milstein(equation(lambda t, x, mu: 1.0, diffusion, noise=noise))
    x = tensor([[0], [-1], [4]])
    found = stepper(0.0, x, mv.Increment(0.01, torch.full_like(x, 0.3)))
    assert found.flatten().tolist() == pytest.approx([0.01, -0.99, 4.01 + 1.2 + 0.08])


def test_a_spread_that_starts_at_zero_is_no_blow_up(equation):
    model = equation(diffusion=lambda t, x, mu: mu.var().sqrt())
    x0 = torch.ones(4, 1, dtype=F64)
    assert mv.solve(mv.Milstein(model), x0, t1=1, steps=2).final.equal(x0)


def test_float32_stays_float32_under_a_float64_time(equation, randn):
    model = equation(lambda t, x, mu: t * x, lambda t, x, mu: (x + t).sin() * mu.mean() / (1 + t))
    x0 = randn(3, 2)
    single, double = (mv.solve(mv.Milstein(model), x, t1=1, steps=4) for x in (x0.float(), x0))
    assert_close(single.final, double.final.float())
