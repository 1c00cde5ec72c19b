"""What must hold for a crossed model, without a second implementation to compare it with."""

import random

import torch

from crossed_models import events
from crossed_models.case import PARTICLES
from crossed_models.features import DOMAINS, EAGER_ONLY, EVENTS, MAY_BE_REPLAYED, NETWORKS
from crossed_models.runs import run

# Relative to the largest entry, or to 1. Newton's method stops at a residual near 1e-11.
_TOLERANCE = {torch.float64: 1e-10, torch.float32: 3e-5}

# Each law has a function that gives the reason why it does not apply to a model, or else None.
LAWS = {}


def law(exception=lambda case: None):
    def register(check):
        LAWS[check] = exception
        return check

    return register


def unless(reasons):
    """An exception for the models that have one of these features."""
    return lambda case: next((why for name, why in reasons.items() if case.has(name)), None)


def only_with(*names):
    return lambda case: None if case.has(*names) else "nothing to change"


def require_same(case, found, expected):
    """Compare the values that were found."""
    wrong = []
    for name, value in found.items():
        assert value.shape == expected[name].shape, name
        error, size = (value - expected[name]).abs().max(), expected[name].abs().max()
        if not error <= _TOLERANCE[case.dtype] * max(1, size):
            wrong.append(f"{name}: off by {error:.3g}, where the largest entry is {size:.3g}")
    assert not wrong, "\n".join(["The runs disagree.", *wrong])


def require_no_effect(case, apart=(), **changes):
    """The changes affect neither the warnings nor the values, besides those named ``apart``."""
    found, expected = run(case.but(**changes)), run(case)
    compared = {name: value for name, value in found.values.items() if name not in apart}
    require_same(case, compared, expected.values)
    assert found.warnings == expected.warnings, f"{found.warnings} for {expected.warnings}"


def _far_from_one(case, purpose):
    """A power of four, whose root is exact too. Its fourth power is still a normal number."""
    sign = random.Random(f"{purpose} {case.number}").choice([-1, 1])
    return 2.0 ** (sign * (16 if case.has("float32") else 40))


def _other_clock(case):
    """A time stamp such as this origin has more digits than float32 holds."""
    return {"duration": _far_from_one(case, "time"), "origin": 2.0**24}


@law()
def units_of_all_coordinates(case):
    require_no_effect(case, lengths=(_far_from_one(case, "all"),) * 2)


@law(
    unless(
        {
            "ShortRange in the plane": "a radius needs one unit",
            "cov_root as noise": "the symmetric root keeps only the law",
        }
    )
)
def unit_of_one_coordinate(case):
    lengths = [1.0, _far_from_one(case, "one")]
    random.Random(case.number).shuffle(lengths)
    require_no_effect(case, lengths=tuple(lengths))


@law()
def unit_and_origin_of_time(case):
    require_no_effect(case, **_other_clock(case))


@law(unless({"Resampling": "systematic resampling follows the rows"}))
def permutation(case):
    order = random.Random(case.number).sample(range(PARTICLES), PARTICLES)
    require_no_effect(case, order=tuple(order))


@law()
def windows(case):
    # A call's cost covers that call alone, so a copy cannot inherit the cost of an earlier one.
    apart = ["cost"] if case.has("Resampling") else []
    require_no_effect(case, apart, cuts=(1, 1 + case.steps // 2))


@law()
def unused_coordinates(case):
    require_no_effect(case, unused=True)


@law(only_with(*DOMAINS, *EVENTS))
def idle_wrappers(case):
    require_same(case, run(case.but(idle_wrappers=True)).values, run(case).values)


@law(only_with("Separable", *NETWORKS, "mu.gradient", "delay"))
def second_spelling(case):
    require_same(case, run(case.but(respelled=True)).values, run(case).values)


@law(only_with("where"))
def missing_atoms(case):
    require_same(case, run(case.but(missing_atoms=True)).values, run(case).values)


@law(only_with("replicas"))
def replica_alone(case):
    alone, together = dict(run(case.but(last_replica=True)).values), run(case).values
    alone.pop("gradient to the gain", None)  # It is a sum over the replicas.
    require_same(case, alone, {name: together[name].select(-3, -1) for name in alone})


@law(lambda case: None if events.absorbs(case) else "nothing is absorbed")
def absorbed_once(case):
    assert run(case).values["spikes"].max() == 1, "An absorbed particle has fired again."


@law()
def machine(case):
    """Returns the engine that took the steps."""
    eager = case.but(**_other_clock(case))
    found = run(eager.but(machine=True))
    require_same(case, found.values, run(eager).values)
    if not case.has(*EAGER_ONLY, *MAY_BE_REPLAYED):
        assert found.engine == "machine", "The machine did not take a plain step."
    return found.engine
