"""The works. Each is a function from a `Bench` to the rows of one table."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from benchmarks.race import Bench
from benchmarks.report import Row
from benchmarks.works import (
    accuracy,
    areas,
    default_call,
    events,
    gradients,
    kernels,
    moments,
    pairwise,
    waiting,
)


@dataclass(frozen=True)
class Work:
    title: str
    rows: Callable[[Bench], Iterator[Row]]


WORKS = {
    "default": Work("The default call, warm, over a PyTorch loop", default_call.warm),
    "first-call": Work("The first call of a process, over JAX's", default_call.first),
    "outputs": Work("Example 2 with outputs", default_call.outputs),
    "busy": Work("Example 2 with a busy process on each core", default_call.busy),
    "example2": Work("Example 2, Scheme 1", moments.example2),
    "example2-float32": Work("Example 2 in float32", partial(moments.example2, dtype="float32")),
    "eager": Work("Example 2 with `compile=False`", moments.eager),
    "scaling": Work("Ten times the work, on Example 2", moments.scaling),
    "accuracy": Work("Time to an RMSE of 10⁻³ on Example 2", accuracy.time_to_error),
    "pairwise": Work("Example 3, general kernel, `lions=False`", pairwise.speed),
    "pairwise-float32": Work("Example 3 in float32", partial(pairwise.speed, dtype="float32")),
    "pairwise-memory": Work("Memory of Example 3, general kernel, full Scheme 1", pairwise.memory),
    "kernels": Work("Kernels with structure, in the default call", kernels.costs),
    "events": Work("Integrate-and-fire neurons, in the default call", events.neurons),
    "small": Work("A small system, `lions=False`", pairwise.small),
    "lions": Work("The Lions term, on Example 5", areas.lions),
    "areas": Work("Order 1 with Lévy areas, on Example 1", areas.against_sdeint),
    "recompute": Work("A gradient of Example 2 with `recompute=True`", gradients.recompute),
    "training": Work("A training step with a neural drift", gradients.training),
    "waiting": Work("Waiting for Example 2", waiting.compilation),
    "logging": Work("The command's logs, figure and files", waiting.logging),
}
