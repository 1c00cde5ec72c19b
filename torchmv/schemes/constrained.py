"""A scheme whose particles stay in a domain."""

import contextlib
import functools
from collections.abc import Iterator
from contextvars import ContextVar

import torch
from torch import Tensor, nn

from torchmv.coefficients.constants import moving, with_constants
from torchmv.errors import ShapeError
from torchmv.measure import surroundings
from torchmv.measure.values import Function, shape_or_type
from torchmv.model import McKeanVlasovSDE, TransportSDE
from torchmv.noise.increment import Increment
from torchmv.schemes.domains import Box, Positive
from torchmv.schemes.stepper import Stepper
from torchmv.schemes.wrapper import Wrapper

_WALL_MAPS = Box.__call__, Positive.__call__
# The domain that will move the result of the current step, if that step is not traceable.
enclosing_domain: ContextVar[Function | None] = ContextVar("enclosing_domain", default=None)


class Constrained(Wrapper):
    """A step of ``stepper``, and then ``domain(x)``, which moves the particles into the domain.

    ``domain`` is a `Circle`, a `Box`, `Positive`, or any function that keeps the shape of ``x``.
    Wrapping a periodic equation keeps the scheme's order. A wall that the exact solution reaches
    makes it a reflected equation, with strong order about 1/2 whatever the scheme.

    A reflecting wall also turns round the velocity of a `KineticSDE` or of a shipped flock.
    Initial particles are not moved, and a blow-up is not hidden: non-finite values stay so.
    The domain gets only the coordinates that move.

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.ones(1, 1)  # The free step would end below zero.
        >>> stepper = mv.Constrained(mv.Euler(mv.models.Example2()), mv.Positive())
        >>> stepper(0.0, x, mv.Increment(1, -2 * x))
        tensor([[0.]])
    """

    domain: Function

    def __init__(self, stepper: Stepper, domain: Function) -> None:
        if isinstance(domain, type) or not callable(domain):
            raise TypeError(
                f"domain must be an instance such as Positive(), or a function; got {domain!r}."
            )
        if isinstance(stepper, Constrained):  # Studies expect one scheme in one domain.
            domain = _Successive(stepper.domain, domain)
            stepper = stepper.stepper
        super().__init__(stepper)
        self.domain, self.traceable = domain, stepper.traceable

    def around(self, stepper: Stepper) -> "Constrained":
        return Constrained(stepper, self.domain)

    @property
    def order(self) -> float | None:  # type: ignore[override]
        return self.stepper.order

    def forward(self, t: Tensor | float, x: Tensor, increment: Increment) -> Tensor:
        if self.traceable:
            return self.confined(self.stepper(t, x, increment))
        token = enclosing_domain.set(self.domain)
        try:
            return self.confined(self.stepper(t, x, increment))
        finally:
            enclosing_domain.reset(token)

    def confined(self, stepped: Tensor) -> Tensor:
        """The particles ``stepped``, moved into the domain."""
        free = moving(self.model, stepped)
        inside = moved_into(self.domain, self.model, free)
        if (around := surroundings.current.get()) is not None and around.above:
            stayed = (inside == free).all(-1, keepdim=True)  # A wrap crosses no level.
            around.above.update({name: flags & stayed for name, flags in around.above.items()})
        return with_constants(torch.where(free.isfinite(), inside, free), stepped)


def domain_of(stepper: nn.Module) -> Function | None:
    """The domains of ``stepper`` and of all schemes that it holds, as one map, innermost first."""
    domains = [each.domain for each in _parts(stepper, set()) if isinstance(each, Constrained)]
    own = getattr(stepper, "domain", None)  # A user's scheme may apply a domain itself.
    if callable(own) and not any(own is domain for domain in domains):
        domains.append(own)
    return functools.reduce(_Successive, domains) if domains else None


def _parts(module: nn.Module, seen: set[nn.Module]) -> Iterator[nn.Module]:
    """``module`` after its submodules, and after the schemes in its plain lists and dicts."""
    seen.add(module)
    held = list(module.children())
    for value in vars(module).values():
        if isinstance(module, Stepper) and isinstance(value, list | tuple | dict):
            items = value.values() if isinstance(value, dict) else value
            held += [item for item in items if isinstance(item, Stepper)]
    for child in held:
        if child not in seen and not isinstance(child, McKeanVlasovSDE):
            yield from _parts(child, seen)
    yield module


def moved_into(domain: Function, model: McKeanVlasovSDE, x: Tensor) -> Tensor:
    """The moving coordinates ``x`` in the domain, with velocities turned round by its walls."""
    for part in single_domains(domain):
        inside = part(_bounced(part, model, x))
        if not isinstance(inside, Tensor) or inside.shape != x.shape:
            got = shape_or_type(inside)
            raise ShapeError(f"domain must keep the shape {tuple(x.shape)} of x, got {got}.")
        x = inside
    return x


def single_domains(domain: Function) -> list[Function]:
    """The domains that ``domain`` applies one after another."""
    if isinstance(domain, _Successive):
        return [*single_domains(domain.first), *single_domains(domain.second)]
    return [domain]


def shortest_difference(domain: Function | None, x: Tensor, y: Tensor) -> Tensor:
    """The displacement from ``y`` to ``x``, the short way round wherever ``domain`` wraps."""
    gap = x - y
    for part in [] if domain is None else single_domains(domain):
        if hasattr(part, "difference"):
            gap = part.difference(x, y) if part is domain else part.difference(gap, 0 * gap)
            continue
        with contextlib.suppress(Exception):  # A function may refuse points far outside.
            # Across a seam, the gap is nearly a period, which the function takes off again.
            wrapped = part(x + gap) - x
            rounding = 16 * torch.finfo(x.dtype).eps * (x.abs() + y.abs())
            arrives = (part(y + wrapped) - x).abs() <= rounding
            gap = wrapped.where(arrives & (2 * wrapped.abs() < gap.abs()), gap)
    return gap


def _bounced(domain: Function, model: McKeanVlasovSDE, x: Tensor) -> Tensor:
    """``x`` with the velocities that it has once ``domain`` has reflected its positions."""
    # A subclass with a map of its own answers for the velocities itself, as a function does.
    if not isinstance(domain, Box | Positive) or type(domain).__call__ not in _WALL_MAPS:
        return x
    if not isinstance(model, TransportSDE) or (mirrored := domain.mirrored(x)) is None:
        return x
    count = model.position_count(x.shape[-1])
    q, v = x.narrow(-1, 0, count), x.narrow(-1, count, x.shape[-1] - count)
    return torch.cat([q, model.mirrored_velocity(v, mirrored.narrow(-1, 0, count))], -1)


class _Successive(nn.Module):
    """One domain after another. It is a module, since either may have parameters."""

    def __init__(self, first: Function, second: Function) -> None:
        super().__init__()
        self.first, self.second = first, second

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x))

    def difference(self, x: Tensor, y: Tensor) -> Tensor:
        gap = getattr(self.first, "difference", torch.sub)(x, y)
        return getattr(self.second, "difference", torch.sub)(gap, torch.zeros_like(gap))
