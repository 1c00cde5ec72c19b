"""Whether the areas between particles have enough terms for the atoms that a diffusion reads.

Their truncation assumes that the Lions term is a mean over N atoms, which divides its error by N.
With aⱼ the derivative of a particle's diffusion in atom j, it is really divided by the effective
number (Σ |aⱼ|)² / Σ aⱼ².
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmv.checks.comparison import extents
from torchmv.coefficients.constants import moving, with_constants, without_last
from torchmv.coefficients.values import Diffusion, diffusion_at
from torchmv.noise.brownian import BrownianDriver
from torchmv.noise.fields import Field
from torchmv.schemes.stepper import Stepper
from torchmv.solver.accuracy.sample import Sample, measure, spread

# The factor by which the mean-square error must exceed its budget.
_MARGIN = 5.0
# The particles whose dependence on the atoms is measured, by one reverse pass each.
_ROWS = 4
_ORDER_STATISTICS = ("Sort", "Median", "Nanmedian", "Kthvalue", "Topk")
# Over a long move, an atom must keep this share of its slope to count. A maximum keeps half.
_PERSISTENT = 0.4
# From this step size on, the truncation's budget would allow areas of zero. The unit of time is
# then not the model's own, and the checks measure a step against the horizon instead.
_LONG_STEP = 0.25


def time_unit_warning(driver: BrownianDriver) -> str | None:
    """What to tell the user if the run's areas were too coarse because its steps are long."""
    grid, system = driver.grid, driver.system
    errors = [0.0]
    if driver.drawn & {Field.OWN, Field.MIXED, Field.COMMON}:
        size = system.shape[-1] + system.common
        errors.append(driver.areas.error(driver.terms, size) / driver.ratio)
    if driver.drawn & {Field.LEGENDRE, Field.DENSE}:
        errors.append(2 * _cross_error(driver) / system.particles)
    budget = max(1.0, driver.path.tolerance) ** 2 / grid.steps
    if grid.dt < _LONG_STEP or max(errors) <= _MARGIN * budget:
        return None
    return (
        f"The Lévy areas are truncated for steps that are much shorter than 1, but a "
        f"step lasts {grid.dt:.3g}, so Milstein's scheme falls to strong order 1/2. Measure "
        f"time in a longer unit, or pass {_advice((grid.dt * grid.steps) ** -0.5)}"
    )


def _cross_error(driver: BrownianDriver) -> float:
    """The mean-square error of an area between two particles, in units of δ²."""
    particles, m = driver.system.particles, driver.system.shape[-1]
    if driver.matrix_free:
        return driver.areas.cross_error(driver.legendre_terms(driver.ratio), particles, m)
    return driver.areas.cross_error(driver.terms, particles, m) / driver.ratio


def _advice(tolerance: float) -> str:
    unit = 10.0 ** math.floor(math.log10(tolerance))
    tolerance = math.floor(tolerance / unit) * unit
    return (
        f"noise=BrownianPath(seed, steps, tolerance={tolerance:.1g}), or set levy_tolerance in "
        "the command. This keeps the seed's increments and draws more terms of the areas."
    )


