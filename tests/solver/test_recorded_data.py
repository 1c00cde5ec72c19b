"""Recorded inputs as users have them: masked, rounded, incomplete, dated or in pandas."""

import copy
import datetime
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchmv as mv
from torchmv.storage.fingerprint import fingerprint

X0 = torch.zeros(3, 1, dtype=torch.float64)
TIMES = np.linspace(0, 10, 101)
FRAMES = np.arange(301)


def ones_but(row, value):
    values = np.ones(101)
    values[row] = value
    return values


@pytest.fixture
def driven(equation):
    def stepper(series, scheme=mv.Euler):
        return scheme(equation(lambda t, x, mu: series(t) + 0 * x, forcing=series))

    return stepper


@pytest.mark.parametrize("kind", ["linear", "previous"])
def test_a_masked_sample_is_bridged(kind, driven):
    series = mv.Series(TIMES, np.ma.masked_values(ones_but(57, -9999), -9999), kind)
    assert_close(mv.solve(driven(series), X0, t1=10, steps=200).final, X0 + 10)


@pytest.mark.parametrize("form", [lambda z: z, list, lambda z: [list(row) for row in z]])
def test_each_masked_column_is_the_series_of_its_own_samples(form):
    times = np.array([0, 1, 3, 4, 8, 9.0])
    values = np.ma.masked_equal([[-1, 2], [4, -1], [-1, -1], [1, 6], [7, 3], [5, -1]], -1)
    t = np.arange(0, 9.1, 0.5)
    linear = mv.Series(times, form(values))(t)
    held = mv.Series(times, form(values), "previous")(t)
    for k, column in enumerate(values.T):
        known = times[~column.mask]
        expected = np.interp(t, known, column.compressed(), np.nan, np.nan)
        np.testing.assert_allclose(linear[:, k], expected)
        inside = ~np.isnan(expected)
        rows = np.searchsorted(known, t[inside], "right") - 1
        assert held[inside, k].tolist() == column.compressed()[rows].tolist()


def test_a_mask_is_refused_where_nothing_can_replace_the_entry(driven):
    masked = np.ma.masked_equal([0.0, 0.5, 1.0], 0.5)
    stepper = driven(mv.Series([0, 1], [1, 1]))
    calls = {
        "Series, times": lambda: mv.Series(masked, [1, 2, 3]),
        "t": lambda: stepper.model.forcing(masked),
        "times": lambda: mv.solve(stepper, X0, times=masked),
        "save_at": lambda: mv.solve(stepper, X0, t1=1, steps=2, save_at=list(masked)),
        "shared": lambda: mv.solve(stepper, X0, t1=1, steps=2, shared=masked),
        "x0": lambda: mv.solve(stepper, masked[:, None], t1=1, steps=2),
        "weights": lambda: mv.Network(torch.sub, np.ma.stack([masked] * 3)),
    }
    for name, call in calls.items():
        with pytest.raises(ValueError, match=f"{name} is masked at index"):
            call()
    with pytest.raises(ValueError, match="mean must be a finite"):
        mv.studies.initial.Normal(masked)


def test_pandas_objects_are_read_by_position(driven):
    table = pd.DataFrame({"t": [0, 1, 3], "u": [2, None, 4], "v": [1.5, 2, 3]}, index=[2, 0, 1])
    table = table.convert_dtypes()
    series = mv.Series(table.t, table[["u", "v"]])
    np.testing.assert_array_equal(series.values, [[2, 1.5], [np.nan, 2], [4, 3]])
    stepper = driven(mv.Series(pd.Index(table.t), table.v, "previous"))
    for times in (table.t, table[["t"]]):
        solution = mv.solve(stepper, X0, times=times, save_at=times, shared=table.v)
        assert solution.xs[:, 0, 0].tolist() == [0, 1.5, 5.5]
        assert solution.shared.tolist() == [[1.5, 2, 3]]


