"""Pairwise interactions in a compiled step, tile by tile.

The compiler cannot be relied on to keep an N × N array out of memory, and a traced loop over tiles
would be unrolled. So one tile is traced, with its number as an input of the graph: its rows are
gathered, and its means are scattered into zeros. Wherever a value then loses the tile's dimension,
the true value is the sum over all tiles. That also holds for both modes of differentiation, since
they are linear. `loop_over_tiles` builds these sums.

A GPU would need launches for each tile, so there the step is first compiled with `ALL_ROWS`. That
program is used if the compiler has fused every array of pairs into its sum.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, GraphModule, Node

from torchmv import devices
from torchmv.compiler.rewrites import aten, code, value
from torchmv.errors import CompileError
from torchmv.measure.pairwise import Interactions
from torchmv.measure.values import Kernel

# A tile of this height holds all rows, so the step has no loop over tiles.
ALL_ROWS = 2**61 - 1
_FEWEST_ROWS = 61
_MOST_KNOWN = 32
_known_sizes: dict[tuple[str, frozenset[int]], set[int]] = {}


def tile_height(sizes: Iterable[int], x: Tensor) -> int:
    """The rows in a tile: a prime that divides none of ``sizes``, so that shapes reveal tiles."""
    others, fitting = [size for size in sizes if size], devices.tuning(x.device).compiled_tile
    # A program has a fixed height, so one height serves a range of N.
    least = max(_FEWEST_ROWS, 4 ** ((fitting // x.numel()).bit_length() // 2) // 2)
    primes = (n for n in itertools.count(least) if all(n % k for k in range(2, math.isqrt(n) + 1)))
    return next(n for n in primes if all(size % n for size in others))


def sizes_besides_tiles(graph: Graph, other: Callable[[], Graph]) -> set[int]:
    """The sizes in ``graph`` that also occur in the ``other`` trace, with another tile height."""
    key = code(graph), frozenset(_sizes(graph))
    if key not in _known_sizes:
        if len(_known_sizes) == _MOST_KNOWN:
            _known_sizes.clear()
        _known_sizes[key] = _sizes(graph) & _sizes(other())
    return _known_sizes[key]


def _sizes(graph: Graph) -> set[int]:
    examples = map(value, graph.nodes)
    return {size for example in examples if example is not None for size in example.shape}


class TracedInteractions(Interactions):
    """Evaluates a kernel on tile number ``tile`` alone, for a system of ``particles`` rows."""

    def __init__(self, tile: Tensor, height: int, particles: int) -> None:
        super().__init__()
        self.tiled = False
        self._tile, self._height, self._particles = tile, height, particles

    def _evaluate(self, kernel: Kernel, x: Tensor, y: Tensor) -> Tensor:
        count, height = x.shape[-2], self._height
        few = count * y.numel() <= devices.tuning(x.device).untiled_pairs
        if few or not 2 * height < count <= self._particles:
            return super()._evaluate(kernel, x, y)
        rows = self._tile * height + torch.arange(height, device=x.device)
        exists = rows.double() < count  # Comparing floats makes the count an input of the graph.
        rows = rows * exists
        means = super()._evaluate(kernel, x.index_select(-2, rows), y)
        axis = max(x.ndim, y.ndim) - 2
        means = means.where(exists.view(-1, *[1] * (means.ndim - axis - 1)), 0)
        shape = (*means.shape[:axis], count, *means.shape[axis + 1 :])
        return torch.zeros(shape, dtype=means.dtype, device=x.device).index_add(axis, rows, means)


def loop_over_tiles(graph: Graph, tile: Node, height: int) -> GraphModule:
    """Turn ``graph`` into a module that loops over all tiles and ignores its input ``tile``."""
    inside, sums, stages = _classify(graph, tile, height)
    root, result = torch.nn.Module(), Graph()
    copies: dict[Node, Node] = {}
    outside = [node for node in graph.nodes if node not in inside and node not in sums]
    for node in graph.nodes:
        if node.op == "placeholder":
            copies[node] = result.node_copy(node)
    x = next(iter(copies.values()))
    for stage in range(max(stages.values()) + 1):
        for node in outside:
            if stages[node] == stage and node.op not in ("placeholder", "output"):
                copies[node] = result.node_copy(node, copies.__getitem__)
        if wanted := [node for node in sums if stages[node] == stage]:
            body, inputs = _body(graph, tile, wanted, inside)
            root.add_module(f"tile{stage}", body)
            arguments = [copies[node] for node in inputs]
            module = result.get_attr(f"tile{stage}")
            totals = result.call_function(_sum_tiles, (module, height, x, *arguments))
            for index, node in enumerate(wanted):
                copies[node] = result.call_function(operator.getitem, (totals, index))
    result.node_copy(outside[-1], copies.__getitem__)
    return GraphModule(root, result)


def _classify(
    graph: Graph, tile: Node, height: int
) -> tuple[set[Node], list[Node], dict[Node, int]]:
    """The nodes within a tile, those to sum over tiles, and how many loops precede each node."""
    varying, inside = {tile}, {tile}
    sums: list[Node] = []
    stages: dict[Node, int] = {}
    for node in graph.nodes:
        example, sources = value(node), node.all_input_nodes
        stages[node] = max((stages[source] + (source in sums) for source in sources), default=0)
        has_rows = example is not None and any(n and n % height == 0 for n in example.shape)
        if varying.intersection(sources):
            if example is not None and example.is_floating_point() and not has_rows:
                sums.append(node)
            else:
                varying.add(node)
                inside.add(node)
        elif has_rows and node.op == "call_function":
            inside.add(node)
        if node not in inside and node not in sums and inside.intersection(sources):
            raise CompileError("The kernel of mu.interact cannot be tiled. Use compile=False.")
    if any(node.op == "output" for node in inside):
        raise CompileError("The kernel of mu.interact cannot be tiled. Use compile=False.")
    return inside, sums, stages


def _body(
    graph: Graph, tile: Node, wanted: list[Node], inside: set[Node]
) -> tuple[GraphModule, list[Node]]:
    """A module that computes one tile's share of ``wanted``, and its inputs besides the tile."""
    needed = set(wanted)
    for node in reversed(graph.nodes):
        if node in needed and (node in inside or node in wanted):
            needed.update(node.all_input_nodes)
    ordered = [node for node in graph.nodes if node in needed and node is not tile]
    inputs = [node for node in ordered if node not in inside and node not in wanted]
    body = Graph()
    copies = {node: body.placeholder(f"input{k}") for k, node in enumerate([tile, *inputs])}
    for node in ordered:
        if node not in copies:
            copies[node] = body.node_copy(node, copies.__getitem__)
    for node in body.find_nodes(op="call_function", target=aten.index_add.default):
        # The compiler writes invalid C++ where one index both gathers and scatters.
        with body.inserting_before(node):
            node.update_arg(2, body.call_function(aten.abs.default, (node.args[2],)))
    body.output(tuple(copies[node] for node in wanted))
    return GraphModule(torch.nn.Module(), body), inputs


def _sum_tiles(body: GraphModule, height: int, x: Tensor, *inputs: Any) -> tuple[Tensor, ...]:
    # A compiled loop demands inputs that share no memory.
    inputs = tuple(item.clone() if isinstance(item, Tensor) else item for item in inputs)
    first, particles = torch.zeros((), dtype=torch.long, device=x.device), x.shape[-2]

    def add(done: Tensor, tile: Tensor, *totals: Tensor) -> tuple[Tensor, ...]:
        sums = [(a + b).contiguous() for a, b in zip(totals, body(tile, *inputs), strict=True)]
        return done + height, tile + 1, *sums

    zeros = [part.new_zeros(part.shape) for part in body(first, *inputs)]  # only for the shapes
    # The host counts the rows itself, so that the loop's condition does not wait for a GPU.
    done = torch.zeros((), dtype=torch.long, device="cpu")
    return torch.while_loop(lambda done, *_: done < particles, add, (done, first, *zeros))[2:]
