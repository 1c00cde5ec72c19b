"""ShortRange, Network and Convolution: their geometry, their inputs and their refusals."""

import copy
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial import cKDTree
from torch import nn
from torch.testing import assert_close

import torchmv as mv
from torchmv import devices

F64, EXACT = torch.float64, {"rtol": 1e-10, "atol": 1e-10}


def interact(kernel, x, y=None):
    return mv.EmpiricalMeasure(x if y is None else y).interact(kernel, x)


def count(x, y):
    return torch.ones_like(x[..., :1])


@pytest.mark.parametrize("period", [None, 2.0])
@pytest.mark.parametrize(("d", "radius"), [(1, 0.001), (2, 0.03), (3, 0.15), (5, 0.5), (2, 1.0)])
def test_neighbours_are_those_of_a_k_d_tree(d, radius, period, randn, monkeypatch):
    monkeypatch.setattr(devices, "CPU", replace(devices.CPU, pair_tile=2**11))
    y = randn(3000 if radius < 1 else 200, d)
    x = y[::2] + radius / 3
    atoms, points = (z.numpy() % period if period else z.numpy() for z in (y, x))
    expected = cKDTree(atoms, boxsize=period).query_ball_point(points, radius, return_length=True)
    found = len(y) * interact(mv.ShortRange(count, radius, period), x, y)
    assert expected.max() > 3
    assert found.round().flatten().tolist() == expected.tolist()


def test_far_clusters_an_empty_replica_and_a_pair_at_exactly_the_radius():
    line = torch.tensor([0, 0.5, 1.5, 1e15, 1e15 + 0.5, -1e300], dtype=F64)
    y = torch.stack([line, 0 * line, line], -1).expand(2, 6, 3) * torch.tensor([1, 1, 0])
    x = y + torch.tensor([0, 7.0, 0]) * torch.tensor([0, 1]).view(2, 1, 1)
    found = 6 * interact(mv.ShortRange(count, 1.0), x, y)
    assert found.squeeze(-1).tolist() == [[2, 2, 1, 2, 2, 1], [0] * 6]
    assert not interact(mv.ShortRange(count, 1.0), x[1], y[1]).any()


def test_an_undefined_particle_is_not_dropped_in_silence():
    x = torch.tensor([[[0.0], [math.nan]], [[0.0], [5.0]]])
    for kernel in (mv.ShortRange(count, 1.0), mv.Convolution(torch.cos, 16, 9.0)):
        assert interact(kernel, x).isnan().flatten().tolist() == [True, True, False, False]


@pytest.mark.parametrize("kind", ["short range", "dense", "sparse"])
def test_matrices_complex_views_and_values_of_each_replica(kind, randn):
    x, weights = randn(3, 7, 2), torch.full((7, 7), 1 / 7, dtype=F64)
    mu = mv.EmpiricalMeasure(x)

    def kernel(x, y):
        turned = torch.view_as_complex(y.unflatten(-1, (1, 2))) * 1j
        return (turned * x).unsqueeze(-1) * (y - mu.mean().unsqueeze(-2)).unsqueeze(-2)

    weights = weights if kind == "dense" else weights.to_sparse()
    structured = mv.ShortRange(kernel, 99) if kind == "short range" else mv.Network(kernel, weights)
    assert_close(mu.interact(structured, x), mu.interact(kernel, x), **EXACT)


def test_distances_leave_out_constants_or_take_the_chosen_coordinates(equation):
    x = torch.tensor([[0.0, 0.0], [0.5, 9.0], [7.0, 9.5]])
    assert (3 * interact(mv.ShortRange(count, 1, coordinates=[-1]), x)).tolist() == [[1], [2], [2]]

    def crowd(t, x, mu):
        return 3 * mu.interact(mv.ShortRange(count, 1), x)

    stepper = mv.Euler(equation(crowd, constant_coordinates=1))
    solution = mv.solve(stepper, x, t1=1, steps=1, observables={"crowd": crowd})
    assert (solution.final - x)[:, 0].tolist() == [2, 2, 1]
    assert solution.observables["crowd"][0].flatten().tolist() == [2, 2, 1]


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [torch.strided, torch.sparse_coo, torch.sparse_csr])
def test_weights_can_be_learnt_in_any_layout(layout, equation, randn):
    dense, x = randn(6, 6).relu().requires_grad_(), randn(6, 1)
    given = dense.detach() if layout is torch.strided else dense.detach().to_sparse(layout=layout)
    network = mv.Network(lambda x, y: (y - x).sin(), nn.Parameter(given.clone()))

    def final(f, **attributes):
        stepper = mv.Milstein(equation(f, f, **attributes))
        return mv.solve(stepper, x, t1=0.01, steps=2).final

    found = final(lambda t, x, mu: mu.interact(network, x), network=network)
    expected = final(
        lambda t, x, mu: mu.interact(lambda x, y: 6 * dense[..., None] * (y - x).sin(), x)
    )
    assert_close(found, expected, **EXACT)
    (found.sum() + expected.sum()).backward()
    gradient = dense.grad if layout is torch.strided else dense.grad * (dense != 0)
    assert_close(network.weights.grad.to_dense(), gradient, **EXACT)


