import pytest
import torch
from torch.testing import assert_close

import torchmv as mv


@pytest.mark.parametrize("scheme", [mv.Euler, mv.Milstein])
def test_a_tamed_step_from_far_out(scheme, equation):
    stepper = scheme(equation(lambda t, x, mu: -(x**3)), taming=mv.Taming())
    x = torch.full((1, 1), 10.0, dtype=torch.float64)
    assert stepper(0.0, x, mv.Increment(0.1, 0 * x)).item() == pytest.approx(9.009901, abs=1e-6)


@pytest.mark.parametrize(("power", "rate"), [(1, 1), (2, 1), (0.5, 0.5)])
def test_each_particle_is_tamed_by_its_own_euclidean_norm(power, rate):
    drift = torch.tensor([[3.0, -4.0], [0.0, 0.5]])
    expected = drift / (1 + 0.04**rate * torch.tensor([[5.0], [0.5]]) ** power)
    assert_close(mv.Taming(power, rate)(drift, 0.04), expected)


def test_a_drift_whose_square_overflows_keeps_its_direction():
    assert_close(mv.Taming()(torch.tensor([[3e30, -4e30]]), 0.1), torch.tensor([[6.0, -8.0]]))


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("power", [0.5, 1, 1.5, 2])
def test_the_gradient_is_right_also_at_zero(power, d, randn):
    def tamed(drift):
        return mv.Taming(power)(drift, 0.1)

    at_zero = torch.func.jacrev(tamed)(torch.zeros(d, dtype=torch.float64))
    assert_close(at_zero, torch.eye(d, dtype=torch.float64))
    assert torch.autograd.gradcheck(tamed, 3 * randn(2, d).requires_grad_())


@pytest.mark.parametrize("name", ["power", "rate"])
def test_exponents_must_be_positive(name):
    with pytest.raises(ValueError, match=name):
        mv.Taming(**{name: 0})


@pytest.mark.parametrize("scheme", [mv.Euler, mv.Milstein])
def test_a_part_of_a_step_is_tamed_by_the_whole_step(scheme, equation):
    stepper = scheme(equation(lambda t, x, mu: -(x**3)), taming=mv.Taming())
    x = torch.full((1, 1), 2.0, dtype=torch.float64)
    found = stepper(0.0, x, mv.Increment(0.125, 0 * x, step_size=0.5))
    assert found.item() == pytest.approx(2 - 0.125 * 8 / (1 + 0.5 * 8), abs=1e-14)
