"""A scheme with events at the end of each step."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchmv import _torch
from torchmv.checks.probe import Probe
from torchmv.coefficients.constants import moving, with_constants
from torchmv.coefficients.values import as_time
from torchmv.events.crossing import Crossing
from torchmv.events.event import Event, Moment
from torchmv.events.hindrances import Step
from torchmv.events.recounting import Seams
from torchmv.events.watch import Watch
from torchmv.measure import surroundings
from torchmv.measure.values import Function
from torchmv.noise.driver import DrawnIncrement
from torchmv.noise.increment import Increment
from torchmv.schemes.constrained import (
    Constrained,
    domain_of,
    enclosing_domain,
    moved_into,
    single_domains,
)
from torchmv.schemes.domains import Box, Domain, Positive
from torchmv.schemes.euler import Euler
from torchmv.schemes.milstein import Milstein
from torchmv.schemes.stepper import Stepper
from torchmv.schemes.wrapper import Wrapper


class WithEvents(Wrapper):
    """A step of ``stepper``, and then the ``events``: `Crossing`, `Poisson` or `Resampling`.

    Crossings come first, and the others in their order. Any effect may set off further crossings.
    Events alone change constant coordinates. It runs eagerly, and sharded. A gradient through it
    misses the timing of the events.

    Example:
        >>> import torch, torchmv as mv
        >>> def reset(t, x, mu, fired, u):
        ...     return torch.where(fired, 0.0, x)
        >>> event = mv.Crossing(lambda t, x, mu: 1 - x, reset)
        >>> stepper = mv.WithEvents(mv.Euler(mv.models.OrnsteinUhlenbeck()), event)
        >>> mv.solve(stepper, torch.zeros(1000, 1), t1=1.0, steps=16).final.max().item() < 1
        True
    """

    traceable = False
    moves_constants = True
    events: Any  # It is an `nn.ModuleList` of events.

    def __init__(self, stepper: Stepper, *events: Event) -> None:
        for event in events:
            if not isinstance(event, Event):
                raise TypeError(
                    f"Each event must be a Crossing, Poisson or Resampling, got {event!r}. Unpack "
                    "a list as WithEvents(stepper, *events)."
                )
        earlier = stepper.events if isinstance(stepper, WithEvents) else ()
        super().__init__(stepper.stepper if isinstance(stepper, WithEvents) else stepper)
        self.events = nn.ModuleList([*earlier, *events])
        # Events within a domain within this stepper have taken the first streams.
        inner = [each for each in self.stepper.modules() if isinstance(each, WithEvents)]
        self._first = sum(len(each.events) for each in inner)

    @property
    def order(self) -> None:  # type: ignore[override]
        return None

    @property
    def domain(self) -> Function | None:
        return getattr(self.stepper, "domain", None)

    def around(self, stepper: Stepper) -> Self:
        return type(self)(stepper, *self.events)

    def check(self, probe: Probe) -> None:
        super().check(probe)
        for _, event in self._numbered():
            event.check(probe)

    def forward(self, t: Tensor | float, x: Tensor, increment: Increment) -> Tensor:
        t, inner = as_time(t, x), self.stepper
        free, stepped = self._inner_step(t, x, increment)
        if _torch.unwrapped(stepped).ndim > stepped.ndim:
            raise NotImplementedError(
                "WithEvents does not work under torch.vmap, since events differ within the batch. "
                "Use replicas: leading dimensions of the particles."
            )
        start, around = Moment(self.model, t, x, increment), surroundings.current.get()
        start.mu.interactions.require_eager("WithEvents")
        if around is not None and around.next_shared is not None:
            around = replace(around, shared=around.next_shared)
        with surroundings.within(around):
            end, events = (
                Moment(self.model, _end(t, increment), stepped, increment),
                self._numbered(),
            )
            domain = domain_of(inner) if self.crossings() else None
            walls = _walls(domain, start, end)
            step = Step(free, walls, _freezes_drift(inner))
            seams = _seams(domain, start, end) if self.crossings() else Seams(None, False)
            watches = [
                Watch(each, k, start, end, step, seams)
                for k, each in events
                if isinstance(each, Crossing)
            ]
            course = _Course(end, watches)
            for number, event in events:
                event.happen(course, number)
            for watch in watches:
                watch.end(course.now)
        if course.now is not end and isinstance(self.stepper, Constrained):
            return self.stepper.confined(course.now.x)
        return course.now.x

    def _inner_step(self, t: Tensor, x: Tensor, increment: Increment) -> tuple[Tensor, Tensor]:
        """The particles after the scheme's step, before and after its domain has moved them."""
        inner, around = self.stepper, surroundings.current.get()
        records = {} if around is None else around.above
        own = {name: records[name] for name in map(str, self.crossings()) if name in records}
        if type(inner) is Constrained:
            free = inner.stepper(t, x, increment)
            stepped = inner.confined(free)
        else:
            free = stepped = inner(t, x, increment)
        records.update(own)  # These describe the step's start, which its domain does not change.
        return free, stepped

    def crossings(self) -> list[int]:
        """The numbers of its crossings among the events of the whole stepper."""
        return [number for number, event in self._numbered() if isinstance(event, Crossing)]

    def _numbered(self) -> list[tuple[int, Event]]:
        return list(enumerate(self.events, self._first))


