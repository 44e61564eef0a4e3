import functools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_less
from scipy.stats import norm, poisson

import epgraph as ep
from epgraph.factors import Bernoulli, LinearDynamics, NonlinearDynamics, Normal, Poisson
from epgraph.solvers import ADF, EP, Cumulants
from tests.seeds import seeded


def ricker(t, x):
    return x + 0.8 * (1 - jnp.exp(x) / 20) + 0.2 * jnp.sin(t / 2)


def ricker_graph(f=ricker, steps=40, seed=0):
    rng, state, counts = np.random.default_rng(seed), 1.0, []
    for t in range(steps):
        counts.append(rng.poisson(np.exp(state)))
        state += 0.8 * (1 - np.exp(state) / 20) + 0.2 * np.sin(t / 2) + 0.2 * rng.normal()
    g = ep.FactorGraph()
    x = g.variable("x", (steps, 1))
    g.add(Normal(x[0], 1.0, sd=0.5))
    g.add(NonlinearDynamics(x, f, 0.04))
    g.add(Poisson(x[:, 0], counts))
    return g, x, counts


@functools.cache
def on_a_grid(counts):
    """The exact filter, smoother and evidence of the Ricker model."""
    z, h = np.linspace(-2, 5, 200, retstep=True)
    like = poisson.pmf(np.array(counts)[:, None], np.exp(z))
    centre = z + 0.8 * (1 - np.exp(z) / 20)
    steps = [h * norm.pdf(z, centre[:, None] + 0.2 * np.sin(t / 2), 0.2) for t in range(39)]
    forward, backward = [h * norm.pdf(z, 1, 0.5) * like[0]], [np.ones(len(z))]
    for t in range(39):
        forward.append(forward[-1] @ steps[t] * like[t + 1])
        backward.append(steps[-1 - t] @ (backward[-1] * like[-1 - t]))

    def moments(weights):
        weights = weights / weights.sum(axis=1, keepdims=True)
        return weights @ z, np.sqrt(weights @ z**2 - (weights @ z) ** 2)

    forward = np.array(forward)
    return moments(forward), moments(forward * backward[::-1]), np.log(forward[-1].sum())


@pytest.mark.parametrize("solver", [EP(), EP(closure="gaussian"), ADF(), ADF(smooth=True)])
def test_a_ricker_population_is_near_its_exact_posterior(solver):
    errors = []
    for seed in [0, *map(seeded, range(1, 24))]:
        g, x, counts = ricker_graph(seed=seed)
        filtered, smoothed, evidence = on_a_grid(tuple(counts))
        mean, sd = filtered if solver == ADF() else smoothed
        post = ep.infer(g, solver)
        worst = np.abs([(post[x[:, 0]].mean - mean) / sd, post[x[:, 0]].sd / sd - 1]).max(axis=1)
        errors.append([*worst, abs(post.log_evidence - evidence)])
    # The error depends on the series: the bounds hold on the first, and on average.
    assert_array_less(np.maximum(errors[0], np.mean(errors, axis=0)), [0.1, 0.1, 0.05])


@pytest.mark.parametrize("closure", ["linearised", "gaussian"])
def test_a_linear_function_gives_the_linear_chain(closure):
    A = np.array([[0.9, 0.3], [-0.2, 0.8]])

    def fit(dynamics, closure="auto"):
        g = ep.FactorGraph()
        x = g.variable("x", (300, 2))
        g.add(Normal(x[0], 0.0, sd=1.0))
        g.add(dynamics(x))
        g.add(Bernoulli(x.sum(axis=1), np.sin(np.arange(300) / 3) > 0))
        return ep.infer(g, EP(closure=closure, tol=1e-9))

    ours = fit(lambda x: NonlinearDynamics(x, lambda t, x: A @ x, [0.0, 0.5]), closure)
    linear = fit(lambda x: LinearDynamics(x, A, noise_cov=[0.0, 0.5]))
    assert_allclose(ours["x"].mean, linear["x"].mean, atol=1e-7)
    assert_allclose(ours["x"].sd, linear["x"].sd, atol=1e-7)
    assert ours.log_evidence == pytest.approx(linear.log_evidence, abs=1e-7)


def test_resuming_goes_on_where_the_run_stopped():
    g, _, _ = ricker_graph()
    with pytest.warns(ep.ConvergenceWarning):
        first = ep.infer(g, EP(tol=0, max_sweeps=2))
        resumed = ep.infer(g, EP(tol=0, max_sweeps=2), start=first)
        whole = ep.infer(g, EP(tol=0, max_sweeps=4))
    assert_allclose(resumed["x"].mean, whole["x"].mean, atol=1e-12)


def test_what_the_chain_cannot_hold_is_refused():
    g, x, _ = ricker_graph()
    with pytest.raises(ep.ModelError, match="linearised"):
        ep.infer(g, EP(closure=Cumulants(3)))
    g.add(Normal(x.sum(), 100.0, sd=1.0))
    with pytest.raises(ep.ModelError, match="joins different time steps"):
        ep.infer(g)


def test_a_function_that_is_not_finite_is_named_with_its_step():
    g, _, _ = ricker_graph(lambda t, x: x / (t - 7))
    with pytest.raises(ep.InferenceError, match=r"NonlinearDynamics.*after step 7"):
        ep.infer(g)
