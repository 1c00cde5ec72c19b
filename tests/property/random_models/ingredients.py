"""The terms from which coefficients are composed.

An ingredient takes a `Supply` of tensors and returns a term ``f(t, x, mu)`` that broadcasts to
``x``. Terms have a size and a slope of about 1, so that no run amplifies its rounding errors.
"""

import enum
import math

import numpy as np
import torch
from torch import nn

import torchmv as mv


class Trait(enum.Flag):
    """What limits the use of a term, or excuses a path. A term without traits works everywhere."""

    NONE = 0
    DRIFT_ONLY = enum.auto()
    ONCE_A_STEP = enum.auto()  # an implicit or adaptive scheme would evaluate it several times
    NO_REPLICAS = enum.auto()
    JUMPS = enum.auto()  # an implicit equation may have no root
    PAIRS = enum.auto()  # it costs N²
    WRONG_SLOPE = enum.auto()  # its gradient differs from its derivative on purpose
    MAY_RUN_EAGERLY = enum.auto()
    EAGER_ONLY = enum.auto()  # it is documented never to be recorded or compiled
    SHARDS_MAY_REFUSE = enum.auto()
    BY_ROW = enum.auto()  # it holds or draws a value for each row, so a shard is another model


RANDOM = Trait.DRIFT_ONLY | Trait.ONCE_A_STEP | Trait.MAY_RUN_EAGERLY | Trait.BY_ROW
CUT = Trait.DRIFT_ONLY | Trait.WRONG_SLOPE
INGREDIENTS = {}
TRAITS = {}


def ingredient(traits=Trait.NONE):
    def register(make):
        INGREDIENTS[make.__name__], TRAITS[make.__name__] = make, traits
        return make

    return register


# The calls of the measure


@ingredient()
def mean(supply):
    rate = supply.parameter(supply.d)
    return lambda t, x, mu: rate * (mu.mean() - x).sin()


@ingredient()
def variance(supply):
    return lambda t, x, mu: (0.5 + mu.var()).sqrt() * x.cos()


@ingredient()
def covariance(supply):
    return lambda t, x, mu: (mu.cov() @ x.sin().unsqueeze(-1)).squeeze(-1) / x.shape[-1]


@ingredient()
def expectation(supply):
    phase = supply.parameter()
    return lambda t, x, mu: mu.expect(lambda y: (y - mu.mean() + phase).cos()) * x.tanh()


@ingredient()
def weighted_expectation(supply):
    centre = supply.parameter(supply.d)

    def log_weight(y):
        return -(y - centre).square().mean(-1, keepdim=True)

    return lambda t, x, mu: mu.weighted_expect(torch.sin, log_weight)


@ingredient(Trait.PAIRS)
def general_kernel(supply):
    reach = supply.parameter()

    def kernel(x, y):
        return (y - x) * torch.exp(-reach.square() * mv.squared_distance(x, y))

    return lambda t, x, mu: mu.interact(kernel, x)


@ingredient(Trait.PAIRS)
def wide_kernel(supply):
    centres = supply.leaf(supply.width)

    def kernel(x, y):
        return (x[..., :1] - y[..., :1] - centres).cos()

    return lambda t, x, mu: mu.interact(kernel, x).exp().mean(-1, keepdim=True) / 2


@ingredient(Trait.PAIRS)
def nested_kernel(supply):
    def term(t, x, mu):
        def kernel(a, b):
            return (a - b * mu.mean().unsqueeze(-2)).sin()

        return mu.expect(lambda y: mu.interact(kernel, y).square()) + x.sin() / 2

    return term


@ingredient()
def separable_kernel(supply):
    phase = supply.parameter()
    kernel = mv.Separable(
        lambda x: (x.sin(), -x.cos(), 0.5), lambda y: ((y + phase).cos(), y.sin(), y.tanh())
    )
    return lambda t, x, mu: mu.interact(kernel, x)


@ingredient(Trait.DRIFT_ONLY | Trait.ONCE_A_STEP | Trait.SHARDS_MAY_REFUSE)
def random_batch(supply):
    phase = supply.parameter()
    kernel = mv.RandomBatch(lambda x, y: (y - x + phase).sin(), supply.choice([2, 3, 8]))
    return lambda t, x, mu: mu.interact(kernel, x)


@ingredient(Trait.JUMPS)
def rank(supply):
    return lambda t, x, mu: mu.cdf(x) * x.cos()


