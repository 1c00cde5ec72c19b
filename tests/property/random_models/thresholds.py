"""Every size at which the code changes its method. Nothing else here knows a private name.

The reference run keeps them as they are, unless they change the values. The other runs of a model
move some, so that a small system lands on the other side. `recipes` crosses the rest with real
sizes: the rows of a compiled tile, the fused loop (one Brownian motion or more, on a finer path or
not), the choice of the areas' method, and random batches that take all particles.
"""

import contextlib
import dataclasses
import pkgutil
import types
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

from torchmv import devices


class Share(NamedTuple):
    """A value that depends on the recipe, so that a system of any size has only a few parts."""

    of: Callable


class OwnTile(NamedTuple):
    """A device's ``size`` for one module alone, since others would be too slow with it."""

    of: Callable
    size: str = "pair_tile"

    def devices(self, recipe):
        tuning = dataclasses.replace(devices.CPU, **{self.size: max(1, self.of(recipe))})
        return types.SimpleNamespace(tuning=lambda device: tuning)


MOST_OF_THE_STATE = Share(lambda r: 2 * r.numbers // 3)
OF_ALL_MODELS = {
    "eager tile of pairs": (
        "devices.CPU",
        "pair_tile",
        Share(lambda r: r.numbers * r.particles // 3),
    ),
    "block of a search": (
        "measure.neighbours",
        "devices",
        OwnTile(lambda r: 3 * r.numbers // r.d // 2),
    ),
    "chunk of listed pairs": (
        "measure.pair_list",
        "devices",
        OwnTile(lambda r: r.numbers * max(1, r.particles // 16)),
    ),
    "chunk of a mesh's particles": ("measure.mesh", "devices", OwnTile(lambda r: r.numbers // 3)),
    "rows of a dense graph": (
        "measure.network",
        "devices",
        OwnTile(lambda r: r.numbers * r.particles // 3),
    ),
    "compiled tile of pairs": ("devices.CPU", "untiled_pairs", 0),
    "eager block of noise": ("devices.CPU", "noise_block", 8),
    "steps in a block of noise": ("noise.driver", "_MOST_STEPS", 2),
    "compiled block of noise": ("compiler.blocks", "_BLOCK", 8),
    "tile of the generator": ("devices.CPU", "noise_tile", MOST_OF_THE_STATE),
    "numbers in Milstein's batch": (
        "schemes.milstein_noise",
        "_BATCH_NUMBERS",
        Share(lambda r: 2 * r.numbers * r.d),
    ),
    "tiles in Milstein's batch": ("schemes.milstein_noise", "_BATCH_TILES", 2),
    "threads": ("compiler.graph", "_THREADED", 0),
    "fused loop": ("compiler.graph", "_SHORT_GRAPH", 10**6),
    "unrolled sums": ("compiler.program", "UNROLLED_SUMS", 2),
    "thin products": ("compiler.decompositions", "_THIN", 0),
    "stored broadcasts": ("compiler.intermediates", "_BROADCAST", 2),
    "reuse of a trace": ("compiler.reuse", "_MOST_WORK", 0),
    "kept traces": ("compiler.reuse", "_MOST_KEPT", 1),
    "automatic compilation": ("devices.CPU", "compilation", 0.0),
    "finiteness check": ("solver.hooks.schedule", "_check_interval", lambda *_: 2),
    "message between shards": ("parallel.shards", "_MESSAGE", MOST_OF_THE_STATE),
    "parts of a checkpoint": ("storage.checkpoint", "_FEW_PARTS", 1),
}
OF_FEATURES = {
    "fine steps in an event's draw": (
        "events.draws",
        "devices",
        OwnTile(lambda r: 2 * r.numbers // r.d * r.motions, "noise_block"),
    ),
    "padding of an event's draw": ("events.draws", "_FEWEST_LANES", 1),
    "groups of Brownian motions": ("noise.driver", "_SEPARATE_MOTIONS", 2),
}
THRESHOLDS = OF_ALL_MODELS | OF_FEATURES
# Beyond this one an estimate replaces an exact sum, so the reference run has to move it too.
CHANGING_THE_VALUES = {"groups of Brownian motions"}


def owner(name):
    """The module or the object that holds a threshold."""
    return pkgutil.resolve_name(f"torchmv.{THRESHOLDS[name][0]}")


@contextlib.contextmanager
def moved(recipe, among=THRESHOLDS):
    """Move the recipe's thresholds."""
    with contextlib.ExitStack() as stack:
        for name in (name for name in recipe.thresholds if name in among):
            _, attribute, value = THRESHOLDS[name]
            if isinstance(value, Share):
                value = max(1, value.of(recipe))
            if isinstance(value, OwnTile):
                value = value.devices(recipe)
            if hasattr(owner(name), attribute):  # a test of its own reports a missing one
                stack.enter_context(mock.patch.object(owner(name), attribute, value))
        yield
