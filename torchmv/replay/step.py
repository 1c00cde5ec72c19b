"""One step of a run as a tape, together with the outputs that are taken before it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.checks.comparison import nudges
from torchmv.coefficients.constants import displaced
from torchmv.coefficients.values import Evaluation
from torchmv.noise.driver import Driver
from torchmv.noise.fields import Field
from torchmv.replay.indices import with_views_where_written
from torchmv.replay.recording import Recorder, Unrecordable
from torchmv.replay.tape import Tape
from torchmv.schemes.stepper import Stepper
from torchmv.snapshot import Snapshot, restoring_state

# The names of a tape's inputs besides the fields of the noise.
PARTICLES, TIME = "x", "t"


class Rows(Protocol):
    """The place in which the values of one output are kept."""

    def put(self, row: int, value: Tensor) -> None: ...

    def memory(self, rows: range, like: Tensor) -> Tensor:
        """These rows, which the caller will fill."""


@dataclass(frozen=True)
class Output:
    """``f(t, x, mu)``, which is kept in ``rows`` after each of the increasing ``steps``."""

    f: Evaluation
    steps: Sequence[int]
    rows: Rows


@dataclass(frozen=True)
class Plan:
    """What a loop does in each step: move the particles, add to the cost, and keep outputs."""

    stepper: Stepper
    driver: Driver
    rate: Evaluation | None = None
    outputs: tuple[Output, ...] = ()

    @property
    def roots(self) -> list[object]:
        """All the objects whose code a step calls."""
        return [self.stepper, self.rate, *(output.f for output in self.outputs)]

    def time(self, step: int) -> Tensor:
        return self.driver.grid.times(step, step + 1, self.driver.system.device)[0]

    def evaluate(
        self, t: Tensor, x: Tensor, step: int, recorder: Recorder | None = None
    ) -> list[Tensor]:
        """The particles after ``step``, its cost if there is a rate, and the outputs before it."""
        driver = self.driver
        fields: dict[Field, Tensor] = {}

        def fetch(name: Field) -> Tensor:
            if name not in fields:
                with _torch.plain_tensors():
                    fields[name] = driver.field(name, step)
                if recorder is not None:
                    recorder.input(name, fields[name])
            return fields[name]

        if recorder is not None:
            recorder.input(PARTICLES, x)
            recorder.input(TIME, t)
        values = [self.stepper(t, x, driver.assemble(fetch, step * driver.ratio, driver.ratio))]
        if self.rate is not None:
            values.append(self.rate(t, x, driver.system.measure(x)) * driver.grid.dt)
        return values + [output.f(t, x, driver.system.measure(x)) for output in self.outputs]


@dataclass(frozen=True, eq=False)
class RecordedStep:
    """The tape of `Plan.evaluate`.

    Attributes:
        state: the model as it was recorded. The tape holds while that does not change.
        sources: the captured tensors that take a gradient, or None if nothing takes one.
        reads_constants: whether the tape also depends on the values of captured tensors.
    """

    plan: Plan
    tape: Tape
    state: Snapshot
    sources: list[Tensor] | None
    reads_constants: bool

    @property
    def lasts(self) -> bool:
        """Whether a later run can tell from the model alone if the tape still holds."""
        return not (self.reads_constants or _is_opaque(self.state))

    def bare(self) -> "RecordedStep":
        """The step without its cost and its outputs."""
        if len(self.tape.outputs) == 1:
            return self
        plan, tape = Plan(self.plan.stepper, self.plan.driver), self.tape
        return replace(self, plan=plan, tape=tape.giving(tape.outputs[:1]))


class ChangesState(Unrecordable):
    """The step changes the model. If it only fills a cache, a later step may be recorded."""


def record_step(plan: Plan, x: Tensor, step: int, trusting: bool) -> RecordedStep:
    """Take the step from ``x``, without any effect, and record it.

    Args:
        trusting: whether to accept a model that calls other libraries, prints or reads files.
    """
    with restoring_state(*plan.roots, most=None) as before:
        if before.unreadable:
            raise Unrecordable(f"The model takes values from {before.unreadable}.")
        if not trusting and _is_opaque(before):
            raise Unrecordable(
                "The model may print, read a file or the clock, or use another library, which "
                "only compile=True or a long run records."
            )
        tracking = torch.is_grad_enabled() and any(z.requires_grad for z in (x, *before.tensors))
        start = x.detach().clone(memory_format=torch.contiguous_format).requires_grad_(tracking)
        t = plan.time(step)

        def record(views: frozenset[int]) -> tuple[Recorder, Tape]:
            recorder = Recorder(before.contents)
            return recorder, recorder.record(lambda: plan.evaluate(t, start, step, recorder), views)

        try:
            recorder, tape = with_views_where_written(record)
        except Exception as error:  # An eager step raises whatever is wrong with the model.
            if not before.changed():
                if isinstance(error, Unrecordable):
                    raise
                raise Unrecordable(f"It raises {type(error).__name__}.") from error
        if changed := before.changed():
            raise ChangesState(f"It changes {changed}.")
    if any(_draws(call.op) for call in tape.calls) or not tape.outputs[0].is_like(
        tape.inputs[PARTICLES]
    ):
        raise Unrecordable("The step draws random numbers, or changes the layout of the particles.")
    used = [*(value for call in tape.calls for value in call.inputs), *tape.outputs]
    captured = [value.tensor for value in used if value.tensor is not None]
    sources = list({id(z): z for z in captured if z.requires_grad}.values())
    tracking = tracking and (x.requires_grad or bool(sources))
    if tracking and not recorder.differentiable:
        raise Unrecordable("The step has its own rules for the backward pass.")
    tape, state = tape.simplified(tracking), before.with_tensors(())
    return RecordedStep(plan, tape, state, sources if tracking else None, recorder.reads_constants)


def _is_opaque(state: Snapshot) -> bool:
    """Whether the code may do or depend on something that its snapshot does not show."""
    return state.incomplete or state.effects.may_communicate()


def _draws(op: Any) -> bool:
    return torch.Tag.nondeterministic_seeded in op.tags


class Trial(NamedTuple):
    """A time, particles and a step's noise other than the recorded ones, and the eager values."""

    t: Tensor
    x: Tensor
    step: int
    expected: list[Tensor]


def trial_point(recorded: RecordedStep, x: Tensor, step: int) -> Trial:
    """The time is the last one, at which whatever a model switches on with time is active."""
    plan, tracking = recorded.plan, recorded.sources is not None
    last = plan.driver.grid.steps - 1
    t, x, step = plan.time(last), x.detach(), min(step + 1, last)
    with restoring_state(*plan.roots):
        try:  # Distinct particles, since rounding would break the ties of a start at one point.
            point = displaced(plan.stepper.model, x, nudges(x)).contiguous()
            return Trial(t, point.requires_grad_(tracking), step, plan.evaluate(t, point, step))
        except Exception as error:
            raise Unrecordable("The model refuses particles near its own.") from error
