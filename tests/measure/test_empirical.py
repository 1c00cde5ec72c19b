import pytest
import torch
from torch.testing import assert_close

import torchmv as mv


def sine(x, y):
    return torch.sin(x - y)


def test_moments_are_those_of_each_replica(randn):
    atoms = randn(2, 5, 3)
    mu = mv.EmpiricalMeasure(atoms)
    assert mu.size == 5
    assert_close(mu.mean(), atoms.mean(1, keepdim=True))
    assert_close(mu.var(), atoms.var(1, correction=0, keepdim=True))
    assert_close(mu.cov(), torch.stack([y.T.cov(correction=0) for y in atoms]).unsqueeze(1))
    assert_close(mu.expect(lambda y: y > 0), (atoms > 0).double().mean(1, keepdim=True))


def test_the_variance_does_not_cancel_far_from_zero():
    assert mv.EmpiricalMeasure(torch.tensor([[1e6 - 1], [1e6 + 1]])).var().item() == 1


def test_interactions_nest_and_take_any_points(randn):
    atoms, points = randn(2, 5, 3), randn(2, 4, 3)
    mu = mv.EmpiricalMeasure(atoms)
    expected = sum(sine(points, atoms[:, j : j + 1]) for j in range(5)) / 5
    assert_close(mu.interact(sine, points), expected)
    assert_close(mu.interact(lambda x, y: y, points), mu.mean().expand(2, 4, 3))
    assert_close(mu.interact(lambda x, y: x - mu.mean().unsqueeze(-2), points), points - mu.mean())
    spread = mu.expect(lambda z: mu.interact(lambda x, y: (x - y) ** 2 / 2, z))
    assert_close(spread, mu.var())


def test_the_cdf_counts_ties_for_each_coordinate(randn):
    atoms, points = randn(2, 9, 3).round(), randn(2, 4, 3).round()
    mu = mv.EmpiricalMeasure(atoms)
    for x in (points, points[0], points[..., :1]):
        assert_close(mu.cdf(x), (atoms.unsqueeze(-3) <= x.unsqueeze(-2)).double().mean(-2))


def test_a_repeated_interaction_is_never_stale(randn):
    atoms, scale, number = randn(5, 1), torch.ones(()), 1.0
    mu, x = mv.EmpiricalMeasure(atoms), atoms.clone()

    def kernel(x, y):
        return number * scale * (x - y)

    def check():
        assert_close(mu.interact(kernel, x), number * scale * (x - atoms.mean()))

    check()
    number = 2.0
    check()
    for changed in (scale, x, atoms, mu.interact(kernel, x)):
        check()
        changed += 1
        check()


def test_a_result_without_a_graph_is_not_reused_for_a_gradient(randn):
    atoms = randn(5, 1).requires_grad_()
    mu = mv.EmpiricalMeasure(atoms)
    with torch.no_grad():
        mu.interact(sine, atoms)
    assert mu.interact(sine, atoms).requires_grad


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda mu, x: mv.EmpiricalMeasure(x[0, 0]), ValueError, "N, d"),
        (lambda mu, x: mv.EmpiricalMeasure(x[:, :0]), ValueError, "N ≥ 1"),
        (lambda mu, x: mu.expect(lambda y: y.sum(-1)), ValueError, "keepdim"),
        (lambda mu, x: mu.interact(lambda x, y: (x - y).sum(-1), x), ValueError, "keepdim"),
        (lambda mu, x: mu.interact(x, sine), TypeError, "function first"),
        (lambda mu, x: mu.interact(lambda x, y: x - mu.mean(), x), ValueError, "unsqueeze"),
        (lambda mu, x: mu.cdf(x[..., :2]), ValueError, "n, 3"),
    ],
)
def test_a_wrong_call_is_explained(call, error, words, randn):
    atoms = randn(2, 5, 3)
    with pytest.raises(error, match=words):
        call(mv.EmpiricalMeasure(atoms), atoms)


def test_writing_to_an_interaction_does_not_change_the_next_one(randn):
    x = randn(5, 2)
    mu, expected = mv.EmpiricalMeasure(x), sine(x[:, None], x).mean(1)
    for _ in range(3):
        found = mu.interact(sine, x)
        assert_close(found, expected)
        found *= 2
