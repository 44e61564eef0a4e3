"""Cavities and one-pass evidence, where each site is a product of messages."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import epgraph as ep
from epgraph.factors import Bernoulli, Beta, Gamma, Normal, Poisson, Table
from epgraph.solvers import ADF, EP


def regression(factor):
    g = ep.FactorGraph()
    b, w = g.variable("b"), g.variable("w", 3)
    g.add(Normal(w, 0.5, sd=1.0))
    g.add(Normal(b, 0.0, sd=2.0))
    return g, g.add(factor(b, w))


def test_the_cavity_of_a_lone_observation_is_its_prior():
    X = np.array([[1.0, 0.0, -2.0], [3.0, 1.0, 1.0]])
    for kind in (Poisson, lambda view, y: Normal(view, y, sd=0.5)):
        g, factor = regression(lambda b, w, kind=kind: kind(X @ w + b + 1, [2, np.nan]))
        mean, var = ep.infer(g, EP(messages="diag", tol=1e-9)).cavity(factor)
        assert_allclose([mean[0], var[0]], [0.5, 9.0])


def test_corrected_marginals_and_loo_agree_with_the_sites(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(12, 3)) * (rng.random((12, 3)) < 0.7)
    y = rng.integers(2, size=12)
    g, factor = regression(lambda b, w: Bernoulli(X @ w - b, y, link="probit"))
    post = ep.infer(g, EP(messages="diag", tol=1e-9))
    post.save(tmp_path / "fit.nc")
    mean, var = ep.load(tmp_path / "fit.nc").cavity(factor)
    assert_allclose(special.log_ndtr((2 * y - 1) * mean / np.sqrt(1 + var)), post.loo(factor))
    assert_allclose(post.corrected(factor).mean, post[factor.view].mean, atol=1e-6)


def test_a_factor_without_sites_of_its_own_is_not_left_out():
    g, factor = regression(lambda b, w: Normal(w - b, 1.0, sd=1.0))
    with pytest.raises(ep.ModelError, match="messages='full'"):
        ep.infer(g, EP(messages="diag")).loo(factor)


@pytest.mark.parametrize("messages", ["full", "diag"])
def test_one_pass_has_the_evidence_of_parts_that_it_gets_exactly(messages):
    g = ep.FactorGraph()
    p, x = g.variable("p", domain="unit"), g.variable("x")
    a, b = g.variable("a", domain=2), g.variable("b", domain=3)
    g.add(Beta(p, 2.0, 3.0))
    g.add(Bernoulli(p, [1, 1, 0], link="identity"))
    g.add(Normal(x, 1.0, sd=2.0))
    g.add(Bernoulli(x, 1, link="probit"))
    g.add(Table(np.log([2.0, 1.0]), a))
    g.add(Table(np.log([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]]), a, b))
    expected = special.beta(4, 4) / special.beta(2, 3) * special.ndtr(5**-0.5) * 27
    assert_allclose(ep.infer(g, ADF(messages=messages)).log_evidence, np.log(expected))


def test_one_pass_has_the_evidence_of_an_unknown_precision():
    g = ep.FactorGraph()
    x, tau = g.variable("x"), g.variable("tau", domain="positive")
    g.add(Normal(x, 0.0, sd=1.0))
    g.add(Gamma(tau, 3.0, 2.0))
    g.add(Normal(x, 1.5, precision=tau))
    expected = stats.gamma(3, scale=0.5).expect(
        lambda t: stats.norm.pdf(1.5, 0, (1 + 1 / t) ** 0.5)
    )
    assert_allclose(ep.infer(g, ADF()).log_evidence, np.log(expected), atol=1e-6)


def test_gaussian_observations_of_few_and_of_many_entries_are_left_out_alike():
    X = np.array([[0.0, 0.0, 0.0], [3.0, 1.0, 1.0]])
    g, factor = regression(lambda b, w: Normal(X @ w + [2.0, 0.0] * b + 1, [2.0, 0.0], sd=0.5))
    expected = stats.norm.logpdf([2.0, 0.0], [1.0, 3.5], np.sqrt([16.25, 11.25]))
    assert_allclose(ep.infer(g, EP(messages="diag", tol=1e-9)).loo(factor), expected)
