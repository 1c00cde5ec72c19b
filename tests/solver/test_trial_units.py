"""A trial step finds a fault in a coordinate of 0.02 beside one of 1e10."""

import pytest
import torch

import torchmv as mv
from torchmv.checks.probe import Probe
from torchmv.compiler.verification import verify
from torchmv.errors import CompileError
from torchmv.machine.loop import MachineLoop
from torchmv.parallel import collectives
from torchmv.parallel.processes import Processes
from torchmv.parallel.validation import ShardingCheck

UNITS = torch.tensor([0.02, 1e10], dtype=torch.float64)
FAULT = torch.tensor([1e-6, 0], dtype=torch.float64)


@pytest.fixture
def decay(equation):
    return equation(lambda t, x, mu: -x)


def test_a_step_of_the_machine_with_a_fault_is_refused(decay, machine, monkeypatch, randn):
    x0 = randn(8, 2) * UNITS
    mv.solve(mv.Euler(decay), x0, t1=1.0, steps=4)
    run = MachineLoop._run
    monkeypatch.setattr(MachineLoop, "_run", lambda *arguments: run(*arguments) + FAULT)
    # The fixture turns the refusal of a loop into a failed assertion.
    with pytest.raises(AssertionError, match="machine differs"):
        machine[0].verify(x0, 0)


def test_a_compiled_step_with_a_fault_is_refused(decay, randn):
    x = randn(8, 2) * UNITS
    verify(decay, lambda x: x - 0.1 * x, lambda x: 0.9 * x, x, None)
    with pytest.raises(CompileError, match="differs"):
        verify(decay, lambda x: 0.9 * x + FAULT, lambda x: 0.9 * x, x, None)


def test_a_value_with_a_fault_on_a_shard_is_refused(decay, monkeypatch, randn):
    monkeypatch.setattr(collectives, "join", lambda shards, x: x)  # There is one process.
    check = ShardingCheck(Processes(), Probe.of(decay, randn(8, 2) * UNITS, [0.0]))
    faults = iter([0, 0, FAULT, 0])

    def value(t, x, mu):
        return x + next(faults)

    check.particle_axis("the value", value)
    with pytest.raises(ValueError, match="On a shard"):
        check.particle_axis("the value", value)
