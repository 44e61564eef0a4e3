import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import epgraph as ep
from epgraph.backbones.wrappers.coefficients.subsets import sum_over_subsets
from epgraph.factors import Bernoulli, Normal, SpikeAndSlab
from epgraph.solvers import EP, HMC
from tests.learned_dynamics.reference import enumerate_subsets
from tests.seeds import generator


def regression(X, y, sd=1.0, p=0.3, variance=2.0):
    g = ep.FactorGraph()
    w = g.variable("w", X.shape[1])
    g.add(SpikeAndSlab(w, p, variance))
    g.add(Normal(X @ w, y, sd=sd))
    return g


def exactly(X, y, p=0.3, variance=2.0):
    *moments, log_z = enumerate_subsets(X.T @ X, X.T @ y, p, variance)
    return *moments, log_z + stats.norm.logpdf(y).sum()


@given(st.floats(-6, 6), st.floats(0.05, 20), st.floats(0.01, 1), st.floats(0.1, 10))
def test_moments_against_quadrature(mean, var, p, variance):
    x = np.linspace(-40, 40, 16_001)
    slab = p * stats.norm.pdf(x, 0, variance**0.5) * stats.norm.pdf(x, mean, var**0.5)
    z = integrate.trapezoid(slab, x) + (1 - p) * stats.norm.pdf(0, mean, var**0.5)
    first, second = (integrate.trapezoid(slab * x**k, x) / z for k in (1, 2))
    factor = SpikeAndSlab(ep.FactorGraph().variable("w"), p, variance)
    found = factor.moments(np.array(mean), np.array(var))
    assert found == pytest.approx((np.log(z), first, second - first**2), rel=1e-7, abs=1e-9)


@given(st.integers(1, 7), st.integers(0, 1000), st.sampled_from([0.1, 1, 30]))
def test_the_sum_over_subsets(size, seed, strength):
    rng = np.random.default_rng(seed)
    X = strength * rng.normal(size=(9, size))
    K, p = X.T @ X, rng.choice([0.05, 0.5, 1.0], size)
    g = K @ (rng.normal(size=size) * rng.integers(0, 2, size)) + X.T @ rng.normal(size=9)
    mean, inclusion, cov, log_z = np.zeros(size), np.zeros(size), np.zeros(size**2), np.zeros(1)
    with np.errstate(divide="ignore"):
        odds = np.log(p / (1 - p)) - 0.5 * np.log(2 * np.pi)
    places = np.array([0, size]), np.array([0, size**2])
    sum_over_subsets(*places, (K + np.eye(size)).ravel(), g, odds, mean, cov, inclusion, log_z)
    log_z += np.log1p(-p[p < 1]).sum() - 0.5 * np.log(2 * np.pi) * (p == 1).sum()
    expected = enumerate_subsets(K, g, p, 1.0)
    for found, right in zip((mean, cov, inclusion, log_z), expected, strict=True):
        assert found == pytest.approx(np.ravel(right), rel=1e-6, abs=1e-10)


@pytest.mark.parametrize("messages", ["auto", "diag"])
def test_an_orthogonal_design_is_exact(messages):
    X, y = 2 * np.eye(4), np.array([0.1, -2.0, 3.0, 9.0])
    post = ep.infer(regression(X, y), EP(messages=messages, tol=1e-7))
    mean, cov, inclusion, log_z = exactly(X, y)
    assert post["w"].mean == pytest.approx(mean, rel=1e-5)
    assert post["w"].var == pytest.approx(np.diag(cov), rel=1e-5)
    assert post["w"].inclusion == pytest.approx(inclusion, rel=1e-5)
    assert post.log_evidence == pytest.approx(log_z)


@pytest.mark.parametrize("seed", range(5))
def test_regression_is_close_to_enumeration(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(40, 8))
    y = X[:, :3] @ [1.5, -0.8, 0.4] + rng.normal(size=40)
    post = ep.infer(regression(X, y))
    mean, cov, inclusion, log_z = exactly(X, y)
    assert np.abs((post["w"].mean - mean) / np.diag(cov) ** 0.5).max() < 0.1
    assert post["w"].inclusion == pytest.approx(inclusion, abs=0.05)
    assert post.log_evidence == pytest.approx(log_z, abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_more_coefficients_than_observations(seed):
    rng = generator(seed)
    X = rng.normal(size=(50, 150))
    y = X[:, :4] @ [2, -2, 1.5, 1] + 0.3 * rng.normal(size=50)
    post = ep.infer(regression(X, y, sd=0.3, p=0.03))
    assert np.flatnonzero(post["w"].inclusion > 0.5).tolist() == [0, 1, 2, 3]


def test_sparse_classification():
    rng = generator()
    X = rng.normal(size=(100, 10))
    labels = np.tile(X[:, 2] + rng.normal(size=100) > 0, 2)
    # Each row comes again with its idle features negated, so that none predicts by chance.
    X = np.vstack([X, np.where(np.arange(10) == 2, X, -X)])
    g = ep.FactorGraph()
    w = g.variable("w", 11)
    g.add(Normal(w[0], 0.0, sd=3.0))
    g.add(SpikeAndSlab(w[1:], 0.2, 1.0))
    g.add(Bernoulli(w[0] + X @ w[1:], labels, link="probit"))
    post = ep.infer(g)
    assert np.flatnonzero(post["w"].inclusion > 0.5).tolist() == [0, 3]
    assert not hasattr(post[X @ w[1:]], "inclusion")


def test_the_marginal_has_its_spike(tmp_path):
    g = regression(np.eye(1), np.array([1.5]))
    ep.infer(g, EP(tol=1e-8)).save(tmp_path / "post.nc")
    marginal = ep.load(tmp_path / "post.nc")[g["w"][0]]
    on, slab = marginal.inclusion, stats.norm(1.0, (2 / 3) ** 0.5)
    assert marginal.pdf(0.7) == pytest.approx(on * slab.pdf(0.7))
    expected = [slab.ppf(0.01 / on), 0, 0, slab.isf(0.1 / on)]
    assert marginal.quantile([0.01, 0.2, 0.5, 0.9]) == pytest.approx(expected)


def test_misuse_is_named():
    g = regression(np.eye(2), np.ones(2))
    for p, variance in [(0, 1), (1.2, 1), (np.nan, 1), (0.5, 0)]:
        with pytest.raises(ep.DataError, match=r"SpikeAndSlab\(w\): (p|variance) must"):
            SpikeAndSlab(g["w"], p, variance)
    with pytest.raises(ep.ModelError, match="entries of one real variable"):
        SpikeAndSlab(g["w"].sum(), 0.5, 1)
    for solver in (EP(power=0.5), HMC(10, 0)):
        with pytest.raises(ep.ModelError, match=r"SpikeAndSlab#0.*(point mass|spike)"):
            ep.infer(g, solver)
