"""Times and places that rounding has merged are warned of; limits hold at their stated value."""

import numpy as np
import pandas as pd
import pytest

import epgraph as ep
from epgraph import factors as f
from epgraph import io, kinetics, lgcp, limits

pytestmark = pytest.mark.filterwarnings("error::epgraph.errors.DataWarning")

EPOCH = 1.7e9
SECONDS = EPOCH + np.arange(1000.0)
GRID = lgcp.Grid((0, 0, 1, 1), 2)


def lost():
    return pytest.warns(ep.DataWarning, match="lost resolution")


def dynamic(times, step, **period):
    return lgcp.dynamic(np.full((len(times), 2), 0.3), times, GRID, step, **period)


@pytest.mark.parametrize("wrap", [np.asarray, list, pd.Series])
@pytest.mark.parametrize("count", [10, 1000])  # all merge into one time, or into a few
def test_float32_seconds_in_a_process(wrap, count):
    x = ep.FactorGraph().process("x", 1, EPOCH, EPOCH + count)
    x.at(wrap(SECONDS[:count]))
    with lost():
        x.at(wrap(SECONDS[:count].astype(np.float32)))


def test_float64_has_its_limit_too():
    nanoseconds = 1_700_000_000_000_000_000 + np.arange(0, 10**5, 10)
    with lost():
        ep.FactorGraph().process("x", 1, nanoseconds[0], nanoseconds[-1]).at(nanoseconds)
    with lost():
        dynamic(nanoseconds, 1000)
    with lost():
        ep.FactorGraph().process("x", 1, 1e17, 1e17 + 100)


def test_float32_that_is_fine_enough_is_taken_in_silence():
    x = ep.FactorGraph().process("x", 1, 0, 0.3)
    assert x.at(np.linspace(0, 0.3, 10**6, dtype=np.float32)).times[-1] == 0.3
    ep.FactorGraph().process("x", 1, 2000, 2020).at(np.arange(2000, 2020, 1 / 12, np.float32))
    assert len(dynamic((EPOCH + 1000 * np.arange(1000)).astype(np.float32), 86_400).steps) == 12


def test_a_distant_origin_does_not_change_a_path():
    def fit(origin):
        g = ep.FactorGraph()
        x = g.process("x", 1, origin, origin + 4)
        g.add(f.Normal(x.at(origin), 0.0, sd=1.0))
        g.add(f.Diffusion(x, lambda t, x: -x, 2.0))
        g.add(f.Normal(x.at(origin + 1), 2.0, sd=1.0))
        return ep.infer(g)[x.at(origin + np.arange(1.0, 4.0))].mean[:, 0]

    np.testing.assert_allclose(fit(1.7e12), np.exp(-np.arange(3.0)), atol=1e-5)


def test_float32_seconds_in_steps_simulations_and_tables():
    coarse = SECONDS.astype(np.float32)
    with lost():
        dynamic(coarse, 1)
    with pytest.raises(ep.DataWarning, match="lost resolution"):
        lgcp.fit(np.full((1000, 2), 0.3), GRID, times=coarse, step=10)
    with pytest.raises(ep.DataWarning, match="lost resolution"):
        kinetics.Network({"X ->": 1}, initial={"X": 1}).simulate(coarse, start=EPOCH)
    with lost():
        io.read_measurements(pd.DataFrame({"time": coarse, "level": 1.0}))


@pytest.mark.parametrize(("origin", "kind"), [(0, np.float32), (EPOCH, float)])
def test_times_on_the_edges_of_steps_are_not_rounded_into_the_step_before(origin, kind):
    times = (origin + np.arange(3, 103) / 10).astype(kind)
    assert np.array_equal(dynamic(times, 0.1).events.step, np.arange(100))


def test_float32_coordinates_far_from_the_origin():
    corner = np.array([5e5, 5e6])
    xy = corner + 1 + 18 * np.random.default_rng(0).random((50, 2))
    plot = lgcp.Grid((*corner, *corner + 20), 20)
    lgcp.spatial(xy, plot, 0.0, 1.0, 5.0)
    frame = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1].astype(np.float32)})
    for coarse in xy.astype(np.float32), frame:
        with lost():
            lgcp.spatial(coarse, plot, 0.0, 1.0, 5.0)
    with lost():
        io.read_events(frame)
    lgcp.spatial(xy.astype(np.float32), lgcp.Grid((*corner, *corner + 2000), 20), 0.0, 1.0, 500.0)


@pytest.mark.parametrize("given_end", [True, False])
def test_the_most_steps_are_allowed_and_one_more_is_not(given_end):
    def steps(count):
        period = {"start": 0, "end": count} if given_end else {}
        return len(dynamic([0, count - 1], 1, **period).steps)

    assert steps(100_000) == 100_000
    with pytest.raises(ep.ModelError, match="100,001 steps"):
        steps(100_001)


@pytest.mark.parametrize(("ceiling", "value"), [("ROWS", 400), ("CELLS", 800)])
@pytest.mark.parametrize("row", ["1,2\n", '"1",2\n'])  # for each of the two parsers
def test_headings_do_not_count_against_a_table(tmp_path, monkeypatch, ceiling, value, row):
    monkeypatch.setattr(limits, f"MAX_{ceiling}", value)
    (path := tmp_path / "table.csv").write_text("x,y\n" + 400 * row)
    assert len(io.read_table(path)) == 400
    path.write_text("x,y\n" + 401 * row)
    with pytest.raises(ep.DataError, match=f"limit of {value} "):
        io.read_table(path)
