"""Deep forests, whose messages are relayed all at once; and starting from values."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import epgraph as ep
from epgraph.factors import Normal, Potential
from epgraph.solvers import EPBP, MeshBP
from tests.seeds import generator, seeded


def test_one_sweep_is_exact_on_a_deep_forest_with_two_kinds_of_edge():
    rng, size = generator(), 60
    later = np.setdiff1d(np.arange(1, size), [40])  # node 40 starts a second tree
    earlier = later - 1 - ((later % 5 == 3) & (later > 3))
    order, y = rng.permutation(size), rng.normal(size=size)
    later, earlier, odd = order[later], order[earlier], np.arange(len(later)) % 3 == 1
    g = ep.FactorGraph()
    x = g.variable("x", size)
    g.add(Normal(x, y, sd=1.0))
    g.add(Normal(x[later[odd]] - 0.5 * x[earlier[odd]], 0.0, sd=0.5))
    g.add(Potential(lambda a, b: -2 * (a - 0.5 * b) ** 2, x[later[~odd]], x[earlier[~odd]]))
    steps = 2 * np.eye(size)[later] - np.eye(size)[earlier]
    cov = np.linalg.inv(np.eye(size) + steps.T @ steps)
    post = ep.infer(g, MeshBP(np.linspace(-9, 9, 91)))
    assert post.diagnostics.sweeps == 2  # the second only confirms the first
    np.testing.assert_allclose(post["x"].mean, cov @ y, atol=1e-7)
    np.testing.assert_allclose(post["x"].var, np.diag(cov), atol=1e-7)


def walk(size):
    g = ep.FactorGraph()
    x = g.variable("x", size)
    g.add(Normal(x[1:] - x[:-1], 0.0, sd=0.5))
    return g, x


@pytest.mark.parametrize("components", [None, 10])
def test_news_crosses_a_chain_that_is_longer_than_the_run(components):
    g, x = walk(80)
    g.add(Normal(x[[0, -1]], [20.0, 26.0], sd=1.0))
    post = ep.infer(g, EPBP(100, components, sweeps=8, seed=seeded()))
    seen, steps = np.eye(80)[[0, -1]], 2 * np.diff(np.eye(80), axis=0)
    cov = np.linalg.inv(seen.T @ seen + steps.T @ steps)
    sd = np.sqrt(np.diag(cov))
    assert np.abs((post["x"].mean - cov @ seen.T @ [20, 26]) / sd).max() < 0.1
    assert np.abs(post["x"].sd / sd - 1).max() < 0.1
    if components is None:
        exact = stats.norm.logpdf(6, scale=np.sqrt(2 + 79 / 4))
        assert post.log_evidence == pytest.approx(exact, abs=0.3)


def test_a_bad_edge_deep_in_a_chain_is_named():
    g, x = walk(30)
    g.add(Normal(x, 0.0, sd=1.0))
    g.add(Potential(lambda a, b: jnp.log(a - b), x[17], x[18]))
    with pytest.raises(ep.ModelError, match=r"between x\[17\] and x\[18\] is NaN"):
        ep.infer(g, MeshBP(np.linspace(-6, 6, 61)))


def test_values_lead_to_a_support_that_the_search_misses():
    g, x = walk(2)
    g.add(Potential(lambda x: jnp.where(abs(x - 5e4) < 0.3, 0.0, -jnp.inf), x[0]))
    with pytest.raises(ep.InferenceError, match="zero at every particle"):
        ep.infer(g, EPBP(100, seed=seeded()))
    post = ep.infer(g, EPBP(100, seed=seeded()), start={"x": 5e4 + 0.1})
    np.testing.assert_allclose(post["x"].mean, 5e4, atol=0.03)
    np.testing.assert_allclose(post["x"].sd, np.sqrt([0.03, 0.28]), rtol=0.1)


@pytest.mark.parametrize(
    ("solver", "values", "complaint"),
    [
        (EPBP(10), {"y": 1.0}, "'y'"),
        (EPBP(10), {"x": [1.0, 2.0, 3.0]}, "shape"),
        (EPBP(10), {"x": -1.0}, "positive"),
        (MeshBP([1.0, 2.0]), {"x": 1.0}, "points are fixed"),
    ],
)
def test_values_that_cannot_be_used_are_refused(solver, values, complaint):
    g = ep.FactorGraph()
    g.add(Potential(lambda x: -x, g.variable("x", 2, domain="positive")))
    with pytest.raises(ep.ModelError, match=complaint):
        ep.infer(g, solver, start=values)
