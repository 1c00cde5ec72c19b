"""A gradient through a count or a selection that moves is biased, and a run says so."""

import math
import warnings

import pytest
import torch

import torchmv as mv


def run(equation, randn, f, constants=0):
    a = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)

    def drift(t, x, mu):
        return torch.cat([a + f(x, mu)[..., :1] + 0 * x[..., :1], 0 * x[..., 1 + constants :]], -1)

    def diffusion(t, x, mu):
        return x.new_tensor([1, 0][: 2 - constants])

    x0 = torch.cat([randn(40, 1), randn(40, 1).sign()], -1)
    model = equation(drift, diffusion, constant_coordinates=constants)
    return mv.solve(mv.Euler(model), x0, t1=1, steps=4).final


JUMPS = {
    "mu.cdf": lambda x, mu: mu.cdf(x),
    "mu.where": lambda x, mu: mu.where(x[..., :1] > 0).mean(),
    "mu.expect of flags": lambda x, mu: mu.expect(lambda y: y > 0),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_gradient_through_a_moving_count_gets_a_warning(name, equation, randn):
    with pytest.warns(mv.AccuracyWarning, match=f"gradients through {name}, whose value jumps"):
        run(equation, randn, JUMPS[name])
    with warnings.catch_warnings(action="error"), torch.no_grad():
        run(equation, randn, JUMPS[name])


@pytest.mark.parametrize("constants", [0, 1])
def test_labels_and_quantiles_get_no_warning(constants, equation, randn):
    def continuous(x, mu):
        ranks = mu.weighted(lambda y: y[..., :1]).map(lambda y: y[..., 1:]).cdf(x[..., 1:])
        labelled = mu.where(lambda y: y[..., 1:] == 1).where(lambda y: y[..., :1] < math.inf)
        return ranks + labelled.mean() + mu.quantile(0.5)

    with warnings.catch_warnings(action="error"):
        assert run(equation, randn, continuous, constants).requires_grad
