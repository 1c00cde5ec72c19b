"""Tracing and Inductor. Where they fail, callers raise `CompileError`, and "auto" runs eagerly."""

import contextlib
import functools
import logging
import re
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmv._torch.missing import warn_missing


def trace(
    f: Callable[..., Any],
    inputs: Sequence[tuple[Sequence[int], Tensor]],
    decompositions: dict[Any, Callable[..., Any]],
) -> "torch.fx.GraphModule":
    """The ATen graph of ``f``, without computing or allocating anything.

    Each input is a shape, and a tensor whose dtype, device and ``requires_grad`` are to be used.
    """
    from torch._subclasses.fake_tensor import FakeTensorMode
    from torch.fx.experimental.proxy_tensor import make_fx

    with contextlib.ExitStack() as stack:
        log = logging.getLogger(FakeTensorMode.__module__)  # It prints the errors that it raises.
        stack.callback(setattr, log, "disabled", log.disabled)
        log.disabled = True
        stack.enter_context(FakeTensorMode(allow_non_fake_inputs=True))
        fakes = [
            torch.empty(shape, dtype=x.dtype, device=x.device, requires_grad=x.requires_grad)
            for shape, x in inputs
        ]
        zeros = torch.ops.aten._new_zeros_with_same_feature_meta.default
        module = make_fx(f, decomposition_table={zeros: _tangent_zeros, **decompositions})(*fakes)
    for node in module.graph.nodes:
        # Forward mode's symbolic zero has no memory, and a compiled kernel would read it.
        if node.target is torch.ops.aten._efficientzerotensor.default:
            node.target = torch.ops.aten.zeros.default
    return module


def _tangent_zeros(tangent: Tensor, primal: Tensor, *, self_num_batch_dims: int = 0) -> Tensor:
    """Forward mode's zeros in the layout of ``primal``, in a form that allows varying sizes."""
    batch = self_num_batch_dims
    inner = sorted(range(primal.ndim), key=lambda dim: -primal.stride()[dim])
    zeros = primal.new_zeros([*tangent.shape[:batch], *(primal.shape[dim] for dim in inner)])
    return zeros.permute([*range(batch), *(batch + inner.index(k) for k in range(primal.ndim))])


def operator(name: str, overload: str = "default") -> Any:
    """A private ATen operation. If it is missing, this gives an object that matches no node."""
    return getattr(getattr(torch.ops.aten, name, None), overload, object())


def mutates(op: Any) -> bool:
    """Whether a graph node's target writes to an argument."""
    return hasattr(op, "_schema") and op._schema.is_mutable


def size_arguments(op: Any) -> list[int]:
    """The positions of those arguments of an ATen operation that are sizes."""
    if (schema := getattr(op, "_schema", None)) is None:
        return []
    sizes = re.findall(r"SymInt\S* (\w+)", str(schema))
    return [index for index, arg in enumerate(schema.arguments) if arg.name in sizes]


def mark_dynamic(x: Tensor, dims: Sequence[int]) -> None:
    """Ask for one program for all sizes in ``dims``. Without it, a second size recompiles."""
    mark = getattr(torch._dynamo, "maybe_mark_dynamic", None)
    if mark is None:
        warn_missing("maybe_mark_dynamic")
    elif dims:
        mark(x, list(dims))


def inductor_options(**wanted: Any) -> dict[str, Any]:
    """Those of the ``wanted`` options that this PyTorch knows; ``cpp__x`` stands for ``cpp.x``."""
    try:
        from torch._inductor import list_options
    except ImportError:
        warn_missing("the list of Inductor's options")
        return {}
    known = set(list_options())
    options = {name.replace("__", "."): value for name, value in wanted.items()}
    return {name: value for name, value in options.items() if name in known}


def is_intercepted() -> bool:
    """Whether a function mode, which `torch.compile` would trace, is on. A device is not one."""
    modes: list[Any] = getattr(torch.overrides, "_get_current_function_mode_stack", list)()
    return any(type(mode).__name__ != "DeviceContext" for mode in modes)


