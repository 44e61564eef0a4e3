"""Labels that are summed out, against a sum over all of their settings."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import epgraph as ep
from epgraph import factors as f
from tests.mixtures.models import gaps, with_labels


def settings_of(count, states):
    return np.array(list(itertools.product(range(states), repeat=count)))


def probabilities(all_settings, logs):
    return np.tensordot(special.softmax(logs), np.eye(all_settings.max() + 1)[all_settings], 1)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.integers(2, 6), st.integers(2, 3), st.sampled_from([0.01, 1.0]))
def test_a_tree_of_labels_with_known_tables(seed, count, states, sd):
    rng = np.random.default_rng(seed)
    parents = rng.integers(np.arange(1, count))
    moves = rng.dirichlet(np.ones(states), states) * (1 - np.eye(states, k=1))  # some are forbidden
    moves, levels = moves / moves.sum(axis=1, keepdims=True), rng.normal(size=states)
    y = np.append(0.0, np.where(rng.random(count - 1) < 0.8, rng.normal(size=count - 1), np.nan))
    g = ep.FactorGraph()
    z = g.variable("z", count, domain=states)
    g.add(f.Categorical(z[1:], np.choose(z[parents], moves)))
    g.add(f.Normal(np.choose(z, levels), y, sd=sd))
    post, each = ep.infer(g), settings_of(count, states)
    with np.errstate(divide="ignore"):
        logs = np.log(moves)[each[:, parents], each[:, 1:]].sum(axis=1)
    logs += np.nansum(stats.norm.logpdf(y, levels[each], sd), axis=1)
    assert_allclose(post[z].probabilities, probabilities(each, logs), atol=1e-9)
    assert post.log_evidence == pytest.approx(special.logsumexp(logs))
    draws = post.sample(4000, seed=0)["z"]
    alike = special.softmax(logs) @ (each[:, 0] == each[:, -1])
    assert np.mean(draws[:, 0] == draws[:, -1]) == pytest.approx(alike, abs=0.035)


def sprinklers(count):
    g = ep.FactorGraph()
    cloudy, sprinkler, rain = (g.variable(name, count, domain=2) for name in "csr")
    g.add(f.Bernoulli(0.5, cloudy, "identity"))
    g.add(f.Bernoulli(np.choose(cloudy, [0.5, 0.1]), sprinkler, "identity"))
    g.add(f.Categorical(rain, np.choose(cloudy, [[0.8, 0.2], [0.2, 0.8]])))
    wet = np.array([[0.0, 0.9], [0.9, 0.99]])
    g.add(f.Categorical(1, ep.View.constant(np.stack([1 - wet, wet], -1))[sprinkler, rain]))
    return g


def test_a_small_network_with_a_loop_is_exact():
    post = ep.infer(sprinklers(1))  # Murphy (1998) gives these figures
    assert_allclose(np.ravel([post["s"].mean, post["r"].mean]), [0.4298, 0.7079], atol=1e-4)
    assert np.exp(post.log_evidence) == pytest.approx(0.6471)


@pytest.mark.filterwarnings("ignore::epgraph.AccuracyWarning")
def test_a_large_network_with_loops_is_left_to_messages():
    post = ep.infer(sprinklers(10))
    assert_allclose(post["r"].mean, 0.7079, atol=0.1)


def conjugate_means(each, y, prior_means):
    """For each setting: the log density of y, and the moments of each component's mean."""
    members = np.eye(len(prior_means))[each]
    var = 1 / (1 / 4 + members.sum(axis=1))
    mean = var * (prior_means / 4 + y @ members)
    logs = 0.5 * (np.log(var / 4) + mean**2 / var - prior_means**2 / 4).sum(axis=1)
    return logs + stats.norm.logpdf(y).sum(), mean, var


