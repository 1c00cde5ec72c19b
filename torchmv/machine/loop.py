"""Many steps on the machine."""

import contextlib
import ctypes
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchmv import devices, memory
from torchmv.checks.comparison import coordinate_sizes, largest_along
from torchmv.machine import assembly, dtypes
from torchmv.machine.arrays import ATOMS, PARTICLES, Array, Source
from torchmv.machine.assembly import CHUNK, Program, Store
from torchmv.machine.lowering import Lowering
from torchmv.machine.terms import NeedsFloat64, Unsupported
from torchmv.native.build import library
from torchmv.noise.brownian import BrownianDriver
from torchmv.noise.driver import Driver
from torchmv.noise.fields import COEFFICIENTS, SHARED, Field
from torchmv.replay.loop import rows_due
from torchmv.replay.step import TIME, Plan, RecordedStep, trial_point
from torchmv.replay.tape import Tape, Value

# A block of particles is about so many seconds of work a step. A replica has at most so many.
_BLOCK_SECONDS, _MOST_BLOCKS = 4e-6, 128
# A further thread is worth its start for so many seconds of work, and its waits for so many a step.
_THREAD_SECONDS, _THREAD_STEP_SECONDS = 1e-4, 2e-6
_COST = "cost"
_STORED = (torch.float32, torch.float64)
# This share of the values may differ, since rounding can move a particle across a discontinuity.
_OUTLIERS = 1e-3


class _Job(ctypes.Structure):
    """The struct of this name in native/machine.c."""

    _POINTERS = "code starts lanes arrays constants current following private partials"
    _INTEGERS = "phases scalars temporaries reductions itemsize replicas particles blocks block"
    _fields_ = [
        *((name, ctypes.c_void_p) for name in _POINTERS.split()),
        *((name, ctypes.c_int64) for name in f"{_INTEGERS} start stop first_step threads".split()),
        ("scale", ctypes.c_double),
    ]


@functools.cache
def _opcodes(machine: ctypes.CDLL) -> dict[str, int]:
    machine.operations.restype = ctypes.c_char_p
    return {name: code for code, name in enumerate(machine.operations().decode().split())}


def _lowered(step: Tape, driver: Driver, most: int) -> Lowering:
    """Lower a step for float32 vectors if they can hold all its values, and else for float64."""
    if driver.system.dtype == torch.float32:
        with contextlib.suppress(NeedsFloat64):
            return Lowering(step, driver, most, single=True)
    return Lowering(step, driver, most, single=False)


