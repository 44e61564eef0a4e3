import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import epgraph as ep
from epgraph.factors import Normal, Poisson
from epgraph.solvers import EP, Banded, Filter, one_step_ahead
from tests.sliced.models import counts, dense, field, fit, ring, smooth

N = 8
Y = counts((7, N))
DRIVE = np.cos(np.arange(6.0 * N)).reshape(6, N)


def graph(steps, observed, likelihood, effect=True):
    g, x = field(steps, N, inputs=DRIVE[: steps - 1])
    y = np.where(np.arange(steps)[:, None] < observed, Y[:steps], np.nan)
    if effect:
        g.add(Normal(g.variable("beta"), 0.5, sd=1.0))
    g.add(likelihood(x + g["beta"] if effect else x, y))
    return g


def readings(view, y):
    return Normal(view, y, sd=0.8)


def test_one_step_ahead_is_the_kalman_filter():
    steps = one_step_ahead(graph(7, 7, readings, effect=False))
    A, mean, cov = ring(N).toarray(), np.full(N, 0.3), np.linalg.inv(smooth(N).toarray())
    for t, y in enumerate(Y):
        assert_allclose([steps.mean[t], steps.var[t]], [mean, np.diag(cov)], atol=1e-9)
        seen = ~np.isnan(y)
        total = cov[seen][:, seen] + 0.64 * np.eye(seen.sum())
        expected = stats.multivariate_normal(mean[seen], total).logpdf(y[seen])
        assert steps.log_probability[t] == pytest.approx(expected, abs=1e-8)
        gain = cov[:, seen] @ np.linalg.inv(total)
        mean, cov = mean + gain @ (y - mean)[seen], cov - gain @ cov[seen]
        assert_allclose([steps.filtered_mean[t], steps.filtered_var[t]], [mean, np.diag(cov)])
        mean, cov = A @ mean + DRIVE[min(t, 5)], A @ cov @ A.T + 0.5 * np.eye(N)


@pytest.mark.parametrize(("messages", "within"), [("full", 0.1), ("chordal", 0.1), ("diag", 1.0)])
def test_predictive_probabilities_of_counts_add_up_to_the_evidence(messages, within):
    g = graph(7, 7, Poisson)
    steps = one_step_ahead(g, EP(messages=messages))
    assert steps.converged
    assert steps.log_probability.sum() == pytest.approx(dense(g).log_evidence, abs=within)


@pytest.mark.parametrize("first", [dense, lambda g: fit(g, "full"), lambda g: fit(g, Banded(7))])
def test_advancing_and_forecasting_equal_a_fresh_fit(first):
    g = graph(3, 3, readings)
    running = Filter(g, first(g))
    paused, total = copy.copy(running), running.posterior.log_evidence
    for t in (3, 4):
        total += running.advance(lambda x, s, t=t: readings(x + s["beta"], Y[t]), DRIVE[t - 1])
    exact, ahead = dense(graph(7, 5, readings)), running.forecast(2, DRIVE[4:])
    assert total == pytest.approx(exact.log_evidence, abs=1e-8)
    assert_allclose(running.state.sd, exact["x"].sd[4], atol=1e-8)
    assert_allclose(ahead["x"].mean, exact["x"].mean[4:], atol=1e-8)
    assert_allclose(ahead["x"].sd, exact["x"].sd[4:], atol=1e-8)
    assert ahead["beta"].sd == pytest.approx(exact["beta"].sd)
    assert paused.advance() == pytest.approx(0.0, abs=1e-8)
    assert_allclose(paused.state.mean, ring(N) @ dense(g)["x"].mean[-1], atol=1e-8)


def test_a_loaded_fit_goes_on(tmp_path):
    solver, g = EP(messages="diag"), graph(4, 4, Poisson, effect=False)
    ep.infer(g, solver).save(tmp_path / "fit.nc")
    running = Filter(g, ep.load(tmp_path / "fit.nc"), solver)
    running.advance(lambda x, _: [Poisson(x, Y[4])], DRIVE[3])
    exact = dense(graph(5, 5, Poisson, effect=False))["x"]
    assert np.abs((running.state.mean - exact.mean[4]) / exact.sd[4]).max() < 0.1
    with pytest.raises(ep.ModelError, match="drive has shape"):
        running.forecast(2, np.ones(3))
