"""ADF on a chain with static variables, and on a field under restricted messages."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import epgraph as ep
from epgraph import factors as f
from epgraph.solvers import ADF, EP, Banded, one_step_ahead
from tests.combined import models

Y = np.random.default_rng(0).normal(1.0, 1.0, (6, 3))
COUPLED = sp.diags_array([0.2, 0.5, 0.2], offsets=[-1, 0, 1], shape=(3, 3))


class Noisy(f.Likelihood):
    """Gaussian, but held as sites, so that one pass is exact."""

    def log_density(self, x):
        return -0.5 * (x - self.y) ** 2 - 0.5 * np.log(2 * np.pi)


def field(until=6, A=COUPLED, intercept=True):
    g, y = ep.FactorGraph(), np.where(np.arange(6)[:, None] < until, Y, np.nan)
    x = seen = g.variable("x", (6, 3))
    g.add(f.Normal(x[0], 0.0, sd=1.0))
    g.add(f.LinearDynamics(x, A, 0.3, inputs=np.full((5, 3), 0.1)))
    if intercept:
        g.add(f.Normal(level := g.variable("level"), 0.0, sd=2.0))
        seen = x + level
    g.add(Noisy(seen[:, :2], y=y[:, :2]))
    g.add(f.Normal(seen[:, 2], y[:, 2], sd=0.5))
    return g


@pytest.mark.parametrize(
    ("messages", "A"), [("auto", COUPLED), (Banded(2), COUPLED), ("diag", 0.8 * sp.eye_array(3))]
)
def test_each_step_is_the_dense_fit_of_the_data_so_far(messages, A, tmp_path):
    ep.infer(field(A=A), ADF(messages=messages)).save(tmp_path / "filtered.nc")
    post = ep.load(tmp_path / "filtered.nc")
    for t in range(6):
        exact = ep.infer(field(t + 1, A), EP(backbone="dense"))
        ours, theirs = (p[p.graph["x"][t] + p.graph["level"]] for p in (post, exact))
        assert_allclose(ours.mean, theirs.mean, atol=1e-4)
        assert_allclose(ours.cov, theirs.cov, atol=1e-4)
        assert_allclose(post["x"].sd[t], exact["x"].sd[t], atol=1e-4)
    assert post["level"].sd == pytest.approx(exact["level"].sd, abs=1e-4)
    assert post.log_evidence == pytest.approx(exact.log_evidence, abs=1e-4)
    smoothed = ep.infer(field(A=A), ADF(smooth=True, messages=messages))
    assert_allclose(smoothed["x"].mean, exact["x"].mean, atol=1e-3)
    assert_allclose(smoothed["x"].sd, exact["x"].sd, atol=1e-3)
    for question in lambda: post["x"].cov, lambda: post.sample(2):
        with pytest.raises(ep.ModelError, match="smooth=True"):
            question()


def test_diagonal_filtering_is_that_of_one_step_ahead_and_near_the_full_one():
    g = models.dynamic_field()
    post, steps = ep.infer(g, ADF(messages="diag")), one_step_ahead(g, EP(messages="diag"))
    assert_allclose(post["x"].mean, steps.filtered_mean)
    assert post.log_evidence == pytest.approx(steps.log_probability.sum())
    full = ep.infer(g, ADF())["x"]
    assert np.abs((post["x"].mean - full.mean) / full.sd).max() < 0.05


def test_a_static_variable_needs_a_prior_to_be_filtered():
    g = field()
    del g.factors[2:]
    g.add(Noisy(g["x"][1:] + g["level"], y=Y[1:]))
    with pytest.raises(ep.ModelError, match="prior"):
        ep.infer(g, ADF())


@pytest.mark.parametrize(
    "solver",
    [ADF(), ADF(messages="diag"), EP(backbone="chain"), EP(messages="diag"), "time blocks"],
)
def test_dynamics_on_a_multiple_of_a_variable_keep_the_evidence(solver):
    g = ep.FactorGraph()
    x = g.variable("x", 6)
    g.add(f.Normal(x[0], 0.0, sd=1.0))
    g.add(f.LinearDynamics(3 * x, 0.8, 0.5))
    g.add(f.Normal(x, Y[:, 0], sd=0.7))
    with ThreadPoolExecutor(2) as pool:
        post = ep.infer(g, EP(executor=pool, tol=1e-8) if solver == "time blocks" else solver)
    assert post.log_evidence == pytest.approx(ep.infer(g, EP(backbone="dense")).log_evidence)
