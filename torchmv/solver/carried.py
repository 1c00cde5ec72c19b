"""The past, the shared state and the records of events, as the tensors that a `State` carries.

| name | tensor |
|---|---|
| ``shared`` | the shared state |
| ``past <time>`` | the particles at an earlier step |
| ``count <event>`` | how often each particle has fired |
| ``above <event>`` | whether its level is positive |

As part of the state they pass through checkpoints, continued runs and recomputed steps.
"""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchmv import _torch, arguments, conversion, memory
from torchmv.checks.probe import Probe
from torchmv.coefficients.constants import constant_count
from torchmv.coefficients.trial import trial
from torchmv.coefficients.values import as_drift, as_time, call
from torchmv.events.crossing import Crossing
from torchmv.events.level_warnings import warn_of_no_positive_level
from torchmv.events.resampling import Resampling
from torchmv.events.with_events import WithEvents
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.measure.surroundings import Surroundings, within
from torchmv.measure.values import broadcasts, shape_or_type
from torchmv.noise.grid import Grid, UnevenGrid
from torchmv.schemes.constrained import domain_of
from torchmv.schemes.stepper import Stepper
from torchmv.solver.continuation import Ending
from torchmv.solver.loop import State

PAST, COUNT, ABOVE = "past ", "count ", "above "


