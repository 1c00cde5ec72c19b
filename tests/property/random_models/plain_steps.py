"""Euler's step, Itô's correction and BAOAB as their formulas, and the noise that drives them."""

import itertools
from typing import NamedTuple

import torch
from torch.autograd.functional import jvp
from torch.nn.attention import SDPBackend, sdpa_kernel

import torchmv as mv
from random_models import timing


class Piece(NamedTuple):
    """A ``fraction`` of the fine step ``index``. ``dW`` has the own motions, then the common."""

    index: int
    length: float
    fraction: float
    dW: torch.Tensor

    @property
    def dt(self):
        return self.length * self.fraction


class PlainNoise:
    """The path's unit normals, scaled to the fine steps. Within one, the library gives the path."""

    def __init__(self, r):
        self.r, self.times, n = r, timing.fine_times(r), r.steps * r.fine_steps
        path, unit = mv.BrownianPath(r.number, n), {"t1": n, "steps": n, "dtype": r.dtype}
        normals = path.increments((*r.replicas, r.particles, r.motions), **unit)
        if r.common_diffusion:
            common = path.common_increments((*r.replicas, r.common_columns), **unit).unsqueeze(-2)
            normals = torch.cat([normals, common.expand(*normals.shape[:-1], -1)], -1)
        self.lengths = [b - a for a, b in itertools.pairwise(self.times)]
        self.dW = [z * length**0.5 for z, length in zip(normals, self.lengths, strict=True)]

    def pieces(self, start, end):
        found = []
        for k, (t, length, dW) in enumerate(zip(self.times, self.lengths, self.dW, strict=False)):
            if start - 1e-9 < t < end - 1e-9:
                whole = t + length < end + 1e-9
                part = dW if whole else self._at(end) - sum(self.dW[:k])
                found.append(Piece(k, length, 1.0 if whole else (end - t) / length, part))
        return found

    def _at(self, time):
        r, x0 = self.r, torch.zeros_like(self.dW[0])
        identity = torch.eye(x0.shape[-1], dtype=r.dtype)

        class Motions(mv.McKeanVlasovSDE):
            noise = "general"

            def drift(self, t, x, mu):
                return 0.0

            def diffusion(self, t, x, mu):
                return identity[:, : r.motions].expand(*x.shape, -1)

        def common_diffusion(self, t, x, mu):
            return identity[:, r.motions :].expand(*x.shape, -1)

        if r.common_diffusion:
            Motions.common_diffusion = common_diffusion
        return mv.solve(mv.Euler(Motions()), x0, **timing.grid(r), save_at=[time]).xs[0]


class PlainSystem:
    """The model of a recipe as functions of the time and all particles."""

    def __init__(self, r, model):
        self.r, self.model, self.moving = r, model, r.d - r.constants

    def at(self, t, x):
        """The arguments of a coefficient."""
        t, mu = torch.tensor(t, dtype=torch.float64), mv.EmpiricalMeasure(x)
        mu.prepare(t, self.r.constants)
        return t, x, mu

    def columns(self, t, x):
        """``(..., N, d, m + m0)``: how a particle moves with its own and the common motions."""
        shape = (*x.shape[:-1], self.moving)
        own = self.model.diffusion(*self.at(t, x))
        parts = [own if self.r.columns else own.expand(shape).diag_embed()]
        parts += [self.model.common_diffusion(*self.at(t, x))] if self.r.common_diffusion else []
        matrix = torch.cat([part.expand(*shape, -1) for part in parts], -1)
        return torch.nn.functional.pad(matrix, (0, 0, 0, self.r.constants))

    def step(self, t, x, dt, dW):
        if self.r.scheme == "BAOAB":
            return self._baoab(t, x, dt, dW)
        drift = self.model.drift(*self.at(t, x)).expand(*x.shape[:-1], self.moving)
        drift = torch.nn.functional.pad(drift, (0, self.r.constants))
        if "Stratonovich" in self.r.features:
            with sdpa_kernel(SDPBackend.MATH):  # Fused attention has no second derivative.
                drift = drift + self._correction(t, x)
        return x + drift * dt + (self.columns(t, x) * dW.unsqueeze(-2)).sum(-1)

    def _correction(self, t, x):
        """Half the derivative of each vector field of the whole system along itself."""
        total, columns, each = 0.0, self.columns(t, x), torch.eye(x.shape[-2]).unsqueeze(-1)
        for k in range(columns.shape[-1]):
            for driven in each if k < self.r.motions else [1.0]:

                def field(z, k=k, driven=driven):
                    return driven * self.columns(t, z)[..., k]

                total = total + jvp(field, x, driven * columns[..., k], create_graph=True)[1] / 2
        return total

    def _baoab(self, t, x, dt, dW):
        half, model = self.moving // 2, self.model
        q, v, constants = x.split([half, half, self.r.constants], -1)
        decay = (-model.friction * dt).exp()
        v = v + dt / 2 * model.force(*self.at(t, x))
        q = q + dt / 2 * v
        v = decay * v + (model.temperature * (1 - decay**2) / dt).sqrt() * dW[..., half:]
        q = q + dt / 2 * v
        v = v + dt / 2 * model.force(*self.at(t + dt, torch.cat([q, v, constants], -1)))
        return torch.cat([q, v, constants], -1)
