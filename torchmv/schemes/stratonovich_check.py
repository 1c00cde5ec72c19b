"""The refusal of a user's scheme that solves a `StratonovichSDE` in another sense.

Over a short step h, the mean move of a right scheme is h times the Itô drift, however the scheme
gets there. One that lacks Itô's correction, or has it twice, misses that by h times the correction.
"""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchmv import _torch
from torchmv.checks.comparison import quasi_random
from torchmv.checks.probe import Probe
from torchmv.coefficients.constants import displaced
from torchmv.coefficients.evaluation import Coefficients
from torchmv.model import StratonovichSDE
from torchmv.noise.increment import Increment
from torchmv.schemes.stepper import Stepper
from torchmv.snapshot import restoring_state

# The mean over the noise takes so many patterns of signs, unless one particle needs more.
_MAX_PATTERNS = 16
# How far apart the particles are put, relative to their size, to find a place with a correction.
_SPREADS = (0.0, 1.0, 10.0)
# Over a trial step, the correction must exceed so many roundings of the particles.
_ROUNDINGS = 100


class _TrialIncrement(Increment):
    """An increment that keeps Itô's correction cheap, even if all particles take the trial step."""

    def groups(self, particles: int, m: int) -> int:
        return min(particles * m, 4 * _MAX_PATTERNS)


def refuse_wrong_sense(stepper: Stepper, probe: Probe, dt: float) -> None:
    """Refuse a user's scheme in ``stepper`` whose steps have Itô's correction never or twice."""
    if not isinstance(probe.model, StratonovichSDE):
        return
    if not probe.has_values or _torch.is_transformed(probe.x):
        return
    name = type(probe.model).__name__
    for scheme, count in _correction_counts(stepper, probe, dt):
        if count == 0:
            raise ValueError(
                f"{name} is a StratonovichSDE, but {type(scheme).__name__} would solve it in Itô's "
                "sense. In forward, take the drift from self.evaluate(t, x, increment).drift, "
                "which includes Itô's correction; model.drift does not."
            )
        if count == 2:
            raise ValueError(
                f"{name} is a StratonovichSDE, and {type(scheme).__name__} would add Itô's "
                "correction twice: through self.evaluate(t, x, increment).drift, and through its "
                "rule for the noise. Take the noise at the start of the step, or take the drift "
                "from model.drift."
            )


def _correction_counts(module: nn.Module, probe: Probe, dt: float) -> Iterator[tuple[Stepper, int]]:
    """How often the outermost of the user's schemes add the correction, where that can be told."""
    ours = type(module).__module__.startswith("torchmv.")
    if isinstance(module, Stepper) and module.model is probe.model and not ours:
        for dtype in dict.fromkeys([torch.float64, probe.x.dtype]):
            count = None
            # The model may refuse float64, and the scheme may need the increments of a path.
            with contextlib.suppress(Exception), np.errstate(all="ignore"), torch.no_grad():
                count = _correction_count(module, probe, dt, dtype)
            if count is not None:
                yield module, count
                return
    for child in module.children():
        if child is not probe.model:
            yield from _correction_counts(child, probe, dt)


def _correction_count(scheme: Stepper, probe: Probe, dt: float, dtype: torch.dtype) -> int | None:
    """0, 1 or 2, from the first time and place at which the correction does not vanish."""
    near, plain = probe.x.to(dtype), Stepper(probe.model)
    plain.check(probe)
    for spread in _SPREADS:
        x = displaced(probe.model, near, spread * (near.abs() + 1) * quasi_random(near))
        for t in probe.times:
            at = plain.evaluate(t, x, _increments(probe, x, 1.0)[0])
            correction = at.with_correction(torch.zeros_like(x))
            rounding = _ROUNDINGS * torch.finfo(dtype).eps * x.abs()
            # A correction that would stay below the rounding for 10⁴ steps counts as none.
            acts = (1e4 * dt * correction.abs() > rounding) & (at.drift + correction).isfinite()
            if not acts.any():
                continue
            shortest = max(dt / 4096, 2 * float((rounding / correction.abs())[acts].median()))
            seen = acts & (shortest * correction.abs() > rounding)
            return _Trial(scheme, probe, at, correction.where(seen, 0)).count(shortest, dt)
    return 1


@dataclass(frozen=True, eq=False)
class _Trial:
    """Steps of a scheme from one place. The ``correction`` is 0 wherever rounding would hide it."""

    scheme: Stepper
    probe: Probe
    at: Coefficients
    correction: Tensor

    def count(self, h: float, dt: float) -> int | None:
        """How often steps of length ``h`` and more have the correction, if they agree on that."""
        first = self._mean_rate(h)
        if self._multiple(first - self.at.drift) == 0:
            return 1
        # Richardson's extrapolation removes the error of a higher-order rule for the drift.
        rates = first, self._mean_rate(2 * h), self._mean_rate(4 * h)
        found = {self._multiple(2 * a - b - self.at.drift) for a, b in itertools.pairwise(rates)}
        if len(found) > 1 or (multiple := found.pop()) is None:
            return None
        # A scheme that iterates to a tolerance may find the correction only in a real step.
        gained = self._mean_rate(dt) - self._mean_rate(dt, 0) - (first - self._mean_rate(h, 0))
        return 1 if multiple == -1 and self._multiple(gained) == 1 else 1 + multiple

    def _mean_rate(self, h: float, noise: float = 1.0) -> Tensor:
        """The mean move over a step of length ``h``, divided by ``h``."""
        x, moves = self.at.x, []
        for increment in _increments(self.probe, x, h, noise)[: None if noise else 1]:
            with restoring_state(self.scheme):
                moves.append(self.scheme(self.at.t, x.clone(), increment) - x)
        return torch.stack(moves).mean(0) / h

    def _multiple(self, excess: Tensor) -> int | None:
        """−1 or 1 if some coordinate has that multiple of the correction, and 0 if none has any."""
        excess = excess.where(self.correction != 0, 0).flatten(0, -2).double()
        correction = self.correction.flatten(0, -2).double()
        size = correction.norm(dim=0)
        if (excess.norm(dim=0) <= size / 4).all():
            return 0
        for multiple in (-1, 1):
            if ((excess - multiple * correction).norm(dim=0) < 0.6 * size).any():
                return multiple
        return None


def _increments(probe: Probe, x: Tensor, h: float, noise: float = 1.0) -> list[Increment]:
    """``noise`` times increments ±√h with the mean and covariance of the Brownian motions.

    Their signs are the rows of a Hadamard matrix. If it has too few columns, distant particles
    share them, with irregular signs.
    """
    m, m0 = probe.sizes
    count = x.shape[-2] * m
    signs = x.new_ones(1, 1)
    while len(signs) < min(count + m0, max(_MAX_PATTERNS, m + m0)):
        signs = torch.kron(x.new_tensor([[1, 1], [1, -1]]), signs)
    index = torch.arange(count, device=x.device)
    own = signs[:, m0 + index % (len(signs) - m0)] * (quasi_random(index.to(x)) - 0.5).sign()
    rows = noise * h**0.5 * torch.cat([own, signs[:, :m0]], -1)
    return [
        _TrialIncrement(
            h,
            row[:count].view(-1, m).expand(*x.shape[:-1], m),
            common_dW=row[count:].expand(*x.shape[:-2], m0) if m0 else None,
        )
        for row in torch.cat([rows, -rows])
    ]
