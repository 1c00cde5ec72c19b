"""Inductor's CUDA back end on a machine without a GPU.

torchmv traces a step on CPU tensors, with a GPU's tuning. Inductor then gets that graph with fake
CUDA inputs, and the module that it writes is redirected to the CPU's memory and to Triton's
interpreter. This uses private parts of Inductor, as they are in PyTorch 2.14.
"""

import contextlib
import hashlib
import re
import sys
import types
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
import triton.language as tl
from torch._inductor import codecache, compile_fx
from torch._inductor.graph import GraphLowering
from triton.runtime.interpreter import TensorHandle

from torchmv import devices

GPU = torch.device("cuda", 0)
# What Inductor asks about a device, with the values of an A100.
PROPERTIES = types.SimpleNamespace(
    name="imagined",
    gcnArchName="",
    major=8,
    minor=0,
    warp_size=32,
    multi_processor_count=108,
    regs_per_multiprocessor=2**16,
    max_threads_per_block=1024,
    max_threads_per_multi_processor=2048,
    shared_memory_per_block_optin=163 * 1024,
    L2_cache_size=40 * 2**20,
    total_memory=40 * 2**30,
)
# Each pattern in a module that Inductor writes, and what stands in for it.
REDIRECTIONS = {
    r"async_compile\.triton\(": "imagined_gpu.Kernel(",
    r"empty_strided_cpu\(": "imagined_gpu.allocate_on_host(",
    r"empty_strided_cuda\(": "imagined_gpu.allocate(",
    r"extern_kernels\.(\w+)\(": r"imagined_gpu.counted(extern_kernels.\1)(",
    r"= (torch\.ops\.aten\.[\w.]+)\(": r"= imagined_gpu.counted(\1)(",
    r"torch\.cuda\._DeviceGuard\(0\)": "imagined_gpu.contextlib.nullcontext()",
    r"torch\.cuda\.set_device\(0\)|get_raw_stream\(0\)": "None",
    r"from torch\._C import _cuda_getCurrentRawStream.*": "",
    r"\bdevice\(type='cuda', index=0": "device(type='cpu'",
}
# The methods with which a module reads a value from the device.
READS = ("__bool__", "item", "tolist")


@dataclass
class Tally:
    """What the compiled programs have done so far. With ``dry``, kernels are not executed."""

    launches: int = 0
    waits: int = 0
    largest: int = 0
    dry: bool = False


tally = Tally()
_folder = Path()
_compile = torch.compile


def install(kernels: Path) -> None:
    """Send every program through the CUDA back end, and keep its kernels' source in a folder."""
    global _folder
    _folder = kernels
    write = GraphLowering.codegen
    interface = "torch._dynamo.device_interface.CudaInterface"
    for name, value in {
        "torch.compile": _compile_for_gpu,
        "torch.cuda.get_device_properties": lambda device=None: PROPERTIES,
        "torch.cuda.get_device_capability": lambda device=None: (8, 0),
        f"{interface}.get_device_properties": staticmethod(lambda device=None: PROPERTIES),
        f"{interface}.device": lambda *_: contextlib.nullcontext(),
        "torch.utils._triton.triton_hash_with_backend": lambda: "imagined",
        "torch._inductor.scheduler.has_triton": lambda: True,
        "torch._inductor.runtime.triton_helpers.set_driver_to_gpu": lambda: None,
        "torch._inductor.graph.GraphLowering.codegen": lambda self: _redirected(self, write(self)),
        "torchmv.devices.tuning": lambda device: devices.GPU,
    }.items():
        mock.patch(name, value).start()


