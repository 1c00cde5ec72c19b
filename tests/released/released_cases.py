"""The cases that write_files.py stored and that the tests repeat.

Stored checkpoints identify the classes and functions under "A user's own code" by their byte code,
and pickles identify them by this module's name. Editing them makes those files unusable.
Inputs are small binary fractions, so that they have the same bits on every machine.
"""

import inspect
import sys
from collections.abc import Callable
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from unittest import mock

import torch
from torch import nn

import torchmv as mv
from torchmv import models
from torchmv.cli.main import main

STEPS, STOP = 4, 2


# A user's own code


class Heun(mv.Stepper):
    def forward(self, t, x, increment):
        def drift(t, x):
            return self.model.drift(t, x, increment.measure(x))

        noise = self.model.diffusion(t, x, increment.measure(x)) * increment.dW
        guess = x + drift(t, x) * increment.dt + noise
        return x + (drift(t, x) + drift(t + increment.dt, guess)) * increment.dt / 2 + noise


class Relaxed(mv.Milstein):
    def __init__(self, model, weight):
        super().__init__(model, taming=mv.Taming())
        self.weight = weight

    def forward(self, t, x, increment):
        return torch.lerp(x, super().forward(t, x, increment), self.weight)


class Plane(mv.McKeanVlasovSDE):
    """Needs every kind of noise: own areas, the Lions term and common noise."""

    def __init__(self):
        super().__init__()
        self.register_buffer("shared", torch.tensor([[0.3], [0.1]], dtype=torch.float64))

    def drift(self, t, x, mu):
        return mu.interact(mv.RandomBatch(attraction), x) + t

    def diffusion(self, t, x, mu):
        return 0.5 * x.flip(-1).sin() + mu.var()

    def common_diffusion(self, t, x, mu):
        return self.shared * x.unsqueeze(-1)


class Shifted(models.Example1):
    def drift(self, t, x, mu):
        return super().drift(t, x, mu) + self.c * self.sigma


class Remembering(mv.McKeanVlasovSDE):
    """Its drift depends on a counter, a buffer, a list and a generator, which each step changes."""

    def __init__(self):
        super().__init__()
        self.calls, self.means = 0, []
        self.register_buffer("average", torch.zeros(1, dtype=torch.float64))
        self.generator = torch.Generator().manual_seed(5)

    def drift(self, t, x, mu):
        self.calls += 1
        self.means.append(x.new_tensor(self.calls / 8))
        self.average.lerp_(mu.mean().flatten()[:1], 0.5)
        kick = torch.rand((), generator=self.generator, dtype=x.dtype)
        return self.average + kick + sum(self.means) - self.calls * x / 4

    def diffusion(self, t, x, mu):
        return 0.5 * x


def attraction(x, y):
    return y - x


def squares(t, x, mu):
    return t * x.square()


# Models

PAPER = "sigma c"
NEURON = "current coupling sigma_ext sigma_coupling sigma_gate v_rev a_r a_d t_max steepness v_t"
#: For each shipped model, its dimension and the arguments that may be tensors.
MODELS = {
    "Burgers": (1, "viscosity"),
    "CuckerSmale": (4, "coupling beta sigma"),
    "DesaiZwanzig": (1, "sigma coupling"),
    "Example1": (1, PAPER),
    "Example2": (1, PAPER),
    "Example3": (1, "sigma"),
    "Example4": (1, PAPER),
    "Example5": (1, PAPER),
    "FitzHughNagumo": (3, f"a b c {NEURON}"),
    "HodgkinHuxley": (5, f"g_na g_k g_leak e_na e_k e_leak {NEURON}"),
    "KellerSegel": (2, "chi epsilon"),
    "Kuramoto": (1, "coupling diffusivity"),
    "LocalStochasticVolatility": (2, "sigma kappa theta xi rho bandwidth"),
    "OrnsteinUhlenbeck": (1, "a b sigma"),
    "SystemicRisk": (1, "a sigma rho"),
}
KINDS = {
    "floats": float,
    "tensors": lambda value: torch.tensor(value, dtype=torch.float64),
    "parameters": lambda value: nn.Parameter(torch.tensor(value, dtype=torch.float64)),
}


def model(name, kind, scale=0.75):
    """A shipped model whose arguments are `scale` times their defaults, or times 1/4 if none."""
    constructor = getattr(models, name)
    arguments = inspect.signature(constructor).parameters
    values = {key: scale * (arguments[key].default or 0.25) for key in MODELS[name][1].split()}
    return constructor(**{key: KINDS[kind](value) for key, value in values.items()})


