"""Observed classes with softmax probabilities, against grids, weighted draws and HMC."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import epgraph as ep
from epgraph.errors import DataError, ModelError
from epgraph.factors import Bernoulli, Categorical, Normal, Prior
from epgraph.graph.unknown import Assignment
from epgraph.numerics.softmax import softmax_moments
from epgraph.solvers import EP, HMC, LaplaceApproximation, Variational
from tests.seeds import generator, seeded


def plane(reach, points):
    line = np.linspace(-reach, reach, points)
    return np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2), (line[1] - line[0]) ** 2


def summary(points, logs, area):
    """log Z, mean and covariance of a density on a grid."""
    p = special.softmax(logs)
    mean = p @ points
    return special.logsumexp(logs) + np.log(area), mean, (points - mean).T * p @ (points - mean)


def log_likelihoods(logits, y):
    own = np.einsum("...k,...k->...", logits, 1.0 * (np.arange(logits.shape[-1]) == y[..., None]))
    top = logits.max(axis=-1)
    return np.where(np.isnan(y), 0.0, own - top - np.log(np.exp(logits - top[..., None]).sum(-1)))


def regression(rows, columns, classes, sd, strength=1.0):
    rng = generator()
    design = np.column_stack([np.ones(rows), rng.normal(size=(rows, columns - 1))])
    logits = design @ rng.normal(0, strength, (columns, classes))
    y = rng.gumbel(logits).argmax(axis=1)
    g = ep.FactorGraph()
    w = g.variable("w", (columns, classes))
    g.add(Normal(w, 0.0, sd=sd))
    return g, g.add(Categorical(y, logits=design @ w)), design, y


def on_two_numbers(slopes, offsets, y):
    """A graph with logits `slopes @ x + offsets`; and its grid, log likelihoods and log prior."""
    g = ep.FactorGraph()
    x = g.variable("x", 2)
    g.add(Normal(x, 0.0, sd=1.5))
    seen = g.add(
        Categorical(y, logits=(slopes.reshape(-1, 2) @ x).reshape(slopes.shape[:-1]) + offsets)
    )
    points, area = plane(6, 121)
    logs = log_likelihoods(np.einsum("...i,ni->n...", slopes, points) + offsets, y)
    return g, seen, points, area, logs, stats.norm.logpdf(points, 0, 1.5).sum(axis=1)


@given(st.integers(0, 10**6), st.floats(-2, 1), st.sampled_from([1.0, 0.5]))
def test_moments_for_three_classes(seed, log_sd, power):
    rng, sd = generator(seed), 10**log_sd
    root = np.linalg.cholesky(np.eye(2) + rng.uniform(-0.6, 0.6) * (1 - np.eye(2))) * sd
    mean = rng.uniform(-1.5, 1.5, 2) * np.hypot(1, sd)
    t, area = plane(8, 201)
    points = mean + t @ root.T
    logs = power * special.log_softmax(np.column_stack([0 * t[:, 0], points]), axis=1)[:, 0]
    log_z, centre, cov = summary(points, logs + stats.norm.logpdf(t).sum(axis=1), area)
    found = [part[0] for part in softmax_moments(mean[None], (root @ root.T)[None], power)]
    assert found[0] == pytest.approx(log_z, abs=0.01)
    # Against the size of the site, since the errors of many weak ones add up.
    assert np.abs(found[1] - centre).max() < 0.01 * np.abs(centre - mean).max()
    assert np.abs(found[2] - cov).max() < 0.05 * np.abs(cov - root @ root.T).max()


@pytest.mark.parametrize("sd", [0.1, 1.0, 10.0, 100.0])
def test_twenty_like_classes_are_equally_likely(sd):
    log_z, _, _ = softmax_moments(np.zeros((1, 19)), sd**2 * (1 + np.eye(19))[None])
    assert log_z[0] == pytest.approx(-np.log(20), abs=0.03)


@pytest.mark.filterwarnings("ignore:the posterior is far")  # as Laplace's is, in both forms
@pytest.mark.parametrize(
    "solver", [EP, pytest.param(LaplaceApproximation, marks=pytest.mark.slow), Variational]
)
def test_two_classes_are_the_logistic_model(solver):
    rng, fits = generator(), []
    design = rng.normal(size=(40, 3))
    y = np.where(rng.random(40) < 0.1, np.nan, rng.logistic(design @ [1.0, -2.0, 0.0]) > 0)
    for as_classes in True, False:
        g = ep.FactorGraph()
        w = g.variable("w", 3)
        g.add(Normal(w, 0.0, sd=3.0))
        both = np.stack([np.zeros(40), design @ w], axis=1)
        seen = g.add(Categorical(y, logits=both) if as_classes else Bernoulli(design @ w, y))
        post = ep.infer(g, solver(tol=1e-6))
        loo = post.loo(seen) if solver is EP else []
        fits.append(np.hstack([post[w].mean, post[w].sd, post.log_evidence, loo]))
    assert_allclose(*fits, atol=1e-4)


@pytest.mark.parametrize("solver", [EP(), EP(schedule="sequential"), EP(power=0.5)])
def test_three_classes_with_a_reference(solver):
    rng = generator()
    slopes = rng.normal(1, 1, (5, 4, 1, 1)) * np.array([[0, 0], [1, 0], [0, 1]])
    y = rng.integers(0, 3, (5, 4)).astype(float)
    y[1, 2] = y[4, 0] = np.nan
    g, seen, points, area, logs, prior = on_two_numbers(slopes, 0.0, y)
    joint = prior + logs.sum(axis=(1, 2))
    log_z, mean, cov = summary(points, joint, area)
    post = ep.infer(g, solver)
    assert_allclose(post["x"].mean, mean, atol=0.01)
    assert_allclose(post["x"].cov, cov, atol=0.01)
    assert post.log_evidence == pytest.approx(log_z, abs=0.02) and not post.warnings
    if solver.power == 1:
        loo = special.logsumexp(joint) - special.logsumexp(joint[:, None, None] - logs, axis=0)
        assert_allclose(post.loo(seen), np.where(np.isnan(y), np.nan, loo), atol=0.02)


def test_a_choice_among_more_classes_than_there_are_coefficients():
    rng = generator()
    slopes, offsets = rng.normal(size=(30, 6, 2)), rng.normal(size=(30, 6))
    slopes[0], slopes[1, :3] = 0.0, 0.0
    y = rng.gumbel(slopes @ [1.0, -0.5] + offsets).argmax(axis=1)
    g, _, points, area, logs, prior = on_two_numbers(slopes, offsets, y)
    log_z, mean, cov = summary(points, prior + logs.sum(axis=1), area)
    post = ep.infer(g)
    assert_allclose(post["x"].mean, mean, atol=0.01)
    assert_allclose(post["x"].sd, np.sqrt(cov.diagonal()), rtol=0.03)
    assert post.log_evidence == pytest.approx(log_z, abs=0.03)


def test_many_labels_share_one_vector_of_logits():
    counts, g = np.array([3000, 1500, 500]), ep.FactorGraph()
    x = g.variable("x", 2)
    g.add(Normal(x, 0.0, sd=100.0))
    for label, count in enumerate(counts):  # which are one batch
        g.add(Categorical(np.full(count, label), logits=np.concatenate([[0.0], x])))
    post = ep.infer(g)
    # Under a flat prior the probabilities are Dirichlet, and so ratios of Gamma variates.
    logs, spreads = special.digamma(counts), special.polygamma(1, counts)
    assert_allclose(post[x].mean, logs[1:] - logs[0], atol=1e-4)
    assert_allclose(post[x].cov, np.diag(spreads[1:]) + spreads[0], rtol=2e-3)


def test_the_density_at_values():
    _, seen, design, y = regression(7, 2, 4, 1.0)
    w = 300 * generator(1).normal(size=(5, 2, 4))
    expected = log_likelihoods(design @ w, y)
    assert_allclose(seen.log_density_at_each(Assignment({"w": w})), expected, atol=1e-9)
    fixed = seen.conditioned_on({"w": w[0]})
    assert_allclose(fixed.log_density(*(v.given({}) for v in fixed.views)), expected[0], atol=1e-9)
    assert seen.label == "Categorical#1(w)" and seen.is_log_concave


def test_new_labels():
    g = ep.FactorGraph()
    x = g.variable("x", 3)
    g.add(Normal(x, np.log([0.2, 0.3, 0.5]), sd=1e-3))
    seen = g.add(Categorical([0, np.nan], logits=x))
    draws = ep.infer(g).predictive(seen, 4000, seed=seeded())
    assert_allclose(np.bincount(draws.astype(int).ravel()) / 8000, [0.2, 0.3, 0.5], atol=0.025)


@pytest.mark.parametrize(
    ("labels", "shape", "error", "words"),
    [
        ([0, 3], (2, 3), DataError, "entry 1 is 3"),
        ([0, -1], (2, 3), DataError, "entry 1 is -1"),
        ([0.5, 1], (2, 3), DataError, "entry 0 is 0.5"),
        ([0, 1], (3, 3), ModelError, "shape"),
        ([0, 0], (2, 1), ModelError, "two or more classes"),
    ],
)
def test_bad_input(labels, shape, error, words):
    with pytest.raises(error, match=f"Categorical.*{words}"):
        Categorical(labels, logits=ep.FactorGraph().variable("x", shape))


def gaps(post, truth, view):
    """The largest error of a mean, in sds, and of an sd."""
    own, true = post[view], truth[view]
    return np.abs((own.mean - true.mean) / true.sd).max(), np.abs(own.sd / true.sd - 1).max()


def weighted_draws(guide, log_density, draws):
    """Importance sampling. The `guide` only says where to look: any would give the same limit."""
    proposal = stats.multivariate_t(guide.mean.ravel(), guide.cov, df=4 + guide.mean.size)
    x = proposal.rvs(draws, generator(1))
    logs = np.concatenate([log_density(part) for part in np.split(x, draws // 500)])
    weights = special.softmax(logs - proposal.logpdf(x))
    assert 1 / (weights**2).sum() > 1000
    return x, weights


def weighted_gaps(marginal, x, weights):
    mean = weights @ x
    sd = np.sqrt(weights @ (x - mean) ** 2)
    own = np.ravel(marginal.mean), np.ravel(marginal.sd)
    return np.abs((own[0] - mean) / sd).max(), np.abs(own[1] / sd - 1).max()


@pytest.mark.slow
@pytest.mark.parametrize("case", [(100, 3, 3, 2.0), (200, 3, 6, 10.0), (100, 3, 3, 100.0, 30.0)])
def test_against_importance_sampling(case):
    (g, _, design, y), (_, columns, classes, sd, *_) = regression(*case), case

    def log_density(x):
        logs = log_likelihoods(design @ x.reshape(-1, columns, classes), y)
        return logs.sum(axis=1) - 0.5 * (x**2).sum(axis=1) / sd**2

    post = ep.infer(g)
    x, weights = weighted_draws(post["w"], log_density, 10_000)
    # The labels say nothing of what all classes share.
    centring = np.kron(np.eye(columns), np.eye(classes) - 1 / classes)
    shift, ratio = weighted_gaps(post[centring @ g["w"].ravel()], x @ centring, weights)
    assert shift < 0.15 and (ratio < 0.25 or post.warnings)


def classifier(kind):
    """Of three classes, with some labels missing. The weights' sd is 1, or unknown."""
    rng, g = generator(), ep.FactorGraph()
    design = rng.normal(size=(50, 2))
    y = rng.gumbel(design @ rng.normal(size=(2, 3))).argmax(axis=1).astype(float)
    y[:3] = np.nan
    w, b, tau = g.variable("w", (2, 3)), g.variable("b", 3), 1.0
    if kind != "known":
        g.add(Prior(tau := g.variable("tau", domain="positive"), stats.lognorm(0.5)))
    g.add(Normal(w, 0.0, sd=1.0 if kind == "non-centred" else tau))
    g.add(Normal(b, 0.0, sd=1.0))
    w = tau * w if kind == "non-centred" else w
    return g, g.add(Categorical(y, logits=design @ w + b)), w, design, y