def assert_agrees(post, each, logs, mean, var):
    weights = special.softmax(logs)
    sd = np.sqrt(weights @ (var + mean**2) - (weights @ mean) ** 2)
    assert max(gaps(post["mu"], weights @ mean, sd)) < 0.05
    assert_allclose(post["z"].probabilities, probabilities(each, logs), atol=0.03)
    assert post.log_evidence == pytest.approx(special.logsumexp(logs), abs=0.03)


Y, PRIOR_MEANS = (
    np.array([-2.9, -3.4, 0.3, -1.8, 2.6, 3.1, -0.4, 3.9, 2.2, -2.5]),
    np.array([-3.0, 3.0]),
)


def test_a_mixture_with_unknown_weights_and_means():
    g, z = with_labels(10, 2)
    mu, each = g.variable("mu", 2), settings_of(10, 2)
    g.add(f.Normal(mu, PRIOR_MEANS, sd=2.0))
    g.add(f.Normal(mu[z], Y, sd=1.0))
    logs, mean, var = conjugate_means(each, Y, PRIOR_MEANS)
    logs += special.betaln(1 + each.sum(axis=1), 11 - each.sum(axis=1))
    assert_agrees(ep.infer(g), each, logs, mean, var)


def test_a_hidden_markov_model_with_unknown_transitions_and_levels():
    g = ep.FactorGraph()
    moves, mu = g.variable("moves", (2, 2), "simplex"), g.variable("mu", 2)
    z, each = g.variable("z", 10, domain=2), settings_of(10, 2)
    g.add(f.Dirichlet(moves, 1.0))
    g.add(f.Normal(mu, PRIOR_MEANS, sd=2.0))
    g.add(f.Categorical(z[1:], moves[z[:-1]]))
    g.add(f.Normal(mu[z], Y, sd=1.0))
    logs, mean, var = conjugate_means(each, Y, PRIOR_MEANS)
    counts = 1 + np.einsum("sti,stj->sij", np.eye(2)[each[:, :-1]], np.eye(2)[each[:, 1:]])
    logs += special.betaln(counts[..., 0], counts[..., 1]).sum(axis=1)
    assert_agrees(post := ep.infer(g), each, logs, mean, var)
    exact = np.tensordot(special.softmax(logs), counts / counts.sum(axis=2, keepdims=True), 1)
    assert_allclose(post[moves].mean, exact, atol=0.01)


@pytest.mark.parametrize(
    ("spelling", "count"),
    [("choice", 9), ("gates", 9), ("unknown share", 9), ("gates", 5), ("product", 5)],
)
def test_which_coefficients_are_zero(spelling, count):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, count))
    y = rng.normal(X[:, :2] @ [1.0, 0.4])
    g, each = ep.FactorGraph(), settings_of(count, 2)
    b, z = g.variable("b", count), g.variable("z", count, domain=2)
    share, logs = 0.2, np.log([0.8, 0.2])[each].sum(axis=1)
    if spelling == "unknown share":
        share, logs = (
            g.variable("share", domain="unit"),
            special.betaln(1 + each.sum(1), 1 + count - each.sum(1)),
        )
        g.add(f.Beta(share, 1.0, 1.0))
    g.add(f.Bernoulli(share, z, "identity"))
    sds = np.array([0.0 if spelling == "product" else 0.01, 1.0])
    if spelling == "gates":
        g.add(f.Gate(z, 0, f.Normal(b, 0.0, sd=0.01)))
        g.add(f.Gate(z, 1, f.Normal(b, 0.0, sd=1.0)))
    else:
        g.add(f.Normal(b, 0.0, sd=1.0 if spelling == "product" else np.choose(z, sds)))
    g.add(f.Normal(X @ (b * z if spelling == "product" else b), y, sd=1.0))
    covs = (np.eye(40) + X * sds[own] ** 2 @ X.T for own in each)
    logs += [stats.multivariate_normal(cov=cov).logpdf(y) for cov in covs]
    post = ep.infer(g)
    assert_allclose(post[z].probabilities, probabilities(each, logs), atol=0.01)
    assert post.log_evidence == pytest.approx(special.logsumexp(logs), abs=0.02)
