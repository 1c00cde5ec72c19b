"""The hooks of a call of `solve`, in their order."""

from collections.abc import Collection

from torchmv.solver.checkpoint import RunCheckpoint
from torchmv.solver.hooks.checkpointer import Checkpointer
from torchmv.solver.hooks.finiteness import FinitenessCheck
from torchmv.solver.hooks.progress import Progress
from torchmv.solver.hooks.recorder import Recorder, StepRecorder
from torchmv.solver.hooks.review import Review
from torchmv.solver.hooks.schedule import Schedule
from torchmv.solver.loop import Backend, Hook
from torchmv.solver.problem import Problem
from torchmv.solver.record import Record


def standard_hooks(
    problem: Problem,
    backend: Backend,
    record: Record,
    users: Collection[Hook],
    file: RunCheckpoint | None,
    progress: bool | None,
    hurried: bool,
) -> list[Hook]:
    """The user's hooks may change the model, so they follow the review and precede a checkpoint."""
    schedule = Schedule(problem, backend.compiled, users)
    finiteness = FinitenessCheck(schedule, backend, problem)
    recorder = Recorder(record, problem, backend, finiteness)
    hooks = [finiteness, recorder, Review(schedule, problem, hurried)]
    within = [StepRecorder(record, problem, backend, finiteness)] * record.has_times_within_steps
    if file is None:
        hooks += [*users, *within]
    else:
        checkpointer = Checkpointer(schedule, file, backend, finiteness)
        hooks += [*map(checkpointer.watch, users), *within, checkpointer]
    return [*hooks, Progress(schedule, progress if problem.shards.processes.rank == 0 else False)]
