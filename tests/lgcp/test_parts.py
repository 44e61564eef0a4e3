"""The parts of a process in space and time, its mesh, and what comes after its last step."""

import re

import numpy as np
import pytest
from scipy import stats

import epgraph as ep
from benchmarks.simulated_fields import simulated
from epgraph import lgcp
from epgraph.errors import AccuracyWarning, ModelError
from epgraph.solvers import EP

SIDE, STEPS, PERIOD = 12, 24, 6
GRID = lgcp.Grid((0, 0, 1, 1), SIDE)
LASTING = GRID.sample_matern(0.8, 0.35, seed=1)
TREND, SEASON = np.linspace(-0.6, 0.6, STEPS), 0.7 * np.sin(2 * np.pi * np.arange(STEPS) / PERIOD)
STRIPES = np.cos(25 * GRID.points[:, 0])
ALL = {"lasting": True, "trend": 4, "season": PERIOD, "covariates": {"stripes": STRIPES}}


@pytest.fixture(scope="module")
def data():
    added = LASTING + (TREND + SEASON)[:, None] + 0.5 * STRIPES
    return simulated(SIDE, STEPS, 0.4, 0.4, 2.0, 2.0, seed=5, added=added)


@pytest.fixture(scope="module")
def fit(data):
    return data.fit(**ALL)


@pytest.mark.slow
def test_all_parts_are_those_of_one_exact_factorisation(fit):
    exact = ep.infer(fit.graph, EP(backbone="sparse"))
    for name, view in [*fit.graph.parts.items(), ("all", fit.graph.log_intensity)]:
        ours, theirs = fit.posterior[view], exact[view]
        assert np.sqrt(np.mean(((ours.mean - theirs.mean) / theirs.sd) ** 2)) < 0.05, name
        assert np.quantile(np.abs(ours.sd / theirs.sd - 1), 0.95) < 0.1, name


def test_each_part_is_recovered_and_they_add_up(data, fit):
    assert fit.converged and fit.posterior.diagnostics.messages == "separable"
    truth = {"variance": 0.4, "range": 0.4, "timescale": 2, "stripes": 0.5}
    for name, value in (truth | {"lasting_variance": 0.8, "lasting_range": 0.35}).items():
        low, high = fit.interval(name, 0.999)
        assert low < value < high, name
    for name, values in ("lasting", LASTING), ("trend", TREND), ("season", SEASON):
        part = fit.part(name)
        assert np.abs((part.mean - values) / part.sd).max() < 4 and part.sd.max() < 0.8, name
    assert 0.92 < data.coverage(fit) < 0.98
    in_space = sum(fit.part(name).mean for name in ("mean", "covariates", "lasting", "changing"))
    total = in_space + (fit.part("trend").mean + fit.part("season").mean)[:, None]
    np.testing.assert_allclose(total, fit.intensity.at().log_mean, atol=1e-8)


def test_a_forecast_keeps_what_lasts_and_forgets_what_changes(fit):
    ahead = fit.intensity.forecast(2 * PERIOD)
    found, part = ahead.at(), fit.part
    steady = sum(part(name).mean for name in ("mean", "covariates", "lasting"))
    last = steady + part("trend").mean[-1] + part("season").mean[-1]
    np.testing.assert_allclose(found.log_mean[-1], last, atol=0.03)
    assert (found.log_sd[-1] > found.log_sd[PERIOD - 1]).all()
    assert ahead.count(step=0, seed=0).mean == pytest.approx(ahead.expected()[0])
    with pytest.raises(ModelError, match="cannot be carried on"):
        ahead.forecast(1)


def test_a_fit_with_parts_is_saved_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = ep.load(tmp_path / "fit.nc")
    assert loaded.parameters == fit.parameters and loaded.sd == fit.sd
    for name in fit.graph.parts:
        np.testing.assert_allclose(loaded.part(name).sd, fit.part(name).sd, rtol=1e-8)
    np.testing.assert_allclose(*(f.intensity.forecast().expected() for f in (loaded, fit)))


def test_updates_and_their_scores_are_those_of_a_longer_fit():
    data = simulated(5, 10, 0.5, 0.7, 3.0, 4.0, added=np.linspace(0, 1, 25))
    early, period = data.times < 8, {"step": 1, "start": 0, "end": 8}
    with pytest.warns(AccuracyWarning, match="distance between nodes"):
        fit = lgcp.fit(
            data.xy[early], data.space, times=data.times[early], lasting=True, **period,
            priors={"lasting_range": lambda r: -100 * np.log(r / 0.4) ** 2},
        )  # fmt: skip
    later = fit.intensity.update(data.xy[~early], data.times[~early])
    counts = lgcp.dynamic(data.xy, data.times, data.space, 1, start=0, end=10).binned
    record = fit.graph.record._replace(counts=counts.counts, exposure=counts.exposure)
    whole = ep.infer(fit.graph.with_record(record), EP(backbone="dense"))
    np.testing.assert_allclose(later.at().log_mean[0], whole["log_intensity"].mean[-1], atol=2e-3)
    gain = whole.log_evidence - fit.log_evidence
    assert later.log_probability.shape == (2,)
    assert later.log_probability.sum() == pytest.approx(gain, abs=1e-3)
    assert fit.intensity.one_step_ahead().sum() == pytest.approx(fit.log_evidence, abs=1e-3)


