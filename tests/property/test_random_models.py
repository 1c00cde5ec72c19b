"""Every way of running a random model must give the values and gradients of the eager run.

The eager run itself must give those of the same model with its integrals written out as plain sums.
For a model with events, uneven times or other `features`, the whole run is written out instead.

Two environment variables choose the long setting:

    TORCHMV_MODELS=0-499 TORCHMV_INDUCTOR_EVERY=25 scripts/test tests/property

The first is a list of model numbers and ranges. The second sends every 25th of them through the
real compiler too. All other compiled runs are "traced": see `random_models.compiler`.
"""

import os
import random
import re
from dataclasses import replace
from functools import partial

import pytest
import torch
from random_models import features, interruptions, thresholds
from random_models.derivations import DERIVATIONS
from random_models.ingredients import INGREDIENTS, Trait
from random_models.numbers import chosen_models
from random_models.plain_run import plain_run
from random_models.problem import PowerCut, Problem
from random_models.recipes import FIRST_MODELS, MODELS_FOR_THE_MACHINE, recipe
from random_models.runs import TOLERANCE, require_agreement, run, running
from random_models.shards import Pair, Refusal, shard_sizes

import torchmv as mv

INDUCTOR_EVERY = int(os.environ.get("TORCHMV_INDUCTOR_EVERY", "0"))


def paths(r):
    """The checks of a model, each with an engine. Tracing is slow, so only some of them trace."""
    chance = random.Random(f"paths {r.number}")
    eager_only = r.has(Trait.EAGER_ONLY)
    compiles = r.explicit and not eager_only
    traced = chance.choice([recomputed, resumed, continued, sharded]) if compiles else None
    if r.number in FIRST_MODELS and (r.number % 3 == 0 or r.features):
        traced = None
    found = [(gradients, "eager"), (written_out_run if r.features else written_out, "reference")]
    # Among so many pairs, the shortest shift of a quotient would still exchange two ranks.
    crowded = "rank" in r.ingredients and r.numbers * r.particles > 10**6
    if not (r.has(Trait.WRONG_SLOPE) or crowded):
        found.append((quotients, "reference"))
    if r.dtype == torch.float32:
        found.append((single_precision, "reference"))
    if compiles:
        found += [(values, "traced"), (gradients, "traced")]
        found += [(values, "replayed"), (gradients, "replayed"), (values, "machine")]
        found += [(resumed, "machine")]
    if eager_only:
        found += [(values, "traced"), (gradients, "replayed"), (values, "machine")]
    if compiles and INDUCTOR_EVERY and r.number % INDUCTOR_EVERY == 0:
        found.append((chance.choice([values, values, gradients]), "inductor"))
    shardable = r.particles > 1 and not r.has(Trait.BY_ROW)
    for check in [recomputed, resumed, continued] + [sharded] * shardable:
        found.append((check, "traced" if check is traced else "eager"))
    if r.features and shardable:
        found += [(continued_in_shards, "eager"), (resumed_across_shards, "eager")]
    if r.uses(*features.EAGER_ONLY, "off-grid saves"):
        found.append((refused, "eager"))
    return quickest(r, found) if r.features and "TORCHMV_MODELS" not in os.environ else found


def quickest(r, found):
    """The quick setting gives the models with features their slower checks in turn."""
    turns = [
        {sharded, continued},
        {resumed_across_shards, recomputed},
        {continued_in_shards, resumed, quotients},
    ]
    if r.has(Trait.EAGER_ONLY):  # All engines take the same eager steps.
        found = [path for path in found if path[1] in ("eager", "reference")]
    else:
        found = [
            path for path in found if path not in [(gradients, "traced"), (resumed, "machine")]
        ]
    later = set.union(*turns) - turns[r.number % 3]
    return [path for path in found if path[0] not in later]


def ending(r, engine, outcome, excused=False):
    """How a run that agrees has ended. It may fall back only if its recipe says so."""
    if r.has(Trait.EAGER_ONLY):
        assert not (outcome.compiled or outcome.loops), "An eager kernel was recorded or compiled."
        return "agreed" if engine == "eager" else "ran eagerly"
    if engine == "machine" and r.number in MODELS_FOR_THE_MACHINE:
        assert outcome.compiled, "The machine did not take a step that was chosen for it."
    if engine in ("replayed", "machine"):
        return "compiled" if outcome.compiled else "replayed" if outcome.loops else "ran eagerly"
    if engine not in ("traced", "inductor") or outcome.compiled:
        return "agreed"
    excused |= r.has(Trait.MAY_RUN_EAGERLY)
    # The gradient of Milstein's derivative of jacfwd cannot be traced.
    nested_forward_mode = "functional_force" in r.diffusion + r.common_diffusion
    excused |= nested_forward_mode and r.differentiates and bool(outcome.gradients)
    assert excused, f"A plain model was not compiled: {outcome.warnings}"
    assert any("eagerly" in text for text in outcome.warnings), "It fell back without a warning."
    return "fell back"


