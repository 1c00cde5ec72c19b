"""Initial laws that are put together from others, for particles with constant coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmv.arguments import finite
from torchmv.noise.generator import derive_seed
from torchmv.studies.initial import Initial, Uniform, as_law, draws_rows

Laws = Sequence[Any] | Mapping[str, Any]


class _Composite:
    """Holds `laws`, a list or a mapping whose names only serve to address them in a config."""

    def __init__(self, laws: Laws) -> None:
        given: list[Initial] = list(laws.values() if isinstance(laws, Mapping) else laws)
        if not given:
            raise ValueError("laws must hold at least one law")
        if any(isinstance(law, Mapping) for law in given):
            raise TypeError("laws must each be a number, a point or a law that `_target_` names")
        self.laws = tuple(map(as_law, given))

    @property
    def rowwise(self) -> bool:
        """Whether `draw` accepts a `first` other than 0."""
        return all(map(draws_rows, self.laws))

    def _draw_each(
        self, rows: tuple[int, ...], dims: Sequence[int], seed: int, first: int
    ) -> list[Tensor]:
        """Independent float64 draws (*rows, dim) from each of the laws."""
        options = {"first": first} if first else {}
        return [
            law.draw((*rows, dim), derive_seed(seed, "law", k), **options)
            .to("cpu", torch.float64)
            .expand(*rows, dim)
            for k, (law, dim) in enumerate(zip(self.laws, dims, strict=True))
        ]


class Product(_Composite):
    """Independent groups of coordinates, one from each of the `laws` in their order.

    A law that fits any dimension gives one coordinate.
    """

    @property
    def dim(self) -> int:
        return sum(law.dim or 1 for law in self.laws)

    def draw(self, shape: tuple[int, ...], seed: int, first: int = 0) -> Tensor:
        dims = [law.dim or 1 for law in self.laws]
        return torch.cat(self._draw_each(shape[:-1], dims, seed, first), -1)


class Populations(_Composite):
    """A particle is drawn from law k with probability `shares[k]`, and k is its last coordinate.

    The shares are relative, and equal by default. The labels are independent, so that a part of a
    system has the law of a smaller system, as the studies need. If all `laws` fit any dimension,
    they give one coordinate.
    """

    def __init__(self, laws: Laws, shares: Sequence[float] | None = None) -> None:
        super().__init__(laws)
        given = [1.0] * len(self.laws) if shares is None else shares
        self.shares = tuple(finite("shares", share, minimum=0) for share in given)
        if len(self.shares) != len(self.laws) or not any(self.shares):
            raise ValueError(
                f"shares must hold a number for each of the {len(self.laws)} laws, and not only "
                f"zeros; got {shares}"
            )
        if len(dims := {law.dim for law in self.laws if law.dim}) > 1:
            raise ValueError(f"laws must have the same dimension, got {sorted(dims)}")

    @property
    def dim(self) -> int:
        return max(law.dim or 1 for law in self.laws) + 1

    def draw(self, shape: tuple[int, ...], seed: int, first: int = 0) -> Tensor:
        rows = shape[:-1]
        ends = torch.tensor(self.shares, dtype=torch.float64, device="cpu").cumsum(0)
        fraction = Uniform().draw((*rows, 1), derive_seed(seed, "label"), first)
        label = (fraction >= ends[:-1] / ends[-1]).sum(-1, keepdim=True)
        state, *others = self._draw_each(rows, [self.dim - 1] * len(self.laws), seed, first)
        for k, other in enumerate(others, 1):
            state = torch.where(label == k, other, state)
        return torch.cat([state, label.to(state.dtype)], -1)
