"""A user's scheme solves a Stratonovich equation in that sense, or is refused."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchmv as mv


class Raw(mv.Stepper):
    """Euler's step with the model's own drift."""

    def move(self, t, x, increment):
        at = self.evaluate(t, x, increment)
        return self.model.drift(at.t, x, at.mu) * increment.dt + at.noise

    def forward(self, t, x, increment):
        return x + self.move(t, x, increment)


class Midpoint(Raw):
    def forward(self, t, x, increment):
        return x + self.move(t, x + self.move(t, x, increment) / 2, increment)


class Iterated(Raw):
    """The implicit midpoint rule, which takes Euler's step if that is very short."""

    def forward(self, t, x, increment):
        old, new = x, x + self.move(t, x, increment)
        while (new - old).abs().max() > 1e-2:
            old, new = new, x + self.move(t, (x + new) / 2, increment)
        return new


class Twice(Midpoint):
    def move(self, t, x, increment):
        at = self.evaluate(t, x, increment)
        return at.drift * increment.dt + at.noise


class RawMilstein(mv.Milstein):
    def forward(self, t, x, increment):
        at = self.evaluate(t, x, increment)
        return x + self.model.drift(at.t, x, at.mu) * increment.dt + mv.milstein_noise(at)


class Renamed(mv.ImplicitEuler):
    pass


class Holder(mv.Stepper):
    def __init__(self, inner):
        super().__init__(inner.model)
        self.inner = inner

    def forward(self, t, x, increment):
        return self.inner(t, x, increment)


@pytest.fixture
def models(equation):
    kind = type("Stratonovich", (equation, mv.StratonovichSDE), {})
    torch.manual_seed(0)
    net = nn.Linear(2, 2)  # It refuses float64.
    return {
        "linear": kind(lambda t, x, mu: -30 * x, lambda t, x, mu: 0.01 * x),
        "late": kind(None, lambda t, x, mu: (t > 0.4) * x),
        "further out": kind(None, lambda t, x, mu: 1 + (x - 1.5).relu()),
        "network": kind(lambda t, x, mu: net(x), lambda t, x, mu: net(x).tanh()),
        "common": kind(None, lambda t, x, mu: 1.0, lambda t, x, mu: (x + mu.mean())[..., None]),
        "matrix": kind(None, lambda t, x, mu: torch.stack([x.flip(-1), x], -1), noise="general"),
        "additive": kind(lambda t, x, mu: -x, lambda t, x, mu: 1 + t),
    }


def solve(stepper):
    return mv.solve(stepper, torch.ones(2, 9, 2), t1=1.0, steps=32, compile=False).final


@pytest.mark.parametrize("name", ["linear", "late", "further out", "network", "common", "matrix"])
def test_a_scheme_in_ito_s_sense_is_refused_and_a_midpoint_rule_is_not(name, models):
    with pytest.raises(ValueError, match="Raw would solve it in Itô's sense"):
        solve(Raw(models[name]))
    assert solve(Midpoint(models[name])).isfinite().all()


@pytest.mark.parametrize(
    "scheme, message",
    [
        (RawMilstein, "Itô's sense"),
        (lambda model: mv.Constrained(Raw(model), mv.Box(0, 1)), "Itô's sense"),
        (lambda model: Holder(Raw(model)), "Itô's sense"),
        (Twice, "correction twice"),
    ],
)
def test_subclasses_wrappers_and_a_double_correction_are_refused(scheme, message, models):
    with pytest.raises(ValueError, match=message):
        solve(scheme(models["linear"]))


def test_right_schemes_keep_their_results(models):
    assert_close(solve(Raw(models["additive"])), solve(mv.Euler(models["additive"])))
    assert solve(Renamed(models["linear"])).equal(solve(mv.ImplicitEuler(models["linear"])))
    assert solve(Holder(mv.Euler(models["common"]))).equal(solve(mv.Euler(models["common"])))


@pytest.mark.parametrize("scheme", [Midpoint, Iterated])
def test_a_midpoint_rule_has_the_stratonovich_mean(scheme, models):
    stepper, x0 = scheme(models["late"]), torch.ones(20000, 1)
    final = mv.solve(stepper, x0, t1=1.0, steps=16, compile=False).final
    assert final.mean() == pytest.approx(math.exp(9 / 16 / 2), abs=0.03)
