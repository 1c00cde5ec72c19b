"""What a run keeps: saved states and observables."""

from __future__ import annotations

import bisect
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmv import _torch, memory
from torchmv.coefficients.values import as_time
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.noise.driver import Driver
from torchmv.noise.grid import Grid
from torchmv.solver.continuation import Ending

Observable = Callable[..., Tensor]
Times = Tensor | Iterable[float] | float


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `solve`. Pass it to `solve` in place of ``x0`` to continue the run.

    Attributes:
        final: the particles at ``t1``, ``(..., N, d)``.
        ts: the times of ``xs`` or, without ``save_at``, of the observables. Float64, on the CPU.
        xs: the particles at ``save_at``, ``(T, ..., N, d)``, or None.
        observables: for each name, its values at ``observed_at``, with time as dimension 0.
        cost: the time integral of ``running_cost``, or None.
        levy_area: the method that drew areas, or None if the run needed none.
        compiled: whether the steps ran on the compiled path.
        seed: the seed of the noise, or None for a `SampledPath`.
    """

    final: Tensor
    ts: Tensor
    xs: Tensor | None
    observables: dict[str, Tensor]
    observed_at: Tensor
    cost: Tensor | None
    levy_area: str | None
    compiled: bool
    seed: int | None = None
    _ending: Ending | None = field(default=None, kw_only=True, repr=False)


def fine_steps(name: str, times: Times, fine: Grid) -> list[int]:
    """The indices of ``times`` on the path's grid, which they may miss by rounding."""
    given: Any = times
    if isinstance(times, np.ndarray):
        given = times.tolist()  # PyTorch refuses a reversed or a read-only array.
    elif isinstance(times, Iterable) and not isinstance(times, Tensor):
        given = list(times)
    values = torch.as_tensor(given, dtype=torch.float64, device="cpu")
    if values.ndim > 1:
        raise ValueError(f"{name} must be a sequence of times, got shape {tuple(values.shape)}.")
    slack = _rounding(values, fine, str(getattr(times, "dtype", "")).endswith("float32"))
    indices: list[int] = []
    for t in values.reshape(-1).tolist():
        if not fine.t0 - slack <= t <= fine.t1 + slack:
            raise ValueError(
                f"{name} holds {t}, which is outside [t0, t1] = [{fine.t0}, {fine.t1}]."
            )
        index = min(max(round((t - fine.t0) / fine.dt), 0), fine.steps)
        if abs(fine.time(index) - t) > slack:
            raise ValueError(
                f"{name} holds {t}, which is not on the path's grid of {fine.steps} steps of "
                f"{fine.dt:.6g}; the nearest grid time is {fine.time(index):.12g}. Choose grid "
                "times, or pass noise=BrownianPath(seed, resolution) with a finer grid that has it."
            )
        if indices and index < indices[-1]:
            raise ValueError(f"{name} must be in increasing order, but {t} follows a later time.")
        indices.append(index)
    return indices


def _rounding(times: Tensor, fine: Grid, float32: bool) -> float:
    """How far rounding can have moved ``times`` from the grid.

    Any of them, or an end of the grid, may have passed through float32. If all are float32 numbers,
    each may also be a sum of those before it. Neither excuses more than a small part of a step.
    """
    scale = max(abs(fine.t0), abs(fine.t1))
    computed = min(2.0**-20 * scale, 0.01 * fine.dt)
    if torch.equal(times.float().double(), times):
        computed = min(2.0**-24 * max(16, times.numel()) * scale, 0.1 * fine.dt)
    return max(computed, (2.0**-22 if float32 else 2.0**-50) * scale, 1e-9 * fine.dt)


class Series:
    """Values at a known number of times, in one tensor unless they are differentiated or mapped."""

    def __init__(self, name: str, length: int) -> None:
        self.name, self.length, self.filled = name, length, 0
        self._stored: Tensor | None = None
        self._tracked: dict[int, Tensor] = {}

    def reserve(self, like: Tensor) -> None:
        nbytes = self.length * like.numel() * like.element_size()
        advice = "Keep fewer times, or keep observables in place of states."
        memory.require(nbytes, f"{self.name} at {self.length:,} times", advice, like.device)
        self._stored = like.new_empty((self.length, *like.shape))

    def append(self, value: Tensor) -> None:
        if self._stored is None:
            self.reserve(value)
        assert self._stored is not None
        if value.shape != self._stored.shape[1:]:
            raise ValueError(
                f"The shape of {self.name} changed from {tuple(self._stored.shape[1:])} to "
                f"{tuple(value.shape)} during the run."
            )
        if value.dtype != self._stored.dtype:  # A first value may be an integer, such as 0.
            self._stored = self._stored.to(torch.promote_types(self._stored.dtype, value.dtype))
        if value.requires_grad or _torch.is_transformed(value):
            self._tracked[self.filled] = value.clone()  # A callback may write to it later.
        else:
            # Unlike the method, the operator also takes fake CUDA tensors on a CPU build.
            torch.ops.aten.copy_(self._stored.select(0, self.filled), value)
        self.filled += 1

    def refill(self, values: Tensor) -> None:
        """Start from the `values` of an earlier run."""
        if self._stored is None:
            self.reserve(values[0])
        assert self._stored is not None
        self.filled = len(values)
        self._stored.narrow(0, 0, self.filled).copy_(values)

    def values(self) -> Tensor:
        """What has been appended so far."""
        if self._stored is None:
            return torch.empty(0)
        stored = self._stored.narrow(0, 0, self.filled)
        if not self._tracked:
            return stored
        return torch.stack([self._tracked.get(k, row) for k, row in enumerate(stored)])


