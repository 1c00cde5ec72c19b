"""Which coordinates of a model are positions, and which are their velocities."""

import contextlib
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.checks.probe import Probe, ProbeMeasure
from torchmv.coefficients.constants import moving, with_constants
from torchmv.coefficients.values import diffusion_at, drift_at
from torchmv.model import TransportSDE

# Velocities are recognised from this many particles at most, and in models of at most this size.
_MAX_ROWS, _MAX_COORDINATES = 32, 128


@dataclass(frozen=True)
class PhaseSpace:
    """The indices of a model's positions and velocities. A first-order model has neither."""

    positions: tuple[int, ...] = ()
    velocities: tuple[int, ...] = ()


def find_phase_space(probe: Probe) -> PhaseSpace:
    """What the model declares, or else what its coefficients show. The caller undoes side effects.

    A coordinate without noise is a position if its drift is a positive multiple of another one.
    The factor may depend on constant coordinates, such as a mass.
    """
    size = moving(probe.model, probe.x).shape[-1]
    if isinstance(probe.model, TransportSDE):
        count = probe.model.position_count(size)
        return PhaseSpace(tuple(range(count)), tuple(range(count, size)))
    readable = probe.has_values and not _torch.is_transformed(probe.x)
    if readable and 1 < size <= _MAX_COORDINATES and probe.x.shape[-2] > 2:
        with contextlib.suppress(Exception), torch.no_grad():  # The model may refuse the last time.
            return _observed(probe, size)
    return PhaseSpace()


def _observed(probe: Probe, size: int) -> PhaseSpace:
    model, t, x = probe.model, probe.times[-1], probe.x
    noise = diffusion_at(model, t, x, ProbeMeasure(x))
    assert noise.own is not None
    amplitude = noise.own.abs() if noise.diagonal else noise.own.abs().sum(-1)
    if noise.common is not None:
        amplitude = amplitude + noise.common.abs().sum(-1)
    quiet = (amplitude.reshape(-1, size) == 0).all(0)
    if not quiet.any():
        return PhaseSpace()

    def ratios(x: Tensor) -> Tensor:
        """Each coordinate's drift over each coordinate, ``(rows, size, size)``."""
        drift = drift_at(model, t, x, ProbeMeasure(x))
        drift, state = (moving(model, z).reshape(-1, size)[:_MAX_ROWS] for z in (drift, x))
        return drift.unsqueeze(-1) / state.unsqueeze(-2)

    first = ratios(x)
    second = ratios(with_constants(moving(model, x).roll(1, -2), x))
    proportional = ((second - first).abs() < 16 * torch.finfo(x.dtype).eps * first).all(0)
    pairs = (proportional.fill_diagonal_(False) & quiet.unsqueeze(-1)).nonzero().tolist()
    return PhaseSpace(tuple(q for q, _ in pairs), tuple(v for _, v in pairs))
