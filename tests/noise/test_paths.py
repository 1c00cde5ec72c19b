import pytest
import torch
from torch.testing import assert_close

import torchmv as mv
from torchmv import devices

F64 = torch.float64
ZEROS = torch.zeros(4, 3, 1, dtype=F64)


@pytest.fixture
def both_noises(equation):
    """dX = dW + 2 dW⁰."""
    return equation(None, lambda t, x, mu: 1.0, lambda t, x, mu: torch.full_like(x, 2)[..., None])


@pytest.mark.parametrize("block", [2**18, 16])
@pytest.mark.parametrize("steps", [1, 3, 10, 30])
def test_coarse_increments_are_sums_of_fine_ones(steps, block, monkeypatch):
    path, span = mv.BrownianPath(0, 30), {"t0": -1.0, "t1": 2.0, "dtype": F64}
    for draw, shape in ((path.increments, (2, 3, 2)), (path.common_increments, (2, 3))):
        fine = draw(shape, steps=30, **span)
        monkeypatch.setattr(devices.CPU, "noise_block", block)
        assert_close(draw(shape, steps=steps, **span), fine.unflatten(0, (steps, -1)).sum(1))


def test_solve_uses_the_increments_that_the_path_reports(both_noises):
    path, grid = mv.BrownianPath(5, 12), {"t0": 1.0, "t1": 3.0, "steps": 4}
    x0, times = torch.zeros(2, 3, 1, dtype=F64), [1.5, 2, 2.5, 3]
    xs = mv.solve(mv.Euler(both_noises), x0, noise=path, save_at=times, **grid).xs
    own = path.increments((2, 3, 1), dtype=F64, **grid)
    common = path.common_increments((2, 1), dtype=F64, **grid)
    assert_close(xs, (own + 2 * common.unsqueeze(-2)).cumsum(0))


@pytest.mark.parametrize("method", ["legendre", "wiktorsson"])
def test_stepping_by_hand_gives_the_bits_of_solve(method):
    stepper, path = mv.Milstein(mv.models.Example3(), mv.Taming()), mv.BrownianPath(1, 8, method)
    x = x0 = torch.ones(2, 5, 1, dtype=F64)
    for t, increment in path.iterate(x.shape, t1=1, steps=4, dtype=F64):
        x = stepper(t, x, increment)
    assert x.equal(mv.solve(stepper, x0, t1=1, steps=4, noise=path).final)


def test_a_split_path_gives_each_part_its_block_and_the_same_common_noise():
    path, grid = mv.BrownianPath(2, 4), {"t1": 1, "steps": 2}
    whole, parts = path.increments((3, 6, 2), **grid), path.split(2)
    assert parts.increments((3, 2, 3, 2), **grid).flatten(2, 3).equal(whole)
    common = path.common_increments((3, 1), **grid).unsqueeze(2)
    assert parts.common_increments((3, 2, 1), **grid).equal(common.expand(-1, -1, 2, -1))
    with pytest.raises(ValueError, match="split in 2"):
        parts.increments((3, 6, 2), **grid)


def test_a_sampled_path_takes_its_integrals_from_the_sub_increments(equation, randn):
    def diffusion(t, x, mu):  # dX₁ = dW₁, dX₂ = X₁ dW₂
        return torch.cat([torch.ones_like(x[..., :1]), x[..., :1]], -1)

    dW, x0 = randn(12, 2, 3, 2), torch.zeros(2, 3, 2, dtype=F64)
    exact = ((dW[..., 0].cumsum(0) - dW[..., 0] / 2) * dW[..., 1]).sum(0)
    for steps in (1, 4, 12):
        stepper = mv.Milstein(equation(diffusion=diffusion))
        solution = mv.solve(stepper, x0, t1=1, steps=steps, noise=mv.SampledPath(dW))
        assert_close(solution.final[..., 1], exact)


def test_a_sampled_path_carries_common_noise(both_noises, randn):
    dW, common = randn(4, 2, 3, 1), randn(4, 2, 1)
    path = mv.SampledPath(dW, common)
    final = mv.solve(mv.Milstein(both_noises), 0 * dW[0], t1=1, steps=2, noise=path).final
    assert_close(final, dW.sum(0) + 2 * common.sum(0).unsqueeze(-2))
    assert_close(path.common_increments((2, 1), t1=1, steps=1)[0], common.sum(0))
    with pytest.raises(ValueError, match="common_dW"):
        mv.solve(mv.Euler(both_noises), 0 * dW[0], t1=1, steps=2, noise=mv.SampledPath(dW))


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: mv.BrownianPath(-1, 4), ValueError, "seed"),
        (lambda: mv.BrownianPath(2**64, 4), ValueError, "seed"),
        (lambda: mv.BrownianPath(0, 0), ValueError, "resolution"),
        (lambda: mv.BrownianPath(0, 4, "fourier"), ValueError, "wiktorsson"),
        (lambda: mv.BrownianPath(0, 4, tolerance=0), ValueError, "tolerance"),
        (lambda: mv.BrownianPath(0, 4).increments((3,), t1=1, steps=4), ValueError, "N, m"),
        (lambda: mv.BrownianPath(0, 4).increments((3, 1), t1=1, steps=3), ValueError, "divide"),
        (
            lambda: mv.BrownianPath(0, 4).iterate((3, 1), t1=1, steps=4, common=-1),
            ValueError,
            "common",
        ),
        (lambda: mv.SampledPath(ZEROS[0]), ValueError, "F, ..., N, m"),
        (lambda: mv.SampledPath(ZEROS.long()), TypeError, "floating"),
        (lambda: mv.SampledPath(ZEROS / 0), ValueError, "non-finite"),
        (lambda: mv.SampledPath(ZEROS, ZEROS), ValueError, "common_dW"),
        (lambda: mv.SampledPath(ZEROS).increments((2, 1), t1=1, steps=4), ValueError, "needs"),
        (lambda: mv.Increment(0.0, ZEROS), ValueError, "dt"),
        (lambda: mv.Increment(0.1, ZEROS[0, 0]), ValueError, "N, m"),
        (lambda: mv.Increment(0.1, ZEROS[0], ZEROS[0]), ValueError, r"\(3, 3\)"),
        (lambda: mv.Increment(0.1, ZEROS[0], torch.zeros(3, 3)), TypeError, "dtype"),
        (lambda: mv.Increment(0.1, ZEROS[0], common_dW=[0.1]), TypeError, "tensor"),
    ],
)
def test_bad_noise_is_refused_by_name(make, error, words):
    with pytest.raises(error, match=words):
        make()
