"""What kind of tensor something is, and how to reach its values."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

try:
    from torch._subclasses.fake_tensor import is_fake as _is_fake
except ImportError:

    def _is_fake(x: object) -> bool:  # type: ignore[misc]
        return type(x).__name__ == "FakeTensor"


def has_values(x: Tensor) -> bool:
    """False for meta and fake tensors, which have a shape and a device but no numbers."""
    return not (x.is_meta or _is_fake(x))


def is_transformed(x: Tensor) -> bool:
    """Whether ``x`` belongs to a running `torch.func` transform."""
    return torch.func.debug_unwrap(x) is not x


def unwrapped(x: Tensor) -> Tensor:
    """The values under all `torch.func` transforms. Each `vmap` adds a dimension to them."""
    return torch.func.debug_unwrap(x)


def any_set(flags: Tensor) -> bool:
    """Whether any of ``flags`` is true. Under `vmap`, the whole batch is searched."""
    if not is_transformed(flags):
        return bool(flags.any())
    with plain_tensors():
        return bool(unwrapped(flags).any())


def needs_gradient(x: object) -> bool:
    """Whether ``x`` is a tensor that a backward pass may reach, also from outside a transform."""
    with without_function_modes():
        while isinstance(x, Tensor) and not x.requires_grad and is_transformed(x):
            x = torch.func.debug_unwrap(x, recurse=False)
        return isinstance(x, Tensor) and x.requires_grad


def is_ordinary(x: Tensor) -> bool:
    """Whether ``x`` is a dense tensor with memory of its own that can be read and written."""
    plain = type(x) in (Tensor, torch.nn.Parameter) and not is_transformed(x)
    is_batched = getattr(torch._C._functorch, "is_legacy_batchedtensor", lambda _: False)
    plain = plain and not is_batched(x)
    return plain and x.layout is torch.strided and not (x.is_meta or x.is_nested or x.is_quantized)


def sparse_entries(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, columns and values of a sparse matrix. A place may occur several times.

    The public way sorts the entries first, and only it passes gradients on.
    """
    # Forward mode wraps a sparse tensor that is computed within it, but gives it no tangent.
    matrix = unwrapped(matrix) if not matrix.requires_grad else matrix
    with plain_tensors() if has_values(matrix) else contextlib.nullcontext():
        matrix = matrix if matrix.is_sparse else matrix.to_sparse_coo()
        if matrix.requires_grad or not hasattr(matrix, "_values"):
            matrix = matrix.coalesce()
            return *matrix.indices().unbind(), matrix.values()  # type: ignore[return-value]
        return *matrix._indices().unbind(), matrix._values()  # type: ignore[return-value]


def version(x: Tensor) -> int | None:
    """A count of the writes to ``x``, or None for an inference tensor, which keeps none."""
    try:
        return x._version
    except (AttributeError, RuntimeError):
        return None


def without_function_modes() -> contextlib.AbstractContextManager[None]:
    """Hide the block's calls from every `TorchFunctionMode`."""
    return getattr(torch._C, "DisableTorchFunction", contextlib.nullcontext)()


@contextlib.contextmanager
def plain_tensors() -> Iterator[None]:
    """Hide the block's operations from tracing, fake tensors and `torch.func` transforms."""
    with contextlib.ExitStack() as stack:
        for name in ("DisableTorchFunction", "_DisableTorchDispatch", "_DisableFuncTorch"):
            stack.enter_context(getattr(torch._C, name, contextlib.nullcontext)())
        yield


@contextlib.contextmanager
def without_autocast_cache() -> Iterator[None]:
    """Keep autocast from handing the weights that it casts in the block to later code."""
    cached = torch.is_autocast_cache_enabled()
    active = torch.is_autocast_enabled("cpu") or torch.is_autocast_enabled("cuda")
    torch.set_autocast_cache_enabled(cached and not active)
    try:
        yield
    finally:
        torch.set_autocast_cache_enabled(cached)
