"""Known answers of equations with constant coordinates, derived measures or structured kernels.

Unless a comment says otherwise, a tolerance is three standard errors, or the error of the steps.
"""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import torchmv as mv
from torchmv import models


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def quantiles(law, n):
    return torch.from_numpy(law.ppf((np.arange(n) + 0.5) / n))[:, None]


def drift(model, x):
    return model.drift(0.0, x, mv.EmpiricalMeasure(x))


def run(model, x0, t1, steps, domain=None, **options):
    stepper = mv.Euler(model) if domain is None else mv.Constrained(mv.Euler(model), domain)
    return mv.solve(stepper, x0, t1=t1, steps=steps, compile=False, **options).final


def extrapolated(model, x0, t1, steps, domain=None):
    """Twice the halved step less the whole one, which removes Euler's first-order error."""
    return 2 * run(model, x0, t1, 2 * steps, domain) - run(model, x0, t1, steps, domain)


def populations(first, second):
    return torch.tensor([[0.0, 0.0]] * first + [[3.0, 1.0]] * second, dtype=torch.float64)


@pytest.mark.parametrize("sizes", [(1, 1), (7, 2)])
def test_the_means_of_two_populations_do_not_depend_on_their_sizes(sizes):
    model = models.TwoPopulations(sigma=0)
    means = model.means(mv.EmpiricalMeasure(extrapolated(model, populations(*sizes), 1.0, 100)))
    assert means[0].tolist() == pytest.approx([0.950213, 1.099574], abs=1e-4)


def test_each_population_has_the_variance_of_its_own_rate():
    final = run(models.TwoPopulations(sigma=0.5), populations(6000, 4000), 1.0, 128)
    for part, rate in ((final[:6000, 0], 1), (final[6000:, 0], 2)):
        exact = 0.25 * -math.expm1(-2 * rate) / (2 * rate)
        assert part.var().item() == pytest.approx(exact, rel=3 * math.sqrt(2 / len(part)))


def test_an_empty_population_attracts_nobody():
    assert drift(models.TwoPopulations(), populations(0, 3)).tolist() == [[0.0]] * 3


def test_lorentzian_frequencies_follow_the_solution_of_ott_and_antonsen():
    # From equal phases, dr/dt = (K/2 − γ) r − K r³/2, which tends to √(1 − 2γ/K).
    frequencies = 1 + quantiles(stats.cauchy(0, 0.5), 4000)
    model = models.KuramotoFrequencies(coupling=3.0)
    x0 = torch.cat([torch.zeros_like(frequencies), frequencies], -1)
    for t1 in (0.5, 4.0):
        final = run(model, x0, t1, 500)
        exact = (1.5 - 0.5 * math.exp(-2 * t1)) ** -0.5
        # Quantiles leave only the error of the fastest few oscillators, and that of the steps.
        assert model.order_parameter(mv.EmpiricalMeasure(final)) == pytest.approx(exact, abs=0.003)
        assert final[2000, 0].item() == pytest.approx(t1, abs=0.01)  # It turns at the mean rate.


def test_equal_frequencies_give_kuramotos_model_in_a_turning_frame():
    phases = normal(9, 1)
    x0 = torch.cat([phases, torch.full_like(phases, 2.0)], -1)
    turning = run(models.KuramotoFrequencies(3.0, 0.7), x0, 1.0, 8)[:, :1]
    torch.testing.assert_close(turning - 2, run(models.Kuramoto(3.0, 0.7), phases, 1.0, 8))


@pytest.mark.parametrize("layout", [torch.Tensor.to_dense, torch.Tensor.to_sparse])
def test_the_complete_graph_gives_kuramotos_model(layout):
    model = models.KuramotoNetwork(layout(torch.ones(9, 9, dtype=torch.float64) / 9), 3.0, 0.7)
    x0 = normal(2, 9, 1)
    torch.testing.assert_close(run(model, x0, 1.0, 8), run(models.Kuramoto(3.0, 0.7), x0, 1.0, 8))


def test_a_node_follows_its_leader_along_a_directed_edge():
    model = models.KuramotoNetwork(torch.tensor([[0, 0.5], [0, 0]]).to_sparse(), 3.0, 0.0)
    final = extrapolated(model, torch.tensor([[2.0], [0.0]]).double(), 1.0, 100)
    exact = 2 * math.atan(math.tan(1) * math.exp(-1.5))
    assert final[:, 0].tolist() == pytest.approx([exact, 0], abs=1e-4)


