"""A few particles on which a model is tried before a run, to catch mistakes that raise no error."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.checks.comparison import differs, differs_along, largest_along, nudges, quasi_random
from torchmv.checks.sample import sample_rows
from torchmv.coefficients.constants import displaced
from torchmv.coefficients.values import as_time, diffusion_at, drift_at
from torchmv.errors import ShapeError
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.model import McKeanVlasovSDE
from torchmv.snapshot import restoring_state

Coefficient = Callable[[Tensor, Tensor, EmpiricalMeasure], Sequence[Tensor | None]]

# A probe takes one of these numbers of particles.
SAMPLE_SIZES = (5, 7, 11, 13, 17, 19, 23, 29)


@dataclass(frozen=True)
class Probe:
    """Distinct particles ``x`` near the initial ones, and some ``times`` of the run.

    Attributes:
        sizes: the model's (m, m0).
        pairs: the kernel evaluations that the coefficients take for each pair of particles.
        couples: whether the diffusion reads the measure.
        eager_only: the kernel in the coefficients that cannot be compiled, if there is one.
        has_bins: whether the coefficients smooth on a grid of ``bins``.
    """

    model: McKeanVlasovSDE
    times: tuple[Tensor, ...]
    x: Tensor
    sizes: tuple[int, int]
    pairs: float
    couples: bool = False
    eager_only: str | None = None
    has_bins: bool = False

    @classmethod
    def of(cls, model: McKeanVlasovSDE, x0: Tensor, times: Sequence[float | Tensor]) -> Probe:
        """Check the shapes of the coefficients.

        The particle count differs from every other dimension, so that a wrong shape cannot
        broadcast by accident.
        """
        moments = tuple(as_time(t, x0) for t in times)
        x0, particles = x0.detach(), x0.shape[-2]
        rows, needed = sample_rows(x0, model.constant_coordinates, max(SAMPLE_SIZES))
        sizes = [n for n in SAMPLE_SIZES if n not in x0.shape]
        few, more, *_ = (n for n in sizes if n >= min(needed, sizes[-2]))

        def sample(count: int) -> Probe:
            return cls._near(model, moments, x0.index_select(-2, rows[:count]))

        try:
            probe = sample(few)
            has_matrix = model.noise == "general" or probe.sizes[1] > 0
            if not has_matrix or sample(more).sizes == probe.sizes:
                return probe
        except Exception as error:  # A model with parameters for each particle needs them all.
            failure = error
        else:  # The number of Brownian motions depends on the number of particles.
            return cls._near(model, moments, x0)
        probe = cls._near(model, moments, x0)
        if particles > 1 and x0.shape.count(particles) > 1:
            coefficients = probe.drift, probe.diffusion
            if isinstance(failure, ShapeError) or any(map(probe.mixes_rows, coefficients)):
                raise ShapeError(
                    f"A shape is ambiguous: it fits particles {tuple(x0.shape)} only because N "
                    f"equals another size. With N = {few}: {str(failure).rstrip('.')}. Use "
                    "keepdim=True in sums; return a value for each particle as value.expand_as(x)."
                )
        return probe

    @classmethod
    def _near(cls, model: McKeanVlasovSDE, times: tuple[Tensor, ...], x: Tensor) -> Probe:
        """The probe just above ``x`` or, if the model refuses that, just below or at ``x``."""
        offset = nudges(x)
        for points in (displaced(model, x, offset), displaced(model, x, -offset)):
            try:
                return cls._at(model, times, points)
            except (ShapeError, TypeError):
                raise
            except Exception:
                continue
        return cls._at(model, times, x)

    @classmethod
    def _at(cls, model: McKeanVlasovSDE, times: tuple[Tensor, ...], x: Tensor) -> Probe:
        given = x.clone()
        mu = ProbeMeasure(given)
        drift_at(model, times[0], given, mu)
        unread = mu.moved()
        sizes = diffusion_at(model, times[0], given, unread).sizes(x)
        if _torch.has_values(x) and _torch.any_set((given != x) & (x == x)):
            raise ValueError(
                "A coefficient changes the particles in place. Write x = x + 1 rather than x += 1, "
                "and x.clamp(...) rather than x.clamp_(...)."
            )
        pairs = mu.interactions.pairs / (x.shape[:-1].numel() * x.shape[-2])
        eager_only = mu.interactions.eager_only
        has_bins = bool(mu.interactions.grids)
        return cls(model, times, x, sizes, pairs, unread.was_read, eager_only, has_bins)

    @property
    def has_values(self) -> bool:
        return _torch.has_values(self.x)

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> list[Tensor | None]:
        return [drift_at(self.model, t, x, mu)]

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> list[Tensor | None]:
        value = diffusion_at(self.model, t, x, mu.moved())
        return [value.own, value.common]

    def require_independent_replicas(self) -> None:
        """Refuse coefficients through which one replica reaches another."""
        for name, f in (("drift", self.drift), ("diffusion", self.diffusion)):
            if self._mixes_replicas(f):
                raise ValueError(
                    f"The {name} mixes replicas: the leading dimensions of x are independent "
                    "systems. Use mu.mean() rather than x.mean(), index from the end "
                    "(x[..., :1]), and inside a kernel use mu.mean().unsqueeze(-2)."
                )

    def may_mix_replicas(self, f: Coefficient) -> bool:
        """The same test of another function, which passes if it does not take these particles."""
        try:
            return self._mixes_replicas(f)
        except Exception:
            return False

    def _mixes_replicas(self, f: Coefficient) -> bool:
        if self.x.shape[:-2].numel() < 2 or not self.has_values:
            return False
        index = torch.arange(self.x.shape[:-2].numel(), device=self.x.device)
        moved = (index == 0).view(self.x.shape[:-2])
        x = torch.where(moved[..., None, None], self._shifted(1), self.x)
        return self._changes(f, self.times[len(self.times) // 2], x, x, ~moved)

    def require_rowwise(self, name: str, f: Coefficient) -> None:
        """Refuse an ``f`` that is random, or that sees other particles through x."""
        if self.has_values and self._differs(f, self.times[0], self.x, self.x):
            raise ValueError(
                f"The {name} gives different values for the same input, but this run evaluates it "
                "more than once. Randomness belongs in the noise; for dropout, call model.eval()."
            )
        if self.mixes_rows(f):
            raise ValueError(
                f"The {name} mixes particles through x, which would corrupt its derivative. Reach "
                "other particles only through mu: mu.mean() rather than x.mean(-2), and "
                "mu.interact(kernel, x) for pairs."
            )

    def require_stateless_diffusion(self) -> None:
        """Refuse a diffusion that takes a value left by the drift: it would have no derivative."""
        t = self.times[len(self.times) // 2]

        def after_drift(_: Tensor, x: Tensor, mu: EmpiricalMeasure) -> list[Tensor | None]:
            self.drift(t, x, mu)
            return self.diffusion(t, self.x, ProbeMeasure(self.x))

        if self._changes(after_drift, t, self._shifted(1), self._shifted(1)):
            raise ValueError(
                "The diffusion uses a value that the drift has stored, so autograd misses its "
                "derivative. Compute it in both: the same mu.interact call is evaluated only once."
            )

    def require_unordered_atoms(self, name: str, f: Coefficient) -> None:
        """Refuse an ``f`` that tells atoms apart by their row, as no function of a measure does."""
        t, x = self.times[len(self.times) // 2], self._shifted(1)
        mu = ProbeMeasure(x)
        try:
            plain = f(t, x, mu)
            if not mu.handed_out:  # A sum through mu may rightly have a weight for each atom.
                return
            rolled = f(t, x, ProbeMeasure(x.roll(1, -2)))
        except Exception:  # The points are outside the model's domain.
            return
        # Sums in another order differ by rounding, which is large beside a sum that cancels.
        eps = torch.finfo(x.dtype).eps
        for a, b in zip(plain, rolled, strict=True):
            if a is None or b is None:
                continue
            # With a Brownian motion for each atom, the columns move and the covariance stays.
            if a.ndim > x.ndim and a.shape[-1] >= x.shape[-2]:
                a, b = a @ a.mT, b @ b.mT
            coordinates = x.ndim - 1 - a.ndim
            gaps = largest_along(a - b, coordinates).flatten()
            sizes = largest_along(a, coordinates).flatten()
            rounding = 100 * eps * largest_along(x, -1).flatten()[: len(gaps)]
            if _torch.any_set((gaps > eps**0.4 * sizes) & (gaps > rounding)):
                raise ValueError(
                    f"The {name} depends on the order of mu.atoms, which would corrupt its "
                    "derivative. Take a particle's own state from x, and sums over the atoms from "
                    "mu.expect or mu.interact."
                )

    def mixes_rows(self, f: Coefficient) -> bool:
        if not self.has_values or self.x.shape[-2] < 2:
            return False
        odd = torch.arange(self.x.shape[-2], device=self.x.device) % 2 == 1
        odd = odd.expand(self.x.shape[:-1])
        for moved, sign in ((odd, 1), (~odd, -1)):
            x = torch.where(moved.unsqueeze(-1), self._shifted(sign), self.x)
            if any(self._changes(f, t, x, self.x, ~moved) for t in self.times):
                return True
        return False

    def _shifted(self, sign: int) -> Tensor:
        offset = sign * (self.x.abs() + 0.1) * (0.1 + 0.2 * quasi_random(self.x))
        return displaced(self.model, self.x, offset)

    def _changes(
        self, f: Coefficient, t: Tensor, x: Tensor, atoms: Tensor, where: Tensor | None = None
    ) -> bool:
        """Whether ``f`` at (x, atoms) differs from ``f`` at the probe, apart from randomness."""

        def repeatable(t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Sequence[Tensor | None]:
            with restoring_state(self.model):
                return f(t, x, mu)

        return (
            self._differs(f, t, x, atoms, where)
            and self._differs(repeatable, t, x, atoms, where)
            and not self._differs(repeatable, t, self.x, self.x, where)
        )

    def _differs(
        self, f: Coefficient, t: Tensor, x: Tensor, atoms: Tensor, where: Tensor | None = None
    ) -> bool:
        """Whether ``f`` at (x, atoms) differs from ``f`` at the probe, in the rows ``where``."""
        before = f(t, self.x, ProbeMeasure(self.x))
        try:
            after = f(t, x, ProbeMeasure(atoms))
        except Exception:  # The points are outside the model's domain.
            return False
        rows = ... if where is None else where
        for old, new in zip(before, after, strict=True):
            if old is not None and new is not None:
                shape = (*x.shape[:-1], *old.shape[x.ndim - 1 :])
                a, b = old.expand(shape)[rows], new.expand(shape)[rows]
                # A coordinate in small units would hide behind the rounding of the others.
                coordinates, share = x.ndim - 1 - len(shape), torch.finfo(x.dtype).eps ** 0.5
                if differs(a, b, 100) or differs_along(a, b, coordinates, share):
                    return True
        return False


class ProbeMeasure(EmpiricalMeasure):
    """A measure with random batches in a fixed order.

    Attributes:
        handed_out: gains an item when `atoms` is read. Copies of the measure share the list.
    """

    def __init__(self, atoms: Tensor) -> None:
        def in_order() -> Tensor:
            return torch.arange(atoms.shape[-2], device=atoms.device).expand(atoms.shape[:-1])

        super().__init__(atoms, shuffle=in_order)
        self.handed_out: list[bool] = []

    @property
    def atoms(self) -> Tensor:
        if self._lag is None:
            self.handed_out.append(True)
        return super().atoms

    def bounds(self, values: Tensor, points: Tensor | None = None) -> tuple[Tensor, Tensor]:
        # A mesh that followed the points would look like a coefficient that mixes them.
        return super().bounds(values)
