"""The default run converges from any start, and says what that took."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import epgraph as ep
from benchmarks import regression_cases, study_regressions
from benchmarks.references import on_a_grid
from epgraph import factors as f
from epgraph.numerics.soft_edge import edge_moments
from epgraph.solvers import EP
from tests.seeds import generator

SMALL_CASES = [case for case in regression_cases.cases() if case.rows <= 1000]


def newton(X, y, sd):
    """The mode of a logistic regression, and the sds from its curvature."""
    w = np.zeros(X.shape[1])
    for _ in range(20):
        p = special.expit(X @ w)
        curvature = (X.T * (p * (1 - p))) @ X + np.eye(len(w)) / sd**2
        w = w + np.linalg.solve(curvature, X.T @ (y - p) - w / sd**2)
    return w, np.sqrt(np.linalg.inv(curvature).diagonal())


@pytest.mark.parametrize("sd", [10.0, 100.0])
@pytest.mark.parametrize("start", [None, {"w": 5.0}, {"w": -30.0}])
def test_a_tall_logistic_regression_converges_from_anywhere(sd, start):
    rng = generator()
    X = rng.standard_normal((30_000, 20))
    y = X @ rng.normal(0, 0.5, 20) > rng.logistic(size=len(X))
    g = ep.FactorGraph()
    w = g.variable("w", 20)
    g.add(f.Normal(w, 0.0, sd=sd))
    g.add(f.Bernoulli(X @ w, y))
    post, (mode, spread) = ep.infer(g, start=start), newton(X, y, sd)
    assert post.diagnostics.sweeps <= (10 if start is None else 50) and not post.warnings
    assert np.abs((post["w"].mean - mode) / spread).max() < 0.1
    assert_allclose(post["w"].sd, spread, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("case", SMALL_CASES[::7], ids=lambda case: "-".join(map(str, case[:6])))
def test_part_of_the_study_of_regressions(case):
    post = study_regressions.fitted(case)
    assert post.converged and post.diagnostics.sweeps <= study_regressions.MOST_SWEEPS
    if case.rows <= 100 and case.columns == 3 and not post.warnings:
        truth = study_regressions.sampled(case, post)
        assert study_regressions.error(post, truth) < study_regressions.POOR


def disagreeing():
    g = ep.FactorGraph()
    x = g.variable("x")
    g.add(f.Normal(x, 0.0, sd=10**0.5))
    g.add(f.StudentT(x, [-3.0, 3.0], 4, 0.5))
    return g


@pytest.mark.filterwarnings("ignore:the posterior")
def test_ending_at_another_power_is_a_warning_and_that_power_s_answer():
    with pytest.warns(ep.AccuracyWarning, match="fractional updates, at power=0.5"):
        post = ep.infer(disagreeing(), EP(schedule="sequential", tol=1e-6))
    assert post.converged and post.diagnostics.power == 0.5
    assert any("fractional updates after" in measure for measure in post.diagnostics.escalation)
    asked = ep.infer(disagreeing(), EP(schedule="sequential", power=0.5, tol=1e-6))
    assert not any("fractional" in said for said in asked.warnings)
    assert post["x"].sd == pytest.approx(asked["x"].sd, rel=1e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("cut", [5, 15, 30])
def test_a_run_that_is_resumed_from_a_file_escalates_as_if_it_had_not_stopped(cut, tmp_path):
    def fit(sweeps, start):
        return ep.infer(disagreeing(), EP(schedule="sequential", max_sweeps=sweeps), start)

    whole = fit(200, {"x": 1.0})
    fit(cut, {"x": 1.0}).save(tmp_path / "part.nc")
    resumed = fit(200, ep.load(tmp_path / "part.nc"))
    assert resumed.diagnostics.escalation == whole.diagnostics.escalation != []
    assert_allclose(resumed.diagnostics.residuals, whole.diagnostics.residuals)


@pytest.mark.filterwarnings("ignore::epgraph.AccuracyWarning")
def test_a_seal_s_track_with_heavy_tailed_errors_converges(data):
    track = pd.read_csv(data / "timeseries" / "ellie_argos.csv")
    days = np.diff(track.date) / 86400
    g = ep.FactorGraph()
    x = g.variable("x", len(track))
    g.add(f.Normal(x[0], track.lon[0], sd=1.0))
    g.add(f.Normal(np.diff(x), 0.0, sd=0.3 * np.sqrt(days)))
    g.add(f.StudentT(x, track.lon, 3, 0.05))
    post = ep.infer(g)
    assert post.converged and np.median(np.abs(post["x"].mean - track.lon)) < 0.05
    assert (post.diagnostics.power < 1) == any("fractional" in said for said in post.warnings)


@given(st.floats(-3, 3), st.floats(60, 1e4), st.sampled_from(["exp", "softplus", "probit"]))
def test_a_wide_gaussian_against_a_soft_edge_has_the_moments_of_a_fine_grid(z, sd, link):
    loss = {
        "exp": np.exp,
        "softplus": lambda x: np.logaddexp(0, x),
        "probit": lambda x: -special.log_ndtr(-x),
    }[link]
    ends = [(sd * (min(z, 0) - 8), 40.0)]
    truth = on_a_grid(lambda x: -0.5 * (x / sd - z) ** 2 - 2 * loss(x), ends, 1_000_001)
    _, mean, var = edge_moments(np.array([z * sd]), np.array([sd**2]), np.array([2.0]), link)
    assert_allclose([mean, np.sqrt(var)], truth, rtol=1e-5)