@ingredient()
def quantile(supply):
    levels = supply.choice([0.5, 0.3, [0.1, 0.75]])
    return lambda t, x, mu: (mu.quantile(levels).mean(-2, keepdim=True) - x).sin()


@ingredient(Trait.PAIRS)
def density(supply):
    bandwidth = supply.choice([None, 0.7, 0.6 + supply.leaf().square()])
    return lambda t, x, mu: mu.density(x, bandwidth=bandwidth).tanh()


@ingredient(Trait.PAIRS)
def conditional_expectation(supply):
    def given(y):
        return y[..., :2]

    return lambda t, x, mu: mu.conditional_expect(torch.sin, given, given(x), bandwidth=0.8)


@ingredient()
def binned_conditional_expectation(supply):
    bins = supply.choice([32, 61])

    def given(y):
        return y[..., :1].tanh()

    return lambda t, x, mu: mu.conditional_expect(
        torch.sin, given, given(x), bandwidth=0.8, bins=bins
    )


@ingredient()
def covariance_root(supply):
    def term(t, x, mu):
        root = mu.map(lambda y: y[..., :3]).cov_root()
        return (root @ x[..., :3].sin().unsqueeze(-1)).mean(-2)

    return term


@ingredient(Trait.PAIRS)
def softmax_kernel(supply):
    query = supply.parameter(supply.d)
    # Values that do not depend on the point are summed by a matrix product.
    kernel = supply.choice([lambda x, y: y.sin(), lambda x, y: (y - x * query).sin()])

    def log_weight(x, y):
        return 2 * (query * x * y.tanh()).mean(-1, keepdim=True)

    return lambda t, x, mu: mu.interact(kernel, x, log_weight=log_weight)


@ingredient()
def energy_gradient(supply):
    phase = supply.parameter()

    def energy(nu):
        tilted = nu.weighted(lambda y: (y + phase).cos().mean(-1, keepdim=True))
        moments = nu.map(torch.sin).var() + tilted.expect(torch.cos).square()
        return (moments.sum(-1, keepdim=True) + tilted.log_mass) / 3

    return lambda t, x, mu: mu.gradient(energy)


@ingredient(Trait.PAIRS)
def pair_energy_gradient(supply):
    phase = supply.parameter()

    def potential(x, y):
        return (x - y / 2 + phase).cos().sum(-1, keepdim=True) / 2

    return lambda t, x, mu: mu.gradient(lambda nu: nu.expect(lambda y: nu.interact(potential, y)))


# Measures from measures


@ingredient(Trait.JUMPS)
def selected_share(supply):
    bound = supply.choice([-0.5, 0.2, 1.1, 9.0])  # The last selects nothing.

    def term(t, x, mu):
        above = mu.where(lambda y: y[..., :1] > bound)
        return (above.mean() - x).sin() / 2 + above.mass * x.cos()

    return term


@ingredient()
def tilted_mass(supply):
    tilt = supply.parameter(supply.d)

    def term(t, x, mu):
        tilted = mu.weighted(lambda y: (tilt * y.tanh()).mean(-1, keepdim=True))
        return (x + tilted.var() + tilted.mass).sin() / 2 + tilted.log_mass.tanh() / 2

    return term


# Kernels with structure


def _space(supply, most, periods):
    """Up to ``most`` coordinates, their ``periods`` in turn, and both as a kernel's arguments."""
    moving = supply.measured_coordinates
    subsets = [[0], [supply.d - 1], list(range(supply.d))[::-2][:most]]
    given = supply.choice(subsets + [None] * 3 * (moving <= most))
    chosen = given or list(range(moving))
    periods = [periods[k % len(periods)] for k in range(len(chosen))]
    period = periods[0] if len(set(periods)) == 1 else periods
    return chosen, periods, {"period": period, "coordinates": given}


def _short_range(supply, periods):
    chosen, _, space = _space(supply, 5, periods)
    phase, radius = supply.parameter(), supply.choice([0.4, 0.8, 1.0])

    def kernel(x, y):
        # It vanishes smoothly at the radius, and grows again for a pair that must not count.
        room = 1 - (y - x)[..., chosen].square().sum(-1, keepdim=True) / radius**2
        return radius * room**3 * (y - x / 2 + phase).sin()

    near = mv.ShortRange(kernel, radius, **space)
    return lambda t, x, mu: mu.interact(near, x)


@ingredient(Trait.PAIRS | Trait.EAGER_ONLY)
def short_range(supply):
    return _short_range(supply, [None])


