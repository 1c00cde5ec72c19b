"""What holds for every ready-made model."""

import copy
import inspect
import itertools
import math
import pickle

import pytest
import torch
from torch import nn

import torchmv as mv
from torchmv import models
from torchmv.measure.surroundings import Surroundings, within

STARTS = {
    **{getattr(models, f"Example{k}"): [0.7] for k in range(1, 6)},
    models.OrnsteinUhlenbeck: [1.0],
    models.SystemicRisk: [0.1],
    models.Kuramoto: [0.5],
    models.DesaiZwanzig: [0.5],
    models.Burgers: [0.5],
    models.KellerSegel: [1.0, -1.0],
    models.CuckerSmale: [1.0, 2.0, 0.5, -0.5],
    models.LocalStochasticVolatility: [1.0, 0.04],
    models.FitzHughNagumo: [0.2, 0.5, 0.3],
    models.HodgkinHuxley: [-55.0, 0.32, 0.05, 0.6, 0.1],
    models.TwoPopulations: [0.5, 0.0],
    models.KuramotoFrequencies: [0.5, 1.0],
    models.KuramotoNetwork: [0.5],
    models.Vicsek: [1.0, 2.0, 0.5],
    models.ConsensusOptimisation: [1.1, 0.9],
    models.EnsembleKalmanSampler: [2.0, -1.0],
    models.Attention: [0.6, 0.0, 0.8],
    models.IntegrateAndFire: [0.5, 0.0],
    models.DefaultContagion: [0.7, 0.0],
    models.FeedbackParticleFilter: [0.5],
    models.DelayedNeuralMass: [0.5],
    models.ParticleEM: [0.5],
    models.VlasovPoisson: [1.0, 0.5],
}
N = 6
# From one point these stay together, so that some of their parameters have no effect.
NEED_A_SPREAD = (
    models.ConsensusOptimisation,
    models.EnsembleKalmanSampler,
    models.FeedbackParticleFilter,
    models.VlasovPoisson,
)
# These parameters act only through an event, or only after the end of the short runs here.
IDLE = {
    models.IntegrateAndFire: "coupling",
    models.DefaultContagion: "contagion",
    models.DelayedNeuralMass: "delay",
}
CARRIED = {models.DelayedNeuralMass: {"delay": 1.5}, models.ParticleEM: {"shared": 0.2}}
pytestmark = pytest.mark.parametrize(
    "kind", [getattr(models, name) for name in models.__all__], ids=models.__all__
)
FORMS = (float, torch.tensor, lambda value: nn.Parameter(torch.tensor(value)))


def build(kind, **arguments):
    if issubclass(kind, models.KuramotoNetwork):
        arguments["weights"] = torch.ones(N, N).triu()
    if issubclass(kind, models.FeedbackParticleFilter):
        arguments["observations"] = math.cos
    return kind(**arguments)


def carried(kind):
    return CARRIED.get(kind, {})


def evaluated(coefficient, x):
    with within(Surroundings(0.0, shared=x[..., :1, :], delay=1.5)):
        return coefficient(0.0, x, mv.EmpiricalMeasure(x))


def acting(kind, values):
    return {name: value for name, value in values.items() if name != IDLE.get(kind)}


def without_graph(state):
    return {name: value for name, value in state.items() if name != "weights"}


def particles(kind, *shape, spread=0.2):
    start = torch.tensor(STARTS[kind], dtype=torch.float64)
    jitter = torch.rand(*shape, len(start), generator=torch.Generator().manual_seed(0))
    x = start * (1 + spread * jitter)
    if kind is models.TwoPopulations:
        x[..., ::3, 1] = 1
    return x


def numbers(kind):
    defaults = {name: p.default for name, p in inspect.signature(kind).parameters.items()}
    plain = ("radius", "length") if kind is models.Vicsek else ()
    return {
        k: value for k, value in defaults.items() if isinstance(value, float) and k not in plain
    }


def tensors(kind, scale=1.0, dtype=torch.float32):
    return {name: torch.tensor(scale * value, dtype=dtype) for name, value in numbers(kind).items()}


def final(model):
    kind = type(model)
    return mv.solve(mv.Euler(model), particles(kind, N), t1=0.02, steps=2, **carried(kind)).final


def test_replicas_do_not_see_each_other(kind):
    x, model = particles(kind, 2, N), build(kind)
    for coefficient in (model.drift, model.diffusion):
        torch.testing.assert_close(evaluated(coefficient, x)[1], evaluated(coefficient, x[1]))


def test_dtype_and_device_follow_the_particles(kind):
    model = build(kind).to("meta")
    x = torch.empty(N, len(STARTS[kind]), dtype=torch.float32, device="meta")
    for coefficient in (model.drift, model.diffusion):
        result = evaluated(coefficient, x)
        assert (result.dtype, result.device) == (x.dtype, x.device)