def is_from_compiler(error: Exception) -> bool:
    """Whether `torch.compile` raised ``error`` while compiling, and not a program while running."""
    return type(error).__module__.startswith(("torch._", "torch.fx"))


def store_operation() -> Callable[[Tensor], Tensor] | None:
    """An identity that makes the compiler store its operand. Without it, programs are slower."""
    try:
        import torch._inductor.test_operators

        return torch.ops._inductor_test.realize.default
    except (ImportError, AttributeError):
        warn_missing("Inductor's operation realize")
        return None


@functools.cache
def loop_buffer_pass() -> Any:
    """A compiler pass that stops a loop's body from allocating buffers that fusion has removed.

    The memory planner looks for them in the outer graph alone. Without it, programs are slower.
    """

    def share_removed_buffers(graph: Any, nodes: Any) -> None:
        if (parent := getattr(graph, "parent", None)) is not None:
            parent.removed_buffers |= graph.removed_buffers
            graph.removed_buffers = parent.removed_buffers

    if (ours := _scheduler_pass("torchmv-loops-1", share_removed_buffers)) is not None:
        _keep_threads_outermost(ours)
    return ours


def small_buffers_pass(most: int) -> Any:
    """A compiler pass that fails if a program would store an array of pairs; None if there is none.

    Such an array has more than ``most`` elements, or grows with the square of a size. A failure is
    never cached, so a program that comes from the disk has passed too.
    """

    def refuse_large_buffers(graph: Any, nodes: Any) -> None:
        for node in nodes:
            fused = {each.get_name() for each in node.get_nodes()}
            for buffer in node.get_outputs():
                if buffer.node.has_tensor_output() and {u.get_name() for u in buffer.users} - fused:
                    size = buffer.node.get_numel()
                    squared = any(size.as_poly(n).degree() > 1 for n in size.free_symbols)
                    if squared or (size.is_number and size > most):
                        raise MemoryError("The program would store an array of pairs.")

    return _scheduler_pass("torchmv-small-buffers-1", refuse_large_buffers)


def _scheduler_pass(name: str, visit: Callable[[Any, Any], None]) -> Any:
    """A pass that shows ``visit`` the graph and its fused nodes, or None if PyTorch has none."""
    try:
        from torch._inductor import custom_graph_pass
        from torch._inductor.virtualized import V
    except ImportError:
        warn_missing("Inductor's passes")
        return None
    # Older versions take any callable.
    base: Any = getattr(custom_graph_pass, "CustomSchedulerPass", object)

    class Visit(base):
        def __call__(self, nodes: Any) -> Any:
            visit(V.graph, nodes)
            return nodes

        def __reduce__(self) -> tuple[Any, ...]:  # The disk cache pickles the pass for its key.
            return str, (name,)

        def uuid(self) -> str:
            return name

    return Visit()


def _keep_threads_outermost(marker: Any) -> None:
    """In compilations that have the pass ``marker``, never start threads for each particle.

    Inductor counts a vectorised loop over a few coordinates, and the loop over particles around it,
    as no work. It then parallelises a short inner sum instead, which is thirty times slower.
    """
    try:
        from torch._inductor import config
        from torch._inductor.codegen.cpp import LoopNest, ParallelDepth

        original: Any = LoopNest.max_parallel_depth
    except (ImportError, AttributeError):
        return

    def corrected(nest: Any) -> Any:
        depth = original(nest)
        outer = (nest.loops or [])[: depth.start_depth]
        if type(config._post_fusion_custom_pass) is not type(marker):
            return depth
        if any(not loop.size.is_Integer for loop in outer):
            return ParallelDepth(parallel_depth=len(outer), start_depth=0)
        return depth

    LoopNest.max_parallel_depth = corrected  # type: ignore[method-assign, assignment]
