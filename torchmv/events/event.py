"""What all events have in common, and the end of a step at which they happen."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torchmv import _torch, arguments
from torchmv.checks.probe import Probe
from torchmv.coefficients.constants import constant_count
from torchmv.coefficients.values import Evaluation, as_drift, call
from torchmv.errors import ShapeError
from torchmv.events.draws import Draws
from torchmv.measure import guard, surroundings
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.measure.values import broadcasts, shape_or_type
from torchmv.model import McKeanVlasovSDE
from torchmv.noise.increment import Increment

Effect = Callable[[Tensor, Tensor, EmpiricalMeasure, Tensor, Tensor], Tensor]


class Moment:
    """The particles ``x`` at the time ``t``, within the step of ``increment``."""

    def __init__(self, model: McKeanVlasovSDE, t: Tensor, x: Tensor, increment: Increment) -> None:
        self.model, self.t, self.x, self.increment = model, t, x, increment
        self.mu = increment.measure(x)
        self.mu.prepare(t, constant_count(model, x))
        self.surroundings = surroundings.current.get()

    def at(self, x: Tensor) -> "Moment":
        """Other particles at the same time, and with the same past and shared state."""
        if surroundings.current.get() is self.surroundings:
            return Moment(self.model, self.t, x, self.increment)
        with surroundings.within(self.surroundings):
            return Moment(self.model, self.t, x, self.increment)

    def number(self, name: str, f: Evaluation, x: Tensor | None = None) -> Tensor:
        """``f`` as one number ``(..., N, 1)`` for each particle, or for each row of ``x``."""
        x = self.x if x is None else x
        value = call(f, self.t, x, self.mu)
        if not broadcasts(value, (*x.shape[:-1], 1)):
            raise ShapeError(
                f"{name} must return one number for each particle, {(*x.shape[:-1], 1)}; got "
                f"{shape_or_type(value)}. Choose a coordinate as x[..., :1], and keep the last "
                "dimension."
            )
        if isinstance(value, Tensor) and value.dtype == torch.bool and value.ndim:
            raise TypeError(
                f"{name} must be a number, but it is a condition. A level is a signed distance "
                "that is positive before the event: write 1 - v for the threshold v > 1. A rate "
                "under a condition is written as 2.0 * (v > 1)."
            )
        if isinstance(value, Tensor) and value.dtype != torch.bool and not value.is_complex():
            value = value.to(x.dtype)  # A number times flags has the default dtype.
        return as_drift(name, value, x.narrow(-1, 0, 1), 0)

    def in_replicas(self, flags: Tensor) -> Tensor:
        """Whether any of ``flags`` ``(..., N, 1)`` is set in each replica, on any process."""
        return self.mu.maximum(flags.view(torch.uint8)) > 0

    def anywhere(self, flags: Tensor) -> bool:
        return _torch.has_values(flags) and _torch.any_set(self.in_replicas(flags))

    def on_any_process(self, condition: bool) -> bool:
        """Whether ``condition`` holds for some shard. All must take part in a call of mu."""
        if self.x.shape[-2] == self.mu.rows:
            return condition
        return _torch.any_set(
            self.in_replicas(self.x.new_full((1, 1), condition, dtype=torch.bool))
        )

    def require_defined(self, name: str, values: Tensor) -> None:
        """Refuse NaN for finite particles, which would silently keep them from firing."""
        if not guard.can_raise(values) or not self.anywhere(values.sum(-2, keepdim=True).isnan()):
            return
        diverged = self.in_replicas(~self.x.isfinite().all(-1, keepdim=True))
        if self.anywhere(values.isnan() & ~diverged):
            raise ValueError(f"{name} is NaN at t = {float(self.t):.6g} for finite particles.")


@dataclass(frozen=True, eq=False)
class Rows:
    """Some particles, by their numbers ``index`` through all replicas of ``shape`` ``(..., N)``."""

    index: Tensor
    shape: torch.Size

    @classmethod
    def of_flags(cls, flags: Tensor) -> "Rows":
        return cls(set_rows(flags), flags.shape[:-1])

    def __len__(self) -> int:
        return len(self.index)

    def where(self, kept: Tensor) -> "Rows":
        return Rows(self.index[kept], self.shape)

    def flags(self) -> Tensor:
        """Whether each particle is among these, ``(..., N, 1)``."""
        flags = self.index.new_zeros(self.shape.numel(), dtype=torch.bool)
        return flags.index_fill_(0, self.index, True).view(*self.shape, 1)

    def of(self, values: Tensor) -> Tensor:
        """``values`` ``(..., N or 1, k)`` as ``(len(self), k)``, in float64."""
        rows = values.expand(*self.shape, -1).reshape(-1, values.shape[-1])
        return rows.index_select(0, self.index).double()

    def number(self, values: Tensor) -> Tensor:
        """The same for k = 1, as ``(len(self),)``."""
        return self.of(values).squeeze(-1)

    def of_each(self, values: Tensor) -> Tensor:
        """The same for R values ``(R, ..., N or 1, k)``, as ``(R, len(self), k)``."""
        index = self.index // self.shape[-1] if values.shape[-2] == 1 else self.index
        return values.flatten(1, -2).index_select(1, index).double()


class Course(Protocol):
    """The events of one step, as they happen. ``now`` holds the particles so far."""

    now: Moment

    def move(self, x: Tensor) -> None:
        """Take ``x`` as the particles after an effect, and let all that it sets off happen."""

    def replace(self, x: Tensor) -> None:
        """Take ``x`` as new particles, which have crossed no level on their way there."""


class Event(nn.Module):
    """The base class of `Crossing`, `Poisson` and `Resampling`."""

    def happen(self, course: Course, number: int) -> None:
        """Act at the end of a step, as the stepper's event ``number``."""

    def check(self, probe: Probe) -> None:
        """Raise if this event would be silently wrong."""

    def functions(self) -> dict[str, Evaluation]:
        """The user's functions by name, each as one of (t, x, mu), to try them on shards."""
        return {}

    def has_moving_times(self, probe: Probe) -> bool:
        """Whether the particles or a parameter may decide when it happens."""
        return True

    @property
    def is_random(self) -> bool:
        """Whether it draws random numbers even in a model without noise."""
        return True

    def draws(self, number: int, increment: Increment) -> Draws:
        return Draws(type(self).__name__, number, increment)


