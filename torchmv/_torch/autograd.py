"""Reading autograd's graph, and running it inside a coefficient or a backward pass."""

import contextlib
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchmv._torch.tensors import is_transformed


def in_transform() -> bool:
    """Whether a `torch.func` transform is running; True if that is unknown."""
    return getattr(torch._C._functorch, "peek_interpreter_stack", object)() is not None


def in_dual_level() -> bool:
    """Whether the caller is differentiating in forward mode; True if that is unknown."""
    return getattr(forward_ad, "_current_level", 0) >= 0


def in_forward_mode() -> bool:
    """Whether the innermost running transform is `torch.func.jvp`; False if that is unknown."""
    try:
        innermost = torch._C._functorch.peek_interpreter_stack()
        return innermost is not None and innermost.key() == torch._C._functorch.TransformType.Jvp
    except AttributeError:
        return False


@contextlib.contextmanager
def nested_autograd() -> Iterator[None]:
    """Allow ``requires_grad_`` inside a transform, for a force that `autograd.grad` computes."""
    functorch = torch._C._functorch
    allow = getattr(functorch, "set_inplace_requires_grad_allowed", lambda allowed: None)
    before = getattr(functorch, "get_inplace_requires_grad_allowed", bool)()
    allow(True)
    try:
        yield
    finally:
        allow(before)


@contextlib.contextmanager
def without_saved_tensor_hooks() -> Iterator[None]:
    """Hide the block from a caller's `torch.utils.checkpoint`, which counts the saved tensors."""
    autograd: Any = torch._C._autograd
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(AttributeError, TypeError):
            while (hooks := autograd._top_saved_tensors_default_hooks(False)) is not None:
                autograd._pop_saved_tensors_default_hooks()
                stack.callback(autograd._push_saved_tensors_default_hooks, *hooks)
        yield


_scripts: weakref.WeakSet[Any] = weakref.WeakSet()


def note_scripts(scripts: Iterable[Any]) -> None:
    """Make TorchScript modules and functions known to `unoptimised_scripts`."""
    _scripts.update(scripts)


def unoptimised_scripts() -> contextlib.AbstractContextManager[None]:
    """Run TorchScript one operation at a time, since its optimised plans drop tangents.

    If the plans cannot be discarded, the check of the diffusion's derivative refuses the model.
    """
    for script in _scripts:
        with contextlib.suppress(AttributeError, RuntimeError):
            functions = [script]
            if isinstance(script, torch.jit.ScriptModule):
                functions = list(map(script._c._get_method, script._c._method_names()))
            for function in functions:
                function._debug_flush_compilation_cache()
    return torch.jit.optimized_execution(False) if _scripts else contextlib.nullcontext()


def with_sources(
    f: Callable[[], list[Tensor]], inputs: Sequence[Tensor], known: Sequence[Tensor]
) -> tuple[list[Tensor], list[weakref.ref[Tensor]] | None]:
    """Return ``f()``, and the tensors besides its ``inputs`` to which its gradients flow.

    These are leaves, or ``known`` tensors that were computed before the call. The list is None if
    gradients reach any other earlier result, if a transform is running, or if the graph is hidden.
    """
    marker = torch.ones((), device="cpu", requires_grad=True).neg().grad_fn
    older = {(x.grad_fn, x.output_nr): x for x in (*known, *inputs) if x.grad_fn is not None}
    outputs = f()
    if any(is_transformed(x) or forward_ad.unpack_dual(x).tangent is not None for x in outputs):
        return outputs, None
    pending: list[Any] = [(value.grad_fn, value.output_nr) for value in outputs]
    seen, sources = {None}, {}
    try:
        while pending:
            node, _ = edge = pending.pop()
            if (source := older.get(edge, getattr(node, "variable", None))) is not None:
                sources[id(source)] = weakref.ref(source)
            elif node not in seen:
                if node._sequence_nr() < marker._sequence_nr():  # type: ignore[union-attr]
                    return outputs, None
                seen.add(node)
                pending.extend(node.next_functions)
    except AttributeError:
        return outputs, None
    return outputs, [source for key, source in sources.items() if key not in map(id, inputs)]


def leaves(values: Sequence[Tensor], needed: Sequence[bool]) -> list[Tensor]:
    """Detached ``values``, of which those that are ``needed`` require a gradient."""
    return [value.detach().requires_grad_(flag) for value, flag in zip(values, needed, strict=True)]


def local_gradients(
    outputs: Sequence[Tensor | None],
    seeds: Sequence[Tensor | None],
    sources: Sequence[Tensor],
    create_graph: bool = False,
) -> tuple[Tensor | None, ...]:
    """`autograd.grad` with the ``sources`` taken as independent, and without side effects on them.

    No gradient passes from one source to another from which it was computed, and their hooks are
    not called, since the caller hands these gradients on to the real backward pass.
    """
    used: list[Any] = [
        (output, seed)
        for output, seed in zip(outputs, seeds, strict=True)
        if output is not None and seed is not None and output.requires_grad
    ]
    if not used or not sources:
        return (None,) * len(sources)
    with contextlib.ExitStack() as stack:
        for source in sources:
            if source.grad_fn is not None:
                stack.enter_context(source.grad_fn.register_prehook(lambda g: (None,) * len(g)))
            if hooks := getattr(source, "_backward_hooks", None):
                stack.callback(hooks.update, dict(hooks))
                hooks.clear()
            if source.retains_grad:
                stack.callback(setattr, source, "grad", source.grad)
        results, weights = zip(*used, strict=True)
        # The graph is retained, since the pass may cross a part of the caller's graph.
        return torch.autograd.grad(results, sources, weights, True, create_graph, allow_unused=True)


def global_module_hooks() -> list[dict[int, Any]]:
    """The tables of the hooks that run around the call of every `nn.Module`."""
    names = ("_global_forward_hooks", "_global_forward_pre_hooks")
    return [getattr(torch.nn.modules.module, name, {}) for name in names]