class AreaCheck:
    """Measures the effective number of atoms, and compares it with what the truncation needs.

    Attributes:
        needed: the effective number at which the error equals its budget. A tolerance below 1 does
            not raise it, since lowering the tolerance is the remedy.
    """

    def __init__(self, scheme: Stepper, driver: BrownianDriver) -> None:
        self.model, self.driver, grid = scheme.model, driver, driver.grid
        self.tolerance = max(1.0, driver.path.tolerance)
        span = grid.dt * grid.steps
        self.horizon = span if grid.dt >= _LONG_STEP else min(1.0, span)
        self.needed = _cross_error(driver) / (self.tolerance**2 * grid.dt / self.horizon / 2)

    @property
    def at_risk(self) -> bool:
        """Whether the error would be clearly over its budget for a single atom."""
        return self.needed > _MARGIN

    def too_few(self, sample: Sample, undo: Callable[[], None]) -> float | None:
        """The effective number of atoms, if the error is clearly over its budget because of it.

        ``undo`` puts back the model's state, so that a random model draws the same numbers again.
        """
        points = sample.x
        rows = sorted(set(spread(_ROWS, points.shape[-2])))
        with torch.inference_mode(False), torch.enable_grad():
            atoms = sample.atoms.clone() if sample.atoms.is_inference() else sample.atoms.detach()
            x, atoms = points.clone(), atoms.requires_grad_()
            entries = _entries(diffusion_at(self.model, sample.t, x, measure(atoms)), x)
            if not entries.requires_grad:
                return None
            weights = _combination(entries.detach())
            values = (entries[..., rows, :] * weights).sum(-1)
            # Most diffusions read so many atoms that one pass over all rows rules a warning out.
            units = extents(atoms.detach())
            pooled = moving(self.model, _slope(values, atoms) * units)
            if _effective(_length(pooled)) * _MARGIN >= self.needed * len(rows):
                return None
            slopes = torch.stack([_slope(value, atoms) for value in values.unbind(-1)])
        if _effective(_length(moving(self.model, slopes * units))) * _MARGIN >= self.needed:
            return None
        slopes = moving(self.model, slopes)

        def diffusion(x: Tensor, atoms: Tensor) -> Diffusion:
            undo()
            return diffusion_at(self.model, sample.t, x, measure(atoms))

        # An atom adds error in proportion to its own noise, and a weak dependence adds little.
        atoms = atoms.detach()
        sigma = diffusion(atoms, atoms)
        assert sigma.own is not None
        own = sigma.own.detach()
        effects = _length(slopes * own if sigma.diagonal else (slopes[..., None] * own).sum(-2))
        effective = _effective(effects)
        strength = float(effects.square().sum(-1).mean()) * self.horizon
        if effective * _MARGIN >= self.needed or not strength * self.needed > 1:
            return None

        def value(state: Tensor) -> Tensor:
            moved = diffusion(x, with_constants(state, atoms))
            return (_entries(moved, x)[..., rows[0], :].detach() * weights).sum(-1)

        noise = (own if sigma.diagonal else own.norm(dim=-1)).abs() * self.driver.grid.dt**0.5
        state = moving(self.model, atoms)
        if _has_order_statistic(entries) and not _persists(value, state, slopes[0], noise):
            return None
        return effective

    def message(self, effective: float) -> str:
        """What to tell the user, with a tolerance that meets the budget for so few atoms."""
        particles = self.driver.system.particles
        tolerance = self.tolerance * math.sqrt(effective / particles / max(1.0, self.horizon))
        return (
            f"The diffusion depends on only about {effective:.2g} of the {particles} particles, "
            "but the Lévy areas between particles are truncated for a mean over all of them, so "
            f"Milstein's scheme falls to strong order 1/2. Pass {_advice(tolerance)}"
        )


def _entries(diffusion: Diffusion, x: Tensor) -> Tensor:
    """All entries of σ and σ⁰, as ``(..., n, k)``."""
    x = without_last(x, diffusion.constant)
    own = diffusion.own.unsqueeze(-1) if diffusion.diagonal and diffusion.own is not None else None
    parts = [diffusion.own if own is None else own, diffusion.common]
    return torch.cat([p.expand(*x.shape, -1).flatten(-2) for p in parts if p is not None], -1)


def _combination(entries: Tensor) -> Tensor:
    """Weights that combine all entries into one number of size about 1, each scaled by its RMS."""
    sizes = entries.flatten(0, -2).double().square().mean(0).sqrt().to(entries.dtype)
    if len(sizes) > 1:  # Unequal weights keep opposite entries from cancelling.
        mixture = 1 + torch.arange(len(sizes), device=sizes.device).to(sizes).cos() / 2
        sizes = sizes * mixture[sizes > 0].norm() / mixture
    return sizes.reciprocal().nan_to_num(0.0, 0.0)


def _slope(values: Tensor, atoms: Tensor) -> Tensor:
    """The gradient of the sum of ``values`` in the atoms."""
    return torch.autograd.grad(values.sum(), atoms, retain_graph=True, materialize_grads=True)[0]


def _length(vectors: Tensor) -> Tensor:
    """Euclidean lengths, where an undefined slope counts as none."""
    lengths = vectors.squeeze(-1).abs() if vectors.shape[-1] == 1 else vectors.norm(dim=-1)
    return lengths.nan_to_num_(0.0, 0.0)


def _effective(sizes: Tensor) -> float:
    """(Σⱼ aⱼ)² / Σⱼ aⱼ² over the last dimension, pooled over the others. Infinite for zeros."""
    squares = float(torch.linalg.vector_norm(sizes)) ** 2
    return float(sizes.sum(-1).square().sum()) / squares if squares > 0 else math.inf


def _has_order_statistic(values: Tensor) -> bool:
    pending, seen = [values.grad_fn], set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            if node.name().startswith(_ORDER_STATISTICS):
                return True
            seen.add(node)
            pending.extend(following for following, _ in node.next_functions)
    return False


def _persists(f: Callable[[Tensor], Tensor], atoms: Tensor, slope: Tensor, noise: Tensor) -> bool:
    """Whether ``f`` follows its most influential atom over a long move.

    A median also depends on one atom alone, but on a different one after any step.
    """
    top = slope.abs().flatten(-2).nan_to_num(0.0, 0.0).argmax(-1, keepdim=True)
    chosen = torch.zeros_like(slope).flatten(-2).scatter(-1, top, 1.0).view_as(slope)
    move = chosen * torch.maximum(atoms.std(-2, keepdim=True), noise)
    expected = 2 * (slope * move).nan_to_num(0.0, 0.0).sum((-2, -1)).abs()
    return bool((f(atoms + move) - f(atoms - move)).abs().sum() > _PERSISTENT * expected.sum())
