"""Chemotaxis in the plane."""

import math

import torch
from torch import Tensor

from torchmv.arguments import integer
from torchmv.measure.convolution import Convolution
from torchmv.measure.distance import squared_distance
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.measure.mesh import MIN_NODES
from torchmv.model import PeriodicSDE
from torchmv.models.base import ReadyMadeModel, Scalar


class KellerSegel(ReadyMadeModel, PeriodicSDE):
    """dX = −(χ / 2π) E′[(X − X′) / (|X − X′|² + ε²)] dt + √2 dW for particles (..., N, 2).

    A particle does not attract itself, even when ε = 0. For ε = 0 and until blow-up,
    d/dt E|X|² = 4 − χ (N − 1) / (2π N), so the cloud collapses for χ above 8π. A positive ε
    weakens the attraction, and `Euler` then shows strong order 1 for steps δ ≪ ε² N / χ. For ε = 0
    the drift is singular: use tamed `Euler` and expect no order. A step costs O(N²).

    With `bins`, the attraction is a `Convolution` on a mesh of so many nodes a side, and a step
    costs O(N + bins² log bins). The mesh spans the cloud, and weakens the attraction within about
    one spacing, as a larger ε would.

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.tensor([[0.0, 0.0], [1.0, 0.0]])
        >>> mv.models.KellerSegel(epsilon=0).drift(0.0, x, mv.EmpiricalMeasure(x)).tolist()
        [[1.0, 0.0], [-1.0, 0.0]]
    """

    dim = 2
    _bounds = {"epsilon": (0,)}
    bins: int | None = None  # Older pickles lack this attribute.

    def __init__(
        self, chi: Scalar = 4 * math.pi, epsilon: Scalar = 0.02, bins: int | None = None
    ) -> None:
        super().__init__(chi=chi, epsilon=epsilon)
        self.bins = None if bins is None else integer("bins", bins, MIN_NODES)

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        self._coordinates(x)
        kernel = self._attraction if self.bins is None else Convolution(self._pull, self.bins)
        return self.chi / (2 * math.pi) * mu.interact(kernel, x)

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return torch.full_like(x, math.sqrt(2))

    def periods(self) -> dict[int, float]:
        return {0: math.inf, 1: math.inf}

    @staticmethod
    def second_moment(mu: EmpiricalMeasure) -> Tensor:
        """Return E|X|², of shape (..., 1, 1)."""
        return mu.expect(lambda y: y.square().sum(-1, keepdim=True))

    def _attraction(self, x: Tensor, y: Tensor) -> Tensor:
        squared = squared_distance(x, y) + self.epsilon**2
        return (y - x) / torch.where(squared == 0, math.inf, squared)

    def _pull(self, difference: Tensor) -> Tensor:
        return self._attraction(difference, torch.zeros_like(difference))
