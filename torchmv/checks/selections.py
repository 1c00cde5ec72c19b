"""Finding out whether the particles' motion changes what a model selects or counts."""

import contextlib
from typing import Self

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.checks.probe import Probe, ProbeMeasure
from torchmv.coefficients.trial import trial
from torchmv.measure.values import Function

_MAX_COMPARED_PARTICLES = 1024

# Each entry has the name of a call and what it has selected or counted.
_Log = list[tuple[str, Tensor]]


def moving_selections(probe: Probe, x0: Tensor, final: Tensor) -> list[str]:
    """The calls in the coefficients that select or count otherwise at ``final`` than at ``x0``."""
    if not (probe.has_values and _log_at(probe, probe.x)):
        return []
    moving = x0.shape[-1] - probe.model.constant_coordinates
    before = x0.detach()
    after = torch.cat([final.detach()[..., :moving], before[..., moving:]], -1)
    # A model with values for each particle needs all of them.
    for stride in (1 + x0.shape[-2] // _MAX_COMPARED_PARTICLES, 1):
        logs = [_log_at(probe, x[..., ::stride, :]) for x in (before, after)]
        if all(logs):
            break
    pairs = zip(*logs, strict=False)
    return sorted(
        {name for (name, a), (_, b) in pairs if a.shape == b.shape and _torch.any_set(a != b)}
    )


def _log_at(probe: Probe, x: Tensor) -> _Log:
    mu = _LoggingMeasure(x)
    with contextlib.suppress(Exception), torch.no_grad(), trial(probe.model):
        probe.drift(probe.times[-1], x, mu)
        probe.diffusion(probe.times[-1], x, mu)
    return mu.log


class _LoggingMeasure(ProbeMeasure):
    """A measure that logs the calls whose results jump when a particle moves."""

    def __init__(self, atoms: Tensor) -> None:
        super().__init__(atoms)
        self.log: _Log = []  # Derived measures share the list.

    def cdf(self, x: Tensor) -> Tensor:
        counts = ProbeMeasure.cdf(self.with_weights(None), x)  # Weights have a gradient.
        self.log.append(("mu.cdf", counts))
        return super().cdf(x)

    def where(self, select: Function | Tensor) -> Self:
        selected = super().where(select)
        assert selected.weights is not None
        self.log.append(("mu.where", selected.weights.kept))
        return selected

    def expect(self, f: Function) -> Tensor:
        def logged(atoms: Tensor) -> Tensor:
            values = f(atoms)
            if isinstance(values, Tensor) and values.dtype == torch.bool:
                self.log.append(("mu.expect of flags", values))
            return values

        return super().expect(logged)
