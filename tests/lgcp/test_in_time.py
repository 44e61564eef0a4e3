import numpy as np
import pytest
import scipy.linalg as la

import epgraph as ep
from epgraph import lgcp
from epgraph.errors import DataWarning, ModelError
from epgraph.factors import MultivariateNormal, Poisson
from epgraph.solvers import EP
from tests.lgcp import invented
from tests.lgcp.real import pattern
from tests.seeds import seeded

MESH = lgcp.Mesh((0, 0, 1, 1), 16)
A = 0.8 * MESH.diffusion(0.01, velocity=(0.05, 0))
SEASON = np.sin(np.arange(9.0))[:, None]
XY, TIMES = lgcp.simulate(MESH, 4 + MESH.points[:, 0] + SEASON, seed=0)
TIGHT = EP(tol=1e-8)


def model(steps, **options):
    seen = steps > TIMES
    options = {"A": A, "noise_variance": 0.3, "mean": 4.0, "start": 0, "end": steps} | options
    return lgcp.dynamic(XY[seen], TIMES[seen], MESH, 1, **options)


def solved(graph):
    return lgcp.Intensity(graph, ep.infer(graph, TIGHT))


def dense_posterior(graph, mean, noise_cov, first_cov, extra_cov=0.0):
    """The same model as one dense Gaussian; `mean` may go on past the graph's steps."""
    steps, n = mean.shape
    spread = la.inv(np.eye(steps * n) - np.kron(np.eye(steps, k=-1), A.toarray()))
    cov = spread @ la.block_diag(first_cov, *[noise_cov] * (steps - 1)) @ spread.T
    dense = ep.FactorGraph()
    x = dense.variable("x", (steps, n))
    dense.add(MultivariateNormal(x.ravel(), mean.ravel(), cov + extra_cov))
    dense.add(Poisson(x[: len(graph.steps)], graph.counts, MESH.weights))
    return ep.infer(dense, TIGHT)


def test_level_inputs_and_matern_noise_against_a_dense_model_and_its_forecast():
    n, noise = MESH.size, MESH.matern(0.3, 0.6)
    B, inputs = np.linspace(-1, 1, n)[:, None], np.cos(np.arange(8.0))[:, None]
    graph = model(
        6,
        noise_variance=None,
        noise_precision=noise,
        initial_variance=2.0,
        covariates={"season": SEASON[:6]},
        effects=[0.7],
        inputs=inputs[:5],
        B=B,
    )
    pushed = np.zeros((9, n))
    for t in range(8):
        pushed[t + 1] = A @ pushed[t] + B @ inputs[t]
    mean = 4 + 0.7 * (SEASON - SEASON[:6].mean()) + pushed
    exact = dense_posterior(graph, mean, la.inv(noise.toarray()), 2 * np.eye(n))
    post = ep.infer(graph, TIGHT)
    assert post["log_intensity"].mean == pytest.approx(exact["x"].mean[:6], abs=1e-6)
    assert post.log_evidence == pytest.approx(exact.log_evidence, abs=1e-6)

    intensity = lgcp.Intensity(graph, post)
    ahead = intensity.forecast(3, {"season": SEASON[6:]}, inputs[5:])
    assert ahead.at().log_mean == pytest.approx(exact["x"].mean[6:], abs=1e-6)
    assert ahead.at().log_sd == pytest.approx(exact["x"].sd[6:], abs=1e-6)
    assert ahead.steps.edges.tolist() == [6, 7, 8, 9]
    with pytest.raises(ModelError, match="'season' changes in time"):
        intensity.forecast(3, inputs=inputs[5:])
    with pytest.raises(ModelError, match="has inputs"):
        intensity.forecast(3, {"season": SEASON[6:]})


def test_unknown_effects_against_a_dense_model():
    graph = model(6, initial_variance=1.0, covariates={"season": SEASON[:6]})
    column = np.repeat(SEASON - SEASON[:6].mean(), MESH.size) * 10 / SEASON[:6].std()
    identity = np.eye(MESH.size)
    mean = np.full((9, MESH.size), 4.0)
    exact = dense_posterior(graph, mean, 0.3 * identity, identity, np.outer(column, column))
    intensity = solved(graph)
    assert intensity.at().log_sd == pytest.approx(exact["x"].sd[:6], abs=1e-5)
    ahead = intensity.forecast(3, {"season": SEASON[6:]}).at()
    assert ahead.log_mean == pytest.approx(exact["x"].mean[6:], abs=1e-5)
    assert ahead.log_sd == pytest.approx(exact["x"].sd[6:], abs=1e-4)


