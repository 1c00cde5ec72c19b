"""One process of test_sharding.py: ``python sharded_cases.py folder rank count [compiled]``.

It runs every case on a shard and on the whole system, and saves both outcomes.
"""

import os
import signal
import sys
import time
import warnings
from pathlib import Path

import torch
import torch.distributed as dist

import torchmv as mv
from torchmv import devices
from torchmv.parallel import shards
from torchmv.schemes import milstein_noise

FOLDER, RANK, COUNT = Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
SIZES = {2: (9, 14), 3: (15, 1, 7)}[COUNT]
N = sum(SIZES)
ROWS = slice(sum(SIZES[:RANK]), sum(SIZES[: RANK + 1]))
PATH = mv.BrownianPath(5, 16, "legendre", tolerance=0.1)

# Small limits, so that uneven shards differ in their numbers of tiles, batches and messages.
devices.CPU.pair_tile, milstein_noise._BATCH_NUMBERS, shards._MESSAGE = 100, 200, 8
warnings.filterwarnings("ignore", "A Crossing leaves particles")


class Stop(Exception):
    pass


class Model(mv.McKeanVlasovSDE):
    def __init__(self, drift=lambda x, mu: -x, diffusion=lambda x, mu: 0.3):
        super().__init__()
        self.b, self.s = drift, diffusion

    def drift(self, t, x, mu):
        return self.b(x, mu)

    def diffusion(self, t, x, mu):
        return self.s(x, mu)


class Common(Model):
    noise = "general"

    def diffusion(self, t, x, mu):
        return 0.3 * x.unsqueeze(-1).cos() * x.unsqueeze(-2).sin() + mu.cov()

    def common_diffusion(self, t, x, mu):
        return 0.3 * (x * mu.mean()).unsqueeze(-1).sin()


class Centring(mv.Euler):
    def forward(self, t, x, increment):
        return super().forward(t, x, increment) - x.mean(-2, keepdim=True)


class Whole(mv.Euler):
    shardable = False


def nested(x, mu):
    def kernel(a, b):
        return (a - b * mu.mean().unsqueeze(-2)).sin()

    return mu.interact(kernel, x) + mu.expect(lambda y: mu.interact(kernel, y))


def smoothed(x, mu):
    local = mu.conditional_expect(torch.square, torch.sin, x.sin(), bins=32)
    return local + mu.density(x) + mu.weighted_expect(torch.cos, lambda y: -9 * y)


def ranked(x, mu):
    return mu.cdf(x) - mu.quantile(0.3) + mu.atoms.sum(-2, keepdim=True) / mu.size


def own_atoms(x, mu):
    return mu.interact(lambda a, b: (a - 2 * b).sin(), x) - x


class Kinds(Model):
    """The last shard holds all particles of the second kind."""

    constant_coordinates = 1


def kinds():
    return torch.cat([particles(N, 1), (torch.arange(N) >= N - 5).double()[:, None]], -1)


def derived(x, mu):
    late = mu.weighted(lambda y: y[..., :1].sin() + y[..., 1:].log()).map(lambda y: y[..., :1])
    early = mu.where(mu.atoms[..., 1:] == 0).map(lambda y: y[..., :1])
    x = x[..., :1]
    pairs = late.interact(torch.sub, x, log_weight=torch.mul) + early.interact(torch.add, x).sin()
    estimates = late.cdf(x) * late.density(x, bins=32) + mv.wasserstein(early, late)
    return 0.1 * (pairs + estimates * late.mass + early.cov_root()[..., 0] * early.log_mass)


def structured(x, mu):
    near = mv.ShortRange(lambda a, b: (b - a)[..., :1].sin(), 0.3, period=1.0)
    smooth = mu.where(lambda y: y[..., 1:] == 0).interact(mv.Convolution(torch.cos, 32), x)
    return mu.interact(near, x) + 0.3 * smooth


