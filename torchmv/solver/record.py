"""What a run keeps: saved states and observables."""

import bisect
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchmv.coefficients.values import Evaluation, as_time
from torchmv.noise.brownian import BrownianDriver
from torchmv.noise.fields import AREAS, COEFFICIENTS
from torchmv.parallel.processes import Processes
from torchmv.replay.step import Output
from torchmv.solver.continuation import Ending
from torchmv.solver.loop import Backend, Executor, State
from torchmv.solver.problem import Problem
from torchmv.solver.stack import Stack
from torchmv.solver.times import Times, positions
from torchmv.tables import Row, brief, html_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchmv.drawing.panels import Target

Observable = Callable[..., Tensor]

MAX_LISTED = 6  # observables that a printed solution names


# Stored solutions name this class by the path of this module.
@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `solve`. Pass it to `solve` in place of ``x0`` to continue the run.

    Attributes:
        final: the particles at the end, ``(..., N, d)``.
        ts: the times of ``xs`` or, without ``save_at``, of the observables. Float64, on the CPU.
        xs: the particles at ``save_at``, ``(T, ..., N, d)``, or None.
        observables: for each name, its values at ``observed_at``, with time as dimension 0.
        cost: the time integral of ``running_cost``, or None.
        levy_area: the method that drew areas, or None if the run needed none.
        compiled: whether the steps ran on the compiled path.
        seed: the seed of the noise, or None for a `SampledPath`.
        steps: the number of steps that this call took, which ``stop`` may have cut short.
        shared: the shared state at the end, ``(..., 1, k)``, or None.
        executor: what took most of the steps: "eager", "replay", "machine" or "inductor". A
            solution that an earlier release stored has None.
        executor_reason: one sentence on what kept the run from a faster executor, or "".

    Example:
        >>> import torch, torchmv as mv
        >>> stepper = mv.Euler(mv.models.Example2())
        >>> half = mv.solve(stepper, torch.ones(5, 1), t1=0.5, steps=2)
        >>> mv.solve(stepper, half, t1=1.0, steps=2, save_at=[0.75, 1.0]).xs.shape
        torch.Size([2, 5, 1])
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
    steps: int | None = field(default=None, kw_only=True)
    shared: Tensor | None = field(default=None, kw_only=True)
    executor: Executor | None = field(default=None, kw_only=True)
    executor_reason: str = field(default="", kw_only=True)
    _ending: Ending | None = field(default=None, kw_only=True, repr=False)
    _carried: Mapping[str, Tensor] | None = field(default=None, kw_only=True, repr=False)

    def continuation(self, processes: Processes) -> tuple[Tensor, Ending, Mapping[str, Tensor]]:
        """The particles from which a later call goes on, where this run ended, and what it held."""
        if self._ending is None:
            raise ValueError(
                "This Solution does not say where its run ended, so it cannot be continued. Pass "
                "its final particles, with t0 and a new seed."
            )
        total = self._ending["total"]
        if processes.group is None and total is not None and self.final.shape[-2] < total:
            raise ValueError(
                f"The earlier solution holds only this process's share of {total} particles. "
                "Continue it with the same group=."
            )
        held = dict(self._carried or {})
        if not self.final.requires_grad:  # Detaching the particles detaches their past.
            held = {name: value.detach() for name, value in held.items()}
        return (
            self.final,
            self._ending,
            held | ({} if self.shared is None else {"shared": self.shared}),
        )

    def plot(
        self, ax: "Target" = None, *, coordinates: Sequence[int] | None = None, replica: int = 0
    ) -> "Figure":
        """Draw the paths if there are ``xs``, then each observable, then the final law.

        Args:
            ax: one Axes for the first of these panels, or a sequence with one for each panel.
                Without it, the figure is a new pyplot figure.
            coordinates: those to draw. The default is the first three that move.
            replica: the one to draw, counted through all leading dimensions of ``final``.

        Returns:
            The Matplotlib figure.
        """
        from torchmv.drawing.solution import solution_panels

        saved = None if self.xs is None else (self.ts, self.xs)
        observed = self.observed_at, self.observables
        panels = solution_panels(self.final, self._time, saved, observed, coordinates, replica)
        count = self.final.shape[:-2].numel()
        return panels.plot(ax, f"replica {replica} of {count}" if count > 1 else "")

    def __repr__(self) -> str:
        shapes = {name: tuple(value.shape) for name, value in self._tensors.items()}
        lines = [f"  {brief(name)}: {shape}" for name, shape in shapes.items()]
        if (hidden := len(self.observables) - MAX_LISTED) > 0:
            lines[-hidden:] = [f"  and {hidden} more observables"]
        return "\n".join([f"<{self._summary}", *lines]) + ">"

    def _repr_html_(self) -> str:
        rows: list[Row] = [
            {"field": name, "shape": str(tuple(value.shape)), "dtype": _dtype(value)}
            for name, value in self._tensors.items()
        ]
        return html_table(rows, self._summary)

    @property
    def _time(self) -> float | None:
        return None if self._ending is None else self._ending["time"]

    @property
    def _tensors(self) -> dict[str, Tensor]:
        named = {"final": self.final, "xs": self.xs, "cost": self.cost, "shared": self.shared}
        named |= {f"observables[{name!r}]": value for name, value in self.observables.items()}
        return {name: value for name, value in named.items() if value is not None}

    @property
    def _summary(self) -> str:
        """Describe the run without reading a tensor, which may be mapped or on another device."""
        heading = "Solution" + ("" if self._time is None else f" at t = {self._time:.6g}")
        if self.steps is not None:
            heading += f" after {self.steps} step{'s' * (self.steps != 1)}"
        facts = [f"{_dtype(self.final)} on {self.final.device}"]
        facts += [] if self.seed is None else [f"seed {self.seed}"]
        facts += [] if self.levy_area is None else [f"{self.levy_area} areas"]
        facts += ["compiled"] * self.compiled + ["requires grad"] * self.final.requires_grad
        return f"{heading}: {', '.join(facts)}"


