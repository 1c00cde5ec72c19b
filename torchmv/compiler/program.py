"""Functions as compiled programs, which PyTorch also caches on disk."""

import contextlib
import types
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.errors import CompileError
from torchmv.outer_modes import full_precision

# Sums of fewer terms, such as those over coordinates, are unrolled.
UNROLLED_SUMS = 8


class Program:
    """A compiled function, with the dimensions of its inputs whose sizes may vary."""

    def __init__(self, f: Callable[..., Any], name: str, options: dict[str, Any]) -> None:
        # `torch.compile` keeps a bounded cache for each code object, so each program gets its own.
        code = f.__code__.replace(co_name=name)
        own = types.FunctionType(code, f.__globals__, name, f.__defaults__, f.__closure__)
        # The disk cache accepts a loop only if it is marked. The name becomes part of the key.
        marked = {"torch.ops.higher_order.while_loop": name}
        options = options | _torch.inductor_options(unsafe_marked_cacheable_functions=marked)
        self._compiled = torch.compile(own, fullgraph=True, options=options)
        self._failure: CompileError | None = None
        self.verified: set[Hashable] = set()

    def __call__(self, inputs: Sequence[Tensor], varying: Sequence[Sequence[int]]) -> Any:
        """Run it, compiling first if need be. A failure to compile raises `CompileError`."""
        if self._failure is not None:
            raise self._failure
        # Use fresh tensors, or the compiler would guard on a view's base and on requires_grad.
        inputs = [value.data for value in inputs]
        for tensor, dims in zip(inputs, varying, strict=False):
            _torch.mark_dynamic(tensor, dims)
        try:
            # Turn autocast off, since the trace already contains its casts.
            with torch.no_grad(), full_precision(inputs[0].device):
                return self._compiled(*inputs)
        except Exception as error:
            if not _torch.is_from_compiler(error):
                raise
            self._failure = failure("torch.compile failed", error)
            raise self._failure from error


@contextlib.contextmanager
def failing_as(what: str) -> Iterator[None]:
    """Turn the block's errors into a `CompileError`, on which "auto" and "prefer" run eagerly."""
    try:
        yield
    except (CompileError, MemoryError):
        raise
    except Exception as error:
        raise failure(what, error) from error


def failure(what: str, error: Exception) -> CompileError:
    """A `CompileError` with the first line of its cause."""
    cause = (str(error).strip().splitlines() or [""])[0][:300]
    return CompileError(f"{what} ({type(error).__name__}: {cause}). compile=False avoids it.")


def options(wrapped: bool, threads: int, **more: Any) -> dict[str, Any]:
    """The compiler's options; ``wrapped`` asks for a wrapper in C++ instead of Python."""
    if torch.__version__ < "2.13":  # The memory planner of 2.9 fails on some loops.
        more["allow_buffer_reuse"] = False
    return _torch.inductor_options(
        cpp_wrapper=wrapped,  # a loop in C++, and cheaper calls
        cpp__threads=threads,
        cpp__vec_isa_ok=True,  # probing the compiler takes ten seconds
        cpp__enable_tiling_heuristics=False,  # they prevent vectorisation if d > 1
        _post_fusion_custom_pass=_torch.loop_buffer_pass(),
        cpp__enable_floating_point_contract_flag="fast",  # fused multiply-adds
        max_fusion_size=1000,
        cpp__max_horizontal_fusion_size=1000,
        unroll_reductions_threshold=UNROLLED_SUMS,
        assert_indirect_indexing=False,
        size_asserts=False,
        deterministic=True,  # On a GPU, timing would otherwise choose the order of a sum.
        **more,
    )


def fusing_options(most_stored: int) -> dict[str, Any]:
    """Further options, with which a program recomputes values of pairs and refuses to store any."""
    check = _torch.small_buffers_pass(most_stored)
    found = _torch.inductor_options(
        _post_fusion_custom_pass=check,
        realize_opcount_threshold=1000,
        realize_acc_reads_threshold=64,
    )
    if found.get("_post_fusion_custom_pass") is None:
        raise CompileError("This version of PyTorch does not show which arrays a program stores.")
    return found


def dense(values: Tensor) -> Tensor:
    """``values`` with standard strides, even for a size of 1, as other strides would recompile."""
    return values.contiguous().view(-1).view(values.shape)
