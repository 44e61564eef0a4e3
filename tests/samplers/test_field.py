import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from scipy.spatial.distance import cdist

import epgraph as ep
from epgraph.compiling.tracing import float64
from epgraph.factors import Normal, StationaryField
from epgraph.solvers import HMC
from tests.samplers.models import condition


def distances(shape, spacing):
    cells = np.indices(shape).reshape(len(shape), -1).T * spacing
    return cdist(cells, cells)


def matern(d, range, nu):
    z = np.maximum(np.sqrt(8 * nu) * d / range, 1e-30)
    return z**nu * special.kv(nu, z) / (special.gamma(nu) * 2 ** (nu - 1))


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.sampled_from([0.5, 1.0, 2.5]))
def test_the_embedding_has_the_matern_covariance(shape, nu):
    spacing = np.array([1.0, 0.7, 1.3])[: len(shape)]
    x = ep.FactorGraph().variable("x", shape)
    field = StationaryField(x, spacing, variance=2.0, range=1.5, smoothness=nu)
    torus = field.torus()
    noises = np.eye(np.prod(torus.noise_shape)).reshape(-1, *torus.noise_shape)
    basis = np.array([field.from_noise(torus, noise).ravel() for noise in noises])
    exact = 2 * matern(distances(shape, spacing), 1.5, nu)
    np.testing.assert_allclose(basis.T @ basis, exact, atol=2.1 * field.excess(torus) + 1e-12)


def test_an_unknown_range_has_the_same_density_and_its_gradient():
    g = ep.FactorGraph()
    field = StationaryField(g.variable("x", (3, 4)), range=g.variable("r", (), "positive"))
    x = np.random.default_rng(0).normal(size=(3, 4))

    def exact(range):
        return stats.multivariate_normal(cov=matern(distances((3, 4), 1), range, 1)).logpdf(
            x.ravel()
        )

    with float64():
        value, gradient = jax.jit(jax.value_and_grad(lambda r: field.log_density(x, r)))(2.5)
    assert value == pytest.approx(exact(2.5), rel=1e-8)
    assert gradient == pytest.approx((exact(2.5001) - exact(2.4999)) / 2e-4, rel=1e-5)


def test_a_fixed_field_serves_ep():
    y = np.random.default_rng(0).normal(size=12)
    g = ep.FactorGraph()
    x = g.variable("x", (3, 4))
    g.add(StationaryField(x, 0.5, mean=1.0, variance=2.0, decay=0.8, power=1.3))
    g.add(Normal(x.ravel(), y, sd=1.0))
    prior = 2 * np.exp(-0.8 * distances((3, 4), 0.5) ** 1.3)
    mean, _, evidence = condition(np.ones(12), prior, np.arange(12), y, 1.0)
    post = ep.infer(g)
    np.testing.assert_allclose(post["x"].mean.ravel(), mean)
    assert post.log_evidence == pytest.approx(evidence)


def test_an_embedding_that_is_not_positive_definite_is_refused_with_the_remedy():
    g = ep.FactorGraph()
    g.add(StationaryField(g.variable("x", (8, 8)), range=10.0, padding=2))
    with pytest.raises(
        ep.ModelError, match=r"StationaryField#0.*not positive definite.*padding=\d"
    ):
        ep.infer(g, HMC(100, 0))


@pytest.mark.parametrize(
    "settings",
    [{}, {"range": 1, "decay": 1}, {"range": -1}, {"decay": 1, "power": 3},
     {"range": 1, "mean": [1, 2]}, {"range": 1, "padding": 1}, {"range": 1, "spacing": [1, 1, 1]}],
)  # fmt: skip
def test_bad_settings_are_refused(settings):
    with pytest.raises(ep.ModelError, match="StationaryField"):
        StationaryField(ep.FactorGraph().variable("x", (3, 3)), **settings)
