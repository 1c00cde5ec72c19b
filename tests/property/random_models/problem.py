"""A recipe as a fresh model, with its particles and its callback."""

import json
import math
import random
import types

import numpy as np
import torch
from torch import nn

import torchmv as mv
from random_models import timing
from random_models.derivations import DERIVATIONS
from random_models.events import events_of
from random_models.ingredients import INGREDIENTS
from random_models.inputs import Inputs
from random_models.plain_measure import PlainMeasure
from random_models.recipes import SCHEMES


class Supply:
    """Seeded tensors for the ingredients. Each leaf is moved by ``shift`` along a direction."""

    def __init__(self, recipe, model, shift):
        self.d, self.width, self.particles = recipe.d, recipe.width, recipe.particles
        self.dtype, self.model, self.shift = recipe.dtype, model, shift
        self.replicas = recipe.replicas
        # Distances leave out the constant coordinates, of which a mapped measure has none.
        self.measured_coordinates = recipe.d - recipe.constants * (
            "mapped" not in recipe.derivations
        )
        self.choice = random.Random(recipe.number).choice
        self.numpy_generator = np.random.default_rng(recipe.number)
        self.generator = torch.Generator().manual_seed(recipe.number)
        self.leaves, self.directions, self.label = {}, {}, "x0"

    def constant(self, *shape):
        """Uniform on (−1, 1), with the same values in both dtypes."""
        values = torch.rand(shape, generator=self.generator, dtype=torch.float32)
        return (2 * values - 1).to(self.dtype)

    def leaf(self, *shape, scale=1.0, kind=torch.Tensor.requires_grad_):
        """A tensor that needs a gradient, and that the model does not own."""
        name = f"{self.label} #{len(self.leaves)}"
        values, self.directions[name] = scale * self.constant(*shape), self.constant(*shape)
        self.leaves[name] = kind(values + self.shift * self.directions[name])
        return self.leaves[name]

    def parameter(self, *shape, scale=1.0):
        self.model.weights.append(self.leaf(*shape, scale=scale, kind=nn.Parameter))
        return self.model.weights[-1]

    def network(self, inputs, *middle):
        layers = [nn.Linear(inputs, self.width), *middle, nn.Linear(self.width, self.d)]
        net = nn.Sequential(*layers).to(self.dtype)
        for layer in (net[0], net[-1]):
            scale = layer.in_features**-0.5
            layer.weight = self.leaf(*layer.weight.shape, scale=scale, kind=nn.Parameter)
            layer.bias = self.leaf(layer.out_features, kind=nn.Parameter)
        self.model.networks.append(net)
        return net

    def terms(self, names):
        terms = []
        for self.label in names:
            terms.append((INGREDIENTS | DERIVATIONS)[self.label](self))
        return terms


class View:
    """The particles and the measure that the terms of a model see.

    A ``plain`` model is the same equation without the library's help. Its measure is a
    `PlainMeasure`, and its constant coordinates are a captured tensor.
    """

    def __init__(self, recipe, supply, plain):
        self.plain, self.count, self.captured = plain, recipe.constants, None
        self.derivations = supply.terms(recipe.derivations)

    def __call__(self, x, mu):
        if self.captured is not None:
            x, mu = self.whole(x), mu.map(self.whole)
        if self.plain:
            mu = PlainMeasure.of(mu, x, self.count)
        for derive in self.derivations:
            mu = derive(mu)
        return x, mu

    def whole(self, x):
        """``x`` with the captured constants, if there are any."""
        if x is None or self.captured is None:
            return x
        return torch.cat([x, self.captured.expand(*x.shape[:-1], -1)], -1)

    def moving(self, value):
        """The coordinates that move, of a ``value`` that broadcasts to the particles."""
        return value[..., : -self.count] if self.count and value.shape[-1:] > (1,) else value


