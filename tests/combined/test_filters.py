"""ADF on a chain with static variables, and on a field under restricted messages."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import epgraph as ep
from epgraph import factors as f
from epgraph.solvers import ADF, EP, Banded, one_step_ahead, with_learned_dynamics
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


@pytest.mark.parametrize(
    ("messages", "words"),
    [("diag", "proper prior.*use EP"), ("chordal", "'tau' is not one: use messages='full'")],
)
def test_restricted_filters_say_why_they_cannot_carry_a_positive_variable(messages, words):
    g = field()
    g.add(f.Gamma(tau := g.variable("tau", domain="positive"), 2.0, 1.0))
    g.add(f.Normal(g["x"], Y, precision=tau))
    with pytest.raises(ep.ModelError, match=words):
        ep.infer(g, ADF(messages=messages))


def test_the_chain_without_noise_is_the_one_named():
    g = field()
    g.add(f.Normal((trend := g.variable("trend", 6))[0], 0.0, sd=1.0))
    g.add(f.LinearDynamics(trend, 1.0, noise_cov=0.0))
    with pytest.raises(ep.ModelError, match=r"noise of LinearDynamics#\d\(trend\) is singular"):
        one_step_ahead(g)


@pytest.mark.filterwarnings("ignore:the intervals of")
def test_a_graph_with_learned_dynamics_is_read_by_the_old_variables():
    post = ep.infer(g := models.learned_dynamics())
    fixed = ep.infer(with_learned_dynamics(post), ADF(smooth=True))
    assert_allclose(fixed[g["x"]].mean, post["x"].mean, atol=0.25 * post["x"].sd.min())


def test_repairs_within_a_shard_that_settles_do_not_spoil_the_pass():
    rng = np.random.default_rng(2)
    X = rng.normal(size=(300, 3))
    X[:, 1] += 2 * X[:, 0]
    y = rng.logistic(size=300) < X @ [1, -1, 0.5]
    g = ep.FactorGraph()
    g.add(f.Normal(w := g.variable("w", 3), 0.0, sd=3.0))
    parts = list(zip(np.split(X, 3), np.split(y, 3), strict=True))
    g.add(f.Shards(w, lambda w, part: f.Bernoulli(part[0] @ w, part[1]), parts))
    post = ep.infer(g, ADF(messages="diag"))
    assert post.converged
    assert post.log_evidence is not None


def test_a_pass_that_skips_an_update_says_so():
    class Unmatchable(f.Likelihood):
        def log_density(self, x):
            return -(x**2)

        def moments(self, mean, var):
            return np.zeros_like(mean), mean, np.zeros_like(var)

    g = ep.FactorGraph()
    g.add(f.Normal(x := g.variable("x"), 0.0, sd=1.0))
    g.add(Unmatchable(x))
    with pytest.warns(ep.ConvergenceWarning, match="ADF had to skip.*Unmatchable"):
        assert not ep.infer(g, ADF()).converged


def test_smoothing_does_without_time_order_where_a_static_variable_has_no_prior():
    g = ep.FactorGraph()
    x, level = g.variable("x", 6), g.variable("level")
    g.add(f.Normal(x[0], 0.0, sd=1.0))
    g.add(f.LinearDynamics(x, 0.8, 0.5))
    g.add(f.Normal(x[1:] + level, Y[1:, 0], sd=0.7))
    exact = ep.infer(g, EP(backbone="dense"))["level"]
    assert ep.infer(g, ADF(smooth=True))["level"].sd == pytest.approx(exact.sd)