def values(r, engine, request):
    found = run(r, engine, gradients=False)
    require_agreement(found, run(r), TOLERANCE[r.dtype])
    if engine == "replayed" and "eager tile of pairs" not in r.thresholds:
        require_agreement(found, run(r, "eager", gradients=False), tolerance=0)
    return ending(r, engine, found)


def gradients(r, engine, request):
    found = run(r, engine)
    require_agreement(found, run(r), TOLERANCE[r.dtype])
    return ending(r, engine, found)


def recomputed(r, engine, request):
    found = run(r, engine, recompute=True)
    require_agreement(found, run(r), TOLERANCE[r.dtype])
    return ending(r, engine, found)


def written_out(r, engine, request):
    r = replace(r, dtype=torch.float64, twice=False)
    require_agreement(run(r), run(r, plain=True), TOLERANCE[r.dtype])
    return "agreed"


def written_out_run(r, engine, request):
    scheme = "BAOAB" if r.scheme == "BAOAB" else "Euler"
    r = replace(r, dtype=torch.float64, twice=False, scheme=scheme, thresholds=())
    if "Stratonovich" in r.features:  # The correction is exact for up to 32 Brownian motions.
        r = replace(r, particles=min(r.particles, 32 // r.motions, 7))
    require_agreement(run(r), plain_run(r), TOLERANCE[r.dtype])
    return "agreed"


def refused(r, engine, request):
    """What the documentation rules out for a feature is an error that names it."""

    def solve(r, **changes):
        problem = Problem(r)
        options = {k: v for k, v in (problem.options | changes).items() if v is not None}
        return mv.solve(problem.stepper, problem.x0, **options)

    with running(r, engine, gradients=False):
        names = [features.EAGER_ONLY[k] for k in r.features if k in features.EAGER_ONLY]
        if names and r.explicit and not replace(r, features=()).has(Trait.EAGER_ONLY):
            with pytest.raises(mv.CompileError, match="|".join(names)):
                solve(r, compile=True)
        if "delayed diffusion" in r.features:
            with pytest.raises(ValueError, match=r"mu\.past"):
                solve(replace(r, scheme="Milstein"))
        if r.uses("steady Poisson", "thinned Poisson", "off-grid saves"):
            r = replace(r, scheme="Euler", common_diffusion=())
            shape = (r.steps * r.fine_steps, *r.replicas, r.particles, r.motions)
            with pytest.raises(ValueError, match="BrownianPath"):
                solve(r, seed=None, noise=mv.SampledPath(torch.zeros(shape, dtype=r.dtype)))
    return "refused"


def single_precision(r, engine, request):
    assert run(r).values["final"].dtype == torch.float32
    require_agreement(run(r), run(replace(r, dtype=torch.float64)), TOLERANCE[r.dtype])
    return "agreed"


def quotients(r, engine, request):
    """The slope along a random direction in all leaves. A kink spoils only the longer shifts."""
    r = replace(r, dtype=torch.float64)
    with torch.random.fork_rng([]):
        # A rank has no derivative in two particles that start at the same number.
        if r.has(Trait.JUMPS) and (Problem(r).x0.sort(-2).values.diff(dim=-2) == 0).any():
            r = replace(r, x0_requires_grad=False)
        directions = Problem(r).directions
    slope = sum((run(r).gradients[name] * way).sum().item() for name, way in directions.items())
    found = []
    for shift in (1e-5, 1e-6, 1e-7, 1e-8):
        up, down = (run(r, gradients=False, shift=h).loss().item() for h in (shift, -shift))
        found.append((up - down) / (2 * shift))
        if abs(found[-1] - slope) <= 1e-6 * max(1, abs(slope)):
            return "agreed"
    raise AssertionError(f"The gradient gives the slope {slope}, and quotients give {found}.")


def last_step(r):
    return int(run(r).values["state: steps"])


def interrupt(r, engine, file, step):
    """The outcome, without values, of a run that fails at ``step`` and leaves ``file``."""
    with running(r, engine, gradients=False) as (found, mode), pytest.raises(PowerCut):
        interruptions.with_checkpoint(found, Problem(r), file, step, compile=mode)
    return found


def resume(r, engine, file):
    """The outcome of a fresh model with the checkpoint ``file``, and its callback's steps."""
    with running(r, engine, gradients=False) as (found, mode):
        problem = Problem(r)
        steps = interruptions.with_checkpoint(found, problem, file, compile=mode)
        found.keep_state(problem)
    return found, steps


def resumed(r, engine, request):
    """A fresh model goes on from the checkpoint of a run that failed in its last step."""
    r, file = replace(r, twice=False), request.getfixturevalue("tmp_path") / "run.pt"
    earlier = interrupt(r, engine, file, last_step(r))
    found, steps = resume(r, engine, file)
    # Only the first part warns of a fallback, since the second follows the checkpoint.
    found.warnings += earlier.warnings
    found.loops = [*earlier.loops, *found.loops]
    assert steps == [last_step(r)], "The run did not go on from its last checkpoint."
    require_agreement(found, run(r), TOLERANCE[r.dtype])
    require_agreement(found, whole := run(r, engine, gradients=False), tolerance=0)
    assert found.compiled == whole.compiled, "The resumed run took another kind of step."
    if "stop" in r.features:  # The file of a run that has stopped must not lead any further.
        require_agreement(resume(r, engine, file)[0], found, tolerance=0)
    return ending(r, engine, found)


def in_two_calls(r):
    """The recipe for a run in two calls that equals the whole one, and the way to solve it."""
    r = replace(r, twice=False, saves=False, observable=())
    if "resampling" in r.features:
        # A copy made in the second call cannot inherit what its parent cost in the first.
        r = replace(r, running_cost=())
    steps = r.callback_every  # the first call ends with a callback, as the whole run has one there
    if r.differentiates:  # areas are truncated alike only after one unit of time, in equal steps
        steps = 4 + r.callback_every % 2
        even = tuple(name for name in r.features if name not in features.UNEVEN)
        # A step that rounds differently in the two calls could cross a threshold of the truncation.
        r = replace(r, t0=round(4 * r.t0) / 4, dt=0.25, features=even)
        r = replace(r, steps=steps + 2 + 2 * ("stop" in r.features))
    return r, partial(interruptions.in_two_calls, steps=steps)


def continued(r, engine, request):
    """A second call goes on from the solution of the first, and gradients pass through both."""
    r, way = in_two_calls(r)
    with running(r, engine, gradients=True) as (found, mode):
        way(found, problem := Problem(r), compile=mode)
        found.keep_state(problem)
        found.differentiate(problem)
    require_agreement(found, run(r), TOLERANCE[r.dtype])
    return ending(r, engine, found)


def sharded(r, engine, request, way=interruptions.at_once):
    r = replace(r, twice=False, levy_area="legendre")
    try:
        found = request.getfixturevalue("pair").run(r, engine, way)
    except Refusal as refusal:
        if r.has(Trait.SHARDS_MAY_REFUSE) and re.search("RandomBatch|through x", str(refusal)):
            return "refused"
        raise
    require_agreement(found, run(r), TOLERANCE[r.dtype])
    return ending(r, engine, found, excused=min(shard_sizes(r)) == 1)


def continued_in_shards(r, engine, request):
    r, way = in_two_calls(r)
    return sharded(r, engine, request, way)


def resumed_across_shards(r, engine, request):
    """Two processes go on from the checkpoint of one, and one from that of two."""
    r, folder = replace(r, twice=False, levy_area="legendre"), request.getfixturevalue("tmp_path")
    cut = min(2 * r.callback_every, last_step(r))
    interrupt(r, engine, folder / "one.pt", cut)
    sharded(r, engine, request, partial(interruptions.with_checkpoint, file=folder / "one.pt"))
    way = partial(interruptions.leaving_checkpoint, file=folder / "two.pt", step=cut)
    sharded(r, engine, request, way)
    found, steps = resume(r, engine, folder / "two.pt")
    assert steps[0] == cut, "The run did not go on from its last checkpoint."
    require_agreement(found, run(r), TOLERANCE[r.dtype])
    return ending(r, engine, found)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    pair = Pair(tmp_path_factory.mktemp("shards"))
    yield pair
    pair.close()


@pytest.mark.parametrize(
    "number, check, engine",
    [
        (number, *path)
        for number in chosen_models("TORCHMV_MODELS", FIRST_MODELS)
        for path in paths(recipe(number))
    ],
)
def test_model(number, check, engine, request, record_property):
    record_property("random model", number)
    record_property("path", f"{check.__name__}, {engine}")
    try:
        record_property("ending", check(recipe(number), engine, request))
    except Exception as error:
        inductor = " TORCHMV_INDUCTOR_EVERY=1" * (engine == "inductor")
        again = f"TORCHMV_MODELS={number}{inductor} scripts/test tests/property -k {check.__name__}"
        error.add_note(f"The model:\n{recipe(number)}\nTo run it again:\n  {again}")
        raise


def test_the_quick_setting_has_every_ingredient_and_moves_every_threshold():
    recipes = [recipe(number) for number in FIRST_MODELS]
    assert {name for r in recipes for name in r.ingredients} == set(INGREDIENTS)
    assert {name for r in recipes for name in r.derivations} == set(DERIVATIONS)
    assert {name for r in recipes for name in r.features} == set(features.FEATURES)
    assert any(r.constants for r in recipes)
    assert {name for r in recipes for name in r.thresholds} == set(thresholds.THRESHOLDS)


@pytest.mark.parametrize("name", thresholds.THRESHOLDS)
def test_the_threshold_exists(name):
    assert hasattr(thresholds.owner(name), thresholds.THRESHOLDS[name][1])