@ingredient(Trait.PAIRS | Trait.EAGER_ONLY)
def periodic_short_range(supply):
    return _short_range(supply, supply.choice([[2.0], [2.3], [2.1, None, 2.7]]))


def _graph(supply, layout):
    """A directed graph with loops and isolated nodes, whose weights are fixed or learnt."""
    n, phase = supply.particles, supply.parameter()
    kernel = supply.choice([lambda x, y: (y - x / 2 + phase).sin(), lambda x, y: y.cos()])
    kept = supply.constant(n, n) > supply.choice([-0.5, 0.8])
    scale, kind = n**-0.5, supply.choice(["fixed", "computed", "parameter"])
    if kind == "fixed":
        graph = mv.Network(kernel, layout(scale * kept * supply.constant(n, n)))
    elif kind == "parameter" and layout is torch.Tensor.to_dense:
        leading = supply.choice([(), supply.replicas])
        graph = mv.Network(kernel, supply.parameter(*leading, n, n, scale=scale))
    else:
        edges = kept.nonzero().T
        values = supply.parameter(edges.shape[-1] + 1)

        def term(t, x, mu):
            if layout is torch.Tensor.to_dense:
                weights = values.new_zeros(n, n).index_put(tuple(edges), scale * values[1:])
            else:
                weights = torch.sparse_coo_tensor(edges, scale * values[1:], (n, n))
            return mu.interact(mv.Network(kernel, weights), x)

        return term
    return lambda t, x, mu: mu.interact(graph, x)


@ingredient(Trait.PAIRS | Trait.BY_ROW)
def dense_graph(supply):
    return _graph(supply, torch.Tensor.to_dense)


@ingredient(Trait.PAIRS | Trait.BY_ROW | Trait.EAGER_ONLY)
def sparse_graph(supply):
    return _graph(supply, supply.choice([torch.Tensor.to_sparse, torch.Tensor.to_sparse_csr]))


def _convolution(supply, most, periods):
    _, periods, space = _space(supply, most, periods)
    phases = supply.parameter(supply.choice([1, supply.d]))

    def kernel(z):
        # An open mesh moves in steps. It is exact for an affine factor, which so does not jump.
        return math.prod(
            (z[..., k, None] + phases) / 2
            if period is None
            else (2 * math.pi / period * z[..., k, None] + phases).cos()
            for k, period in enumerate(periods)
        )

    convolution = mv.Convolution(kernel, supply.choice([8, 9, 12]), **space)
    return lambda t, x, mu: mu.interact(convolution, x).tanh()


@ingredient(Trait.EAGER_ONLY)
def open_convolution(supply):
    return _convolution(supply, 3, supply.choice([[None], [None, 3.0, None]]))


@ingredient(Trait.EAGER_ONLY)
def periodic_convolution(supply):
    return _convolution(supply, 2, supply.choice([[3.0], [2.4, 5.0]]))


# Networks


@ingredient()
def network(supply):
    activation = supply.choice([nn.Tanh, nn.SiLU, nn.GELU, nn.Softplus])
    net = supply.network(2 * supply.d + 1, activation())

    def term(t, x, mu):
        return net(torch.cat([x, mu.mean().expand_as(x), t.to(x).expand_as(x[..., :1])], -1))

    return term


@ingredient(Trait.PAIRS)
def network_kernel(supply):
    net = supply.network(supply.d, nn.Tanh())
    return lambda t, x, mu: mu.interact(lambda a, b: net(a - b), x)


@ingredient(Trait.PAIRS)
def attention(supply):
    query = supply.parameter(supply.d)

    def term(t, x, mu):
        # PyTorch fuses attention only in four dimensions.
        q, k = (z.reshape(-1, 1, *z.shape[-2:]) for z in (query * x, mu.atoms.tanh()))
        return nn.functional.scaled_dot_product_attention(q, k, k).reshape(x.shape)

    return term


@ingredient(RANDOM)
def dropout(supply):
    net = supply.network(supply.d, nn.Tanh(), nn.Dropout(0.25))
    return lambda t, x, mu: net(x)


@ingredient(
    Trait.DRIFT_ONLY
    | Trait.ONCE_A_STEP
    | Trait.NO_REPLICAS
    | Trait.MAY_RUN_EAGERLY
    | Trait.SHARDS_MAY_REFUSE
)
def training_batch_norm(supply):
    net = supply.network(supply.d, nn.BatchNorm1d(supply.width, eps=0.1), nn.Tanh())
    return lambda t, x, mu: net(x)


