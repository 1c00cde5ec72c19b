"""A change of units only rescales a method that has no scale of its own; the others warn."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchmv as mv

F32, F64 = torch.float32, torch.float64
NANO, TERA = 2.0**-30, 2.0**40

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::torchmv.AccuracyWarning")


def still(stepper, x, dt):
    return stepper(0.0, x, mv.Increment(dt, dW=torch.zeros_like(x)))


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("scheme", [mv.Milstein, mv.ImplicitEuler, mv.SplitStep])
def test_a_run_only_rescales(scheme, dtype, equation, randn):
    z0 = 2 * randn(12, 2).to(dtype)

    def final(units, duration):
        units = z0.new_tensor(units)

        def drift(t, x, mu):
            z = x / units
            return (mu.mean() / units + z.flip(-1).sin() - z**3 / 8) * units / duration

        def diffusion(t, x, mu):
            return (
                ((x / units).flip(-1).cos() + (mu.var() / units**2).tanh()) * units / duration**0.5
            )

        stepper = scheme(equation(drift, diffusion))
        return mv.solve(stepper, z0 * units, t1=0.5 * duration, steps=3).final / units

    expected = final([1, 1], 1)
    assert_close(final([NANO, TERA], NANO), expected)
    assert_close(final([NANO, NANO], 1), expected)


@pytest.mark.parametrize(
    ("drift", "start", "dtype"), [(torch.square, 3, F64), (lambda z: -z.sign(), 0.01, F32)]
)
def test_an_implicit_equation_has_no_root_in_small_units_either(drift, start, dtype, equation):
    unit = 2.0**-40
    stepper = mv.ImplicitEuler(equation(lambda t, x, mu: unit * drift(x / unit)))
    with pytest.raises(mv.StepError, match="residual"):
        still(stepper, torch.full((1, 1), start * unit, dtype=dtype), 0.1)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize(("unit", "largest"), [(1, 1), (TERA, 1), (1, 0), (TERA, 0)])
def test_newtons_method_accepts_the_rounding_of_terms_that_cancel(unit, largest, dtype, equation):
    """1 − exp(z) is a staircase near 0, where most particles are, or all of them."""
    eps = torch.finfo(dtype).eps
    z = torch.cat([torch.logspace(-1, 4, 40, dtype=dtype) * eps, torch.tensor([largest])])[:, None]
    for rate in (0, 30):
        model = equation(lambda t, x, mu, rate=rate: unit * (1 - (x / unit).exp()) - rate * x)
        found = still(mv.ImplicitEuler(model), z * unit, 1.0) / unit
        assert (found - z + found.expm1() + rate * found).abs().max() < 8 * eps


@pytest.mark.parametrize("dtype", [F32, F64])
def test_an_implicit_run_in_large_units_follows_its_particles_to_rest(dtype, equation, randn):
    z0 = randn(20, 1).sigmoid().to(dtype)
    stepper = mv.ImplicitEuler(equation(lambda t, x, mu: 1e6 * (1 - (x / 1e6).exp())))
    found = mv.solve(stepper, 1e6 * z0, t1=22.0, steps=22).final / 1e6
    plain = mv.ImplicitEuler(equation(lambda t, x, mu: -x.expm1()))
    expected = mv.solve(plain, z0, t1=22.0, steps=22).final
    assert_close(found, expected, rtol=0, atol=4 * torch.finfo(dtype).eps)


def in_units(equation, units, drift=None, diffusion=None, **attributes):
    """The model whose coefficients for z = x / units are these functions of z and its measure."""

    def scaled(f):
        return f and (lambda t, x, mu: units * f(x / units, mu.map(lambda y: y / units)))

    return equation(scaled(drift), scaled(diffusion), **attributes)


def first_only(first, z):
    return torch.cat([first[..., :1].expand_as(z[..., :1]), z[..., 1:]], -1)


MISTAKES = {
    "mixes particles": lambda z, mu: first_only(z.mean(-2, keepdim=True), z),
    "numpy": lambda z, mu: first_only(torch.from_numpy(np.tanh(z.numpy())), z),
}


@pytest.mark.parametrize("units", [(NANO, NANO), (0.02, 1e10)])
@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_in_a_small_coordinate_is_refused(words, units, equation, randn):
    units = torch.tensor(units)
    model = in_units(equation, units, diffusion=MISTAKES[words])
    with pytest.raises(ValueError, match=words):
        mv.solve(mv.Milstein(model), randn(6, 2).float() * units, t1=0.1, steps=1)


def test_atoms_by_their_row_in_a_small_coordinate_are_refused(equation, randn):
    model = equation(diffusion=lambda t, x, mu: first_only(mu.atoms, x))
    with pytest.raises(ValueError, match=r"order of mu\.atoms"):
        mv.solve(mv.Milstein(model), randn(6, 2) * torch.tensor([NANO, TERA]), t1=0.1, steps=1)


def test_a_false_claim_of_commutativity_in_a_small_coordinate_is_refused(equation, randn):
    units = torch.tensor([0.02, 1e10], dtype=F64)
    model = in_units(equation, units, None, lambda z, mu: z[..., [1, 1]], commutative=True)
    with pytest.raises(ValueError, match="do not commute"):
        mv.solve(mv.Milstein(model), randn(6, 2) * units, t1=0.1, steps=1)


def test_a_captured_x_in_a_small_coordinate_is_reported(equation, randn):
    def drift(t, x, mu):
        return mu.expect(lambda y: first_only(1e-9 * ((y - x) / 1e-9).tanh(), y))

    with pytest.warns(RuntimeWarning, match="pairs each atom"):
        mv.solve(mv.Euler(equation(drift)), randn(6, 2) * torch.tensor([1e-9, 1]), t1=1, steps=1)


def test_a_jump_at_the_own_atom_is_reported_in_a_slow_unit_of_time(equation, randn):
    model = equation(lambda t, x, mu: 1e-12 * (x - mu.atoms.mT).sign().mean(-1, keepdim=True))
    with pytest.warns(RuntimeWarning, match="own old position"):
        mv.solve(mv.ImplicitEuler(model), randn(6, 1), t1=1e10, steps=1)


@pytest.mark.parametrize(("unit", "offset"), [(NANO, 0), (1, 1e8)])
def test_fine_structure_on_a_trend_is_no_wrong_derivative(unit, offset, equation, randn):
    def diffusion(t, x, mu):
        return 0.1 * (x - offset + unit * ((x - offset) / unit).sin())

    z0 = randn(6, 1)
    plain = mv.Milstein(equation(diffusion=lambda t, x, mu: 0.1 * (x + x.sin())))
    found = mv.solve(mv.Milstein(equation(diffusion=diffusion)), offset + unit * z0, t1=1, steps=1)
    assert_close((found.final - offset) / unit, mv.solve(plain, z0, t1=1, steps=1).final)


def test_the_trial_step_of_a_recording_stays_among_the_particles(equation, replayed, randn):
    def drift(t, x, mu):
        return -torch.linalg.cholesky((1e-16 - x * x).unsqueeze(-1)).squeeze(-1)

    mv.solve(mv.Euler(equation(drift)), 1e-9 * randn(6, 1), t1=0.1, steps=4)
    assert replayed


@pytest.mark.parametrize("unit", [2.0**-90, 2.0**70])
@pytest.mark.parametrize("bins", [None, 64])
def test_the_default_bandwidth_follows_float32_atoms_whose_squares_are_out_of_range(
    unit, bins, randn
):
    z = randn(50, 1).float()
    found = mv.EmpiricalMeasure(z * unit).density(z * unit, bins=bins)
    assert_close(found * unit, mv.EmpiricalMeasure(z).density(z, bins=bins))


def test_the_default_bandwidth_of_a_start_at_one_point_is_reported_in_other_units(equation, randn):
    def run(z0, unit, **options):
        model = equation(diffusion=lambda t, x, mu: unit * (unit * mu.density(x, **options)).sqrt())
        mv.solve(mv.Euler(model), unit * z0, t1=1.0, steps=4)

    point = torch.zeros(30, 1, dtype=F64)
    for unit in (NANO, TERA):
        with pytest.warns(mv.AccuracyWarning, match="Pass bandwidth="):
            run(point, unit)
    run(point, 1.0)
    run(point, NANO, bandwidth=NANO)
    run(randn(30, 1), NANO)


def test_a_moment_in_large_units_is_no_divergence(equation):
    stepper, options = mv.Euler(equation(lambda t, x, mu: -x)), {"t1": 1.0, "steps": (2, 4)}
    moments = mv.stability({"plain": stepper}, torch.full((3, 1), 1e20), replicas=2, **options)
    assert moments["plain"].diverged == (0, 0)
    assert float(moments["plain"].final[0, 0]) == pytest.approx(1e40 / 16)


def relaxation(equation, unit, offset=0, rate=30):
    return equation(lambda t, x, mu: rate * (offset - x), lambda t, x, mu: unit * (2 * rate) ** 0.5)


@pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1, 1e6)])
def test_an_adaptive_scheme_warns_if_it_overlooks_the_states(unit, offset, equation, randn):
    x0 = offset + unit * randn(200, 1)
    with pytest.warns(mv.AccuracyWarning, match="Set radius"):
        mv.solve(mv.AdaptiveEuler(relaxation(equation, unit, offset)), x0, t1=1, steps=20)
    mv.solve(mv.AdaptiveEuler(relaxation(equation, unit, offset, rate=1)), x0, t1=1, steps=20)


@pytest.mark.parametrize("scheme", [mv.AdaptiveEuler, mv.AdaptiveMilstein])
def test_an_adaptive_scheme_with_a_radius_only_rescales(scheme, equation, randn):
    z0 = randn(20, 1)

    def final(unit):
        stepper = scheme(relaxation(equation, unit), radius=unit)
        return mv.solve(stepper, unit * z0, t1=0.2, steps=2).final / unit

    assert_close(final(NANO), final(1))


def test_areas_in_a_slow_unit_of_time_are_reported_and_the_advice_mends_them(equation, randn):
    def final(duration, **options):
        model = equation(diffusion=lambda t, x, mu: x.flip(-1).cos() / duration**0.5)
        path = mv.BrownianPath(0, 64, **options)
        return mv.solve(mv.Milstein(model), x0, t1=duration, steps=64, noise=path).final

    x0 = randn(40, 2)
    with pytest.warns(mv.AccuracyWarning, match=r"step lasts 64, .* tolerance=0.01\)"):
        final(4096.0)
    assert_close(final(4096.0, tolerance=1 / 64), final(1.0))


def test_independent_runs_in_seconds_since_1970_do_not_seem_to_continue_each_other(equation, randn):
    stepper = mv.Euler(equation(diffusion=lambda t, x, mu: 1.0))
    for _ in range(2):
        assert mv.solve(stepper, randn(20, 1), t0=1.7e9, t1=1.7e9 + 60, steps=4).final.std() > 3
