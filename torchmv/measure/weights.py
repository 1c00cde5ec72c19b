"""Unequal weights of the atoms, as `Measure.where` and `Measure.weighted` give them."""

import math
from dataclasses import dataclass, replace
from typing import Protocol, Self

import torch
from torch import Tensor

from torchmv.measure import stand_ins
from torchmv.measure.values import Function, Kernel, at_pairs, padded_to


class Reductions(Protocol):
    """The mean and the maximum over all atoms, which a sharded measure takes across processes."""

    def average(self, values: Tensor, dim: int) -> Tensor: ...

    def maximum(self, values: Tensor) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights of atoms ``(..., N, d)``.

    Attributes:
        kept: which atoms count, ``(..., N, 1)``.
        logs: the sum of all log-weights less ``shift``, or None if the kept atoms weigh the same.
        sizes: e^logs for the kept atoms, and 0 for the others. Their mean is ``total``.
        total, shift: the mass ``(..., 1, 1)`` is ``total * exp(shift)``, where None stands for 0.
    """

    kept: Tensor
    logs: Tensor | None
    sizes: Tensor
    total: Tensor
    shift: Tensor | None

    @classmethod
    def of(
        cls,
        mu: Reductions,
        kept: Tensor,
        logs: Tensor | None,
        shift: Tensor | None,
        dtype: torch.dtype,
    ) -> Self:
        """Normalise the weights e^(logs + shift) of the ``kept`` atoms."""
        if logs is None:
            weights = kept.to(dtype)
        else:
            logs = torch.where(kept, logs, -math.inf)
            largest = mu.maximum(logs.detach())
            largest = torch.where(largest == -math.inf, 0, largest)
            logs, shift = logs - largest, largest if shift is None else shift + largest
            weights = logs.exp()
        total = mu.average(weights, kept.ndim - 2)
        return cls(kept, logs, weights, total, shift)

    @property
    def density(self) -> Tensor:
        """N times each atom's share. Its mean is 1, or 0 if no atom is kept."""
        return self.sizes / torch.where(self.empty, 1, self.total)

    @property
    def empty(self) -> Tensor:
        """Whether a replica keeps no atom, ``(..., 1, 1)``."""
        return self.total == 0

    @property
    def mass(self) -> Tensor:
        return self.total if self.shift is None else self.log_mass.exp()

    @property
    def log_mass(self) -> Tensor:
        logarithm = torch.where(self.empty, 1, self.total).log()
        shifted = logarithm if self.shift is None else logarithm + self.shift
        return torch.where(self.empty, -math.inf, shifted)

    def without_zeros(self) -> Self:
        """These weights for a plain sum, in which an atom whose weight underflows is left out."""
        return self if self.logs is None else replace(self, kept=self.sizes != 0)

    def rearranged(self, f: Function) -> Self:
        """These weights with ``f`` applied to all that has a row for each atom."""
        logs = None if self.logs is None else f(self.logs)
        kept = f(self.kept.to(self.sizes.dtype)) != 0
        return replace(self, kept=kept, logs=logs, sizes=f(self.sizes))

    def undefined_where(self, failed: Tensor) -> Self:
        """These weights with NaN for the replicas ``failed``, which then reaches every integral."""
        total = torch.where(failed, math.nan, self.total)
        logs = None if self.logs is None else torch.where(failed, math.nan, self.logs)
        return replace(self, kept=self.kept | failed, logs=logs, total=total)


def scaled(values: Tensor, density: Tensor) -> Tensor:
    """``values`` times ``density``, and 0 where that is 0, whatever the values are."""
    density = padded_to(density, values.ndim)
    return torch.where(density == 0, 0, values) * density


def with_density(kernel: Kernel) -> Kernel:
    """The weighted form of ``kernel``, for atoms whose further last coordinate is the density."""

    def weighted(x: Tensor, packed: Tensor) -> Tensor:
        y, density = packed.split([packed.shape[-1] - 1, 1], -1)
        y, kept = y.contiguous(), density != 0
        if x.shape[:-1] == y.shape[:-1] and y.shape[-2] == 1:
            # In a list of pairs a whole pair stands in, since the kernel may be singular at others.
            x, y = (
                stand_ins.replaced(z.squeeze(-2), kept.squeeze(-2)).unsqueeze(-2) for z in (x, y)
            )
        return scaled(at_pairs(stand_ins.gated(kernel, kept)(x, y), x, y), density)

    return weighted