def test_filtering_new_steps_is_close_to_refitting():
    early, whole = model(6), model(9)
    before, after = ep.infer(early), ep.infer(whole)
    start, refit = lgcp.Intensity(early, before), lgcp.Intensity(whole, after)
    new = TIMES >= 6
    updated = start.update(XY[new], TIMES[new])
    assert updated.steps.edges.tolist() == [8, 9]
    assert updated.at(step=0).log_mean == pytest.approx(refit.at(step=8).log_mean, abs=0.01)
    assert updated.expected() == pytest.approx(refit.expected()[8:], rel=0.005)
    assert updated.forecast(2).expected() == pytest.approx(refit.forecast(2).expected(), rel=0.01)
    # Filtering never revisits a site and EP does, so the two are close but not equal.
    gain = after.log_evidence - before.log_evidence
    assert updated.log_probability.mean() == pytest.approx(gain / 3, abs=0.1)
    assert refit.one_step_ahead()[6:] == pytest.approx(updated.log_probability, abs=0.1)

    quiet = start.update([], [])
    assert quiet.steps.edges.tolist() == [6, 7]
    silent = lgcp.dynamic(XY[~new], TIMES[~new], MESH, 1, A, 0.3, mean=4.0, start=0, end=7)
    assert quiet.expected() == pytest.approx(solved(silent).expected()[6:], rel=0.01)
    with pytest.warns(DataWarning, match="outside the period"):
        start.update(XY, TIMES)


def test_answers_by_step_and_date():
    dates = np.datetime64("2021-01-04") + (7 * TIMES).astype("timedelta64[D]")
    intensity = solved(lgcp.dynamic(XY, dates, MESH, "7D"))
    assert intensity.at(XY[:3]).mean.shape == (9, 3)
    assert intensity.at(XY[0], "2021-01-20").mean == intensity.at(XY[0], 2).mean
    count = intensity.count((0, 0, 0.5, 1), slice(2, 4), seed=seeded())
    assert count.mean == pytest.approx(intensity.expected((0, 0, 0.5, 1))[2:4].sum())
    assert count.rates.mean() == pytest.approx(count.mean, rel=0.02)
    xy, times = intensity.simulate(seed=seeded())
    assert len(xy) == pytest.approx(len(XY), rel=0.15)
    assert set(intensity.steps.index(times)) == set(range(9))
    for step in (9, "2020-01-01", 1.5):
        with pytest.raises(ModelError, match=r"[sS]tep"):
            intensity.at(step=step)


@pytest.mark.parametrize(("name", "step"), [("clmfires", "1M"), ("fmd", 7), ("imdepi", 30)])
def test_real_tables_fit_with_defaults(data, name, step):
    xy, window, times = pattern(data / "spacetime", name)
    graph = lgcp.dynamic(xy, times, lgcp.Mesh(window, 150), step)
    intensity = lgcp.Intensity(graph, ep.infer(graph))
    assert graph.events.used == len(xy)
    assert intensity.expected().sum() == pytest.approx(len(xy), rel=0.1)


def test_the_afghan_table_is_accounted_for(data):
    xy, window, times = pattern(data / "spacetime", "afghan_war_diary")
    with pytest.warns(DataWarning, match="no coordinates: 664; outside the window: 591"):
        graph = lgcp.dynamic(xy, times, lgcp.Mesh(window, 300, crs="lonlat"), "7D")
    assert graph.counts.sum() == pytest.approx(76_910 - 664 - 591)
    assert graph.steps.shares.sum() == pytest.approx(2192 / 7)


@pytest.mark.parametrize(("step", "days"), [("1M", None), ("7D", 7), (30, 30)])
def test_an_invented_diary_is_accounted_for_and_fits_with_defaults(tmp_path, step, days):
    used = invented.write_diary(tmp_path)
    xy, window, times = pattern(tmp_path, "diary")
    if step == 30:
        times = (times.to_numpy("datetime64[D]") - np.datetime64("2009-05-01")).astype(float)
    outside = invented.ROWS - invented.BLANK - used
    with pytest.warns(
        DataWarning, match=f"coordinates: {invented.BLANK}; outside the window: {outside:,}"
    ):
        graph = lgcp.dynamic(xy, times, lgcp.Mesh(window, 150, crs="lonlat"), step)
    assert graph.events.used == used and graph.counts.sum() == pytest.approx(used)
    if days:
        assert graph.steps.shares.sum() == pytest.approx(invented.DAYS / days)
    assert lgcp.Intensity(graph, ep.infer(graph)).expected().sum() == pytest.approx(used, rel=0.1)
