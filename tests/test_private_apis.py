"""A private API that PyTorch lacks costs speed and gives a warning. The results stay."""

import sys

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv
from torchmv._torch import compiler, dispatch
from torchmv.compiler import blocks, fused, graph

CACHES = (
    dispatch._mode_class,
    compiler.loop_buffer_pass,
    blocks._noise_program,
    blocks._loop_program,
)
CACHES += (graph.single_program, *(f for f in vars(fused).values() if hasattr(f, "cache_clear")))


@pytest.fixture(autouse=True)
def fresh_programs():
    for cache in CACHES:
        cache.cache_clear()
    yield
    for cache in CACHES:
        cache.cache_clear()


def check(mode, match):
    stepper = mv.Milstein(mv.models.Example3(), mv.Taming())
    x0, options = torch.ones(7, 1, dtype=torch.float64), {"t1": 0.5, "steps": 32}
    expected = mv.solve(stepper, x0, compile=False, **options).final
    with pytest.warns(RuntimeWarning, match=match):
        assert_close(mv.solve(stepper, x0, compile=mode, **options).final, expected)


@pytest.mark.parametrize(
    "name",
    [
        "torch._inductor.list_options",
        "torch._dynamo.maybe_mark_dynamic",
        "torch.fx.experimental.proxy_tensor.make_fx",
        "torch._inductor.virtualized.V",
        "torch.while_loop",
    ],
)
def test_the_compiler_without(name, traced, monkeypatch):
    import torch._inductor.test_operators  # noqa: F401

    monkeypatch.delattr(name)
    check("prefer", "lacks|Running eagerly")


def test_the_compiler_without_a_module(traced, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch._inductor.test_operators", None)
    check("prefer", "lacks")


@pytest.mark.parametrize(
    "name",
    [
        "torch.utils._python_dispatch.TorchDispatchMode",
        "torch._C._dispatch_tls_is_dispatch_key_excluded",
    ],
)
def test_a_default_run_without(name, monkeypatch):
    monkeypatch.delattr(name)
    check("auto", "lacks")
