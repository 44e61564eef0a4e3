"""A user's likelihood and a user's rule, written once, on every class of model.

The likelihood is Poisson under another name, so each run has an answer to agree with that shares
neither its moments nor its rule.
"""

import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose

import epgraph as ep
from epgraph import factors as f
from epgraph import lgcp, mrf
from epgraph.solvers import EP, EPBP, Natural
from tests.combined import models


class Tally(f.Likelihood):
    def __init__(self, view, y):
        super().__init__(view, y=y)

    def log_density(self, x):
        return self.y * x - jnp.exp(x) - gammaln(self.y + 1)


class Cautious:
    calls = 0

    def update(self, family, site, cavity, moments):
        self.calls += 1
        return site + 0.7 * (family.to_natural(moments) - cavity - site)


def counts(*shape):
    return np.random.default_rng(0).poisson(2.0, shape)


def star(likelihood):
    g = ep.FactorGraph()
    x = g.variable("x", 2)
    g.add(f.Normal(x, 0.0, sd=2.0))
    g.add(likelihood(np.linspace([1, -1], [1, 1], 20) @ x, counts(20)))
    return g


def grid(likelihood):
    g = ep.FactorGraph()
    x = g.variable("x", 100)
    g.add(f.GMRF(x, lgcp.Grid(shapely.box(0, 0, 1, 1), 10).matern(1.0, 0.3)))
    g.add(likelihood(x, counts(100)))
    return g


def chain(likelihood):
    g = ep.FactorGraph()
    x = g.variable("x", 20)
    g.add(f.Normal(x[0], 0.0, sd=1.0))
    g.add(f.LinearDynamics(x, 0.9, noise_cov=0.2))
    g.add(likelihood(x, counts(20)))
    return g


def dynamic_field(likelihood):
    mesh = lgcp.Mesh(shapely.box(0, 0, 1, 1), nodes=30)
    g = ep.FactorGraph()
    x = g.variable("x", (5, len(mesh.points)))
    g.add(f.Normal(x[0], 0.0, sd=1.0))
    g.add(f.LinearDynamics(x, mesh.diffusion(0.01), noise_cov=0.2))
    g.add(likelihood(x, counts(*x.shape)))
    return g


def diffusion(likelihood):
    g = ep.FactorGraph()
    x = g.process("x", 1, 0.0, 5.0)
    g.add(f.Normal(x.at(0.0), 0.0, sd=1.0))
    g.add(f.Diffusion(x, lambda t, x: -0.5 * x, lambda t, x: jnp.eye(1)))
    g.add(likelihood(x.at([1.0, 2.5, 4.0]), counts(3, 1)))
    return g


def shards(likelihood):
    g = ep.FactorGraph()
    x = g.variable("x")
    g.add(f.Normal(x, 0.0, sd=2.0))
    g.add(f.Shards(x, likelihood, list(counts(3, 4))))
    return g


def with_a_precision(likelihood):
    g = star(likelihood)
    g.add(f.Gamma(precision := g.variable("precision", domain="positive"), 3.0, 1.0))
    g.add(f.Normal(g["x"], 0.5, precision=precision))
    return g


@pytest.mark.parametrize(
    ("model", "backbone"),
    [
        (star, "dense"),
        (grid, "sparse"),
        (chain, "chain"),
        (dynamic_field, "sliced"),
        (diffusion, "diffusion"),
        (shards, "dense"),
        (with_a_precision, "factorised"),
        (models.learned_dynamics, "learned dynamics"),
        (models.nonlinear_chain_with_intercept, "nonlinear chain"),
    ],
)
@pytest.mark.filterwarnings("ignore:the intervals of")
def test_they_run_unchanged_under_ep(model, backbone):
    options = {"tol": 1e-5, "messages": "diag" if backbone == "sliced" else "auto"}
    post = ep.infer(model(Tally), EP(rule := Cautious(), integrate=False, **options))
    built_in = ep.infer(model(f.Poisson), EP(integrate=False, **options))
    assert post.diagnostics.backbone.startswith(backbone) and rule.calls >= post.diagnostics.sweeps
    assert_allclose(post["x"].mean, built_in["x"].mean, atol=1e-4)
    assert_allclose(post["x"].sd, built_in["x"].sd, atol=1e-4)
    assert post.log_evidence == pytest.approx(built_in.log_evidence, abs=1e-4)


def test_they_run_unchanged_in_epbps_proposals():
    def fit(likelihood, rule):
        g = mrf.grid((2, 2), edge=lambda a, b: -0.5 * (a - b) ** 2)
        g.add(likelihood(g.x, 1 + counts(2, 2)))
        return ep.infer(g, EPBP(60, rule=rule))["x"]

    own, built_in = fit(Tally, rule := Cautious()), fit(f.Poisson, Natural(0.7))
    assert rule.calls
    assert_allclose([own.mean, own.sd], [built_in.mean, built_in.sd], atol=1e-6)
