"""An event that fires at a rate, by thinning."""

import functools
import math
import numbers
from typing import Any

import torch
from torch import Tensor

from torchmv import _torch, arguments
from torchmv.checks.probe import Probe, ProbeMeasure
from torchmv.coefficients.values import Evaluation
from torchmv.events.draws import Draws
from torchmv.events.event import Course, Effect, Firing, Moment, function
from torchmv.events.stored_time import warn_of_rounded_time
from torchmv.measure import guard
from torchmv.measure.iterate import Iterate
from torchmv.noise.brownian import Stream

_RATE = "The rate of Poisson"
# A step may expect at most so many candidates for a particle, since each takes a turn of its own.
_MOST_CANDIDATES = 1e5


class Poisson(Firing):
    """Fires at ``rate(t, x, mu)``, ``(..., N, 1)``, several times in a step if need be.

    Each particle has candidates at the rate ``bound``, and keeps each with the probability
    rate / bound. They belong to the path, so all step sizes share them. ``effect`` and ``marks``
    are those of `Crossing`. Weak order 1.

    Args:
        rate: a function, or a number.
        bound: at least every value of the rate. A higher rate is an error.

    Example:
        >>> import torch, torchmv as mv
        >>> class Still(mv.McKeanVlasovSDE):
        ...     drift = diffusion = lambda *_: 0.0
        >>> jumps = mv.Poisson(lambda t, x, mu: 2.0, lambda t, x, mu, fired, u: x + fired, bound=2)
        >>> stepper = mv.WithEvents(mv.Euler(Still()), jumps)
        >>> round(mv.solve(stepper, torch.zeros(9999, 1), t1=1.0, steps=1).final.mean().item(), 1)
        2.0
    """

    def __init__(
        self, rate: Evaluation | float, effect: Effect, bound: float, marks: int = 0
    ) -> None:
        super().__init__(effect, marks)
        self.bound = arguments.positive("bound", bound)
        is_number = isinstance(rate, numbers.Real | Tensor)
        self.rate = rate if is_number else function("rate", rate, "rate(t, x, mu)")

    def happen(self, course: Course, number: int) -> None:
        rate: Tensor | None = self._rate(course.now)
        if not _torch.has_values(course.now.x):
            return
        draws = self.draws(number, course.now.increment)
        particles, turns, uniforms = self._candidates(draws)
        shape, mu = (*course.now.x.shape[:-1], 1), course.now.mu
        most = turns.new_full((1, 1), int(turns.max()) + 1 if len(turns) else 0)
        for turn in range(int(mu.maximum(most.double()))):
            now, mine = course.now, (turns == turn).nonzero().squeeze(-1)
            rate = self._rate(now) if rate is None else rate
            mine = mine[uniforms[mine, 0] * self.bound < rate.flatten()[particles[mine]]]
            fired = particles.new_zeros(math.prod(shape), dtype=torch.bool)
            fired = fired.index_fill(0, particles[mine], True).view(shape)
            if now.anywhere(fired):
                own = uniforms[mine, 2:]
                marks = draws.marks(turn, self.marks, particles[mine], own) if self.marks else None
                after = self.applied(now, fired, marks)
                warn_of_rounded_time(self, now, fired, marks, after)
                course.move(after)
                rate = None

    def check(self, probe: Probe) -> None:
        super().check(probe)
        self.require_separate_replicas("rate", lambda *at: [self._function(*at)], probe)

    def functions(self) -> dict[str, Evaluation]:
        return {**super().functions(), "rate": self._function}

    def has_moving_times(self, probe: Probe) -> bool:
        try:
            with Iterate(probe.x) as followed:
                x = followed.y
                rates = [self._function(t, x, ProbeMeasure(x)) for t in probe.times]
        except Exception:
            return True
        tensors = [rate for rate in rates if isinstance(rate, Tensor)]
        return any(followed.reaches(rate) or rate.requires_grad for rate in tensors)

    def extra_repr(self) -> str:
        return f"bound={self.bound}, marks={self.marks}"

    def _function(self, *at: Any) -> Any:
        return self.rate(*at) if callable(self.rate) else self.rate

    @torch.no_grad()
    def _rate(self, now: Moment) -> Tensor:
        # In the middle of the step, a rate that changes at the times of the grid is exact.
        middle = Moment(now.model, now.t - now.increment.dt / 2, now.x, now.increment)
        rate = middle.number(_RATE, self._function)
        now.require_defined(_RATE, rate)
        highest = self.bound * (1 + 4 * torch.finfo(torch.float32).eps)  # Flags give float32.
        if guard.can_raise(rate) and now.anywhere((rate > highest) | (rate < 0)):
            if now.anywhere(~now.x.isfinite().all(-1, keepdim=True)):
                return rate  # The solver reports the blow-up.
            low, high = (
                float(z) for z in (-now.mu.maximum(-rate).max(), now.mu.maximum(rate).max())
            )
            if low < 0:
                raise ValueError(f"{_RATE} is negative, {low:.6g}, at t = {float(now.t):.6g}.")
            raise ValueError(
                f"{_RATE} is {high:.6g} at t = {float(now.t):.6g}, above its bound={self.bound:g}, "
                "so events would be lost. Raise the bound, or clamp the rate."
            )
        return rate

    def _candidates(self, draws: Draws) -> tuple[Tensor, Tensor, Tensor]:
        """Each candidate's particle, its turn among that particle's, and its uniforms.

        These decide whether it fires, when in its fine step it comes, and its marks.
        """
        mean, lanes = self.bound * draws.fine_dt, draws.driver.lanes[0]
        if mean * draws.count > _MOST_CANDIDATES:
            raise ValueError(
                f"With bound={self.bound:g}, Poisson would try {mean * draws.count:.3g} candidates "
                "for each particle in one step. Lower the bound."
            )
        thresholds = _thresholds(mean).to(lanes.device)
        earlier, found = torch.zeros_like(lanes), []
        for offset, length in draws.pieces():
            counts = torch.bucketize(
                draws.normals(Stream.CANDIDATES, offset, length, lanes).contiguous(), thresholds
            )
            steps, particles = counts.nonzero(as_tuple=True)
            totals, sizes = earlier + counts.cumsum(0), counts[steps, particles]
            first_turns, earlier = totals[steps, particles] - sizes, totals[-1]
            owner = torch.repeat_interleave(sizes)
            index = torch.arange(len(owner), device=lanes.device) - (sizes.cumsum(0) - sizes)[owner]
            found.append(
                (particles[owner], first_turns[owner] + index, offset + steps[owner], index)
            )
        particles, turns, steps, index = map(torch.cat, zip(*found, strict=True))
        if not len(particles):
            return particles, turns, thresholds.new_empty(0, 2 + self.marks)
        counter = steps + draws.first + draws.driver.path.numbering.step
        uniforms = draws.uniforms(lanes[particles], counter, index, 2 + self.marks)
        come = (steps < draws.count - 1) | (uniforms[:, 1] < draws.fraction)
        return particles[come], turns[come], uniforms[come]


@functools.lru_cache(maxsize=16)
def _thresholds(mean: float) -> Tensor:
    """A normal exceeds as many of these as a Poisson variable of this ``mean`` counts."""
    with _torch.plain_tensors():
        k = torch.arange(int(mean + 10 * mean**0.5 + 30), dtype=torch.float64, device="cpu")
        masses = (k * math.log(mean) - mean - (k + 1).lgamma()).exp()
        tails = masses.flip(0).cumsum(0).flip(0)[1:]  # Small tails are exact if summed from afar.
        return -torch.special.ndtri(tails.clamp(max=1))
