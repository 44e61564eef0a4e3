"""Several starts, and values as a start."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import epgraph as ep
from benchmarks.references import on_a_grid
from epgraph import factors as f
from epgraph.solvers import EP, LaplaceApproximation, Variational
from tests.combined import models
from tests.seeds import generator


def squared(tilt):
    """Modes near −2 and 2; the second is e^(4 × tilt) times as heavy."""
    g = ep.FactorGraph()
    x = g.variable("x")
    g.add(f.Normal(x, 9 * tilt, sd=3.0))
    g.add(f.Potential(lambda x, y: -2 * (x**2 - y) ** 2, x, data=(np.full(5, 4.0),)))
    return g


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_heavier_mode_is_returned_and_the_other_is_named(sign):
    with pytest.warns(ep.AccuracyWarning) as said:
        post = ep.infer(squared(sign * 0.25))
    assert post["x"].mean == pytest.approx(2 * sign, abs=0.02)
    share = 100 / (1 + np.e)
    assert any(f"holds about {share:.0f}% of the mass" in str(w.message) for w in said)
    assert post.diagnostics.fixed_points >= 2


@pytest.mark.filterwarnings("ignore::epgraph.AccuracyWarning")
@pytest.mark.parametrize("solver", [EP(), LaplaceApproximation(), Variational()])
@pytest.mark.parametrize("value", [-2.5, 2.5])
def test_values_choose_the_mode(solver, value):
    post = ep.infer(squared(0.25), solver, start={"x": value})
    assert post["x"].mean == pytest.approx(2 * np.sign(value), abs=0.02)


@pytest.mark.filterwarnings("ignore::epgraph.AccuracyWarning")
def test_a_prior_that_fights_the_data_ends_in_the_mode_with_the_mass():
    y = 170 + 7 * generator().standard_normal(20)
    g = ep.FactorGraph()
    mu, tau = g.variable("mu"), g.variable("tau", domain="positive")
    g.add(f.Normal(mu, 0.0, sd=10.0))
    g.add(f.Gamma(tau, 1.0, 1.0))
    g.add(f.Normal(mu, y, precision=tau))

    def log_density(mu):
        return -(mu**2) / 200 - 11 * np.log1p(((y - mu[:, None]) ** 2).sum(axis=1) / 2)

    (mean,), (sd,) = on_a_grid(log_density, [(-60, 200)])
    post = ep.infer(g)
    assert abs(post["mu"].mean - mean) < 0.1 * sd and post["mu"].sd == pytest.approx(sd, rel=0.1)


@pytest.mark.filterwarnings("ignore::epgraph.AccuracyWarning")
@pytest.mark.parametrize(
    "model",
    [
        *("regression", "field", "chain", "chain_with_intercept", "dynamic_field", "shards"),
        *("nonlinear_chain_with_intercept", "learned_dynamics", "unknown_precision"),
    ],
)
def test_every_backbone_takes_values_and_ends_where_it_would_have(model):
    g = getattr(models, model)()
    usual = ep.infer(g, EP(tol=1e-6))
    post = ep.infer(g, EP(tol=1e-6), start=dict.fromkeys(g.variables, 0.7))
    for name in post:
        assert_allclose(
            post.belief.marginal(g[name]).mean, usual.belief.marginal(g[name]).mean, atol=1e-3
        )


@pytest.mark.parametrize(
    ("start", "complaint"),
    [
        ({"y": 1.0}, "names 'y'"),
        ({"x": 1e300}, "must be within"),
        ({"x": [1.0, 2.0]}, r"start\['x'\] has shape \(2,\)"),
        ({"tau": -1.0}, r"start\['tau'\] must be in domain 'positive'"),
    ],
)
def test_bad_values_are_named(start, complaint):
    with pytest.raises((ep.ModelError, ep.DataError), match=complaint):
        ep.infer(models.unknown_precision(), start=start)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::epgraph.AccuracyWarning")
def test_overflow_where_there_is_no_mass_is_no_error(data):
    kidney = pd.read_csv(data / "bugs" / "Kidney.csv")
    X = np.column_stack([np.ones(len(kidney)), kidney.sex])

    def weibull(u, shape, t, event):
        return event * (u + jnp.log(shape * t ** (shape - 1))) - jnp.exp(u) * t**shape

    g = ep.FactorGraph()
    w, shape = g.variable("w", 2), g.variable("shape", domain="positive")
    g.add(f.Normal(w, 0.0, sd=100.0))
    g.add(f.Gamma(shape, 1.0, 0.1))
    g.add(f.Potential(weibull, X @ w, shape, data=(kidney.time, kidney.event)))
    t, event = kidney.time.to_numpy(), kidney.event.to_numpy()

    def log_density(a, b, k):
        u, column = np.column_stack([a, b]) @ X.T, k[:, None]
        logs = event * (u + np.log(column) + (column - 1) * np.log(t)) - np.exp(u) * t**column
        return logs.sum(axis=1) - 0.1 * k - (a**2 + b**2) / 2e4

    mean, sd = on_a_grid(log_density, [(-6.5, -1), (-2.5, 0.7), (0.5, 1.4)], 61)
    post = ep.infer(g)
    assert np.abs((np.r_[post["w"].mean, post["shape"].mean] - mean) / sd).max() < 0.25


def signless(dynamics):
    """Only the square of the state is seen."""
    g = ep.FactorGraph()
    if dynamics == "diffusion":
        x = g.process("x", 1, 0, 3)
        g.add(f.Diffusion(x, lambda t, x: -0.05 * x, 0.05))
        first, seen = x.at(0), x.at([1, 2, 3])[:, 0]
    else:
        seen = g.variable("x", 3)
        g.add(f.NonlinearDynamics(seen, lambda t, x: 0.95 * x, 0.05))
        first = seen[0]
    g.add(f.Normal(first, 0.0, sd=3.0))
    g.add(f.Potential(lambda x, y: -2 * (x**2 - y) ** 2, seen, data=(np.full(3, 5.0),)))
    return g, seen


@pytest.mark.parametrize("dynamics", ["chain", "diffusion"])
def test_nonlinear_dynamics_have_their_modes_found_and_chosen(dynamics):
    g, seen = signless(dynamics)
    with pytest.warns(ep.AccuracyWarning, match="several modes.*50% of the mass"):
        ep.infer(g)
    for sign in -1, 1:
        assert_allclose(ep.infer(g, start={"x": 2.0 * sign})[seen].mean, sign * 5**0.5, atol=0.05)


def two_camps():
    g = ep.FactorGraph()
    x = g.variable("x")
    g.add(f.Normal(x, 0.0, sd=5.0))
    g.add(f.StudentT(x, [-4.0] * 5 + [4.0] * 5, 4, 0.2))
    return g


def test_no_values_are_no_start():
    with pytest.warns(ep.AccuracyWarning, match="several modes"):
        assert ep.infer(two_camps(), start={}).converged


@pytest.mark.slow
def test_a_sampler_that_stays_in_one_mode_says_so():
    with pytest.warns(ep.AccuracyWarning, match="HMC stayed in one of several modes"):
        ep.infer(two_camps(), ep.solvers.HMC(2000, chains=1))


def test_quadrature_finds_a_peak_that_a_subclass_adds():
    class TwoRates(f.Poisson):
        def log_density(self, x):
            return np.logaddexp(super().log_density(x), super().log_density(x + 3))

    g = ep.FactorGraph()
    x = g.variable("x")
    g.add(f.Normal(x, 0.0, sd=5.0))
    g.add(TwoRates(x, 100.0))

    def log_density(x):
        return np.logaddexp(*(100 * u - np.exp(u) for u in (x, x + 3))) - x**2 / 50

    with pytest.warns(ep.AccuracyWarning, match="far from Gaussian"):
        post = ep.infer(g)
    assert_allclose([[post[x].mean], [post[x].sd]], on_a_grid(log_density, [(-5, 10)]), rtol=1e-5)
