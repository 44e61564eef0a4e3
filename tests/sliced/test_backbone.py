from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import epgraph as ep
from benchmarks import space_time
from epgraph import lgcp
from epgraph.factors import (
    GMRF,
    Bernoulli,
    JointPotential,
    Laplace,
    LinearDynamics,
    Normal,
    Poisson,
    StudentT,
)
from epgraph.solvers import EP, Banded, Chordal
from tests.sliced.models import STRUCTURES, counts, dense, field, fit, ring, smooth

SCHEDULES = ["parallel", "static", "sequential", "greedy"]


def assert_same(post, other, tol):
    for name in post:
        assert_allclose(post[name].mean, other[name].mean, atol=tol, rtol=0)
        assert_allclose(post[name].sd, other[name].sd, atol=tol, rtol=0)
    assert post.log_evidence == pytest.approx(other.log_evidence, abs=10 * tol)


@pytest.mark.parametrize("messages", ["full", Banded(7)], ids=str)
@pytest.mark.parametrize("noise", [2.0, smooth(8)], ids=["independent", "correlated"])
def test_unrestricted_messages_equal_the_kalman_backbone(messages, noise):
    g, x = field(noise=noise, inputs=np.sin(np.arange(6.0)), B=np.linspace(-1, 1, 8))
    g.add(Poisson(x, counts(x.shape)))
    assert_same(fit(g, messages, tol=1e-10), ep.infer(g, EP(backbone="chain", tol=1e-10)), 1e-8)


@pytest.mark.parametrize("messages", STRUCTURES, ids=str)
def test_gaussian_data_give_exact_means(messages):
    g, x = field(noise=smooth(8, 3.0))
    g.add(Normal(x, counts(x.shape), sd=0.7))
    assert_allclose(ep.infer(g, EP(messages=messages))["x"].mean, dense(g)["x"].mean, atol=1e-9)


def test_diagonal_messages_reach_the_published_fixed_point():
    """The paper's own iteration, written out on dense matrices."""
    steps, n = 5, 6
    g, x = field(steps, n)
    g.add(Normal(x, 0.0, precision=0.5))
    A, forward, backward = ring(n).toarray(), np.zeros((steps, n)), np.zeros((steps, n))
    step = 2.0 * np.c_[-A, np.eye(n)].T @ np.c_[-A, np.eye(n)] + 0.5 * np.eye(2 * n)
    for t in list(range(steps - 1)) * 200:
        pair = step + np.diag(np.r_[forward[t], backward[t + 1]])
        pair[:n, :n] += smooth(n).toarray() * (t == 0)
        variance = np.diag(np.linalg.inv(pair))
        forward[t + 1] = 1 / variance[n:] - 0.5 - backward[t + 1]
        backward[t] = 1 / variance[:n] - 0.5 - forward[t]
    assert_allclose(fit(g, "diag")["x"].var, 1 / (forward + backward + 0.5), rtol=1e-7)


def test_divergence_falls_with_bandwidth_to_zero():
    rng = np.random.default_rng(0)
    g = space_time.line(rng, neighbours=2, smoothness=0, n=16, steps=12).with_readings(rng)
    exact = fit(g, "full")
    scores = [space_time.symmetric_kl(fit(g, Banded(k)), exact) for k in (0, 1, 2, 4, 8, 15)]
    assert all(wider < narrower for narrower, wider in pairwise(scores))
    assert scores[-1] < 1e-16 < 1e-3 < scores[0]


@pytest.mark.parametrize("messages", ["diag", "chordal", "full"])
def test_all_schedules_reach_one_fixed_point(messages):
    g, x = field(steps=12)
    g.add(Poisson(x, counts(x.shape)))
    posts = {schedule: fit(g, messages, schedule=schedule, tol=1e-7) for schedule in SCHEDULES}
    for post in posts.values():
        assert_same(post, posts["parallel"], 1e-6)
    updates = {schedule: post.diagnostics.slice_updates for schedule, post in posts.items()}
    assert updates["greedy"] < updates["sequential"]


@pytest.mark.parametrize("threads", ["2", "3", "5"])
def test_blocks_on_threads_reach_the_same_point(threads, monkeypatch):
    g, x = field(steps=42, n=300, A=ring(300, 0.9, 0.02))
    g.add(Poisson(x, counts(x.shape)))
    monkeypatch.setenv("EPGRAPH_THREADS", "1")
    alone = fit(g, "diag", tol=1e-5)
    monkeypatch.setenv("EPGRAPH_THREADS", threads)
    assert_same(fit(g, "diag", tol=1e-5), alone, 2e-5)


