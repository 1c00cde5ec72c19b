"""CUDA, on fake tensors that carry only a shape and a device, and on a GPU if there is one."""

from dataclasses import replace

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchmv as mv
from torchmv import devices
from torchmv.compiler import graph, pairs
from torchmv.solver.backends.choice import worth_compiling
from torchmv.solver.hooks.finiteness import FinitenessCheck

METHODS = ["legendre", "wiktorsson", "mrongowius-roessler"]
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")


def sine(x, y):
    return torch.sin(x - y)


class Everything(mv.McKeanVlasovSDE):
    def drift(self, t, x, mu):
        return mu.interact(sine, x) + mu.cdf(x) - t * x**3

    def diffusion(self, t, x, mu):
        return x.flip(-1).cos() * mu.var() + mu.interact(sine, x)

    def common_diffusion(self, t, x, mu):
        return x.unsqueeze(-1).sin() + mu.cov()


class HostTraffic(TorchDispatchMode):
    """Lists the operations that involve a tensor on the host, or that read a value."""

    def __init__(self):
        super().__init__()
        self.operations = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        tensors = [value for value in tree_leaves((args, result)) if torch.is_tensor(value)]
        on_host = any(value.device.type == "cpu" and value.ndim for value in tensors)
        if func.namespace == "aten" and (on_host or torch.Tag.data_dependent_output in func.tags):
            self.operations.append(func)
        return result


def run(x0, method, steps=2, **options):
    noise = mv.BrownianPath(0, 2 * steps, method)
    stepper, options = mv.Milstein(Everything(), mv.Taming()), {"compile": False, **options}
    observables = {"mean": lambda mu: mu.mean()}
    return mv.solve(
        stepper, x0, t1=0.5, steps=steps, noise=noise, observables=observables, **options
    )


@pytest.mark.parametrize("method", METHODS[:2])
def test_nothing_is_made_on_the_wrong_device(method):
    with FakeTensorMode():
        x0 = torch.ones(2, 3, 2, device="cuda")
        solution = run(x0, method, 1, save_at=[0.25], running_cost=lambda t, x, mu: t * x)
    for value in (solution.final, solution.xs, solution.cost, solution.observables["mean"]):
        assert (value.device, value.dtype) == (x0.device, x0.dtype)


def test_traffic_with_the_host_does_not_grow_with_the_steps():
    def traffic(steps):
        stepper = mv.Milstein(mv.models.Example1(), mv.Taming())
        with FakeTensorMode():
            x0, noise = torch.ones(3, 1, device="cuda"), mv.BrownianPath(0, steps, "legendre")
            with HostTraffic() as mode:
                mv.solve(stepper, x0, t1=1, steps=steps, noise=noise, compile=False)
        return mode.operations

    assert traffic(2) == traffic(6)


@pytest.mark.parametrize(("particles", "steps", "checked"), [(2**22, 8, [8]), (2**28, 2, [1, 2])])
def test_a_gpu_is_checked_as_often_as_its_work_allows(particles, steps, checked, monkeypatch):
    looks = []
    monkeypatch.setattr(FinitenessCheck, "__call__", lambda self, state: looks.append(state.step))
    monkeypatch.setattr("torchmv.memory.available", lambda device: 2**40)
    monkeypatch.setattr(devices.GPU, "noise_tile", 2**28)
    with FakeTensorMode():
        stepper, x0 = mv.Euler(mv.models.Example2()), torch.ones(particles, 1, device="cuda")
        mv.solve(stepper, x0, t1=1, steps=steps, compile=False)
    assert sorted(set(looks)) == checked


def test_a_gpu_has_its_own_costs_and_tiles():
    assert worth_compiling("cpu", 256, 256e6) and not worth_compiling("cuda", 256, 256e6)
    x = torch.empty(10**4, 1, device="meta")
    assert 1 / 4 < pairs.tile_height([], x) * len(x) / devices.GPU.compiled_tile <= 1
    assert pairs.tile_height([], torch.empty(x.shape)) == 61


def test_mps_is_refused_by_name():
    with FakeTensorMode(), pytest.raises(ValueError, match="MPS has no float64"):
        mv.solve(mv.Euler(mv.models.Example2()), torch.empty(3, 1, device="mps"), t1=1, steps=2)


@pytest.mark.parametrize("fusable", [True, False])
def test_pairs_are_fused_or_else_tiled(fusable, equation, traced, randn, monkeypatch):
    def refuse(most_stored):
        raise mv.CompileError("The program would store an array of pairs.")

    tilings, loop = [], pairs.loop_over_tiles
    monkeypatch.setattr(pairs, "loop_over_tiles", lambda *given: tilings.append(1) or loop(*given))
    monkeypatch.setattr(devices, "CPU", replace(devices.GPU, untiled_pairs=0, compiled_tile=0))
    monkeypatch.setattr(graph, "fusing_options", (lambda most: {}) if fusable else refuse)
    graph.single_program.cache_clear()
    model = equation(lambda t, x, mu: mu.interact(sine, x), lambda t, x, mu: mu.interact(sine, x))
    stepper, x0 = mv.Milstein(model), randn(130, 1).requires_grad_()
    finals = [mv.solve(stepper, x0, t1=0.1, steps=2, compile=c).final for c in (True, False)]
    graph.single_program.cache_clear()
    assert bool(tilings) != fusable
    assert_close(*finals)
    assert_close(*(torch.autograd.grad(final.square().sum(), x0) for final in finals))


@needs_gpu
@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_a_gpu_gives_the_cpus_values_and_gradients(method, compile, randn):
    x0 = randn(2, 5, 2).requires_grad_()
    finals = run(x0, method).final, run(x0.cuda(), method, compile=compile).final.cpu()
    assert_close(*finals)
    assert_close(*(torch.autograd.grad(final.square().sum(), x0) for final in finals))


@needs_gpu
def test_a_gpu_locates_a_blow_up(equation):
    x0 = torch.full((3, 1), 10.0, dtype=torch.float64, device="cuda")
    with pytest.raises(mv.DivergenceError, match="step 6"):
        mv.solve(mv.Euler(equation(lambda t, x, mu: -(x**3))), x0, t1=20, steps=200)
