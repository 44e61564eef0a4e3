"""Other libraries' published answers."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import epgraph as ep
from epgraph.factors import Bernoulli, Interval, MultivariateNormal, Normal


def classify(points, labels, variance, lengths):
    scaled = points / lengths
    kernel = variance * np.exp(-0.5 * ((scaled[:, None] - scaled) ** 2).sum(axis=2))
    g = ep.FactorGraph()
    f = g.variable("f", len(points))
    g.add(MultivariateNormal(f, 0.0, kernel))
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


@pytest.mark.parametrize("number", range(9))
def test_trueskill(data, number):
    rules = json.loads((data / "reference/trueskill.json").read_text())
    case = rules["cases"][number]
    mu, sigma = np.concatenate(case["prior"]).T
    sizes = [len(team) for team in case["prior"]]
    g = ep.FactorGraph()
    skill, performance = g.variable("skill", len(mu)), g.variable("performance", len(mu))
    g.add(Normal(skill, mu, sd=np.hypot(sigma, rules["tau"])))
    g.add(Normal(performance - skill, 0.0, sd=rules["beta"]))
    teams = np.repeat(np.eye(len(sizes)), sizes, axis=1) @ performance
    for a, b in itertools.pairwise(range(len(sizes))):
        margin = stats.norm.ppf((rules["draw_probability"] + 1) / 2) * rules["beta"]
        margin *= np.sqrt(sizes[a] + sizes[b])
        bounds = (-margin, margin) if case["ranks"][a] == case["ranks"][b] else (margin, np.inf)
        g.add(Interval(teams[a] - teams[b], *bounds))
    post = ep.infer(g)["skill"]
    assert_allclose(
        np.column_stack([post.mean, post.sd]), np.concatenate(case["posterior"]), atol=1e-3
    )
