"""Each mistake with labels, gates and their priors is named."""

from types import SimpleNamespace

import numpy as np
import pytest

import epgraph as ep
from epgraph import factors as f


def solved(m, *factors):
    for factor in (
        f.Normal(m.x, 0.0, sd=1.0),
        f.Dirichlet(m.p, 1.0),
        f.Categorical(m.z, m.p),
        *factors,
    ):
        m.g.add(factor)
    return ep.infer(m.g)


def huge_table(m):
    z, p = m.g.variable("many", 10**6, domain=10**6), m.g.variable("wide", 10**6, "simplex")
    return solved(m, f.Categorical(z, p))


def selection_among_many(m):
    b, z = m.g.variable("b", 30), m.g.variable("used", 30, domain=2)
    return solved(m, f.Normal(b, 0.0, sd=1.0), f.Normal(np.ones((2, 30)) @ (b * z), 1.0, sd=1.0))


def contradiction(_):
    g = ep.FactorGraph()
    z = g.variable("z", domain=2)
    g.add(f.Categorical(z, [1.0, 0.0]))
    g.add(f.Categorical(1, np.choose(z, np.eye(2))))
    return ep.infer(g)


MISTAKES = {
    "from 0 to 2, but entry 1 is 3": lambda m: f.Categorical([0, 3, 1], m.p),
    "entry 1 is -1": lambda m: f.Categorical([0, -1], m.p),
    "entry 0 is 0.5": lambda m: f.Categorical([0.5, 1], m.p),
    "must sum to one, but it is 0.9": lambda m: f.Categorical(m.z, [0.3, 0.3, 0.3]),
    "must not be negative": lambda m: f.Categorical(m.z, [-0.2, 0.6, 0.6]),
    "'z' has 3 states": lambda m: f.Categorical(m.z, [0.5, 0.5]),
    "for all values of 'x'": lambda m: f.Categorical(m.z, m.x),
    "chooses its own probabilities": lambda m: f.Categorical(m.z, np.choose(m.z, np.eye(3))),
    "z must be labels": lambda m: f.Categorical(m.x, m.p),
    "exactly one of p and logits": lambda m: f.Categorical(m.z),
    "link must be 'logit' or 'identity'": lambda m: f.Bernoulli(m.x[0], m.z, "probit"),
    "Gate: z must be .*view of x": lambda m: f.Gate(m.x[0], 1, f.Normal(m.x, 0.0, sd=1.0)),
    "states 0 to 2, not 3": lambda m: f.Gate(m.z[0], 3, f.Normal(m.x, 0.0, sd=1.0)),
    r"z has shape \(5,\)": lambda m: f.Gate(m.z, 1, f.Normal(m.x, 0.0, sd=1.0)),
    "instead of g.add": lambda m: f.Gate(m.z[0], 1, m.g.add(f.Normal(m.x, 0.0, sd=1.0))),
    "domain='simplex'": lambda m: f.Dirichlet(m.x, 1.0),
    "alpha must be positive, but entry 1": lambda m: f.Dirichlet(m.p, [1, 0, 1]),
    "domain='covariance'": lambda m: f.Wishart(m.g.variable("L", (2, 2)), 3, 1.0),
    "df must be above 1": lambda m: f.Wishart(m.g.variable("L", (2, 2), "covariance"), 1, 1.0),
    "positive definite": lambda m: f.Wishart(
        m.g.variable("L", (2, 2), "covariance"), 3, [[1, 2], [2, 1]]
    ),
    "as many states as the axis has entries, 2": lambda m: m.x[:2][m.z],
    r"np.choose\(z, table\)": lambda m: np.ones(3)[m.z],
    "row 1 is NaN only in part": lambda m: f.MultivariateNormal(
        m.g.variable("mu", (3, 2))[m.z[:2]], [[0.0, 0.0], [1.0, np.nan]], np.eye(2)
    ),
    "labels of 1,000,000 states, in .*'many'": huge_table,
    "depends on several labels, and they have over 4,096": selection_among_many,
    "no states? of 'z'": contradiction,
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    g = ep.FactorGraph()
    z, x, p = g.variable("z", 5, domain=3), g.variable("x", 3), g.variable("p", 3, "simplex")
    with pytest.raises((ep.ModelError, ep.DataError, ep.InferenceError), match=message):
        MISTAKES[message](SimpleNamespace(g=g, z=z, x=x, p=p))
