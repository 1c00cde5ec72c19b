"""The stochastic part of Milstein's step, with the Lions term."""

from collections.abc import Iterator

from torch import Tensor

from torchmv import _torch
from torchmv.checks.derivative import require_whole_derivative
from torchmv.coefficients.constants import moving, with_zeros
from torchmv.coefficients.derivative import DiffusionDerivative, Findings
from torchmv.coefficients.evaluation import Coefficients
from torchmv.coefficients.trial import trial
from torchmv.coefficients.values import Diffusion
from torchmv.derivatives.dataflow import Dataflow
from torchmv.noise.integrals import Integrals
from torchmv.outer_modes import uncompiled

# One batch of directional derivatives holds at most this many numbers. Where each direction also
# multiplies a tile of pairs, it holds at most this many directions.
_BATCH_NUMBERS = 2**22
_BATCH_TILES = 64


@uncompiled
def milstein_noise(at: Coefficients, lions: bool = True) -> Tensor:
    """``at.noise`` plus, for (g, Z) each of (σ, Wⁱ) and (σ⁰, W⁰),

        ∇gᵢ [σᵢ I(Wⁱ, Z) + σ⁰ᵢ I(W⁰, Z)] + (1/N) Σⱼ Dᴸgᵢ(xⱼ) [σⱼ I(Wʲ, Z) + σ⁰ⱼ I(W⁰, Z)].

    The result is ``(..., N, d)``. The scheme must declare ``differentiates = True``. A term that
    the model does not have draws no areas. If the diffusion takes an order statistic of the atoms,
    the sum over σⱼ is a central difference over the step, since many atoms change places in it.

    Args:
        lions: False drops the σⱼ part of the last sum, which is of size √(δ/N) over a run.

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.ones(1, 1)  # With σ = x the result is ΔW + (ΔW² − δ) / 2.
        >>> at = mv.Milstein(mv.models.Example2()).evaluate(0.0, x, mv.Increment(0.1, dW=0.5 * x))
        >>> mv.milstein_noise(at)
        tensor([[0.5750]])
    """
    derivative, findings = at.derivative, at.findings or Findings()
    diffusion, commutative = inspect_diffusion(at)
    lions = lions and derivative.mu.was_read
    require_tracked(at, moves_atoms=lions or diffusion.common is not None)
    integrals = at.increment.integrals(between_particles=lions)
    terms = [
        *_own_terms(derivative, diffusion, integrals, commutative),
        *_common_terms(derivative, diffusion, integrals),
        *(_lions_terms(derivative, diffusion, integrals, findings) if lions else ()),
    ]
    return sum(terms, diffusion.times(*at.increment.motions))


def require_tracked(at: Coefficients, moves_atoms: bool) -> None:
    """Check the derivative again, since an untracked value may matter only at these positions."""
    if at.findings and at.findings.untracked and _torch.has_values(at.x):
        with trial(at.model):
            require_whole_derivative(at.derivative, moves_atoms, at.findings.untracked)


def directions_at_once(derivative: DiffusionDerivative, diffusion: Diffusion) -> int:
    """How many directions of the atoms fit in one batch."""
    x = derivative.x  # N comes from the measure, so that all shards take the same batches.
    numbers = x.numel() // x.shape[-2] * derivative.mu.size
    most = max(1, _BATCH_NUMBERS // (numbers * sum(diffusion.sizes(x))))
    interactions = derivative.mu.interactions
    if (interactions.pairs or interactions.structured) and interactions.tiled:
        return min(most, _BATCH_TILES)
    return most


def inspect_diffusion(at: Coefficients) -> tuple[Diffusion, bool]:
    """The diffusion, and whether its own columns commute by declaration or by structure."""
    model, x, atoms = at.model, at.x, at.mu.local_atoms
    if model.commutative or model.noise != "diagonal" or moving(model, x).shape[-1] == 1:
        return at.diffusion, model.commutative or at.increment.dW.shape[-1] == 1
    state = x.view_as(x) if x is atoms else x  # `Dataflow` must tell it from the atoms.
    with Dataflow(state, atoms) as flow:
        diffusion = at.diffusion_at(state)
    return diffusion, diffusion.own is not None and flow.explains(diffusion.own)


def _own_terms(
    derivative: DiffusionDerivative, diffusion: Diffusion, integrals: Integrals, commutative: bool
) -> Iterator[Tensor]:
    """∇gᵢ σᵢ I(Wⁱ, Z)."""
    x = derivative.x
    if commutative and diffusion.diagonal and diffusion.common is None:
        # Each σₖ varies with xₖ alone, so one product gives the whole diagonal.
        assert diffusion.own is not None
        direction = with_zeros(diffusion.own, diffusion.constant)
        if slope := derivative.along(state=direction.unsqueeze(0)):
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
    total = None
    for inner, outer, common in integrals.factors(directions_at_once(derivative, diffusion)):
        directions = diffusion.times(inner)
        if findings.ranks:  # Only Legendre's factors already have the size of an increment.
            scale = 1.0 if integrals.legendre else integrals.dt**0.5
            batched = not (findings.untracked or derivative.mu.interactions.eager_only)
            slope = derivative.across(directions, scale, batched)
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