@pytest.mark.filterwarnings("ignore:Sparse")
def test_repeated_edges_add_and_missing_ones_are_not_evaluated():
    x = torch.tensor([[0.0], [2.0], [5.0]])
    weights = torch.sparse_coo_tensor([[1, 0, 1], [0, 2, 0]], [1, 5, 3], (3, 3))
    for each in (weights, weights.to_dense(), weights.coalesce().to_sparse_csc()):
        found = interact(copy.deepcopy(mv.Network(lambda x, y: 1 / (y - x), each)), x)
        assert found.flatten().tolist() == [1, -2, 0]
    assert not interact(mv.Network(torch.sub, torch.zeros(3, 3).to_sparse()), x).any()


@pytest.mark.filterwarnings("ignore:Sparse")
def test_a_checkpoint_knows_a_large_sparse_graph(equation, randn, tmp_path):
    def run(shift):
        nodes = torch.arange(10**5)
        edges = torch.stack([nodes, nodes.roll(shift)])
        weights = torch.sparse_coo_tensor(edges, torch.ones(10**5, dtype=F64), (10**5, 10**5))
        network = mv.Network(torch.sub, weights)
        stepper = mv.Euler(equation(lambda t, x, mu: mu.interact(network, x), network=network))
        return mv.solve(stepper, x0, t1=1, steps=1, checkpoint=tmp_path / "run.pt").final

    x0 = randn(10**5, 1)
    assert_close(run(1), 2 * x0 - x0.roll(1, 0))
    assert_close(run(1), 2 * x0 - x0.roll(1, 0))
    with pytest.raises(ValueError, match="network.weights"):
        run(2)


def smooth(z):
    return torch.cat([z.sin(), z.cos().sum(-1, keepdim=True).exp()], -1)


@pytest.mark.parametrize(
    ("d", "period", "coarse"),
    [(1, None, 64), (1, math.tau, 31), (2, None, 24), (2, (math.tau, None), 24), (3, math.tau, 16)],
)
def test_the_mesh_and_its_derivatives_are_of_second_order(d, period, coarse, randn):
    x, y = randn(12, d).requires_grad_(), randn(2, 10, d).requires_grad_()

    def outcome(kernel):
        def f(x, mu):
            return mu.weighted(lambda y: y[..., :1] / 3).interact(kernel, x)

        value = f(x, mv.EmpiricalMeasure(y))
        lions = mv.lions_derivative(f, x.detach(), y[0, :3].detach())
        return value, *torch.autograd.grad(value.sin().sum(), (x, y)), lions

    exact, errors = outcome(lambda x, y: smooth(x - y)), []
    for bins in (coarse, 4 * coarse):
        found = outcome(mv.Convolution(smooth, bins, period))
        errors.append(
            [((a - b).norm() / b.norm()).item() for a, b in zip(found, exact, strict=True)]
        )
    orders = np.log2(np.divide(*errors)) / 2
    assert (orders > 1.75).all() and (orders < 2.5).all() and max(errors[1]) < 0.02


def test_the_mesh_in_chunks_and_far_from_the_origin(randn, monkeypatch):
    x, kernel = randn(2, 300, 2), mv.Convolution(smooth, 200)
    whole = interact(kernel, x)
    monkeypatch.setattr(devices, "CPU", replace(devices.CPU, pair_tile=64))
    assert_close(interact(kernel, x), whole, **EXACT)
    assert_close(interact(kernel, x + 1e6), whole, rtol=0, atol=1e-5)
    assert_close(interact(kernel, x.float()), whole.float(), rtol=0, atol=1e-4)


@pytest.mark.parametrize("start", [0.0, 3.0])
@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_a_mesh_around_one_point(start, dtype):
    x = torch.full((4, 2), start, dtype=dtype)
    assert_close(interact(mv.Convolution(smooth, 64), x), smooth(0 * x), rtol=0, atol=1e-4)


@pytest.mark.parametrize("period", [None, 7.0])
def test_a_singular_odd_kernel_keeps_the_momentum_and_its_gradient(period, randn):
    strength = torch.ones((), dtype=F64, requires_grad=True)
    kernel = mv.Convolution(lambda z: strength * z / z.square().sum(-1, True), 32, period)
    forces = interact(kernel, randn(50, 2))
    assert forces.sum(0).abs().max() < 1e-12 < forces.abs().min()
    assert_close(torch.autograd.grad(forces.square().sum(), strength)[0], 2 * forces.square().sum())


