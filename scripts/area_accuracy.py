"""What approximate Lévy areas cost in accuracy, on the paper's Examples 1 and 3.

    python scripts/area_accuracy.py [--particles 3 20 200] [--levy-area auto]

NumPy draws one Brownian path on a very fine grid, and three things run on it:

- the reference: Milstein's scheme on the fine grid, written out by hand;
- Scheme 1 with the path's exact areas, written out by hand;
- torchmv's Scheme 1 with the method and truncation that ``BrownianPath(seed, steps)`` chooses. Its
  normal draws are replaced by the matching functionals of the fine path, which have the same law.

The table gives the root-mean-square errors of the last two at t = 1, and their ratio. The fine
grid takes Numba (the ``bench`` extra) to finish in minutes.
"""

from __future__ import annotations

import argparse
import sys
from dataclasses import dataclass, field

import numpy as np
import torch

import torchmv as mv
from torchmv.noise.brownian import BrownianDriver, Stream
from torchmv.noise.driver import System
from torchmv.noise.grid import Grid

EXAMPLES = {1: mv.models.Example1, 3: mv.models.Example3}
SETTINGS = {3: (96, 21), 20: (24, 19), 200: (4, 17)}  # N: replicas, log₂ of the fine steps
CELLS = 256  # parts of a step, from whose increments a method's normals are taken


def fine_steps(example, x, increments, dt):
    """Untamed Milstein steps of particles (R, N), with the Lions term and zero areas."""
    n = x.shape[1]
    average = np.full((n, 1), 1 / n)
    for step in range(len(increments)):
        dW = increments[step]
        if example == 1:
            mean = x @ average
            lions = mean * (dW @ average * dW - dt / n)
            x = x + (1.125 * x - x * x * x + 0.5 * mean) * dt + mean * dW + lions / 2
        else:
            sin, cos = np.sin(x), np.cos(x)
            s, c = sin @ average, cos @ average
            pull = sin * c - cos * s
            sigma = x + pull
            own = (1 + cos * c + sin * s) * sigma * (dW * dW - dt)
            u, v = (cos * sigma * dW) @ average, (sin * sigma * dW) @ average
            lions = sigma * dt / n - (cos * u + sin * v) * dW
            x = x + (1.125 * x - x * x * x + pull) * dt + sigma * dW + (own + lions) / 2
    return x


def exact_step(example, x, dW, area, dt):
    """The paper's Scheme 1, for areas (R, N, N)."""
    n = x.shape[1]
    integrals = (dW[:, :, None] * dW[:, None] - dt * np.eye(n)) / 2 + area
    if example == 1:
        sigma = x.mean(1, keepdims=True) + 0 * x
        drift, slope, lions = 1.125 * x - x**3 + 0.5 * sigma, 0, np.ones_like(area)
    else:
        gaps = x[:, :, None] - x[:, None]
        pull, lions = np.sin(gaps).mean(2), -np.cos(gaps)
        drift, sigma, slope = 1.125 * x - x**3 + pull, x + pull, 1 - lions.mean(2)
    return (
        x
        + drift / (1 + dt * abs(drift)) * dt
        + sigma * dW
        + slope * sigma * (dW**2 - dt) / 2
        + np.einsum("rij,rj,rji->ri", lions, sigma, integrals) / n
    )


def polygon_area(increments):
    """The area (..., R, N, N) of the polygon through increments (..., K, R, N)."""
    before = increments.cumsum(-3) - increments
    swept = np.moveaxis(before, -3, -1) @ np.moveaxis(increments, -3, -2)
    return (swept - swept.swapaxes(-1, -2)) / 2


def wedge(a, b):
    """Σₖ aₖ ∧ bₖ for (S, k, R, N)."""
    product = np.einsum("skri,skrj->srij", a, b)
    return product - product.swapaxes(-1, -2)


def project(basis, cells):
    return np.tensordot(basis, cells, (1, 1)).swapaxes(0, 1)


