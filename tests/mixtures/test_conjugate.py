"""Dirichlet and Wishart models and gates, against their closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import epgraph as ep
from epgraph import factors as f
from epgraph import families
from epgraph.solvers import EP

seeded = settings(max_examples=15, derandomize=True, deadline=None)


def log_beta(alpha):
    return special.gammaln(alpha).sum(axis=-1) - special.gammaln(alpha.sum(axis=-1))


@seeded
@given(st.integers(0, 999), st.integers(1, 4), st.integers(2, 6), st.integers(1, 30))
def test_labels_from_dirichlet_rows(seed, rows, states, count):
    rng = np.random.default_rng(seed)
    alpha = rng.gamma(1.0, size=(rows, states)) + 0.05
    row, y = rng.integers(rows, size=count), rng.integers(states, size=count)
    seen = rng.random(count) < 0.8
    g = ep.FactorGraph()
    p = g.variable("p", (rows, states), "simplex")
    g.add(f.Dirichlet(p, alpha))
    g.add(f.Categorical(np.where(seen, y, np.nan), p[row]))
    post, updated = ep.infer(g), alpha.copy()
    np.add.at(updated, (row[seen], y[seen]), 1)
    each = stats.beta(updated, updated.sum(axis=1, keepdims=True) - updated)
    assert_allclose(
        [post[p].mean, post[p].sd, post[p].quantile(0.9)], [each.mean(), each.std(), each.ppf(0.9)]
    )
    assert post.log_evidence == pytest.approx((log_beta(updated) - log_beta(alpha)).sum(), abs=1e-9)
    assert post.diagnostics.variational == []


@seeded
@given(st.integers(0, 999), st.integers(1, 4), st.booleans())
def test_gaussian_rows_with_an_unknown_matrix(seed, dim, is_precision):
    rng = np.random.default_rng(seed)
    root, y, df = rng.normal(size=(dim, dim + 2)), rng.normal(1.0, 2.0, (12, dim)), dim + 1.5
    rate = root @ root.T
    g = ep.FactorGraph()
    matrix = g.variable("matrix", (dim, dim), "covariance")
    updated = rate + (y - 1).T @ (y - 1)
    if is_precision:
        g.add(f.Wishart(matrix, df, np.linalg.inv(rate)))
        g.add(f.MultivariateNormal(y, np.ones(dim), precision=matrix))
        exact = stats.wishart(df + 12, np.linalg.inv(updated))
    else:
        g.add(f.InverseWishart(matrix, df, rate))
        g.add(f.MultivariateNormal(y, np.ones(dim), matrix))
        exact = stats.invwishart(df + 12, updated)
    post = ep.infer(g)
    assert_allclose(post[matrix].mean, np.reshape(exact.mean(), (dim, dim)))
    assert_allclose(post[matrix].var, np.reshape(exact.var(), (dim, dim)))
    # Bayes's rule holds at any one value.
    likelihood = stats.multivariate_normal(np.ones(dim)).logpdf(y).sum()
    before, after = (stats.invwishart(*own) for own in ((df, rate), (df + 12, updated)))
    evidence = likelihood + before.logpdf(np.eye(dim)) - after.logpdf(np.eye(dim))
    assert post.log_evidence == pytest.approx(evidence)


@seeded
@given(st.integers(0, 999), st.floats(-2, 5))
def test_the_families_go_from_natural_to_mean_parameters_and_back(seed, size):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(3, 3, 5))
    dirichlet, wishart = families.Dirichlet(4), families.Wishart(3)
    for family, natural in (
        (dirichlet, dirichlet.natural(10**size * (0.2 + rng.random((3, 4))))),
        (wishart, wishart.natural(np.full(3, 2.1 + 10**size), root @ root.mT)),
    ):
        again = family.to_natural(family.to_mean(natural))
        for new, old in zip(again.parts, natural.parts, strict=True):
            assert_allclose(new, old, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("solver", [None, EP(integrate=False)])
def test_an_unknown_mean_and_covariance(solver):
    y = np.random.default_rng(0).normal(size=(30, 2)) @ [[1.0, 0.6], [0.0, 0.5]]
    g = ep.FactorGraph()
    mean, cov = g.variable("mean", 2), g.variable("cov", (2, 2), "covariance")
    g.add(f.Normal(mean, 0.0, sd=1e3))
    g.add(f.InverseWishart(cov, 4, np.eye(2)))
    g.add(f.MultivariateNormal(mean, y, cov))
    post, exact = ep.infer(g, solver), stats.invwishart(4 + 29, np.eye(2) + 29 * np.cov(y.T))
    assert_allclose((post[cov].mean - exact.mean()) / np.sqrt(exact.var()), 0, atol=0.05)
    assert_allclose(post[mean].sd, np.sqrt(exact.mean().diagonal() / 30), rtol=0.06)


def test_a_concentration_is_integrated_over_exact_rows():
    rng = np.random.default_rng(0)
    y = np.array([rng.choice(4, 20, p=p) for p in rng.dirichlet(np.full(4, 2.0), 30)])
    g = ep.FactorGraph()
    alpha, p = g.variable("alpha", domain="positive"), g.variable("p", (30, 4), "simplex")
    g.add(f.Gamma(alpha, 1.0, 0.2))
    g.add(f.Dirichlet(p, alpha))
    g.add(f.Categorical(y, p[:, None]))
    post, grid = ep.infer(g), np.linspace(0.01, 15, 1500)
    counts, prior = np.eye(4)[y].sum(axis=1), grid[:, None, None] * np.ones(4)
    logs = (log_beta(prior + counts) - log_beta(prior)).sum(axis=1) + np.log(0.2) - 0.2 * grid
    assert post[alpha].mean == pytest.approx(special.softmax(logs) @ grid, rel=2e-3)
    assert post.log_evidence == pytest.approx(special.logsumexp(logs) + np.log(0.01), abs=2e-3)


@seeded
@given(st.integers(0, 12), st.integers(0, 12), st.floats(0.05, 0.95))
def test_a_gate_gives_the_odds_of_two_models(first, second, prior):
    g = ep.FactorGraph()
    z = g.variable("z", domain=2)
    g.add(f.Categorical(z, [1 - prior, prior]))
    for state, name, y, n in (
        (1, "a", first, 12),
        (1, "b", second, 12),
        (0, "c", first + second, 24),
    ):
        rate = g.variable(name, domain="unit")
        g.add(f.Gate(z, state, f.Beta(rate, 1, 1), f.Bernoulli(rate, np.arange(n) < y, "identity")))
    post = ep.infer(g)
    logs = np.log([1 - prior, prior]) + np.array(
        [
            special.betaln(1 + first + second, 25 - first - second),
            special.betaln(1 + first, 13 - first) + special.betaln(1 + second, 13 - second),
        ]
    )
    assert_allclose(post[z].probabilities, special.softmax(logs))
    assert post.log_evidence == pytest.approx(special.logsumexp(logs))
    assert post["a"].mean == pytest.approx((1 + first) / 14)


def test_a_variable_that_both_models_have_is_averaged_over_them():
    y = np.array([0.3, 1.1, 0.9, 1.6])
    g = ep.FactorGraph()
    z, x = g.variable("z", domain=3), g.variable("x")
    g.add(f.Normal(x, 0.0, sd=2.0))
    for state, sd in enumerate(sds := np.array([0.3, 1.0, 3.0])):
        g.add(f.Gate(z, state, f.Normal(x, y, sd=sd)))
    post = ep.infer(g)
    logs = [stats.multivariate_normal(cov=4 + sd**2 * np.eye(4)).logpdf(y) for sd in sds]
    assert_allclose(post[z].probabilities, special.softmax(logs))
    assert post[x].mean == pytest.approx(special.softmax(logs) @ (y.sum() / (4 + sds**2 / 4)))


def test_a_change_point():
    steps = np.arange(25)
    y = np.random.default_rng(0).poisson(np.where(steps < 10, 4.0, 1.0))
    g = ep.FactorGraph()
    when = g.variable("when", domain=25)
    early, late = g.variable("early", domain="positive"), g.variable("late", domain="positive")
    g.add(f.Gamma(early, 1.0, 1.0))
    g.add(f.Gamma(late, 1.0, 1.0))
    g.add(f.Poisson(np.where(steps < when, early, late), y, link="identity"))
    post, before = ep.infer(g), np.cumsum(y) - y
    shapes, rates = 1 + np.array([before, y.sum() - before]), 1 + np.array([steps, 25 - steps])
    logs = (special.gammaln(shapes) - shapes * np.log(rates)).sum(0) - special.gammaln(y + 1).sum()
    assert_allclose(post[when].probabilities, special.softmax(logs), atol=1e-10)
    assert_allclose([post[early].mean, post[late].mean], shapes / rates @ special.softmax(logs))
    assert post.log_evidence == pytest.approx(special.logsumexp(logs))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [("no gate", r"observations \(0, 2\)"), ("no prior", r"\(2, 1\)"), ("cut prior", "halfnorm")],
)
def test_odds_that_mean_nothing_are_warned_of(mistake, message):
    g = ep.FactorGraph()
    z, x = (
        g.variable("z", domain=2),
        g.variable("x", (), "positive" if mistake == "cut prior" else "real"),
    )
    if mistake != "no gate":
        g.add(f.Gate(z, 0, f.Normal(ep.View.constant(0.0), [0.3, 1.1], sd=1.0)))
    prior = [f.Normal(x, 0.0, sd=1.0)] * (mistake != "no prior")
    g.add(f.Gate(z, 1, *prior, f.Normal(x, [0.3, 1.1], sd=1.0)))
    with pytest.warns(ep.AccuracyWarning, match=message):
        ep.infer(g)


def test_equality_of_labels_is_an_expression_and_still_finds_a_variable_in_a_list():
    g = ep.FactorGraph()
    a, b = g.variable("a", domain=3), g.variable("b", domain=3)
    for z in a, b:
        g.add(f.Categorical(z, [0.5, 0.3, 0.2]))
    post = ep.infer(g)
    assert_allclose([post[a == 1].mean, post[a != b].mean], [0.3, 0.62], atol=0.015)
    assert [a, b].index(b) == 1 and a not in [b, 0, "a"] and a != b
