"""What a likelihood's methods give when it writes only some of them, and the rules behind them."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import epgraph as ep
from epgraph import factors as f
from epgraph.errors import ModelError
from epgraph.numerics.cubature import averaged_expansion
from epgraph.solvers import EP


class MomentsAlone(f.Likelihood):
    """N(y; view, 1)."""

    def __init__(self, view, y):
        super().__init__(view, y=y)

    def moments(self, mean, var):
        log_z = stats.norm(mean, np.sqrt(var + 1)).logpdf(self.y)
        return log_z, (mean + var * self.y) / (var + 1), var / (var + 1)


def with_prior(make, domain="real"):
    g = ep.FactorGraph()
    x = g.variable("x", domain=domain)
    g.add(f.Normal(x, 0.0, sd=1.0) if domain == "real" else f.Gamma(x, 2.0, 1.0))
    return g, g.add(make(x))


def test_moments_alone_serve_at_power_one():
    g, factor = with_prior(lambda x: MomentsAlone(x, [1.0, 3.0]))
    assert_allclose(factor.powered_moments(0.0, 1.0, 1.0)[1], [0.5, 1.5])
    exact = stats.norm([1.5, 0.5], 1.5**0.5).logpdf([1.0, 3.0])
    assert_allclose(ep.infer(g).loo(factor), exact, atol=1e-4)


def test_moments_alone_are_refused_with_what_is_missing():
    g, _ = with_prior(lambda x: MomentsAlone(x, 1.0))
    with pytest.raises(ModelError, match=r"MomentsAlone#1.*power 0.5.*`powered_moments`"):
        ep.infer(g, EP(power=0.5))
    g, _ = with_prior(lambda x: MomentsAlone(x, 1.0), "positive")
    with pytest.raises(ModelError, match=r"MomentsAlone#1.*Gaussian cavity.*'x'.*`log_density`"):
        ep.infer(g)


def test_a_joint_potential_without_moments_has_nothing_to_check():
    _, factor = with_prior(lambda x: f.JointPotential(jnp.sin, x))
    with pytest.raises(ModelError, match="no `moments`"):
        ep.check_factor(factor)


@pytest.mark.parametrize("power", [1.0, 0.3])
def test_the_closed_forms_of_normal_match_integration(power):
    factor = f.Normal(ep.FactorGraph().variable("x", 1), 1.3, sd=0.4)
    cavity, log_factor = stats.norm(0.2, 0.9), stats.norm(1.3, 0.4).logpdf

    def integral(function):
        return integrate.quad(lambda x: cavity.pdf(x) * function(x), -9, 9, points=[1.3])[0]

    z, first, second = (
        integral(lambda x, k=k: x**k * np.exp(power * log_factor(x))) for k in range(3)
    )
    got = factor.powered_moments(np.array([0.2]), np.array([0.81]), power)
    assert_allclose(np.ravel(got), [np.log(z), first / z, second / z - (first / z) ** 2], 1e-8)
    averages = integral(log_factor), integral(lambda x: (1.3 - x) / 0.16), 1 / 0.16
    assert_allclose(np.ravel(factor.averaged(np.array([0.2]), np.array([0.81]))), averages, 1e-8)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_steins_identity_gives_the_averaged_derivatives_of_an_exponential(dimension):
    rng = np.random.default_rng(dimension)
    a, mean = rng.normal(size=dimension) / 2, rng.normal(size=(4, dimension))
    root = rng.normal(size=(4, dimension, dimension)) / 2
    cov = root @ root.swapaxes(1, 2) + 0.1 * np.eye(dimension)
    value, gradient, precision = averaged_expansion(lambda x: np.exp(x @ a), mean, cov)
    exact = np.exp(mean @ a + 0.5 * cov @ a @ a)
    assert_allclose(value, exact, 1e-9)
    assert_allclose(gradient, exact[:, None] * a, 1e-8)
    assert_allclose(-precision, exact[:, None, None] * np.outer(a, a), 1e-7)


@pytest.mark.parametrize("route", ["scalar", "vector", "product"])
def test_nan_is_an_error_only_where_it_carries_weight(route):
    def fit(edge):
        def log_density(x, *_):
            return jnp.where(x > edge, jnp.nan, -0.5 * (x - 1) ** 2)

        def make(x):
            if route != "product":
                return (f.Potential if route == "scalar" else f.JointPotential)(log_density, x)
            return f.Potential(log_density, x, x.graph.variable("z", domain=2))

        return ep.infer(with_prior(make)[0])["x"].mean

    assert fit(9.0) == pytest.approx(0.5, abs=1e-6)
    with pytest.raises(ModelError, match=r"Potential#1.* returns NaN at \d"):
        fit(3.0)
