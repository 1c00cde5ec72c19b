"""What a seed means. The literal values here are a format: users' results depend on them."""

import math

import pytest
import torch
from scipy import stats

import torchmv as mv
from torchmv import devices
from torchmv.native import build
from torchmv.noise import generator, native_normals

F64 = torch.float64
WORD = 2**32 - 1

# Counter, key and output, from the known-answer file of Random123.
PHILOX = [
    ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
    ((WORD,) * 4, (WORD,) * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    (
        (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
        (0xA4093822, 0x299F31D0),
        (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
    ),
]


def philox(counter, key):
    (a, b, c, d), (k0, k1) = counter, key
    for _ in range(10):
        high0, low0 = divmod(0xD2511F53 * a, 2**32)
        high1, low1 = divmod(0xCD9E8D57 * c, 2**32)
        a, b, c, d = high1 ^ b ^ k0, low1, high0 ^ d ^ k1, low0
        k0, k1 = (k0 + 0x9E3779B9) % 2**32, (k1 + 0xBB67AE85) % 2**32
    return a, b, c, d


def documented_draw(seed, stream, component, coefficient, step, replica, particle):
    key = philox((stream, component, 0, 0), (seed % 2**32, seed // 2**32))[:2]
    a, b, c, d = philox((particle, step // 2, replica, coefficient), key)
    u, v = (((high * 2**32 + low) // 2**12 + 0.5) / 2**52 for high, low in ((a, b), (c, d)))
    wave = math.sin if step % 2 else math.cos
    return math.sqrt(-2 * math.log(u)) * wave(2 * math.pi * (v - 0.5))


def unit_increments(path, shape, steps, dtype=F64):
    return path.increments(shape, t1=steps, steps=steps, dtype=dtype)


def first_increment(path, shape, common=0):
    return next(
        path.iterate(shape, t1=path.resolution, steps=path.resolution, common=common, dtype=F64)
    )[1]


@pytest.mark.parametrize(("counter", "key", "output"), PHILOX)
def test_philox_has_its_known_answers(counter, key, output):
    assert philox(counter, key) == output
    assert generator.philox(*counter, *key) == output
    words = generator.philox(*(torch.tensor([word]) for word in (*counter, *key)))
    assert tuple(map(int, words)) == output


@pytest.mark.parametrize("seed", [0, 2**32 + 1, 2**64 - 1])
@pytest.mark.parametrize("first", [0, 2**32 - 7])
def test_increments_are_the_documented_draws(seed, first):
    path = mv.BrownianPath(seed, 5).from_replica(first)
    own = unit_increments(path, (2, 3, 4, 2), 5).flatten(1, 2)
    common = path.common_increments((6, 2), t1=5, steps=5, dtype=F64)
    for n, r, i, k in torch.ones_like(own).nonzero().tolist():
        expected = [documented_draw(seed, 0, k, 0, n, first + r, i)]
        expected.append(documented_draw(seed, 1, k, 0, n, first + r, 0))
        assert [own[n, r, i, k], common[n, r, k]] == pytest.approx(expected, abs=2e-14)


def test_higher_coefficients_and_shuffles_are_the_documented_draws():
    increment = first_increment(mv.BrownianPath(9, 1, "legendre", 0.1), (6, 1), common=1)
    own, common = increment.integrals(True).legendre()
    for k in (1, len(own)):
        assert own[k - 1, 4, 0] == pytest.approx(documented_draw(9, 0, 0, k, 0, 0, 4), abs=2e-14)
        assert common[k - 1, 0, 0] == pytest.approx(documented_draw(9, 1, 0, k, 0, 0, 0), abs=2e-14)
    order = sorted(range(6), key=lambda i: documented_draw(9, 10, 0, 0, 0, 0, i))
    assert increment.fetch("shuffle").tolist() == order


def test_increments_are_pinned():
    path = mv.BrownianPath(0, 2)
    assert unit_increments(path, (2, 1), 2).flatten().tolist() == pytest.approx(
        [-0.60461079819926, -0.34678744868066, -0.07282039508712, 0.35777136022118], abs=1e-13
    )
    common = path.common_increments((1,), t1=2, steps=2, dtype=F64)
    assert common.flatten().tolist() == pytest.approx([0.5162256621344, 0.5692638225936], abs=1e-13)
    assert generator.derive_seed(0, "level", 3) == 10199616772367764231


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("legendre", [0.039123062799, 0.098511309959, -0.474739576397, 0.969237881975]),
        (
            "mrongowius-roessler",
            [-0.111078368084, -0.248058675503, -0.060487003561, 0.262801145179],
        ),
        ("wiktorsson", [0.256266358552, -0.153928610494, -0.051645737349, 0.424947970528]),
    ],
)
def test_areas_are_pinned(method, expected):
    path = mv.BrownianPath(7, 256, method)
    _, increment = next(path.iterate((2, 2), t1=1, steps=256, common=2, dtype=F64))
    integrals = increment.integrals(True)
    inner, outer, _ = next(integrals.factors(1000))
    found = [
        integrals.area("own")[1, 0, 1],
        integrals.area("mixed")[1, 0, 1],
        integrals.area("common")[0, 0, 1],
        inner[:, 0, 1] @ outer[:, 1, 0],
    ]
    assert [256 * value.item() for value in found] == pytest.approx(expected, abs=1e-11)


def test_a_particle_keeps_its_bits_in_any_system(monkeypatch):
    path, threads = mv.BrownianPath(3, 7), torch.get_num_threads()
    large = unit_increments(path, (2, 40_001, 2), 7)
    for particles in (1, 3, 17):
        assert unit_increments(path, (particles, 1), 7).equal(large[:, 0, :particles, :1])
    assert unit_increments(path.from_replica(1), (5, 2), 7).equal(large[:, 1, :5])
    assert unit_increments(mv.BrownianPath(3, 9), (5, 2), 9)[:7].equal(large[:, 0, :5])
    assert unit_increments(path, (5, 2), 7, torch.float32).equal(large[:, 0, :5].float())
    monkeypatch.setattr(devices.CPU, "noise_block", 2**22)
    monkeypatch.setattr(devices.CPU, "noise_tile", 2**22)
    torch.set_num_threads(3)
    try:
        assert unit_increments(path, (2, 40_001, 2), 7).equal(large)
    finally:
        torch.set_num_threads(threads)


def test_shuffles_do_not_depend_on_the_dtype():
    path = mv.BrownianPath(0, 1)
    steps = [path.iterate((50_000, 1), t1=1, steps=1, dtype=d) for d in (torch.float32, F64)]
    single, double = (next(step)[1].fetch("shuffle") for step in steps)
    assert single.equal(double)


def test_seeds_give_different_paths_and_leave_the_global_generator_alone():
    state, stepper = torch.get_rng_state(), mv.Milstein(mv.models.Example1(), mv.Taming())
    x0 = torch.ones(3, 1, dtype=F64)
    finals = [mv.solve(stepper, x0, t1=1, steps=4, seed=s).final for s in (0, 1, 2**32 + 1, 0)]
    assert torch.cat(finals[:3]).unique().numel() == 9
    assert finals[0].equal(finals[3])
    assert torch.get_rng_state().equal(state)


def test_draws_are_independent_standard_normals():
    draws = unit_increments(mv.BrownianPath(1, 4), (2, 25_000, 2), 4)
    assert stats.kstest(draws.flatten(), "norm").pvalue > 0.01
    assert (draws**4).mean() == pytest.approx(3, abs=4 * math.sqrt(96 / draws.numel()))
    series = draws.movedim(2, -1).flatten(0, 2)
    series = torch.cat([series[:, 1:], series[:, :-1]])  # neighbouring particles too
    other = 1 - torch.eye(32).repeat(2, 2)  # a draw and its own square are not independent
    correlations = torch.cat([series, series**2]).corrcoef() * other
    assert correlations.abs().max() < 4.5 / math.sqrt(25_000)


def test_draws_reach_beyond_seven_sigma(monkeypatch):
    def smallest(lanes, *_):
        return [torch.zeros_like(lanes)] * 4

    monkeypatch.setattr(generator, "philox", smallest)
    rows, lanes = torch.zeros(4, 1, 1, dtype=torch.long), torch.zeros(1, dtype=torch.long)
    extreme = generator.normal_pairs(rows, lanes, torch.ones((), dtype=F64), F64).abs().max()
    assert extreme == pytest.approx(math.sqrt(106 * math.log(2)))
    assert extreme > 7


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("count", "total"), [(700, 1), (3, 300), (2, 40_001)])
def test_the_native_draws_are_identical(count, total, dtype):
    rows = torch.randint(2**32, (4, count, 1), generator=torch.Generator().manual_seed(0))
    index = torch.arange(total)
    lanes = ((2**32 - 1 - index // 290) << 32) + index % 290 + (2**32 - 290)
    arguments = rows, lanes, torch.tensor(0.3, dtype=torch.float64), dtype
    assert build.library("normals") is not None
    assert torch.equal(native_normals.normal_pairs(*arguments), generator.normal_pairs(*arguments))
