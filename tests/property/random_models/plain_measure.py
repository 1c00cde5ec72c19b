"""The calls of a measure as their definitions: sums over all atoms and all pairs at once."""

import dataclasses
import math

import torch

import torchmv as mv
from random_models.plain_estimators import PlainEstimators, or_one, quadratic_spline


@dataclasses.dataclass(frozen=True)
class PlainMeasure(PlainEstimators):
    """Stands in for ``mu``, and computes every value itself.

    Attributes:
        weights: ``(..., N, 1)``, with the mass as their sum.
        particles: those at which the coefficient is evaluated.
        constants: how many last coordinates do not move.
        library: the solver's measure, or None within an energy. It tells only how the step has
            shuffled the particles, and whether some points are those of an implicit stage.
        doubled: whether the atoms are the old particles and then their trial positions.
    """

    atoms: torch.Tensor
    weights: torch.Tensor
    particles: torch.Tensor
    constants: int
    library: mv.EmpiricalMeasure | None
    doubled: bool = False

    @classmethod
    def of(cls, mu, x, constants):
        weights = torch.full_like(mu.local_atoms[..., :1], 1 / mu.size)
        return cls(mu.local_atoms, weights, x, constants, mu)

    @property
    def mass(self):
        return self.weights.sum(-2, keepdim=True)

    @property
    def log_mass(self):
        return torch.where(self.mass == 0, -math.inf, or_one(self.mass).log())

    @property
    def shares(self):
        return self.weights / or_one(self.mass)

    def where(self, select):
        return dataclasses.replace(self, weights=self.weights * self._at_atoms(select))

    def weighted(self, log_weight):
        weights = self.weights * self._at_atoms(log_weight).exp()
        return dataclasses.replace(self, weights=weights)

    def map(self, f):
        return dataclasses.replace(
            self, atoms=f(self.atoms), particles=f(self.particles), constants=0
        )

    def expect(self, f):
        return (self.shares * f(self.atoms)).sum(-2, keepdim=True)

    def weighted_expect(self, f, log_weight):
        return self.weighted(log_weight).expect(f)

    def mean(self):
        return self.expect(lambda y: y)

    def var(self):
        return self.expect(lambda y: (y - self.mean()).square())

    def cov(self):
        centred = self.atoms - self.mean()
        return ((self.shares * centred).mT @ centred).unsqueeze(-3)

    def cov_root(self):
        """The iteration of Newton and Schulz, which needs no eigenvalues."""
        cov = self.cov()
        identity = torch.eye(cov.shape[-1], dtype=cov.dtype)
        trace = or_one((cov * identity).sum((-2, -1), keepdim=True))
        root, inverse = cov / trace, identity
        for _ in range(20):
            factor = 1.5 * identity - 0.5 * inverse @ root
            root, inverse = root @ factor, factor @ inverse
        return root * trace.sqrt()

    def gradient(self, energy):
        """The gradient in x of the derivative of F(μ + ε δₓ) at ε = 0."""

        def perturbed(masses, x):
            atoms, weights = torch.cat([self.atoms, x], -2), torch.cat([self.shares, masses], -2)
            doubled = self.in_a_stage(self.particles)
            return energy(PlainMeasure(atoms, weights, atoms, self.constants, None, doubled)).sum()

        def first_variation(x):
            return torch.func.grad(perturbed)(torch.zeros_like(self.weights), x).sum()

        return (self.weights != 0) * torch.func.grad(first_variation)(self.particles)

    def interact(self, kernel, x, log_weight=None):
        if isinstance(kernel, mv.RandomBatch):
            return self._random_batch(kernel, x)
        if isinstance(kernel, mv.Separable):
            factors = zip(kernel.left(x), kernel.right(self.atoms), strict=True)
            return sum(f * (self.shares * g).sum(-2, keepdim=True) for f, g in factors)
        if isinstance(kernel, mv.Convolution):
            return self._convolution(kernel, x)
        shares, points, partners = self.shares.unsqueeze(-3), x.unsqueeze(-2), self.partners(x)
        if log_weight is not None:
            shares = shares * log_weight(points, partners).exp()
            shares = shares / or_one(shares.sum(-2, keepdim=True))
        if isinstance(kernel, mv.ShortRange):
            partners, close = self._nearest_images(kernel, points, partners)
            shares, kernel = shares * close, kernel.kernel
        if isinstance(kernel, mv.Network):
            shares = shares * x.shape[-2] * kernel.weights.to_dense().unsqueeze(-1)
            kernel = kernel.kernel
        return (shares * kernel(points, partners)).sum(-2)

    def _at_atoms(self, given):
        return given(self.atoms) if callable(given) else given

    def _random_batch(self, kernel, x):
        """Each particle meets those whose places in the shuffle lie in its own batch."""
        order, n, size = self.library.shuffled(), x.shape[-2], kernel.size
        place = order.argsort(-1).unsqueeze(-1)
        last = max(0, n // size - 1) * size  # This batch takes the remainder.
        first = (place // size * size).clamp(max=last)
        count = torch.where(first == last, n - last, size).to(x.dtype)
        total = 0.0
        for k in range(min(n, 2 * size - 1)):
            partner = order.unsqueeze(-1).gather(-2, (first + k).clamp(max=n - 1))
            factor = torch.where(first + k == place, 1, (n - 1) / or_one(count - 1)) * (k < count)
            share, atom = (z.take_along_dim(partner, -2) for z in (self.shares, self.atoms))
            total = total + factor * share * kernel.kernel(x, atom)
        return total

    def in_a_stage(self, points):
        """Whether ``points`` stand for the trial positions of an implicit stage."""
        return self.library is not None and self.library.own_atoms(points) is not None

    def partners(self, x):
        """The atom of each pair. In an implicit stage, a particle's own is its trial position."""
        atoms = self.atoms.unsqueeze(-3)
        if self.doubled:  # A particle's two positions do not meet each other.
            same = torch.eye(x.shape[-2], dtype=torch.bool).roll(x.shape[-2] // 2, 0)
            return torch.where(same.unsqueeze(-1), self.atoms.unsqueeze(-2), atoms)
        if not self.in_a_stage(x):
            return atoms
        own = torch.eye(x.shape[-2], dtype=torch.bool).unsqueeze(-1)
        return torch.where(own, self.particles.unsqueeze(-3), atoms)

    def _periods(self, kernel):
        """The period of each coordinate in which ``kernel`` measures distances."""
        chosen = kernel.coordinates or range(self.atoms.shape[-1] - self.constants)
        period = kernel.period
        periods = period if isinstance(period, tuple) else [period] * len(chosen)
        return dict(zip(chosen, periods, strict=True))

    def _nearest_images(self, kernel, x, y):
        """The images of ``y`` that are nearest to ``x``, and whether they lie within the radius."""
        gaps, periods = list((y - x).unbind(-1)), self._periods(kernel)
        for k, period in periods.items():
            if period < math.inf:
                gaps[k] = _shortest(gaps[k], period)
        close = sum(gaps[k].square() for k in periods) < kernel.radius**2
        return x + torch.stack(gaps, -1), close.unsqueeze(-1)

    def _convolution(self, kernel, x):
        """The kernel at all pairs of nodes, between a matrix that spreads and one that reads.

        The kernel must be affine in each open coordinate. Every mesh is exact there, so the two
        nodes 0 and 1 will do.
        """
        periods, nodes = self._periods(kernel), []
        moves = self.in_a_stage(x)
        parts = [x, self.atoms, self.particles if moves else self.atoms]
        both = torch.cat(parts, -2)
        basis = torch.ones_like(both[..., :1])
        for k, period in periods.items():
            z = both[..., k, None]
            if period == math.inf:
                nodes.append(torch.arange(2, dtype=x.dtype))
                factor = torch.cat([1 - z, z], -1)
            else:
                nodes.append(torch.arange(kernel.bins, dtype=x.dtype) * period / kernel.bins)
                factor = quadratic_spline(_shortest(z - nodes[-1], period) * kernel.bins / period)
            basis = (basis.unsqueeze(-1) * factor.unsqueeze(-2)).flatten(-2)
        nodes = torch.cartesian_prod(*nodes).view(-1, len(periods))
        reading, spreading, trial = basis.split([z.shape[-2] for z in parts], -2)
        masses = (self.shares * spreading).sum(-2)
        values = kernel.kernel(nodes.unsqueeze(-2) - nodes)
        sums = reading @ torch.einsum("abk,...b->...ak", values, masses)
        if not moves:
            return sums
        change = self.shares * (trial - spreading)
        return sums + torch.einsum("...ia,abk,...ib->...ik", reading, values, change)


def _shortest(gap, period):
    return (gap + period / 2) % period - period / 2