def _freezes_drift(stepper: Stepper) -> bool:
    """Whether the scheme's path within a step has the drift of the step's start."""
    while isinstance(stepper, Wrapper):
        stepper = stepper.stepper
    return type(stepper) in (Euler, Milstein) and stepper.taming is None


def _walls(
    domain: Function | None, start: Moment, end: Moment
) -> Callable[[Tensor], Tensor] | None:
    """The map into ``domain``, unless it moves every point, as onto a sphere."""
    if domain is None:
        return None

    def confine(x: Tensor) -> Tensor:
        return with_constants(moved_into(domain, end.model, moving(end.model, x)), x)

    if isinstance(domain, Domain):
        return confine
    middle = (start.x + end.x).detach() / 2
    inside = (confine(middle) == middle).all(-1, True) & (middle != start.x).any(-1, True)
    return confine if end.anywhere(inside) else None


def _seams(inner: Function | None, start: Moment, end: Moment) -> Seams:
    """The ``inner`` domain, or else the one around the events, unless it is all walls."""
    for domain, first in ((inner, True), (enclosing_domain.get(), False)):
        parts = [] if domain is None else single_domains(domain)
        if not all(isinstance(part, Box | Positive) for part in parts):
            return Seams(_walls(domain, start, end), first)
    return Seams(None, False)


def _end(t: Tensor, increment: Increment) -> Tensor:
    """The time after the step. On a grid it is the very number at which the next step begins."""
    end = t + increment.dt
    if isinstance(increment, DrawnIncrement):
        driver, last = increment.driver, increment.first + increment.count
        step = driver.step_at(last)
        if driver.edges[step] == last:
            exact = driver.grid.time(step)
            return torch.where((end - exact).abs() < 1e-6 * increment.dt, exact, end)
    return end


class _Course:
    """The particles at the end of a step, while its events happen."""

    def __init__(self, now: Moment, watches: list[Watch]) -> None:
        self.now, self._watches = now, watches
        self._cascade()

    def move(self, x: Tensor) -> None:
        self._take(self.now.at(x), moved=True)
        self._cascade()

    def replace(self, x: Tensor) -> None:
        self._take(self.now.at(x), moved=False)

    def _take(self, now: Moment, moved: bool) -> None:
        self.now = now
        for watch in self._watches:
            watch.see(self.now, moved)

    def _cascade(self) -> None:
        """Let the crossings fire in turn, until a whole round has had none."""
        quiet = 0
        for watch in itertools.cycle(self._watches):
            if self.now.anywhere(watch.due):
                self._take(watch.fire(self.now), moved=True)
                if watch.absorbed is not None:
                    for other in self._watches:
                        other.spare(watch.absorbed)
                quiet = 0
            elif (quiet := quiet + 1) == len(self._watches):
                return
