"""The five examples of Bao, Reisinger, Ren and Stockinger, in one dimension with X₀ = 1.

Their cubic drifts need taming. Schemes 1 and 2 have strong order 1 on all, and a step costs O(N).
"""

import torch
from torch import Tensor

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.measure.kernels import Separable
from torchmv.models.base import ReadyMadeModel, Scalar

SINE_OF_DIFFERENCE = Separable(lambda x: (x.sin(), -x.cos()), lambda y: (y.cos(), y.sin()))
SINE_OF_SUM = Separable(lambda x: (x.sin(), x.cos()), lambda y: (y.cos(), y.sin()))


class _Cubic(ReadyMadeModel):
    """The drift σ²/2 · X − X³ + c · E[X]."""

    dim = 1
    ignored_by_studies = ()

    def __init__(self, sigma: Scalar = 1.5, c: Scalar = 0.5) -> None:
        super().__init__(sigma=sigma, c=c)

    def _well(self, x: Tensor) -> Tensor:
        return self.sigma**2 / 2 * x - x**3

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return self._well(x) + self.c * mu.mean()


class Example1(_Cubic):
    """dX = (σ²/2 · X − X³ + c E[X]) dt + E[X] dW for particles (..., N, 1).

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.tensor([[1.0], [3.0]])
        >>> mv.models.Example1().diffusion(0.0, x, mv.EmpiricalMeasure(x)).tolist()
        [[2.0]]
    """

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return mu.mean()


class Example2(_Cubic):
    """dX = (σ²/2 · X − X³ + c E[X]) dt + X dW for particles (..., N, 1).

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.tensor([[1.0], [3.0]])
        >>> mv.models.Example2().diffusion(0.0, x, mv.EmpiricalMeasure(x)).tolist()
        [[1.0], [3.0]]
    """

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return x


class Example3(_Cubic):
    """dX = (σ²/2 · X − X³ + S) dt + (X + S) dW, S = ∫ sin(X − y) μ(dy), for X (..., N, 1).

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.tensor([[0.0], [torch.pi / 2]])
        >>> mv.models.Example3().diffusion(0.0, x, mv.EmpiricalMeasure(x)).T
        tensor([[-0.5000,  2.0708]])
    """

    def __init__(self, sigma: Scalar = 1.5) -> None:
        super().__init__(sigma)
        del self.c

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return self._well(x) + mu.interact(SINE_OF_DIFFERENCE, x)

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return x + mu.interact(SINE_OF_DIFFERENCE, x)


class Example4(_Cubic):
    """dX = (σ²/2 · X − X³ + c E[X]) dt + ∫∫ sin(x + y) μ(dy) μ(dx) dW for particles (..., N, 1).

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.tensor([[0.0], [torch.pi / 2]])
        >>> mv.models.Example4().diffusion(0.0, x, mv.EmpiricalMeasure(x))
        tensor([[0.5000]])
    """

    def __init__(self, sigma: Scalar = 1.5, c: Scalar = 1.0) -> None:
        super().__init__(sigma, c)

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return mu.expect(lambda y: mu.interact(SINE_OF_SUM, y))


class Example5(_Cubic):
    """dX = (σ²/2 · X − X³ + c E[X]) dt + exp(−Var[X / (1 + X²)]) dW for particles (..., N, 1).

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.tensor([[-1.0], [1.0]])
        >>> mv.models.Example5().diffusion(0.0, x, mv.EmpiricalMeasure(x))
        tensor([[0.7788]])
    """

    def __init__(self, sigma: Scalar = 1.5, c: Scalar = 1.0) -> None:
        super().__init__(sigma, c)

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        first, second = mu.expect(_bounded), mu.expect(lambda y: _bounded(y).square())
        return torch.exp(first * first - second)


def _bounded(y: Tensor) -> Tensor:
    return y / (1 + y * y)
