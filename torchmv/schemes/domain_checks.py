"""Warnings of a domain that does not suit the velocities or the periods of its model."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchmv import _torch
from torchmv.checks.probe import Probe
from torchmv.checks.velocities import PhaseSpace, find_phase_space
from torchmv.coefficients.constants import moving
from torchmv.measure.values import Function
from torchmv.model import PeriodicSDE, TransportSDE
from torchmv.schemes.constrained import domain_of, moved_into, single_domains
from torchmv.schemes.domains import Box, Circle, Positive
from torchmv.schemes.stepper import Stepper

# The search for a wall doubles its distance from the particles at most so many times.
_DOUBLINGS = 48
# It looks along at most so many positions.
_MAX_POSITIONS = 6


def domain_mistakes(stepper: Stepper, probe: Probe) -> Iterator[str]:
    """A message for the first way in which the domains of ``stepper`` do not suit its model."""
    if domains := constraints(stepper):
        mistakes = _velocity_mistakes(domains, probe)
        if isinstance(probe.model, PeriodicSDE):
            mistakes = itertools.chain(mistakes, _period_mistakes(domains, probe.model, probe))
        yield from itertools.islice(mistakes, 1)


def _period_mistakes(domains: list[Function], model: PeriodicSDE, probe: Probe) -> Iterator[str]:
    name, size = type(model).__name__, moving(model, probe.x).shape[-1]
    for domain, (k, period) in itertools.product(domains, model.periods().items()):
        if not isinstance(domain, Circle | Box) or k not in (ends := domain.intervals(size)):
            continue
        width, reach = ends[k][1] - ends[k][0], model.periodic_reach().get(k, 0)
        if isinstance(domain, Circle) and period == math.inf:
            yield (
                f"{name} measures plain distances and has no period, so particles do not interact "
                f"across the ends of {domain}. Leave the Circle out, or write a kernel of the "
                "shortest difference, such as a ShortRange with period=."
            )
        elif isinstance(domain, Circle) and not _is_multiple(width, period):
            yield (
                f"{domain} wraps coordinate {k} by {width:.6g}, but {name} has the period "
                f"{period:.6g} there, so each wrap changes the equation. Give the Circle ends "
                "that are one period apart."
            )
        if isinstance(domain, Box) and reach and period - reach < width < math.inf:
            yield (
                f"{name} has the period {period:.6g} in coordinate {k}, so particles interact "
                f"through the walls of {domain}. Make the model's period at least "
                f"{width + reach:.6g}."
            )


def _is_multiple(width: float, period: float) -> bool:
    return math.isclose(width, round(width / period) * period, rel_tol=1e-3)


def _velocity_mistakes(domains: list[Function], probe: Probe) -> Iterator[str]:
    if not (space := find_phase_space(probe)).velocities:
        return
    for domain in domains:
        if _takes_in_velocities(domain, probe, space):
            yield (
                f"{domain} applies to all coordinates, so it also confines the velocity or "
                f"heading of {type(probe.model).__name__}, in {list(space.velocities)}. Pass "
                f"coordinates={list(space.positions)} for the positions alone, or list all "
                "coordinates if that is meant."
            )
            return
    if probe.has_values and not _torch.is_transformed(probe.x):
        message = None
        # A user's function may refuse float64, or points far from the particles.
        with contextlib.suppress(Exception), np.errstate(all="ignore"), torch.no_grad():
            message = _wall_mistake(domains, probe, space)
        if message is not None:
            yield message


def constraints(stepper: Stepper) -> list[Function]:
    """The single domains that the wrappers in ``stepper`` apply to its particles, in order."""
    domain = domain_of(stepper)
    return [] if domain is None else single_domains(domain)


def _takes_in_velocities(domain: Function, probe: Probe, space: PhaseSpace) -> bool:
    """Whether ``domain`` acts on velocities only because nobody chose its coordinates."""
    if not isinstance(domain, Circle | Box | Positive) or domain.coordinates is not None:
        return False
    if type(domain).__call__ not in (Circle.__call__, Box.__call__, Positive.__call__):
        return False
    if isinstance(domain, Circle):
        periods = probe.model.periods() if isinstance(probe.model, PeriodicSDE) else {}
        width = domain.high - domain.low
        return not all(k in periods and _is_multiple(width, periods[k]) for k in space.velocities)
    if isinstance(domain, Box) and any(isinstance(e, Sequence) for e in (domain.low, domain.high)):
        return False
    # Bounds on all coordinates suit a model that only looks kinetic, such as one of compartments.
    return isinstance(probe.model, TransportSDE)


def _wall_mistake(domains: list[Function], probe: Probe, space: PhaseSpace) -> str | None:
    """Describe the first wall that stops or mirrors a position and keeps the velocity."""
    model, name = probe.model, type(probe.model).__name__

    def confine(x: Tensor) -> Tensor:
        return functools.reduce(lambda x, domain: moved_into(domain, model, x), domains, x)

    start = confine(moving(model, probe.x).double().clone())
    for position, direction in itertools.product(space.positions[:_MAX_POSITIONS], (-1, 1)):
        slope = _slope_at_wall(confine, start, position, direction, list(space.velocities))
        if slope is None:
            continue
        if isinstance(model, TransportSDE):
            fix = (
                "Use a Box or Positive with reflect=True, which turns the velocity round, or a "
                "function that sets the velocity too."
            )
        elif slope < 0:
            fix = (
                f"Make {name} a KineticSDE, whose velocity a reflecting Box or Positive turns "
                "round, or use a function that sets the velocity too."
            )
        else:  # A floor on an integral, such as a stock, is ordinary.
            continue
        return (
            f"A wall of the domain {'mirrors' if slope < 0 else 'stops'} the position {position} "
            f"of {name}, but its velocity still points into the wall, so particles stick to it. "
            + fix
        )
    return None


def _slope_at_wall(
    confine: Callable[[Tensor], Tensor],
    start: Tensor,
    position: int,
    direction: int,
    velocities: list[int],
) -> float | None:
    """How a position that has just left the domain moves with its overshoot.

    It is −1 for a mirror and 0 for a stop. It is None if there is no such wall in this direction,
    or if the wall changes the velocity.
    """
    q = start[..., position]
    distance = float(q.max() - q.min()) or float(q.abs().max()) or 2.0 ** (-_DOUBLINGS / 2)

    def image(shift: float, sign: int = 1) -> tuple[Tensor, Tensor]:
        """The confined position, and whether the velocity times ``sign`` was kept."""
        x = start.clone()
        x[..., position] += direction * shift
        x[..., velocities] *= sign
        inside = confine(x.clone())
        return inside[..., position], (inside == x)[..., velocities].all(-1)

    for _ in range(_DOUBLINGS):
        landed, kept = image(distance)
        left = (landed - (q + direction * distance)).abs() > 1e-3 * distance
        if left.any():
            break
        distance *= 2
    else:
        return None
    # The larger of the two one-sided slopes is not the jump of a wrap.
    step = 1e-4 * distance
    before, after = image(distance - step)[0], image(distance + step)[0]
    slopes = torch.maximum(direction * (landed - before), direction * (after - landed)) / step
    stuck = left & kept & image(distance, sign=-1)[1] & (slopes < 1e-3)
    return float(slopes[stuck].min().round()) if stuck.any() else None