def legendre_normals(cells, area, terms):
    """ξ₀..ξₚ from unit normals (S, K, R, N), by polynomials orthonormal on the K cells."""
    points = (2 * np.arange(cells.shape[1]) + 1) / cells.shape[1] - 1
    q, r = np.linalg.qr(np.polynomial.legendre.legvander(points, terms))
    return {Stream.LEGENDRE: project((q * np.sign(r.diagonal())).T, cells)}


def fourier_normals(cells, area, terms):
    """Mrongowius and Rößler's w, γ, αᵣ, βᵣ, and their G: the rest of the area, whitened."""
    count = cells.shape[1]
    t, r = (np.arange(count) + 0.5) / count, np.arange(1, count // 2)
    waves = np.sqrt(2 / count) * np.exp(-2j * np.pi * r[:, None] * t)
    ramp = t - 0.5 - waves[:terms].imag.T @ (waves[:terms].imag @ (t - 0.5))
    w = cells.sum(1, keepdims=True) / np.sqrt(count)
    gamma = project(ramp[None] / np.linalg.norm(ramp), cells)
    alpha, beta = project(waves.imag, cells), project(waves[:terms].real, cells)
    scaled, variances = alpha / (2 * np.pi * r[:, None, None]), 1 / (2 * np.pi * r) ** 2
    rest = area - wedge(scaled[:, :terms], beta - np.sqrt(2) * w)
    rest -= np.sqrt(2 * (1 / 24 - variances[:terms].sum())) * wedge(w, gamma)
    # Given all αᵣ, the rest is Gaussian with the covariance A ↦ SA + AS.
    values, vectors = np.linalg.eigh(np.einsum("skri,skrj->srij", *[scaled[:, terms:]] * 2))
    values += 1 / 24 - variances.sum()
    back = vectors.swapaxes(-1, -2)
    tail = vectors @ (back @ rest @ vectors / np.sqrt(values[..., None] + values[..., None, :]))
    pairs = np.stack([alpha[:, :terms], beta], 2).reshape(len(w), -1, *w.shape[2:])
    return {
        Stream.LEGENDRE: w,
        Stream.FOURIER: np.concatenate([w, gamma, pairs], 1),
        Stream.CROSS_TAIL: np.moveaxis(tail @ back, -1, 1),
    }


NORMALS = {"legendre": legendre_normals, "mrongowius-roessler": fourier_normals}


@dataclass(frozen=True)
class CoupledPath(mv.BrownianPath):
    """A `BrownianPath` that takes its normals from ``normals[stream]``, in blocks of steps."""

    normals: dict = field(default_factory=dict)

    def bind(self, system, grid):
        return CoupledDriver(self, system, grid)


class CoupledDriver(BrownianDriver):
    def __init__(self, path, system, grid):
        super().__init__(path, system, grid)
        self.normals = {stream: np.concatenate(parts) for stream, parts in path.normals.items()}

    def normal(self, stream, first, count, coefficients, *, common=False, scale=1.0):
        values = self.normals[stream][first : first + count, list(coefficients)]
        return scale * torch.from_numpy(values).unsqueeze(-1).contiguous()


@dataclass(frozen=True)
class Row:
    """Mean-square errors for each replica. ``reference`` estimates the reference's own."""

    example: int
    steps: int
    method: str
    terms: int
    exact: np.ndarray
    approximate: np.ndarray
    reference: np.ndarray

    @property
    def ratio(self):
        return np.sqrt(self.approximate.mean() / self.exact.mean())

    @property
    def standard_error(self):
        relative = self.approximate / self.approximate.mean() - self.exact / self.exact.mean()
        return self.ratio / 2 * relative.std(ddof=1) / np.sqrt(len(relative))


@dataclass(frozen=True)
class Experiment:
    """One fine path: what was computed on it by hand, and its normals for torchmv."""

    paths: dict
    choices: dict
    exact: dict
    reference: dict
    rough: dict

    def row(self, example, steps):
        reference = self.reference[example]
        stepper = mv.Milstein(EXAMPLES[example](), taming=mv.Taming())
        x0 = torch.ones(*reference.shape, 1, dtype=torch.float64)
        final = mv.solve(stepper, x0, t1=1, steps=steps, noise=self.paths[steps], compile=False)
        results = self.exact[example, steps], final.final[..., 0].numpy(), self.rough[example]
        exact, approximate, rough = (((x - reference) ** 2).mean(1) for x in results)
        # The reference has order 1/2, and the rough one has a quarter of its steps.
        return Row(example, steps, *self.choices[steps], exact, approximate, rough / 3)


def run(particles, replicas, fine, levels, levy_area="auto", advance=fine_steps):
    """The `Experiment` with ``fine`` steps, for the step counts ``levels``."""
    random, shape = np.random.default_rng(particles), (replicas, particles)
    system = System((*shape, 1), 0, torch.float64, torch.device("cpu"))
    paths, choices = {}, {}
    for steps in levels:
        paths[steps] = CoupledPath(0, steps, levy_area)
        driver = paths[steps].bind(system, Grid(0, 1, steps))
        choices[steps] = driver.method, driver.legendre_terms(1)
    reference, rough = ({example: np.ones(shape) for example in EXAMPLES} for _ in range(2))
    exact = {(example, steps): np.ones(shape) for example in EXAMPLES for steps in levels}
    coarsest, finest = min(levels), max(levels)
    count = min(CELLS, fine // finest)
    for _ in range(coarsest):
        cells, areas = [], []
        for _ in range(finest // coarsest):
            dW = random.standard_normal((fine // finest, *shape)) / np.sqrt(fine)
            fourfold = dW.reshape(-1, 4, *shape).sum(1)
            for example in EXAMPLES:
                reference[example] = advance(example, reference[example], dW, 1 / fine)
                rough[example] = advance(example, rough[example], fourfold, 4 / fine)
            cells.append(dW.reshape(count, -1, *shape).sum(1))
            areas.append(polygon_area(dW))
        cells, areas = np.stack(cells), np.stack(areas)
        for steps in levels:
            here, (method, terms) = steps // coarsest, choices[steps]
            parts = cells.sum(1).reshape(here, -1, *shape)
            area = areas.reshape(here, -1, *areas.shape[1:]).sum(1) + polygon_area(parts)
            for example in EXAMPLES:
                for dW, one in zip(parts.sum(1), area, strict=True):
                    x = exact[example, steps]
                    exact[example, steps] = exact_step(example, x, dW, one, 1 / steps)
            units = cells.reshape(here, count, -1, *shape).sum(2) * np.sqrt(steps * count)
            for stream, values in NORMALS[method](units, area * steps, terms).items():
                paths[steps].normals.setdefault(stream, []).append(values)
    return Experiment(paths, choices, exact, reference, rough)


def main():
    import numba

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--particles", type=int, nargs="+", choices=SETTINGS, default=SETTINGS)
    parser.add_argument("--levy-area", choices=["auto", *NORMALS], default="auto")
    options = parser.parse_args()
    advance, levels, worst = numba.njit(fine_steps), [2**level for level in range(6, 11)], 0.0
    print("| Example | N | steps | method | p | exact areas | torchmv | ratio | reference |")
    print("|---" * 9 + "|")
    for particles in options.particles:
        replicas, level = SETTINGS[particles]
        experiment = run(particles, replicas, 2**level, levels, options.levy_area, advance)
        for row in (experiment.row(example, steps) for example in EXAMPLES for steps in levels):
            exact, approximate, reference = (
                np.sqrt(errors.mean()) for errors in (row.exact, row.approximate, row.reference)
            )
            print(
                f"| {row.example} | {particles} | {row.steps} | {row.method} | {row.terms} "
                f"| {exact:.2e} | {approximate:.2e} | {row.ratio:.3f} ± {row.standard_error:.3f} "
                f"| {reference:.1e} |",
                flush=True,
            )
            worst = max(worst, row.ratio)
    print(f"\nThe largest ratio is {worst:.3f}.")


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")  # It may lack Greek letters.
    main()