def descent(x, mu):
    def energy(nu):
        return nu.expect(lambda y: nu.interact(lambda a, b: (a - b)[..., :1].cos(), y))

    return (mu.gradient(energy) + mu.weighted(lambda y: y[..., :1]).gradient(energy))[..., :1]


def two_measures(x, mu):
    upper = mu.where(lambda y: y > 0.5)
    return mu.interact(lambda a, b: a * upper.mean(), x)


class Circular(Common, mv.StratonovichSDE):
    pass


class Remembering(Model):
    def shared_drift(self, t, mu):
        return mu.past(0.2).mean()[..., :1] - mu.shared


def eventful():
    """All events, with a delay and a shared state. The second coordinate is a log-weight."""

    def kick(t, x, mu, fired, u):
        return x + 0.2 * mu.where(fired).mass - fired * (0.5 + u)

    model = Remembering(lambda x, mu: mu.shared - 3 * mu.past(0.3).var() + mu.past(0.2).atoms)
    crossing = mv.Crossing(lambda t, x, mu: 1 - x[..., :1], kick, marks=1)
    jumps = mv.Poisson(lambda t, x, mu: x[..., :1].sigmoid(), kick, 2, marks=1)
    return mv.WithEvents(mv.Euler(model), crossing, jumps, mv.Resampling(1, 0.9))


def absorbing():
    """A level with noise through the mean and the median, at which the diffusion ends."""

    def level(x, mu):
        return 0.8 - x + 0.5 * mu.mean() - mu.quantile(0.5)

    model = Model(lambda x, mu: 0 * x, lambda x, mu: (level(x, mu) > 0).to(x))
    crossing = mv.Crossing(
        lambda t, x, mu: level(x, mu), lambda t, x, mu, fired, u: x + 0.1 * mu.where(fired).mass
    )
    return mv.WithEvents(mv.Euler(model), crossing)


CARRYING = {"delay": 0.3, "shared": 1.0}


def resumed_events():
    """A run that fails in one process, and ends in shards."""

    def fail(step, t, x):
        if step == 5:
            raise Stop

    x0, options = (
        particles(2, N, 2),
        {"checkpoint": mv.Checkpoint(FOLDER / f"e{COUNT}.pt", every=2)},
    )
    whole = solve(eventful(), x0, False, **CARRYING).final[..., ROWS, :]
    if RANK == 0:
        error_of(lambda: solve(eventful(), x0, False, callback=fail, **CARRYING, **options))
    dist.barrier()
    return solve(eventful(), x0, **CARRYING, **options).final, whole


def particles(*shape):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def solve(stepper, x0=None, sharded=True, **options):
    x0 = particles(N, 1) if x0 is None else x0
    defaults = {
        "t1": 1.0,
        "steps": 8,
        "noise": PATH,
        "group": dist.group.WORLD if sharded else None,
    }
    return mv.solve(stepper, x0[..., ROWS, :] if sharded else x0, **{**defaults, **options})


def both(stepper, x0=None, **options):
    whole = solve(stepper, x0, False, **options).final
    return solve(stepper, x0, **options).final, whole[..., ROWS, :]


def error_of(action):
    try:
        action()
    except (Exception, KeyboardInterrupt) as error:
        return f"{type(error).__name__}: {error}"


def scheme1(model, **options):
    return mv.Milstein(model, mv.Taming(), **options)


