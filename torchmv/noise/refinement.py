"""The halves of an increment, for schemes that choose their own sub-steps.

How an increment is halved depends on what is known inside it:

- Several fine steps of a path are split into two spans of that path.
- One fine step of a `BrownianPath` is split by a Brownian bridge. Its normal is a function of the
  seed, the fine step, the node of the dyadic tree and the particle, so every scheme, step size
  and tolerance sees the same path.
- The noise up to a time off the grid is split into the first of its parts and the others.
- One step of a `SampledPath`, or a hand-made `Increment`, has no finer data, and interpolating it
  would turn Itô integrals into Stratonovich ones. All its noise goes to the later half.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.noise.brownian import BrownianDriver, Stream
from torchmv.noise.driver import DrawnIncrement, sides, wedge
from torchmv.noise.fields import Field
from torchmv.noise.increment import Increment
from torchmv.noise.integrals import Factors, Integrals

# The deepest bisection whose index fits in the generator's counter.
MAX_DEPTH = 56

# ΔW (..., N, m) and ΔW⁰ (..., 1, m0), indexed by whether the common one is wanted.
Motions = tuple[Tensor, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Composite(Increment):
    """An increment that is made of ever shorter ``parts``, and of a negligible rest."""

    parts: tuple[Increment, ...]

    def after_first_part(self) -> Composite:
        first, common = self.parts[0], self.common_dW
        if common is not None and first.common_dW is not None:
            common = common - first.common_dW
        dt, dW = self.dt - first.dt, self.dW - first.dW
        return replace(self, dt=dt, dW=dW, common_dW=common, parts=self.parts[1:])


@dataclass(frozen=True)
class Interval:
    """A time ``dt`` and the noise that acts during it, if any."""

    dt: float
    noise: Increment | None

    def halves(self) -> tuple[Interval, Interval]:
        """The earlier and the later part. They are equal wherever the noise allows it."""
        noise = self.noise
        parts: tuple[Increment, Increment]
        if isinstance(noise, Composite) and noise.parts:
            if noise.dt <= noise.parts[0].dt * (1 + 1e-9):
                return Interval(self.dt, noise.parts[0]).halves()
            parts = noise.parts[0], noise.after_first_part()
        elif isinstance(noise, Bridged):
            parts = _bridge(noise.root, noise.node, noise.splits, noise)
        elif isinstance(noise, DrawnIncrement) and noise.count > 1:
            span, half = noise.driver.span, noise.count // 2
            parts = span(noise.first, half), span(noise.first + half, noise.count - half)
        elif isinstance(noise, DrawnIncrement) and isinstance(noise.driver, BrownianDriver):
            # Every sub-step reads the fine step's areas, which are drawn once.
            parts = _bridge(replace(noise, fetch=functools.cache(noise.fetch)), 1, (), noise)
        else:
            return Interval(self.dt / 2, None), Interval(self.dt / 2, noise)
        return Interval(parts[0].dt, parts[0]), Interval(parts[1].dt, parts[1])


@dataclass(frozen=True, eq=False, kw_only=True)
class Bridged(Increment):
    """A dyadic part of the fine step ``root``.

    Two halves with increments L and R share their parent's area A equally, each taking
    (A − L ∧ R / 2) / 2, so Chen's relation holds exactly. The areas of the parts thus add up to
    the path's own, for every area method. The bridge is not conditioned on them, so a part's area
    has the right size but not the exact law: an error of first order in the fine step.

    Attributes:
        node: 1 is the fine step, and the halves of node n are 2n and 2n + 1.
        splits: (L, R) for each halving on the way here.
    """

    root: DrawnIncrement
    node: int
    splits: tuple[tuple[Motions, Motions], ...]

    def __post_init__(self) -> None:
        """Skip the checks, since a bridge's fields are right by construction."""

    def measure(self, atoms: Tensor) -> EmpiricalMeasure:
        return self.root.measure(atoms)

    def groups(self, particles: int, m: int) -> int:
        return self.root.groups(particles, m)

    def integrals(self, between_particles: bool) -> Integrals:
        whole, system = self.root.integrals(between_particles), self.root.driver.system

        def area(kind: Field) -> Tensor:
            (left_a, left_b), (right_a, right_b) = (
                sides(kind, system, side.__getitem__) for side in self.wedges
            )
            own, inherited = wedge(left_a, right_b, right_a, left_b, 0), whole.area(kind)
            return own if inherited is None else own + self.share * inherited

        return _BridgedIntegrals(self.dt, self.dW, self.common_dW, area, part=self, whole=whole)

    @property
    def share(self) -> float:
        """The fraction of the fine step that this part is."""
        return 0.5 ** len(self.splits)

    @functools.cached_property
    def wedges(self) -> tuple[Motions, Motions]:
        """(P, Q) with area = share · (the fine step's area) + Σᵣ Pᵣ ∧ Qᵣ; r is dimension 0."""
        lefts = [
            [w * (-self.share * 2**level / 2) for w in left]
            for level, (left, _) in enumerate(self.splits)
        ]
        rights = [right for _, right in self.splits]
        p, q = (tuple(map(torch.stack, zip(*side, strict=True))) for side in (lefts, rights))
        return p, q


@dataclass(frozen=True, kw_only=True)
class _BridgedIntegrals(Integrals):
    part: Bridged
    whole: Integrals

    def factors(self, most: int) -> Iterator[Factors]:
        """I = share · (I_root − ΔW_root ⊗ ΔW_root / 2) + ΔW ⊗ ΔW / 2 + Σᵣ Pᵣ ∧ Qᵣ."""
        part, share = self.part, self.part.share
        for u, v, common in self.whole.factors(most):
            yield share * u, v, common
        motions = list(zip(part.root.motions, part.motions, *part.wedges, strict=True))
        root, own, p, q = motions[0]
        inner = torch.cat([torch.stack([-share / 2 * root, own / 2]), p, -q])
        outer = [torch.cat([torch.stack([root, own]), q, p]) for root, own, p, q in motions]
        for u, v, *shared in zip(*(z.split(most) for z in (inner, *outer)), strict=True):
            yield u, v, shared[0] if shared else None


def _bridge(
    root: DrawnIncrement, node: int, splits: tuple[tuple[Motions, Motions], ...], whole: Increment
) -> tuple[Bridged, Bridged]:
    """L, R = ΔW/2 ± √dt/2 · Z, for the increment ``whole`` of ``node``."""
    driver, scale = root.driver, math.sqrt(whole.dt) / 2
    assert isinstance(driver, BrownianDriver)
    # A coefficient index has 32 bits, so the higher bits of a node go into the stream's number.
    high, low = divmod(node, 2**32)
    stream, wanted = Stream.BRIDGE + (high << 8), range(low, low + 1)
    halves = []
    for common, dW in enumerate(whole.motions):
        z = driver.normal(stream, root.first, 1, wanted, common=bool(common), scale=scale)
        halves.append((dW / 2 + z.view_as(dW), dW / 2 - z.view_as(dW)))
    left, right = zip(*halves, strict=True)

    def half(number: int, dW: Tensor, common: Tensor | None = None) -> Bridged:
        return Bridged(
            whole.dt / 2,
            dW,
            common_dW=None if common is None else common.squeeze(-2),
            step_size=root.step_size,
            root=root,
            node=number,
            splits=(*splits, (left, right)),
        )

    return half(2 * node, *left), half(2 * node + 1, *right)
