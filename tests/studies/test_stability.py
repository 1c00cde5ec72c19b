import math

import pytest
import torch

import torchmv as mv


class Linear(mv.McKeanVlasovSDE):
    def drift(self, t, x, mu):
        return -x

    def diffusion(self, t, x, mu):
        return 0.0


def test_moments_and_their_order_in_closed_form():
    steps = (32, 64, 128, 256)
    result = mv.stability(
        mv.Euler(Linear()), 2.0, t1=1.0, steps=steps, particles=2, replicas=2, p=3
    )
    rows = result["untamed"].table()
    assert [row["moment"] for row in rows] == pytest.approx(
        [8 * (1 - 1 / n) ** (3 * n) for n in steps]
    )
    assert [row["peak"] for row in rows] == pytest.approx([8] * 4)
    assert result["untamed"].changes.order == pytest.approx(1.0, abs=0.02)
    assert result["tamed"].table()[0]["moment"] > rows[0]["moment"]
    assert result.notes == ()


def test_divergence_is_a_result():
    stepper = mv.Milstein(mv.models.Example2(), taming=mv.Taming())
    result = mv.stability(stepper, 10.0, t1=1.0, steps=(16, 128, 256), particles=5, replicas=3)
    assert result["tamed"].diverged == (0, 0, 0)
    assert result["untamed"].diverged == (3, 0, 0)
    assert result["untamed"].table()[0]["moment"] == math.inf
    assert result["untamed"].changes.sizes == (256,)
    assert "3 at 16 steps" in result.notes[0]
    assert "untamed" in str(result)
    assert stepper.taming is not None


def test_an_explosion_that_stays_finite_is_reported():
    schemes = {"euler": mv.Euler(mv.models.Example2())}
    result = mv.stability(schemes, 5.0, t1=1.0, steps=(4, 64), particles=2, replicas=2)
    assert result["euler"].diverged == (0, 0)
    assert "At 4 steps the moment explodes" in result.notes[0]


def test_each_replica_diverges_or_not_as_it_does_alone():
    stepper = mv.Euler(mv.models.Example2())
    result = mv.stability({"euler": stepper}, 4.0, t1=2.0, steps=(16, 32), particles=2, replicas=12)
    x0, expected = torch.full((1, 2, 1), 4.0, dtype=torch.float64), []
    for replica in range(12):
        path = mv.BrownianPath(0, 32).from_replica(replica)
        try:
            final = mv.solve(stepper, x0, t1=2.0, steps=16, noise=path).final
            expected.append(float(final.square().mean()))
        except mv.DivergenceError:
            expected.append(math.inf)
    assert 0 < expected.count(math.inf) < 12
    assert result["euler"].final[:, 0].tolist() == pytest.approx(expected)


def test_a_scheme_without_taming_is_set_beside_euler():
    stepper = mv.ImplicitEuler(mv.models.Example2())
    result = mv.stability(stepper, 50.0, t1=1.0, steps=(8, 16), particles=2, replicas=2)
    assert result["ImplicitEuler"].diverged == (0, 0)
    assert result["Euler"].diverged == (2, 2)
    assert result["Euler"].changes is None
