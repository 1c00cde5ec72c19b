"""Systematic resampling of weighted particles."""

import torch
from torch import Tensor

from torchmv import _torch, arguments
from torchmv.events.event import Course, Event
from torchmv.measure import surroundings
from torchmv.noise.brownian import Stream


class Resampling(Event):
    """Resamples a replica whose effective size 1 / Σ p² has fallen below ``threshold`` · N.

    ``coordinate`` holds the particles' log-weights, and p are their shares. Systematic resampling
    gives a particle N p copies, rounded up or down at random. All then get the same log-weight,
    which keeps the replica's total mass. A copy takes its original's constants and its past.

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

        def copied(values: Tensor) -> Tensor:
            return mu.moved(values).contents()[0].take_along_dim(parents, -2)

        if (around := surroundings.current.get()) is not None:
            around.states[:] = map(copied, around.states)
        is_weight = torch.arange(d, device=x.device) == self.coordinate % d
        course.replace(torch.where(due & is_weight, weighted.log_mass, copied(x)))

    def extra_repr(self) -> str:
        return f"coordinate={self.coordinate}, threshold={self.threshold}"
