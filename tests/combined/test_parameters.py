"""Unknown dynamics and scales, around backbones that could not hold them alone."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import epgraph as ep
from epgraph import factors as f
from epgraph.solvers import EP, Banded, Variational
from tests.combined import models

T = 30
Y = np.cumsum(np.random.default_rng(1).normal(size=T)) * 0.4 + np.resize([0.5, -0.5], T)
DIFFERENCE, LAG = np.eye(T)[1:], np.eye(T)[:-1]


def two_chains(noise_prior=None, second_length=T):
    g = ep.FactorGraph()
    z, x, A = g.variable("z", second_length), g.variable("x", T), g.variable("A")
    g.add(f.Normal(z[0], 0.0, sd=1.0))
    g.add(f.LinearDynamics(z, -0.9, 0.05, inputs=np.full(second_length, 0.1)))
    g.add(f.Normal(A, 0.5, sd=0.5))
    g.add(f.Normal(x[0], 0.0, sd=1.0))
    if noise_prior:
        g.add(f.Potential(noise_prior, q := g.variable("q", domain="positive")))
    g.add(f.LinearDynamics(x, A, noise_precision=q if noise_prior else 5.0))
    g.add(f.Normal(x + z[:T], Y, sd=0.3))
    return g


def coordinate_ascent(log_prior=None):
    """The same variational scheme, on dense matrices and a grid."""
    own, other = np.c_[np.eye(T), np.zeros((T, T))], np.c_[np.zeros((T, T)), np.eye(T)]
    after, before, known = DIFFERENCE @ own, LAG @ own, (DIFFERENCE + 0.9 * LAG) @ other
    fixed = (own + other).T @ (own + other) / 0.09 + known.T @ known / 0.05
    fixed[[0, T], [0, T]] += 1.0
    shift = (own + other).T @ Y / 0.09 + known.T @ np.full(T - 1, 0.1) / 0.05
    a, a_var, q, grid = 0.5, 0.0, 5.0, np.exp(np.linspace(-5, 8, 4001))
    for _ in range(2000):
        step = after - a * before
        cov = np.linalg.inv(fixed + q * (step.T @ step + a_var * before.T @ before))
        mean = cov @ shift
        second = cov + np.outer(mean, mean)
        xx, xy, yy = (
            np.sum(u @ second * v) for u, v in ((before, before), (after, before), (after, after))
        )
        a_var = 1 / (4 + q * xx)
        a = a_var * (2 + q * xy)
        if log_prior:
            squares = yy - 2 * a * xy + (a**2 + a_var) * xx
            log_q = log_prior(grid) + (T + 1) / 2 * np.log(grid) - grid * squares / 2
            q = np.average(grid, weights=np.exp(log_q - log_q.max()))
    return mean, np.sqrt(cov.diagonal()), a, a_var**0.5, q


def penalised_complexity(q, xp=jnp):
    return np.log(1.5) - 1.5 * xp.log(q) - 3.0 / xp.sqrt(q)


@pytest.mark.parametrize("unknown_noise", [False, True])
@pytest.mark.filterwarnings("ignore:the intervals of")
def test_learning_beside_a_known_chain_is_coordinate_ascent(unknown_noise):
    prior = penalised_complexity if unknown_noise else None
    mean, sd, a, a_sd, q = coordinate_ascent(prior and (lambda q: prior(q, np)))
    evidences = []
    for g, solver in [
        (two_chains(prior), EP(integrate=False, tol=1e-7)),
        (two_chains(prior), EP(integrate=False, tol=1e-7, messages=Banded(1))),
        (two_chains(prior), Variational(tol=1e-7)),
        (two_chains(prior, T + 3), EP(integrate=False, tol=1e-7)),
    ]:
        post = ep.infer(g, solver)
        both = post[ep.concatenate([g["x"], g["z"][:T]])]
        assert_allclose([both.mean, both.sd], [mean, sd], atol=1e-5)
        assert (post["A"].mean, post["A"].sd) == pytest.approx((a, a_sd), abs=1e-5)
        assert not prior or post["q"].mean == pytest.approx(q, rel=1e-4)
        evidences.append(post.log_evidence)
    assert np.ptp(evidences) < 1e-5


def test_the_bound_is_just_below_the_evidence_when_the_noise_is_well_known():
    def graph(precision=None):
        g = ep.FactorGraph()
        x = g.variable("x", T)
        if precision is None:
            g.add(f.Gamma(precision := g.variable("q", domain="positive"), 400.0, 100.0))
        g.add(f.Normal(x[0], 0.0, sd=1.0))
        g.add(f.LinearDynamics(x, 0.9, noise_precision=2 * precision))
        g.add(f.Normal(x, Y, precision=3 * precision))
        return g

    grid = np.linspace(2.8, 5.2, 49)
    values = np.exp([ep.infer(graph(q)).log_evidence for q in grid])
    exact = np.log(np.trapezoid(values * stats.gamma.pdf(grid, 400, scale=0.01), grid))
    assert exact - 0.03 < ep.infer(graph(), Variational()).log_evidence < exact


def observed(dynamics):
    """One Ornstein-Uhlenbeck model with an unknown observation precision, in several spellings."""
    g, decay = ep.FactorGraph(), np.exp(-0.5)
    if dynamics == "diffusion":
        g.add(f.Diffusion(g.process("x", 1, 0, 7), lambda t, x: -0.5 * x, 1.0))
        x = g["x"].at(np.arange(8))[:, 0]
    else:
        x = g.variable("x", 8)
        linear = f.LinearDynamics(x, decay, 1 - decay**2)
        g.add(
            linear
            if dynamics == "linear"
            else f.NonlinearDynamics(x, lambda t, x: decay * x, 1 - decay**2)
        )
    g.add(f.Normal(g["x"].at(0) if g.processes else x[0], 0.0, sd=1.0))
    g.add(f.Gamma(tau := g.variable("tau", domain="positive"), 6.0, 2.0))
    g.add(f.Normal(x, models.READINGS, precision=tau))
    return g, x


@pytest.mark.parametrize("solver", [EP, Variational])
@pytest.mark.parametrize("dynamics", ["diffusion", "nonlinear"])
def test_an_unknown_precision_wraps_any_dynamics(dynamics, solver, tmp_path):
    (g, x), (plain, states) = observed(dynamics), observed("linear")
    ep.infer(g, solver(tol=1e-6)).save(tmp_path / "fit.nc")
    post, dense = ep.load(tmp_path / "fit.nc"), ep.infer(plain, solver(tol=1e-6, backbone="dense"))
    assert_allclose([post[x].mean, post[x].sd], [dense[states].mean, dense[states].sd], atol=1e-4)
    assert post["tau"].mean == pytest.approx(dense["tau"].mean, rel=1e-4)
    assert post.log_evidence == pytest.approx(dense.log_evidence, abs=1e-4)
    assert set(post.sample(2)) == {"x", "tau"} and np.isfinite(post["x"].mean).all()


@pytest.mark.parametrize("schedule", ["auto", "parallel", "asynchronous"])
def test_diagonal_messages_to_shards_are_those_to_whole_factors(schedule):
    def gaussian(view, y):
        return f.Normal(view, y, sd=1.0)

    g = ep.FactorGraph()
    x = g.variable("x", 2)
    g.add(f.Normal(x, 0.0, sd=1.0))
    for k in range(2):
        rows = models.DESIGN[k::2]
        g.add(
            f.JointPotential(
                lambda x, B, y: -jnp.sum((B @ x - y) ** 2) / 2,
                x,
                data=(rows, 1.0 * models.COUNTS[k::2]),
            )
        )
    whole = ep.infer(g, EP(messages="diag", tol=1e-7))
    post = ep.infer(models.shards(gaussian), EP(messages="diag", schedule=schedule, tol=1e-7))
    assert_allclose(post["x"].mean, ep.infer(models.regression(gaussian))["x"].mean, atol=1e-5)
    assert_allclose(post["x"].sd, whole["x"].sd, atol=1e-5)
    assert post.log_evidence == pytest.approx(whole.log_evidence - 4 * np.log(2 * np.pi), abs=1e-5)
