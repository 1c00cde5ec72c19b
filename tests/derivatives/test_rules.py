"""The forward rules and the central differences keep the derivatives that they stand in for."""

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv

F64 = torch.float64

STATISTICS = {
    "spectral norm": lambda y: torch.linalg.norm(y, 2),
    "sum norm": lambda y: torch.linalg.vector_norm(y, ord=1),
    "biased deviation": lambda y: y.std(correction=0),
    "reciprocal": lambda y: (2 / (3 + y)).sum(),
    "constant numerator": lambda y: (torch.full_like(y, 2) / (3 + y)).sum(),
    "first power at zero": lambda y: (y ** y.new_ones(())).sum(),
}


@pytest.mark.parametrize("name", STATISTICS)
def test_a_forward_rule_agrees_with_pytorchs_backward_pass(randn, name):
    atoms, statistic = randn(5, 2), STATISTICS[name]
    atoms[0, 0] = 0
    found = mv.lions_derivative(lambda x, mu: statistic(mu.atoms).view(1, 1), atoms)
    assert_close(found[0, :, 0], 5 * torch.autograd.functional.jacobian(statistic, atoms))


def test_a_power_below_two_of_zero_leaves_milsteins_gradient_finite(equation):
    def final(a):
        model = equation(diffusion=lambda t, x, mu: 0.1 + (a * x * (x > 0)) ** 1.5)
        x0 = torch.tensor([[-1.0], [0.5]], dtype=F64)
        return mv.solve(mv.Milstein(model), x0, t1=1, steps=2).final

    assert torch.autograd.gradcheck(final, torch.tensor(0.7, dtype=F64, requires_grad=True))


@pytest.mark.parametrize("method", ["legendre", "mrongowius-roessler"])
def test_the_difference_across_an_order_statistic_is_exact_for_a_square(equation, method):
    """In so short a time the middle atom stays the median, which the common noise reads too."""

    def final(middle):
        model = equation(
            diffusion=lambda t, x, mu: 0.3 * middle(mu).square(),
            common=lambda t, x, mu: 0.2 * middle(mu).square().unsqueeze(-1),
        )
        x0, noise = torch.tensor([[0.8], [1.0], [1.2]], dtype=F64), mv.BrownianPath(0, 4, method)
        return mv.solve(mv.Milstein(model), x0, t1=1e-3, steps=4, noise=noise).final

    weights = torch.tensor([[0], [3], [0]])
    expected = final(lambda mu: mu.expect(lambda y: y * weights))
    assert_close(final(lambda mu: mu.quantile(0.5)), expected, rtol=0, atol=1e-12)