def fractions(*shape):
    """Numbers between 0 and 1, in no order."""
    indices = torch.arange(torch.Size(shape).numel(), dtype=torch.float64)
    return ((indices * 11 % 31 + 1) / 32).view(shape)


# Runs of `solve`


class Stop(Exception):
    pass


@dataclass
class Case:
    stepper: Callable
    shape: tuple = (6, 1)
    options: dict = field(default_factory=dict)
    dtype: torch.dtype = torch.float64
    own_code: bool = False

    @property
    def x0(self):
        return fractions(*self.shape).to(self.dtype)

    def solve(self, stepper=None, **changes):
        options = {"t1": 0.125, "steps": STEPS, "seed": 3, **self.options, **changes}
        return mv.solve(stepper or self.stepper(), self.x0, **options)

    def interrupt(self, path, stepper=None):
        """Leave a checkpoint of step `STOP` at `path`."""

        def stop(step, t, x):
            if step > STOP:
                raise Stop

        with suppress(Stop):
            self.solve(stepper, checkpoint=mv.Checkpoint(path, every=STOP), callback=stop)

    def step(self, stepper):
        """One call of the stepper, outside `solve`."""
        path = mv.BrownianPath(1, 1)
        t, increment = next(path.iterate(self.shape, t1=0.125, steps=1, dtype=self.dtype))
        return stepper(t, self.x0, increment).detach()


def scheme(constructor, *arguments, **options):
    return Case(lambda: constructor(models.Example3(), *arguments, **options))


def milstein():
    return mv.Milstein(models.Example3(), mv.Taming())


def constrained(*domains, inner=milstein):
    def build():
        stepper = inner()
        for domain in domains:
            stepper = mv.Constrained(stepper, domain)
        return stepper

    return Case(build)


def sampled(*shape):
    return (fractions(2 * STEPS, *shape) - 0.5) / 4


def on_path(noise, shape=(6, 1), stepper=milstein):
    return Case(stepper, shape, {"noise": noise})


def shipped(name, kind):
    return Case(lambda: mv.Euler(model(name, kind), mv.Taming()), (6, MODELS[name][0]))


STEPPERS = {
    "euler": scheme(mv.Euler),
    "tamed-euler": scheme(mv.Euler, mv.Taming(rate=0.5)),
    "milstein": scheme(mv.Milstein),
    "tamed-milstein": scheme(mv.Milstein, mv.Taming(power=2.0)),
    "milstein-no-lions": scheme(mv.Milstein, mv.Taming(), lions=False),
    "implicit-euler": scheme(mv.ImplicitEuler),
    "split-step": scheme(mv.SplitStep),
    "split-step-milstein": scheme(mv.SplitStep, milstein=True),
    "split-step-no-lions": scheme(mv.SplitStep, milstein=True, lions=False),
    "adaptive-euler": scheme(mv.AdaptiveEuler, tolerance=0.5, floor=1e-8, max_substeps=500),
    "adaptive-milstein": scheme(mv.AdaptiveMilstein),
    "adaptive-milstein-no-lions": scheme(mv.AdaptiveMilstein, lions=False),
    "truncated-euler": scheme(mv.TruncatedEuler, radius=0.25, rate=0.25),
    "state-tamed-euler": scheme(mv.StateTamedEuler, power=3.0, radius=0.5),
    "circle": constrained(mv.Circle(0.0, 1.0)),
    "box": constrained(mv.Box(0.0, 1.0, coordinates=[0], reflect=True)),
    "positive": constrained(mv.Positive(), inner=lambda: mv.ImplicitEuler(models.Example3())),
    "nested": constrained(mv.Positive(reflect=True), mv.Box(0.0, 1.0)),
    "own-stepper": Case(lambda: Heun(models.OrnsteinUhlenbeck()), own_code=True),
    "own-subclass-of-milstein": Case(lambda: Relaxed(models.Example3(), 0.75), own_code=True),
    "own-subclass-of-example": Case(lambda: mv.Milstein(Shifted()), own_code=True),
}
SHIPPED_MODELS = {f"{name}-{kind}": shipped(name, kind) for name in MODELS for kind in KINDS}
PATHS = {
    "finer-path": on_path(mv.BrownianPath(7, 4 * STEPS, tolerance=0.5)),
    "split-path": on_path(mv.BrownianPath(7, STEPS, "legendre").split(2), (2, 3, 1)),
    "later-replicas": on_path(mv.BrownianPath(7, STEPS).from_replica(5), (2, 3, 1)),
    "wiktorsson": on_path(mv.BrownianPath(7, 2 * STEPS, "wiktorsson")),
    "mrongowius-roessler": on_path(mv.BrownianPath(7, STEPS, "mrongowius-roessler")),
    "sampled-path": on_path(mv.SampledPath(sampled(6, 1))),
    "sampled-common-path": on_path(
        mv.SampledPath(sampled(6, 1), sampled(1)),
        stepper=lambda: mv.Milstein(models.SystemicRisk()),
    ),
}
RECORDS = {
    "noise": mv.BrownianPath(7, 2 * STEPS),
    "save_at": [0.0, 3 / 64, 5 / 64, 0.125],
    "observables": {"order": models.Kuramoto.order_parameter},
    "observe_at": [1 / 32, 7 / 64],
    "running_cost": models.Kuramoto.order_parameter,
}
OWN_RECORDS = {"observables": {"mean": lambda mu: mu.mean()}, "running_cost": squares}
SOLVES = {
    **STEPPERS,
    **SHIPPED_MODELS,
    **PATHS,
    "records": Case(milstein, options=RECORDS),
    "float32": Case(milstein, options={"t0": -0.125}, dtype=torch.float32),
    "general-noise": Case(lambda: mv.Milstein(models.FitzHughNagumo()), (6, 3)),
    "own-model": Case(lambda: mv.Milstein(Plane()), (6, 2), OWN_RECORDS, own_code=True),
}
MODEL_WITH_STATE = Case(lambda: mv.Euler(Remembering()), own_code=True)