def test_milstein_gives_every_parameter_a_finite_gradient_from_a_point_start(kind):
    values = {k: nn.Parameter(torch.tensor(v or 0.1).double()) for k, v in numbers(kind).items()}
    stepper = mv.Milstein(build(kind, **values))
    assert len(list(stepper.parameters())) == len(values)
    for spread in (0.0, 0.2) if kind in NEED_A_SPREAD else (0.0,):
        x0 = particles(kind, N, spread=spread)
        mv.solve(stepper, x0, t1=0.03, steps=3, **carried(kind)).final.square().sum().backward()
    for name, value in acting(kind, values).items():
        assert value.grad.isfinite() and value.grad != 0, name


def test_bad_parameters_are_refused_by_name(kind):
    for name in numbers(kind):
        with pytest.raises(ValueError, match=f"^{name} must be a finite number"):
            build(kind, **{name: math.nan})
        with pytest.raises(TypeError, match=f"^{name} must be a number"):
            build(kind, **{name: "1"})


def test_tensors_follow_to_and_survive_copies(kind):
    model = build(kind, **tensors(kind))
    older = build(kind)  # Earlier releases pickled tensors as ordinary attributes.
    vars(older).update(tensors(kind))
    for each in (copy.deepcopy(model), *pickle.loads(pickle.dumps([model, older])), model):
        each.double()
        expected = {name: value.double() for name, value in tensors(kind).items()}
        torch.testing.assert_close(without_graph(each.state_dict()), expected, rtol=0, atol=0)
        assert all(getattr(each, name).dtype == torch.float64 for name in expected)


def test_a_state_dict_loads_with_or_without_the_buffers(kind):
    source = mv.Euler(build(kind, **tensors(kind, 0.5)))
    for target in (mv.Euler(build(kind)), mv.Euler(build(kind, **tensors(kind)))):
        target.load_state_dict(source.state_dict(), strict=True)
        target.load_state_dict({}, strict=True)
        torch.testing.assert_close(target.state_dict(), source.state_dict(), rtol=0, atol=0)
    with pytest.raises(RuntimeError, match="Missing key"):
        build(kind, **{k: nn.Parameter(v) for k, v in tensors(kind).items()}).load_state_dict({})


def test_any_form_of_a_parameter_replaces_any_other(kind):
    name = next(iter(numbers(kind)))
    for first, second in itertools.product(FORMS, FORMS):
        old, new = first(0.5), second(0.25)
        original = build(kind, **{name: old})
        model = copy.copy(original)
        setattr(model, name, new)
        assert getattr(model, name) is new and getattr(original, name) is old
        assert list(without_graph(model.state_dict())) == [name] * torch.is_tensor(new)
        assert len(list(model.parameters())) == isinstance(new, nn.Parameter)


def test_computed_tensors_pass_gradients_through_to(kind):
    scale = torch.ones((), requires_grad=True)
    leaves = {name: nn.Parameter(value.double()) for name, value in tensors(kind).items()}
    final(build(kind, **leaves)).square().sum().backward()
    final(
        build(kind, **{k: scale * v for k, v in tensors(kind).items()}).double()
    ).square().sum().backward()
    expected = sum(v * v.grad for v in acting(kind, leaves).values())
    torch.testing.assert_close(scale.grad, expected.float())


def test_float32_tensors_run_with_float64_particles(kind):
    plain = build(kind)
    vars(plain).update(tensors(kind))
    assert torch.equal(final(build(kind, **tensors(kind))), final(plain))


def test_a_subclass_keeps_its_own_attributes_and_properties(kind):
    name = next(iter(numbers(kind)))
    model = build(type("Own", (kind,), {}), **{name: nn.Parameter(torch.tensor(0.5))})
    model.table = torch.ones(2)
    nn.utils.parametrize.register_parametrization(model, name, nn.Identity())
    model.parametrizations[name][0].right_inverse = lambda value: value
    setattr(model, name, torch.tensor(0.25))
    assert getattr(model, name) == 0.25 and not without_graph(dict(model.named_buffers()))


def test_only_a_tensor_of_the_papers_examples_sets_the_dtype_of_a_study(kind):
    seen = set()

    class Watched(kind):
        def drift(self, t, x, mu):
            seen.add(x.dtype)
            return super().drift(t, x, mu)

    stepper = mv.Euler(build(Watched, **tensors(kind)))
    sizes = {"steps": (2, 4, 8), "particles": N, "replicas": 2}
    mv.convergence(stepper, STARTS[kind], t1=0.02, **sizes, **carried(kind))
    assert seen == {torch.float32 if kind.__name__.startswith("Example") else torch.float64}
