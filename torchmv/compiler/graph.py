"""Traced graphs that accept inputs of any size, and are compared by their code."""

import copy
import functools
import hashlib
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, GraphModule, Node

from torchmv import devices
from torchmv.compiler import functions, intermediates, pairs, rewrites
from torchmv.compiler.program import UNROLLED_SUMS, Program, fusing_options, options
from torchmv.parallel import collectives

# Below this much work in a step, threads and further buffers cost more than they save.
_THREADED = 2**20
# A normal draw costs about this many additions.
_DRAW = 100
# The fused loop holds two copies of the step, so a graph of more nodes compiles too slowly.
_SHORT_GRAPH = 160


class StepGraph:
    """A graph whose sizes are read from its inputs, ready to be compiled.

    Args:
        graph: its first input is the particles ``(..., N, d)``.
        fixed: sizes that belong to the model, for which the program is specialised.
        leading: how many inputs have sizes that vary between runs.
        tile, height: the position of the input that holds a tile's index, and the rows in a tile.
        most_stored: if given, the graph does not compile unless its arrays of pairs are fused away.
    """

    def __init__(
        self,
        graph: Graph,
        fixed: set[int],
        leading: int,
        tile: int | None,
        height: int,
        most_stored: int | None = None,
    ) -> None:
        graph = copy.deepcopy(graph)
        nodes = rewrites.inputs(graph)
        examples = [node.meta["val"] for node in nodes]
        x = examples[0]
        collectives.keep_in_order(graph)
        self._tiles = None if tile is None or not nodes[tile].users else (nodes[tile], height)
        self.short = len(graph.nodes) <= _SHORT_GRAPH
        large = intermediates.work(graph) + _DRAW * x.numel() >= _THREADED
        self.threads = torch.get_num_threads() if large and devices.runs_cpp(x.device) else 1
        self._most_stored = most_stored
        self.device, self.fixed = x.device, fixed
        fixed = fixed if self._tiles is None else fixed | {height}
        intermediates.store_expensive_values(graph, x.numel() * UNROLLED_SUMS, broadcasts=large)
        self.varying = [
            [dim for dim, size in enumerate(example.shape) if size > 1 and size not in fixed]
            for example in examples[:leading]
        ]
        rewrites.lift_sizes(graph, _size_sources(graph, nodes, self.varying, fixed))
        layout = [
            (v.dtype, str(v.device), [None if k in dims else n for k, n in enumerate(v.shape)])
            for v, dims in zip(examples, self.varying + [[]] * len(examples), strict=False)
        ]
        self._graph = graph
        text = f"{rewrites.code(graph)}{layout}{self.threads}{most_stored is None}"
        self._key = hashlib.sha256(text.encode()).hexdigest()[:24]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StepGraph) and self._key == other._key

    def module(self) -> GraphModule:
        functions.replace_functions(self._graph)
        if self._tiles is not None:
            return pairs.loop_over_tiles(self._graph, *self._tiles)
        return GraphModule(torch.nn.Module(), self._graph)

    def program(self, f: Callable[..., Any]) -> Program:
        # The C++ wrapper frees a view that a loop over tiles still reads.
        wrapped = devices.runs_cpp(self.device) and self._tiles is None
        limits = {"realize_reads_threshold": 64, "realize_cpu_acc_reads_threshold": 64}
        chosen = options(wrapped, self.threads, **limits)
        if self._most_stored is not None:
            chosen |= fusing_options(self._most_stored)
        return Program(f, f"{f.__name__}_{self._key}", chosen)


def _size_sources(
    graph: Graph, nodes: list[Node], varying: list[list[int]], fixed: set[int]
) -> dict[int, Callable[[], Node]]:
    """For each size that may vary, a way to compute it from the shapes of the inputs."""

    def read(node: Node, dim: int) -> Node:
        return graph.call_method("size", (node, dim))

    def product(dims: Sequence[int], factor: int) -> Node:
        result: Any = factor
        for dim in dims:
            result = graph.call_function(operator.mul, (read(nodes[0], dim), result))
        return result

    def successor(node: Node, dim: int) -> Node:
        return graph.call_function(operator.add, (read(node, dim), 1))

    sources: dict[int, Callable[[], Node]] = {}
    shape = nodes[0].meta["val"].shape
    sizes = [(node, dim) for node, dims in zip(nodes, varying, strict=False) for dim in dims]
    for node, dim in sizes:
        sources.setdefault(node.meta["val"].shape[dim], functools.partial(read, node, dim))
    for node, dim in sizes:
        if (size := node.meta["val"].shape[dim]) not in shape and dim == 0:  # p + 1 coefficients
            sources.setdefault(size + 1, functools.partial(successor, node, dim))
    for start in range(len(shape) - 1):  # strides, and particles flattened for a linear layer
        dims = range(start, len(shape) - 1)
        for factor in sorted(fixed | {1}) if set(dims) & set(varying[0]) else ():
            size = factor * math.prod(shape[dim] for dim in dims)
            sources.setdefault(size, functools.partial(product, dims, factor))
    return {size: source for size, source in sources.items() if size not in fixed}


@functools.lru_cache(maxsize=128)
def single_program(graph: StepGraph) -> Program:
    """The program that evaluates ``graph`` once."""
    module = graph.module()

    def single(*inputs: Tensor) -> Any:
        return module(*inputs)

    return graph.program(single)