def outputs(solution):
    """The numbers of a `Solution`, by name."""
    names = ("final", "ts", "xs", "observed_at", "cost")
    found = {name: getattr(solution, name) for name in names} | dict(solution.observables)
    return {name: value.detach().clone() for name, value in found.items() if value is not None}


# Studies


def tamed_euler():
    return mv.Euler(models.Example1(), mv.Taming())


LAW = torch.distributions.Normal(torch.tensor(1.0).double(), torch.tensor(0.5).double())
SMALL = {"t1": 0.25, "replicas": 3, "seed": 2}
STUDIES = {
    "convergence": lambda **options: mv.convergence(
        tamed_euler(), fractions(4, 1), steps=(2, 4, 8), **SMALL, **options
    ),
    "chaos": lambda **options: mv.chaos(
        tamed_euler(), LAW, steps=2, particles=(2, 4, 8), **SMALL, **options
    ),
    "lions_decay": lambda **options: mv.lions_decay(
        milstein(), 1.0, steps=2, particles=(2, 4), **SMALL, **options
    ),
    "stability": lambda **options: mv.stability(
        tamed_euler(), [1.0], steps=(2, 4), particles=4, **SMALL, **options
    ),
    "mlmc": lambda **options: mv.mlmc(
        tamed_euler(),
        1.0,
        models.KellerSegel.second_moment,
        t1=0.25,
        rmse=0.05,
        particles=2,
        steps=1,
        **options,
    ),
}


def progress(content):
    """The step in a checkpoint of a simulation, or the number of parts in that of a study."""
    return int(content["parts"].get("step", len(content["parts"])))


@contextmanager
def watching_writes(interrupt=False):
    """Give a list of the progress of each checkpoint written. `interrupt` keeps only the first."""
    writes, save = [], torch.save

    def watched(content, file, **options):
        if interrupt and any(writes):
            raise KeyboardInterrupt
        writes.append(progress(content))
        save(content, file, **options)

    with mock.patch("torch.save", watched):
        yield writes


# The command

