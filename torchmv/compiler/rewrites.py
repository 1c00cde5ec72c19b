"""Rewrites of a traced graph that keep its value and let one program serve many runs."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, GraphModule, Node

from torchmv import _torch

aten = torch.ops.aten

# Operations that take a Python number, and the overloads that take a tensor in its place.
_TENSOR_OVERLOADS = {
    **{
        getattr(getattr(aten, name), overload): getattr(aten, name).Tensor
        for name in ("add", "sub", "mul", "div", "rsub", "remainder", "fmod")
        + ("lt", "le", "gt", "ge", "eq", "ne")
        for overload in ("Scalar", "Tensor")
    },
    **{
        getattr(aten, name).default: getattr(aten, name).Tensor
        for name in ("clamp", "clamp_min", "clamp_max")
    },
    aten.masked_fill.Scalar: aten.masked_fill.Tensor,
    aten.pow.Scalar: aten.pow.Tensor_Tensor,
    aten.pow.Tensor_Scalar: aten.pow.Tensor_Tensor,
}
# Operations that fill a tensor with a Python number, and the place of that number.
_FILLS = {
    aten.scalar_tensor.default: 0,
    aten.full.default: 1,
    aten.full_like.default: 1,
    aten.fill.Scalar: 1,
}
_NEW = {
    aten.new_empty.default: (0,),
    aten.new_zeros.default: (0,),
    aten.new_ones.default: (1,),
    aten.new_full.default: (),
}


def inputs(graph: Graph) -> list[Node]:
    return [node for node in graph.nodes if node.op == "placeholder"]


def value(node: Any) -> Tensor | None:
    """A tensor with the shape and dtype of a node's result."""
    example = node.meta.get("val") if isinstance(node, Node) else None
    return example if isinstance(example, Tensor) else None


def add_input(graph: Graph, name: str, example: Tensor) -> Node:
    """Append an input to the graph."""
    with graph.inserting_after(inputs(graph)[-1]):
        node = graph.placeholder(name)
    node.meta["val"] = example
    return node


def simplify(graph: Graph) -> None:
    """Remove dead code and repeated operations, which arise as derivatives repeat a coefficient."""
    known: dict[Any, Node] = {}
    for node in list(graph.nodes):
        if node.op not in ("call_function", "get_attr"):
            continue
        if node.target in _NEW and (example := value(node)) is not None:
            # These read only the dtype and device of a tensor, which should not count as a use.
            node.args = node.args[1], *_NEW[node.target], *node.args[2:]
            node.target = aten.full.default
            node.kwargs = {"dtype": example.dtype, "device": example.device}
        if node.target is aten.alias.default or _keeps_shape(node):
            same = node.args[0]
        else:
            same = known.setdefault((node.target, repr(node.args), repr(node.kwargs)), node)
        if isinstance(same, Node) and same is not node:
            node.replace_all_uses_with(same)
    graph.eliminate_dead_code(lambda node: node.op in ("placeholder", "output"))


def _keeps_shape(node: Node) -> bool:
    if node.target not in (aten.view.default, aten.expand.default):
        return False
    before, after = value(node.args[0]), value(node)
    return before is not None and after is not None and before.shape == after.shape


def lift_tensors(module: GraphModule) -> list[Tensor]:
    """Turn the tensors that the graph captured into inputs, and return them."""
    captured: list[Tensor] = []
    for node in [node for node in module.graph.nodes if node.op == "get_attr"]:
        tensor = operator.attrgetter(str(node.target))(module)
        if any(user.target is aten.lift_fresh_copy.default for user in node.users):
            tensor = tensor.clone()  # It may share its memory with a NumPy array.
        node.replace_all_uses_with(add_input(module.graph, f"captured{len(captured)}", tensor))
        module.graph.erase_node(node)
        captured.append(tensor)
    for node in module.graph.nodes:
        if node.target is aten.lift_fresh_copy.default:
            node.target = aten.clone.default
    return captured


def lift_numbers(graph: Graph, device: torch.device) -> Tensor:
    """Turn Python numbers into entries of one new input, and return it."""
    numbers: list[float] = []
    source = add_input(graph, "numbers", torch.empty(0))

    def lift(number: Any, like: Tensor) -> Any:
        if not isinstance(number, int | float):
            return number
        numbers.append(number)
        entry = graph.call_function(aten.select.int, (source, 0, len(numbers) - 1))
        if like.dtype == torch.float64:
            return entry
        return graph.call_function(_torch.operator("_to_copy"), (entry,), {"dtype": like.dtype})

    for node in list(graph.nodes):
        operands = [*map(value, node.args), value(node)]
        like = next((v for v in operands if v is not None and v.is_floating_point()), None)
        # PyTorch keeps a number in float32 beside a half-precision tensor, whose range is small.
        if like is None or like.device != device or like.dtype.itemsize < 4:
            continue
        with graph.inserting_before(node):
            if node.target in _FILLS and (result := value(node)) is not None:
                if result.is_floating_point():
                    fill = lift(node.args[_FILLS[node.target]], result)
                    if isinstance(fill, Node):
                        node.target, node.kwargs = aten.expand_copy.default, {}
                        node.args = fill, list(result.shape)
            elif node.target in _TENSOR_OVERLOADS and not _is_plain_power(node):
                count = 3 if node.target in (aten.clamp.default, aten.masked_fill.Scalar) else 2
                if len(node.args) > count:  # The overload for tensors takes alpha only by name.
                    node.kwargs = {"alpha": node.args[count]}
                node.args = tuple(lift(arg, like) for arg in node.args[:count])
                node.target = _TENSOR_OVERLOADS[node.target]
    source.meta["val"] = torch.tensor([*numbers, 0.0], dtype=torch.float64).to(device)
    return source.meta["val"]


def _is_plain_power(node: Node) -> bool:
    """x³ and √x compile to products and roots, which a variable exponent would prevent."""
    exponent = node.args[1] if node.target is aten.pow.Tensor_Scalar else None
    return isinstance(exponent, int | float) and (exponent % 1 == 0 or abs(exponent) == 0.5)


def lift_sizes(graph: Graph, sizes: dict[int, Callable[[], Node]]) -> None:
    """Replace each of the constant ``sizes`` in the graph by a size read from the inputs.

    This changes nothing for the traced shapes. Another run shares the program only if its own
    trace gives the same code, so a size that equals an unrelated number does no harm.
    """
    first = next(node for node in graph.nodes if node.op != "placeholder")
    made: dict[int, Node] = {}

    def lift(arg: Any) -> Any:
        if isinstance(arg, list | tuple):
            return [lift(item) for item in arg]
        if type(arg) is not int or arg not in sizes:
            return arg
        if arg not in made:
            with graph.inserting_before(first):
                made[arg] = sizes[arg]()
        return made[arg]

    for node in list(graph.nodes):
        counts = getattr(node.target, "overloadpacket", None) is aten.arange
        sized = [] if node.target is aten.select.int else _torch.size_arguments(node.target)
        for index in range(len(node.args)):
            if counts or index in sized:
                node.update_arg(index, lift(node.args[index]))


def code(graph: Graph) -> str:
    """The graph as text, free of the names that tracing happened to give."""
    names = {node: f"%{index}" for index, node in enumerate(graph.nodes)}
    return "\n".join(
        f"{node.op if node.op != 'call_function' else node.target}"
        f"{torch.fx.map_arg((node.args, node.kwargs), names.__getitem__)}"
        for node in graph.nodes
    )