@dataclass(frozen=True, eq=False)
class Carried:
    """What a run carries from its start, and how it becomes the `Surroundings` of a state.

    Attributes:
        start: the tensors of the first state.
        events: whether the stepper has an event that keeps records, or that copies particles.
    """

    stepper: Stepper
    delay: float | None
    start: Mapping[str, Tensor]
    events: bool

    @classmethod
    def of(
        cls,
        stepper: Stepper,
        x0: Tensor,
        grid: Grid,
        delay: float | None,
        shared: Any,
        earlier: Ending | None = None,
        held: Mapping[str, Tensor] | None = None,
    ) -> Self:
        """Check the arguments. A continued run takes over what ``earlier`` ``held``."""
        start = dict(held or {})
        if any(
            name != "shared" and value.shape[:-1] != x0.shape[:-1] for name, value in start.items()
        ):
            raise ValueError("The earlier solution's history does not fit its final particles.")
        if shared is not None:
            start["shared"] = _shared_state(shared, x0)
        if delay is None and earlier is not None:
            delay = earlier.get("delay")
        if delay is not None:
            delay = arguments.finite("delay", delay, minimum=0)
            _require_history(delay, grid, x0)
            times = [float(name.removeprefix(PAST)) for name in start if name.startswith(PAST)]
            if earlier is not None and min([*times, grid.t0]) > max(
                earlier["origin"], grid.t0 - delay
            ):
                raise ValueError(
                    f"The earlier solution has no history as long as delay={delay:g}. Pass the "
                    "longest delay from the first call on, or start anew from its final particles."
                )
        events = any(isinstance(each, Crossing | Resampling) for each in stepper.modules())
        return cls(stepper, delay, start, events)

    def __bool__(self) -> bool:
        return self.delay is not None or "shared" in self.start or self.events

    @property
    def eager_only(self) -> str | None:
        """The argument of `solve` that keeps the run from being compiled, if there is one."""
        return "delay=" if self.delay is not None else "shared=" if "shared" in self.start else None

    def settings(self) -> dict[str, Any]:
        """What a checkpoint compares besides the tensors. An ordinary run has none of it."""
        settings: dict[str, Any] = {} if self.delay is None else {"delay": self.delay}
        if "shared" in self.start:
            rate = getattr(self.stepper.model, "shared_drift", None)
            settings |= {"shared": self.start["shared"], "shared_drift": rate}
        return settings

    def check(self, probe: Probe) -> None:
        """Refuse a ``shared_drift`` through which one replica reaches another."""

        def rate(t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> list[Tensor | None]:
            return [self.shared_after(mu, t, 1.0)]

        if "shared" not in self.start:
            return
        with trial(self.stepper.model):
            if probe.may_mix_replicas(rate):
                raise ValueError(
                    "shared_drift mixes replicas: the leading dimensions are independent systems. "
                    "Reduce with mu.mean() or mu.expect."
                )

    def for_checks(self, t: float) -> Surroundings | None:
        """The surroundings of a few trial particles, whose past is their present."""
        return Surroundings(t, self.start.get("shared"), self.delay) if self else None

    def surroundings(self, state: State) -> Surroundings:
        carried = state.carried
        domain = None if self.delay is None else domain_of(self.stepper)
        past = sorted((float(k.removeprefix(PAST)), k) for k in carried if k.startswith(PAST))
        surroundings = Surroundings(
            state.t,
            state.shared,
            self.delay,
            [time for time, _ in past],
            [carried[name] for _, name in past],
            {k.removeprefix(COUNT): v for k, v in carried.items() if k.startswith(COUNT)},
            {k.removeprefix(ABOVE): v for k, v in carried.items() if k.startswith(ABOVE)},
            getattr(domain, "difference", torch.sub),
        )
        surroundings.remember(state.t, state.x)
        return surroundings

    def around(self, state: State) -> contextlib.AbstractContextManager[None]:
        """A block in which measures have the surroundings of ``state``."""
        return within(self.surroundings(state) if self else None)

    def stored(self, state: State, surroundings: Surroundings) -> State:
        """``state``, carrying its ``surroundings``. The last of their states is its own."""
        carried = {"cost": state.carried["cost"]} if "cost" in state.carried else {}
        carried |= {} if surroundings.shared is None else {"shared": surroundings.shared}
        carried |= {COUNT + name: value for name, value in (surroundings.counts or {}).items()}
        carried |= {ABOVE + name: value for name, value in surroundings.above.items()}
        past = zip(surroundings.times[:-1], surroundings.states[:-1], strict=True)
        return State(
            state.grid, state.step, state.x, carried | {f"{PAST}{t!r}": x for t, x in past}
        )

    def inherited(self, state: State, surroundings: Surroundings) -> State:
        """``state``, in which the copies that its last step made have their parents' costs."""
        while surroundings.inherit:
            inherit = surroundings.inherit.pop(0)
            if isinstance(cost := state.carried.get("cost"), Tensor):
                state = state.at(state.step, state.x, cost=inherit(cost))
        return state

    def warn_of_idle_crossings(self, last: State) -> None:
        """Warn if a run has ended without any record of a positive level."""
        wrappers = [each for each in self.stepper.modules() if isinstance(each, WithEvents)]
        names = [f"{ABOVE}{number}" for each in wrappers for number in each.crossings()]
        if _torch.has_values(last.x) and any(name not in last.carried for name in names):
            warn_of_no_positive_level()

    def shared_after(self, mu: EmpiricalMeasure, t: Tensor | float, dt: float) -> Tensor | None:
        """The shared state after Euler's step from the measure ``mu`` at ``t``."""
        if "shared" not in self.start:
            return None
        model, shared, x = self.stepper.model, mu.shared, mu.local_atoms
        if (rate := getattr(model, "shared_drift", None)) is None:
            return shared
        mu.prepare(t, constant_count(model, x))
        value = call(lambda t, _, mu: rate(t, mu), as_time(t, x), x, mu)
        if not broadcasts(value, shared.shape):
            raise ValueError(
                f"shared_drift returned shape {shape_or_type(value)}, which does not broadcast to "
                f"the shared state's {tuple(shared.shape)}. Average over particles with mu.expect."
            )
        return shared + as_drift("shared_drift", value, shared, 0) * dt


def at_start(
    x0: Tensor, t0: float, delay: float | None, shared: Any
) -> contextlib.AbstractContextManager[None]:
    """A block in which measures have the surroundings that a run from ``x0`` would start with."""
    return within(Surroundings(t0, None if shared is None else _shared_state(shared, x0), delay))


def _shared_state(value: Any, x0: Tensor) -> Tensor:
    """A number, k numbers or a tensor ``(..., 1, k)``, as one row for each replica of ``x0``."""
    if isinstance(value, list | tuple) and any(isinstance(each, Tensor) for each in value):
        value = torch.stack([torch.as_tensor(each).to(x0) for each in value])  # Gradients pass.
    shared = torch.atleast_1d(conversion.plain("shared", value).to(x0))
    try:
        return shared.expand(*x0.shape[:-2], 1, shared.shape[-1]).clone()
    except RuntimeError:
        shape = (*x0.shape[:-2], 1, "k")
        raise ValueError(
            f"shared must be a number, k numbers or a tensor {shape}, got shape "
            f"{tuple(shared.shape)}.".replace("'", "")
        ) from None


def _require_history(delay: float, grid: Grid, x0: Tensor) -> None:
    ends = grid.knots if isinstance(grid, UnevenGrid) else (grid.t1,)
    steps = max(grid.position(t) - max(0, grid.position(t - delay)) for t in ends)
    memory.require(
        (steps + 2) * x0.numel() * x0.element_size(),
        f"a history of {steps:,.0f} steps",
        "Use fewer particles or replicas, or longer steps.",
        x0.device,
    )