@pytest.mark.parametrize(("turns", "stable"), [(2, True), (4, False)])
def test_a_twisted_ring_is_stable_below_a_quarter_turn_for_each_edge(turns, stable):
    model = models.KuramotoNetwork(models.KuramotoNetwork.small_world(12, 2, 0), diffusivity=0)
    twisted = 2 * math.pi * turns * torch.arange(12.0).double()[:, None] / 12
    offset = run(model, twisted + 0.01 * normal(12, 1), 20.0, 200) - twisted
    assert offset.std() < 1e-3 if stable else offset.std() > 1


def test_a_small_world_is_seeded_and_has_its_share_of_shortcuts():
    before, small_world = torch.get_rng_state(), models.KuramotoNetwork.small_world
    graph = small_world(1000, 6, 0.25, seed=3)
    dense, (i, j) = graph.to_dense(), graph.indices()
    assert graph.is_sparse and torch.equal(torch.get_rng_state(), before)
    assert torch.equal(dense, dense.T) and dense.trace() == 0 and dense.sum() == pytest.approx(1000)
    shortcuts = (torch.minimum((i - j) % 1000, (j - i) % 1000) > 3).double().mean().item()
    assert shortcuts == pytest.approx(0.25, abs=3 * math.sqrt(0.25 * 0.75 / 3000))
    assert torch.equal(dense, small_world(1000, 6, 0.25, seed=3).to_dense())
    assert not torch.equal(dense, small_world(1000, 6, 0.25, seed=4).to_dense())
    torch.testing.assert_close(small_world(4, 10, 0).to_dense(), (1 - torch.eye(4).double()) / 3)


def test_vicsek_drift_is_the_sum_over_near_pairs():
    x = 3 * normal(60, 3)
    gaps = (x[:, None, :2] - x[:, :2] + 2) % 4 - 2
    flux = ((gaps.norm(dim=-1) < 0.8) * (1j * x[:, 2]).exp()).sum(1)
    expected = [0.3 * x[:, 2].cos(), 0.3 * x[:, 2].sin(), 2 * (flux.angle() - x[:, 2]).sin()]
    model = models.Vicsek(alignment=2, speed=0.3, radius=0.8, length=4)
    torch.testing.assert_close(drift(model, x), torch.stack(expected, -1))


def test_a_uniform_vicsek_flock_has_the_order_of_the_von_mises_law():
    model = models.Vicsek(alignment=2, diffusivity=1, length=2)
    x0 = 2 * torch.special.ndtr(normal(300, 3)) * torch.tensor([1, 1, 0])
    orders = []

    def record(step, t, x):
        orders.append(model.order_parameter(mv.EmpiricalMeasure(x)).item())

    run(model, x0, 12.0, 480, callback=record, callback_every=10)
    # The order varies by 0.023 and forgets its value within a time of 0.5, so its mean over a time
    # of 10 has the standard error 0.007. The steps and the finite flock take off about 0.004.
    assert np.mean(orders[-40:]) == pytest.approx(special.i1(2) / special.i0(2), abs=0.025)


def test_consensus_on_a_parabola_stops_where_the_gaussian_solution_does():
    # The variance is v = e^{−2λt}, and the mean is √((1 + α v) / (1 + α)) from 1.
    model = models.ConsensusOptimisation(lambda x: (x - 1) ** 2 / 2 + 1e4, 3.0, rate=2.0, sigma=0)
    final = extrapolated(model, quantiles(stats.norm(), 2000), 0.5, 50)
    exact = 1 - math.sqrt((1 + 3 * math.exp(-2)) / 4)
    assert final.mean().item() == pytest.approx(exact, abs=1e-4)


def test_consensus_without_weights_scales_the_variance_of_each_coordinate():
    x0 = normal(20_000, 2) * torch.tensor([1, 0.01])
    final = run(models.ConsensusOptimisation(alpha=0, sigma=0.5), x0, 1.0, 200)
    # A squared particle changes by a log-normal factor of relative variance e − 1.
    error = math.sqrt(3 * (math.e - 1) / 20_000)
    assert (final.var(0) / x0.var(0)).tolist() == pytest.approx(
        [math.exp(-1.75)] * 2, rel=3 * error
    )


def test_the_ensemble_kalman_sampler_finds_a_badly_scaled_gaussian():
    whiten = torch.tensor([[10.0, 0.0], [-3.0, 0.1]], dtype=torch.float64)
    model = models.EnsembleKalmanSampler(lambda x: ((x - 2) @ whiten.T).square().sum(-1) / 2, 0.25)
    x0 = 2 + (1 + 0.3 * normal(4000, 2)) @ whiten.inverse().T
    white = 2 * (run(model, x0, 32.0, 400) - 2) @ whiten.T
    assert white.mean(0).abs().max() < 3 / math.sqrt(4000)
    assert (white.T.cov() - torch.eye(2)).abs().max() < 3 * math.sqrt(2 / 4000)


