"""The progress bar."""

from tqdm import tqdm

from torchmv.solver.hooks.schedule import Schedule, Scheduled
from torchmv.solver.loop import State

_DELAY = 2.0


class Progress(Scheduled):
    """Shows a bar. With ``shown=None`` it appears in a terminal, after a few seconds."""

    def __init__(self, schedule: Schedule, shown: bool | None) -> None:
        super().__init__(schedule)
        self.shown = shown

    def begin(self, state: State) -> None:
        self._bar = tqdm(
            initial=state.step,
            total=state.grid.steps,
            unit="step",
            delay=0.0 if self.shown else _DELAY,
            disable=None if self.shown is None else not self.shown,
            leave=False,
        )

    def __call__(self, state: State) -> None:
        self._bar.update(state.step - self._bar.n)

    def end(self, failed: bool) -> None:
        self._bar.close()