class Record:
    """Collects states and observables at times of the path's fine grid."""

    def __init__(
        self,
        driver: Driver,
        x0: Tensor,
        save_at: Times | None,
        observables: Mapping[str, Observable] | None,
        observe_at: Times | None,
    ) -> None:
        if observables is not None and not isinstance(observables, Mapping):
            raise TypeError('observables must be a dict such as {"mean": lambda mu: mu.mean()}.')
        self.driver, self._earlier_areas = driver, False
        self.functions = {
            name: full_signature(f"observable {name!r}", f)
            for name, f in (observables or {}).items()
        }
        self.saves = None if save_at is None else fine_steps("save_at", save_at, driver.fine)
        self.observations: Sequence[int] = range(0, driver.fine.steps + 1, driver.ratio)
        if not self.functions:
            self.observations = []
        elif observe_at is not None:
            self.observations = fine_steps("observe_at", observe_at, driver.fine)
        elif self.saves is not None:
            self.observations = self.saves
        self.states = Series("the saved states", len(self.saves or ()))
        self.states.reserve(x0)
        count = len(self.observations)
        self.series = {name: Series(f"observable {name!r}", count) for name in self.functions}

    def next_index(self, fine_step: int) -> int | None:
        """The first fine step from ``fine_step`` on at which something is kept."""
        upcoming = [
            indices[position]
            for indices in (self.saves or (), self.observations)
            if (position := bisect.bisect_left(indices, fine_step)) < len(indices)
        ]
        return min(upcoming, default=None)

    def keep(self, fine_step: int, x: Tensor) -> None:
        """Take what is due at ``fine_step`` from the particles there."""
        for _ in range(_count(self.saves or (), fine_step)):
            self.states.append(x)
        for _ in range(_count(self.observations, fine_step)):
            t, mu = as_time(self.driver.fine.time(fine_step), x), self.driver.system.measure(x)
            for name, f in self.functions.items():
                value = f(t, x, mu)
                self.series[name].append(
                    value if isinstance(value, Tensor) else x.new_tensor(value)
                )

    def state_dict(self) -> dict[str, Tensor]:
        """What has been kept so far."""
        kept = {name: series.values() for name, series in self._all().items() if series.filled}
        return {**kept, "areas": torch.tensor(self._drew_areas(), device="cpu")}

    def load_state_dict(self, parts: Mapping[str, Tensor]) -> None:
        self._earlier_areas = bool(parts["areas"])
        for name, series in self._all().items():
            if name in parts:
                series.refill(parts[name])

    def solution(self, final: Tensor, cost: Tensor | None, compiled: bool) -> Solution:
        driver, observed_at = self.driver, self._times(self.observations)
        return Solution(
            final=final,
            ts=observed_at if self.saves is None else self._times(self.saves),
            xs=None if self.saves is None else self.states.values(),
            observables={name: series.values() for name, series in self.series.items()},
            observed_at=observed_at,
            cost=cost,
            levy_area=driver.method if self._drew_areas() else None,
            compiled=compiled,
        )

    def _all(self) -> dict[str, Series]:
        return {"xs": self.states, **{f"observable {k}": v for k, v in self.series.items()}}

    def _drew_areas(self) -> bool:
        return self._earlier_areas or bool(self.driver.drawn - {"dW", "common_dW", "shuffle"})

    def _times(self, indices: Sequence[int]) -> Tensor:
        return torch.tensor(
            [self.driver.fine.time(k) for k in indices], dtype=torch.float64, device="cpu"
        )


def _count(indices: Sequence[int], index: int) -> int:
    return bisect.bisect_right(indices, index) - bisect.bisect_left(indices, index)


def full_signature(
    name: str, f: Observable
) -> Callable[[Tensor, Tensor, EmpiricalMeasure], Tensor]:
    """``f(mu)`` or ``f(t, x, mu)`` as the latter."""
    if not callable(f):
        raise TypeError(f"{name} must be a function f(mu) or f(t, x, mu), got {f!r}.")
    signature = inspect.signature(f.forward if isinstance(f, torch.nn.Module) else f)
    required = [
        parameter
        for parameter in signature.parameters.values()
        if parameter.default is parameter.empty
        and parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
    ]
    if len(required) == 1:
        return lambda t, x, mu: f(mu)
    try:
        signature.bind(None, None, None)
    except TypeError:
        raise TypeError(f"{name} must take (mu) or (t, x, mu), but takes {signature}.") from None
    return f
