"""The checks before a run see a small population, wherever it is."""

import pytest
import torch

import torchmv as mv
from torchmv.checks.sample import sample_rows


def middle_label(x0, rows):
    x0[..., 2] = 2 * (torch.arange(x0.shape[-2]) % 2)
    x0[..., rows, 2] = 1
    return lambda x: x[..., 2:3] == 1


def two_labels(x0, rows):
    x0[..., 1] = x0[..., 3] = torch.arange(x0.shape[-2]) % 2
    x0[..., rows, 1], x0[..., rows, 3] = 0, 1
    return lambda x: x[..., 3:] > x[..., 1:2]


def in_the_last_replica(x0, rows):
    x0[..., 1] = 0
    x0[-1, rows, 1] = 1
    return lambda x: x[..., 1:2] == 1


def outliers(x0, rows):
    x0[..., rows, 0] = -8
    return lambda x: x[..., :1] < -6


def high_frequencies(x0, rows):
    x0[..., rows, 1] = 8
    return lambda x: x[..., 1:2] > 6


@pytest.mark.parametrize(("size", "rows"), [(400, [50, 51]), (400, [7, 333]), (20, [11, 14])])
@pytest.mark.parametrize(
    "mark", [middle_label, two_labels, in_the_last_replica, outliers, high_frequencies]
)
def test_a_mistake_of_two_leaders_is_refused(mark, size, rows, equation, randn):
    x0 = randn(2, size, 4)
    leads = mark(x0, rows)

    def diffusion(t, x, mu):
        return torch.where(leads(x), x[..., :1].mean(-2, keepdim=True), 0.3)

    with pytest.raises(ValueError, match="mixes particles through x"):
        mv.solve(mv.Milstein(equation(None, diffusion, constant_coordinates=3)), x0, t1=1, steps=1)


@pytest.mark.parametrize("size", [400, 70_000])
def test_a_population_that_is_new_in_a_later_call_is_checked(size, equation, randn):
    def diffusion(t, x, mu):
        return torch.where(x[..., 1:] == 1, x[..., :1].mean(-2, keepdim=True), 0.3)

    stepper = mv.Milstein(equation(None, diffusion, constant_coordinates=1))
    x0 = torch.cat([randn(size, 1), torch.zeros(size, 1)], -1)
    mv.solve(stepper, x0, t1=1, steps=1, compile=False)
    x0[50:52, 1] = 1
    with pytest.raises(ValueError, match="mixes particles through x"):
        mv.solve(stepper, x0, t1=1, steps=1, compile=False)


def test_particles_without_labels_need_only_the_smallest_sample(randn):
    assert sample_rows(randn(1000, 30), 0, 29)[1] == 4
    assert sample_rows(torch.ones(1000, 3), 0, 5)[0].tolist() == [0, 1, 2, 3, 4]
