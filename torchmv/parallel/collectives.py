"""Sums and concatenations over shards that support forward-mode derivatives, `vmap` and tracing."""

from collections.abc import Callable
from contextvars import ContextVar, copy_context
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph

from torchmv import _torch, memory
from torchmv.parallel.shards import Shards, padded

# A compiled program cannot hold Python objects, so its collectives call the function set here.
transport: ContextVar[Callable[[Tensor, str, int], Tensor]] = ContextVar("transport")


def with_transport(send: Callable[..., Tensor], f: Callable[..., Any], *args: Any) -> Any:
    """Call ``f(*args)``, and let its compiled programs carry out collectives with ``send``."""
    context = copy_context()
    context.run(transport.set, send)
    return context.run(f, *args)


def communicating(shards: Shards, f: Callable[..., Any], *args: Any) -> Any:
    """Call ``f(*args)``, and let its compiled programs communicate between the ``shards``."""
    errors: list[BaseException] = []

    def noting_errors(values: Tensor, kind: str, rows: int) -> Tensor:
        try:
            return send(shards, values, kind)
        except BaseException as error:
            errors.append(error)
            raise

    try:
        return with_transport(noting_errors, f, *args)
    except Exception:
        if not errors:
            raise
    raise errors[0]  # On its way through C++, the error has lost its type and its text.


def add(shards: Shards, partial: Tensor) -> Tensor:
    """The sum of every process's ``partial``."""
    return _Linear.apply(partial, _Message(shards, "add", 0))


def join(shards: Shards, rows: Tensor) -> Tensor:
    """Every process's ``rows`` ``(..., n, k)``, as ``(..., N, k)``."""
    return _Linear.apply(rows, _Message(shards, "join", shards.total))


def stack(shards: Shards, row: Tensor) -> Tensor:
    """Every process's one ``row`` ``(..., 1, k)``, as ``(..., processes, k)``."""
    return _Linear.apply(row, _Message(shards, "stack", len(shards.counts)))


def send(shards: Shards, values: Tensor, kind: str) -> Tensor:
    """Carry out `add`, `join` or `stack`, by its name, on a plain tensor."""
    if kind == "add":
        return shards.processes.reduce(values)
    counts = shards.counts if kind == "join" else (1,) * len(shards.counts)
    rows = values.movedim(-2, 0)
    memory.require(
        2 * len(counts) * max(counts) * rows[0].nbytes,
        f"all {sum(counts):,} atoms on one process",
        "A general kernel, mu.atoms, mu.cdf and mu.quantile need them. Use mu.expect or a "
        "Separable kernel, or fewer particles.",
        values.device,
    )
    parts = shards.processes.stack(padded(rows, max(counts)))
    kept = [part[:count].movedim(0, -2) for part, count in zip(parts, counts, strict=True)]
    return torch.cat(kept, -2).contiguous()


def blank(values: Tensor, kind: str, rows: int) -> Tensor:
    """Zeros in the shape of what `send` gives; a join or a stack has ``rows`` rows."""
    shape = values.shape if kind == "add" else (*values.shape[:-2], rows, values.shape[-1])
    return values.new_zeros(shape)


@torch.library.custom_op("torchmv::collective", mutates_args=())
def _collective(values: Tensor, after: list[Tensor], kind: str, rows: int) -> Tensor:
    """`send` as a node of a graph. ``after`` is not read: see `keep_in_order`."""
    return transport.get()(values, kind, rows)


_collective.register_fake(lambda values, after, kind, rows: blank(values, kind, rows))


def keep_in_order(graph: Graph) -> None:
    """Make each collective depend on the one before.

    A compiler orders independent operations by their sizes, which differ between the shards.
    """
    nodes = [node for node in graph.nodes if node.target is torch.ops.torchmv.collective.default]
    for earlier, later in zip(nodes, nodes[1:], strict=False):
        later.update_arg(1, [earlier])


class _Message:
    """The arguments of a collective. They are not a tuple, which `torch.func` would flatten."""

    def __init__(self, shards: Shards, kind: str, rows: int) -> None:
        self.shards, self.kind, self.rows = shards, kind, rows


class _Linear(torch.autograd.Function):
    """A collective is linear and ignores leading dimensions, so it is its own derivative."""

    @staticmethod
    def forward(values: Tensor, message: _Message) -> Tensor:
        if _torch.has_values(values):
            return send(message.shards, values, message.kind)
        return _collective(values, [], message.kind, message.rows)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message = inputs[1]

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _Linear.apply(tangents[0], ctx.message)

    @staticmethod
    def vmap(info: Any, dims: Any, values: Tensor, message: _Message) -> tuple[Tensor, int]:
        return _Linear.apply(values.movedim(dims[0], 0), message), 0

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise NotImplementedError(
            "Gradients do not pass through a sharded measure. Differentiate a run in one process."
        )
