"""What model number k consists of. It depends on k alone."""

import dataclasses
import functools
import math
import operator
import random

import torch

import torchmv as mv
from random_models import features
from random_models.derivations import DERIVATIONS
from random_models.ingredients import INGREDIENTS, TRAITS, Trait
from random_models.thresholds import OF_ALL_MODELS, OF_FEATURES, THRESHOLDS, OwnTile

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
_GENERAL_SCHEMES = COMPILING_SCHEMES | IMPLICIT_SCHEMES | ADAPTIVE_SCHEMES
SCHEMES = _GENERAL_SCHEMES | {"BAOAB": mv.BAOAB}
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
_SHORT = [["mean"], ["variance"]]  # The machine takes only short steps such as these.
MODELS_FOR_THE_MACHINE = range(len(_FIRST_TERMS), len(_FIRST_TERMS) + len(_SHORT))
_FIRST_TERMS += _SHORT
_FIRST_FEATURES = dict(enumerate(features.FIRST, len(_FIRST_TERMS)))
_FIRST_TERMS += [["variance"]] * len(_FIRST_FEATURES)
FIRST_MODELS = range(len(_FIRST_TERMS))
# These degenerate, or have no derivative, where resampling has made particles equal.
_UNTIED = {"rank", "density", "covariance_root", "open_convolution"}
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
    features: tuple[str, ...] = ()
    events_see_the_free_step: bool = False  # the domain is wrapped around the events

    def uses(self, *names):
        return not set(names).isdisjoint(self.features)

    @property
    def events(self):
        return self.uses(*features.EVENTS)

    @property
    def uneven(self):
        return self.uses(*features.UNEVEN)

    @property
    def single(self):
        return self.dtype == torch.float32

    @property
    def motions(self):
        """The Brownian motions of each particle."""
        return self.columns or self.d - self.constants

    @property
    def explicit(self):
        return self.scheme in (*COMPILING_SCHEMES, "BAOAB")

    @property
    def differentiates(self):
        """Whether a step takes derivatives of the diffusion."""
        return "Milstein" in self.scheme or "Stratonovich" in self.features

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
            or (Trait.EAGER_ONLY in trait and self.uses(*features.EAGER_ONLY))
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
    if number in FIRST_MODELS:
        chosen, suits = _FIRST_FEATURES.get(number, ((), bool))
    else:
        chosen, suits = features.draw(random.Random(f"features {number}")), bool
    if not _fit(required, chosen):
        required = ["expectation"]
    schemes = [*_GENERAL_SCHEMES, *COMPILING_SCHEMES, "Euler", "Milstein"]
    # These choices stay for many draws, or the cheap and undemanding ones would crowd out the rest.
    while True:
        scheme = chance.choice(schemes + ["BAOAB"] * 30 * ("kinetic" in chosen))
        tiled = _have(required, Trait.PAIRS) and chance.random() < 0.5
        particles = chance.choice([123, 130, 183] if tiled else PARTICLES)
        particles = chance.choice([7, 8, 9]) if number in _FIRST_FEATURES else particles
        width = chance.choice([61, 61, 122, 3] if tiled else [*WIDTHS, min(particles, 130)])
        for _ in range(200):
            drawn = _draw(number, required, scheme, particles, width, chance)
            drawn = _with_features(drawn, chosen, chance) if chosen else drawn
            tests = suits, _is_meaningful, _takes_its_features, _is_quick, _suits_the_quick_setting
            if all(test(drawn) for test in tests):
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
    if number in FIRST_MODELS and number % 5 == 4 and number not in _FIRST_FEATURES:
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
        thresholds=tuple(name for name in OF_ALL_MODELS if moves(name)),
    )


def _with_features(r, chosen, chance):
    moved = [name for name in OF_FEATURES if r.number in FIRST_MODELS or chance.random() < 0.5]
    r = dataclasses.replace(
        r,
        features=chosen,
        events_see_the_free_step=chance.random() < 0.5,
        domain=chance.choice([r.domain] * 6 + ["box", "circle"]),
        steps=(3 if r.number in FIRST_MODELS else r.steps) + 2 * ("stop" in chosen),
        fine_steps=chance.choice([2, 3] if "times on the path" in chosen else [1, 1, 2, 3]),
        saves=r.saves or "off-grid saves" in chosen,
        thresholds=(*r.thresholds, *moved),
    )
    if "kinetic" in chosen:
        r = dataclasses.replace(
            r, drift=r.drift + r.diffusion, diffusion=(), common_diffusion=(), columns=None
        )
    return r


def _fit(names, chosen):
    """Whether ingredients go with features, most of which evaluate a model several times a step."""
    tied = "resampling" in chosen and not _UNTIED.isdisjoint(names)
    return not (tied or (chosen and _have(names, Trait.ONCE_A_STEP)))


def _takes_its_features(r):
    return _fit(r.ingredients, r.features) and not (
        ("kinetic" in r.features and r.motions % 2)
        or ("Stratonovich" in r.features and not r.diffusion + r.common_diffusion)
        or ("delayed diffusion" in r.features and r.differentiates)
        or ("resampling" in r.features and r.d == 1)
    )


def _have(names, trait):
    return bool(functools.reduce(operator.or_, map(TRAITS.get, names), Trait.NONE) & trait)


def _is_meaningful(r):
    """Whether the recipe describes an equation, and one that its scheme is documented to take."""
    jumps = _have(r.ingredients, Trait.JUMPS) or r.selection_jumps or r.domain == "circle"
    jumps |= r.events or "stop" in r.features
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
    if r.features and (not r.explicit or r.numbers > 100 or r.twice or r.has(Trait.BY_ROW)):
        return False
    if r.features and len(r.ingredients + r.derivations) > 2:
        return False
    if "Stratonovich" in r.features and (r.diffusion != ("variance",) or r.motions > 1):
        return False
    differentiated = (r.diffusion + r.common_diffusion) * r.differentiates
    if "Milstein" in r.scheme and not differentiated:
        return False
    terms = r.ingredients + differentiated + r.derivations
    traced = r.explicit and not r.has(Trait.EAGER_ONLY)
    return not traced or sum(3 if "energy" in name else 1 for name in terms) <= 4


def _is_quick(r):
    milstein = r.differentiates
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
    if not r.explicit:
        work *= 8 * r.d
    dense_areas = milstein and r.levy_area not in ("auto", "legendre")
    return (
        work <= 1.4e6
        and r.numbers <= (4000 if r.features else 40_000)
        and not (dense_areas and r.numbers > 40)
        and not (milstein and len(r.diffusion + r.common_diffusion) > 2)
    )
