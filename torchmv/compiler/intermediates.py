"""Estimate the cost of a step, and choose the intermediate values that are worth storing."""

from torch.fx import Graph, Node

from torchmv import _torch
from torchmv.compiler.rewrites import aten, value

_SLOW = (aten.sin, aten.cos, aten.tan, aten.atan, aten.atan2, aten.erf, aten.expm1, aten.cosh)
_MODERATE = (aten.div, aten.mean, aten.sqrt, aten.rsqrt, aten.reciprocal, aten.exp, aten.log)
_BROADCAST = 16
_SLOW_COST = 30


def work(graph: Graph) -> int:
    """The approximate cost of the graph, counted in additions."""
    total = 0
    for node in graph.nodes:
        example, packet = value(node), getattr(node.target, "overloadpacket", None)
        if example is not None and packet is not None and not getattr(node.target, "is_view", True):
            slow = packet in (*_SLOW, aten.exp, aten.tanh)
            total += example.numel() * (_SLOW_COST if slow else 1)
    return total


def store_expensive_values(graph: Graph, largest: int, broadcasts: bool) -> None:
    """Make Inductor store expensive intermediates that it would otherwise recompute.

    These are slow functions that are used twice and, with ``broadcasts``, costly values that are
    broadcast, such as a mean. Values of more than ``largest`` numbers are left alone.
    """
    if (store := _torch.store_operation()) is None:
        return
    costly: set[Node] = set()
    for node in list(graph.nodes):
        example, packet = value(node), getattr(node.target, "overloadpacket", None)
        if example is None or packet is None or not example.is_floating_point():
            continue
        inputs = set(node.all_input_nodes)
        if packet in _SLOW + _MODERATE or (packet is not aten.sum and costly & inputs):
            costly.add(node)
        sizes = [result.numel() for user in node.users if (result := value(user)) is not None]
        broadcast = broadcasts and max(sizes, default=0) >= _BROADCAST * example.numel()
        repeated = packet in _SLOW and len(node.users) > 1
        if node in costly and (broadcast or repeated) and example.numel() <= largest:
            users = list(node.users)
            with graph.inserting_after(node):
                stored = graph.call_function(store, (node,))
            stored.meta["val"] = example
            for user in users:
                user.replace_input_with(node, stored)
