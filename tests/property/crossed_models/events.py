"""The events of a crossed model. Constant coordinates count each particle's spikes and jumps."""

import torch

import torchmv as mv
from crossed_models.features import CROSSINGS, IMPLICIT, LEVELS, WEIGHTS
from crossed_models.terms import derived, positions

THRESHOLD = 0.75


def watched(case):
    """The position that the events read and move. A `Circle` wraps the first one."""
    return "ab"[case.number // 2 % 2]


def absorbs(case):
    return case.has("bridged absorption", "plain absorption")


def absorbs_without_a_flag(case):
    """Whether the coefficients freeze a particle by its level, and nothing can bring it back.

    Schemes that differentiate or solve for such a coefficient would meet its jump.
    """
    others = ("kinetic", "Stratonovich", "Milstein", "Poisson", "Circle", "reflecting Box")
    return absorbs(case) and not case.has(*others, *IMPLICIT, *LEVELS)


def alive(case, x):
    """Flags for the particles that an absorbing crossing has not taken."""
    if absorbs_without_a_flag(case):
        return case.column(x, watched(case)) < THRESHOLD
    return case.column(x, "spikes") == 0


def crossing(case):
    name = watched(case)
    neighbours = mv.Network(lambda x, y: case.column(y, name) - 0.5, case.graph())

    def level(t, x, mu):
        height = case.column(x, name)
        if case.has("kinetic"):  # Noise reaches only the velocity.
            height = height + case.column(x, f"velocity of {name}").tanh() / 16
        if case.has("level on the mean"):
            height = height + (case.column(derived(case, mu).mean(), name) - 0.5) / 4
        if case.has("level on a network"):
            height = height + mu.interact(neighbours, x) / 4
        distance = THRESHOLD - height
        if absorbs(case) and not absorbs_without_a_flag(case):
            distance = torch.where(alive(case, x), distance, -1)
        return distance * case.unit(name)

    def effect(t, x, mu, fired, u):
        """It lifts the others, so that some follow in a cascade."""
        lifted = case.column(x, name) + 0.25 * mu.where(fired).mass * u
        moved = lifted if absorbs(case) else torch.where(fired, 0.1 + 0.3 * u, lifted)
        return case.written(x, {name: moved, "spikes": case.column(x, "spikes") + fired})

    return mv.Crossing(level, effect, marks=1, bridge="bridged" in case.which(CROSSINGS))


def poisson(case):
    name, q = watched(case), positions(case)

    def rate(t, x, mu):
        excess = (q(x) - q(derived(case, mu).mean())).sum(-1, keepdim=True)
        return 2 * (excess + case.clock(t)).sigmoid() / case.duration

    def effect(t, x, mu, fired, u):
        values = {name: case.column(x, name) + fired * (u - 0.6) / 2}
        values["jumps"] = case.column(x, "jumps") + fired
        if case.has("Resampling", *WEIGHTS):
            values["weight"] = case.column(x, "weight") + fired * u
        return case.written(x, values)

    return mv.Poisson(rate, effect, bound=2 / case.duration, marks=1)


def events_of(case):
    events = [crossing(case)] if case.has(*CROSSINGS) else []
    events += [poisson(case)] if case.has("Poisson") else []
    if case.has("Resampling"):
        events.append(mv.Resampling(case.names.index("weight"), threshold=0.9))
    return events
