"""An atom that is left out touches no value and no gradient: each call against the kept subset."""

import math
import warnings
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv
from torchmv import devices

F64, EXACT = torch.float64, {"rtol": 1e-10, "atol": 1e-10}
AT = torch.tensor([[0.3], [0.9], [1.1], [1.6], [2.2], [2.4]], dtype=F64)
# At 0 the function `hill` has a value but no slope in its parameter, and elsewhere it has neither.
ATOMS = torch.tensor([0.5, -1, math.nan, 1.5, 0, 2, -math.inf, 0.8, math.inf], dtype=F64)[:, None]


def positive(y):
    return (y > 0) & (y < 9)


def hill(a, y):
    return (a * y.log()).sigmoid()


def pairs(a, nu):
    return nu.expect(lambda y: nu.interact(lambda x, z: hill(a, x * z) * x**a, y))


CALLS = {
    "expect": lambda a, mu: mu.expect(lambda y: hill(a, y)),
    "refusing": lambda a, mu: mu.expect(torch.distributions.LogNormal(a, 1.0).log_prob),
    "moments": lambda a, mu: mu.map(lambda y: hill(a, y)).var() + mu.cov_root()[..., 0],
    "refusing map": lambda a, mu: mu.map(torch.distributions.LogNormal(a, 1.0).log_prob).mean(),
    "interact": lambda a, mu: mu.interact(lambda x, y: hill(a, x * y), a * AT),
    "nested": pairs,
    "attention": lambda a, mu: mu.interact(
        lambda x, y: y**a, AT, log_weight=lambda x, y: hill(a, x * y)
    ),
    "separable": lambda a, mu: mu.interact(mv.Separable(torch.sin, lambda y: hill(a, y)), a * AT),
    "short range": lambda a, mu: mu.interact(mv.ShortRange(lambda x, y: hill(a, x * y), 1), AT),
    "convolution": lambda a, mu: mu.interact(mv.Convolution(lambda z: (a * z).cos(), 16), AT),
    "ranks": lambda a, mu: mu.map(lambda y: y**a).quantile(0.4) + mu.cdf(AT),
    "density": lambda a, mu: mu.map(lambda y: y**a).density(a * AT),
    "conditional": lambda a, mu: mu.conditional_expect(
        lambda y: hill(a, y), lambda y: y**a, AT, bins=32
    ),
    "weighted_expect": lambda a, mu: mu.weighted_expect(lambda y: y**a, lambda y: hill(a, y)),
    "chain": lambda a, mu: mu.weighted(lambda y: hill(a, y)).where(lambda y: y < 1.7).var(),
    "gradient": lambda a, mu: mu.expect(lambda _: mu.gradient(lambda nu: pairs(a, nu)).square()),
    "distance": lambda a, mu: mv.wasserstein(mu.map(lambda y: hill(a, y)), AT),
}


def parameter():
    return torch.tensor(0.7, dtype=F64, requires_grad=True)


def outcome(value, *leaves):
    leaves = [leaf for leaf in leaves if leaf.requires_grad]
    return value, torch.autograd.grad(value.sin().sum(), leaves)


def by_log_weight(a, y):
    return mv.EmpiricalMeasure(y).weighted(
        lambda y: (y**a / y**a).log().where(positive(y), -math.inf)
    )


@pytest.mark.parametrize("learnt_atoms", [False, True])
@pytest.mark.parametrize("name", CALLS)
def test_each_call_equals_that_of_the_kept_atoms(name, learnt_atoms, monkeypatch):
    monkeypatch.setattr(devices, "CPU", replace(devices.CPU, pair_tile=40 if learnt_atoms else 999))
    a, y = parameter(), torch.stack([ATOMS, ATOMS.flip(0) * 2]).requires_grad_(learnt_atoms)
    subsets = torch.stack([CALLS[name](a, mv.EmpiricalMeasure(z[positive(z)[:, 0]])) for z in y])
    expected = outcome(subsets, a, y)
    for mu in (mv.EmpiricalMeasure(y).where(positive), by_log_weight(a, y)):
        assert_close(outcome(CALLS[name](a, mu), a, y), expected, **EXACT)


@pytest.mark.parametrize("name", [name for name in CALLS if "refusing" not in name][:-1])
def test_an_empty_selection_passes_no_gradient_on(name):
    a, y = parameter(), torch.stack([-ATOMS.abs(), ATOMS]).requires_grad_()
    values = [CALLS[name](a, mv.EmpiricalMeasure(z).where(positive)) for z in (y, *y)]
    both, empty, full = (outcome(value, a, y) for value in values)
    assert not any(z.any() for z in (empty[0], *empty[1]))
    assert_close(both, (torch.stack([empty[0], full[0]]), full[1]), **EXACT)


def test_a_function_may_refuse_the_atoms_left_out_without_any_gradient():
    mu, a = mv.EmpiricalMeasure(ATOMS), parameter().detach()
    expected = CALLS["refusing"](a, mv.EmpiricalMeasure(ATOMS[positive(ATOMS)][:, None]))
    assert_close(CALLS["refusing"](a, mu.where(positive)), expected)


@pytest.mark.parametrize("name", ["expect", "nested", "weighted_expect", "moments"])
def test_the_lions_derivative_is_zero_at_an_atom_that_is_left_out(name):
    a, kept = parameter(), positive(ATOMS)[:, 0]
    found = mv.lions_derivative(lambda x, mu: CALLS[name](a, mu.where(positive)), AT, ATOMS)
    expected = torch.zeros_like(found)
    expected[:, kept] = (
        mv.lions_derivative(lambda x, mu: CALLS[name](a, mu), AT, ATOMS[kept]) * 9 / 4
    )
    assert_close(outcome(found, a), outcome(expected, a), **EXACT)


