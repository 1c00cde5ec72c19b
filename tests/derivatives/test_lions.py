import pytest
import torch
from torch.testing import assert_close

import torchmv as mv
from torchmv.coefficients import lions


def coefficient(x, mu):
    pull = mu.interact(lambda x, y: torch.sin(x - 2 * y.flip(-1)), x)
    return pull.unsqueeze(-1) * mu.cov()[..., :1, :].repeat_interleave(2, -1)


def test_it_is_n_times_the_jacobian_in_the_atoms(randn, monkeypatch):
    monkeypatch.setattr(lions, "_DIRECTIONS_AT_ONCE", 3)
    x, atoms = randn(2, 3, 2), randn(2, 5, 2)
    found = mv.lions_derivative(coefficient, x, mv.EmpiricalMeasure(atoms))
    jacobian = torch.func.jacrev(lambda y: coefficient(x[1], mv.EmpiricalMeasure(y)))(atoms[1])
    assert found.shape == (2, 3, 5, 2, 4, 2)
    assert_close(found[1], 5 * jacobian.movedim(-2, 1), rtol=1e-12, atol=1e-12)


def test_the_points_stay_fixed_when_they_are_the_atoms(randn):
    x = randn(4, 1)
    found = mv.lions_derivative(lambda x, mu: x**2 * mu.var(), x)
    assert_close(found[..., 0, 0], x**2 * 2 * (x - x.mean()).T)
    assert mv.lions_derivative(lambda x, mu: x**2, x).equal(x.new_zeros(4, 4, 1, 1))


def test_it_is_differentiable(randn):
    x = randn(3, 2).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: mv.lions_derivative(coefficient, x), x, fast_mode=True
    )


def test_a_wrong_shape_or_an_impossible_size_is_refused():
    with pytest.raises(ValueError, match="n, k"):
        mv.lions_derivative(lambda x, mu: x[..., 0], torch.ones(3, 1))
    with pytest.raises(MemoryError, match="fewer points"):
        mv.lions_derivative(lambda x, mu: mu.mean(), torch.ones(10**6, 1))
