"""The (tamed) Milstein scheme with the Lions term."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor, nn

from torchmv import _torch
from torchmv.checks.derivative import Findings, check_diffusion, require_whole_derivative
from torchmv.checks.probe import Probe, trial
from torchmv.coefficients.values import Diffusion
from torchmv.derivatives.dataflow import Dataflow
from torchmv.derivatives.directional import DiffusionDerivative
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.model import McKeanVlasovSDE
from torchmv.noise.increment import Increment
from torchmv.noise.integrals import Integrals
from torchmv.outer_modes import uncompiled
from torchmv.schemes.euler import Euler
from torchmv.schemes.stepper import Stepper, noise_term

# Bounds on one batch of forward-mode products: its numbers, and its directions where each
# direction also multiplies a tile of pairs.
_BATCH_NUMBERS = 2**22
_BATCH_TILES = 64


class Milstein(Euler):
    """Euler's step plus, for (g, Z) each of (σ, Wⁱ) and (σ⁰, W⁰),

        ∇gᵢ [σᵢ I(Wⁱ, Z) + σ⁰ᵢ I(W⁰, Z)] + (1/N) Σⱼ Dᴸgᵢ(xⱼ) [σⱼ I(Wʲ, Z) + σ⁰ⱼ I(W⁰, Z)].

    Strong order 1, for any noise. Derivatives come from autograd, and a term that the model does
    not have draws no areas. If the diffusion takes an order statistic of the atoms, the sum over
    σⱼ is a central difference over the step, since many atoms change places during it.

    Args:
        taming: a `Taming` for a drift that grows faster than linearly.
        lions: False drops the σⱼ part of the last sum, which is of size √(δ/N) over a run.
    """

    _findings = Findings()

    def __init__(
        self, model: McKeanVlasovSDE, taming: nn.Module | None = None, lions: bool = True
    ) -> None:
        super().__init__(model, taming)
        if not isinstance(lions, bool):
            raise TypeError(f"lions must be True or False, got {lions!r}.")
        self.lions = lions
        self._checked = self._couples = False

    def check(self, probe: Probe) -> None:
        Stepper.check(self, probe)
        self._findings = check_diffusion(probe, self.lions)
        self._checked, self._couples = True, probe.couples

    def forward(self, t: Tensor | float, x: Tensor, increment: Increment) -> Tensor:
        if self.lions and self._couples:
            increment.require_cross_areas()  # before coefficients that may take N² time
        return super().forward(t, x, increment)

    @uncompiled
    def noise(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure, increment: Increment) -> Tensor:
        if not self._checked and not _torch.is_transformed(x):  # stepping by hand
            with trial(self.model, self):
                self.check(Probe.of(self.model, x, [t]))
        mu = mu._moved(mu._atoms)  # unread, to see whether the diffusion reads it
        diffusion, commutative = self._inspect(t, x, mu, increment)
        lions = self.lions and mu._read
        derivative = DiffusionDerivative(self.model, t, x, mu)
        # A value that leaves autograd may begin to matter only where the particles are now.
        if (cuts := self._findings.cuts) and _torch.has_values(x):
            with trial(self.model, self):
                require_whole_derivative(derivative, lions or diffusion.common is not None, cuts)
        integrals = increment.integrals(between_particles=lions)
        terms = [
            *_own_terms(derivative, diffusion, integrals, commutative),
            *_common_terms(derivative, diffusion, integrals),
            *(_lions_terms(derivative, diffusion, integrals, self._findings) if lions else ()),
        ]
        return sum(terms, noise_term(diffusion, increment))

    def _inspect(
        self, t: Tensor, x: Tensor, mu: EmpiricalMeasure, increment: Increment
    ) -> tuple[Diffusion, bool]:
        """The diffusion, and whether its own columns commute by declaration or by structure."""
        if self.model.commutative or self.model.noise != "diagonal" or x.shape[-1] == 1:
            diffusion = self.diffusion(t, x, mu, increment)
            return diffusion, self.model.commutative or increment.dW.shape[-1] == 1
        state = x.view_as(x) if x is mu._atoms else x  # told apart from the atoms
        with Dataflow(state, mu._atoms) as flow:
            diffusion = self.diffusion(t, state, mu, increment)
        return diffusion, diffusion.own is not None and flow.explains(diffusion.own)

    def extra_repr(self) -> str:
        return f"lions={self.lions}"


def _own_terms(
    derivative: DiffusionDerivative, diffusion: Diffusion, integrals: Integrals, commutative: bool
) -> Iterator[Tensor]:
    """∇gᵢ σᵢ I(Wⁱ, Z)."""
    x = derivative.x
    if commutative and diffusion.diagonal and diffusion.common is None:
        # Each σₖ varies with xₖ alone, so one product gives the whole diagonal.
        assert diffusion.own is not None
        if slope := derivative.along(state=diffusion.own.unsqueeze(0)):
            yield slope.slope_of(diffusion).times(integrals.squares()).squeeze(0)
    elif slope := derivative.along(state=diffusion.columns(x)):
        own = None if slope.own is None else integrals.own(commutative)
        mixed = None if slope.common is None else integrals.mixed()[0]
        yield _contract(slope.slope_of(diffusion), own, mixed)


def _common_terms(
    derivative: DiffusionDerivative, diffusion: Diffusion, integrals: Integrals
) -> Iterator[Tensor]:
    """[∇gᵢ σ⁰ᵢ + (1/N) Σⱼ Dᴸgᵢ(xⱼ) σ⁰ⱼ] I(W⁰, Z): common noise moves state and atoms alike."""
    if diffusion.common is not None:
        columns = diffusion.common_columns(derivative.x)
        if slope := derivative.along(state=columns, atoms=columns):
            mixed = None if slope.own is None else integrals.mixed()[1]
            common = None if slope.common is None else integrals.common()
            yield _contract(slope.slope_of(diffusion), mixed, common)


def _lions_terms(
    derivative: DiffusionDerivative, diffusion: Diffusion, integrals: Integrals, findings: Findings
) -> Iterator[Tensor]:
    """(1/N) Σⱼ Dᴸgᵢ(xⱼ) σⱼ I(Wʲ, Z), with one product for each factor of the integrals."""
    x = derivative.x  # with N from the measure, all shards take the same batches
    numbers = x.numel() // x.shape[-2] * derivative.mu.size
    most = max(1, _BATCH_NUMBERS // (numbers * sum(diffusion.sizes(x))))
    interactions = derivative.mu._interactions
    if interactions.pairs and interactions.tiled:
        most = min(most, _BATCH_TILES)
    total = None
    for inner, outer, common in integrals.factors(most):
        directions = diffusion.times(inner)
        if findings.ranks:  # Legendre's factors have the size of an increment, and dense ones not.
            scale = 1.0 if integrals.legendre else integrals.dt**0.5
            slope = derivative.across(directions, scale, batched=not findings.cuts)
        elif not (slope := derivative.along(atoms=directions)):
            return
        term = slope.slope_of(diffusion).times(outer, common).sum(0)
        total = term if total is None else total + term
    assert total is not None
    yield total


def _contract(slope: Diffusion, own: Tensor | None, common: Tensor | None) -> Tensor:
    """Σₗ slope[l] · I[l, :], for integrals whose rows l are the inner integrators."""
    rows = [None if matrix is None else matrix.movedim(-2, 0) for matrix in (own, common)]
    return slope.times(*rows).sum(0)
