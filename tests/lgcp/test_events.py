import datetime

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from epgraph import lgcp
from epgraph.errors import DataError, DataWarning, ModelError
from epgraph.io import datasets
from tests.seeds import generator, seeded

SQUARE = (0, 0, 1, 1)
GRID = lgcp.Grid(SQUARE, 4)
DAYS = ["2020-01-15", "2020-01-21", "2020-01-22", "2020-03-01"]


def at_times(times, step, **options):
    return lgcp.dynamic(np.full((len(times), 2), 0.3), times, GRID, step, **options)


def test_every_row_is_accounted_for():
    window = shapely.box(*SQUARE) - shapely.box(0.25, 0.25, 0.75, 0.75)
    xy = [[0.1, 0.1], [0.1, 0.1], [1, 1], [np.nan, 0], [0.5, 0.5], [9, 9], [0, 0], [0, 0]]
    times = [0, 1, 2, np.nan, 1, 1, np.nan, 50]
    with pytest.warns(DataWarning, match="3 of 8 events used; no coordinates: 1") as caught:
        graph = lgcp.dynamic(xy, times, lgcp.Mesh(window, 50), 1, end=3)
    assert caught[0].filename == __file__
    assert graph.events.dropped == {
        "no coordinates": 1,
        "no time": 1,
        "outside the window": 2,
        "outside the period": 1,
    }
    assert graph.counts.sum(axis=1) == pytest.approx([1, 1, 1])


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        np.array(DAYS, dtype="datetime64[D]"),
        pd.Series(pd.to_datetime(DAYS)),
        pd.to_datetime(DAYS, utc=True).tz_convert("Asia/Kabul"),
        [datetime.date.fromisoformat(day) for day in DAYS],
    ],
)
@pytest.mark.parametrize("step", ["7D", "1W", datetime.timedelta(7), np.timedelta64(168, "h")])
def test_dates_in_any_form(times, step):
    assert at_times(times, step).counts.sum(axis=1).tolist() == [2, 1, 0, 0, 0, 0, 1]


def test_calendar_months_have_their_own_lengths():
    graph = at_times(DAYS, "1M", end="2020-04-01")
    assert graph.counts.sum(axis=1).tolist() == [3, 0, 1]
    assert graph.steps.shares * 30.436875 == pytest.approx([31, 29, 31])
    assert graph.steps.following(2).edges[-1] == np.datetime64("2020-06-01")


def test_a_short_last_step_has_less_exposure():
    assert at_times(np.arange(10), 7).steps.shares == pytest.approx([1, 3 / 7])
    assert at_times(np.arange(10), 1).steps.shares == pytest.approx(np.ones(10))
    assert at_times([0.5, 2], 1, start=0, end=2.5).steps.shares == pytest.approx([1, 1, 0.5])


