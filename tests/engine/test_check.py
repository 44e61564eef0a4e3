"""A poor answer comes with a warning, and a good one without."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import epgraph as ep
from benchmarks import checked_static, study_check
from epgraph import factors as f
from epgraph.numerics.pareto import pareto_smoothed
from epgraph.solvers import LaplaceApproximation
from tests.combined import models

# Those that the thresholds were set on, without the ones whose reference is a long run.
CASES = {name: build for name, _, build in list(checked_static.cases())[::2] if "gp" not in name}


@pytest.mark.parametrize("name", CASES)
def test_an_answer_is_warned_of_if_it_is_poor(name):
    error, warned, refused = study_check.outcome(CASES[name])
    if abs(error - study_check.POOR) > 0.05:
        assert warned == refused == (error > study_check.POOR)
    else:
        assert error < study_check.POOR or warned


def no_events(rows, sd=10.0):
    g = ep.FactorGraph()
    x = g.variable("x")
    g.add(f.Normal(x, 0.0, sd=sd))
    g.add(f.Bernoulli(x, np.zeros(rows)))
    return g


def test_a_model_too_large_to_sample_is_judged_by_corrections():
    with pytest.warns(ep.AccuracyWarning, match=r"along .*Bernoulli#1\(x\).*use HMC"):
        post = ep.infer(no_events(200_000))
    verdict = ep.check(post)
    assert not verdict.reliable and verdict.reasons == post.warnings
    assert "not sampled" in repr(verdict)


def test_warnings_are_kept_even_if_hidden_and_are_saved(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        post = ep.infer(no_events(400))
    post.save(tmp_path / "fit.nc")
    loaded = ep.load(tmp_path / "fit.nc")
    assert loaded.warnings == post.warnings != []
    assert loaded.warnings[0].category is ep.AccuracyWarning
    assert not ep.check(loaded).reliable and "in .warnings" in repr(loaded)


def test_a_learned_posterior_keeps_its_warnings():
    with pytest.warns(ep.AccuracyWarning) as said:
        fit = ep.learn(
            lambda sd: no_events(400, sd), {"sd": 10.0}, "sd", {"sd": stats.lognorm(0.1, 0, 10)}
        )
    assert fit.posterior.warnings == [str(warning.message) for warning in said]


def test_a_run_that_did_not_converge_is_not_reliable():
    with pytest.warns(ep.ConvergenceWarning):
        post = ep.infer(models.chain(), ep.solvers.EP(max_sweeps=1))
    assert "did not converge" in ep.check(post).reasons[0]


def test_the_remedy_for_laplace_s_method_works():
    g, solver, truth = CASES["laplace on few labels 1"]()
    assert isinstance(solver, LaplaceApproximation)
    with pytest.warns(ep.AccuracyWarning, match="use EP"):
        assert study_check.error(ep.infer(g, solver), truth) > study_check.POOR
    assert study_check.error(ep.infer(g), truth) < study_check.POOR


def test_check_takes_only_a_posterior():
    with pytest.raises(ep.ModelError, match="takes a posterior"):
        ep.check(models.chain())


@given(st.floats(-0.3, 1.2))
def test_the_tail_of_pareto_weights_has_their_shape(shape):
    weights = stats.genpareto.ppf((np.arange(4000) + 0.5) / 4000, shape)
    smoothed, found = pareto_smoothed(np.log(weights))
    assert found == pytest.approx(shape, abs=0.03) and smoothed.sum() == pytest.approx(1)


@pytest.mark.parametrize("apart", [0.1, 3.0])
def test_spikes_that_compete_are_warned_of_by_their_true_error(apart):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(15, 2)) @ [[1.0, 1.0], [0.0, apart]]
    y = 2 * X[:, 0] + 0.5 * rng.normal(size=15)
    g = ep.FactorGraph()
    w = g.variable("w", 2)
    g.add(f.SpikeAndSlab(w, 0.2, 4.0))
    g.add(f.Normal(X @ w, y, sd=0.5))
    weights, means, squares = [], [], []
    for included in np.ndindex(2, 2):
        prior = 4.0 * np.diag(included)
        cov = X @ prior @ X.T + 0.25 * np.eye(15)
        gain = prior @ X.T @ np.linalg.inv(cov)
        weights.append(stats.multivariate_normal.pdf(y, cov=cov) * 0.25 ** sum(included))
        means.append(gain @ y)
        squares.append((gain @ y) ** 2 + np.diag(prior - gain @ X @ prior))
    mean, square = (np.average(moment, 0, weights) for moment in (means, squares))
    with warnings.catch_warnings(action="ignore"):
        post = ep.infer(g)
    error = study_check.error(post, {"w": (mean, np.sqrt(square - mean**2))})
    assert (error > study_check.POOR) == (apart < 1) == bool(post.warnings)
    assert all(f"off by about {error:.2f} sd" in said for said in post.warnings)


@pytest.mark.parametrize("size", [3, 4])
def test_several_positive_entries_are_checked_each_on_its_own_scale(size):
    g = ep.FactorGraph()
    tau = g.variable("tau", size, "positive")
    g.add(f.Gamma(tau, 20.0, 10.0 ** np.arange(size)))
    assert ep.check(ep.infer(g)).tests[-1] == "importance sampling"
