"""The builders' priors, against dense algebra."""

import networkx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import epgraph as ep
from epgraph import effects
from epgraph.factors import Normal, Prior

MAP = networkx.Graph([("a", "b"), ("b", "c"), ("c", "a"), ("c", "d"), ("e", "f")])
MAP.add_node("island")
LAPLACIAN = networkx.laplacian_matrix(MAP).toarray() + np.diag([0.0] * 6 + [1])
STEP = np.roll(np.eye(7), 1, axis=1) - np.eye(7)
Y = np.array([0.5, 1.0, 2.5, -1.0, -2.0, 0.3, 1.2])


def scaled(cov):
    parts = slice(4), slice(4, 6), slice(6, 7)
    return linalg.block_diag(*(cov[p, p] / stats.gmean(cov.diagonal()[p]) for p in parts))


# The builder, and its covariance at an sd of one.
EFFECTS = {
    "grouped": (lambda g, sd: effects.grouped(g, "x", list("abcdefg"), sd), np.eye(7)),
    "walk": (
        lambda g, sd: effects.random_walk(g, "x", 7, sd),
        linalg.pinv(STEP[:-1].T @ STEP[:-1]),
    ),
    "cycle": (
        lambda g, sd: effects.random_walk(g, "x", 7, sd, cyclic=True),
        linalg.pinv(STEP.T @ STEP),
    ),
    "smooth cycle": (
        lambda g, sd: effects.random_walk(g, "x", 7, sd, 2, cyclic=True),
        linalg.pinv((STEP @ STEP).T @ STEP @ STEP),
    ),
    "ar1": (
        lambda g, sd: effects.ar1(g, "x", 7, -0.6, sd),
        linalg.toeplitz((-0.6) ** np.arange(7)),
    ),
    "besag": (lambda g, sd: effects.besag(g, "x", MAP, sd), linalg.pinv(LAPLACIAN)),
    "bym2": (
        lambda g, sd: effects.bym2(g, "x", MAP, sd, 0.7),
        0.7 * scaled(linalg.pinv(LAPLACIAN)) + 0.3 * np.eye(7),
    ),
}


@pytest.mark.parametrize("name", EFFECTS)
def test_an_effect_has_its_covariance(name):
    g = ep.FactorGraph()
    x = EFFECTS[name][0](g, 1.5)
    assert_allclose(ep.infer(g)[x].cov, 2.25 * EFFECTS[name][1], atol=1e-4)


@pytest.mark.parametrize("name", EFFECTS)
def test_and_its_sd_is_learned_from_the_right_density(name):
    g, (build, cov) = ep.FactorGraph(), EFFECTS[name]
    sd = g.variable("sd", domain="positive")
    g.add(Prior(sd, stats.expon()))
    g.add(Normal(build(g, sd), Y, sd=0.5))
    grid = np.linspace(0.01, 12, 600)
    logs = [
        stats.multivariate_normal.logpdf(Y, cov=s**2 * cov + 0.25 * np.eye(7)) - s for s in grid
    ]
    assert ep.infer(g)[sd].mean == pytest.approx(special.softmax(logs) @ grid, rel=5e-3)


def test_a_walk_of_second_order_leaves_its_trend_to_the_data():
    g, differences = ep.FactorGraph(), np.diff(np.eye(7), 2, axis=0)
    x = effects.random_walk(g, "x", 7, 0.5, order=2, centred=False)
    g.add(Normal(x, Y, sd=1.0))
    assert_allclose(
        ep.infer(g)[x].mean, np.linalg.solve(4 * differences.T @ differences + np.eye(7), Y)
    )


def test_groups_and_regions_keep_their_labels():
    g = ep.FactorGraph()
    g.add(Normal(effects.grouped(g, "site", ["b", "a", "b"], 1.0), [2.0, -4.0, 4.0], sd=1.0))
    effects.besag(g, "region", MAP, 2.0)
    post = ep.infer(g)
    assert (post["site", "b"].mean, post["site", "a"].mean) == pytest.approx((2, -2))
    assert post["region", "island"].sd == pytest.approx(2)


@pytest.mark.parametrize(
    ("build", "complaint"),
    [
        (lambda g: effects.grouped(g, "x", ["a", None], 1.0), "row 1 is not"),
        (lambda g: effects.random_walk(g, "x", 9, 1.0, order=3), "must be 1 or 2"),
        (lambda g: effects.ar1(g, "x", 9, 1.0, 1.0), "correlation of 'x' must be between"),
        (lambda g: effects.besag(g, "x", networkx.DiGraph(MAP), 1.0), "undirected"),
        (lambda g: effects.bym2(g, "x", MAP, 1.0, 1.5), "mixing of 'x'"),
    ],
)
def test_bad_input(build, complaint):
    with pytest.raises((ep.ModelError, ep.DataError), match=complaint):
        build(ep.FactorGraph())
