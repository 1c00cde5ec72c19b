"""Checks that autograd's derivative of a diffusion is the one that a scheme needs."""

from typing import Any, Self

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.checks.comparison import differs
from torchmv.checks.probe import Probe
from torchmv.coefficients.constants import displaced
from torchmv.coefficients.derivative import DiffusionDerivative, Findings
from torchmv.coefficients.values import Diffusion, diffusion_at
from torchmv.derivatives.dataflow import Dataflow
from torchmv.measure.empirical import EmpiricalMeasure

# A smaller share of the slope is within the error of the difference quotients.
_SHARE_LOST = 0.002
# The quotients' relative steps are long enough for float32, which a float64 model may use inside.
_STEPS = (0.002, 0.0013, 0.0031, 0.0047)


def check_diffusion(probe: Probe, lions: bool = True) -> Findings:
    """Refuse a diffusion whose Milstein terms, with or without ``lions``, would be wrong."""
    if not probe.has_values:
        return Findings(couples=probe.couples)
    probe.require_rowwise("diffusion", probe.diffusion)
    probe.require_unordered_atoms("diffusion", probe.diffusion)
    probe.require_stateless_diffusion()
    x = probe.x
    with Dataflow(x) as flow:
        mu = _WatchedMeasure(x, flow)
        for t in probe.times:
            diffusion_at(probe.model, t, x, mu)
    findings = Findings(tuple(sorted(flow.untracked)), flow.ranks, mu.was_read, probe.couples)
    # A rounded value has a slope for the difference quotients, but none for autograd.
    smooth_times = () if flow.rounds else probe.times[-1:]
    for t in probe.times if findings.untracked else smooth_times:
        derivative = DiffusionDerivative(probe.model, t, x, EmpiricalMeasure(x))
        require_whole_derivative(derivative, lions or probe.sizes[1] > 0, findings.untracked)
    if probe.model.commutative:
        for t in probe.times:
            _require_commutative(probe, t)
    return findings


class _WatchedMeasure(EmpiricalMeasure):
    """A measure that hides its own sorting from ``flow``, since that affects no derivative.

    Taking its mean does not set `was_read`.
    """

    def __init__(self, atoms: Tensor, flow: Dataflow) -> None:
        super().__init__(atoms)
        self._flow = flow

    def mean(self) -> Tensor:
        read, mean = self._read, super().mean()
        self._read = read
        return mean

    def past(self, tau: float | Tensor) -> Self:
        raise ValueError(
            "The diffusion calls mu.past, and Milstein's scheme lacks the terms for a delay there, "
            "as does a Stratonovich correction. Keep mu.past in the drift, or run the Itô equation "
            "with Euler."
        )

    def cdf(self, x: Tensor) -> Tensor:
        ranks, values = self._flow.ranks, super().cdf(x)
        self._flow.ranks = ranks
        return values

    def maximum(self, values: Tensor) -> Tensor:
        ranks, largest = self._flow.ranks, super().maximum(values)
        self._flow.ranks = ranks
        return largest


def require_whole_derivative(
    derivative: DiffusionDerivative, moves_atoms: bool, untracked: tuple[str, ...]
) -> None:
    """Compare autograd's derivative with difference quotients, where the diffusion is smooth."""
    model, t, x = derivative.model, derivative.t, derivative.x.detach()
    cause = (
        f"{', '.join(untracked)}()" if untracked else "code that has no derivative, or a wrong one"
    )
    error = ValueError(
        f"The diffusion passes the particles through {cause}, so autograd misses a part of its "
        "derivative. Keep them in tensor operations, or use Euler on an Itô equation."
    )
    weights = 1 + torch.arange(x.shape[-1], dtype=x.dtype, device=x.device).sin() / 4
    direction = displaced(model, torch.zeros_like(x), (x.square() + 0.01).sqrt() * weights)
    try:
        along = direction.unsqueeze(0)
        found = derivative.along(state=along, atoms=along if moves_atoms else None)
    except (RuntimeError, TypeError) as failure:
        if untracked:
            raise error from failure
        raise

    def at(shift: float) -> Diffusion:
        point = x + shift * direction
        return diffusion_at(model, t, point, derivative.mu.moved(point if moves_atoms else x))

    suspects: list[Any] = [True, True]
    for h in _STEPS:
        try:
            values = [at(k * h) for k in range(-2, 3)]
        except Exception:  # The points are outside the model's domain.
            return
        suspects = [
            suspects[0] & _disagreements(found.own, [value.own for value in values], h),
            suspects[1] & _disagreements(found.common, [value.common for value in values], h),
        ]
        if not any(map(_torch.any_set, suspects)):
            return
    raise error


def _disagreements(slope: Tensor | None, values: list[Any], h: float) -> Tensor:
    """The entries where ``slope`` is clearly not that of five ``values`` at distances of ``h``."""
    if values[0] is None:
        return torch.tensor(False, device="cpu")
    far_below, below, centre, above, far_above = (value.detach() for value in values)
    quotient, coarse = (above - below) / (2 * h), (far_above - far_below) / (4 * h)
    # This vanishes for a smooth function, and measures a kink or a jump at the point itself.
    kink = (far_above + far_below - 4 * (above + below) + 6 * centre) / (2 * h)
    rounding = 4 * torch.finfo(torch.float32).eps / h * _largest(centre)
    error = 5 * ((quotient - coarse).abs() + kink.abs()) + rounding
    gap = (quotient - (0 if slope is None else slope[0].detach())).abs()
    return (gap > error + _SHARE_LOST * _largest(quotient)) & (error < 2 * quotient.abs())


def _largest(values: Tensor) -> Tensor:
    return values.nan_to_num(0, 0, 0).abs().max()


def _require_commutative(probe: Probe, t: Tensor) -> None:
    x, mu = probe.x, EmpiricalMeasure(probe.x)
    columns = diffusion_at(probe.model, t, x, mu).columns(x)
    slope = DiffusionDerivative(probe.model, t, x, mu).along(state=columns)
    if slope.own is None:
        return
    matrices = torch.diag_embed(slope.own) if slope.diagonal else slope.own
    if differs(matrices, matrices.transpose(0, -1), torch.finfo(x.dtype).eps ** -0.5):
        raise ValueError(
            "The model declares commutative = True, but the columns of its diffusion do not "
            "commute, so the order would fall to 1/2. Remove the declaration."
        )
