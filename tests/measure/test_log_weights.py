"""Estimators under weights, and log-weights that are not finite."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv

F64 = torch.float64


def column(*values):
    return torch.tensor(values, dtype=F64)[:, None]


def normal(z, width):
    return (-0.5 * (z / width) ** 2).exp() / (width * math.sqrt(2 * math.pi))


def test_silvermans_rule_takes_the_weighted_spread_and_the_effective_size():
    y, p, at = column(0, 1, 2, 5), column(0.5, 0.3, 0.1, 0.1), column(0.5, 3)
    spread = ((p * y * y).sum() - (p * y).sum() ** 2).sqrt()
    width = spread * (4 / 3 * p.square().sum()) ** 0.2
    mu, kernel = mv.EmpiricalMeasure(y).weighted(p.log()), normal(at - y.T, width)
    assert_close(mu.density(at), kernel @ p)
    found = mu.conditional_expect(torch.sin, lambda y: y, at)
    assert_close(found, kernel @ (p * y.sin()) / (kernel @ p))


def test_in_an_implicit_stage_the_own_atom_of_a_density_has_its_weight(equation):
    def drift(t, x, mu):
        return mu.weighted(lambda y: y).density(x, bandwidth=0.3)

    x = column(0, 0.5, 2)
    y = mv.solve(mv.ImplicitEuler(equation(drift)), x, t1=0.2, steps=1).final
    gaps = (y - x.T).fill_diagonal_(0)
    assert_close(y, x + 0.2 * normal(gaps, 0.3) @ x.softmax(0))


def test_a_weight_that_underflows_equals_a_log_weight_of_minus_infinity():
    a, y = torch.tensor(0.5, dtype=F64, requires_grad=True), column(1, -1, 4, 9)

    def outcome(y):
        def logs(y):
            return -1e9 * (y < 0).double()

        mu = mv.EmpiricalMeasure(y)
        weighted = mu.weighted(logs)
        values = torch.cat(
            [
                weighted.expect(lambda y: y**a),
                weighted.interact(lambda x, y: (x * y) ** a, column(2)),
                mu.weighted_expect(lambda y: y**a, logs),
                weighted.quantile(0.25),
            ]
        )
        return values, torch.autograd.grad(values.sum(), a)

    assert_close(outcome(y), outcome(y[[0, 2, 3]]))


def objective(y):
    return (y.log() - 1).square()


@pytest.mark.parametrize("path", [None, "machine"])
def test_consensus_finds_the_minimum_of_an_objective_that_is_nan_in_places(path, request):
    loops = path and request.getfixturevalue(path)
    model = mv.models.ConsensusOptimisation(objective, alpha=3000)
    x0 = torch.linspace(-9, 5, 200)[:, None]
    final = mv.solve(mv.Euler(model), x0, t1=8, steps=128).final
    assert abs(final.median() - math.e) < 0.1
    assert path is None or loops
    with pytest.raises(ValueError, match="objective is NaN or .inf at every particle"):
        mv.solve(mv.Euler(model), x0 - 6, t1=1, steps=4)


def test_an_objective_of_minus_infinity_is_named():
    model = mv.models.ConsensusOptimisation(lambda y: y.abs().log())
    with pytest.raises(mv.DivergenceError, match=r"Step 1, .* is \+inf at the atom \(0\)"):
        mv.solve(mv.Euler(model), column(-1, 0, 1), t1=1, steps=4)


def test_the_consensus_has_the_gradient_of_the_particles_with_an_objective():
    alpha = torch.nn.Parameter(torch.tensor(2.0, dtype=F64))
    model, y = mv.models.ConsensusOptimisation(objective, alpha), column(1, -1, 3).requires_grad_()
    slopes = [
        torch.autograd.grad(model.consensus(mv.EmpiricalMeasure(z)), (alpha, y))
        for z in (y, y[::2])
    ]
    assert_close(*slopes)


CALLS = {
    "mu.weighted": lambda x, mu, w: mu.weighted(w).mean(),
    "mu.weighted_expect": lambda x, mu, w: mu.weighted_expect(torch.sin, w),
    "mu.interact": lambda x, mu, w: mu.interact(torch.sub, x, log_weight=lambda x, y: w(y)),
}


@pytest.mark.parametrize(
    ("name", "scheme"), [*((name, mv.Euler) for name in CALLS), ("mu.weighted", mv.ImplicitEuler)]
)
def test_a_log_weight_that_turns_nan_is_named(name, scheme, equation, machine):
    model = equation(lambda t, x, mu: 0 * CALLS[name](x, mu, torch.log) - 1)
    message = rf"Step 4, .* log-weight in {name} is NaN at the atom \(-0.25\)"
    with pytest.raises(mv.DivergenceError, match=message) as caught:
        mv.solve(scheme(model), column(2, 0.5, 3), t1=2, steps=8)
    assert "taming" not in str(caught.value)


def test_a_weighted_expectation_without_any_weight_is_named(equation):
    model = equation(lambda t, x, mu: mu.weighted_expect(torch.sin, lambda y: y.relu().log()))
    with pytest.raises(mv.DivergenceError, match="all log-weights in mu.weighted_expect are -inf"):
        mv.solve(mv.Euler(model), column(-1, -2), t1=1, steps=2)


def test_a_weighted_model_that_blows_up_is_still_advised_to_tame(equation):
    model = equation(lambda t, x, mu: mu.weighted(lambda y: y**4 - y**6).mean() - x**3)
    with pytest.raises(mv.DivergenceError, match="use taming"):
        mv.solve(mv.Euler(model), column(0.1, 10), t1=2, steps=16)


@pytest.mark.parametrize("constants", [0, 1])
@pytest.mark.parametrize("resampled", [False, True])
def test_a_stored_log_weight_of_minus_infinity_gets_advice_that_works(
    resampled, constants, equation
):
    def run(x0, nothing):
        def kill(t, x, mu, fired, u):
            return torch.where(fired & torch.tensor([False, True]), nothing, x)

        def drift(t, x, mu):
            return torch.tensor([1.0, 0.0], dtype=F64)[: 2 - constants]

        events = [mv.Crossing(lambda t, x, mu: 1 - x[..., :1], kill), mv.Resampling(1, 0.9)]
        euler = mv.Euler(equation(drift, constant_coordinates=constants))
        final = mv.solve(mv.WithEvents(euler, *events[: 1 + resampled]), x0, t1=0.5, steps=4).final
        return mv.EmpiricalMeasure(final).weighted(final[:, 1:]).mean()[0, 0]

    x0 = torch.tensor([[0.0, 0], [0.7, 0], [0, 0]], dtype=F64)
    with pytest.raises(mv.DivergenceError, match="Step 3, .* coordinate 1 to -inf.* store -1e9"):
        run(x0, -math.inf)
    with pytest.raises(ValueError, match="For a log-weight of -inf, store -1e9"):
        run(torch.cat([x0, x0.new_tensor([[0, -math.inf]])]), -1e9)
    assert_close(run(x0, -1e9).item(), 0.5)


@pytest.mark.parametrize("taming", [None, mv.Taming()])
@pytest.mark.parametrize("value", [-math.inf, math.nan])
def test_a_rate_of_a_log_weight_that_is_not_finite_is_named(value, taming, equation):
    def run(rate):
        def drift(t, x, mu):
            mean = mu.weighted(lambda y: y[..., 1:]).mean()[..., :1]
            position = x[..., :1]
            return torch.cat([mean - position - 1, (0 * position).where(position > 0, rate)], -1)

        x0 = torch.tensor([[0.1, 0], [0.9, 0], [1.1, 0]], dtype=F64)
        return mv.solve(mv.Euler(equation(drift), taming=taming), x0, t1=0.5, steps=4).final

    with pytest.raises(mv.DivergenceError, match=f"drift of coordinate 1 is {value} for 1 of"):
        run(value)
    assert taming or run(-1e9)[0, 1] < -1e8
