"""What model number k consists of. It depends on k alone."""

import dataclasses
import functools
import math
import operator
import random

import torch

import torchmv as mv
from random_models.derivations import DERIVATIONS
from random_models.ingredients import INGREDIENTS, TRAITS, Trait
from random_models.thresholds import THRESHOLDS, OwnTile

COMPILING_SCHEMES = {
    "Euler": mv.Euler,
    "tamed Euler": lambda model: mv.Euler(model, mv.Taming()),
    "Milstein": mv.Milstein,
    "tamed Milstein": lambda model: mv.Milstein(model, mv.Taming(power=2.0)),
    "Milstein without Lions": lambda model: mv.Milstein(model, lions=False),
    "truncated Euler": lambda model: mv.TruncatedEuler(model, radius=0.6),
    "state-tamed Euler": mv.StateTamedEuler,
}
IMPLICIT_SCHEMES = {
    "implicit Euler": mv.ImplicitEuler,
    "split step": mv.SplitStep,
    "split Milstein step": lambda model: mv.SplitStep(model, milstein=True),
}
ADAPTIVE_SCHEMES = {
    "adaptive Euler": lambda model: mv.AdaptiveEuler(model, tolerance=0.5),
    "adaptive Milstein": lambda model: mv.AdaptiveMilstein(model, tolerance=0.5),
}
SCHEMES = COMPILING_SCHEMES | IMPLICIT_SCHEMES | ADAPTIVE_SCHEMES
DIALS = ("attribute", "class", "module", "dict", "array", "closure", "new tensor", "buffer")

# Sizes lie on both sides of thin products (4), unrolled sums (8), two compiled tiles (122), float32
# sums (256), an eager tile (362) and stored pairs (1024). A compiled tile has 61 rows.
PARTICLES = (1, 2, 3, 4, 5, 7, 8, 9, 16, 23, 61, 122, 123, 130, 183, 256, 257, 400, 1030, 33000)
DIMENSIONS = (1, 1, 1, 1, 2, 2, 2, 3, 3, 4, 5, 8, 9)
WIDTHS = (1, 2, 3, 4, 5, 8, 61, 61, 61, 122)

