"""The warning that a density's default bandwidth had no spread from which to take its unit."""

import contextlib

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.checks.probe import ProbeMeasure
from torchmv.coefficients.trial import trial
from torchmv.errors import AccuracyWarning, warn_caller
from torchmv.measure.empirical import Bandwidth
from torchmv.solver.problem import Problem

# A bandwidth of 1 for the first step suits particles that spread to within this factor of 1.
_FACTOR = 100


class _WatchedMeasure(ProbeMeasure):
    """A measure that notes each default bandwidth for atoms that agree. Copies share the notes."""

    def __init__(self, atoms: Tensor) -> None:
        super().__init__(atoms)
        self.found_point: list[bool] = []

    def density(self, x: Tensor, *, bandwidth: Bandwidth = None, bins: int | None = None) -> Tensor:
        if bandwidth is None:
            self.found_point.append(_torch.any_set(_ranges(self.local_atoms) == 0))
        return super().density(x, bandwidth=bandwidth, bins=bins)


def warn_of_unit_bandwidth(problem: Problem, final: Tensor) -> None:
    """Warn if the model smoothed a start at one point by 1, and its states have another size."""
    probe, x0 = problem.probe, problem.x0
    if not probe.has_values or _torch.is_transformed(x0) or _torch.is_transformed(final):
        return
    is_point = _ranges(x0) == 0
    if not is_point.any():
        return
    sizes = _ranges(final)
    is_misfit = is_point & (sizes > 0) & ((sizes < 1 / _FACTOR) | (sizes > _FACTOR))
    if not is_misfit.any():
        return
    x = torch.where(is_misfit, x0.detach()[..., :1, :], probe.x)
    mu = _WatchedMeasure(x)
    with contextlib.suppress(Exception), trial(probe.model), torch.no_grad():
        probe.drift(probe.times[0], x, mu)
        probe.diffusion(probe.times[0], x, mu)
    if any(mu.found_point):
        warn_caller(
            "The particles start at one point in a coordinate, where the default bandwidth of "
            "mu.density takes the spread 1 whatever the units. Their range there ends at "
            f"{float(sizes[is_misfit][0]):.2g}. Pass bandwidth=, or spread the initial particles.",
            AccuracyWarning,
        )


def _ranges(x: Tensor) -> Tensor:
    """Each coordinate's range over the particles, ``(..., 1, d)``."""
    return x.detach().amax(-2, keepdim=True) - x.detach().amin(-2, keepdim=True)
