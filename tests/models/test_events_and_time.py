"""The models with events, recorded data, a delay, a shared state or inertia, against theory."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, special, stats

import torchmv as mv
from torchmv import models
from torchmv.experiments.initial import DensityWave, Normal, draw_particles
from torchmv.reporting.portraits.vlasov_poisson import landau_rate

F64 = torch.float64
MOMENTS = {"mean": lambda mu: mu.mean(), "variance": lambda mu: mu.var()}


def with_events(model):
    return mv.WithEvents(mv.Euler(model), mv.Crossing(model.level, model.effect))


def unmarked(values):
    """Particles at these values, with no spike or default so far."""
    values = torch.as_tensor(values, dtype=F64)
    return torch.stack([values, torch.zeros_like(values)], -1)


def moments(stepper, x0, **options):
    solution = mv.solve(stepper, x0, observables=MOMENTS, compile=False, **options)
    return solution.ts.numpy(), *(solution.observables[k][:, 0, 0].numpy() for k in MOMENTS)


def firing_rate(model, particles):
    """The spikes of a neuron in unit time, from t = 2 to 6."""
    x0 = unmarked(torch.linspace(0, 0.9, particles))
    counts = mv.solve(with_events(model), x0, t1=6.0, steps=384, save_at=[2.0, 6.0]).xs[..., 1]
    return counts.mean(-1).diff().item() / 4


def test_the_network_fires_at_its_stationary_rate():
    # Over a time T, the count has the variance (σ² T + 2 Var V) / (N (1 − J)²).
    error = math.sqrt((0.25 * 4 + 2 * 0.09) / 1000) / 0.5 / 4
    assert firing_rate(models.IntegrateAndFire(), 1000) == pytest.approx(2, abs=3 * error)


def test_leaky_neurons_fire_at_siegerts_rate():
    # The limits are (0 − I) / σ and (1 − I) / σ. The tolerance is three standard errors of 0.0039,
    # and δ/2 for Euler's bias.
    period = math.sqrt(math.pi) * integrate.quad(lambda u: special.erfcx(-u), -2, 0)[0]
    rate = firing_rate(models.IntegrateAndFire(leak=1.0, coupling=0.0), 4000)
    assert rate == pytest.approx(1 / period, abs=3 * 0.0039 + 1 / 128)


def test_particles_that_start_beyond_the_level_fire_with_the_next_event():
    neurons = with_events(models.IntegrateAndFire(sigma=0.0))
    final = mv.solve(neurons, unmarked([0.95, 1.2]), t1=0.1, steps=1).final
    np.testing.assert_allclose(final, [[0.55, 1], [0.8, 1]])
    banks = with_events(models.DefaultContagion(trend=-1.0, sigma=0.0, contagion=0.3))
    final = mv.solve(banks, unmarked([0.05, -1.0, 1.0]), t1=0.1, steps=1).final
    np.testing.assert_allclose(final, [[0, 1], [0, 1], [0.7, 0]])


def test_a_network_that_has_blown_up_is_an_error():
    with pytest.raises(ValueError, match="above the threshold"):
        firing_rate(models.IntegrateAndFire(coupling=1.5), 50)


def test_a_bank_that_has_defaulted_stays_at_zero():
    x0 = torch.tensor([[0.0, 1.0]] * 3)
    stepper = with_events(models.DefaultContagion(trend=1.0))
    with pytest.warns(RuntimeWarning, match="never positive"):
        assert torch.equal(mv.solve(stepper, x0, t1=1.0, steps=1).final, x0)


def test_without_contagion_the_loss_is_that_of_brownian_motion():
    stepper, exact = with_events(models.DefaultContagion(contagion=0.0)), 2 * stats.norm.cdf(-0.7)
    distance, defaulted = mv.solve(stepper, unmarked([0.7] * 40000), t1=1.0, steps=8).final.T
    assert defaulted.mean() == pytest.approx(exact, abs=3 * 0.5 / 200)
    assert torch.equal(distance > 0, defaulted == 0) and distance.min() == 0


def test_one_default_sets_off_a_cascade_and_none_counts_twice():
    stepper = with_events(models.DefaultContagion(trend=-1.0, sigma=0.0, contagion=0.5))
    x0 = unmarked([0.05, 0.15, 0.25, 0.9])
    first, second = mv.solve(stepper, x0, t1=0.2, steps=2, save_at=[0.1, 0.2]).xs
    np.testing.assert_allclose(first, [[0, 1]] * 3 + [[0.425, 0]])
    np.testing.assert_allclose(second, [[0, 1]] * 3 + [[0.325, 0]])


@pytest.mark.parametrize(
    ("parameters", "stationary"),
    [
        ({"a": 1.0, "sigma": 1.0, "c": 2.0, "sigma_obs": 1.0}, 0.309017),
        ({"a": 1.5, "sigma": 0.5, "c": 2.0, "sigma_obs": 0.5}, 0.0625),
    ],
)
def test_the_filter_follows_kalman_and_bucy(parameters, stationary):
    a, sigma, c, r = parameters.values()
    data = models.FeedbackParticleFilter.simulated_observations(4.0, 0.125, **parameters)
    stepper, n = mv.Euler(models.FeedbackParticleFilter(data, **parameters)), 10000
    x0 = draw_particles(Normal(0.0, 0.5), (n,))
    _, mean, variance = moments(stepper, x0, t1=4.0, steps=2048, observe_at=data.times[1:-1])

    def kalman_bucy(t, state, rate):
        m, p = state
        return -a * m + c * p / r**2 * (rate - c * m), sigma**2 - 2 * a * p - (c * p / r) ** 2

    states = [(x0.mean(), x0.var())]
    for rate in data.values[: len(mean)].tolist():
        piece = integrate.solve_ivp(kalman_bucy, (0, 0.125), states[-1], args=(rate,), rtol=1e-8)
        states.append(piece.y[:, -1])
    # Four standard errors cover 31 times, and Euler's bias is below δ = 1/512 of the change.
    assert np.ptp(mean) > 0.3
    tolerance = 4 * math.sqrt(stationary / n) + np.ptp(mean) / 512
    np.testing.assert_allclose(mean, np.array(states)[1:, 0], rtol=0, atol=tolerance)
    # The last two units of time hold at least four independent variances.
    assert variance[15:].mean() == pytest.approx(stationary, rel=3 * math.sqrt(2 / n / 4))


def test_simulated_observations_have_the_stated_noise():
    simulate = models.FeedbackParticleFilter.simulated_observations
    data = simulate(1000.0, 0.25, a=2.0, sigma=3.0, c=5.0, sigma_obs=0.5)
    signal = data.signal.values
    # The variance σ²/2a has the relative standard error √(2 / aT).
    assert signal.var() == pytest.approx(9 / 4, rel=3 * math.sqrt(2 / 2000))
    noise = data.values - 5 * signal.view(len(data.values), -1).mean(1)
    assert noise.var() == pytest.approx(0.5**2 / 0.25, rel=3 * math.sqrt(2 / 4000))


@pytest.mark.parametrize("factor", [0.8, 1.0, 1.2])
def test_the_neural_mass_oscillates_from_the_hopf_threshold_on(factor):
    gain = 3 / math.sqrt(1 + math.pi / 4)
    delay = factor * math.acos(-1 / gain) / math.sqrt(gain**2 - 1)
    # This is the leading root of λ + 1 + G exp(−λτ), whose real part is 0 at the threshold.
    root = special.lambertw(-gain * delay * math.exp(delay)) / delay - 1
    # Mirrored particles on mirrored noise keep the sampling error out of the mean.
    steps, x0 = 1536, draw_particles(Normal(0.0, 0.5**0.5), (500,))
    dW = draw_particles(Normal(0.0, (12 / steps) ** 0.5), (steps, 500), seed=1)
    ts, mean, _ = moments(
        mv.Euler(models.DelayedNeuralMass(delay=delay)),
        torch.cat([x0, -x0]) + 1e-3,
        t1=12.0,
        steps=steps,
        delay=delay,
        noise=mv.SampledPath(torch.cat([dW, -dW], -2)),
    )
    times, heights = peaks(ts, abs(mean))
    # The gain has a sampling error of 0.6 %, which moves the root by 0.004. Euler adds about δ.
    assert np.polyfit(times[1:], np.log(heights[1:]), 1)[0] == pytest.approx(root.real, abs=0.02)
    assert math.pi / np.diff(times[1:]).mean() == pytest.approx(abs(root.imag), abs=0.02)


def test_particle_em_meets_the_exact_parameter():
    x0 = torch.zeros(20000, 1, dtype=F64)
    fit = mv.solve(mv.Euler(models.ParticleEM()), x0, t1=2.0, steps=256, shared=0.0)
    # θ averages means of variance below 1/2N, and Euler's bias is below δ/10.
    assert fit.shared.item() == pytest.approx(0.455504, abs=3 * math.sqrt(0.5 / 20000) + 0.0008)


def test_particle_em_ends_at_the_maximum_and_its_posterior():
    stepper = mv.Euler(models.ParticleEM(observation=-2.0, sigma_obs=0.5))
    fit = mv.solve(stepper, torch.zeros(4000, 1, dtype=F64), t1=10.0, steps=1280, shared=0.0)
    assert fit.shared.item() == pytest.approx(-2, abs=3 * math.sqrt(0.25 / 4000))
    # Euler's step inflates the variance by the share 5δ/2.
    assert fit.final.var() == pytest.approx(0.2 * (1 + 2.5 / 128), rel=3 * math.sqrt(2 / 4000))


def peaks(ts, values):
    found = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] > values[2:]))
    return ts[found], values[found]


def test_a_plasma_wave_decays_at_landaus_rate():
    model, x0 = models.VlasovPoisson(), draw_particles(DensityWave(), (50000,))
    field = {"field": model.field_amplitude}
    solution = mv.solve(mv.BAOAB(model), x0, t1=14.5, steps=145, observables=field, compile=False)
    amplitudes = solution.observables["field"].flatten().numpy()
    times, heights = peaks(solution.ts.numpy(), amplitudes)
    assert len(times) == 6 and amplitudes[0] == pytest.approx(0.05 / 0.5, rel=0.01)
    # Over seeds, the fitted rate has a standard deviation of 0.005.
    assert np.polyfit(times, np.log(heights), 1)[0] == pytest.approx(-0.1534, abs=0.012)
    # The first and the last peak are each known to within half a step.
    assert math.pi / np.diff(times).mean() == pytest.approx(1.4157, rel=0.01)


def test_many_modes_give_the_force_between_charged_sheets():
    x, length = torch.tensor([[0.0, 0.0], [1.0, 0.0]], dtype=F64), math.pi
    force = models.VlasovPoisson(wavenumber=2.0, modes=200).force(0.0, x, mv.EmpiricalMeasure(x))
    np.testing.assert_allclose(
        force.flatten(), np.array([-1, 1]) * (length / 2 - 1) / 2, atol=0.005
    )


@pytest.mark.parametrize("k", [0.2, 0.3, 0.5, 1.0, 1.5])
def test_the_figures_rate_solves_the_dispersion_relation(k):
    def dielectric(omega):
        z = omega / (k * math.sqrt(2))
        return 1 + (1 + 1j * math.sqrt(math.pi) * z * special.wofz(z)) / k**2

    root = optimize.newton(dielectric, complex(1 + k, -0.7 * k**2))
    assert landau_rate(k) == pytest.approx(root.imag, abs=1e-5)


def test_a_density_wave_has_its_law_and_can_be_drawn_in_parts():
    law = DensityWave(wavenumber=2.0, amplitude=0.8, temperature=4.0)
    x = draw_particles(law, (2, 5000))
    q, v = x[1].T.numpy()
    # Independent particles would be about 0.012 away.
    assert stats.kstest(q, lambda q: (2 * q + 0.8 * np.sin(2 * q)) / (2 * np.pi)).statistic < 0.002
    assert stats.kstest(v, stats.norm(0, 2).cdf).statistic < 0.002
    assert not torch.equal(x[0], x[1])
    assert torch.equal(draw_particles(law, (2, 5000), rows=range(70, 90)), x[:, 70:90])