def test_the_ensemble_kalman_sampler_keeps_its_gradient_in_inference_mode():
    model, x0 = models.EnsembleKalmanSampler(), normal(5, 2)
    with torch.inference_mode():
        inside, direct = run(model, x0, 0.1, 2), drift(model, x0)
    torch.testing.assert_close(inside, run(model, x0, 0.1, 2))
    torch.testing.assert_close(direct, drift(model, x0))


def test_orthogonal_tokens_follow_the_equation_of_their_inner_product():
    def slope(t, gamma, n=5, beta=2.0):
        weight = np.exp(beta * gamma)
        return 2 * weight * (1 - gamma) * (1 + (n - 1) * gamma) / (np.exp(beta) + (n - 1) * weight)

    exact = integrate.solve_ivp(slope, (0, 2), [0.0], rtol=1e-9, atol=1e-9).y[0, -1]
    for domain in (None, models.Attention.project):
        tokens = extrapolated(
            models.Attention(2.0, 0.0), torch.eye(5, 7).double(), 2.0, 100, domain
        )
        np.testing.assert_allclose(tokens @ tokens.T, exact + (1 - exact) * np.eye(5), atol=2e-4)


def test_a_single_token_is_a_brownian_motion_on_the_sphere():
    x0 = torch.tensor([0.0, 0.0, 1.0]).double().expand(4000, 1, 3)
    final = run(models.Attention(sigma=0.7), x0, 1.0, 100)[:, 0]
    error = final[:, 2].std().item() / math.sqrt(4000)
    assert final[:, 2].mean().item() == pytest.approx(math.exp(-0.49), abs=3 * error)
    # Without projection, |X|² strays from 1 by less than 2σ² √(δ t) = 0.098.
    assert (final.square().sum(-1) - 1).square().mean().sqrt() < 0.098


def test_a_weight_that_is_a_coordinate_gives_the_formula_of_cameron_and_martin():
    class Killed(mv.McKeanVlasovSDE):
        def drift(self, t, x, mu):
            return torch.cat([torch.zeros_like(x[..., :1]), -x[..., :1].square() / 2], -1)

        def diffusion(self, t, x, mu):
            return x.new_tensor([1.0, 0.0])

    final = run(Killed(), torch.zeros(20_000, 2).double(), 1.0, 200)
    survivors = mv.EmpiricalMeasure(final).weighted(lambda y: y[..., 1:]).map(lambda y: y[..., :1])
    # Squared weights solve the same problem at twice the rate, which gives the deviations.
    assert survivors.mass.item() == pytest.approx(0.805018, abs=3 * 0.172 / math.sqrt(20_000))
    assert survivors.var().item() == pytest.approx(0.761594, abs=3 * 0.92 / math.sqrt(20_000))


def test_a_gradient_flow_has_the_variance_of_its_gibbs_law():
    def energy(nu):
        pairs = nu.expect(lambda y: nu.interact(lambda x, z: (x - z).square(), y))
        return nu.expect(torch.square) / 2 + pairs / 4

    class Flow(mv.McKeanVlasovSDE):
        def drift(self, t, x, mu):
            return -mu.gradient(energy)

        def diffusion(self, t, x, mu):
            return math.sqrt(2 * 0.6)

    # With 1/(N − 1), the variance of a small system is T/2 too. Euler's steps add 1.6%.
    variance = run(Flow(), torch.zeros(500, 9, 1).double(), 2.0, 128).var(1).mean().item()
    assert variance == pytest.approx(0.3, rel=3 * math.sqrt(2 / 4000))


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: run(models.TwoPopulations(), normal(4, 2), 1, 1), ValueError, "label 0 or 1"),
        (lambda: models.KuramotoNetwork([[1.0]]), TypeError, "must be a real tensor"),
        (lambda: models.KuramotoNetwork.small_world(9, 3), ValueError, "degree must be even"),
        (lambda: models.Vicsek(radius=3), ValueError, "more than half the period"),
        (lambda: models.ConsensusOptimisation(30.0), TypeError, "objective must be a function"),
        (
            lambda: drift(models.EnsembleKalmanSampler(torch.square), normal(4, 2)),
            ValueError,
            "potential must map .* one number for each",
        ),
    ],
)
def test_bad_input_is_named(build, error, message):
    with pytest.raises(error, match=message):
        build()