def test_the_shortcut_is_taken_only_where_it_is_sure():
    def run(passed, tol):
        g, x = field(steps=10, n=400, A=ring(400, 0.95 - passed, passed))
        g.add(Poisson(x, counts(x.shape), exposure=0.3))
        return fit(g, "diag", tol=tol)

    quick, exact = run(0.02, 1e-3), run(0.02, 1e-10)
    # Only the first pair, which holds the correlated prior, is factorised: twice a pass.
    run_of = quick.diagnostics
    assert run_of.slice_updates - run_of.shortcuts == 2 * (run_of.sweeps + 1)
    assert_allclose(quick["x"].sd, exact["x"].sd, rtol=1e-3)
    assert np.abs((quick["x"].mean - exact["x"].mean) / exact["x"].sd).max() < 1e-3
    for view in (lambda x: x.sum(axis=1), lambda x: x[:, 1:9] - x[:, :8]):
        sds = [post[view(post.graph["x"])].sd for post in (quick, exact)]
        assert_allclose(*sds, rtol=2e-3)
    assert run(0.6, 1e-9).diagnostics.shortcuts == 0


@pytest.mark.parametrize("w", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("messages", ["diag", "chordal"])
def test_a_strongly_coupled_rotation_converges_and_is_calibrated(w, messages):
    rng = np.random.default_rng(0)
    model = space_time.rotating(rng, 55, w, variance=2.0, steps=30)
    post = ep.infer(model.with_counts(rng), EP(messages=messages))
    assert post.converged and not post.diagnostics.repairs
    assert space_time.quantile_error(post, model.path) < 0.08


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.filterwarnings("ignore:diag messages between time slices")
def test_empty_weeks_and_a_thousand_events_at_one_node(schedule):
    y = np.zeros((30, 20))
    y[14, 3] = 1000
    g, x = field(30, 20, A=ring(20, 0.9, 0.1), noise=5.0)
    g.add(Poisson(x, y, exposure=0.01))
    post, exact = ep.infer(g, EP(messages="diag", schedule=schedule)), dense(g)["x"]
    assert post.converged
    assert np.abs((post["x"].mean - exact.mean) / exact.sd).max() < 0.1


def test_a_graded_mesh_converges_with_defaults():
    rng = np.random.default_rng(0)
    mesh = lgcp.Mesh((0, 0, 1, 1), nodes=120, density=lambda xy: np.exp(-6 * xy[:, 0]))
    g, x = field(12, mesh.size, A=mesh.diffusion(1e-3), noise=5.0)
    g.add(Poisson(x, rng.poisson(200 * mesh.weights, x.shape), exposure=200 * mesh.weights))
    post, exact = ep.infer(g, EP(messages="diag")), fit(g, "full", tol=1e-4)["x"]
    assert post.converged
    assert np.abs((post["x"].mean - exact.mean) / exact.sd).max() < 0.1


def mixed_graph(seed):
    """Sites and Gaussian factors on views of several states, with fixed effects."""
    rng = np.random.default_rng(seed)
    steps, n = rng.integers(2, 6), rng.integers(3, 7)
    g, x = field(steps, n, noise=smooth(n, rng.random()))
    beta = g.variable("beta", 2)
    basis = sparse.random_array((4, n), density=0.5, rng=rng)
    g.add(Normal(beta, 0.0, sd=3.0))
    g.add(Laplace(beta[1], 0.0, scale=2.0))
    effects = (rng.normal(size=(steps * 4, 2)) @ beta).reshape(steps, 4)
    g.add(Poisson(x @ basis.T + effects - 1, counts((steps, 4), seed)))
    g.add(Bernoulli(x[-1] + beta[0], rng.integers(0, 2, n), link="probit"))
    g.add(Normal(x[1].sum(), 0.0, sd=0.1))
    return g


@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from(SCHEDULES), st.sampled_from(["full", Banded(6)]))
def test_views_and_fixed_effects_equal_the_dense_backbone(seed, schedule, messages):
    g = mixed_graph(seed)
    assert_same(fit(g, messages, schedule=schedule), dense(g), 1e-7)


@pytest.mark.parametrize("messages", ["diag", "tree", "chordal"])
def test_fixed_effects_keep_their_exact_variance_under_restricted_messages(messages):
    rng = np.random.default_rng(0)
    g, x = field(steps=10)
    beta = g.variable("beta", 2)
    g.add(Normal(beta, 0.0, sd=100.0))
    g.add(Normal(x + beta[0] + beta[1] * rng.normal(size=8), counts(x.shape), sd=0.5))
    post, exact = fit(g, messages), dense(g)
    assert_allclose(post["beta"].cov, exact["beta"].cov, rtol=1e-7)
    assert_allclose(post["x"].mean, exact["x"].mean, atol=1e-8)
    assert_allclose(post["x"].sd, exact["x"].sd, rtol=0.02)


def test_dynamics_about_an_unknown_level():
    g = ep.FactorGraph()
    x, level = g.variable("x", (5, 6)), g.variable("level")
    g.add(Normal(level, 1.0, sd=2.0))
    g.add(Normal(x[:, 0], 0.0, sd=1.0))
    g.add(LinearDynamics(x.T - level - 0.5, ring(5), noise_cov=0.3))
    g.add(Poisson(x, counts(x.shape)))
    assert_same(fit(g, "full"), dense(g), 1e-8)