@pytest.mark.parametrize(
    "kind",
    ["known", *(pytest.param(k, marks=pytest.mark.slow) for k in ("centred", "non-centred"))],
)
def test_a_classifier_with_no_settings(kind):
    g, seen, w, design, y = classifier(kind)
    taus = np.ones(1) if kind == "known" else np.exp(np.linspace(-2.5, 2.5, 41))

    def logits(x, rows):
        return rows @ x[:, :6].reshape(-1, 2, 3) + x[:, None, 6:]

    def by_tau(x):
        squares = (x[:, :6] ** 2).sum(axis=1, keepdims=True)
        return -0.5 * squares / taus**2 - 6 * np.log(taus) - 2 * np.log(taus) ** 2

    def log_density(x):
        prior = special.logsumexp(by_tau(x), axis=1) - 0.5 * (x[:, 6:] ** 2).sum(axis=1)
        return prior + log_likelihoods(logits(x, design), y).sum(axis=1)

    post, known = ep.infer(g), classifier("known")[0]
    guide = ep.infer(known)[np.concatenate([known["w"].ravel(), known["b"]])]
    x, weights = weighted_draws(guide, log_density, 20_000)
    assert max(weighted_gaps(post[w], x[:, :6], weights)) < 0.15 and not post.warnings
    assert max(weighted_gaps(post["b"], x[:, 6:], weights)) < 0.15
    if kind != "known":
        of_tau = weights @ special.softmax(by_tau(x), axis=1)
        assert max(weighted_gaps(post["tau"], taus, of_tau)) < 0.15
    new = np.array([[0.0, 0.0], [2.0, -1.0]])
    odds = np.exp(new @ w + g["b"])
    expected = np.tensordot(weights, special.softmax(logits(x, new), axis=-1), 1)
    assert_allclose(post[odds / odds.sum(axis=1, keepdims=True)].mean, expected, atol=0.02)
    assert post.predictive(seen, 5).shape == (5, 50)
    gap = post.loo(seen) + np.log(weights @ np.exp(-log_likelihoods(logits(x, design), y)))
    assert (np.isnan(gap) == np.isnan(y)).all() and np.nanmean(np.abs(gap)) < 0.05


