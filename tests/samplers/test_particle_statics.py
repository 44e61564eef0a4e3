"""Particle methods on chains with static variables, and on factors of a user's own."""

import re
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import epgraph as ep
from epgraph import kinetics
from epgraph.errors import AccuracyWarning
from epgraph.factors import (
    Diffusion,
    LinearDynamics,
    NonlinearDynamics,
    Normal,
    PathLoss,
    Poisson,
    Reactions,
)
from epgraph.factors.noise import Noise
from epgraph.factors.transition import Transition
from epgraph.graph import Factor
from epgraph.solvers import EPBP, ParticleFilter, ParticleSmoother
from tests.samplers.models import assert_close, condition
from tests.seeds import seeded

pytestmark = pytest.mark.filterwarnings("error::epgraph.errors.AccuracyWarning")

T = 6
LAGS = np.abs(np.arange(T) - np.arange(T)[:, None])
Y = 1 + np.random.default_rng(0).normal(size=T)
DESIGN = np.c_[np.ones(T), np.linspace(-1, 1, T)]


def stationary(g, states, a):
    """Unit variance, and the covariance a^lag."""
    g.add(Normal(states[0], 0.0, sd=1.0))
    g.add(LinearDynamics(states, a, noise_cov=1 - a**2))


def regression(form="added"):
    """y = x + DESIGN w + noise, and the exact answer for (the signal, w) given the first few y."""
    g = ep.FactorGraph()
    x, w = g.variable("x", T), g.variable("w", 2)
    g.add(Normal(w, 0.5, sd=1.0))
    signal = x + DESIGN @ w if form == "added" else x
    stationary(g, signal - DESIGN @ w, 0.7)
    g.add(Normal(signal, Y, sd=1.0))
    cov = np.block([[0.7**LAGS + DESIGN @ DESIGN.T, DESIGN], [DESIGN.T, np.eye(2)]])
    mean = 0.5 * np.r_[DESIGN.sum(axis=1), 1, 1]
    return g, signal, lambda seen=T: condition(mean, cov, np.arange(seen), Y[:seen], 1.0)


@pytest.mark.parametrize("proposal", ["bootstrap", "guided"])
@pytest.mark.parametrize("form", ["added", "level"])
def test_the_filter_reads_statics_at_the_step_beside_them_or_else_at_the_last(form, proposal):
    g, signal, exact = regression(form)
    post = ep.infer(g, ParticleFilter(200_000, seeded(0), proposal=proposal))
    mean, cov, evidence = exact()
    assert_close(post["w"], mean[T:], np.sqrt(cov.diagonal()[T:]), 0.03)
    assert post.log_evidence == pytest.approx(evidence, abs=0.03)
    mean, var = np.array([(exact(t + 1)[0][t], exact(t + 1)[1][t, t]) for t in range(T)]).T
    assert_close(post[signal], mean, np.sqrt(var), 0.03)


@pytest.mark.parametrize("method", ["ffbs", "genealogy"])
@pytest.mark.parametrize("form", ["added", "level"])
def test_smoothers_match_a_regression_with_correlated_errors(form, method, tmp_path):
    g, signal, exact = regression(form)
    post = ep.infer(g, ParticleSmoother(20_000, method, seed=seeded(0)))
    mean, cov, _ = exact()
    both = np.concatenate([signal, g["w"]])
    assert_close(post[both], mean, np.sqrt(cov.diagonal()), 0.1)
    assert_allclose(post[both].cov, cov, atol=0.06)
    draws = post.sample(10_000, 0)
    signals = draws["x"] + (draws["w"] @ DESIGN.T if form == "added" else 0)
    assert_allclose(np.cov(np.c_[signals, draws["w"]].T), cov, atol=0.06)

    post.save(tmp_path / "statics.nc")
    loaded = ep.load(tmp_path / "statics.nc")
    for name in "xw":
        assert_array_equal(loaded[name].quantile(0.3), post[name].quantile(0.3))
        assert_array_equal(loaded.sample(10_000, 0)[name], draws[name])


@pytest.mark.parametrize("linear", [True, False])
def test_two_chains_one_of_them_scaled(linear):
    g = ep.FactorGraph()
    x, z = g.variable("x", T), g.variable("z", T)
    stationary(g, 2 * x - 1, 0.7)
    g.add(Normal(z[0], 0.0, sd=1.0))
    g.add(
        LinearDynamics(z, -0.5, 0.75) if linear else NonlinearDynamics(z, lambda t, z: -z / 2, 0.75)
    )
    g.add(Normal(x + z, Y, sd=1.0))
    own = 0.7**LAGS / 4
    cov = np.block([[own + (-0.5) ** LAGS, own], [own, own]])
    mean, cov, evidence = condition(np.full(2 * T, 0.5), cov, np.arange(T), Y, 1.0)
    post = ep.infer(g, ParticleSmoother(30_000, "genealogy", seed=seeded(0)))
    assert_close(post[np.concatenate([x + z, x])], mean, np.sqrt(cov.diagonal()), 0.07)
    # The factors are a density of 2x, so they integrate over x to 2^−T.
    assert post.log_evidence == pytest.approx(evidence - T * np.log(2), abs=0.06)


def counts(steps, sd):
    g = ep.FactorGraph()
    x, b = g.variable("x", steps), g.variable("b")
    g.add(Normal(b, 0.0, sd=sd))
    stationary(g, x, 0.5)
    g.add(Poisson(0.5 * x + b, np.random.default_rng(0).poisson(4, steps)))
    return g