class Problem:
    """Everything that `solve` needs. Two problems of one recipe share nothing."""

    def __init__(self, recipe, shift=0.0, plain=False, inputs=Inputs):
        self.recipe = recipe
        self.model, (dial, self.turn), supply, self.view = _model(recipe, shift, plain, inputs)
        supply.label = "x0"
        shape = (*recipe.replicas, recipe.particles, recipe.d)
        self.x0 = 1.25 * (supply.leaf if recipe.x0_requires_grad else supply.constant)(*shape)
        if recipe.constants:
            moving, constants = self.x0.split([recipe.d - recipe.constants, recipe.constants], -1)
            constants = 1.5 * constants  # Some lie outside the box, which must not move them.
            self.x0 = moving if plain else torch.cat([moving, constants], -1)
            self.view.captured = constants if plain else None
        self.options = _options(recipe, supply, self.view, self.model.inputs)
        self.events = events_of(recipe, supply, self.model.inputs, dial) if recipe.events else []
        self.domain = {"box": mv.Box(-1.3, 1.4), "circle": mv.Circle()}.get(recipe.domain)
        self.stepper = SCHEMES[recipe.scheme](self.model)
        if self.events and recipe.events_see_the_free_step:
            self.stepper = mv.WithEvents(self.stepper, *self.events)
        if self.domain is not None:
            self.stepper = mv.Constrained(self.stepper, self.domain)
        if self.events and not recipe.events_see_the_free_step:
            self.stepper = mv.WithEvents(self.stepper, *self.events)
        self.leaves, self.directions = supply.leaves, supply.directions
        self.numpy_generator = supply.numpy_generator
        if recipe.dial is not None:
            self.options["callback"] = Callback(self)
        torch.manual_seed(recipe.number)


class Callback:
    """Turns the model's dial, and keeps in a checkpoint all that a run changes in the model."""

    def __init__(self, problem, fail_at=None):
        self.problem, self.fail_at, self.value, self.steps = problem, fail_at, 0.0, []

    def __call__(self, step, t, x):
        if step == self.fail_at:
            raise PowerCut
        self.steps.append(step)
        self.value = math.sin(5 * t)
        self.problem.turn(self.value)

    def state_dict(self):
        numpy_state = json.dumps(self.problem.numpy_generator.bit_generator.state)
        return {
            "value": torch.tensor(self.value, dtype=torch.float64),
            "torch": torch.get_rng_state(),
            "numpy": torch.tensor(list(numpy_state.encode())),
            **{name: value.clone() for name, value in self.problem.model.networks.named_buffers()},
        }

    def load_state_dict(self, state):
        self.value = state["value"].item()
        self.problem.turn(self.value)
        torch.set_rng_state(state["torch"])
        self.problem.numpy_generator.bit_generator.state = json.loads(
            bytes(state["numpy"].tolist())
        )
        for name, value in self.problem.model.networks.named_buffers():
            value.copy_(state[name])


class PowerCut(Exception):
    pass


