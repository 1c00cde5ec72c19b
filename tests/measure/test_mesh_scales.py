"""A mesh on flat, long, narrow and stretched clouds."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv

F64 = torch.float64
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def square(z):
    return z.square().sum(-1, keepdim=True)


def coulomb(z):
    return z / square(z) ** (z.shape[-1] / 2)


def gaussian(z):
    return (-square(z) / 2).exp()


def on_mesh(kernel, x, bins=64, period=None):
    return mv.EmpiricalMeasure(x).interact(mv.Convolution(kernel, bins, period), x)


def normal(count, *deviations):
    """An evenly spread Gaussian cloud, whose sums are close to its integrals."""
    uniform = torch.quasirandom.SobolEngine(len(deviations), True, 0).draw(count, dtype=F64)
    return torch.special.ndtri(uniform) * torch.tensor(deviations, dtype=F64)


def coulomb_in_a_thin_cloud(x, bins=64):
    """It has too few particles for their sum over pairs to be near the field of its density."""
    with pytest.warns(mv.AccuracyWarning, match="gaps between its particles"):
        return on_mesh(coulomb, x, bins)


@pytest.mark.parametrize("width", [0.1, 1e-2, 1e-5])
@pytest.mark.parametrize("unit, dtype", [(1.0, F64), (1e-6, torch.float32)])
def test_a_flat_beam_has_the_virial_of_its_ellipse(width, unit, dtype):
    x = normal(4096, unit, unit * width).to(dtype)
    forces = on_mesh(coulomb, x) if width > 1e-3 else coulomb_in_a_thin_cloud(x)
    virial = 2 * (x * forces).mean(0).double()
    assert_close(virial, virial.new_tensor([1, width]) / (1 + width), rtol=0.04, atol=0)


def test_a_pancake_and_a_needle_have_the_fields_of_sheets_and_lines():
    x = torch.stack([normal(8192, 1, 1, 1e-3), normal(8192, 1, 1e-3, 1e-3), normal(8192, 1, 1, 1)])
    forces = coulomb_in_a_thin_cloud(x, 32)
    virial = (x * forces).mean(1)
    assert virial[0, 2] == pytest.approx(1e-3 / (2 * math.sqrt(math.pi)), rel=0.12)
    assert virial[1, 2] == pytest.approx(1 / (4 * math.sqrt(math.pi)), rel=0.06)
    assert virial[1, 0] == pytest.approx((math.log(2e3) - 1) / (2 * math.sqrt(math.pi)), rel=0.1)
    assert_close(forces[2], on_mesh(coulomb, x[2], 32))


def test_a_kernel_narrower_than_a_cell_sees_the_density_and_its_slope():
    x = normal(8192, 100)
    with pytest.warns(mv.AccuracyWarning, match="narrower than a cell"):
        found = on_mesh(lambda z: torch.cat([gaussian(z), z * gaussian(z)], -1), x)
    assert_close(found[:, :1], gaussian(x / 100) / 100, rtol=0, atol=1e-4)
    assert_close(found[:, 1:], x * gaussian(x / 100) / 1e6, rtol=0, atol=2e-6)


def test_the_corrected_mesh_has_its_true_gradient():
    def energy(x, softening):
        return on_mesh(lambda z: (square(z) + softening**2).rsqrt(), x, 16).square().sum()

    softening = torch.tensor(0.01, dtype=F64, requires_grad=True)
    inputs = normal(4, 1, 0.01).requires_grad_(), softening
    assert torch.autograd.gradcheck(energy, inputs, eps=1e-8, rtol=1e-4, atol=1e-4)


def test_particles_on_a_line_feel_the_kernel_on_that_line():
    def kernel(z):
        return square(z) ** -0.125

    x = normal(2048, 1, 0)
    assert_close(on_mesh(kernel, x, 256), on_mesh(kernel, x[:, :1], 256))


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("width", [0.0, 1e-6])
@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_a_narrow_cloud_has_the_kernel_s_value_and_slope_in_any_units(unit, width, dtype):
    units = torch.tensor([unit, 1.0], dtype=dtype)
    x = (normal(8, width, width).to(dtype) * units).requires_grad_()
    found = on_mesh(lambda z: gaussian(z / units - 0.5), x)[0, 0]
    slope = torch.autograd.grad(found, x)[0][0] * units
    assert found.item() == pytest.approx(math.exp(-0.25), abs=1e-5)
    assert slope.tolist() == pytest.approx([7 / 16 * math.exp(-0.25)] * 2, abs=2e-3)


def test_a_power_of_the_distance_vanishes_on_one_point():
    assert on_mesh(square, torch.zeros(4, 2)).abs().max() < 1e-30


def test_a_kernel_from_a_short_table_serves_a_cloud_of_one_point():
    found = on_mesh(lambda z: torch.arange(3.0, 0, -1)[z.abs().long()], torch.zeros(4, 1))
    assert_close(found, torch.full((4, 1), 3.0))


COARSE = {
    "outlier": lambda: torch.cat([normal(1000, 1, 1), torch.full((1, 2), 1e3)]),
    "mild outlier": lambda: torch.cat([normal(300, 1, 1), torch.full((1, 2), 45.0)]),
    "askew": lambda: normal(4000, 1, 0.01) @ torch.tensor([[1, 1], [-1, 1]], dtype=F64),
    "far": lambda: normal(1000, 1, 1).float() + 4e6,
}


@pytest.mark.parametrize("cloud", COARSE)
def test_a_mesh_that_is_too_coarse_says_so(cloud):
    with pytest.warns(mv.AccuracyWarning, match="mesh of a Convolution"):
        on_mesh(coulomb, COARSE[cloud]())


def test_a_smooth_kernel_that_falls_between_the_nodes_of_a_long_cloud_is_warned_of(randn):
    x = randn(2, 500, 2) * torch.tensor([100, 1])
    with pytest.warns(mv.AccuracyWarning, match="narrower than a cell"):
        on_mesh(lambda z: z * gaussian(z), x)


def test_a_run_warns_once_when_a_particle_escapes(equation):
    def drift(t, x, mu):
        return mu.interact(kernel, x) + 1e4 * (x > 4.5)

    kernel = mv.Convolution(gaussian, 32)
    x0 = torch.cat([normal(500, 1), torch.full((1, 1), 5.0)])
    with pytest.warns(mv.AccuracyWarning, match="outlier") as said:
        mv.solve(mv.Euler(equation(drift)), x0, t1=1.0, steps=20)
    assert len(said) == 1


def test_sampling_noise_and_atoms_that_are_left_out_are_no_cause_for_a_warning(randn):
    plasma = torch.special.ndtr(randn(8, 500, 2))
    assert on_mesh(coulomb, plasma, 16, 1.0).mean(1).abs().max() < 1e-12
    x = COARSE["outlier"]()
    near = mv.EmpiricalMeasure(x).where(lambda y: y[..., :1] < 100)
    assert_close(near.interact(mv.Convolution(coulomb, 64), x[:-1]), on_mesh(coulomb, x[:-1]))


def test_a_weighted_mesh_is_compared_with_the_weighted_sum():
    x = normal(1000, 1)
    tilted = mv.EmpiricalMeasure(x).weighted(lambda y: y)
    found = tilted.interact(mv.Convolution(gaussian, 64), x)
    assert_close(found, gaussian((x - 1) / 2**0.5) / 2**0.5, rtol=0, atol=0.02)
