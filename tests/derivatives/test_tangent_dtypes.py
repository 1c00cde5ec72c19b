"""A float32 diffusion has its derivative, however it combines scalars and float64 values."""

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv


def written(write):
    def spelling(m):
        target = torch.zeros_like(m)
        write(target, m.double() / 2)
        return target

    return spelling


def potential(m):
    return (0.5 * (m @ torch.eye(2, dtype=m.dtype)).sum()) ** 3


# Each maps the mean, of shape (2,), to a vector of that shape.
SPELLINGS = {
    "mul": lambda m: torch.stack([torch.mul(m[0], 0.5), m[1]]),
    "add": lambda m: torch.stack([torch.add(0.5, m[0]), m[1]]),
    "divide": lambda m: torch.stack([m[0].divide(2.0), m[1]]),
    "alpha": lambda m: torch.stack([m[0].sub(0.5, alpha=2), m[1]]),
    "copy": written(torch.Tensor.copy_),
    "sum in place": written(torch.Tensor.add_),
    "bound": lambda m: torch.zeros_like(m).clamp(min=m[0].double()),
    "grad": torch.func.grad(potential),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_milstein_in_float32_agrees_with_float64(name, equation):
    def diffusion(t, x, mu):
        return SPELLINGS[name](mu.mean()[0]) @ x.new_tensor([[0.3, 0.1], [0.0, 0.2]]) * x

    stepper, x0 = mv.Milstein(equation(diffusion=diffusion)), torch.linspace(0.5, 1, 18).view(9, 2)
    single, double = (mv.solve(stepper, x, t1=0.5, steps=2).final for x in (x0, x0.double()))
    assert_close(single, double.float())


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_a_hypotenuse_keeps_its_value_where_gradients_flow(unit, equation):
    model = equation(lambda t, x, mu: torch.hypot(3 * x, 4 * x))
    x0 = torch.tensor([[0.0], [unit]], requires_grad=True)
    final = mv.solve(mv.Euler(model), x0, t1=1.0, steps=1).final
    assert_close(final / unit, torch.tensor([[0.0], [6.0]]))
    assert torch.autograd.grad(final[0, 0], x0)[0].tolist() == [[1.0], [0.0]]
