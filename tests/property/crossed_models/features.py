"""Which features crossed model number k has. That depends on k alone.

Each model starts from a pair of features that no earlier model has, and adds the features that
give it most new pairs. Once all pairs have been drawn, chance alone decides.
"""

import itertools
import random

FORMS = ("Stratonovich", "kinetic")
IMPLICIT = ("implicit Euler", "split step", "stiff drift")
SCHEMES = ("Milstein", "BAOAB", *IMPLICIT)
CROSSINGS = ("bridged reset", "plain reset", "bridged absorption", "plain absorption")
LEVELS = ("level on the mean", "level on a network")
EVENTS = (*CROSSINGS, "Poisson", "Resampling")
DOMAINS = ("Circle", "Box", "reflecting Box", "Positive", "reflecting Positive")
NETWORKS = ("dense Network", "sparse Network")
SHORT_RANGES = ("ShortRange on a line", "ShortRange in the plane")
KERNELS = ("plain kernel", "Separable", "RandomBatch", *SHORT_RANGES, "Convolution", *NETWORKS)
WEIGHTS = ("fixed weights", "moving weights")
ROOTS = ("cov_root", "cov_root as noise")
SINGLES = (
    *("Poisson", "Resampling", "events inside the domain"),
    *("where", "mu.gradient", "density", "mu in the diffusion", "common noise"),
    *("delay", "shared", "Series", "uneven times", "finer path", "saves within steps"),
    *("running cost", "replicas", "float32", "gradients"),
)

# A model has at most one feature of each group. With none it is an Itô equation under Euler.
GROUPS = (FORMS, SCHEMES, CROSSINGS, LEVELS, DOMAINS, KERNELS, WEIGHTS, ROOTS)
FEATURES = (*itertools.chain(*GROUPS), *SINGLES)
# A feature needs one of each of these lists.
NEEDS = {
    "BAOAB": [["kinetic"]],
    "events inside the domain": [EVENTS, DOMAINS],
    **{level: [CROSSINGS] for level in LEVELS},
}
# A kinetic model writes only its force. Its noise is fixed, and only (q, v) move.
_NOT_KINETIC = ("moving weights", "cov_root as noise", "mu in the diffusion", "common noise")
CONFLICTS = {frozenset(pair) for group in GROUPS for pair in itertools.combinations(group, 2)}
CONFLICTS |= {frozenset([a, b]) for a in ("kinetic", "BAOAB") for b in _NOT_KINETIC}
CONFLICTS |= {frozenset(["BAOAB", "Stratonovich"])}

# The manual says that these are never recorded.
EAGER_ONLY = (
    *(*IMPLICIT, *EVENTS, *LEVELS, "events inside the domain", *SHORT_RANGES),
    *("Convolution", "sparse Network", "delay", "shared", "uneven times"),
)
# With one of these, a recorded step may be replayed. Without any, it must run on the machine.
MAY_BE_REPLAYED = (
    *("RandomBatch", "dense Network", *ROOTS, "mu.gradient", "density", "Series", "gradients"),
)

# The first models start from features that are hard to get right together.
_FIRST = [
    ("Resampling", "delay", "fixed weights"),
    ("Circle", "delay", "Poisson"),
    ("implicit Euler", "mu.gradient"),
    ("float32", "kinetic"),
    ("where", "gradients", "plain kernel"),
]

_drawn = []


def pairs(features):
    return {frozenset(pair) for pair in itertools.combinations(features, 2)}


def features_of(number):
    """The features of a model, in the order of `FEATURES`."""
    while len(_drawn) <= number:
        _drawn.append(_draw(len(_drawn)))
    return _drawn[number]


def _draw(number):
    chance = random.Random(f"crossed {number}")
    # Few models would reach the machine by chance, so every fourth is drawn for it.
    barred = (*EAGER_ONLY, *MAY_BE_REPLAYED) if number % 4 == 3 else ()
    pool = [name for name in FEATURES if name not in barred]
    possible = pairs(pool) - CONFLICTS
    missing = possible.difference(*map(pairs, _drawn))
    if not missing and number % 8:  # An implicit stage takes five times as long as other steps.
        possible = {pair for pair in possible if pair.isdisjoint(IMPLICIT)}
    starts = _FIRST[number : number + 1] or sorted(map(sorted, missing or possible))
    chosen = list(chance.choice(starts))

    def novelty(name):
        return all(name not in earlier for earlier in _drawn), len(pairs([*chosen, name]) & missing)

    def add_one_of(names):
        fitting = [
            name
            for name in names
            if name not in chosen and all(frozenset([name, old]) in possible for old in chosen)
        ]
        chance.shuffle(fitting)
        chosen.append(max(fitting, key=novelty))

    for _ in range(chance.choice([1, 2, 3, 4, 5])):
        add_one_of(pool)
    for name in list(chosen):
        for needed in NEEDS.get(name, ()):
            if set(needed).isdisjoint(chosen):
                add_one_of(needed)
    return tuple(name for name in FEATURES if name in chosen)