class MachineLoop:
    """Takes steps on the machine. Its values are those of eager steps, up to rounding.

    They do not depend on the number of threads, on where a run pauses, or on the outputs.

    Args:
        most: the number of terms beyond which compiling takes too long.
        slowest: the seconds for a step beyond which the machine is not worth using.

    Raises:
        Unsupported: the machine cannot run the step, or cannot be built.
    """

    def __init__(self, recorded: RecordedStep, most: int, slowest: float) -> None:
        self.recorded, self.plan, tape = recorded, recorded.plan, recorded.tape
        driver, self._shape = self.plan.driver, tape.outputs[0].shape
        if recorded.sources is not None or not devices.runs_cpp(driver.system.device):
            raise Unsupported("The run takes gradients, or is not on a CPU.")
        *replicas, self._particles, _ = self._shape
        self._replicas = math.prod(replicas)
        self._lowering = lowering = _lowered(tape.giving(tape.outputs[:1]), driver, most)
        space = lowering.space
        template = space.filled(self._shape, (*space.leading, ()), lambda *_: space.terms.number(0))
        _, after = space.aligned([template, lowering.array(tape.outputs[0])])
        if after.labels != template.labels:
            raise Unsupported("The step transposes the particles.")
        following = list(np.broadcast_to(after.terms, template.terms.shape).flat)
        self._seconds = assembly.seconds(following, self._particles)
        # A replay needs the same draws besides its operations.
        computing = assembly.seconds(following, self._particles, draws=False) * self._replicas
        if computing > slowest or (machine := library("machine")) is None:
            raise Unsupported("The machine would be slow, or there is no C compiler.")
        self._machine, self._most = machine, most
        self._strides: dict[Hashable, tuple[int, int]] = {}
        space.terms.most = 2 * most
        lowering.follow(tape)
        names = [_COST] * (self.plan.rate is not None) + list(range(len(self.plan.outputs)))
        self._values: dict[Hashable, Value] = dict(zip(names, tape.outputs[1:], strict=True))
        stores = [store for name in self._values for store in self._stores(name)]
        self._pitch = -(-self._replicas * self._particles // 32) * 32 + 16
        self._program = Program(following, stores, self._pitch)
        driver.drawn.update(name for name in tape.inputs if isinstance(name, Field))
        self._job = self._prepared_job()

    def _stores(self, name: Hashable) -> Iterator[Store]:
        """The stores that fill a contiguous tensor for an output."""
        value, space = self._values[name], self._lowering.space
        array: Array = self._lowering.array(value)
        strides = [math.prod(value.shape[dim + 1 :]) for dim in range(len(value.shape))]
        axes = {}
        for label, stride in zip(array.labels, strides, strict=True):
            for axis in reversed(label):
                axes[axis], stride = stride, stride * space.sizes[axis]
        replicas = [axes.get(axis, 0) for axis in space.replicas]
        nested = [
            stride * space.sizes[k] for stride, k in zip(replicas, space.replicas, strict=True)
        ]
        if ATOMS[0] in axes or replicas[:-1] != nested[1:] or value.dtype not in _STORED:
            raise Unsupported(
                "An output has pairs or a type that the machine lacks, or splits the replicas."
            )
        self._strides[name] = replicas[-1] if replicas else 0, axes.get(PARTICLES[0], 0)
        for index, term in np.ndenumerate(array.terms):
            if PARTICLES[0] in axes and not term.level:
                term = term.terms.for_each_particle(dtypes.converted(term, value.dtype))
            if not all(replicas) and term.level:
                raise Unsupported("An output has particles but no replicas.")
            offset = sum(k * stride for k, stride in zip(index, strides, strict=True))
            yield Store(term, name, offset, "accumulate" if name == _COST else "store")

    def _prepared_job(self) -> _Job:
        program, driver = self._program, self.plan.driver
        dtype = torch.float32 if self._lowering.terms.single else torch.float64
        blocks = min(max(1, round(self._seconds / _BLOCK_SECONDS)), _MOST_BLOCKS)
        blocks = 1 << blocks.bit_length() - 1  # A power of two is shared evenly by most machines.
        block = max(
            -(-self._particles // blocks // 16) * 16, min(CHUNK, -(-self._particles // 64) * 32)
        )
        blocks = -(-self._particles // block)
        # The partial sums of two blocks do not share a cache line.
        reductions = -(-len(program.reductions) // 8) * 8 if blocks > 1 else len(program.reductions)
        columns, opcodes = 2 * program.shared + program.private, _opcodes(self._machine)
        advice = "Use fewer particles or replicas, or compile=False."
        memory.require(columns * self._pitch * dtype.itemsize, "a compiled step", advice)
        whole = torch.empty(columns, self._pitch, dtype=dtype, device="cpu")
        self._columns = whole.split([program.shared, program.shared, program.private])
        self._memory = {
            "code": np.array([[opcodes[op], *rest] for op, *rest in program.code], np.int64),
            "starts": np.array(program.starts, np.int64),
            "constants": np.array(program.scalars),
            "partials": np.zeros(2 * self._replicas * blocks * reductions),
            "arrays": np.zeros((len(program.arrays), 6), np.int64),
        }
        job = _Job(**{name: array.ctypes.data for name, array in self._memory.items()})
        job.current, job.following, job.private = (each.data_ptr() for each in self._columns)
        job.phases, job.scalars = program.phases, len(program.scalars)
        job.temporaries, job.reductions = program.temporaries, reductions
        job.replicas, job.particles = self._replicas, self._particles
        job.itemsize, job.blocks, job.block = dtype.itemsize, blocks, block
        if isinstance(driver, BrownianDriver):
            job.lanes, job.first_step = driver.lanes[0].data_ptr(), driver.path.numbering.step
            job.scale = math.sqrt(driver.fine.dt)
        return job

    def for_later_runs(self) -> Callable[[Plan], "MachineLoop"]:
        """Compiles this step for another run's noise, and keeps no run's memory alive."""
        step, most = replace(self.recorded, plan=cast(Plan, None)), self._most
        return lambda plan: MachineLoop(replace(step, plan=plan), most, math.inf)

    def is_stale(self) -> bool:
        """Whether the model has changed."""
        return self.recorded.state.changed() is not None

    def __call__(
        self, x: Tensor, cost: Tensor | None, start: int, stop: int
    ) -> tuple[Tensor, Tensor | None]:
        """The particles and the cost after ``stop`` steps. The outputs are kept on the way."""
        targets: dict[Hashable, tuple[Tensor, np.ndarray]] = {}
        last, ends_with_output = self.plan.driver.grid.steps, False
        for name, output in enumerate(self.plan.outputs):
            due = rows_due(output, start, stop, last)
            rows = np.full(stop - start + 1, -1)
            rows[np.asarray(output.steps[due.start : due.stop], np.int64) - start] = range(len(due))
            targets[name] = output.rows.memory(due, self._empty(name)), rows
            ends_with_output |= bool(rows[-1] >= 0)
        if _COST in self._values:
            cost = (
                self._empty(_COST).zero_() if cost is None else cost.detach().contiguous().clone()
            )
            targets[_COST] = cost.unsqueeze(0), np.array([0] * (stop - start) + [-1])
        x = self._run(x, start, stop, targets)
        if ends_with_output:  # Outputs are taken before a step, so one more is taken and discarded.
            self._run(x, stop, stop + 1, {k: (v, rows[-1:]) for k, (v, rows) in targets.items()})
        return x, cost

    def _empty(self, name: Hashable) -> Tensor:
        value = self._values[name]
        return torch.empty(value.shape, dtype=value.dtype, device="cpu")

    def _run(
        self,
        x: Tensor,
        start: int,
        stop: int,
        targets: dict[Hashable, tuple[Tensor, np.ndarray]],
        t: Tensor | None = None,
    ) -> Tensor:
        """Take steps. A single one may be given another time ``t``."""
        job, driver, first = self._job, self.plan.driver, start
        count, d = self._replicas * self._particles, self._shape[-1]
        current, following = (each[:d, :count] for each in self._columns[:2])
        current.copy_(x.detach().reshape(count, d).T)
        while start < stop:
            fields = [name for name in self._program.arrays if isinstance(name, Field)]
            blocks = {name: driver.rows(name, start, stop).detach().contiguous() for name in fields}
            steps = min([stop - start, *map(len, blocks.values())])
            times = driver.grid.times(start, start + steps, x.device) if t is None else t
            for name, index in self._program.arrays.items():
                rows = 0
                if name in targets:
                    values = targets[name][0]
                    rows = targets[name][1][start - first :].ctypes.data
                    strides = values.shape[1:].numel(), *self._strides[name]
                elif isinstance(name, Source):
                    values = name.tensor
                    strides = 0, values.stride(0) * (len(values) > 1), int(values.shape[2] > 1)
                elif name == TIME:
                    values, strides = times, (1, 0, 0)
                else:
                    assert isinstance(name, Field)
                    values, strides = blocks[name], self._field_strides(name, blocks[name])
                self._memory["arrays"][index] = values.data_ptr(), rows, values.itemsize, *strides
            seconds = self._seconds * self._replicas
            useful = min(seconds * steps / _THREAD_SECONDS, seconds / _THREAD_STEP_SECONDS)
            job.threads = max(
                1, min(torch.get_num_threads(), job.replicas * job.blocks, int(useful))
            )
            job.start, job.stop = start, start + steps
            job.current, job.following = current.data_ptr(), following.data_ptr()
            if not self._machine.run(ctypes.byref(job)):
                raise MemoryError("There is no memory for the threads of a compiled step.")
            current, following = (following, current) if steps % 2 else (current, following)
            start += steps
        after = current.T.to(x.dtype, copy=True, memory_format=torch.contiguous_format)
        return after.view(self._shape)

    def _field_strides(self, name: Field, block: Tensor) -> tuple[int, int, int]:
        """The strides of a contiguous block for a step, a replica and a particle."""
        particles = len(self._shape) - 1 + (name in COEFFICIENTS)  # The dimension that counts them.
        replica, particle = block.shape[particles:].numel(), block.shape[particles + 1 :].numel()
        return block.shape[1:].numel(), replica, particle * (name not in SHARED)

    def verify(self, x: Tensor, step: int) -> None:
        """Raise `Unsupported` unless a step and its outputs equal the eager ones to rounding."""
        t, point, step, expected = trial_point(self.recorded, x, step)
        found = {name: self._empty(name).zero_() for name in self._values}
        targets = {
            name: (value.unsqueeze(0), np.zeros(1, np.int64)) for name, value in found.items()
        }
        after = self._run(point, step, step + 1, targets, t)
        eps = torch.finfo(x.dtype).eps
        for ours, theirs in zip([after, *found.values()], expected, strict=True):
            if ours is after:  # Each coordinate has its own unit.
                change, size = largest_along(theirs - point, -1), coordinate_sizes(point)
            else:
                change, size = theirs.nan_to_num(0, 0, 0).abs().max(), point.abs().max()
            close = (ours - theirs).abs() <= eps**0.6 * change + 64 * eps * size
            wrong = ~close & (theirs.isfinite() | ours.isfinite())
            if int(wrong.sum()) > _OUTLIERS * wrong.numel():
                raise Unsupported("A step of the machine differs from the eager one.")
