"""The statistical estimators of a `PlainMeasure`, as their definitions."""

import math

import torch

# Milstein's scheme takes difference quotients where it sees a diffusion rank the particles. The
# library's `cdf` and grid hide their ranking from it, and calls of these operators do so here.
_ATEN = torch.ops.aten


class PlainEstimators:
    def cdf(self, x):
        """The mass that comes before each point, when atoms and points are sorted together."""
        both = torch.cat([self.atoms, x], -2)
        masses = torch.cat([self.shares.expand_as(self.atoms), torch.zeros_like(x)], -2)
        order = _ATEN.argsort.stable(both, stable=True, dim=-2)
        before = torch.zeros_like(masses).scatter(-2, order, masses.gather(-2, order).cumsum(-2))
        return before[..., self.atoms.shape[-2] :, :]

    def quantile(self, levels):
        """Lay the sorted atoms end to end, the lightest with the length 1, and slide a window."""
        lightest = torch.where(self.weights > 0, self.weights, math.inf).amin(-2, keepdim=True)
        atoms, order = self.atoms.sort(-2)
        lengths = (self.weights / lightest).expand_as(atoms).gather(-2, order)
        ends, rows = lengths.cumsum(-2), []
        for level in levels if isinstance(levels, list) else [levels]:
            low = level * (ends[..., -1:, :] - 1)
            covered = (ends - low).clamp(0, 1) - (ends - lengths - low).clamp(0, 1)
            rows.append((covered * atoms).sum(-2, keepdim=True))
        return torch.cat(rows, -2)

    def density(self, x, bandwidth=None):
        if bandwidth is None:  # Silverman's rule, for the effective number of atoms.
            d, size = x.shape[-1], 1 / or_one(self.shares.square().sum(-2, keepdim=True))
            bandwidth = or_one(self.var()).sqrt() * (4 / ((d + 2) * size)) ** (1 / (d + 4))
            bandwidth = bandwidth.unsqueeze(-2)
        kernel = _normal_density(x.unsqueeze(-2) - self.partners(x), bandwidth)
        return (self.shares.unsqueeze(-3) * kernel).sum(-2)

    def conditional_expect(self, f, given, at, bandwidth, bins=None):
        def terms(y, points):
            """The summands of the denominator and of the numerator."""
            kernel = _normal_density(points - given(y), bandwidth)
            return torch.cat([kernel, kernel * f(y)], -1)

        if bins is None:
            sums = (self.shares.unsqueeze(-3) * terms(self.partners(at), at.unsqueeze(-2))).sum(-2)
        else:
            values = torch.cat([torch.ones_like(self.shares), f(self.atoms)], -1)
            sums = self._smoothed(given(self.atoms), self.shares * values, at, bandwidth, bins)
            if self.in_a_stage(at):
                sums = sums + self.shares * (terms(self.particles, at) - terms(self.atoms, at))
        return sums[..., 1:] / or_one(sums[..., :1])

    def _smoothed(self, points, masses, at, bandwidth, bins):
        """A matrix that spreads onto the grid, a Gaussian between its nodes, and one that reads."""
        counted = (self.weights > 0) | (self.mass == 0)
        low = _ATEN.amin.default(points.where(counted, math.inf), [-2], True) - 6 * bandwidth
        high = _ATEN.amax.default(points.where(counted, -math.inf), [-2], True) + 6 * bandwidth
        spacing, nodes = (high - low) / (bins - 3), torch.arange(bins, dtype=at.dtype) - 1
        spreading, reading = (quadratic_spline((z - low) / spacing - nodes) for z in (points, at))
        # Each of the two splines adds the variance of a quarter of a squared spacing.
        width = (bandwidth**2 - spacing.square() / 2).sqrt()
        gaps = (nodes.unsqueeze(-1) - nodes) * spacing
        gaussian = _normal_density(gaps.unsqueeze(-1), width.unsqueeze(-1)).squeeze(-1)
        return reading @ (gaussian @ (spreading.mT @ masses))


def _normal_density(gaps, width):
    factors = (-(gaps / width).square() / 2).exp() / (math.sqrt(math.tau) * width)
    return factors.prod(-1, keepdim=True)


def or_one(z):
    return torch.where(z == 0, 1, z)


def quadratic_spline(u):
    outer = (1.5 - u.abs()).clamp(min=0).square() / 2
    return torch.where(u.abs() < 0.5, 0.75 - u.square(), outer)
