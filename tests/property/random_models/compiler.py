"""A stand-in for `torch.compile`, which takes tens of seconds for each model.

It runs the very graphs and loops that the compiler would be given, operation by operation. So it
tests tracing, rewriting, tiles, blocks and the backward graph, and leaves out only the C++.
"""

import contextlib
import functools
from unittest import mock

import torch

_compile = torch.compile
_standing_in = False


def without_recording():
    """Leave every compiled run to Inductor, and every other to eager steps."""
    return mock.patch("torchmv.solver.backends.choice._why_not_recordable", lambda *_: "A test.")


@contextlib.contextmanager
def standing_in():
    """Run programs without compiling them."""
    with (
        without_recording(),
        mock.patch.object(torch, "compile", _program),
        mock.patch(f"{__name__}._standing_in", True),
    ):
        yield


def _program(f, **options):
    # The library keeps its programs, so one that is made here must compile for a later caller.
    compiled = functools.cache(lambda: _compile(f, **options))

    def run(*inputs):
        if not _standing_in:
            return compiled()(*inputs)
        with mock.patch.object(torch, "while_loop", _while_loop):
            return f(*inputs)

    return run


def _while_loop(condition, body, carried):
    """`torch.while_loop` calls the compiler even in eager code."""
    while condition(*carried):
        carried = body(*carried)
    return tuple(carried)
