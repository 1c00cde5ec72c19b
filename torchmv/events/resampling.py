"""Systematic resampling of weighted particles."""

import functools

import torch
from torch import Tensor

from torchmv import _torch, arguments
from torchmv.errors import AccuracyWarning, warn_caller
from torchmv.events.event import Course, Event, Moment
from torchmv.measure import surroundings
from torchmv.noise.brownian import Stream

# A particle that expects fewer copies than this counts as removed.
_NO_COPY = 1e-6
_MAX_LOST_SHARE = 0.05


class Resampling(Event):
    """Resamples a replica whose effective size 1 / Σ p² has fallen below ``threshold`` · N.

    ``coordinate`` holds the particles' log-weights, and p are their shares. Systematic resampling
    gives a particle N p copies, rounded up or down at random. All then get the same log-weight,
    which keeps the replica's total mass. A copy takes its original's constants, its past and its
    running cost.

    Example:
        >>> import torch, torchmv as mv
        >>> class Still(mv.McKeanVlasovSDE):
        ...     drift = diffusion = lambda *_: 0.0
        >>> x0 = torch.tensor([[1.0, -99.0], [2.0, 3.0], [3.0, -99.0]])
        >>> stepper = mv.WithEvents(mv.Euler(Still()), mv.Resampling(coordinate=1))
        >>> mv.solve(stepper, x0, t1=1.0, steps=1).final.T
        tensor([[2.0000, 2.0000, 2.0000],
                [1.9014, 1.9014, 1.9014]])
    """

    def __init__(self, coordinate: int, threshold: float = 0.5) -> None:
        super().__init__()
        self.coordinate = arguments.integer("coordinate", coordinate, minimum=-(2**31))
        self.threshold = arguments.finite("threshold", threshold, 0, 1)

    def happen(self, course: Course, number: int) -> None:
        now = course.now
        x, mu, (held, d) = now.x, now.mu, now.x.shape[-2:]
        if not -d <= self.coordinate < d:
            raise ValueError(
                f"Resampling has coordinate={self.coordinate}, but the particles have 0 to {d - 1}."
            )
        weighted = mu.weighted(x.narrow(-1, self.coordinate, 1))
        assert weighted.weights is not None
        squares = mu.average(weighted.weights.density.detach().square(), x.ndim - 2)
        due = self.threshold * squares > 1 + 16 * torch.finfo(x.dtype).eps
        if not (_torch.has_values(x) and _torch.any_set(due)):
            return
        # Copies must not hide a blow-up.
        due = due & ~now.in_replicas(~x.isfinite().all(-1, keepdim=True))
        draws, weights = self.draws(number, now.increment), weighted.contents()[1]
        assert weights is not None
        normals = draws.normals(Stream.RESAMPLING, draws.count - 1, 1, draws.driver.lanes[1])
        rows = torch.arange(mu.first_row, mu.first_row + held, device=x.device)
        points = (rows + torch.special.ndtr(normals).view(*x.shape[:-2], 1)) / mu.size
        sums = weights.density.detach().squeeze(-1).double().cumsum(-1)
        parents = torch.searchsorted(sums / sums[..., -1:], points).clamp(max=mu.size - 1)
        parents = torch.where(due, parents.unsqueeze(-1), rows.unsqueeze(-1))

        copied = functools.partial(_copied, now, parents)
        is_weight = due & (torch.arange(d, device=x.device) == self.coordinate % d)
        copies = copied(x)

        def past_of_copies(state: Tensor) -> Tensor:
            """A copy's earlier log-weight differs from its present one as its parent's did."""
            earlier = copied(state)
            return torch.where(is_weight, earlier - copies + weighted.log_mass, earlier)

        if (around := surroundings.current.get()) is not None:
            if around.states:
                self._warn_of_lost_past(now, around.states, weighted.weights.density, due)
            # The counts of firings stay, since they number the marks that each row has used.
            around.states[:] = map(past_of_copies, around.states)
            around.above.update({k: copied(v.to(x.dtype)) > 0 for k, v in around.above.items()})
            around.inherit.append(copied)
        course.replace(torch.where(is_weight, weighted.log_mass, copies))

    @torch.no_grad()
    def _warn_of_lost_past(
        self, now: Moment, states: list[Tensor], density: Tensor, due: Tensor
    ) -> None:
        """Warn if the past owes much of its weight to particles that cannot get a copy."""
        logs = states[0].narrow(-1, self.coordinate, 1)
        lost = now.mu.weighted(logs).expect(lambda _: (density < _NO_COPY).to(logs.dtype))
        if now.anywhere(due & (lost > _MAX_LOST_SHARE)):
            warn_caller(
                "Resampling removes particles that have lost their weight within the delay, and "
                "their past goes with them. Each copy's own past is right, but an integral over "
                "mu.past(tau) misses them. If the model needs one, leave Resampling out.",
                AccuracyWarning,
            )

    def extra_repr(self) -> str:
        return f"coordinate={self.coordinate}, threshold={self.threshold}"


def _copied(now: Moment, parents: Tensor, values: Tensor) -> Tensor:
    """The rows of the ``parents`` in ``values``, unless these are not given for each particle."""
    particles = parents.shape[:-1]
    has_rows = values.shape[: len(particles)] == particles
    # All processes must agree, and one with a single particle cannot tell by the shape.
    if now.on_any_process(not has_rows):
        return values
    rows = now.mu.moved(values.reshape(*particles, -1)).contents()[0]
    return rows.take_along_dim(parents, -2).reshape(values.shape)