EPOCH = 1.7e9
# The stamps of frames at 30 Hz, the true time of the first, and the unit of time in seconds.
STAMPS = {
    **{f"{k} decimals": (np.round(FRAMES / 30, k), 0, 1) for k in (2, 3, 6, 7)},
    "significant digits": ([float(f"{t:.4g}") for t in FRAMES / 30], 0, 1),
    "decimals in float32": (np.round(FRAMES / 30, 6).astype(np.float32), 0, 1),
    "whole milliseconds": (np.round(FRAMES * 1000 / 30).astype(int), 0, 1e-3),
    "digits cut off": (FRAMES * 1000 // 30 / 1000, 0, 1),
    "converted to minutes": (np.round(FRAMES / 30, 3) / 60, 0, 60),
    "since 1970": (np.round(EPOCH + FRAMES / 30, 3), EPOCH, 1),
    "1970 subtracted": (np.round(EPOCH + FRAMES / 30, 4) - EPOCH, 0, 1),
    "1970 subtracted in full precision": (EPOCH + FRAMES / 30 - EPOCH, 0, 1),
}


@pytest.mark.parametrize("form", STAMPS)
@pytest.mark.parametrize("frames", [FRAMES, FRAMES[2:-2], np.delete(FRAMES, [7, 50, 51, 200])])
def test_rounded_stamps_shift_nothing(form, frames):
    stamps, start, unit = STAMPS[form]
    stamps, true = np.asarray(stamps)[frames], start + frames / 30 / unit
    for t in (true, stamps):
        assert mv.Series(stamps, frames, "previous")(t).tolist() == frames.tolist()
    line = mv.Series(stamps, frames)
    assert line(stamps).tolist() == frames.tolist()
    if form != "digits cut off":  # Nothing shows that all these stamps are early.
        assert line(true).tolist() == frames.tolist()
        halfway = line(true[:-1] + 0.5 / 30 / unit)
        np.testing.assert_allclose(halfway, frames[:-1] + 0.5, atol=0.003, rtol=0)


@pytest.mark.parametrize("path", [None, "machine"])
def test_a_step_for_each_rounded_frame(path, driven, request):
    loops = path and request.getfixturevalue(path)
    series = mv.Series(np.round(FRAMES / 30, 6), FRAMES % 3 == 2, "previous")
    mode = "auto" if path else False
    assert_close(mv.solve(driven(series), X0, t1=10, steps=300, compile=mode).final, X0 + 10 / 3)
    assert path is None or loops


@pytest.mark.parametrize(("rate", "decimals"), [(24, 2), (40, 2), (60, 2), (80, 3), (29.97, 3)])
def test_other_rates_with_coarse_stamps(rate, decimals):
    series = mv.Series(np.round(FRAMES / rate, decimals), FRAMES, "previous")
    assert series(FRAMES / rate).tolist() == FRAMES.tolist()


def test_uneven_times_that_were_saved_with_six_decimals():
    true = np.sqrt(np.arange(2, 60))
    held = mv.Series(true.round(6), np.arange(58), "previous")
    assert held(true).tolist() == list(range(58))
    assert mv.Series(true.round(6), np.arange(58))(true[[0, -1]]).tolist() == [0, 57]


@pytest.mark.parametrize(
    "stamps",
    [
        [0, 0.3, 0.7, 1],
        [0, 1, 2.1, 3, 4],
        np.cumsum([3, 4] * 30),
        np.cumsum([0.3, 0.4] * 30),
        np.cumsum([0.4, 0.6] * 30),
        np.cumsum([0.1, 0.2] * 30),
        np.cumsum([0.9, 1.1] * 30),
        np.cumsum([1.0] * 30 + [1.1] * 30),
        np.cumsum([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31] * 3),
        np.arange(60) + 0.001 * (np.arange(60) == 30),
        (np.arange(60) / 30 + np.random.default_rng(0).uniform(0, 0.002, 60)).round(3),
    ],
)
def test_uneven_stamps_keep_their_meaning(stamps):
    stamps, rows = np.array(stamps, float), np.arange(len(stamps))
    before = stamps[1:] - 1e-4 * np.diff(stamps)
    assert mv.Series(stamps, rows, "previous")(before).tolist() == rows[:-1].tolist()
    np.testing.assert_allclose(mv.Series(stamps, rows)(before), rows[1:] - 1e-4, rtol=1e-9)


def test_the_rounding_is_derived_and_never_stored():
    series = mv.Series(np.round(FRAMES / 30, 3), FRAMES, "previous")
    older = copy.deepcopy(series)
    del older.rounding_bits
    assert fingerprint({"series": older}) == fingerprint({"series": series})
    loaded = mv.Series(FRAMES, FRAMES, "previous")
    loaded.load_state_dict(older.state_dict())
    for each in (loaded, pickle.loads(pickle.dumps(older))):
        assert each(FRAMES / 30).tolist() == FRAMES.tolist()


def test_a_line_has_its_slope_at_each_knot():
    t = torch.tensor([0, 0.5, 1, 3], dtype=torch.float64, requires_grad=True)
    mv.Series([0, 1, 3], [0, 2, 10])(t).sum().backward()
    assert t.grad.tolist() == [2, 2, 4, 4]


def test_a_missing_value_that_is_not_used_touches_nothing():
    t = torch.tensor([0, 0.5, 2], dtype=torch.float64, requires_grad=True)
    values = mv.Series([0, 1, 2], [[0, 5], [2, np.nan], [4, 7]])(t)
    values[:, 0].sum().backward()
    np.testing.assert_array_equal(values.detach(), [[0, 5], [1, np.nan], [4, 7]])
    assert t.grad.tolist() == [2, 2, 2]


@pytest.mark.parametrize("path", [None, "replayed", "machine", "traced"])
def test_a_nan_that_reaches_the_particles_is_named(path, driven, request):
    path and request.getfixturevalue(path)
    stepper = driven(mv.Series(TIMES, ones_but(57, np.nan)))
    mode = {None: False, "traced": True}.get(path, "auto")
    with pytest.raises(mv.DivergenceError, match="Series model.forcing .* row 57") as caught:
        mv.solve(stepper, X0, t1=10, steps=200, compile=mode)
    assert "taming" not in str(caught.value)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    assert_close(mv.solve(stepper, X0, t1=10, steps=50, compile=mode).final, X0 + 10)


@pytest.mark.parametrize(
    ("scheme", "row"), [(mv.Milstein, 0), (mv.ImplicitEuler, 1), (mv.AdaptiveEuler, 7)]
)
def test_a_nan_is_named_under_each_scheme(scheme, row, equation):
    series = mv.Series(TIMES, ones_but(row, np.nan), "previous")
    model = equation(lambda t, x, mu: series(t - 0.01 * (t > 0)) - x, lambda t, x, mu: 0.1 * x)
    with pytest.raises(mv.DivergenceError, match=f"Series.* row {row} "):
        mv.solve(scheme(model), X0, t1=1, steps=20)


def test_a_nan_is_named_in_a_shared_state_and_in_a_rate(equation):
    series = mv.Series(TIMES, ones_but(7, np.nan), "previous")
    for drift in (None, lambda t, x, mu: mu.shared):
        model = equation(drift, shared_drift=lambda t, mu: series(t))
        with pytest.raises(mv.DivergenceError, match="Series.* row 7 "):
            mv.solve(mv.Euler(model), X0, t1=2, steps=20, shared=0.0)
    jumps = mv.Poisson(lambda t, x, mu: series(t), lambda t, x, mu, fired, u: x + fired, bound=2)
    with pytest.raises(ValueError, match="Series.* row 7 "):
        mv.solve(mv.WithEvents(mv.Euler(equation()), jumps), X0, t1=2, steps=20)


def test_only_the_nan_that_causes_the_failure_is_named(equation):
    handled = mv.Series(TIMES, np.full(101, np.nan))
    model = equation(lambda t, x, mu: handled(t).nan_to_num() + x**3)
    with pytest.raises(mv.DivergenceError, match="taming"):
        mv.solve(mv.Euler(model), X0 + 10, t1=10, steps=20)
    table = mv.Series(TIMES, np.stack([np.full(101, np.nan), ones_but(7, np.inf)], 1))
    model = equation(lambda t, x, mu: handled(t).nan_to_num() + table(t)[1])
    with pytest.raises(mv.DivergenceError) as caught:
        mv.solve(mv.Euler(model), X0, t1=1, steps=20)
    assert re.findall(r"row \d+", str(caught.value)) == ["row 7"]


DATES = pd.date_range("2024-03-01", periods=3, freq="D")
DATED = {
    "nanoseconds": DATES.to_numpy("datetime64[ns]"),
    "days": DATES.to_numpy().astype("datetime64[D]"),
    "index": DATES,
    "column with a time zone": pd.Series(DATES.tz_localize("UTC"), index=[5, 6, 7]),
    "table": pd.DataFrame({"t": DATES}),
    "periods": DATES.to_period(),
    "objects": DATES.to_pydatetime(),
    "dates": list(DATES.date),
    "list of datetime64": list(DATES.to_numpy()),
    "durations": (DATES - DATES[0]).to_numpy("timedelta64[ns]"),
    "list of durations": [datetime.timedelta(days=k) for k in range(3)],
}


def advised(call, **names):
    """The value of the conversion that the refusal of ``call`` advises."""
    with pytest.raises(TypeError, match="unit of time") as caught:
        call()
    return eval(re.search("`(.*)`", str(caught.value))[1], {"np": np, **names})


@pytest.mark.parametrize("form", DATED)
def test_dates_are_refused_with_a_conversion_that_works(form, equation):
    times, clock = DATED[form], mv.Euler(equation(lambda t, x, mu: 1.0))
    seconds = advised(lambda: mv.Series(times, [1, 2, 3]), times=times)
    assert mv.Series(seconds, [1, 2, 3]).times.tolist() == [0, 86400, 172800]
    seconds = advised(lambda: mv.solve(clock, X0, times=times), times=times)
    assert_close(mv.solve(clock, X0, times=seconds).final, X0 + 172800)


@pytest.mark.parametrize("name", ["t0", "t1", "delay", "save_at", "observe_at"])
@pytest.mark.parametrize("value", [np.timedelta64(10**9, "ns"), pd.Timestamp("2024-03-01 0:0:1")])
def test_no_argument_takes_a_date_for_a_number(name, value, equation):
    options = {"t1": 2, "steps": 2, "observables": {"mean": lambda mu: mu.mean()}, name: value}
    names = {name: value, "start": DATES[0]}
    assert advised(lambda: mv.solve(mv.Euler(equation()), X0, **options), **names) == 1


def held(stamps):
    return mv.Series(stamps, np.arange(len(stamps)) % 3, "previous")


@pytest.mark.parametrize(
    ("stamps", "grid"),
    [
        (FRAMES / 30, {"times": (FRAMES[:31] / 30).round(6)}),
        (FRAMES / 30, {"times": (FRAMES[:31] / 30).round(2)}),
        (FRAMES / 30, {"times": (FRAMES[:61:2] / 30).round(3)}),
        (FRAMES / 30, {"times": (FRAMES[:61] / 60).round(3)}),
        (FRAMES / 30, {"t1": 0.933, "steps": 28}),
        (np.sqrt(FRAMES[:30]), {"times": np.sqrt(FRAMES[:30]).round(4)}),
        ([0, 0.03, 0.07, 0.1, 0.13], {"t1": 0.1, "steps": 3}),
    ],
)
def test_rounding_that_a_series_cannot_see_gives_a_warning(stamps, grid, driven):
    with pytest.warns(RuntimeWarning, match="Series.*one step late"):
        mv.solve(driven(held(stamps)), X0, **grid)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("stamps", "grid"),
    [
        (FRAMES / 30, {"t1": 0.2, "steps": 200}),
        (FRAMES / 30, {"t1": 0.933, "steps": 50}),
        (FRAMES / 30, {"times": [0, 0.01, 0.05, 0.2, 0.33, 0.5]}),
        ((FRAMES / 30).round(3), {"times": (FRAMES[:31] / 30).round(3)}),
        ((FRAMES / 30).round(3), {"times": (FRAMES[:31] / 30).round(6)}),
        ([0, 0.3, 0.7, 1], {"t1": 1, "steps": 16}),
        (np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]), {"t1": 365, "steps": 12}),
    ],
)
def test_times_that_merely_differ_from_the_stamps_give_no_warning(stamps, grid, driven):
    mv.solve(driven(held(stamps)), X0, **grid)


def test_a_time_that_requires_a_gradient_is_reported(driven):
    stepper = driven(held([0, 1]))
    times = torch.tensor([0.0, 0.5], requires_grad=True)
    grid = {"t1": 1, "steps": 2}
    for name in ("t0", "t1", "delay"):
        with pytest.raises(ValueError, match=f"No gradient flows to {name}"):
            mv.solve(stepper, X0, **grid | {name: times[1]})
    with pytest.raises(ValueError, match="No gradient flows to times"):
        mv.solve(stepper, X0, times=list(times))
    with pytest.warns(RuntimeWarning, match="No gradient flows to save_at"):
        mv.solve(stepper, X0, **grid, save_at=times)
    with pytest.warns(RuntimeWarning, match="No gradient flows to times"):
        held(times)


def test_a_time_at_the_very_edge_of_the_slack_is_inside_the_series():
    assert held(FRAMES / 30)((FRAMES / 30).round(6)).isfinite().all()