def test_a_log_weight_of_minus_infinity_has_no_slope():
    def call(a, mu):
        return mu.weighted_expect(lambda y: y.log() * a, lambda y: a * y.log())

    a, y = parameter(), torch.tensor([[0.0], [1.0], [3.0]], dtype=F64, requires_grad=True)
    values = (call(a, mv.EmpiricalMeasure(z)) for z in (y, y[1:]))
    assert_close(*(outcome(value, a, y) for value in values), **EXACT)
    slopes = [
        mv.lions_derivative(lambda x, mu: call(a, mu), AT, z)[0].flatten() for z in (y, y[1:])
    ]
    assert_close(slopes[0], torch.cat([slopes[1].new_zeros(1), 1.5 * slopes[1]]))


def test_a_far_atom_that_is_left_out_does_not_coarsen_the_mesh_of_an_energy():
    def energy(nu):
        return nu.expect(lambda y: nu.interact(mv.Convolution(torch.cos, 32), y))

    mu = mv.EmpiricalMeasure(torch.cat([AT, AT.new_full((1, 1), -9999)]))
    assert_close(energy(mu.where(positive)), energy(mv.EmpiricalMeasure(AT)))


def test_a_function_that_reaches_the_atoms_left_out_gets_a_warning(equation, randn):
    def run(f):
        model = equation(lambda t, x, mu: mu.where(positive).expect(lambda y: f(y, mu)))
        mv.solve(mv.Euler(model), randn(20, 1), t1=1, steps=1)

    with pytest.warns(RuntimeWarning, match="reaches other atoms through its argument"):
        run(lambda y, mu: y - y.mean(-2, keepdim=True))
    with warnings.catch_warnings(action="error"):
        run(lambda y, mu: y - mu.mean() + mu.interact(mv.Convolution(torch.cos, 16), y))
        run(lambda y, mu: y + torch.randn_like(y))


def test_a_layer_as_wide_as_there_are_atoms_is_no_matrix_of_pairs(randn):
    first, second = randn(1, 9), randn(9, 9).requires_grad_()

    def network(y):
        return torch.nn.functional.linear((y.log() @ first).tanh(), second) @ second

    kept = (
        mv.EmpiricalMeasure(ATOMS).where(positive),
        mv.EmpiricalMeasure(ATOMS[positive(ATOMS)][:, None]),
    )
    assert_close(*(outcome(mu.expect(network), second) for mu in kept))


def spring(a, x, y):
    return y**a / (y - x).square()


@pytest.mark.parametrize("form", ["sparse", "dense", "plain"])
def test_a_kernel_that_is_singular_on_the_diagonal_meets_no_copy_of_a_point(form):
    a, y = parameter(), torch.tensor([[0.5], [3.0], [1.0], [2.0]], dtype=F64, requires_grad=True)
    off = 1 - torch.eye(4, dtype=F64)

    def masked(x, y):
        return off[..., None] * y**a / ((y - x).square() + 1 - off[..., None])

    kernels = {
        "sparse": mv.Network(lambda x, y: spring(a, x, y), off.to_sparse() / 4),
        "dense": mv.Network(masked, off / 4),
        "plain": masked,
    }
    found = mv.EmpiricalMeasure(y).where(y < 3).interact(kernels[form], y)
    rows = [sum(spring(a, y[i], y[j]) for j in (0, 2, 3) if j != i) / 3 for i in range(4)]
    assert_close(outcome(found, a, y), outcome(torch.stack(rows), a, y), **EXACT)


RUNS = {
    "eager": (mv.Euler, {"compile": False}),
    "replayed": (mv.Euler, {}),
    "traced": (mv.Euler, {"compile": True}),
    "recomputed": (mv.Euler, {"recompute": True}),
    "Milstein": (mv.Milstein, {}),
    "implicit": (mv.ImplicitEuler, {}),
}


@pytest.mark.filterwarnings("ignore::torchmv.AccuracyWarning")
@pytest.mark.parametrize("name", RUNS)
def test_a_run_equals_that_of_a_function_that_is_defined_everywhere(name, equation, request):
    (scheme, options), a = RUNS[name], parameter()
    loops = request.getfixturevalue(name) if name in ("replayed", "traced") else None
    x0 = -torch.linspace(0.1, 4, 8, dtype=F64)[:, None]  # The selection is empty at first.

    def run(inside, **options):
        def pull(x, y):
            return hill(a, inside(y)) * x.cos()

        def drift(t, x, mu):
            above = mu.where(positive)
            batches = above.interact(mv.RandomBatch(pull), x) if name != "traced" else 0
            return 3 + above.map(lambda y: inside(y) ** a).interact(pull, x) + batches

        def diffusion(t, x, mu):
            return 0.1 * mu.where(positive).expect(lambda y: hill(a, inside(y)))

        solution = mv.solve(scheme(equation(drift, diffusion)), x0, t1=0.8, steps=4, **options)
        return outcome(solution.final, a)

    expected = run(lambda y: y.where(y > 0, 1), compile=False)
    assert_close(run(lambda y: y, **options), expected, **EXACT)
    assert name != "replayed" or loops


def test_the_gradient_of_a_selection_runs_on_the_machine(equation, machine, randn):
    def drift(t, x, mu):
        return mu.where(positive).gradient(lambda nu: nu.expect(lambda y: y**1.5))

    x0 = randn(40, 1)
    found = mv.solve(mv.Euler(equation(drift)), x0, t1=0.2, steps=4).final
    for _ in range(4):
        x0 = x0 + 0.05 * 1.5 * x0.relu().sqrt()
    assert_close(found, x0)
    assert [type(loop).__name__ for loop in machine] == ["MachineLoop"]