@pytest.mark.parametrize("scheme", [mv.Milstein, mv.AdaptiveMilstein])
def test_a_run_on_a_fine_mesh_is_the_run_with_all_pairs(scheme, equation, randn):
    def final(kernel):
        def f(t, x, mu):
            return 0.3 * mu.interact(kernel, x)

        return mv.solve(scheme(equation(f, f)), x0, t1=0.5, steps=2).final

    x0 = randn(2, 6, 1)
    exact = final(lambda x, y: (x - y).cos())
    assert_close(final(mv.Convolution(torch.cos, 2048)), exact, rtol=0, atol=2e-6)


def test_an_implicit_step_moves_each_particles_own_atom_on_the_mesh(equation, randn):
    model = equation(lambda t, x, mu: mu.interact(mv.Convolution(torch.cos, 2048), x))
    x = randn(2, 6, 1)
    y = mv.solve(mv.ImplicitEuler(model), x, t1=0.3, steps=1).final
    assert_close(
        y, x + 0.3 * ((y - x.mT) * (1 - torch.eye(6))).cos().mean(-1, True), rtol=0, atol=2e-6
    )


def test_a_mesh_is_not_compiled_and_says_so(equation, randn):
    stepper = mv.Euler(equation(lambda t, x, mu: mu.interact(mv.Convolution(torch.sin, 16), x)))
    with pytest.raises(mv.CompileError, match="Convolution"):
        mv.solve(stepper, randn(6, 1), t1=1, steps=1, compile=True)


ROWS = torch.ones(4, 1, 1)
REFUSED = {
    "more than half the period": lambda x: mv.ShortRange(count, 1.1, (None, 2)),
    "radius must be positive": lambda x: mv.ShortRange(count, 0),
    "period must be positive": lambda x: mv.Convolution(torch.sin, 16, -1),
    "one for each of the coordinates": lambda x: interact(mv.ShortRange(count, 1, [2, 2, 2]), x),
    "distinct indices": lambda x: interact(mv.ShortRange(count, 1, coordinates=[1, -1]), x),
    "cannot capture": lambda x: interact(mv.ShortRange(lambda a, b: ROWS * a, 1e-9), x),
    "plain function": lambda x: mv.ShortRange(mv.Network(count, torch.eye(4)), 1),
    "under torch.vmap": lambda x: torch.vmap(lambda z: interact(mv.ShortRange(count, 1), z))(
        x[None]
    ),
    r"shape \(3, 3\), but 4 points": lambda x: interact(mv.Network(count, torch.eye(3)), x),
    "must be a real tensor": lambda x: mv.Network(count, np.eye(4)),
    "must be a matrix": lambda x: mv.Network(count, torch.ones(4)),
    "A mesh of 1000000 × 1000000": lambda x: interact(mv.Convolution(torch.sin, 10**6), x),
    "up to three": lambda x: interact(mv.Convolution(torch.sin, 16), x.repeat(1, 2)),
    "bins must be at least 8": lambda x: mv.Convolution(torch.sin, 4),
    "Keep the last dimension": lambda x: interact(mv.Convolution(lambda z: z.sum(-1), 16), x),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused(message, randn):
    with pytest.raises((ValueError, TypeError, MemoryError, NotImplementedError), match=message):
        REFUSED[message](randn(4, 2))


def test_too_many_neighbours_are_refused(monkeypatch):
    monkeypatch.setattr("torchmv.memory.available", lambda device: 2**28)
    with pytest.raises(MemoryError, match="pairs of neighbours"):
        interact(mv.ShortRange(count, 1), torch.zeros(10**4, 1))


def test_newton_s_method_converges_on_an_open_mesh(equation, randn):
    kernel = mv.Convolution(lambda z: -z * (-z * z).exp(), 32)
    model = equation(lambda t, x, mu: mu.interact(kernel, x) - x**3, lambda t, x, mu: 1.0)
    final = mv.solve(mv.ImplicitEuler(model), randn(6, 30, 1), t1=1.5, steps=30).final
    assert 0.4 < final.var() < 0.8


def test_a_singular_component_and_an_undefined_point_spoil_no_other(randn):
    y = randn(20, 1)
    x = torch.cat([y, y[:1] * math.nan])
    both = interact(mv.Convolution(lambda z: torch.cat([1 / z, z.cos()], -1), 64), x, y)
    assert_close(both[:-1, 1:], interact(mv.Convolution(torch.cos, 64), y))


@pytest.mark.filterwarnings("ignore:Sparse")
def test_sparse_weights_that_a_differentiated_coefficient_computes(equation, randn):
    dense, x, gain = randn(6, 6).relu(), randn(6, 1), torch.ones((), dtype=F64, requires_grad=True)

    def outcome(weights):
        def f(t, x, mu):
            return mu.interact(mv.Network(lambda x, y: (y - x).sin(), gain * weights), x)

        final = mv.solve(mv.SplitStep(equation(f, f), milstein=True), x, t1=0.01, steps=1).final
        return final, torch.autograd.grad(final.sum(), gain)

    assert_close(outcome(dense.to_sparse()), outcome(dense))