def _model(recipe, shift, plain, inputs):
    def push(t, x, mu):
        outer = model.inputs.in_drift(t, x, mu) if recipe.features else None
        x, mu = view(x, mu)
        points = [x] * len(drift)
        if nested:
            points[0] = x + 0.3 * drift[1](t, x, mu)
        values = [term(t, at, mu) for term, at in zip(drift, points, strict=True)]
        values += [] if outer is None else [outer]
        return view.moving(0.6 * sum(values) + 0.5 * (x + read()).cos() - 0.5 * x)

    class Kinetic(mv.KineticSDE):
        constant_coordinates = recipe.constants
        friction = property(lambda self: 1.1 + level)
        temperature = property(lambda self: 0.6 + 0.4 * warmth)

        def force(self, t, x, mu):
            return push(t, x, mu)[..., : moving // 2]

    class General(mv.StratonovichSDE if "Stratonovich" in recipe.features else mv.McKeanVlasovSDE):
        noise = "diagonal" if recipe.columns is None else "general"
        constant_coordinates = 0 if plain else recipe.constants

        def drift(self, t, x, mu):
            return push(t, x, mu)

        def diffusion(self, t, x, mu):
            base = level + self.inputs.in_diffusion(t, mu) if recipe.features else level
            if diffusion:
                x, mu = view(x, mu)
            value = view.moving(base + 0.3 * sum(term(t, x, mu) for term in diffusion))
            return value if columns is None else _spread(value, columns, x)

    def common_diffusion(self, t, x, mu):
        return _spread(view.moving(common[0](t, *view(x, mu))), common_columns, x)

    Model = Kinetic if "kinetic" in recipe.features else General
    model, nested = Model(), recipe.nested
    model.weights, model.networks = nn.ParameterList(), nn.ModuleList()
    supply = Supply(recipe, model, shift)
    supply.label = "level of the noise"
    level = supply.parameter()
    view, moving = View(recipe, supply, plain), recipe.d - recipe.constants
    drift, diffusion = supply.terms(recipe.drift), supply.terms(recipe.diffusion)
    columns = recipe.columns and supply.constant(moving, recipe.columns)
    if common := supply.terms(recipe.common_diffusion):
        common_columns = supply.constant(moving, recipe.common_columns)
        Model.common_diffusion = common_diffusion
    warmth = supply.parameter(moving // 2) if Model is Kinetic else None
    model.inputs = inputs(recipe, supply)
    if "shared" in recipe.features and recipe.number % 7:  # Without this method, it stays fixed.
        Model.shared_drift = lambda self, t, mu: self.inputs.shared_drift(t, mu)
    read, turn = _dial(recipe.dial or "attribute", model, recipe.dtype)
    turn(0.0)
    return model, (read, turn), supply, view


def _spread(value, columns, x):
    """A matrix for each particle, whose columns do not commute."""
    return 0.4 * (value.expand(*x.shape[:-1], len(columns)).unsqueeze(-1) + 2 * columns).sin()


def _dial(kind, model, dtype):
    """Functions that read and write a number, in one of the places where users keep one."""
    if kind == "attribute":
        return lambda: model.dial, lambda value: setattr(model, "dial", value)
    if kind == "class":
        return lambda: model.dial, lambda value: setattr(type(model), "dial", value)
    if kind == "module":
        config = types.ModuleType("config")
        return lambda: config.dial, lambda value: setattr(config, "dial", value)
    if kind == "dict":
        model.config = {"drift": {}}
        return lambda: model.config["drift"]["dial"], lambda v: model.config["drift"].update(dial=v)
    if kind == "array":
        model.dials = np.zeros(100)
        return lambda: float(model.dials[80]), lambda value: model.dials.put(80, value)
    if kind == "new tensor":
        return lambda: model.dial, lambda v: setattr(model, "dial", torch.tensor(v, dtype=dtype))
    if kind == "buffer":
        model.register_buffer("dial", torch.zeros((), dtype=dtype))
        return lambda: model.dial, lambda value: model.dial.fill_(value)
    dial = None

    def turn(value):
        nonlocal dial
        dial = value

    return lambda: dial, turn


def _options(recipe, supply, view, inputs):
    """The keyword arguments of `solve`."""
    options = timing.grid(recipe) | inputs.options | {"callback_every": recipe.callback_every}
    if recipe.saves:
        options["save_at"] = timing.saves(recipe)
    if "stop" in recipe.features:
        options["stop"] = timing.stop(recipe)

    def offset(t, x, mu):
        return view.whole(x) + inputs.in_drift(t, x, mu) if recipe.features else view.whole(x)

    if recipe.observable:
        (observed,) = supply.terms(recipe.observable)
        options["observables"] = {
            "variance": lambda mu: (mu if view.captured is None else mu.map(view.whole)).var(),
            "term": lambda t, x, mu: observed(t, *view(x, mu)) + offset(t, x, mu),
        }
    if recipe.running_cost:
        (cost,) = supply.terms(recipe.running_cost)
        options["running_cost"] = lambda t, x, mu: (
            cost(t, *view(x, mu)) - offset(t, x, mu)
        ).square()
    return options
