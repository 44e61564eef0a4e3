"""Other libraries' published answers, and models of the same kinds against textbook EP."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import epgraph as ep
from epgraph.factors import Bernoulli, Interval, MultivariateNormal, Normal
from tests.engine.oracle import probit_classifier, textbook_ep


def kernel(points, variance, lengths):
    scaled = points / lengths
    return variance * np.exp(-0.5 * ((scaled[:, None] - scaled) ** 2).sum(axis=2))


def classify(points, labels, variance, lengths):
    g = ep.FactorGraph()
    f = g.variable("f", len(points))
    g.add(MultivariateNormal(f, 0.0, kernel(points, variance, lengths)))
    g.add(Bernoulli(f[: len(labels)], labels, link="probit"))
    return ep.infer(g)


def test_gpml_toy(data):
    table = pd.read_csv(data / "classification/gpml_toy_ep.csv")
    published = json.loads((data / "classification/gpml_toy_ep.json").read_text())
    post = classify(table[["x1", "x2"]].to_numpy(), table.y > 0, 1.5**2, 2.0)
    assert -post.log_evidence == pytest.approx(3.38359489, abs=1e-6)
    assert_allclose(post["f"].mean, published["posterior_mean"], atol=1e-3)
    assert_allclose(post["f"].cov, published["posterior_covariance"], atol=1e-3)


def test_gpstuff_ripley(data):
    train = pd.read_csv(data / "classification/ripley.csv")
    test = pd.read_csv(data / "classification/gpstuff_ripley.csv")
    points = pd.concat([train, test])[["xs", "ys"]].to_numpy()
    post = classify(points, train.yc, np.exp(3.2607), np.exp([-0.7237, 0.0613]))
    assert post.log_evidence == pytest.approx(-79.296, abs=1e-2)
    assert_allclose(post["f"].mean[250:], test.latent_mean, atol=5e-3)
    assert_allclose(post["f"].var[250:], test.latent_variance, atol=5e-3)


@pytest.mark.parametrize(
    ("labelled", "more", "variance", "lengths"), [(5, 0, 2.25, 2.0), (150, 40, 25.0, [0.5, 1.0])]
)
def test_a_classifier_equals_textbook_ep(labelled, more, variance, lengths):
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (labelled + more, 2))
    labels = points[:, 1] > 0.4 * np.sin(4 * points[:, 0]) + rng.normal(0, 0.3, len(points))
    post = classify(points, labels[:labelled], variance, lengths)
    mean, cov, log_z = probit_classifier(kernel(points, variance, lengths), labels[:labelled])
    assert post.log_evidence == pytest.approx(log_z, abs=1e-5)
    assert_allclose(post["f"].mean, mean, atol=2e-3)
    assert_allclose(post["f"].cov, cov, atol=2e-3)


def margins(rules, sizes, ranks):
    """The bounds on the difference between each team's performance and the next one's."""
    for a, b in itertools.pairwise(range(len(sizes))):
        margin = stats.norm.ppf((rules["draw_probability"] + 1) / 2) * rules["beta"]
        margin *= np.sqrt(sizes[a] + sizes[b])
        yield (-margin, margin) if ranks[a] == ranks[b] else (margin, np.inf)


def rated(rules, mu, sigma, sizes, ranks):
    g = ep.FactorGraph()
    skill, performance = g.variable("skill", len(mu)), g.variable("performance", len(mu))
    g.add(Normal(skill, mu, sd=np.hypot(sigma, rules["tau"])))
    g.add(Normal(performance - skill, 0.0, sd=rules["beta"]))
    teams = np.repeat(np.eye(len(sizes)), sizes, axis=1) @ performance
    for a, bounds in enumerate(margins(rules, sizes, ranks)):
        g.add(Interval(teams[a] - teams[a + 1], *bounds))
    post = ep.infer(g)["skill"]
    return np.column_stack([post.mean, post.sd])


@pytest.mark.parametrize("number", range(9))
def test_trueskill(data, number):
    rules = json.loads((data / "reference/trueskill.json").read_text())
    case = rules["cases"][number]
    sizes = [len(team) for team in case["prior"]]
    found = rated(rules, *np.concatenate(case["prior"]).T, sizes, case["ranks"])
    assert_allclose(found, np.concatenate(case["posterior"]), atol=1e-3)


@pytest.mark.parametrize(
    ("sizes", "ranks"),
    [([1, 1], [0, 1]), ([1, 1], [0, 0]), ([2, 3], [0, 1]), ([1, 2, 1, 3, 1], [0, 1, 1, 2, 3])],
)
def test_ratings_equal_textbook_ep(sizes, ranks):
    rules, rng = {"beta": 4.0, "tau": 0.1, "draw_probability": 0.1}, np.random.default_rng(0)
    mu, sigma = rng.uniform(20, 30, sum(sizes)), rng.uniform(2, 8, sum(sizes))
    bounds = np.array(list(margins(rules, sizes, ranks)))

    def tilted(k, m, v):
        low, high = (bounds[k] - m) / v**0.5
        mass = stats.norm.sf(low) - stats.norm.sf(high)
        return np.log(mass), *stats.truncnorm(low, high, m, v**0.5).stats()

    # The unknowns are the skills, and then each player's luck on the day.
    gaps = -np.diff(np.repeat(np.eye(len(sizes)), sizes, axis=1), axis=0)
    prior = np.diag(np.r_[sigma**2 + rules["tau"] ** 2, np.full(len(mu), rules["beta"] ** 2)])
    mean, cov, _ = textbook_ep(np.r_[mu, 0 * mu], prior, np.c_[gaps, gaps], tilted, sweeps=10)
    expected = np.c_[mean, np.sqrt(cov.diagonal())][: len(mu)]
    assert_allclose(rated(rules, mu, sigma, sizes, ranks), expected, atol=1e-3)