@pytest.mark.parametrize("schedule", ["parallel", "sequential"])
def test_a_site_on_a_vector(schedule):
    g, x = field(4, 5)
    for t in (0, 2):
        g.add(JointPotential(lambda v: -0.1 * (v[0] - v[1]) ** 4 + v[0], x[t, [0, 3]]))
    assert_same(fit(g, "full", schedule=schedule, tol=1e-7), dense(g), 1e-5)


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_negative_sites(schedule):
    rng = np.random.default_rng(3)
    g, x = field()
    g.add(StudentT(x, rng.standard_t(2, x.shape), df=4, scale=0.7))
    post = fit(g, "full", schedule=schedule, tol=1e-6)
    assert (post.state["groups"][0]["site"][0] < 0).any()
    assert_same(post, dense(g), 1e-4)
    assert_allclose(fit(g, "chordal", schedule=schedule)["x"].sd, post["x"].sd, rtol=0.02)


def test_a_large_mean_costs_no_accuracy():
    def sds_and_means(level):
        g = ep.FactorGraph()
        x = g.variable("x", (6, 8))
        g.add(Normal(x[0], level, sd=1.0))
        g.add(LinearDynamics(x, ring(8, 0.5, 0.5), noise_cov=0.5))
        g.add(Normal(x, level + counts(x.shape), sd=1.0))
        post = ep.infer(g, EP(messages="diag"))
        return np.r_[post["x"].mean.ravel() - level, post.log_evidence]

    assert_allclose(sds_and_means(1e9), sds_and_means(0.0), atol=1e-4)


@pytest.mark.filterwarnings("ignore:tree messages between time slices")
@pytest.mark.slow
def test_a_very_smooth_noise_does_not_stall_the_means():
    g, x = field(20, 60, noise=smooth(60, 1e5))
    g.add(Normal(x[::3, ::7], 1.0, sd=0.1))
    assert_allclose(fit(g, "tree", tol=1e-3)["x"].mean, dense(g)["x"].mean, atol=1e-6)


@pytest.mark.parametrize(
    ("steps", "n", "taken"), [(5, 100, "full"), (4, 2000, "chordal"), (40, 2000, "diag")]
)
def test_auto_takes_the_best_that_is_affordable(steps, n, taken):
    g = ep.FactorGraph()
    x = g.variable("x", (steps, n))
    g.add(Normal(x[0], 0.0, sd=1.0))
    g.add(LinearDynamics(x, ring(n, 0.9, 0.02), noise_cov=1.0))
    assert ep.infer(g).diagnostics.messages == taken


def spoilt(how):
    g, x = field()
    how(g, x)
    return g


@pytest.mark.parametrize(
    ("how", "complaint"),
    [
        (lambda g, x: g.add(Normal(x[:, 0].sum(), 0.0, sd=1.0)), "joins slices 0 and 6.*full"),
        (lambda g, x: g.add(Poisson(x[2] + x[3], 1.0)), r"Poisson#2\(x\) joins slices 2 and 3"),
        (lambda g, x: g.add(GMRF(g.variable("u", 400), smooth(400))), "400 in 'u'.*full"),
        (lambda g, x: g.add(LinearDynamics(x, 0.5, 1.0)), "two chains.*block-diagonal"),
        (lambda g, x: g.add(Normal(x + g.variable("b", 2).sum(), 0.0, sd=1)), "constrains 'b'"),
    ],
)
def test_what_cannot_be_sliced_is_refused_with_the_way_out(how, complaint):
    with pytest.raises(ep.ModelError, match=complaint):
        ep.infer(spoilt(how), EP(messages="diag"))


@pytest.mark.parametrize("messages", ["diag", "chordal", "full"])
def test_a_field_without_a_prior_is_refused(messages):
    g = ep.FactorGraph()
    g.add(LinearDynamics(g.variable("x", (5, 6)), ring(6), noise_cov=1.0))
    with pytest.raises(ep.ModelError, match="nothing constrains 'x"):
        fit(g, messages)


def test_bad_structures_and_sizes_are_refused(monkeypatch):
    for make in (lambda: Chordal("metis"), lambda: Banded(-1), lambda: Banded(1.5)):
        with pytest.raises(ep.ModelError, match=r"ordering|bandwidth"):
            make()
    g, _ = field(steps=3, n=1000)
    with pytest.raises(ep.ModelError, match="is not one of"):
        ep.infer(g, EP(messages=3))
    monkeypatch.setenv("EPGRAPH_MEMORY_GB", "0.05")
    with pytest.raises(ep.ModelError, match=r'GB.*"tree" or "diag"'):
        ep.infer(g, EP(messages=Banded(500)))