PARTICLE_FILE = "x\n0.25\n0.5\n1.0\n0.75\n"
TINY = "t1=0.25 steps=4 threads=1 device=cpu checkpoint.every=2"
SIMULATE = f"{TINY} particles=4 log_points=2"
STUDY = f"{TINY} particles=4 experiment.levels=2 experiment.replicas=2"
COMMANDS = {
    "point": SIMULATE,
    "normal": f"{SIMULATE} initial=normal scheme=split_step experiment.replicas=2",
    "uniform": f"{SIMULATE} initial=uniform dtype=float32",
    "replaced-law": f"{SIMULATE} model=kuramoto initial=uniform",
    "file": f"{SIMULATE} initial=file initial.path=particles.csv scheme=euler",
    "observables": f"{SIMULATE} model=local_stochastic_volatility",
    "convergence": f"{STUDY} experiment=convergence initial=normal scheme=tamed_euler",
    "chaos": f"{STUDY} experiment=chaos initial=uniform scheme=tamed_euler",
    "lions_decay": f"{STUDY} experiment=lions_decay",
    "stability": f"{STUDY} experiment=stability initial=file initial.path=particles.csv",
    "mlmc": f"{TINY} experiment=mlmc particles=2 experiment.rmse=0.05 scheme=tamed_euler",
}


def command(*arguments):
    """Run the command in this process with blank figures, and return its exit code."""

    def blank(self, file, **options):
        file.write(bytes(24))

    with (
        mock.patch.object(sys, "argv", ["torchmv", *arguments]),
        mock.patch("matplotlib.figure.Figure.savefig", blank),
    ):
        try:
            main()
        except SystemExit as exit:
            return exit.code
    return 0


# Other objects that users pickle


def sines(x):
    return x.sin(), x.cos()


def in_domain(domain):
    return STEPPERS["euler"].step(mv.Constrained(tamed_euler(), domain))


def interaction(kernel):
    return mv.EmpiricalMeasure(fractions(6, 1)).interact(kernel, fractions(6, 1))


def in_drift(kernel):
    class Interacting(models.OrnsteinUhlenbeck):
        def drift(self, t, x, mu):
            return mu.interact(kernel, x)

    return Case(lambda: mv.Euler(Interacting())).solve().final


def written_steps(checkpoint):
    with watching_writes() as writes:
        STEPPERS["euler"].solve(checkpoint=checkpoint)
    return [str(checkpoint.path), checkpoint.seconds, [step for step in writes if step]]


def increment():
    area = (fractions(7, 7) - fractions(7, 7).T) / 64
    return mv.Increment(0.125, sampled(6, 1)[0], area, sampled(1)[0], step_size=0.25)


def with_increment(increment):
    own = mv.Increment(increment.dt, increment.dW, increment.area[:6, :6])
    common = mv.Milstein(models.SystemicRisk(), mv.Taming())
    return [milstein()(0.0, fractions(6, 1), own), common(0.0, fractions(6, 1), increment)]


def error_fields(error):
    return [type(error).__name__, error.step, error.time, error.count, error.state]


def path_case(case):
    return lambda: case.options["noise"], lambda path: case.solve(noise=path).final


def study_case(study):
    return study, lambda result: result.table()


#: For each object, how to build it and how to use it.
OBJECTS = {
    "Taming": (
        lambda: mv.Taming(2.0, 0.5),
        lambda taming: STEPPERS["euler"].step(mv.Euler(models.Example3(), taming)),
    ),
    "Circle": (lambda: mv.Circle(0.0, 0.5), in_domain),
    "Box": (lambda: mv.Box(0.25, 0.5, [0], reflect=True), in_domain),
    "Positive": (lambda: mv.Positive([0], reflect=True), in_domain),
    "Increment": (increment, with_increment),
    "Checkpoint": (lambda: mv.Checkpoint("kept.pt", every=2, seconds=60), written_steps),
    "EmpiricalMeasure": (
        lambda: mv.EmpiricalMeasure(fractions(2, 6, 2)),
        lambda mu: [mu.size, mu.atoms, mu.mean(), mu.cov(), mu.expect(torch.sin)],
    ),
    "Separable": (lambda: mv.Separable(sines, sines), interaction),
    "RandomBatch": (lambda: mv.RandomBatch(attraction, 3), in_drift),
    "Solution": (SOLVES["records"].solve, lambda s: [outputs(s), s.levy_area, s.compiled]),
    "DivergenceError": (lambda: mv.DivergenceError(3, 0.5, 2, fractions(6, 1)), error_fields),
    "StepError": (
        lambda: mv.StepError("Newton's method failed.", 3, 0.5, 2, fractions(6, 1), 0.25),
        lambda error: [*error_fields(error), error.residual, str(error)],
    ),
    **{name: path_case(case) for name, case in PATHS.items()},
    **{name: study_case(study) for name, study in STUDIES.items()},
}