class Firing(Event):
    """An event in which single particles fire, and an ``effect`` then moves all of them."""

    def __init__(self, effect: Effect, marks: int) -> None:
        super().__init__()
        self.effect = function("effect", effect, "effect(t, x, mu, fired, u)")
        self.marks = arguments.integer("marks", marks, minimum=0)

    def applied(self, now: Moment, fired: Tensor, marks: Tensor | None) -> Tensor:
        """The particles after the effect. A replica in which none has fired stays as it is."""
        x, name = now.x, f"The effect of {type(self).__name__}"
        u = x.new_empty(*x.shape[:-1], 0) if marks is None else marks
        version = _torch.version(x)
        after = call(lambda *at: self.effect(*at, fired, u), now.t, x, now.mu)
        if not isinstance(after, Tensor) or after.shape != x.shape:
            raise ShapeError(
                f"{name} must return all particles, {tuple(x.shape)}, with their constants; got "
                f"{shape_or_type(after)}. Write torch.where(fired, new, x), and set marks= if it "
                "uses u."
            )
        if version != _torch.version(x):
            raise ValueError(
                f"{name} changes the particles in place. Write torch.where(fired, ...)."
            )
        after = as_drift(name, after, x, 0)
        if x.shape[:-2].numel() > 1:
            after = torch.where(now.in_replicas(fired), after, x)
        # A reset must not hide a blow-up.
        finite = _torch.has_values(x) and not _torch.any_set(~x.detach().sum().isfinite())
        return after if finite else torch.where(x.isfinite(), after, x)

    def check(self, probe: Probe) -> None:
        def effect(t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> list[Tensor | None]:
            # One particle fires in each replica, and all of those that the probe has moved.
            first = torch.arange(x.shape[-2], device=x.device).unsqueeze(-1) == 0
            fired = first | (x != probe.x).any(-1, keepdim=True)
            return [self.effect(t, x, mu, fired, x.new_full((*x.shape[:-1], self.marks), 0.5))]

        self.require_separate_replicas("effect", effect, probe)

    def functions(self) -> dict[str, Evaluation]:
        def effect(t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
            first = x.narrow(-1, 0, 1)
            # Flags and marks depend on the particle alone, and look random.
            marks = (1e4 * first).sin().abs().clamp(0.01, 0.99).expand(*x.shape[:-1], self.marks)
            return self.effect(t, x, mu, (1e3 * first).sin() > 0, marks)

        return {"effect": effect}

    def require_separate_replicas(self, name: str, f: Any, probe: Probe) -> None:
        def prepared(t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Any:
            mu.prepare(t, constant_count(probe.model, x))
            return f(t, x, mu)

        if probe.may_mix_replicas(prepared):
            raise ValueError(
                f"The {name} of {type(self).__name__} mixes replicas: the leading dimensions of x "
                "are independent systems. Use mu.where(fired).mass for the share that has fired, "
                "and mu.mean() rather than x.mean()."
            )


def function(name: str, f: Any, form: str) -> Any:
    if not callable(f):
        raise TypeError(f"{name} must be a function {form}, got {f!r}.")
    return f


def set_rows(flags: Tensor) -> Tensor:
    """The numbers, through all replicas, of the particles whose ``flags`` are set."""
    return flags.flatten().nonzero().squeeze(-1)
