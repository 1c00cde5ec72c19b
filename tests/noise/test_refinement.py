"""Halves of increments: their law, and their agreement with the whole."""

import pytest
import torch

import torchmv as mv
from torchmv.noise.refinement import MAX_DEPTH, Interval

F64 = torch.float64


def steps_of(path, shape, steps=1, common=0):
    drawn = path.iterate(shape, t1=1.0, steps=steps, common=common, dtype=F64)
    return [Interval(increment.dt, increment) for _, increment in drawn]


def leaves(intervals, depth):
    for _ in range(depth):
        intervals = [half for interval in intervals for half in interval.halves()]
    return [interval.noise for interval in intervals]


def motions(increment):
    return torch.cat([increment.dW.flatten(-2), increment.common_dW], -1)


def test_bridged_increments_are_independent_with_the_variance_of_their_time():
    parts = leaves(steps_of(mv.BrownianPath(0, 2), (20_000, 2, 1), steps=2, common=1), 3)
    draws = torch.cat([motions(part) / part.dt**0.5 for part in parts], -1)
    assert draws.shape[-1] == 48
    assert (draws.T @ draws / len(draws) - torch.eye(48)).abs().max() < 0.035


def test_the_deepest_nodes_have_draws_of_their_own():
    interval, normals = steps_of(mv.BrownianPath(0, 1), (4000, 1))[0], []
    for _ in range(MAX_DEPTH):
        left, right = interval.halves()
        normals.append((left.noise.dW - right.noise.dW).flatten() / interval.dt**0.5)
        interval = left
    draws = torch.stack(normals)
    assert (draws @ draws.T / 4000 - torch.eye(MAX_DEPTH)).abs().max() < 0.08


def test_every_step_size_sees_one_path():
    path, shape = mv.BrownianPath(5, 4), (3, 2)
    coarse, fine = leaves(steps_of(path, shape, 1), 4), leaves(steps_of(path, shape, 4), 2)
    assert all(torch.equal(a.dW, b.dW) for a, b in zip(coarse, fine, strict=True))
    sums = torch.stack([part.dW for part in coarse]).view(4, 4, *shape).sum(1)
    torch.testing.assert_close(sums, path.increments(shape, t1=1.0, steps=4, dtype=F64))


def test_an_odd_number_of_fine_steps_is_cut_on_the_grid():
    path = mv.BrownianPath(5, 3)
    left, right = steps_of(path, (3, 2))[0].halves()
    fine = path.increments((3, 2), t1=1.0, steps=3, dtype=F64)
    assert (left.dt, right.dt) == pytest.approx((1 / 3, 2 / 3))
    torch.testing.assert_close((left.noise.dW, right.noise.dW), (fine[0], fine[1] + fine[2]))


def blocks(increment):
    """Every iterated integral that Milstein's scheme reads."""
    integrals, between = increment.integrals(True), 0
    for u, v, common in integrals.factors(3):
        outer = torch.cat([v.flatten(-2), common.flatten(-2)], -1)
        between = between + u.flatten(-2).T @ outer
    return between, integrals.own(), *integrals.mixed(), integrals.common()


def products(early, late):
    """The term of Chen's relation that joins two increments, for each of `blocks`."""
    own, common = early.dW.unsqueeze(-1), early.common_dW.view(1, -1, 1)
    late_own, late_common = late.dW.unsqueeze(-2), late.common_dW
    between = early.dW.flatten().outer(motions(late))
    return between, own * late_own, own * late_common, common * late_own, common * late_common


@pytest.mark.parametrize("method", ["legendre", "mrongowius-roessler", "wiktorsson"])
def test_iterated_integrals_of_the_halves_chain_to_those_of_the_whole(method):
    whole = steps_of(mv.BrownianPath(1, 4, method), (3, 2), steps=4, common=2)[2]
    for side in (1, 0, 1, 1):
        left, right = (half.noise for half in whole.halves())
        chained = map(sum, zip(blocks(left), blocks(right), products(left, right), strict=True))
        torch.testing.assert_close(tuple(chained), blocks(whole.noise), rtol=0, atol=1e-14)
        whole = whole.halves()[side]


def test_iterated_integrals_of_a_part_have_mean_zero():
    path = mv.BrownianPath(2, 1, "legendre")
    for part in leaves(steps_of(path, (20_000, 2, 2)), 2):
        factors = part.integrals(True).factors(99)
        between = sum(torch.einsum("rsik,rsjl->ikjl", u, v) for u, v, _ in factors) / 20_000
        own = part.integrals(True).own().mean(0)
        assert max(between.abs().max(), own.abs().max()) < 0.03 * part.dt


def test_noise_without_an_inside_stays_whole_in_the_last_part():
    dW = torch.ones(1, 3, 1, dtype=F64)
    for whole in (Interval(1.0, mv.Increment(1.0, dW[0])), *steps_of(mv.SampledPath(dW), (3, 1))):
        *early, last = leaves([whole], 2)
        assert early == [None] * 3 and last is whole.noise


def test_every_part_knows_the_step_that_it_was_cut_from():
    parts = leaves(steps_of(mv.BrownianPath(0, 4), (3, 1), steps=2), 3)
    assert {(part.dt, part.step_size) for part in parts} == {(1 / 16, 1 / 2)}
