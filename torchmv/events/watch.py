"""Which particles a `Crossing` fires during one step."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.coefficients.trial import trial
from torchmv.events import level_warnings
from torchmv.events.absorption import with_absorption
from torchmv.events.boundary import has_constant_noise
from torchmv.events.bridge import crossed_within
from torchmv.events.crossing import Crossing
from torchmv.events.event import Moment, Rows, set_rows
from torchmv.events.hindrances import Step, unhindered
from torchmv.events.level_noise import LEVEL, LevelNoise
from torchmv.events.passing import reaches_level
from torchmv.events.recounting import Recounting, Seams
from torchmv.events.stored_time import warn_of_rounded_time
from torchmv.measure import guard

# A cascade in which one particle fires more often than this does not end.
_MOST_FIRINGS = 100


class Watch:
    """One `Crossing` during one step, from the particles at its ``start`` to those at its ``end``.

    Attributes:
        due: the particles ``(..., N, 1)`` that have crossed and not yet fired.
        absorbed: those that its last effect has stopped on the level, if it has looked for any.
    """

    def __init__(
        self, event: Crossing, number: int, start: Moment, end: Moment, step: Step, seams: Seams
    ) -> None:
        self.event, self.number = event, number
        self._around = end.surroundings
        self._recounting = Recounting(event, start, step.confine, seams)
        self.absorbed: Tensor | None = None
        self._turns = 0
        self._firings: Tensor | int = 0
        self._noise: LevelNoise | None = None
        self._known: tuple[Moment, Tensor] | None = None
        self._sunk: Tensor | None = None  # These were at or below zero when the first effect came.
        self._wrapped: Tensor | None = None  # These crossed, and a circle took them far away.
        with torch.no_grad():
            if event.bridge and _torch.has_values(start.x):
                draws = functools.partial(event.draws, number, end.increment)
                self._noise = LevelNoise(event.level, start, draws)
            before = start.number(LEVEL, event.level) if self._noise is None else self._noise.value
            after = self._level(end)
            self._above = after > 0
            self._was_above = before > 0
            self._crossed = self._was_above & ~self._above
            if self._noise is not None and guard.can_raise(after):
                level_warnings.warn_of_blind_bridge(self._noise, step, after, self._crossed)
            candidates, lowest = self._was_above, after
            if step.confine is not None and step.free is not end.x:
                # The path leads to where the step ended, before a wall or a circle moved it away.
                lowest = after.fmin(end.at(step.free).number(LEVEL, event.level))
                past = self._take_passed(start, end, step, candidates & self._above & (lowest <= 0))
                candidates = candidates & ~past
                self._wrapped = past & (after > before - lowest)
            if self._noise is not None:
                candidates = candidates & self._above
                self._crossed = self._crossed | self._returned(
                    self._noise, step, candidates, lowest
                )
            self.due = self._crossed
            record = None if self._around is None else self._around.above.get(str(number))
            if record is not None:  # A callback may have changed the level since the last step.
                self.due = self.due | (record & ~self._was_above)
            if self._keeps_records and guard.can_raise(after) and (record is None or event.bridge):
                level_warnings.warn_of_condition(end, before, after, first=record is None)

    def fire(self, now: Moment) -> Moment:
        """The particles after the effect of those that are due."""
        fired = self.due
        self._turns += 1
        self.absorbed = None
        if self._turns == 1:
            self._sunk = fired & ~self._above
        # One that has crossed and come back is below its level as far as this effect goes.
        self.due = torch.zeros_like(fired)
        self._above = self._above & ~fired
        if self._turns > 2:
            self._firings = self._firings + fired
            if self._turns > _MOST_FIRINGS and now.anywhere(self._firings > _MOST_FIRINGS):
                raise ValueError(
                    f"A cascade of Crossing does not end: at t = {float(now.t):.6g} a particle has "
                    f"fired over {_MOST_FIRINGS} times in one step. Weaken the effect on others, "
                    "or keep those that have fired from crossing again for a while."
                )
        marks = self._marks(now, fired) if self.event.marks else None
        level = self._level(now)
        after = now.at(self.event.applied(now, fired, marks))
        warn_of_rounded_time(self.event, now, fired, marks, after.x)
        if self._turns > 1:  # Those that an effect has pushed across stay where it put them.
            return after

        def effect(at: Moment) -> Tensor:
            with trial(self.event) as state:  # What it notes elsewhere, it has noted already.
                if state.effects.may_communicate():
                    level_warnings.warn_of_repeated_output()
                return self.event.applied(at, fired, marks)

        after = self._settled(now, after, fired, level, effect)
        self._recounting.warn_of_seam(fired, after, effect)
        return after

    def see(self, now: Moment, moved: bool = True) -> None:
        """Take in the particles ``now``. If an effect has ``moved`` them, some may have crossed."""
        above = self._level(now) > 0
        if moved:
            self.due = self.due | (self._above & ~above)
        else:
            self._sunk = None
        self._above = above

    def spare(self, absorbed: Tensor) -> None:
        """Do not fire particles that another level has ``absorbed`` short of this one."""
        self.due = self.due & ~(absorbed & self._above)

    def end(self, now: Moment) -> None:
        """Leave a record for the next step, and warn of particles that a reset has missed."""
        if self._sunk is not None and guard.can_raise(self.due):
            level_warnings.warn_of_missed_reset(self._sunk, self._above)
        if self._around is None or not self._keeps_records:
            return
        # The record begins with the first positive level, so a run without one can be told.
        records, name = self._around.above, str(self.number)
        if name in records or now.anywhere(self._was_above | self._above):
            records[name] = self._above

    @property
    def _keeps_records(self) -> bool:
        """False in a step by hand, and in the checks before a run."""
        return self._around is not None and self._around.counts is not None

    def _take_passed(self, start: Moment, end: Moment, step: Step, sunk: Tensor) -> Tensor:
        """Those ``sunk`` in the free step by their own move. They cross unless a wall is first."""
        if not end.anywhere(sunk):
            return sunk
        assert step.confine is not None
        level_at = functools.partial(end.number, LEVEL, self.event.level)
        past = sunk & (level_at(step.free) <= 0)
        reached = reaches_level(level_at, start.x, step.free, step.confine)
        self._crossed = self._crossed | (past & reached)
        return past

    def _returned(
        self, noise: LevelNoise, step: Step, candidates: Tensor, after: Tensor
    ) -> Tensor | bool:
        """Those ``candidates`` that the bridge fires, on their way to the level ``after``."""
        if step.confine is None:
            returned = crossed_within(noise, after, candidates)
        else:  # The free step of the others may have taken a level below zero, through mu.
            returned = crossed_within(noise, after, candidates & (after > 0))
            returned = Rows.of_flags(returned.flags() | (candidates & (after <= 0)))
        returned = unhindered(noise, step, after, returned, self._crossed)
        return returned.flags() if len(returned) else False

    def _settled(
        self,
        now: Moment,
        after: Moment,
        fired: Tensor,
        level: Tensor,
        effect: Callable[[Moment], Tensor],
    ) -> Moment:
        """``after``, once those ``fired`` from this ``level`` that got no reset are dealt with."""
        new_level, noise = self._level(after), self._noise
        left = fired & (new_level <= level.clamp(min=0))
        if not now.anywhere(left):
            return after
        if guard.can_raise(level):
            level_warnings.warn_of_short_reset(after, fired, level, new_level)
        left = left & self._crossed
        if self._wrapped is not None:
            left = left & ~self._wrapped
        if noise is not None and now.on_any_process(not has_constant_noise(noise)):
            astray = left & (new_level <= level) & (new_level != 0) & (noise.variance > 0)
            if now.anywhere(astray):
                after, self.absorbed = with_absorption(noise, astray, now, after, effect)
        if guard.can_raise(level) and level_warnings.is_reviewed(now.increment):
            new_level = self._level(after)
            left = left & ((new_level <= 0) | (new_level == level))
            self._recounting.warn(left, now, after, effect)
        return after

    @torch.no_grad()
    def _level(self, now: Moment) -> Tensor:
        if self._known is None or self._known[0] is not now:
            level = now.number(LEVEL, self.event.level)
            now.require_defined(LEVEL, level)
            self._known = now, level
        return self._known[1]

    def _marks(self, now: Moment, fired: Tensor) -> Tensor:
        """A particle's k-th firing has the same marks whenever it comes, at any step size."""
        draws, chosen = self.event.draws(self.number, now.increment), set_rows(fired)
        around, name = self._around, str(self.number)
        if around is None or around.counts is None:  # A step by hand has no counts.
            own = fired.new_empty(0, self.event.marks, dtype=torch.float64)
            return draws.marks(self._turns, self.event.marks, chosen[:0], own)
        counts = around.counts.get(name, torch.zeros_like(fired, dtype=torch.float64))
        around.counts[name] = counts + fired
        lanes, counter = draws.driver.lanes[0][chosen], counts.flatten()[chosen].long()
        own = draws.uniforms(lanes, counter, torch.zeros_like(counter), self.event.marks)
        return draws.marks(self._turns, self.event.marks, chosen, own)
