"""Making "auto" replay, or use the machine, for runs of any size."""

import contextlib
import math
from unittest import mock

from torchmv import devices
from torchmv.machine import loop as machine
from torchmv.machine.terms import Unsupported
from torchmv.replay.loop import ReplayLoop
from torchmv.replay.recording import Unrecordable
from torchmv.solver.backends import choice, recorded


@contextlib.contextmanager
def forcing(engine, may_differ=False):
    """Yield a list of the loops that have passed their verification.

    A loop that fails it would give way to eager steps, and hide its fault. Here it fails the test,
    unless the step is known to be one whose replay ``may_differ``.
    """
    loops = []

    def strictly(verify):
        def strict(loop, *arguments):
            try:
                verify(loop, *arguments)
            except (Unsupported, Unrecordable) as error:
                assert may_differ or "differs" not in str(error), error
                raise
            loops.append(loop)

        return strict

    settings = [
        (choice, "WORTH_RECORDING", 0),
        (choice, "_WORTH_THE_MACHINE", 1e-12 if engine == "machine" else math.inf),
        (recorded, "WORTH_RECORDING", 1),
        (recorded, "_TERM", 1e-12),
        (devices.CPU, "call", 1.0),  # A replay seems so slow that the machine is always worth it.
        (machine, "_BLOCK_SECONDS", 1e-12),
        *((kind, "verify", strictly(kind.verify)) for kind in (machine.MachineLoop, ReplayLoop)),
    ]
    with contextlib.ExitStack() as stack:
        for setting in settings:
            stack.enter_context(mock.patch.object(*setting))
        yield loops