@ingredient()
def evaluating_batch_norm(supply):
    net = supply.network(supply.d, nn.BatchNorm1d(supply.width), nn.Dropout(), nn.Tanh()).eval()
    return lambda t, x, mu: net(x.flatten(0, -2)).view_as(x)


# Captured tensors


@ingredient()
def captured_leaf(supply):
    matrix = supply.leaf(supply.d, supply.d)
    return lambda t, x, mu: x.sin() @ matrix.T / x.shape[-1]


@ingredient()
def captured_result(supply):
    leaf = supply.leaf(supply.d)
    result = leaf.exp() / 2
    return lambda t, x, mu: result * (x + leaf).cos()


@ingredient()
def table_by_time(supply):
    table = supply.leaf(supply.width, supply.d)
    return lambda t, x, mu: (x + table[(7.3 * t + 0.137).long() % len(table)]).sin()


@ingredient(Trait.JUMPS)
def table_by_state(supply):
    table = supply.leaf(supply.width)
    return lambda t, x, mu: table[(x + 2.2).long().clamp(0, len(table) - 1)] * x.cos()


@ingredient(Trait.BY_ROW)
def rate_of_each_particle(supply):
    rates = supply.parameter(supply.particles, 1)
    return lambda t, x, mu: rates * x.cos()


@ingredient(
    Trait.DRIFT_ONLY | Trait.NO_REPLICAS | Trait.MAY_RUN_EAGERLY | Trait.BY_ROW | Trait.PAIRS
)
def sparse_matrix(supply):
    ring = torch.eye(supply.particles, dtype=supply.dtype).roll(1, 0).to_sparse()
    return lambda t, x, mu: torch.sparse.mm(ring, mu.atoms).sin()


# Derivatives inside a coefficient


@ingredient()
def autograd_force(supply):
    depth = supply.parameter()

    def term(t, x, mu):
        with torch.enable_grad():
            y = x if x.requires_grad else x.clone().requires_grad_()
            potential = torch.exp(-depth.square() * y.square() / 2).sum()
            return torch.autograd.grad(potential, y, create_graph=True)[0]

    return term


@ingredient()
def functional_force(supply):
    depth = supply.parameter()

    def potential(y):
        return (depth * y).cos().sum() + y.mean().sin()

    force = torch.vmap(supply.choice([torch.func.grad, torch.func.jacfwd])(potential))
    return lambda t, x, mu: force(x.flatten(0, -2)).view_as(x)


@ingredient(CUT)
def detached(supply):
    rate = supply.parameter()
    return lambda t, x, mu: (rate * mu.mean()).detach() * x.cos() + rate * x.detach().sin() / 2


@ingredient(CUT)
def without_grad(supply):
    rate = supply.parameter()

    def term(t, x, mu):
        with torch.no_grad():
            target = (rate * mu.var()).cos()
        return rate * (target - x).sin()

    return term


class Sine(torch.autograd.Function):
    """sin x, with a derivative that is multiplied by ``factor``."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x, factor):
        return x.sin()

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(inputs[0])
        ctx.save_for_forward(inputs[0])
        ctx.factor = inputs[1]

    @staticmethod
    def backward(ctx, gradient):
        return ctx.factor * gradient * ctx.saved_tensors[0].cos(), None

    @staticmethod
    def jvp(ctx, tangent, _):
        return ctx.factor * tangent * ctx.saved_tensors[0].cos()


@ingredient()
def custom_function(supply):
    rate = supply.parameter()
    return lambda t, x, mu: Sine.apply(rate * x + mu.mean(), 1.0)


@ingredient(CUT | Trait.ONCE_A_STEP)
def reversed_gradient(supply):
    rate = supply.parameter()
    return lambda t, x, mu: Sine.apply(rate * x, -1.0)


# NumPy


@ingredient()
def numpy_constants(supply):
    array = np.linspace(0.3, 0.9, supply.d)
    convert = supply.choice([torch.from_numpy, torch.as_tensor, torch.tensor])
    return lambda t, x, mu: (convert(array).to(x) * x).sin() * float(np.sqrt(array[0]))


@ingredient(RANDOM)
def numpy_draws(supply):
    generator = supply.numpy_generator
    return lambda t, x, mu: torch.from_numpy(generator.poisson(0.7, x.shape)).to(x) * x.cos()


@ingredient(RANDOM)
def numpy_number(supply):
    generator = supply.numpy_generator
    return lambda t, x, mu: (x + generator.normal()).sin()