def test_the_changing_field_may_be_left_out():
    data = simulated(SIDE, STEPS, 1e-9, 0.4, 2.0, 1.0, added=LASTING + SEASON[:, None])
    fit = data.fit(changing=False, lasting=True, season=PERIOD)
    assert list(fit.parameters) == ["mean", "lasting_variance", "lasting_range", "season_sd"]
    assert np.abs(fit.part("season").mean - SEASON).max() < 0.15 and data.coverage(fit) > 0.9
    expected = fit.intensity.forecast(PERIOD).expected()
    np.testing.assert_allclose(expected, fit.intensity.expected()[-PERIOD:], rtol=0.02)
    with pytest.raises(ModelError, match="no part 'changing'"):
        fit.part("changing")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"changing": False}, "at least one of"),
        ({"trend": 99}, "more knots than the 24 steps"),
        ({"season": "1Y"}, "so season"),
        ({"season": 2}, "must be at least 3"),
        ({"season": 50}, "at most the 24"),
        ({"lasting": True, "noise": "independent"}, "changing field alone"),
        ({"trend": True, "covariates": {"trend_sd": STRIPES}}, "name of a parameter"),
    ],
)
def test_bad_parts_are_named(data, options, words):
    with pytest.raises(ModelError, match=words):
        data.fit(**options)


def test_the_search_starts_inside_a_bounded_prior():
    data = simulated(5, 8, 1.0, 0.8, 3.0, 3.0)
    with ep.errors.quietly():
        fit = data.fit(priors={"range": stats.uniform(0.7, 0.3), "timescale": stats.uniform(2, 3)})
    assert 0.7 <= fit.parameters["range"] <= 1 and 2 <= fit.parameters["timescale"] <= 5


def test_events_without_clustering_are_said_to_have_none():
    rng = np.random.default_rng(0)
    with pytest.warns(AccuracyWarning, match="little sign of a field that changes") as caught:
        fit = lgcp.fit(rng.random((300, 2)), (0, 0, 1, 1), times=8 * rng.random(300), step=1)
    assert len(caught) == 1 and fit.converged and not fit.unidentified


def test_a_forecast_whose_mean_is_that_of_rare_extremes_warns():
    xy, times = np.random.default_rng(0).random((50, 2)), np.linspace(0, 4, 50)
    g = lgcp.dynamic(xy, times, lgcp.Grid((0, 0, 1, 1), 3), 1, 1.0, noise_variance=2.0)
    intensity = lgcp.Intensity(g, ep.infer(g))
    with ep.errors.quietly() as heard:
        intensity.forecast(2)
        assert not heard
        intensity.forecast(8)
    assert "rare extremes" in heard[0]


def test_steps_may_be_a_slice_of_dates_and_a_covariate_a_number_for_each():
    dates = np.datetime64("2020-01-01") + np.arange(40) // 8
    xy, grid = np.random.default_rng(0).random((40, 2)), lgcp.Grid((0, 0, 1, 1), 3)
    g = lgcp.dynamic(xy, dates, grid, "1D", covariates={"rain": np.arange(5.0)})
    assert g.steps.select(slice("2020-01-02", "2020-01-04")).tolist() == [1, 2]
    np.testing.assert_allclose(g.covariates.values[:, 4, 0], np.arange(5.0) - 2, atol=1e-12)


def test_parts_need_times(data):
    with pytest.raises(ModelError, match="for a fit with times"):
        lgcp.fit(data.xy, GRID, lasting=True)


@pytest.fixture(scope="module")
def fine():
    return simulated(40, 4, 1.5, 0.1, 4.0, 1.0, seed=2)


def test_a_range_that_the_mesh_cannot_resolve_is_warned_of(fine):
    with pytest.warns(AccuracyWarning, match="times the distance between nodes"):
        fit = fine.fit(space=lgcp.Grid((0, 0, 1, 1), 10))
    assert any("between nodes" in text for text in fit.posterior.warnings)


@pytest.mark.slow
def test_the_default_mesh_follows_the_range(fine):
    with pytest.warns(AccuracyWarning, match="averages over this mesh's cells") as said:
        fit = fine.fit(space=(0, 0, 1, 1))
    own = re.search(r"its own is about (0\.\d+)", str(said[0].message))[1]
    assert float(own) == pytest.approx(0.1, rel=0.2)
    assert fit.parameters["range"] > 3 * fit.graph.space.spacing
