"""Particles that follow the posterior of a hidden signal, without weights."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmv import _torch, memory
from torchmv.arguments import finite, integer, positive
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.model import LimitedSDE
from torchmv.models.base import ReadyMadeModel, Scalar
from torchmv.noise.generator import derive_seed
from torchmv.series import Series, knots_of

# The simulated signal takes so many steps between two observations.
_SUBSTEPS = 16
# The weights that the steps give the observations may be off by this share in all.
_ALLOWED_MISWEIGHT = 0.1


class FeedbackParticleFilter(ReadyMadeModel, LimitedSDE):
    """dX = −a X dt + σ dW + K (dY − c (X + E[X]) / 2 dt), with the gain K = c Var X / r².

    Particles (..., N, 1) follow the posterior of a signal dS = −a S dt + σ dB that is observed as
    dY = c S dt + r dV. Here r is `sigma_obs`, and `observations` gives dY/dt as a function of time,
    such as a `Series` of the kind "previous". A step reads it at its start, so `solve` warns of
    steps that pass over its times.

    The mean and the variance are those of the Kalman–Bucy filter, and the variance tends to
    r² (√(a² + c²σ²/r²) − a) / c². `Euler` has strong order 1. A step costs O(N).

    Example:
        >>> import torch, torchmv as mv
        >>> model = mv.models.FeedbackParticleFilter(mv.Series([0, 1], [3, 3], "previous"))
        >>> x = torch.tensor([[-1.0], [1.0]])
        >>> model.drift(0.5, x, mv.EmpiricalMeasure(x)).flatten()
        tensor([9., 3.])
    """

    dim = 1

    def __init__(
        self,
        observations: Callable[[Tensor], Tensor],
        a: Scalar = 1.0,
        sigma: Scalar = 1.0,
        c: Scalar = 2.0,
        sigma_obs: Scalar = 1.0,
    ) -> None:
        super().__init__(a=a, sigma=sigma, c=c, sigma_obs=sigma_obs)
        if not isinstance(sigma_obs, Tensor):
            positive("sigma_obs", sigma_obs)
        if not callable(observations):
            raise TypeError(
                "observations must give dY/dt as a function of time, such as "
                f'Series(times, rates, "previous"); got {type(observations).__name__}.'
            )
        self.observations = observations

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        self._coordinates(x)
        observed = torch.as_tensor(self.observations(t), dtype=x.dtype, device=x.device)
        gain = self.c * mu.var() / self.sigma_obs**2
        return gain * (observed - self.c * (x + mu.mean()) / 2) - self.a * x

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return self.sigma * torch.ones_like(x)

    def grid_fault(self, times: Tensor) -> str | None:
        series = self.observations
        if not isinstance(series, Series) or series.kind != "previous":
            return None
        if not _torch.has_values(series.time_bits):
            return None
        with _torch.plain_tensors():
            stamps, slacks, true_times = (row.cpu() for row in knots_of(series))
            # A rate counts for the time until the next one. The run holds it from the first step
            # that reads it to the first that reads a later one.
            first_steps = torch.searchsorted(times, stamps - slacks).clamp(max=len(times) - 1)
            held = times[first_steps].diff()
            meant = true_times.clamp(times[0], times[-1]).diff()
            share = float((held - meant).abs().sum() / (times[-1] - times[0]))
            missed = int(((held == 0) & (meant > slacks[1:])).sum())
        if share <= _ALLOWED_MISWEIGHT:
            return None
        return (
            "A step of FeedbackParticleFilter reads only the observation at its start, and these "
            f"steps pass over their times: {missed} are missed, and others count for too long or "
            "too short. Let the steps meet all of those times, as solve(..., times=series.times) "
            "does, or average the rates over each step."
        )

    @staticmethod
    def simulated_observations(
        t1: float,
        interval: float = 0.0625,
        a: float = 1.0,
        sigma: float = 1.0,
        c: float = 2.0,
        sigma_obs: float = 1.0,
        t0: float = 0.0,
        seed: int = 0,
    ) -> Series:
        """Simulate a signal from N(0, 1), and return the mean of dY/dt over each `interval`.

        The result has the hidden signal as a `Series` of its own, named `signal`.
        """
        span = positive("t1 − t0", finite("t1", t1) - finite("t0", t0))
        count = math.ceil(span / positive("interval", interval)) + 1
        steps, dt = count * _SUBSTEPS, interval / _SUBSTEPS
        memory.require(64 * steps, f"a signal of {steps:,} steps", "Use a longer interval.", "cpu")
        generator = torch.Generator().manual_seed(derive_seed(integer("seed", seed, 0), "signal"))
        normals = torch.randn(steps + count, generator=generator, dtype=torch.float64, device="cpu")
        spread = sigma * math.sqrt(-math.expm1(-2 * a * dt) / (2 * a) if a else dt)
        path = normals[:steps].tolist()
        for k in range(1, steps):
            path[k] = math.exp(-a * dt) * path[k - 1] + spread * path[k]
        signal = normals.new_tensor(path)
        times = t0 + dt * torch.arange(steps, dtype=torch.float64, device="cpu")
        rates = c * signal.view(count, -1).mean(1) + sigma_obs / interval**0.5 * normals[steps:]
        observations = Series(times[::_SUBSTEPS], rates, "previous")
        observations.signal = Series(times, signal)
        return observations