@pytest.mark.xfail(reason="the cavity of a surprising label is off: 0.058, and 0.04 by more draws")
def test_each_label_that_is_left_out():
    g, seen, w, design, y = classifier("known")

    def each(x):
        return log_likelihoods(design @ x[:, :6].reshape(-1, 2, 3) + x[:, None, 6:], y)

    post = ep.infer(g)
    guide = post[np.concatenate([w.ravel(), g["b"]])]
    x, weights = weighted_draws(guide, lambda x: each(x).sum(1) - 0.5 * (x**2).sum(1), 20_000)
    assert_allclose(post.loo(seen)[3:], -np.log(weights @ np.exp(-each(x)))[3:], atol=0.05)


def test_a_scale_in_the_logits_leaves_the_weights_to_sites():
    _, _, design, y = regression(40, 8, 3, 1.0)
    g = ep.FactorGraph()
    z, tau = g.variable("z", (8, 3)), g.variable("tau", domain="positive")
    g.add(Normal(z, 0.0, sd=1.0))
    g.add(Prior(tau, stats.lognorm(0.5)))
    assert g.add(Categorical(y, logits=design @ (tau * z))).label == "Categorical#2(tau, z)"
    assert ep.infer(g).diagnostics.integrated == ["tau"]


@pytest.mark.slow
def test_the_same_graph_goes_to_a_sampler():
    g = classifier("centred")[0]
    post, truth = ep.infer(g), ep.infer(g, HMC(1000, seeded()))
    assert max(max(gaps(post, truth, name)) for name in g.variables) < 0.15
