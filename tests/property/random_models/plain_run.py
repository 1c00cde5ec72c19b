"""A run with features as one loop, without `solve`, a stepper or the library's events."""

import itertools
from typing import NamedTuple

import torch

from random_models import timing
from random_models.plain_events import PlainEvents
from random_models.plain_inputs import PlainInputs
from random_models.plain_steps import PlainNoise, PlainSystem
from random_models.problem import Problem
from random_models.runs import running


class State(NamedTuple):
    """``history`` holds each time so far with its particles. See `PlainEvents` for the rest."""

    history: list
    shared: torch.Tensor | None
    counts: dict
    above: dict
    parents: torch.Tensor | None = None


def plain_run(r):
    """The outcome of a recipe in float64 whose scheme is Euler's or BAOAB."""
    with running(r, "reference", gradients=True) as (outcome, _):
        problem = Problem(r, inputs=PlainInputs)
        outcome.values = _Loop(problem).run()
        outcome.keep_state(problem)
        outcome.differentiate(problem)
    return outcome


class _Loop:
    def __init__(self, problem):
        self.problem, self.r, self.options = problem, problem.recipe, problem.options
        self.system, self.noise = PlainSystem(self.r, problem.model), PlainNoise(self.r)
        self.inputs, self.kept = problem.model.inputs, {}

    def run(self):
        r, options, times = self.r, self.options, timing.times(self.r)
        shared = options["shared"].expand(*r.replicas, 1, -1) if "shared" in options else None
        state, cost = State([(r.t0, self.problem.x0)], shared, {}, {}), 0.0
        wanted = options.get("save_at", times)
        self._keep(state)
        for step, (start, end) in enumerate(itertools.pairwise(times), 1):
            if r.running_cost:
                cost = cost + options["running_cost"](*self._enter(state)) * (end - start)
            for t in (t for t in wanted if start < t < end):
                self._keep(self._step(state, t))
            state = self._step(state, end)
            if r.running_cost and state.parents is not None and cost.shape[-2] > 1:
                cost = cost.take_along_dim(state.parents, -2)
            if end in wanted:
                self._keep(state)
            if "stop" in options and options["stop"](*self._enter(state)).all():
                break
            if "callback" in options and step % r.callback_every == 0:
                options["callback"](step, end, None)
        values = {name: torch.stack(rows) for name, rows in self.kept.items()}
        values |= {"final": state.history[-1][1], "state: steps": torch.tensor(step)}
        values |= {"cost": cost} if r.running_cost else {}
        return values | ({} if shared is None else {"shared": state.shared})

    def _enter(self, state):
        """Let the model read ``state``, and return the arguments of a coefficient there."""
        self.inputs.history, self.inputs.state = state.history, state.shared
        return self.system.at(*state.history[-1])

    def _keep(self, state):
        t, x, mu = self._enter(state)
        found = {"xs": x} if "save_at" in self.options else {}
        for name, f in self.options.get("observables", {}).items():
            found[name] = f(mu) if name == "variance" else f(t, x, mu)
        for name, value in found.items():
            self.kept.setdefault(name, []).append(value)

    def _step(self, state, end):
        (time, x, mu), t = self._enter(state), state.history[-1][0]
        pieces, shared = self.noise.pieces(t, end), state.shared
        events = PlainEvents(
            self.system, self.problem.events, t, x, pieces, end, state.counts, state.above
        )
        x = self.system.step(t, x, end - t, sum(piece.dW for piece in pieces))
        if hasattr(self.problem.model, "shared_drift"):
            shared = self.inputs.state = shared + self.inputs.shared_drift(time, mu) * (end - t)
        confine = (lambda z: z) if self.r.events_see_the_free_step else self._confined
        free = events(confine(x), x, confine)
        x = self._confined(free)
        # A particle that the domain moves crosses no level on that way.
        stayed = (x == free).all(-1, keepdim=True)
        above = {k: flags & stayed for k, flags in events.above.items()}
        return State([*self.inputs.history, (end, x)], shared, events.counts, above, events.parents)

    def _confined(self, x):
        if self.problem.domain is None:
            return x
        moving, constants = x.split([self.system.moving, self.r.constants], -1)
        return torch.cat([self.problem.domain(moving), constants], -1)
