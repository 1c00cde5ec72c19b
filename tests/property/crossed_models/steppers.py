"""The equation of a crossed model, and its scheme within the wrappers."""

import math

import torch
from torch import nn

import torchmv as mv
from crossed_models import events, terms
from crossed_models.features import DOMAINS, SCHEMES

_SCHEMES = {
    None: mv.Euler,
    "Milstein": mv.Milstein,
    "BAOAB": mv.BAOAB,
    "implicit Euler": mv.ImplicitEuler,
    "split step": mv.SplitStep,
    "stiff drift": mv.SplitStep,
}


def stepper_of(case):
    stepper = _SCHEMES[case.which(SCHEMES)](_model(case))
    happenings, domain = events.events_of(case), _domain(case) if case.confined else None
    inside = case.has("events inside the domain")
    if happenings and inside:
        stepper = mv.WithEvents(stepper, *happenings)
    if domain is not None:
        stepper = mv.Constrained(stepper, domain)
    if happenings and not inside:
        stepper = mv.WithEvents(stepper, *happenings)
    if case.idle_wrappers:
        never = mv.Crossing(lambda t, x, mu: 99 - x[..., :1], lambda t, x, mu, fired, u: x + 1)
        stepper = mv.Constrained(mv.WithEvents(stepper, never), mv.Box(-99, 99, coordinates=[1]))
    return stepper


def _domain(case):
    name = case.which(DOMAINS)
    if name is None:
        return None
    if name == "Circle":
        return mv.Circle(0, case.lengths[0], coordinates=[0])
    walls = {"coordinates": [0, 1], "reflect": name.startswith("reflecting")}
    return mv.Box(0, case.lengths, **walls) if name.endswith("Box") else mv.Positive(**walls)


def _model(case):
    model = _kinetic(case) if case.has("kinetic") else _first_order(case)
    model.constant_coordinates = len(case.names) - len(case.moving)
    model.gain = nn.Parameter(torch.ones((), dtype=case.dtype), case.has("gradients"))
    units, q = case.units(case.moving), terms.positions(case)

    def stiff_drift(self, t, x, mu):
        return -((x[..., : len(units)] / units).tanh() + case.clock(t)) * units / case.duration

    def shared_drift(self, t, mu):
        rate = q(terms.derived(case, mu).mean()) - q(mu.shared).flip(-1) + case.clock(t)
        return rate * units[:2] / case.duration

    if case.has("stiff drift"):
        type(model).stiff_drift = stiff_drift
    if case.has("shared"):
        type(model).shared_drift = shared_drift
    return model


def _kinetic(case):
    force, speeds = terms.force(case), case.units(case.moving[2:])

    class Kinetic(mv.KineticSDE):
        friction = 0.75 / case.duration
        temperature = 0.5 * speeds.square()

        def force(self, t, x, mu):
            return self.gain * force(t, x, mu) * speeds / case.duration

    return Kinetic()


def _first_order(case):
    force, q, units = terms.force(case), terms.positions(case), case.units(case.moving)
    noise_units = units / math.sqrt(case.duration)

    def joined(x, of_positions, weight, unused):
        """The natural values for all coordinates that move. An absorbed particle stays."""
        others = {"weight": weight, "unused": unused}
        parts = [torch.zeros_like(x[..., :1]) + others[name] for name in case.moving[2:]]
        values = torch.cat([of_positions, *parts], -1)
        return values * events.alive(case, x) if events.absorbs(case) else values

    class FirstOrder(mv.StratonovichSDE if case.has("Stratonovich") else mv.McKeanVlasovSDE):
        noise = "general" if case.has("cov_root as noise") else "diagonal"

        def drift(self, t, x, mu):
            natural = joined(x, self.gain * force(t, x, mu), 3 * case.column(x, "a").sin(), 1.0)
            return natural * units / case.duration

        def diffusion(self, t, x, mu):
            phase = q(x).flip(-1)
            if case.has("mu in the diffusion"):
                phase = phase + q(terms.derived(case, mu).mean())
            diagonal = joined(x, 0.375 + 0.125 * phase.cos(), 0.25, 1.0) * noise_units
            if self.noise == "diagonal":
                return diagonal
            root = terms.root_of_covariance(case, mu) / math.sqrt(case.duration)
            root = root * events.alive(case, x).unsqueeze(-1) if events.absorbs(case) else root
            return diagonal.diag_embed() + nn.functional.pad(root / 2, (0, len(units) - 2) * 2)

    def common_diffusion(self, t, x, mu):
        return (joined(x, 0.25 * q(x).cos(), 0.0, 1.0) * noise_units).unsqueeze(-1)

    if case.has("common noise"):
        FirstOrder.common_diffusion = common_diffusion
    return FirstOrder()
