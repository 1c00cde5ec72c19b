"""Checks that autograd's derivative of a diffusion is the one that a scheme needs."""

from typing import Self

import torch
from torch import Tensor

from torchmv.checks.comparison import differs, largest_along
from torchmv.checks.probe import Probe
from torchmv.checks.quotients import is_refuted
from torchmv.coefficients.constants import moving
from torchmv.coefficients.derivative import DiffusionDerivative, Findings
from torchmv.coefficients.values import diffusion_at
from torchmv.derivatives.dataflow import Dataflow
from torchmv.measure.empirical import EmpiricalMeasure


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
    cause = (
        f"{', '.join(untracked)}()" if untracked else "code that has no derivative, or a wrong one"
    )
    error = ValueError(
        f"The diffusion passes the particles through {cause}, so autograd misses a part of its "
        "derivative. Keep them in tensor operations, or use Euler on an Itô equation."
    )
    try:
        refuted = is_refuted(derivative, moves_atoms, suspected=bool(untracked))
    except (RuntimeError, TypeError) as failure:
        if untracked:
            raise error from failure
        raise
    if refuted:
        raise error


def _require_commutative(probe: Probe, t: Tensor) -> None:
    x, mu = probe.x, EmpiricalMeasure(probe.x)
    columns = diffusion_at(probe.model, t, x, mu).columns(x)
    slope = DiffusionDerivative(probe.model, t, x, mu).along(state=columns)
    if slope.own is None:
        return
    matrices = torch.diag_embed(slope.own) if slope.diagonal else slope.own
    # Relative to each coordinate's own noise, all rows have the same unit.
    matrices = matrices / largest_along(moving(probe.model, columns), -1).unsqueeze(-1)
    if differs(matrices, matrices.transpose(0, -1), torch.finfo(x.dtype).eps ** -0.5):
        raise ValueError(
            "The model declares commutative = True, but the columns of its diffusion do not "
            "commute, so the order would fall to 1/2. Remove the declaration."
        )
