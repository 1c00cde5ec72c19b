"""Captured data and pairs that are left out touch no gradient, against sums over those kept."""

import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv
from torchmv import devices

F64 = torch.float64
ATOMS = torch.tensor([0.5, 1.0, 1.7, 2.1, 2.6, 3.4, 3.9], dtype=F64)[:, None]
DATA = torch.tensor([2, math.nan, 0.5, 0, -999, 1.5, math.inf], dtype=F64)[:, None]
KEPT = (DATA > 0) & (DATA < 9)


def outcome(value, *leaves):
    return value, torch.autograd.grad(value.sin().sum(), leaves, retain_graph=True)


def layer(a, z):
    weight = a * torch.ones(2, z.shape[-1], dtype=z.dtype)
    return torch.nn.functional.linear(z, weight).tanh()


def energy(a, data):
    return lambda nu: nu.expect(lambda y: (a * y / data).sin())


CALLS = {
    "residual": lambda a, mu, data: mu.expect(lambda y: (a * y - data).square()),
    "powers": lambda a, mu, data: mu.expect(lambda y: a * y / data + data**a + data**-a),
    "logarithm": lambda a, mu, data: mu.expect(lambda y: (a * y + data).log()),
    "layer": lambda a, mu, data: mu.expect(
        lambda y: layer(a, torch.cat([y, data.expand_as(y)], -1))
    ),
    "map": lambda a, mu, data: mu.map(lambda y: a * y * data).var(),
    "weighted": lambda a, mu, data: mu.weighted(lambda y: -(a * y - data).square()).mean(),
    "kernel": lambda a, mu, data: mu.interact(lambda x, y: (a * data * x - y).sin(), a * ATOMS),
    "energy": lambda a, mu, data: mu.expect(lambda _: mu.gradient(energy(a, data)).square()),
}


@pytest.mark.parametrize("name", CALLS)
def test_captured_data_may_be_undefined_at_the_atoms_left_out(name):
    a = torch.tensor(0.7, dtype=F64, requires_grad=True)
    y, rows = torch.stack([ATOMS, 2 * ATOMS]).requires_grad_(), KEPT[:, 0]
    found = CALLS[name](a, mv.EmpiricalMeasure(y).where(KEPT), DATA)
    expected = CALLS[name](a, mv.EmpiricalMeasure(y[:, rows]), DATA[rows])
    assert_close(outcome(found, a, y), outcome(expected, a, y))


def test_a_statistic_of_captured_data_keeps_its_value_and_precision():
    a, data = torch.tensor(0.7, dtype=F64, requires_grad=True), DATA[:4].float()
    mu = mv.EmpiricalMeasure(ATOMS[:4].float()).where(KEPT[:4])
    found = mu.expect(lambda y: y * (a * data).nanmean())
    assert_close(outcome(found, a), outcome(mu.mean() * a * 2.5 / 3, a), rtol=1e-6, atol=1e-6)


def test_captured_counts_may_be_zero_at_the_atoms_left_out():
    a, counts = torch.tensor(0.7, dtype=F64, requires_grad=True), torch.tensor([[2], [0], [1]])
    found = mv.EmpiricalMeasure(ATOMS[:3]).where(counts > 0).expect(lambda y: a * y / counts)
    assert_close(outcome(found.sum(), a), outcome(a * (0.25 + 1.7) / 2, a))


def test_missing_data_at_a_kept_atom_still_shows_behind_a_layer():
    a, mu = torch.tensor(0.7, dtype=F64, requires_grad=True), mv.EmpiricalMeasure(ATOMS)
    assert mu.where(ATOMS < 3).expect(lambda y: layer(a, y * DATA)).isnan().all()


KERNELS = {
    "singular": lambda a, x, y: a / (x - y),
    "root": lambda a, x, y: (a * (x - y)).sqrt() + (x - y) ** a,
    "overflow": lambda a, x, y: (999 * a * (y - x)).exp() + y,
    "layer": lambda a, x, y: layer(a, (x - y).log()),
}


@pytest.mark.parametrize("tile", [14, 999])
@pytest.mark.parametrize("name", KERNELS)
def test_both_functions_may_be_undefined_at_the_pairs_left_out(name, tile, monkeypatch):
    monkeypatch.setattr(devices, "CPU", replace(devices.CPU, pair_tile=tile))
    a, y = torch.tensor(0.7, dtype=F64, requires_grad=True), ATOMS.clone().requires_grad_()

    def kernel(x, y):
        return KERNELS[name](a, x, y)

    def earlier(x, y):
        return torch.where(y < x, -a * (x - y).log(), -math.inf)

    rows = [
        (earlier(y[i], y[:i]).softmax(0) * kernel(y[i], y[:i])).sum(0) for i in range(1, len(y))
    ]
    expected = outcome(torch.stack(rows), a, y)
    for mu in (mv.EmpiricalMeasure(y), mv.EmpiricalMeasure(y).where(y < 3.5)):
        assert_close(outcome(mu.interact(kernel, y[1:], log_weight=earlier), a, y), expected)


def test_a_log_weight_of_a_pair_may_leave_out_a_missing_atom():
    a, y = torch.tensor(0.7, dtype=F64, requires_grad=True), DATA[:3]

    def call(y):
        return mv.EmpiricalMeasure(y).interact(
            lambda x, y: a * y,
            ATOMS,
            log_weight=lambda x, y: torch.where(y.isnan(), -math.inf, a * x * y),
        )

    assert_close(outcome(call(y), a), outcome(call(y[::2]), a))


@pytest.mark.parametrize("path", ["replayed", "traced", "recompute", "Milstein"])
def test_a_run_has_the_gradient_of_functions_that_are_defined_everywhere(path, equation, request):
    a = torch.tensor(0.7, dtype=F64, requires_grad=True)
    loops = request.getfixturevalue(path) if path in ("replayed", "traced") else None

    def run(data, floor, **options):
        def others(x, y):
            return torch.where(x == y, -math.inf, -a * (x - y).square())

        def drift(t, x, mu):
            pull = mu.interact(lambda x, y: a / (x - y + floor * (x == y)), x, log_weight=others)
            return pull + mu.where(KEPT).expect(lambda y: (a * y * data).sin())

        def diffusion(t, x, mu):
            def kernel(x, y):
                return (a * (x - y + floor * (x == y)).abs().log()).sin()

            noise = mu.where(KEPT).expect(lambda y: (a * y * data).cos())
            return 0.1 * (noise + mu.interact(kernel, x, log_weight=others))

        scheme = mv.Milstein if path == "Milstein" else mv.Euler
        solution = mv.solve(scheme(equation(drift, diffusion)), ATOMS, t1=0.1, steps=4, **options)
        return outcome(solution.final, a)

    options = {"traced": {"compile": True}, "recompute": {"recompute": True}}.get(path, {})
    assert_close(run(DATA, 0, **options), run(DATA.where(KEPT, 1), 1, compile=False))
    assert path != "replayed" or loops