@given(st.sampled_from([0.1, 1 / 3, 86400.0]), st.sampled_from([0, 2004.1]), st.integers(0, 99))
def test_counts_do_not_depend_on_units_origin_or_order(scale, origin, seed):
    rng = np.random.default_rng(seed)
    xy, times = rng.integers(0, 9, (60, 2)) / 8, rng.integers(0, 12, 60)
    order = rng.permutation(60)
    space = lgcp.Grid(origin + scale * np.array(SQUARE), 4)
    moved = lgcp.dynamic(
        origin + scale * xy[order], origin + scale * times[order], space, 2 * scale
    )
    graph = lgcp.dynamic(xy, times, GRID, 2)
    assert np.array_equal(moved.counts, graph.counts)
    assert moved.steps.shares == pytest.approx(graph.steps.shares)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: lgcp.spatial([], GRID), DataError, "empty"),
        (lambda: lgcp.spatial(np.zeros((2, 5)), GRID), DataError, r"\(N, 2\)"),
        (lambda: lgcp.spatial([["a", "b"]], GRID), DataError, "numbers"),
        (lambda: lgcp.spatial([[50, 60]], GRID), DataError, "check the units"),
        (lambda: lgcp.spatial([[0, 0]], shapely.box(*SQUARE)), ModelError, "lgcp.Grid"),
        (lambda: lgcp.spatial([[0, 0]], GRID, [1, 2]), ModelError, "mean"),
        (lambda: lgcp.spatial(np.broadcast_to(0, (10**8, 2)), GRID), ModelError, "limit"),
        (lambda: lgcp.dynamic([[0, 0]], [1, 2], GRID, 1), DataError, "1 locations but 2 times"),
        (lambda: at_times([np.nan, np.nan], 1), DataError, "no time: 2"),
        (lambda: at_times(DAYS, "1s"), ModelError, "limit is 100,000: use a longer step"),
        (lambda: at_times(DAYS, 7), ModelError, "times are dates"),
        (lambda: at_times(DAYS, "-7D"), ModelError, "length of time"),
        (lambda: at_times(DAYS, "1Y"), ModelError, "single step"),
        (lambda: at_times(DAYS, "7D", start=3), DataError, "start must be given as dates"),
        (lambda: at_times(["2020-01-01", "03/04/2020"], "7D"), DataError, "row 1"),
        (lambda: at_times([0, 9], "7D"), ModelError, "times are numbers"),
        (lambda: at_times([0, 9], 0), ModelError, "positive"),
        (lambda: at_times([0, 9], 1, start=5, end=2), DataError, "empty"),
        (lambda: at_times([0, 9], 1, A=np.eye(3)), ModelError, "16 nodes"),
        (lambda: at_times([0, 9], 1, noise_variance=0), ModelError, "noise_variance"),
        (lambda: at_times([0, 9], 1, noise_variance=1, noise_precision=1), ModelError, "not both"),
        (lambda: at_times([0, 9], 1, inputs=np.ones(3)), ModelError, "9 transitions"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_model_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setenv("EPGRAPH_MEMORY_GB", "0.01")
    with pytest.raises(ModelError, match="10,001 steps and 16 nodes"):
        at_times([0, 10_000], 1)


def table(**columns):
    x, y = np.indices((11, 11)).reshape(2, -1) / 10
    return pd.DataFrame({"x": x, "y": y} | {name: f(x, y) for name, f in columns.items()})


def test_covariates_in_every_form_agree():
    mesh = lgcp.Mesh(SQUARE, 60, margin=0.2)
    slope = table(slope=lambda x, y: 2 * x - y)
    axis = np.linspace(0, 1, 11)
    forms = [
        slope.sample(frac=1, random_state=0),
        {"slope": lambda xy: xy @ [2, -1]},
        {"slope": lgcp.Raster(axis, axis[::-1], 2 * axis[:, None] - axis[::-1])},
    ]
    inside = mesh.window.contains(mesh.points)
    for form in forms:
        design = lgcp.spatial([[0.5, 0.5]], mesh, covariates=form).covariates
        assert design.names == ("slope",)
        assert (design.values + design.centres)[inside, 0] == pytest.approx(
            mesh.points[inside] @ [2, -1]
        )


@pytest.mark.parametrize(
    ("covariates", "words"),
    [
        (table(a=lambda x, y: x, flat=lambda x, y: 0 * x + 3), "'flat' is constant"),
        (
            table(
                a=lambda x, y: x, b=lambda x, y: x * y, c=lambda x, y: y, d=lambda x, y: x - y + 1
            ),
            "'d' is collinear with 'a' and 'c' over",
        ),
        (table(a=lambda x, y: np.where(x > 0.7, np.nan, y)), "'a' has a gap: no value at 4 of"),
        (table(a=lambda x, y: y).query("x < 0.25 or x > 0.55"), "'a' has a gap"),
        (table(a=lambda x, y: y).query("y < 0.65"), r"the first at \(0.125, 0.875\)"),
        ({"a": np.ones(3)}, "'a' has shape"),
        ({"soil": ["clay"] * 16}, "'soil' is not numeric"),
    ],
)
def test_bad_covariates_are_named(covariates, words):
    with pytest.raises(DataError, match=words):
        lgcp.spatial([[0.5, 0.5]], GRID, covariates=covariates)


@pytest.mark.parametrize(
    "space",
    [
        lgcp.Grid([(0, 0), (1, 0), (0, 1)], 5),
        lgcp.Mesh(SQUARE, 20, margin=0.2),
        lgcp.Mesh(SQUARE, 20, margin=0.2).cells(),
    ],
)
def test_simulated_events_follow_the_intensity(space):
    field = 11 + space.points[:, 0]
    counts = lgcp.spatial(lgcp.simulate(space, field, seed=seeded(1)), space).counts
    # On a mesh, events come from the interpolated intensity, and are shared among three nodes.
    probes = generator().random((400_000, 2))
    basis = space.basis(probes[space.window.contains(probes)])
    expected = basis.T @ (basis @ np.exp(field)) / len(probes)
    assert np.all(np.abs(counts - expected) <= 5 * np.sqrt(expected) + 1)
    xy, times = lgcp.simulate(space, [field - 5, field - 50, field - 4], seed=seeded(1))
    expected = space.weights @ np.exp(field) * np.exp([-5, -50, -4])
    assert np.histogram(times, [0, 1, 2, 3])[0] == pytest.approx(expected, rel=0.2, abs=0.1)
    assert space.window.contains(xy).all()


def test_shipped_data():
    assert datasets.brambles().shape == (823, 2)
    assert (len(datasets.coal()), int(datasets.coal().min())) == (191, 1851)
    quakes = datasets.earthquakes()
    assert np.count_nonzero(quakes["type"] == "earthquake") == 1707 - 28
    assert np.ptp(quakes["time"]) < np.timedelta64(7, "D")
