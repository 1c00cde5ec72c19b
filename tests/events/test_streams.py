"""What a seed means for events. The literal values are a format: users' results depend on them."""

import pytest
import torch

import torchmv as mv

F64 = torch.float64
SEED = 2**32 + 7
pytestmark = pytest.mark.filterwarnings("ignore:A Crossing leaves particles")


class Motion(mv.McKeanVlasovSDE):
    """A Brownian motion of the size ``own``, with constants that the events write to."""

    def __init__(self, own, constants):
        super().__init__()
        self.own, self.constant_coordinates = own, constants

    def drift(self, t, x, mu):
        return 0.0

    def diffusion(self, t, x, mu):
        return self.own


class CommonMotion(Motion):
    def common_diffusion(self, t, x, mu):
        return x.new_full((*x.shape[:-1], 1, 1), 0.8)


def solve(model, x0, *events, steps=1, resolution=4, **options):
    stepper, path = mv.WithEvents(mv.Euler(model), *events), mv.BrownianPath(SEED, resolution)
    return mv.solve(stepper, x0, t1=1.0, steps=steps, noise=path, **options)


def count(t, x, mu, fired, u):
    """Add 1 to the second coordinate, and the marks to those after it."""
    return x + fired * torch.cat([torch.zeros_like(x[..., :1]), fired, u], -1)


def barrier(t, x, mu):
    return 0.6 - x[..., :1]


def digits(values):
    """Small whole numbers ``(replicas, N)``, as a word for each replica."""
    return ["".join(str(int(value)) for value in row) for row in values]


@pytest.mark.parametrize(
    ("model", "resolution", "expected"),
    [
        (Motion(1.0, 1), 1, ["000001000100101100000000", "110001000000100010010100"]),
        (Motion(1.0, 1), 4, ["000000000101100000001000", "001001000000011100010000"]),
        (CommonMotion(0.6, 1), 1, ["011111111100111101010010", "000000000000000000000000"]),
    ],
)
def test_crossings_by_the_bridge_are_pinned(model, resolution, expected):
    x0, event = torch.zeros(2, 24, 2, dtype=F64), mv.Crossing(barrier, count)
    x, fired = solve(model, x0, event, resolution=resolution).final.unbind(-1)
    assert digits(fired * (x < 0.6)) == expected


def test_the_marks_of_crossings_are_pinned():
    def reset(t, x, mu, fired, u):
        return torch.cat([x[..., :1] - 2 * fired, u], -1)

    class Rising(Motion):
        def drift(self, t, x, mu):
            return 4.0

    # The first particle fires in both steps, and the second in neither.
    x0, event = torch.zeros(2, 3, dtype=F64), mv.Crossing(barrier, reset, marks=2, bridge=False)
    x0[1, 0] = -9
    marks = solve(Rising(0.0, 2), x0, event, steps=2, save_at=[0.5, 1.0]).xs[..., 1:]
    assert marks[:, 0].flatten().tolist() == pytest.approx(
        [0.5422329439625, 0.7452450196872, 0.0306857357308, 0.9589703832397], abs=1e-12
    )
    assert marks[:, 1].flatten().tolist() == pytest.approx(
        [0.0898698470833, 0.2121889014779, 0.7026762961037, 0.1452541330678], abs=1e-12
    )


@pytest.mark.parametrize("steps", [1, 4])
@pytest.mark.parametrize(
    ("rate", "counts", "marks"),
    [
        (
            3.0,
            ["254344124142", "522311242523"],
            [20.456269990518, 18.585452637598, 18.64542136458, 15.471531494172],
        ),
        (
            1.5,
            ["213222101130", "511010220303"],
            [11.354126035821, 9.453044368263, 9.734681047935, 10.045818695313],
        ),
    ],
)
def test_poisson_counts_and_marks_are_pinned(rate, counts, marks, steps):
    x0, event = torch.zeros(2, 12, 4, dtype=F64), mv.Poisson(rate, count, bound=3.0, marks=2)
    final = solve(Motion(0.0, 3), x0, event, steps=steps).final
    assert digits(final[..., 1]) == counts
    assert final[..., 2:].sum(-2).flatten().tolist() == pytest.approx(marks, abs=1e-11)


def test_poisson_counts_within_a_fine_step_are_pinned():
    x0, event = torch.zeros(2, 12, 2, dtype=F64), mv.Poisson(3.0, count, bound=3.0)
    saved = solve(Motion(0.0, 1), x0, event, resolution=1, save_at=[0.4]).xs[0]
    assert digits(saved[..., 1]) == ["013221001011", "311100210010"]


def test_the_second_event_has_draws_of_its_own():
    x0, never = torch.zeros(2, 12, 2, dtype=F64), mv.Poisson(0.0, count, bound=3.0)
    final = solve(Motion(0.0, 1), x0, never, mv.Poisson(3.0, count, bound=3.0)).final
    assert digits(final[..., 1]) == ["312131124406", "631753114210"]


def test_the_parents_of_resampling_are_pinned():
    rows = torch.arange(10, dtype=F64).expand(4, 10)
    x0, event = torch.stack([rows, rows.sin()], -1), mv.Resampling(1, threshold=1.0)
    assert digits(solve(Motion(0.0, 1), x0, event).final[..., 0]) == [
        "0112357789",
        "1122477889",
        "0112357889",
        "1122477889",
    ]


@pytest.mark.parametrize("steps", [1, 4])
@pytest.mark.parametrize(
    "event",
    [
        mv.Crossing(barrier, count, marks=1),
        mv.Poisson(2.0, count, bound=3.0, marks=1),
        mv.Resampling(2, threshold=1.0),
    ],
    ids=lambda event: type(event).__name__,
)
def test_an_event_leaves_the_brownian_increments_as_they_are(event, steps):
    def increments(*events):
        seen = []

        class Watching(mv.Euler):
            def forward(self, t, x, increment):
                seen.append(torch.cat([dW.flatten() for dW in increment.motions]))
                return super().forward(t, x, increment)

        stepper = Watching(CommonMotion(0.6, 2))
        stepper = mv.WithEvents(stepper, *events) if events else stepper
        path = mv.BrownianPath(SEED, 4)
        final = mv.solve(stepper, x0, t1=1.0, steps=steps, noise=path, compile=False).final
        return torch.stack(seen[-steps:]), final

    x0, state = torch.zeros(2, 24, 3, dtype=F64), torch.get_rng_state()
    x0[..., 2] = torch.arange(24).sin()
    (plain, plain_final), (found, final) = increments(), increments(event)
    assert found.equal(plain)
    assert not final.equal(plain_final), "The event has not happened."
    assert torch.get_rng_state().equal(state)
