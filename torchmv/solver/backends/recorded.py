"""Steps from a recording of one eager step: replayed, or compiled for the machine."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import torch

from torchmv import devices
from torchmv.machine.loop import MachineLoop
from torchmv.machine.terms import Unsupported
from torchmv.replay.loop import ReplayLoop
from torchmv.replay.recording import Unrecordable
from torchmv.replay.step import ChangesState, Plan, RecordedStep, record_step
from torchmv.solver.backends.eager import Eager
from torchmv.solver.loop import Backend, Executor, State
from torchmv.solver.problem import Problem
from torchmv.solver.record import Record

# A recording costs as much as about so many eager steps save.
WORTH_RECORDING = 32
# The seconds that it takes to compile one term, and the most terms in a step.
_TERM, _MOST_TERMS = 2e-5, 50_000


@dataclass(frozen=True)
class Policy:
    """When to use the machine.

    Attributes:
        shortest: the seconds that a replay of the whole run must take at the least.
        trusting: whether to accept a model that calls other libraries, prints or reads files.
        recompiles: whether to compile again after other code has changed the model.
        otherwise: gives the back end for a changed model that the machine cannot run, or None.
    """

    shortest: float
    trusting: bool
    recompiles: bool
    otherwise: Callable[[], Backend | None]


class Recorded(Backend):
    """Records a step, and again whenever other code has changed the model.

    The running cost and the outputs join the step if they can. A step that cannot be recorded is
    taken eagerly, without a warning, since a replay would give the same values.

    Attributes:
        seconds: about how long a replay of the whole run takes, or None if there is none.
    """

    def __init__(self, problem: Problem, record: Record, policy: Policy, state: State) -> None:
        self.policy = policy
        self._other: Backend = Eager(problem)
        self._plan = Plan(
            problem.stepper, problem.driver, record.rate, record.outputs(8 * WORTH_RECORDING)
        )
        self._loop: MachineLoop | ReplayLoop | None = None
        self.seconds: float | None = None
        self._obstacle = ""
        self._recorded_at, self._retries = state.step, False
        bare = self._plan.rate is None and not self._plan.outputs
        key = _conditions(problem, policy, state) if bare else None
        if key in problem.loops:  # This saves two eager steps: the recording and its comparison.
            rebuild, self.seconds, self._obstacle = problem.loops[key]
            self._loop = rebuild(self._plan)
            return
        self._prepare(state, policy.shortest)
        if key and self._loop is not None and self._loop.recorded.lasts:
            problem.loops.clear()
            problem.loops[key] = self._loop.for_later_runs(), self.seconds, self._obstacle

    @property
    def executor(self) -> Executor:
        if self._loop is None:
            return self._other.executor
        return "machine" if isinstance(self._loop, MachineLoop) else "replay"

    @property
    def reason(self) -> str:
        return "" if isinstance(self._loop, MachineLoop) else self._other.reason or self._obstacle

    @property
    def compiled(self) -> bool:
        # A checkpoint must say how the following steps are taken, also just after a change.
        if isinstance(self._loop, MachineLoop):
            return self.policy.recompiles or not self._loop.is_stale()
        return self._other.compiled

    @property
    def records(self) -> bool:
        return self._loop is not None and bool(self._plan.outputs)

    @property
    def integrates_cost(self) -> bool:
        return self._loop is not None and self._plan.rate is not None

    def advance(self, state: State, stop: int) -> State:
        if self._retries:  # The first step has perhaps only filled a cache.
            state, self._retries = self._other.advance(state, state.step + 1), False
            self._plan = Plan(self._plan.stepper, self._plan.driver)
            if state.last:
                return state
            self._prepare(state, math.inf)
            self._retries = False
        elif self._loop is not None and self._is_stale(self._loop, state):
            duties = self.records, self.integrates_cost
            self._renew(state)
            if duties != (self.records, self.integrates_cost):
                return state  # The callers take over the duties that the new loop lacks.
        if self._loop is None:
            return self._other.advance(state, stop)
        try:
            x, cost = self._loop(state.x, state.carried.get("cost"), state.step, stop)
        except (RuntimeError, IndexError) as error:
            # Eager steps raise it again, unless the model catches it.
            if isinstance(self._loop, MachineLoop):
                raise
            self._obstacle = f"A replayed step raises {type(error).__name__}."
            had_duties, self._loop = self.records or self.integrates_cost, None
            return state if had_duties else self._other.advance(state, stop)
        return state.at(stop, x) if cost is None else state.at(stop, x, cost=cost)

    def _is_stale(self, loop: MachineLoop | ReplayLoop, state: State) -> bool:
        recorded = loop.recorded
        if loop.is_stale() or (recorded.state.incomplete and state.step > self._recorded_at):
            return True
        return recorded.sources is None and state.x.requires_grad and torch.is_grad_enabled()

    def _renew(self, state: State) -> None:
        compiling = isinstance(self._loop, MachineLoop) and self.policy.recompiles
        self._loop = None
        self._obstacle = "Other code, such as a callback, changes the model between the steps."
        if compiling:
            self._prepare(state, 0.0)
            if not self.compiled and (other := self.policy.otherwise()) is not None:
                self._loop, self._other = None, other
        elif state.step - self._recorded_at >= WORTH_RECORDING:
            self._prepare(state, math.inf)
        self._retries = False

    def _prepare(self, state: State, shortest: float) -> None:
        """Choose the loop by the step alone, so that outputs never change a run's particles."""
        self._recorded_at, bare = state.step, Plan(self._plan.stepper, self._plan.driver)
        full = None if self._plan == bare else self._record(self._plan, state)
        if (recorded := full or self._record(bare, state)) is None:
            self._plan = bare
            return
        tape, self._retries = recorded.tape, False
        step = tape.giving(tape.outputs[:1]).seconds(devices.tuning(state.x.device))
        self.seconds = step * state.grid.steps
        if recorded.sources is not None:
            self._obstacle = "The machine takes no gradients."
        elif shortest == math.inf:
            self._obstacle = self._obstacle or "The run resumes one that was not compiled."
        elif self.seconds < shortest:
            self._obstacle = "The run is too short to repay compiling for the machine."
        else:
            most = min(_MOST_TERMS, int(self.seconds / _TERM / 2)) if shortest else _MOST_TERMS
            self._loop = self._first(lambda each: MachineLoop(each, most, step), recorded, state)
        self._loop = self._loop or self._first(ReplayLoop, recorded, state)
        self._plan = bare if self._loop is None else self._loop.plan
        if self._loop is not None:
            recorded.state.warn_of_inputs()

    def _record(self, plan: Plan, state: State) -> RecordedStep | None:
        try:
            return record_step(
                plan, state.x, min(state.step, state.grid.steps - 1), self.policy.trusting
            )
        except Unrecordable as refusal:
            self._retries = isinstance(refusal, ChangesState)
            self._obstacle = _sentence("The step cannot be recorded", refusal)
            return None

    def _first(
        self,
        build: Callable[[RecordedStep], MachineLoop | ReplayLoop],
        recorded: RecordedStep,
        state: State,
    ) -> MachineLoop | ReplayLoop | None:
        """A verified loop with the outputs or, failing that, without them."""
        for candidate in dict.fromkeys([recorded, recorded.bare()]):
            try:
                loop = build(candidate)
                loop.verify(state.x, state.step)
                return loop
            except Unsupported as refusal:
                self._obstacle = _sentence("The machine cannot run the step", refusal)
            except Unrecordable as refusal:
                self._obstacle = _sentence("The step cannot be recorded", refusal)
        return None


def _sentence(outcome: str, refusal: Exception) -> str:
    """One sentence with the cause of a refusal, and with the user's line if that is noted."""
    cause = (str(refusal).splitlines() or [""])[0].rstrip(".")
    lines = "".join(f" ({note})" for note in getattr(refusal, "__notes__", ()))
    return f"{outcome}: {cause[:1].lower()}{cause[1:]}{lines}."


def _conditions(problem: Problem, policy: Policy, state: State) -> Hashable:
    """All that decides a recording and its use, besides what the model's checks depend on."""
    driver = problem.driver
    noise = type(driver), driver.method, driver.ratio, tuple(driver.shapes().items())
    modes = torch.get_default_dtype(), torch.get_num_threads(), state.x.requires_grad
    return driver.grid, noise, modes, policy.shortest, policy.trusting
