"""Running a problem, and comparing what two runs give."""

import contextlib
import dataclasses
import functools
import warnings
from unittest import mock

import torch

import torchmv as mv
from random_models import compiler, recording, thresholds
from random_models.problem import Problem

# Relative to the largest entry, or to 1. A few steps lose two or three digits at most.
TOLERANCE = {torch.float64: 1e-11, torch.float32: 3e-5}


@dataclasses.dataclass
class Outcome:
    """The tensors of a run by name, whether all its solves were compiled, and its warnings."""

    values: dict = dataclasses.field(default_factory=dict)
    gradients: dict = dataclasses.field(default_factory=dict)
    compiled: bool = True
    warnings: list = dataclasses.field(default_factory=list)
    loops: list = dataclasses.field(default_factory=list)

    def keep(self, solution, suffix=""):
        found = {"final": solution.final, "xs": solution.xs, "cost": solution.cost}
        found |= {"shared": solution.shared, "state: steps": torch.tensor(solution.steps)}
        found |= solution.observables
        self.values |= {name + suffix: value for name, value in found.items() if value is not None}
        self.compiled &= solution.compiled

    def keep_state(self, problem):
        """Keep the running statistics, and the next draws of both generators."""
        buffers = problem.model.networks.named_buffers()
        self.values |= {f"state: {name}": value.clone() for name, value in buffers}
        self.values["state: torch"] = torch.rand((), dtype=torch.float32)
        self.values["state: numpy"] = torch.tensor(problem.numpy_generator.random())

    def loss(self):
        """A fixed random combination of all that the solves returned."""
        total, generator = 0.0, torch.Generator().manual_seed(0)
        for name, value in sorted(self.values.items()):
            if not name.startswith("state"):
                weights = torch.randn(value.shape, generator=generator, dtype=torch.float64)
                total = total + (weights * value).sum() / value.numel() ** 0.5
        return total

    def differentiate(self, problem):
        """Take the gradients. That must neither read the model as it is now, nor change it."""
        problem.turn(-1.1)
        leaves, after = problem.leaves, Outcome()
        found = torch.autograd.grad(self.loss(), list(leaves.values()), materialize_grads=True)
        after.keep_state(problem)
        self.gradients = dict(zip(leaves, found, strict=True)) | after.values
        self.values = {name: value.detach() for name, value in self.values.items()}


@contextlib.contextmanager
def running(recipe, engine, gradients):
    """Yield an empty outcome, and the argument ``compile`` for the engine.

    "reference" runs eagerly. "eager", "replayed", "machine", "traced" and "inductor" run with the
    recipe's thresholds.
    """
    outcome, mode = Outcome(), False
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.random.fork_rng([]))
        stack.enter_context(torch.set_grad_enabled(gradients))
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always")
        among = thresholds.CHANGING_THE_VALUES if engine == "reference" else thresholds.THRESHOLDS
        stack.enter_context(thresholds.moved(recipe, among))
        if engine in ("traced", "inductor"):
            mode = "auto" if "automatic compilation" in recipe.thresholds else "prefer"
        if engine in ("replayed", "machine"):
            # Tiles of pairs are not recorded, so they keep their usual size.
            stack.enter_context(mock.patch("torchmv.devices.CPU.pair_tile", 2**17))
            # A replay misses part of the gradient of autograd.grad, so such a step runs eagerly.
            may_differ = gradients and "autograd_force" in recipe.ingredients
            mode, outcome.loops = "auto", stack.enter_context(recording.forcing(engine, may_differ))
            stack.enter_context(mock.patch("torchmv.devices.CPU.compilation", 1e9))
        if engine == "inductor":
            stack.enter_context(compiler.without_recording())
        if engine == "traced":
            stack.enter_context(compiler.standing_in())
        if engine == "inductor" and "threads" in recipe.thresholds:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(2)
        yield outcome, mode
    outcome.warnings = sorted({str(warning.message) for warning in caught})


@functools.lru_cache(maxsize=16)
def run(recipe, engine="reference", gradients=True, recompute=False, shift=0.0, plain=False):
    """Solve the recipe's problem from start to end."""
    with running(recipe, engine, gradients) as (outcome, mode):
        problem = Problem(recipe, shift, plain)
        options = problem.options | {"compile": mode, "recompute": recompute}
        outcome.keep(mv.solve(problem.stepper, problem.x0, **options))
        for name in {"final", "xs"} & outcome.values.keys():
            outcome.values[name] = problem.view.whole(outcome.values[name])
        outcome.keep_state(problem)
        if recipe.twice:
            problem.turn(0.8)
            outcome.keep(mv.solve(problem.stepper, problem.x0.flip(-2), **options), " again")
        if gradients:
            outcome.differentiate(problem)
    return outcome


def require_agreement(found, expected, tolerance):
    """Compare all values, and the gradients if the run took any."""
    wrong = _differences(found.values, expected.values, tolerance)
    if found.gradients:
        gradients = _differences(found.gradients, expected.gradients, tolerance)
        wrong += [f"backward pass, {line}" for line in gradients]
    assert not wrong, "\n".join(["The runs disagree.", *wrong])


def _differences(found, expected, tolerance):
    assert found.keys() == expected.keys()
    wrong = []
    for name, right in expected.items():
        if found[name].shape != right.shape:
            wrong.append(f"{name}: shape {tuple(found[name].shape)} for {tuple(right.shape)}")
            continue
        error, size = (found[name] - right).abs().max().item(), right.abs().max().item()
        if not error <= tolerance * max(1, size):
            wrong.append(f"{name}: off by {error:.3g}, where the largest entry is {size:.3g}")
    return wrong
