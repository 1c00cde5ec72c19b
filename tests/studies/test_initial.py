"""The initial laws."""

import pytest
import torch
from scipy import stats
from torch import distributions

import torchmv as mv
from torchmv.studies.composite_laws import Populations, Product
from torchmv.studies.initial import Normal, Point, Sphere, Uniform, draw_particles

RANDOM = {
    "normal": (Normal([1.0, -2.0], [0.5, 3.0]), [stats.norm(1, 0.5), stats.norm(-2, 3)]),
    "uniform": (Uniform(-1.0, [0.0, 3.0]), [stats.uniform(-1, 1), stats.uniform(-1, 4)]),
    "product": (Product([Normal(), Normal(1.0)]), [stats.norm(0, 1), stats.norm(1, 1)]),
    "product by name": (
        Product({"phase": Uniform(), "frequency": distributions.Laplace(0.0, 2.0)}),
        [stats.uniform(0, 1), stats.laplace(0, 2)],
    ),
    "scalar distribution": (distributions.Exponential(2.0), [stats.expon(scale=0.5)] * 2),
    "vector distribution": (
        distributions.MultivariateNormal(torch.tensor([0.0, 5.0]), torch.eye(2)),
        [stats.norm(0, 1), stats.norm(5, 1)],
    ),
}


@pytest.mark.parametrize(("initial", "marginals"), RANDOM.values(), ids=RANDOM)
def test_law_and_seeding(initial, marginals):
    before = torch.get_rng_state()
    x = draw_particles(initial, (2, 5000), dim=2, seed=1)
    assert torch.equal(torch.get_rng_state(), before)
    assert (x.shape, x.dtype) == ((2, 5000, 2), torch.float64)
    for column, marginal in zip(x.flatten(0, 1).T, marginals, strict=True):
        assert stats.kstest(column, marginal.cdf).pvalue > 1e-3
    correlations = torch.corrcoef(x.mT.flatten(0, 1)) - torch.eye(4)
    assert correlations.abs().max() < 4 / 5000**0.5

    assert torch.equal(x, draw_particles(initial, (2, 5000), dim=2, seed=1))
    for seed in (0, 2**32 + 1):
        assert not torch.equal(x, draw_particles(initial, (2, 5000), dim=2, seed=seed))


def test_each_coordinate_on_the_sphere_is_uniform():  # This is Archimedes' theorem.
    x = draw_particles(Sphere(), (5000,), dim=3)
    torch.testing.assert_close(x.norm(dim=-1), torch.ones(5000, dtype=torch.float64))
    assert min(stats.kstest(column, stats.uniform(-1, 2).cdf).pvalue for column in x.T) > 1e-3


def test_a_product_has_the_dimensions_of_its_laws():
    x = draw_particles(Product([[7.0, 8.0], Sphere(3), 9.0]), (2, 4))
    assert x.shape == (2, 4, 6) and (x[..., [0, 1, 5]] == torch.tensor([7, 8, 9])).all()


def test_populations_have_their_shares_and_their_own_laws():
    law = Populations([Normal(), 5.0, Uniform([2, 2], 3), 9.0], shares=[5, 0, 3, 2])
    x = draw_particles(law, (10_000,))
    counts = torch.bincount(x[:, 2].long())
    assert counts[1] == 0 and stats.chisquare(counts[[0, 2, 3]], [5000, 3000, 2000]).pvalue > 1e-3
    for label, marginal in ((0, stats.norm()), (2, stats.uniform(2, 1))):
        assert stats.kstest(x[x[:, 2] == label, 0], marginal.cdf).pvalue > 1e-3
    assert (x[x[:, 2] == 3, :2] == 9).all()


GAMMA = distributions.Gamma(2.0, 1.0)


@pytest.mark.parametrize(
    "law",
    [
        *(Normal(), Uniform(), 2.0, GAMMA, Sphere()),
        *(Product([Normal(), Uniform()]), Product([Normal(), Product([GAMMA])])),
        *(Populations([Normal(), 1.0]), Populations([Normal(), GAMMA])),
    ],
)
def test_rows_are_those_of_the_whole_draw(law):
    rows = draw_particles(law, (3, 9), dim=2, rows=range(4, 7))
    torch.testing.assert_close(rows, draw_particles(law, (3, 9), dim=2)[:, 4:7], rtol=0, atol=1e-15)


def test_particles_do_not_depend_on_their_number_or_repeat_the_brownian_path():
    x = draw_particles(Normal(), (5000,), seed=7)
    assert torch.equal(x[:10], draw_particles(Normal(), (10,), seed=7))
    dW = mv.BrownianPath(7, 1).increments((5000, 1), t1=1.0, steps=1, dtype=torch.float64)
    assert (x * dW[0]).mean().abs() < 4 / 5000**0.5


@pytest.mark.parametrize(
    ("initial", "dim", "row"),
    [(0.1, None, [0.1]), (2, 3, [2, 2, 2]), ([1, 2], None, [1, 2]), (torch.ones(2), 2, [1, 1])],
)
def test_a_number_or_a_point(initial, dim, row):
    x = draw_particles(initial, (4,), dim=dim)
    assert x.tolist() == [row] * 4 and x.is_contiguous()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: draw_particles([1, 2], (4,), dim=3), "dimension 2 .* dimension 3"),
        (lambda: draw_particles(1e39, (4,), dtype=torch.float32), "not finite in torch.float32"),
        (lambda: Point(float("inf")), "value must be a finite"),
        (lambda: Point([[1.0]]), "value must be"),
        (lambda: Normal([0, 0], [1, 1, 1]), "same length"),
        (lambda: Product([]), "at least one law"),
        (lambda: Populations([[0, 0], [0, 0, 0]]), r"same dimension, got \[2, 3\]"),
        (lambda: Populations([0, 1], [1]), "for each of the 2 laws"),
        (lambda: Populations([0, 1], [0, 0]), "not only zeros"),
        (lambda: Populations([0, 1], [2, -1]), "shares must be .* at least 0"),
        (lambda: Uniform(1, 0), "low must not exceed high"),
        (lambda: draw_particles(distributions.Normal(torch.zeros(2, 2), 1), (2,)), r"\(2, 2\)"),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
