"""What is missing is left out, and nothing else is."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import epgraph as ep
from epgraph.factors import Interval, LinearDynamics, MultivariateNormal, Normal
from epgraph.solvers import EP

COV = np.array([[1.0, 0.6, 0.2], [0.6, 2.0, -0.5], [0.2, -0.5, 1.5]])


def gappy(rows):
    y = np.random.default_rng(0).normal(size=(rows, 3))
    y[0, 1] = y[2, 0] = y[3] = y[4, 1] = np.nan
    return y


def log_density_of_observed(y, cov):
    seen = ~np.isnan(y.ravel())
    return stats.multivariate_normal(cov=cov[np.ix_(seen, seen)]).logpdf(y.ravel()[seen])


@pytest.mark.parametrize("backbone", ["dense", "sparse", "chain"])
def test_correlated_observations_may_have_gaps_in_different_places(backbone):
    g, y = ep.FactorGraph(), gappy(6)
    x = g.variable("x", (6, 3))
    g.add(Normal(x[0], 0.0, sd=1.0))
    g.add(LinearDynamics(x, 0.6, noise_cov=0.64))
    g.add(MultivariateNormal(x, y, COV))
    prior = np.kron(0.6 ** np.abs(np.arange(6)[:, None] - np.arange(6)), np.eye(3))
    expected = log_density_of_observed(y, prior + np.kron(np.eye(6), COV))
    assert_allclose(ep.infer(g, EP(backbone=backbone)).log_evidence, expected)


@pytest.mark.parametrize("y", [gappy(5), np.ones((3, 3))])
def test_one_vector_may_be_observed_many_times(y):
    g = ep.FactorGraph()
    x = g.variable("x", 3)
    g.add(Normal(x, 0.0, sd=1.0))
    g.add(MultivariateNormal(x, y, COV))
    cov = np.kron(np.ones((len(y), len(y))), np.eye(3)) + np.kron(np.eye(len(y)), COV)
    assert_allclose(ep.infer(g).log_evidence, log_density_of_observed(y, cov))


def test_none_does_not_switch_a_factor_off():
    g = ep.FactorGraph()
    x = g.variable("x")
    g.add(Normal(x, 0.0, sd=1.0))
    g.add(Interval(x, None, 0.0))
    assert_allclose(ep.infer(g)["x"].mean, -np.sqrt(2 / np.pi))
    with pytest.raises(ep.ModelError, match="y is None"):
        Normal(x, None, sd=1.0)
