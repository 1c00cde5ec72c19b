"""Running a `Case`. All results are in natural units, and in the first order of the particles."""

import contextlib
import dataclasses
import functools
import itertools
import re
import warnings
from unittest import mock

import torch
from random_models import recording

import torchmv as mv
from crossed_models import terms
from crossed_models.case import PARTICLES
from crossed_models.features import CROSSINGS, DOMAINS
from crossed_models.steppers import stepper_of
from torchmv.noise.brownian import BrownianDriver

_SAVES = [3 / 64, 17 / 64, 29 / 64]
_STARTS = {  # The ends of each coordinate. Some particles start near a wall or the threshold.
    "a": (0.01, 0.68),
    "b": (0.01, 0.68),
    "velocity of a": (-1, 1),
    "velocity of b": (-1, 1),
    "weight": (-1, 1),
    "unused": (1, 2),
    "unused constant": (1, 2),
}


@dataclasses.dataclass(frozen=True)
class Outcome:
    """Tensors by name, each ``(..., replicas, rows, k)``, and the first words of each warning."""

    values: dict
    warnings: set
    engine: str


@functools.lru_cache(maxsize=16)
def run(case):
    with contextlib.ExitStack() as stack:
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", ".*is deprecated")  # PyTorch says so once in a process.
        stack.enter_context(_noise_in_order(case))
        loops = stack.enter_context(recording.forcing("machine")) if case.machine else []
        stepper, natural = stepper_of(case), _start(case).requires_grad_(case.has("gradients"))
        solutions = _solve(case, stepper, natural[..., case.order, :] * case.units(case.names))
        values = _values(case, solutions)
        if case.has("gradients"):
            loss = (values["a"] + values["b"].square()).sum()
            to_start, to_gain = torch.autograd.grad(loss, [natural, stepper.model.gain])
            values |= {"gradient to the start": to_start[..., :2], "gradient to the gain": to_gain}
    openings = {" ".join(re.findall("[A-Za-z]{2,}", str(each.message))[:8]) for each in caught}
    engine = "machine" if solutions[-1].compiled else "replayed" if loops else "eager"
    return Outcome({name: value.detach() for name, value in values.items()}, openings, engine)


def lively(case):
    """The case with the first seed at which all its events happen, and its domain is met."""
    for attempt in range(16):
        seeded = case.but(seed=case.number + 10**6 * attempt)
        if not (idle := _idle_features(seeded)):
            return seeded
    raise AssertionError(f"The model tests nothing of {idle}.")


def _idle_features(case):
    values = run(case).values
    labels = values["label"].sort(-2).values
    happened = dict.fromkeys(CROSSINGS, values["spikes"].any())
    happened |= {"Poisson": values["jumps"].any(), "Resampling": (labels.diff(dim=-2) == 0).any()}
    if case.has(*DOMAINS):
        free = run(case.but(confined=False)).values
        happened |= dict.fromkeys(DOMAINS, any((free[k] != values[k]).any() for k in "ab"))
    return [name for name in case.features if not happened.get(name, True)]


def _noise_in_order(case):
    """Let each row draw the random numbers of the particle that it holds."""
    number_lanes = BrownianDriver._number_lanes  # noqa: SLF001

    def permuted(driver):
        own, common = number_lanes(driver)
        return own.view(-1, PARTICLES)[:, case.order].flatten(), common

    if case.order == tuple(range(PARTICLES)):
        return contextlib.nullcontext()
    return mock.patch.object(BrownianDriver, "_number_lanes", permuted)


def _start(case):
    shape = (2, PARTICLES, 1) if case.has("replicas") else (PARTICLES, 1)
    columns = dict.fromkeys(["spikes", "jumps"], torch.zeros(shape, dtype=case.dtype))
    columns["label"] = columns["spikes"] + torch.arange(PARTICLES).unsqueeze(-1)
    for stream, (name, (low, high)) in enumerate(_STARTS.items(), 10):
        u = case.uniform(*shape, stream=stream)
        columns[name] = low + (high - low) * (u - u.min()) / (u.max() - u.min())
    natural = torch.cat([columns[name] for name in case.names], -1)
    return natural[-1] if case.last_replica else natural


def _solve(case, stepper, x0):
    """The solution of each window. A later one inherits the noise, past and shared state."""
    q = terms.positions(case)
    solutions = []
    for first, last in itertools.pairwise([0, *case.cuts, case.steps]):
        times = [case.stamp(natural) for natural in case.grid[first : last + 1]]
        options = {"times": times, "compile": "auto" if case.machine else False}
        if case.has("saves within steps"):
            options["save_at"] = [t for t in map(case.stamp, _SAVES) if times[0] < t < times[-1]]
        if case.has("running cost"):
            options["running_cost"] = lambda t, x, mu: (
                (q(x) - q(terms.derived(case, mu).mean()) + case.clock(t)).square() / case.duration
            )
        if not solutions:
            options |= _first_options(case, steps=last)
        solutions.append(mv.solve(stepper, solutions[-1] if solutions else x0, **options))
    return solutions


def _first_options(case, steps):
    # The truncation of the areas depends on the horizon and on the number of Brownian motions.
    # This tolerance always gives the fewest terms.
    path = mv.BrownianPath(case.seed, steps * (1 + case.has("finer path")), "legendre", 100.0)
    options = {"noise": path.from_replica(1) if case.last_replica else path}
    if case.has("delay"):
        options["delay"] = case.duration / 4
    if case.has("shared"):
        options["shared"] = 0.25 * case.units("ab")
    return options


def _values(case, solutions):
    rows, last = torch.tensor(case.order).argsort(), solutions[-1]
    used = [name for name in case.names if not name.startswith("unused")]
    values = {name: case.column(last.final, name) for name in used}
    if case.has("saves within steps"):
        saved = torch.cat([solution.xs for solution in solutions])
        values |= {f"saved {name}": case.column(saved, name) for name in used}
    if case.has("running cost"):
        values["cost"] = sum(solution.cost for solution in solutions)
    values = {name: value[..., rows, :] for name, value in values.items()}
    if case.has("shared"):
        values["shared"] = last.shared / case.units("ab")
    return values