def matches():
    yield "example 3", both(scheme1(mv.models.Example3()))
    yield "example 5", both(scheme1(mv.models.Example5()))
    yield "example 5 without lions", both(scheme1(mv.models.Example5(), lions=False))
    yield "default path", both(scheme1(mv.models.Example4()), noise=None)
    yield "common noise and replicas", both(scheme1(Common()), particles(2, N, 2), steps=4)
    yield "nested kernels", both(scheme1(Model(nested, nested)), steps=2)
    yield "estimators", both(scheme1(Model(ranked, smoothed)), steps=2)
    yield "implicit", both(mv.SplitStep(mv.models.Example3(), milstein=True), steps=2)
    yield "own atoms", both(mv.ImplicitEuler(Model(own_atoms)), steps=2)
    yield "derived measures", both(mv.Milstein(Kinds(derived, derived)), kinds(), steps=2)
    yield "structure", both(mv.Milstein(Kinds(structured, structured)), kinds(), steps=2)
    yield "energies", both(mv.Milstein(Kinds(descent, descent)), kinds(), steps=1)
    implicit = mv.ImplicitEuler(Kinds(lambda x, mu: structured(x, mu) + descent(x, mu)))
    yield "implicit structure", both(implicit, kinds(), t1=0.01, steps=1)
    yield "events", both(eventful(), particles(2, N, 2), **CARRYING)
    yield "absorption", both(absorbing(), particles(2, N, 1), steps=2)
    yield "resumed events", resumed_events()
    yield "stratonovich", both(mv.Milstein(Circular()), particles(N, 2), steps=2)
    uneven = {"t1": None, "steps": None, "times": [0, 0.1, 0.5, 0.6, 1], "save_at": 0.3}
    stop = {"stop": lambda t, x, mu: x < 0.6 + t}
    yield "uneven", both(scheme1(mv.models.Example3()), **uneven, **stop)
    yield "adaptive", both(mv.AdaptiveEuler(mv.models.Example1()), 3 * particles(N, 1), steps=2)
    yield "domain", both(mv.Constrained(mv.Euler(mv.models.Example1()), mv.Positive()))


def keeping(sharded=True, **options):
    solution = solve(
        scheme1(mv.models.Example3()),
        sharded=sharded,
        save_at=[0, 3 / 16, 1],
        observables={"var": lambda mu: mu.var(), "gap": lambda t, x, mu: x - mu.mean()},
        running_cost=lambda t, x, mu: (x * mu.mean()).squeeze(-1),
        **options,
    )
    rows = slice(None) if sharded else ROWS
    kept = solution.xs[:, rows], solution.observables["gap"][:, rows], solution.cost[rows]
    return [solution.final[rows], solution.observables["var"], *kept]


def at_step(when, action, rank=None):
    def callback(step, t, x):
        if step == when and rank in (None, RANK):
            action()

    return callback


def resumptions():
    """Rank 1 alone gets a signal; each count of processes also resumes the file of another."""
    path, steps = FOLDER / "own.pt", []
    signal.signal(signal.SIGINT, signal.default_int_handler)
    interrupt = at_step(3, lambda: signal.raise_signal(signal.SIGINT), rank=1)
    yield "signal", error_of(lambda: keeping(checkpoint=path, callback=interrupt))
    if RANK == 0:
        (FOLDER / "stopped.pt").write_bytes(path.read_bytes())
    resumed = keeping(checkpoint=path, callback=lambda step, t, x: steps.append(step))
    yield "resumed", (resumed, keeping(), steps)
    whole = keeping(False)
    yield "kept", (resumed, whole)

    dist.barrier()
    alone = FOLDER / f"alone{RANK}.pt"
    alone.write_bytes((FOLDER / "stopped.pt").read_bytes())
    steps = []
    options = {"callback": lambda step, t, x: steps.append(step)}
    yield "resumed alone", (keeping(False, checkpoint=alone, **options), whole, steps)
    if (FOLDER / "other.pt").exists():
        steps = []
        yield "resumed from two", (keeping(checkpoint=FOLDER / "other.pt", **options), whole, steps)


def compilations():
    """One model with each kind of collective, because a compilation is slow."""

    def drift(x, mu):
        return mu.interact(lambda a, b: (b - a).sin(), x) - mu.weighted_expect(torch.cos, torch.sin)

    stepper = scheme1(Model(drift, lambda x, mu: x * mu.mean() - mu.expect(torch.square)))
    stop = at_step(5, lambda: signal.raise_signal(signal.SIGINT))
    options = {"checkpoint": FOLDER / "compiled.pt"}
    error_of(lambda: solve(stepper, compile=True, callback=stop, **options))
    resumed, whole = solve(stepper, **options), solve(stepper, sharded=False).final[ROWS]
    yield "compiled", (resumed.final, whole, solve(stepper, compile=True).final, resumed.compiled)


