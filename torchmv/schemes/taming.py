"""Taming of a super-linear drift."""

import torch
from torch import Tensor, nn

from torchmv import arguments
from torchmv.noise.increment import Increment


class Taming(nn.Module):
    """b / (1 + δ^rate · |b|^power), with the Euclidean norm of each particle's own drift.

    The defaults give the paper's Scheme 1, and ``power=2`` its Scheme 2. A ``rate`` below 1 limits
    the strong order to ``rate``.

    Example:
        >>> import torch, torchmv as mv
        >>> mv.Taming()(torch.tensor([[3.0, 4.0]]), dt=0.2)  # The drift is (..., N, d).
        tensor([[1.5000, 2.0000]])
    """

    def __init__(self, power: float = 1.0, rate: float = 1.0) -> None:
        super().__init__()
        self.power = arguments.positive("power", power)
        self.rate = arguments.positive("rate", rate)

    def forward(self, drift: Tensor, dt: float) -> Tensor:
        size = norm(drift)
        if self.power < 1:  # Such a power has an infinite slope at zero.
            size = size.clamp(min=torch.finfo(size.dtype).tiny ** 0.5)
        return drift / (1 + dt**self.rate * (size if self.power == 1 else size**self.power))

    def extra_repr(self) -> str:
        return f"power={self.power}, rate={self.rate}"


def tame(taming: nn.Module | None, drift: Tensor, increment: Increment) -> Tensor:
    """b_δ, which is the drift itself if there is no ``taming``."""
    return drift if taming is None else taming(drift, increment.delta)


def norm(vectors: Tensor) -> Tensor:
    """The Euclidean norm ``(..., 1)``, without overflow and with a zero gradient at zero."""
    if vectors.shape[-1] == 1:
        return vectors.abs()
    scale = vectors.detach().abs().amax(-1, keepdim=True).clamp(min=1)
    return scale * torch.linalg.vector_norm(vectors / scale, dim=-1, keepdim=True)
