"""A linear diffusion with Gaussian factors has an exact answer."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad

import epgraph as ep
from epgraph.errors import AccuracyWarning
from epgraph.factors import (
    Bernoulli,
    Diffusion,
    JointPotential,
    MultivariateNormal,
    Normal,
    PathLoss,
    Poisson,
)
from epgraph.solvers import ADF, EP, MeanParameter
from tests.diffusion.references import COV, MEAN, A, B, condition, linear_graph, linear_prior
from tests.seeds import seeded

TIMES = np.array([4.0, 0.7, 6.0, 2.5, 0.7, 0.0])
Y = np.array([[0.3, 1.0], [0.5, np.nan], [-0.4, 0.2], [np.nan, np.nan], [0.9, -1.2], [1.5, -1.0]])
ASKED = np.array([5.123, 0.31, 2.5, 0.0, 6.0])


def exact(times=TIMES, y=Y, asked=ASKED, sd=0.4, **model):
    mean, cov = linear_prior(np.r_[asked, times], **model)
    seen, n = ~np.isnan(y.ravel()), 2 * len(asked)
    H = np.eye(len(mean))[n:][seen]
    mean, cov, evidence = condition(mean, cov, H, y.ravel()[seen], sd**2 * np.eye(len(H)))
    return mean[:n], cov[:n, :n], evidence


def assert_exact(post, view, mean, cov, evidence):
    assert_allclose(post[view].mean.ravel(), mean, atol=1e-6, rtol=0)
    assert_allclose(post[view].var.ravel(), np.diag(cov), atol=1e-6, rtol=0)
    assert_allclose(post[view].cov, cov, atol=1e-6, rtol=0)
    assert post.log_evidence == pytest.approx(evidence, abs=1e-6)


def observed():
    g, x = linear_graph()
    g.add(Normal(x.at(TIMES), Y, sd=0.4))
    return g, x


@pytest.mark.parametrize("solver", [EP(), EP(closure="gaussian"), ADF(smooth=True)])
def test_unsorted_repeated_and_missing_observations_give_the_kalman_smoother(solver):
    g, x = observed()
    assert_exact(ep.infer(g, solver), x.at(ASKED), *exact())


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.integers(0, 2), st.integers(0, 2))
def test_random_models_with_singular_noise_and_start(seed, noise_rank, start_rank):
    rng = np.random.default_rng(seed)
    noise, start = rng.normal(size=(2, noise_rank)), rng.normal(size=(2, start_rank))
    model = {"A": 0.3 * rng.normal(size=(2, 2)), "B": noise @ noise.T, "cov": start @ start.T}
    times, asked, y = rng.uniform(0, 6, 7), rng.uniform(0, 6, 3), rng.normal(size=(7, 2))
    g, x = linear_graph(**model)
    g.add(Normal(x.at(times), y, sd=0.4))
    assert_exact(ep.infer(g), x.at(asked), *exact(times, y, asked, **model))


def test_adf_without_smoothing_is_the_kalman_filter():
    g, x = observed()
    post = ep.infer(g, ADF())
    for t in (0.31, 0.7, 5.123, 6.0):
        mean, cov, _ = exact(TIMES[t >= TIMES], Y[t >= TIMES], np.array([t]))
        assert_allclose(post[x.at(t)].mean, mean, atol=1e-6)
        assert_allclose(post[x.at(t)].cov, cov, atol=1e-6)
    assert post.log_evidence == pytest.approx(exact()[2], abs=1e-6)


def test_seconds_since_1970_and_dates_give_the_same_answers():
    now = 1.75e9
    g, x = linear_graph(
        now, now + 6 * 3600, A=A / 3600, drive=np.array([0.3, -0.1]) / 3600, B=B / 3600
    )
    g.add(Normal(x.at(now + 3600 * TIMES), Y, sd=0.4))
    assert_exact(ep.infer(g), x.at(now + 3600 * ASKED), *exact())

    first = pd.Timestamp("2024-02-27")
    g, x = linear_graph("2024-02-27", first.date() + pd.Timedelta(days=6))
    dates = pd.Series(first + pd.to_timedelta(TIMES, "D")).dt.tz_localize("UTC")
    g.add(Normal(x.at(dates.dt.tz_convert("Asia/Tokyo")), Y, sd=0.4))
    assert_exact(ep.infer(g), x.at(first + pd.to_timedelta(ASKED, "D")), *exact())


def test_a_mean_of_a_billion_costs_no_digits():
    g = ep.FactorGraph()
    x = g.process("x", 2, 0, 6)
    g.add(MultivariateNormal(x.at(0), MEAN + 1e9, COV))
    g.add(Diffusion(x, lambda t, x: A @ (x - 1e9) + np.array([0.3, -0.1]), B))
    g.add(Normal(x.at(TIMES), Y + 1e9, sd=0.4))
    post, (mean, cov, evidence) = ep.infer(g), exact()
    assert_allclose(post[x.at(ASKED)].mean.ravel() - 1e9, mean, atol=1e-5)
    assert_allclose(post[x.at(ASKED)].cov, cov, atol=1e-6)
    assert post.log_evidence == pytest.approx(evidence, abs=1e-4)


def test_coefficients_that_oscillate_and_jump_in_time():
    g = ep.FactorGraph()
    x = g.process("x", 1, 0, 10)
    g.add(Normal(x.at(0), 0.0, sd=1.0))
    forcing = lambda t, x: -x + jnp.sin(9 * t) + 2.0 * (t > np.pi)  # noqa: E731
    g.add(Diffusion(x, forcing, lambda t, x: 1 + jnp.cos(3 * t)))
    path = ep.infer(g)[x.at([3.3, 7.77])]
    for t, mean, var in zip([3.3, 7.77], path.mean[:, 0], path.var[:, 0], strict=True):
        wave = quad(lambda s, t=t: np.exp(s - t) * np.sin(9 * s), 0, t, limit=200)[0]
        noise = quad(lambda s, t=t: np.exp(2 * (s - t)) * (1 + np.cos(3 * s)), 0, t)[0]
        assert mean == pytest.approx(wave + 2 * (1 - np.exp(np.pi - t)), abs=1e-6)
        assert var == pytest.approx(np.exp(-2 * t) + noise, abs=1e-6)


@pytest.mark.parametrize(
    "solver", [EP(tol=1e-8), EP(MeanParameter(0.7), tol=1e-8), ADF(smooth=True)]
)
def test_a_quadratic_path_loss_has_the_cameron_martin_closed_form(solver):
    # Brownian motion from a, under exp(−∫ k²x²/2 dt) on [0, T].
    a, k, T = 1.5, 1.7, 2.0
    g = ep.FactorGraph()
    x = g.process("x", 1, 0, 3)
    g.add(MultivariateNormal(x.at(0), [a], 0.0))
    g.add(Diffusion(x, lambda t, x: 0 * x, 1.0))
    g.add(PathLoss(x.during(0, T), lambda t, x: k**2 * x[0] ** 2 / 2))
    post, t = ep.infer(g, solver), np.array([0.123, 1.0, 2.0])
    fade = np.cosh(k * (T - t)) / np.cosh(k * T)
    assert_allclose(post[x.at(t)].mean[:, 0], a * fade, atol=1e-6)
    assert_allclose(post[x.at(t)].var[:, 0], np.sinh(k * t) * fade / k, atol=1e-6)
    evidence = -np.log(np.cosh(k * T)) / 2 - a**2 * k * np.tanh(k * T) / 2
    assert post.log_evidence == pytest.approx(evidence, abs=1e-6)


def test_a_path_loss_with_too_few_pieces_says_so():
    def fit(pieces):
        g = ep.FactorGraph()
        x = g.process("x", 1, 0, 32)
        g.add(Normal(x.at(0), 0.0, sd=0.5))
        g.add(Diffusion(x, lambda t, x: 20 * jnp.sin(12 * t) - x, 1.0))
        g.add(PathLoss(x, lambda t, x: x[0] ** 4 / 2, pieces=pieces))
        return ep.infer(g)["x"]

    with pytest.warns(AccuracyWarning, match="more than pieces"):
        coarse = fit(16)
    fine, finer = fit(200), fit(400)
    assert np.abs((coarse.mean - finer.mean) / finer.sd).max() > 0.01
    assert np.abs((fine.mean - finer.mean) / finer.sd).max() < 0.01


def test_likelihoods_on_affine_views_reach_the_dense_backbone_s_fixed_point():
    def observe(g, states):
        g.add(Poisson(states.sum(axis=1) / 2 + 1, [3, 0, 7, 2, np.nan, 1]))
        g.add(JointPotential(lambda s: -jnp.cosh(s[0] - s[1]) - s[0] ** 2, states[3]))
        return g.add(Bernoulli(states[:, 0], [1, 0, 1, 1, 0, 1], link="probit"))

    g, x = linear_graph()
    factor = observe(g, x.at(TIMES))
    plain = ep.FactorGraph()
    states = plain.variable("states", (6, 2))
    plain.add(MultivariateNormal(states.ravel(), *linear_prior(TIMES)))
    plain_factor = observe(plain, states)
    post, dense = ep.infer(g, EP(tol=1e-8)), ep.infer(plain, EP(tol=1e-8))
    answer = dense["states"]
    assert_exact(post, x.at(TIMES), answer.mean.ravel(), answer.cov, dense.log_evidence)
    assert_allclose(post.loo(factor), dense.loo(plain_factor), atol=1e-6)


def test_two_processes_of_different_spans_and_a_shared_offset():
    g, x = linear_graph()
    _, z = linear_graph(1.0, 5.0, A=A.T, graph=g, name="z")
    offset = g.variable("offset")
    g.add(Normal(offset, 1.0, sd=2.0))
    times, y = np.array([1.0, 2.2, 4.9]), np.array([0.5, 2.0, -1.0])
    g.add(Normal(x.at(times)[:, 0] + z.at(times)[:, 1] + offset, y, sd=0.3))
    (m1, c1), (m2, c2) = linear_prior(times), linear_prior(times - 1, A=A.T)
    H = np.c_[np.eye(6)[::2], np.eye(6)[1::2], np.ones(3)]
    prior = np.r_[m1, m2, 1.0], la.block_diag(c1, c2, 4.0)
    everything = ep.graph.concatenate([x.at(times), z.at(times), offset])
    assert_exact(ep.infer(g), everything, *condition(*prior, H, y, 0.09 * np.eye(3)))


def test_sample_paths_have_the_posterior_s_joint_law():
    g, x = observed()
    paths = ep.infer(g).sample(8000, seed=seeded(1))["x"]
    assert paths.shape == (8000, 201, 2)
    picks = [3, 4, 100, 200]
    mean, cov, _ = exact(asked=x.grid[picks])
    white = np.linalg.solve(np.linalg.cholesky(cov), (paths[:, picks].reshape(8000, 8) - mean).T)
    assert_allclose(white.mean(axis=1), 0, atol=0.06)
    assert_allclose(np.cov(white), np.eye(8), atol=0.08)


def test_a_saved_posterior_answers_at_any_time_without_the_model(tmp_path):
    g, x = observed()
    ep.infer(g).save(tmp_path / "path.nc")
    loaded = ep.load(tmp_path / "path.nc")
    assert_exact(loaded, x.at(ASKED), *exact())
    assert_allclose(loaded["x"].mean[-1], exact()[0][-2:], atol=1e-6)
    with pytest.raises(ep.ModelError, match="does not match"):
        loaded[linear_graph(1.0, 7.0)[1].at(2)]
