import jax
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats

import epgraph as ep
from epgraph import joint_density
from epgraph.compiling.tracing import float64
from epgraph.factors import (
    GMRF,
    Beta,
    Binomial,
    Gamma,
    Interval,
    Likelihood,
    MultivariateNormal,
    Normal,
    SpikeAndSlab,
    Table,
)
from epgraph.solvers import HMC, BouncyParticle
from tests.samplers.models import condition, gaussian_chain, on_a_mesh


def gaussian_answer(density):
    """Mean, covariance and log normaliser of a density that is quadratic in its coordinates."""
    value, gradient = density.value_and_gradient(np.zeros(density.size))
    steps = np.eye(density.size)
    precision = np.array([gradient - density.value_and_gradient(step)[1] for step in steps])
    mode = np.linalg.solve(precision, gradient)
    x = density.constrain(np.vstack([mode, mode + steps]))["x"].reshape(density.size + 1, -1)
    basis = x[1:] - x[0]
    evidence = value + gradient @ mode / 2 - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    np.testing.assert_allclose(density.initial, mode, atol=1e-8)
    return x[0], basis.T @ np.linalg.solve(precision, basis), evidence


@pytest.mark.parametrize("singular", [(), ("noise",), ("first",), ("noise", "first")])
def test_gaussian_chains_keep_their_moments_and_evidence(singular):
    g, exact = gaussian_chain(5, **dict.fromkeys(singular, np.array([[1.0, 2], [2, 4]])))
    for found, expected in zip(gaussian_answer(joint_density(g)), exact, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_singular_prior_about_an_unknown_mean():
    g = ep.FactorGraph()
    x, level = g.variable("x", 3), g.variable("level")
    cov = np.outer([1, 2, -1.0], [1, 2, -1.0])
    g.add(Normal(level, 1.0, sd=2.0))
    g.add(MultivariateNormal(x, level, cov))
    g.add(Normal(x[1:], [0.5, 2.0], sd=1.0))
    exact = condition(np.ones(3), cov + 4, [1, 2], np.array([0.5, 2.0]), 1.0)
    for found, expected in zip(gaussian_answer(joint_density(g)), exact, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_nearly_singular_prior_about_an_unknown_mean():
    g = ep.FactorGraph()
    x, level = g.variable("x", 40), g.variable("level")
    cov = np.exp(-(np.subtract.outer(*[np.linspace(0, 3, 40)] * 2) ** 2))
    g.add(Normal(level, 1.0, sd=2.0))
    g.add(MultivariateNormal(x, level, cov))
    g.add(Normal(x[[3, 30]], [0.5, 2.0], sd=1.0))
    exact = condition(np.ones(40), cov + 4, [3, 30], np.array([0.5, 2.0]), 1.0)
    for found, expected in zip(gaussian_answer(joint_density(g)), exact, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_two_singular_priors_on_one_line_keep_that_line():
    g = ep.FactorGraph()
    x, line = g.variable("x", 3), np.outer([1, 2, -0.7], [1, 2, -0.7])
    g.add(MultivariateNormal(x, 0.0, line))
    g.add(MultivariateNormal(x, 0.0, 3 * line))
    np.testing.assert_allclose(gaussian_answer(joint_density(g))[1], 0.75 * line, atol=1e-9)
    np.testing.assert_allclose(ep.infer(g)["x"].cov, 0.75 * line, atol=1e-9)


def test_singular_priors_that_contradict_each_other_are_named():
    g = ep.FactorGraph()
    x = g.variable("x", 2)
    for mean in ([0.0, 0.0], [0.0, 1.0]):
        g.add(MultivariateNormal(x, mean, np.ones((2, 2))))
    with pytest.raises(ep.ModelError, match=r"MultivariateNormal#1.*cannot hold"):
        joint_density(g)


@pytest.mark.parametrize("banded", [True, False])
def test_sparse_precisions_give_scipys_density(banded):
    rng = np.random.default_rng(0)
    root = sp.eye_array(60) + 0.4 * (
        sp.eye_array(60, k=2) if banded else sp.random_array((60, 60), density=0.02, rng=rng)
    )
    precision, point = root @ root.T, rng.normal(size=60)
    g = ep.FactorGraph()
    g.add(GMRF(g.variable("x", 60), precision, mean=2.0))
    value, gradient = joint_density(g).value_and_gradient(point)
    exact = stats.multivariate_normal(np.full(60, 2.0), np.linalg.inv(precision.toarray()))
    assert value == pytest.approx(exact.logpdf(point))
    np.testing.assert_allclose(gradient, precision @ (2 - point), atol=1e-12)


def test_transformed_variables_integrate_to_the_evidence():
    g = ep.FactorGraph()
    p, rate, x = g.variable("p", (), "unit"), g.variable("rate", (), "positive"), g.variable("x")
    g.add(Beta(p, 2.0, 3.0))
    g.add(Binomial(p, 4, 6, link="identity"))
    g.add(Gamma(rate, 3.0, 2.0))
    g.add(Normal(x, 0.0, sd=1.0))
    g.add(Interval(1 - 2 * x, low=0.0))
    density = joint_density(g)

    def log_density(*axes):
        with float64():
            return jax.vmap(density.log_density)(np.stack(axes, -1).reshape(-1, 3)).reshape(
                axes[0].shape
            )

    evidence = stats.betabinom.logpmf(4, 6, 2, 3) + stats.norm.logcdf(0.5)
    assert on_a_mesh(log_density, *[(-12, 6)] * 3, cells=50)[2] == pytest.approx(evidence, abs=1e-4)
    values = density.constrain(np.random.default_rng(0).normal(size=(2, 50, 3)))
    assert values["x"].shape == (2, 50) and values["x"].max() < 0.5 and values["p"].max() < 1


@pytest.mark.parametrize("solver", [HMC(100, 0), BouncyParticle(100)])
def test_graphs_without_a_density_are_refused_by_name(solver):
    class Written(Likelihood):
        def log_density(self, x):
            return -np.cosh(x)

    def refused(build, message):
        g = ep.FactorGraph()
        g.add(build(g))
        with pytest.raises(ep.ModelError, match=message):
            ep.infer(g, solver)

    refused(lambda g: Table(np.zeros(3), g.variable("s", (), 3)), r"Table#0\(s\).*discrete.*EP")
    refused(lambda g: SpikeAndSlab(g.variable("w"), 0.5, 1.0), r"SpikeAndSlab#0.*EP")
    refused(lambda g: Normal(g.process("x", 1, 0, 1).at(0), 0, 1), r"Normal#0.*ParticleSmoother")
    refused(lambda g: Written(g.variable("x")), r"Written#0.*jax.numpy")
    refused(
        lambda g: (g.variable("idle"), Normal(g.variable("x"), 0, 1))[1], "'idle' has no factor"
    )