@pytest.mark.parametrize("solver", [ParticleFilter, ParticleSmoother])
def test_too_few_static_values_are_reported_with_a_remedy_that_works(solver):
    g = counts(12, 3.0)
    with pytest.warns(AccuracyWarning, match="too few distinct values of the static 'b'") as said:
        assert not ep.infer(g, solver(1000, seed=seeded(0))).converged
    needed = re.search(r"Use ([\d,]+) particles", str(said[0].message))[1]
    post, fit = ep.infer(g, solver(int(needed.replace(",", "")), seed=seeded(1))), ep.infer(g)
    assert post.converged
    assert_close(post["b"], fit["b"].mean, fit["b"].sd, 0.25)


def test_ffbs_agrees_with_ep_and_keeps_more_particles_than_the_ancestors():
    g = counts(12, 1.0)
    ffbs, ancestors = (
        ep.infer(g, ParticleSmoother(40_000, m, seed=seeded(0))) for m in ("ffbs", "genealogy")
    )
    fit = ep.infer(g)
    for view in g["x"], g["b"], 0.5 * g["x"] + g["b"]:
        assert_close(ffbs[view], fit[view].mean, fit[view].sd, 0.12)
    assert (ffbs.diagnostics.ess / ancestors.diagnostics.ess).max() > 1.5
    assert ffbs.diagnostics.ess[0] == pytest.approx(ffbs.diagnostics.static_ess[-1])


def test_the_count_of_static_values_predicts_the_error():
    g = counts(20, 2.0)
    fit = ep.infer(g)["b"]
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        runs = [ep.infer(g, ParticleFilter(2000, seeded(k))) for k in range(150)]
    scores = [(r["b"].mean - fit.mean) / fit.sd * r.diagnostics.static_ess[-1] ** 0.5 for r in runs]
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.parametrize("method", ["ffbs-subquadratic", "two-filter", "bis", "bis-linear"])
def test_smoothers_that_need_a_density_refuse_statics(method):
    with pytest.raises(ep.ModelError, match=r"static 'w'.*no density.*\"ffbs\" or \"genealogy\""):
        ep.infer(regression()[0], ParticleSmoother(100, method))


def test_a_diffusion_with_an_offset_matches_its_gaussian_process(tmp_path):
    g = ep.FactorGraph()
    x, c = g.process("x", 1, 0.0, 2.0), g.variable("c")
    g.add(Diffusion(x, lambda t, x: -x, 2.0))
    g.add(Normal(x.at(0.0), 0.0, sd=1.0))
    g.add(Normal(c, 0.0, sd=1.0))
    times = np.linspace(0.25, 1.5, T)
    g.add(Normal(x.at(times)[:, 0] + c, Y, sd=1.0))
    g.add(PathLoss(x, lambda t, x: 0.25 + 0 * x.sum()))
    cov = np.ones((T + 1, T + 1))
    cov[:T, :T] += np.exp(-np.abs(times - times[:, None]))
    mean, cov, evidence = condition(np.zeros(T + 1), cov, np.arange(T), Y, 1.0)
    post = ep.infer(g, ParticleSmoother(40_000, "genealogy", seed=seeded(0), step=0.05))
    both = np.concatenate([x.at(times)[:, 0] + c, c[None]])
    assert_close(post[both], mean, np.sqrt(cov.diagonal()), 0.07)
    assert post.log_evidence == pytest.approx(evidence - 0.5, abs=0.05)
    small = ep.infer(g, ParticleSmoother(800, step=0.25))
    small.save(tmp_path / "offset.nc")
    loaded = ep.load(tmp_path / "offset.nc")
    assert_array_equal(loaded[both].mean, small[both].mean)
    assert loaded.sample(3, 0)["x"].shape == (3, len(small["x"].times), 1)


@pytest.mark.parametrize(("times", "known"), [([0.0, 1.0], True), ([0.0], False)])
def test_a_networks_own_amounts_yield_only_to_a_prior_as_in_ep(times, known):
    g = ep.FactorGraph()
    x = g.process("x", 1, 0.0, 1.0)
    g.add(Reactions(x, kinetics.Network({"X ->": 0.1}, initial={"X": 100})))
    g.add(Normal(x.at(times), 90.0, sd=5.0))
    start = ep.infer(g, ParticleFilter(5000, seeded(0), step=0.5))[x.at(0.0)]
    assert start.mean == pytest.approx(100 if known else 90, abs=0.5)
    assert start.sd == pytest.approx(ep.infer(g)[x.at(0.0)].sd, abs=0.3)


class Pendulum(Factor):
    def __init__(self, x):
        self.views = (x,)

    def as_transition(self):
        noise = Noise("the pendulum's noise", 1, cov=0.5)
        return Transition(self, self.views[0], noise, f=lambda t, x: jnp.sin(x))


class Seen(Factor):
    def __init__(self, *views):
        self.views = views

    def log_density(self, a, b):
        return -0.5 * (a + b - 1) ** 2 - 0.5 * np.log(2 * np.pi)


@pytest.mark.parametrize("solver", [ParticleSmoother(1000), EPBP(100, sweeps=4)])
def test_a_users_factors_run_as_the_built_in_ones_do(solver):
    def fit(own):
        g = ep.FactorGraph()
        x, c = g.variable("x", 3), g.variable("c")
        g.add(Normal(x[0], 0.0, sd=1.0))
        g.add(Normal(c, 0.0, sd=1.0))
        g.add(Pendulum(x) if own else NonlinearDynamics(x, lambda t, x: jnp.sin(x), 0.5))
        g.add(Seen(x[2], c) if own else Normal(x[2] + c, 1.0, sd=1.0))
        return ep.infer(g, solver)

    own, built_in = fit(True), fit(False)
    assert own.log_evidence == pytest.approx(built_in.log_evidence)
    for name in "xc":
        assert_allclose(own[name].mean, built_in[name].mean, rtol=1e-6)