_EAGER = [name for name, traits in TRAITS.items() if traits & Trait.EAGER_ONLY]
_OTHERS = [name for name in INGREDIENTS if name not in _EAGER]
_HALF = (len(_OTHERS) + 1) // 2
# A kernel that runs eagerly has a model of its own, or it would keep another from being compiled.
_FIRST_TERMS = [_OTHERS[k::_HALF] for k in range(_HALF)] + [[name] for name in _EAGER]
_FIRST_TERMS += [["mean"], ["variance"]]  # The machine takes only short steps such as these.
FIRST_MODELS = range(len(_FIRST_TERMS))
_COMPILABLE = [name for name, traits in TRAITS.items() if not traits & Trait.MAY_RUN_EAGERLY]


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A model, its scheme and the arguments of its run. Coefficients are lists of ingredients."""

    number: int
    scheme: str
    domain: str | None
    drift: tuple[str, ...]
    nested: bool  # the drift's first term is evaluated at points that the second one moves
    diffusion: tuple[str, ...]
    common_diffusion: tuple[str, ...]
    derivations: tuple[str, ...]  # lead from mu to the measure that the terms see
    columns: int | None  # of a general diffusion
    common_columns: int
    dtype: torch.dtype
    replicas: tuple[int, ...]
    particles: int
    d: int
    constants: int  # among the d coordinates
    width: int  # of networks, tables and wide kernels
    t0: float
    dt: float
    steps: int
    fine_steps: int  # of the path, in each step
    levy_area: str
    saves: bool
    observable: tuple[str, ...]
    running_cost: tuple[str, ...]
    dial: str | None  # where the model keeps a number that the callback changes
    callback_every: int
    twice: bool  # the model changes and is solved again before the backward pass
    x0_requires_grad: bool
    thresholds: tuple[str, ...]

    @property
    def numbers(self):
        return math.prod(self.replicas) * self.particles * self.d

    @property
    def ingredients(self):
        return self.drift + self.beside_drift

    @property
    def beside_drift(self):
        return self.diffusion + self.common_diffusion + self.observable + self.running_cost

    def has(self, trait):
        """Whether a coefficient of the model has any of the traits."""
        coefficients = self.drift + self.diffusion + self.common_diffusion
        return (
            _have(coefficients, trait)
            or (Trait.JUMPS in trait and self.selection_jumps)
            or (Trait.BY_ROW in trait and any("by_row" in name for name in self.derivations))
        )

    @property
    def selection_jumps(self):
        return "selected_by_last_coordinate" in self.derivations and not self.constants

    def __str__(self):
        values = {name: value for name, value in vars(self).items() if value not in (None, ())}
        return "\n".join(f"  {name}: {value}" for name, value in values.items())


@functools.cache
def recipe(number):
    """The first models take the ingredients in turn. Chance decides everything else."""
    chance, names = random.Random(number), list(INGREDIENTS)
    if number in FIRST_MODELS:
        required = _FIRST_TERMS[number]
    else:
        required = [chance.choice(names), chance.choice(_COMPILABLE)]
    # These choices stay for many draws, or the cheap and undemanding ones would crowd out the rest.
    while True:
        scheme = chance.choice([*SCHEMES, *COMPILING_SCHEMES, "Euler", "Milstein"])
        tiled = _have(required, Trait.PAIRS) and chance.random() < 0.5
        particles = chance.choice([123, 130, 183] if tiled else PARTICLES)
        width = chance.choice([61, 61, 122, 3] if tiled else [*WIDTHS, min(particles, 130)])
        for _ in range(200):
            drawn = _draw(number, required, scheme, particles, width, chance)
            if _is_meaningful(drawn) and _is_quick(drawn) and _suits_the_quick_setting(drawn):
                return drawn


def _draw(number, required, scheme, particles, width, chance):
    def sometimes(share):
        return chance.random() < share

    def moves(threshold):
        if isinstance(THRESHOLDS[threshold][-1], OwnTile):  # Few first models have such a kernel.
            return number in FIRST_MODELS or sometimes(0.6)
        return sometimes(0.8 if "tile of pairs" in threshold else 0.35)

    def terms(share):
        return [chance.choice(further)] if sometimes(share) else []

    further = [name for name in _COMPILABLE if name not in _EAGER or set(required) & set(_EAGER)]
    drift, diffusion = terms(0.4), terms(0.3)
    for name in required:
        (diffusion if sometimes(0.45) else drift).append(name)
    # A value for each row rules out shards, so those derivations are the rarer ones.
    shares = [1 if "by_row" in name else 3 for name in DERIVATIONS]
    derivations = chance.choices(list(DERIVATIONS), shares, k=chance.choice([0, 0, 0, 1, 1, 2, 3]))
    if number in FIRST_MODELS and number % 5 == 4:
        derivations = list(DERIVATIONS)[number // 5 :][:1]
    d = particles if particles < 10 and sometimes(0.25) else chance.choice(DIMENSIONS)
    return Recipe(
        number=number,
        scheme=scheme,
        domain=chance.choice(["box", "circle"]) if sometimes(0.12) else None,
        drift=tuple(drift),
        nested=len(drift) > 1 and sometimes(0.25),
        diffusion=tuple(diffusion),
        common_diffusion=tuple(terms(0.2)),
        derivations=tuple(derivations),
        columns=chance.choice([1, 2, 3, d, min(particles, 5)]) if sometimes(0.3) else None,
        common_columns=chance.choice([1, 2, d]),
        dtype=torch.float32 if sometimes(0.3) else torch.float64,
        replicas=chance.choice([(1,), (2,), (3,), (2, 3), (d,), (particles,)] + [()] * 7),
        particles=particles,
        d=d,
        constants=chance.randrange(1, d) if d > 1 and sometimes(0.4) else 0,
        width=width,
        t0=chance.choice([0.0, 0.0, 0.3]),
        dt=chance.choice([0.125, 0.1]),
        steps=chance.choice([3, 4, 5, 6]),
        fine_steps=chance.choice([1, 1, 1, 2, 3]),
        levy_area=chance.choice(["auto"] * 4 + ["legendre", "wiktorsson", "mrongowius-roessler"]),
        saves=sometimes(0.4),
        observable=tuple(terms(0.3)),
        running_cost=tuple(terms(0.25)),
        dial=chance.choice(DIALS) if sometimes(0.35) else None,
        callback_every=chance.choice([1, 2, 2]),
        twice=sometimes(0.25),
        x0_requires_grad=sometimes(0.7),
        thresholds=tuple(name for name in THRESHOLDS if moves(name)),
    )


def _have(names, trait):
    return bool(functools.reduce(operator.or_, map(TRAITS.get, names), Trait.NONE) & trait)


def _is_meaningful(r):
    """Whether the recipe describes an equation, and one that its scheme is documented to take."""
    jumps = _have(r.ingredients, Trait.JUMPS) or r.selection_jumps or r.domain == "circle"
    selects = any(name.startswith("selected") for name in r.derivations)
    return not (
        _have(r.beside_drift, Trait.DRIFT_ONLY)
        or _have(r.observable + r.running_cost, Trait.BY_ROW)
        or (r.has(Trait.ONCE_A_STEP) and r.scheme not in COMPILING_SCHEMES)
        or (_have(r.drift, Trait.JUMPS) and r.scheme in IMPLICIT_SCHEMES)
        or (r.has(Trait.NO_REPLICAS) and r.replicas)
        or (r.nested and _have(r.drift[:2], Trait.DRIFT_ONLY))
        # Statistics of one or two particles degenerate.
        or (
            r.particles < 3
            and {"training_batch_norm", "density", "open_convolution"} & set(r.ingredients)
        )
        or (r.particles < 16 and selects and "density" in r.ingredients)
        or (r.particles < 16 and "covariance_root" in r.ingredients)
        # Among many float32 numbers, rounding would put one on the other side of a jump.
        or (jumps and r.dtype == torch.float32 and r.numbers > 200)
    )


def _suits_the_quick_setting(r):
    """A first model has a step that is short to trace, and gives Milstein's scheme work to do."""
    if r.number not in FIRST_MODELS:
        return True
    differentiated = (r.diffusion + r.common_diffusion) * ("Milstein" in r.scheme)
    if "Milstein" in r.scheme and not differentiated:
        return False
    terms = r.ingredients + differentiated + r.derivations
    traced = r.scheme in COMPILING_SCHEMES and not r.has(Trait.EAGER_ONLY)
    return not traced or sum(3 if "energy" in name else 1 for name in terms) <= 4


def _is_quick(r):
    milstein = "Milstein" in r.scheme
    work = r.numbers * (r.columns or 1)
    if _have(r.ingredients, Trait.PAIRS):
        work *= r.particles * sum(_have([name], Trait.PAIRS) for name in r.ingredients)
    elif any(word in name for name in r.ingredients for word in ("binned", "convolution")):
        work *= 64
    else:
        work *= 10
    if any(word in name for name in r.ingredients for word in ("wide", "net", "norm", "drop")):
        work *= max(1, r.width / r.d)
    if milstein:
        work *= 32 * r.d
    if r.scheme not in COMPILING_SCHEMES:
        work *= 8 * r.d
    dense_areas = milstein and r.levy_area not in ("auto", "legendre")
    return (
        work <= 1.4e6
        and r.numbers <= 40_000
        and not (dense_areas and r.numbers > 40)
        and not (milstein and len(r.diffusion + r.common_diffusion) > 2)
    )
