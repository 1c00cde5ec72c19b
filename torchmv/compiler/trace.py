"""One step of a run as a graph whose inputs are everything that it reads."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, GraphModule, Node
from torch.overrides import TorchFunctionMode

from torchmv import _torch
from torchmv.compiler import lookups, pairs, rewrites
from torchmv.compiler.decompositions import DECOMPOSITIONS, aten
from torchmv.compiler.graph import StepGraph
from torchmv.derivatives.forward_rules import OwnTangents
from torchmv.errors import CompileError
from torchmv.noise.driver import Driver
from torchmv.noise.fields import Field
from torchmv.replay.indices import ScalarIndices, with_views_where_written
from torchmv.schemes.stepper import Stepper

# The inputs of a step besides its particles and its noise: the time, and the number of a tile.
TIME, TILE = "t", "tile"

Inputs = Sequence[tuple[Sequence[int], Tensor]]


@dataclass(frozen=True)
class Traced:
    """A graph without state. Its inputs are the traced function's, then ``constants``.

    Attributes:
        constants: the tensors that the function captured, then one tensor of its Python numbers.
    """

    graph: Graph
    constants: list[Tensor]


@dataclass(frozen=True)
class TracedStep(Traced):
    """The step ``graph(x, *fields, *constants)``. A field is `TIME`, `TILE` or a `Field`.

    Attributes:
        height: the rows in a tile of pairs.
        has_checks: whether the graph gives NaN in place of an error, as `lookups` describes.
        views: the look-ups that `ScalarIndices` must leave to PyTorch.
        most_stored: for pairs that must be fused, the size of the largest array that is allowed.
    """

    fields: list[str]
    height: int
    has_checks: bool
    views: frozenset[int]
    most_stored: int | None = None

    def compilable(self, graph: Graph, fixed: set[int], before: int = 0) -> StepGraph:
        """Prepare ``graph``, which takes ``before`` extra inputs and then those of this step."""
        tile = before + 1 + self.fields.index(TILE) if TILE in self.fields else None
        return StepGraph(
            graph, fixed, before + 1 + len(self.fields), tile, self.height, self.most_stored
        )


def take_step(
    stepper: Stepper,
    driver: Driver,
    x: Tensor,
    fields: Mapping[str, Tensor],
    height: int = 0,
    views: frozenset[int] = frozenset(),
) -> Tensor:
    """One step on the given time and noise. A field that is left out does not affect the step.

    With a ``height``, pairs are evaluated on one tile of that many rows, as `pairs` describes, and
    look-ups are traced by `ScalarIndices`, which takes the ``views``.
    """
    kinds = field_kinds(driver)

    def fetch(name: str) -> Tensor:
        shape, dtype = kinds[name]
        return fields[name] if name in fields else torch.zeros(shape, dtype=dtype, device=x.device)

    increment = driver.assemble(fetch, 0, driver.ratio)
    if not height:
        return stepper(fetch(TIME), x, increment)
    interactions = pairs.TracedInteractions(fetch(TILE), height, x.shape[-2])
    increment = replace(increment, interactions=interactions)
    with ScalarIndices(views), OwnTangents(), _FirstError() as failures:
        result = stepper(fetch(TIME), x, increment).contiguous()
    if failures.first is not None:
        raise failures.first
    return result


class _FirstError(TorchFunctionMode):
    """Records an error even if the model catches it, since an eager step might not raise it."""

    first: Exception | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return func(*args, **(kwargs or {}))
        except Exception as error:
            self.first = self.first or error
            raise


def trace(f: Callable[..., Any], inputs: Inputs, checks: lookups.Checks) -> Traced:
    """Trace ``f`` on inputs as `_torch.trace` describes them."""
    with _torch.unoptimised_scripts():
        module = _torch.trace(f, inputs, DECOMPOSITIONS | checks.decompositions())
    for node in module.graph.nodes:
        if _draws(node):
            raise CompileError(f"The model draws random numbers of its own ({node.target}).")
        if node.target is aten.native_batch_norm.default and node.args[5] and node.args[3]:
            raise CompileError("The model updates running statistics. Call model.eval().")
    if any(_torch.mutates(node.target) for node in module.graph.nodes):
        module = _without_mutation(module, inputs)
    graph = module.graph
    rewrites.simplify(graph)
    captured = rewrites.lift_tensors(module)
    return Traced(graph, [*captured, rewrites.lift_numbers(graph, inputs[0][1].device)])


def _draws(node: Node) -> bool:
    if node.target is _torch.operator("_scaled_dot_product_flash_attention_for_cpu"):
        return False  # It takes no dropout.
    return torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ())


def _without_mutation(module: GraphModule, inputs: Inputs) -> GraphModule:
    captured = rewrites.lift_tensors(module)
    module.recompile()
    functional = torch.func.functionalize(module)
    with torch.no_grad():
        module = _torch.trace(lambda *values: functional(*values, *captured), inputs, {})
    if any(_torch.mutates(node.target) for node in module.graph.nodes):
        raise CompileError("The model writes to the particles or to one of its tensors in place.")
    return module


def trace_step(stepper: Stepper, driver: Driver, x: Tensor, fuse: bool = False) -> TracedStep:
    """Trace the stepper, with a tile height that divides no other size in the step.

    With ``fuse``, pairs that would need tiles are left for the compiler to fuse.
    """
    known = [x.shape, *(shape for shape, _ in field_kinds(driver).values())]
    sizes = {driver.system.particles, *(size for shape in known for size in shape)}
    step = _trace_step(stepper, driver, x, pairs.tile_height(sizes, x))
    if TILE not in step.fields:
        return step
    if fuse:
        whole = _trace_step(stepper, driver, x, pairs.ALL_ROWS)
        return replace(whole, most_stored=step.height * x.numel())

    def other_trace() -> Graph:
        return _trace_step(stepper, driver, x, pairs.tile_height({*sizes, step.height}, x)).graph

    height = pairs.tile_height(sizes | pairs.sizes_besides_tiles(step.graph, other_trace), x)
    return step if height == step.height else _trace_step(stepper, driver, x, height)


def _trace_step(stepper: Stepper, driver: Driver, x: Tensor, height: int) -> TracedStep:
    return with_views_where_written(lambda views: _trace_once(stepper, driver, x, height, views))


def _trace_once(
    stepper: Stepper, driver: Driver, x: Tensor, height: int, views: frozenset[int]
) -> TracedStep:
    """Trace with every field of the noise as an input, and keep those that the step reads."""
    kinds, checks = field_kinds(driver), lookups.Checks(height)

    def step(x: Tensor, *values: Tensor) -> tuple[Tensor]:
        fields = dict(zip(kinds, values, strict=True))
        return (checks.nan_if_failed(take_step(stepper, driver, x, fields, height, views)),)

    inputs = [(shape, x.new_empty(0, dtype=dtype)) for shape, dtype in kinds.values()]
    traced = trace(step, [(x.shape, x.detach()), *inputs], checks)
    fields = []
    for name, node in zip(kinds, rewrites.inputs(traced.graph)[1:], strict=False):
        if node.users:
            fields.append(name)
        else:
            traced.graph.erase_node(node)
    return TracedStep(traced.graph, traced.constants, fields, height, bool(checks.failures), views)


def field_kinds(driver: Driver) -> dict[str, tuple[tuple[int, ...], torch.dtype]]:
    """The shape and the dtype of each input of a step, besides the particles."""
    kinds: dict[str, Any] = {TIME: ((), torch.float64), TILE: ((), torch.long)}
    for name, shape in driver.shapes().items():
        kinds[name] = shape, torch.long if name is Field.SHUFFLE else driver.system.dtype
    return kinds


def noise_fields(names: Iterable[str]) -> list[Field]:
    """Those of a step's inputs that a driver draws."""
    return [name for name in names if isinstance(name, Field)]