def _dtype(value: Tensor) -> str:
    return str(value.dtype).removeprefix("torch.")


class Record:
    """Collects states and observables at positions on the path's fine grid.

    Attributes:
        functions, rate: the observables and the running cost, as functions of (t, x, mu).
        stop: likewise the rule that ends the run.
        given: the same as they were passed to `solve`.
        reading_x: those of them that take the particles, by the names that messages use.
    """

    def __init__(
        self,
        problem: Problem,
        save_at: Times | None,
        observables: Mapping[str, Observable] | None,
        observe_at: Times | None,
        running_cost: Observable | None,
        stop: Observable | None = None,
    ) -> None:
        if observables is not None and not isinstance(observables, Mapping):
            raise TypeError('observables must be a dict such as {"mean": lambda mu: mu.mean()}.')
        self.driver, self._earlier_areas = (driver := problem.driver), False
        self.given = {"observables": observables, "running_cost": running_cost}
        self.given |= {} if stop is None else {"stop": stop}
        self.stop = None if stop is None else full_signature("stop", stop)
        self._off_grid: dict[float, float] = {}
        self.functions = {
            name: full_signature(f"observable {name!r}", f)
            for name, f in (observables or {}).items()
        }
        self.saves = None if save_at is None else self._positions("save_at", save_at)
        self.observations: Sequence[float] = driver.edges
        if not self.functions:
            self.observations = []
        elif observe_at is not None:
            self.observations = self._positions("observe_at", observe_at)
        elif self.saves is not None:
            self.observations = self.saves
        self.states = Stack("the saved states", len(self.saves or ()))
        self.states.reserve(problem.x0)
        count = len(self.observations)
        self.observed = {name: Stack(f"observable {name!r}", count) for name in self.functions}
        self.rate = None if running_cost is None else full_signature("running_cost", running_cost)
        # Only a function of (t, x, mu), which `full_signature` leaves as it is, can capture x.
        outputs = {f"observable {k!r}": f for k, f in self.functions.items()}
        outputs |= {} if self.rate is None else {"running_cost": self.rate}
        given = {id(f) for f in (*(observables or {}).values(), running_cost)}
        self.reading_x = {name: f for name, f in outputs.items() if id(f) in given}

    @property
    def has_times_within_steps(self) -> bool:
        """Whether something is kept between two steps."""
        edges = self.driver.edges
        lists = (times for times in (self.saves or (), self.observations) if times is not edges)
        return any(edges[self.driver.step_at(k)] != k for times in lists for k in times)

    def settings(self) -> dict[str, Any]:
        """The times at which something is kept, under the names that checkpoints store."""
        return {"save_at": self.saves, "observe_at": self.observations}

    def outputs(self, most_steps: int) -> tuple[Output, ...]:
        """All that is kept, if a back end can keep it on its way; otherwise nothing.

        That takes distinct times on the run's own grid, with at most ``most_steps`` between them on
        average. Rarer ones are cheaper to pause for.
        """
        if self.stop is not None:
            return ()
        ratio, kept = self.driver.ratio, list[tuple[Evaluation, Sequence[float], Stack]]()
        kept.append((lambda t, x, mu: x, self.saves or (), self.states))
        kept += [(f, self.observations, self.observed[name]) for name, f in self.functions.items()]
        outputs = []
        for f, indices, stack in (each for each in kept if each[1]):
            if isinstance(indices, range):
                outputs.append(Output(f, range(len(indices)), stack))
            elif len(set(indices)) == len(indices) and not any(k % ratio for k in indices):
                outputs.append(Output(f, [int(k // ratio) for k in indices], stack))
            else:
                return ()
        dense = any(len(each.steps) * most_steps >= self.driver.grid.steps for each in outputs)
        return tuple(outputs) if dense else ()

    def next_index(self, fine_step: float) -> float | None:
        """The first position from ``fine_step`` on at which something is kept."""
        upcoming = [
            indices[position]
            for indices in (self.saves or (), self.observations)
            if (position := bisect.bisect_left(indices, fine_step)) < len(indices)
        ]
        return min(upcoming, default=None)

    def keep(self, fine_step: float, x: Tensor) -> None:
        """Record the states and observables that are due at ``fine_step``."""
        for row in _rows(self.saves or (), fine_step):
            self.states.put(row, x)
        for row in _rows(self.observations, fine_step):
            t, mu = as_time(self.time(fine_step), x), self.driver.system.measure(x)
            for name, f in self.functions.items():
                value = f(t, x, mu)
                value = value if isinstance(value, Tensor) else x.new_tensor(value)
                self.observed[name].put(row, value)

    def state_dict(self) -> dict[str, Tensor]:
        """What has been kept so far."""
        kept = {name: stack.values() for name, stack in self._all().items() if stack.filled}
        return {**kept, "areas": torch.tensor(self._drew_areas(), device="cpu")}

    def load_state_dict(self, parts: Mapping[str, Tensor]) -> None:
        self._earlier_areas = bool(parts["areas"])
        for name, stack in self._all().items():
            if name in parts:
                stack.refill(parts[name])

    def solution(
        self, state: State, backend: Backend, seed: int | None, ending: Ending
    ) -> Solution:
        driver, end = self.driver, self.driver.edges[state.step]
        observed_at = self._times(self.observations, end)
        carried = {k: value for k, value in state.carried.items() if k not in ("cost", "shared")}
        return Solution(
            final=state.x,
            ts=observed_at if self.saves is None else self._times(self.saves, end),
            xs=None if self.saves is None else self.states.values(),
            observables={name: stack.values() for name, stack in self.observed.items()},
            observed_at=observed_at,
            cost=state.carried.get("cost"),
            levy_area=driver.method if self._drew_areas() else None,
            compiled=backend.compiled,
            seed=seed,
            steps=state.step,
            shared=state.shared,
            executor=backend.executor,
            executor_reason=backend.reason,
            _ending=ending,
            _carried=carried or None,
        )

    def _all(self) -> dict[str, Stack]:
        return {"xs": self.states, **{f"observable {k}": v for k, v in self.observed.items()}}

    def _drew_areas(self) -> bool:
        return self._earlier_areas or bool(self.driver.drawn & (AREAS | COEFFICIENTS))

    def time(self, position: float) -> float:
        """The time at a position at which something is kept."""
        known = self._off_grid.get(position)
        return self.driver.fine.time(int(position)) if known is None else known

    def _positions(self, name: str, times: Times) -> list[float]:
        fine = self.driver.fine
        found = positions(name, times, fine)
        self._off_grid |= {position: t for position, t in found if position % 1}
        if self._off_grid and not isinstance(self.driver, BrownianDriver):
            t = min(self._off_grid.values())
            raise ValueError(
                f"{name} holds {t}, which is not on the path's grid; the nearest grid time is "
                f"{fine.time(fine.nearest(t)):.12g}. Only a BrownianPath has values in between."
            )
        return [position for position, _ in found]

    def _times(self, indices: Sequence[float], end: int) -> Tensor:
        times = [self.time(k) for k in indices[: bisect.bisect_right(indices, end)]]
        return torch.tensor(times, dtype=torch.float64, device="cpu")


def _rows(indices: Sequence[float], index: float) -> range:
    return range(bisect.bisect_left(indices, index), bisect.bisect_right(indices, index))


def full_signature(name: str, f: Observable) -> Evaluation:
    """Wrap ``f(mu)`` as a function of ``(t, x, mu)``. Return such a function unchanged."""
    if not callable(f):
        raise TypeError(f"{name} must be a function f(mu) or f(t, x, mu), got {f!r}.")
    signature = inspect.signature(f.forward if isinstance(f, torch.nn.Module) else f)
    required = [each for each in signature.parameters.values() if each.default is each.empty]
    if sum(each.kind <= each.POSITIONAL_OR_KEYWORD for each in required) == 1:
        return lambda t, x, mu: f(mu)
    try:
        signature.bind(None, None, None)
    except TypeError:
        raise TypeError(f"{name} must take (mu) or (t, x, mu), but takes {signature}.") from None
    return f
