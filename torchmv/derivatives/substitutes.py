"""Functions written in elementary operations, for use under forward-mode differentiation.

PyTorch's own forward rules for them treat saved values, such as a mean or an LU factorisation, as
constants. The gradient of a loss through Milstein's terms would then be wrong without an error.
For `cholesky_inverse` the forward rule itself is wrong, and `glu`'s has no gradient.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchmv import _torch
from torchmv.derivatives.roots import Rules


def _standardised(x: Tensor, dims: Sequence[int], eps: float) -> Tensor:
    centred = x - x.mean(tuple(dims), keepdim=True)
    return centred * (centred.square().mean(tuple(dims), keepdim=True) + eps).rsqrt()


def _affine(x: Tensor, weight: Tensor | None, bias: Tensor | None) -> Tensor:
    x = x if weight is None else x * weight
    return x if bias is None else x + bias


def _layer_norm(
    x: Tensor,
    normalized_shape: Any,
    weight: Any = None,
    bias: Any = None,
    eps: float = 1e-5,
    *_: Any,
) -> Tensor:
    return _affine(_standardised(x, range(-len(normalized_shape), 0), eps), weight, bias)


def _channel_norm(
    x: Tensor,
    running_mean: Any = None,
    running_var: Any = None,
    weight: Any = None,
    bias: Any = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
    use_input_stats: bool = False,
) -> Tensor:
    """Batch or instance normalisation. A derivative leaves the running statistics alone."""

    def by_channel(values: Any) -> Any:
        return None if values is None else values.view(-1, *[1] * (x.ndim - 2))

    if training or use_input_stats:
        x = _standardised(x, [0] * training + [*range(2, x.ndim)], eps)
    else:
        x = (x - by_channel(running_mean)) * (by_channel(running_var) + eps).rsqrt()
    return _affine(x, by_channel(weight), by_channel(bias))


def _solve(A: Tensor, B: Tensor, left: bool = True) -> Tensor:
    inverse = torch.linalg.inv_ex(A).inverse
    if not left:
        return B @ inverse
    is_vector = B.ndim == 1 or B.shape == A.shape[:-1]
    return (inverse @ B.unsqueeze(-1)).squeeze(-1) if is_vector else inverse @ B


def _solve_ex(A: Tensor, B: Tensor, left: bool = True, **more: Any) -> Any:
    plain = torch.linalg.solve_ex(A, B, left=left, **more)
    return type(plain)((_solve(A, B, left), plain.info))


def _tensorsolve(A: Tensor, B: Tensor, dims: Sequence[int] | None = None) -> Tensor:
    A = A.movedim(tuple(dims), tuple(range(-len(dims), 0))) if dims else A
    return _solve(A.reshape(B.numel(), -1), B.flatten()).view(A.shape[B.ndim :])


def _factors(A: Tensor) -> Tensor:
    """Numbers whose product is the determinant. Small matrices may also be singular."""
    if A.shape[-1] == 1:
        return A[..., 0]
    if A.shape[-1] == 2:
        return A[..., 0, :1] * A[..., 1, 1:] - A[..., 0, 1:] * A[..., 1, :1]
    if A.shape[-1] == 3:
        return (torch.linalg.cross(A[..., 0, :], A[..., 1, :]) * A[..., 2, :]).sum(-1, keepdim=True)
    permutation, _, upper = torch.linalg.lu(A)
    sign = torch.linalg.det(permutation.detach()).unsqueeze(-1)
    return torch.cat([sign, upper.diagonal(0, -2, -1)], -1)


def _slogdet(A: Tensor) -> Any:
    factors = _factors(A)
    result: Any = torch.return_types.linalg_slogdet  # type: ignore[attr-defined]
    return result((factors.sign().prod(-1), factors.abs().log().sum(-1)))


def _cholesky_inverse(factor: Tensor, upper: bool = False) -> Tensor:
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.cholesky_solve(identity, factor, upper)


def _glu(x: Tensor, dim: int = -1) -> Tensor:
    values, gates = x.chunk(2, dim)
    return values * gates.sigmoid()


def _sparse_product(a: Tensor, b: Tensor, *reduce: str, **named: str) -> Any:
    """PyTorch 2.9 fails in `torch.sparse.mm` here. The two differ only in the gradient of a."""
    plain = b.layout is torch.strided and not (reduce or named or _torch.needs_gradient(a))
    return torch.mm(a, b) if plain else None


SUBSTITUTES: Rules = {
    **dict.fromkeys((functional.layer_norm, torch.layer_norm), _layer_norm),
    **dict.fromkeys((functional.batch_norm, functional.instance_norm), _channel_norm),
    **dict.fromkeys((torch.det, Tensor.det, torch.linalg.det), lambda A: _factors(A).prod(-1)),
    **dict.fromkeys((torch.slogdet, Tensor.slogdet, torch.linalg.slogdet), _slogdet),
    **dict.fromkeys((torch.logdet, Tensor.logdet), lambda A: _slogdet(A)[1]),
    **dict.fromkeys((torch.cholesky_inverse, Tensor.cholesky_inverse), _cholesky_inverse),
    torch.linalg.solve: _solve,
    torch.linalg.solve_ex: _solve_ex,
    torch.linalg.tensorsolve: _tensorsolve,
    functional.glu: _glu,
    torch.sparse.mm: _sparse_product,
}