def _compile_for_gpu(f: Any, fullgraph: bool, options: dict[str, Any]) -> Any:
    def backend(module: torch.fx.GraphModule, _: Any) -> Any:
        for part in module.modules():
            for node in part.graph.nodes:
                node.args, node.kwargs = torch.fx.node.map_aggregate(
                    (node.args, node.kwargs), _moved
                )
            part.recompile()
        inputs = [node.meta["example_value"] for node in module.graph.find_nodes(op="placeholder")]
        with torch._guards.TracingContext.get().fake_mode:
            inputs = list(map(_moved, inputs))
        # Folding constants would compute on the device, and the disk cache would ask its driver.
        ours = {"joint_graph_constant_folding": False, "force_disable_caches": True}
        return _watched(compile_fx.compile_fx(module, inputs, config_patches=options | ours))

    return _compile(f, fullgraph=fullgraph, backend=backend)


def _moved(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return torch.empty_strided(value.shape, value.stride(), dtype=value.dtype, device=GPU)
    return GPU if isinstance(value, torch.device) else value


def _redirected(graph: GraphLowering, written: Any) -> Any:
    if type(graph) is GraphLowering:  # The body of a loop becomes a part of its parent's module.
        text = written[0].value
        for pattern, replacement in REDIRECTIONS.items():
            text = re.sub(pattern, replacement, text)
        written[0].value = f"from cuda_check import imagined_gpu\n{text}"
    return written


def _watched(program: Any) -> Any:
    """``program``, with a count of the values that its module reads from the device."""

    def counting(read: Any) -> Any:
        def method(tensor: torch.Tensor) -> Any:
            in_module = "imagined_gpu" in sys._getframe(1).f_globals
            tally.waits += in_module and not hasattr(tensor, "on_host")
            return read(tensor)

        return method

    def run(*inputs: Any) -> Any:
        methods = {name: counting(getattr(torch.Tensor, name)) for name in READS}
        with mock.patch.multiple(torch.Tensor, **methods):
            return program(*inputs)

    return run


def allocate(shape: tuple[int, ...], strides: tuple[int, ...], dtype: torch.dtype) -> torch.Tensor:
    values = torch.empty_strided(shape, strides, dtype=dtype)
    tally.largest = max(tally.largest, values.numel())
    return values


def allocate_on_host(*layout: Any) -> torch.Tensor:
    """A tensor that a module keeps on the CPU, from where it is read without a wait."""
    values = allocate(*layout)
    values.on_host = True
    return values


def counted(f: Any) -> Any:
    """A library's kernel, which counts as one launch."""
    tally.launches += 1
    return (lambda *_, **__: None) if tally.dry and "mm" in f.__name__ else f


class Kernel:
    """A Triton kernel, which the interpreter runs in the first of its configurations."""

    def __init__(self, name: str, source: str, device_str: str) -> None:
        (_folder / f"{name[:40]}_{hashlib.sha256(source.encode()).hexdigest()[:8]}.py").write_text(
            source, "utf-8"
        )
        module = codecache.PyCodeCache.load(source)
        module.libdevice = _Functions()
        self._tuner = getattr(module, name)

    def run(self, *arguments: Any, stream: None) -> None:
        tally.launches += 1
        if not tally.dry:
            configuration = self._tuner.configs[0]
            arguments, grid = self._tuner._interpret_args_grid(arguments, configuration)
            with np.errstate(all="ignore"):  # Masked lanes hold arbitrary values.
                self._tuner.fn[grid](*arguments, **configuration.kwargs)


class _Functions:
    """PyTorch's elementary functions in place of CUDA's, which the interpreter lacks."""

    def __getattr__(self, name: str) -> Any:
        f = torch.round if name == "nearbyint" else getattr(torch, name)

        def apply(*operands: tl.tensor) -> tl.tensor:
            values = f(*(torch.tensor(each.handle.data) for each in operands)).numpy()
            scalar = tl.int1 if values.dtype == np.bool_ else operands[0].dtype
            is_block = any(each.type.is_block() for each in operands)
            kind = tl.block_type(scalar, list(values.shape)) if is_block else scalar
            return tl.tensor(TensorHandle(values, scalar), kind)

        return apply