def refusals():
    euler, nan = mv.Euler(Model()), particles(N, 1)
    nan[-1] = torch.nan
    cases = {
        "mixing": lambda: solve(mv.Euler(Model(lambda x, mu: x.mean(-2, keepdim=True)))),
        "local size": lambda: solve(mv.Euler(Model(lambda x, mu: x / x.shape[-2]))),
        "mixing stepper": lambda: solve(Centring(Model())),
        "mixing observable": lambda: solve(euler, observables={"top": lambda t, x, mu: x.max()}),
        "stepper": lambda: solve(mv.Constrained(Whole(Model()), mv.Positive())),
        "random batch": lambda: solve(
            mv.Euler(Model(lambda x, mu: mu.interact(mv.RandomBatch(torch.sub), x)))
        ),
        "network": lambda: solve(
            mv.Euler(Model(lambda x, mu: mu.interact(mv.Network(torch.sub, particles(N, N)), x)))
        ),
        "mixing effect": lambda: solve(
            mv.WithEvents(euler, mv.Poisson(0.1, lambda t, x, mu, f, u: x + f.sum(-2, True), 0.1))
        ),
        "mixed past": lambda: solve(
            mv.Euler(Model(lambda x, mu: mu.past(1).atoms.mean(-2, keepdim=True))), delay=1
        ),
        "two measures": lambda: solve(mv.Euler(Model(two_measures))),
        "no weight": lambda: solve(
            mv.Euler(Model(lambda x, mu: mu.weighted(lambda y: y - torch.inf).mean()))
        ),
        "dense": lambda: solve(euler, noise=mv.BrownianPath(0, 8, "wiktorsson")),
        "sampled": lambda: solve(euler, noise=mv.SampledPath(particles(8, SIZES[RANK], 1))),
        "gradient": lambda: solve(euler, particles(N, 1).requires_grad_()),
        "seed": lambda: solve(euler, noise=None, seed=RANK),
        "parameter": lambda: solve(mv.Euler(mv.models.Example1(c=RANK))),
        "dimension": lambda: solve(euler, particles(N, 1 + RANK)),
        "one bad shard": lambda: solve(euler, nan),
        "checkpoint": lambda: solve(euler, checkpoint=FOLDER / "own.pt"),
    }
    for name, action in cases.items():
        yield name, error_of(action)
    if min(SIZES) == 1:
        yield "not compiled", error_of(lambda: solve(euler, compile=True))
    far, cubic = particles(N, 1), mv.Euler(Model(lambda x, mu: -(x**3)))
    far[-1] = 1e40
    yield "divergence", [error_of(lambda s=s: solve(cubic, far, s)) for s in (True, False)]


def failure():
    """The last rank fails and lives on among two processes, and is killed among three."""

    def fail():
        if COUNT == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        raise Stop("out of tea")

    callback = at_step(2, fail, rank=COUNT - 1)
    error = error_of(lambda: solve(mv.Euler(mv.models.Example1()), callback=callback))
    torch.save(error, FOLDER / f"failure{RANK}.pt")
    while RANK == 1 and COUNT == 2 and not (FOLDER / "failure0.pt").exists():
        time.sleep(0.05)


if __name__ == "__main__":
    dist.init_process_group("gloo", (FOLDER / "store").as_uri(), rank=RANK, world_size=COUNT)
    compiled = sys.argv[4:] == ["compiled"]
    cases = [compilations] if compiled else [matches, resumptions, refusals]
    torch.save(dict(each for case in cases for each in case()), FOLDER / f"outcomes{RANK}.pt")
    failure()
