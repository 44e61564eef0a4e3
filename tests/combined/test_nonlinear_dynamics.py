"""Nonlinear dynamics beside static variables, and under Laplace's and the variational method."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import epgraph as ep
from epgraph import factors as f
from epgraph.solvers import ADF, EP, LaplaceApproximation, Variational
from tests.combined import models
from tests.combined.models import COUNTS, TIMES, bending

GRID = np.linspace(-4, 4, 401)


def evidence_on_a_grid(first, moves, likelihoods):
    weights = first * likelihoods[0]
    for likelihood in likelihoods[1:]:
        weights = weights @ moves * likelihood
    return weights.sum()


def kernel(means, variance):
    weights = stats.norm.pdf(GRID, np.asarray(means)[..., None], variance**0.5)
    return weights * (GRID[1] - GRID[0])


@pytest.mark.parametrize("closure", ["linearised", "gaussian"])
def test_an_intercept_adds_no_error_to_that_of_the_closure(closure):
    by_hand = ep.FactorGraph()
    state = by_hand.variable("state", (8, 2))
    by_hand.add(f.Normal(state[0], [0.5, 0.0], sd=[0.7, 0.5]))
    by_hand.add(
        f.NonlinearDynamics(state, lambda t, z: jnp.array([bending(t, z[0]), z[1]]), [0.15, 0.0])
    )
    by_hand.add(f.Poisson(state.sum(axis=1), COUNTS))
    solver = EP(closure=closure, tol=1e-8)
    expected, post = (
        ep.infer(by_hand, solver),
        ep.infer(models.nonlinear_chain_with_intercept(), solver),
    )
    for name, view in ("x", state[:, 0]), ("level", state[-1, 1]):
        assert_allclose(
            [post[name].mean, post[name].sd], [expected[view].mean, expected[view].sd], atol=1e-6
        )
    assert post.log_evidence == pytest.approx(expected.log_evidence, abs=1e-6)


def linear(dynamics):
    """A chain on x − level, with a known start, a regression, and a second chain."""
    g = ep.FactorGraph()
    w, x, level, z = g.variable("w", 2), g.variable("x", 8), g.variable("level"), g.variable("z", 8)
    g.add(f.MultivariateNormal(w, 0.0, [[1.0, 0.3], [0.3, 0.5]]))
    g.add(f.Normal(level, 1.0, sd=0.5))
    g.add(f.MultivariateNormal(x[:1], 0.2, 0.0))
    g.add(dynamics(x - level))
    g.add(f.Normal(z[0], 0.0, sd=1.0))
    g.add(f.LinearDynamics(z, -0.5, 0.1, inputs=np.ones(7)))
    g.add(f.Poisson(x + z + models.DESIGN @ w, COUNTS))
    return g


@pytest.mark.parametrize("solver", [EP, LaplaceApproximation, Variational])
def test_a_linear_function_gives_the_dense_answer_whatever_is_beside_it(solver, tmp_path):
    dense = ep.infer(linear(lambda x: f.LinearDynamics(x, 0.7, 0.2)), solver(tol=1e-8))
    g = linear(lambda x: f.NonlinearDynamics(x, lambda t, x: 0.7 * x, 0.2))
    ep.infer(g, solver(tol=1e-8)).save(tmp_path / "fit.nc")
    post = ep.load(tmp_path / "fit.nc")
    assert (dense.diagnostics.backbone, post.diagnostics.backbone) == ("dense", "nonlinear chain")
    assert post.log_evidence == pytest.approx(dense.log_evidence, abs=1e-6)
    ours, theirs = (p[ep.concatenate([p.graph[name] for name in p])] for p in (post, dense))
    assert_allclose(ours.mean, theirs.mean, atol=1e-6)
    assert_allclose(ours.cov, theirs.cov, atol=1e-6)
    draws = post.sample(20_000, seed=0)
    for name in post:
        assert_allclose(draws[name].std(axis=0), dense[name].sd, rtol=0.04, atol=1e-7)


def chain_density(z):
    x, level = z[:-1], z[-1]
    steps = jax.scipy.stats.norm.logpdf(x[1:], bending(0, x[:-1]), 0.15**0.5).sum()
    priors = jax.scipy.stats.norm.logpdf(jnp.array([x[0], level]), np.r_[0.5, 0], np.r_[0.7, 0.5])
    return steps + priors.sum() + jax.scipy.stats.poisson.logpmf(COUNTS, jnp.exp(x + level)).sum()


def newton(log_density, size):
    """The mode, the covariance there, and Laplace's evidence."""
    with jax.enable_x64(True):
        value, gradient, hessian = (
            jax.jit(d(lambda z: -log_density(z))) for d in (lambda h: h, jax.grad, jax.hessian)
        )
        found = optimize.minimize(
            value, np.zeros(size), jac=gradient, hess=hessian, method="trust-exact", tol=1e-10
        )
        precision = np.asarray(hessian(found.x))
    return (
        found.x,
        np.linalg.inv(precision),
        -found.fun - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2,
    )


def test_laplace_on_a_chain_is_the_joint_mode_and_curvature():
    g = models.nonlinear_chain_with_intercept()
    post = ep.infer(g, LaplaceApproximation(tol=1e-8))
    mode, cov, log_evidence = newton(chain_density, 9)
    joint = post[ep.concatenate([g["x"], g["level"]])]
    assert_allclose(joint.mean, mode, atol=1e-6)
    assert_allclose(joint.cov, cov, atol=1e-6)
    assert post.log_evidence == pytest.approx(log_evidence, abs=1e-6)


@pytest.mark.slow
def test_variational_on_a_chain_maximises_the_bound():
    def cubic(t, x):
        return x - 0.2 * x**3

    g = ep.FactorGraph()
    x = g.variable("x", 3)
    g.add(f.Normal(x[0], 0.5, sd=0.7))
    g.add(f.NonlinearDynamics(x, cubic, 0.15))
    g.add(f.Normal(x[2], 1.0, sd=0.5))
    post = ep.infer(g, Variational(tol=1e-8))

    nodes, weights = np.polynomial.hermite_e.hermegauss(5)  # exact for degree 6
    index = np.indices((5, 5, 5)).reshape(3, -1).T
    nodes, weights = nodes[index], (weights / weights.sum())[index].prod(axis=1)

    def gaussian(p):
        root = np.zeros((3, 3))
        root[np.tril_indices(3)] = p[3:]
        return p[:3], root

    def minus_bound(p):
        mean, root = gaussian(p)
        x, normal = mean + nodes @ root.T, stats.norm.logpdf
        log_p = normal(x[:, 0], 0.5, 0.7) + normal(1.0, x[:, 2], 0.5)
        log_p += normal(x[:, 1:], cubic(0, x[:, :-1]), 0.15**0.5).sum(axis=1)
        return -weights @ log_p - np.log(np.abs(root.diagonal()) * (2 * np.pi * np.e) ** 0.5).sum()

    best = optimize.minimize(minus_bound, [0.5, 0.5, 0.5, 0.4, 0, 0.4, 0, 0, 0.4], tol=1e-9)
    mean, root = gaussian(best.x)
    assert_allclose(post[x].mean, mean, atol=1e-5)
    assert_allclose(post[x].cov, root @ root.T, atol=1e-5)
    assert post.log_evidence == pytest.approx(-best.fun, abs=1e-7)


def drift(x):
    return 0.5 - x - 0.3 * x**3


def euler(steps):
    """The diffusion of `models`, in short steps; and the steps that are observed."""
    g, dt = ep.FactorGraph(), 2.0 / steps
    x, seen = g.variable("x", steps + 1), np.rint(np.array(TIMES) / dt).astype(int)
    g.add(f.Normal(x[0], 0.5, sd=0.5))
    g.add(f.NonlinearDynamics(x, lambda t, x: x + dt * drift(x), 0.3 * dt))
    g.add(f.Poisson(x[seen], COUNTS[:3]))
    return g, seen


@pytest.mark.parametrize("solver", [LaplaceApproximation, Variational])
@pytest.mark.slow
def test_a_diffusion_is_the_limit_of_its_chains(solver):
    def summary(post, view):
        return np.r_[post[view].mean, post[view].sd, post.log_evidence]

    g = models.diffusion()
    found = summary(ep.infer(g, solver(tol=1e-6)), g["x"].at(TIMES)[:, 0])
    coarse, fine = (
        summary(ep.infer(chain, solver(tol=1e-8)), chain["x"][seen])
        for chain, seen in map(euler, (500, 1000))
    )
    assert_allclose(found, 2 * fine - coarse, atol=1e-4)


def test_the_bound_of_a_diffusion_is_just_below_its_evidence():
    dt, likelihoods = 0.002, np.ones((1001, len(GRID)))
    likelihoods[[250, 500, 1000]] = stats.poisson.pmf(COUNTS[:3, None], np.exp(GRID))
    moves = kernel(GRID + dt * drift(GRID), 0.3 * dt)
    exact = np.log(evidence_on_a_grid(kernel(0.5, 0.25), moves, likelihoods))
    assert exact - 0.05 < ep.infer(models.diffusion(), Variational()).log_evidence < exact


def test_laplace_takes_a_path_loss_at_the_mode():
    g = models.diffusion()
    g.add(f.PathLoss(g["x"].during(1.0, 2.0), lambda t, x: x[0] ** 4))
    post = ep.infer(g, LaplaceApproximation(tol=1e-6))
    answers = []
    for chain, seen in map(euler, (500, 1000)):
        dt, x = 2.0 / seen[-1], chain["x"]
        chain.add(f.Potential(lambda x, dt: -dt * x**4, x[seen[1] : -1], data=(dt,)))
        fit = ep.infer(chain, LaplaceApproximation(tol=1e-8))
        answers.append(np.r_[fit[x[-1]].mean, fit[x[-1]].sd, fit.log_evidence])
    end = post[g["x"].at(2.0)]
    assert_allclose(
        np.r_[end.mean, end.sd, post.log_evidence], 2 * answers[1] - answers[0], atol=2e-4
    )


def pendulum(noise):
    g = ep.FactorGraph()
    x = g.variable("x", (8, 2))
    g.add(f.Normal(x[0], [1.0, 0.0], sd=0.3))
    g.add(f.NonlinearDynamics(x, lambda t, x: x + 0.3 * jnp.array([x[1], -jnp.sin(x[0])]), noise))
    g.add(f.Normal(x[:, 0], np.cos(0.3 * np.arange(8)), sd=0.3))
    return g


def test_a_bound_needs_noise_wherever_the_dynamics_are_nonlinear():
    bound, estimate = (
        ep.infer(pendulum([0.0, 0.1]), s).log_evidence for s in (Variational(), EP())
    )
    assert estimate - 0.02 < bound < estimate + 0.005
    with pytest.raises(ep.ModelError, match=r"direction that has no noise.*Use EP"):
        ep.infer(pendulum([0.1, 0.0]), Variational())
    nearly, exactly = (
        ep.infer(pendulum([0.1, v]), LaplaceApproximation(tol=1e-8)) for v in (1e-9, 0)
    )
    assert_allclose(exactly["x"].sd, nearly["x"].sd, atol=1e-6)


def test_filtering_a_nonlinear_chain_ends_where_smoothing_does():
    filtered, smoothed = (
        ep.infer(models.nonlinear_chain_with_intercept(), ADF(s)) for s in (False, True)
    )
    assert filtered["level"].mean == pytest.approx(smoothed["level"].mean)
    assert filtered["x"].sd[-1] == pytest.approx(smoothed["x"].sd[-1])
    assert filtered["x"].sd[0] > smoothed["x"].sd[0]


@pytest.mark.parametrize("solver", [LaplaceApproximation(), Variational()])
def test_an_expansion_survives_a_chaotic_map(solver):
    # Log populations under Ricker's map crash to about -20, where one Newton step overshoots.
    rng, z = np.random.default_rng(2), [0.0]
    for _ in range(24):
        z.append(3.8 + z[-1] - np.exp(z[-1]) + 0.3 * rng.normal())
    counts, grid = rng.poisson(10 * np.exp(z)), np.linspace(-22, 5, 1000)
    g = ep.FactorGraph()
    x = g.variable("x", (25, 1))
    g.add(f.Normal(x[0], 0.0, sd=1.0))
    g.add(f.NonlinearDynamics(x, lambda t, x: 3.8 + x - jnp.exp(x), 0.09))
    g.add(f.Poisson(x[:, 0], counts, exposure=10.0))
    width = grid[1] - grid[0]
    exact = evidence_on_a_grid(
        width * stats.norm.pdf(grid),
        width * stats.norm.pdf(grid, (3.8 + grid - np.exp(grid))[:, None], 0.3),
        stats.poisson.pmf(counts[:, None], 10 * np.exp(grid)),
    )
    assert ep.infer(g, solver).log_evidence == pytest.approx(np.log(exact), abs=0.25)


def test_chains_of_one_step_are_their_priors():
    g = ep.FactorGraph()
    x, z = g.variable("x", (1, 1)), g.variable("z", (1, 1))
    g.add(f.Normal(ep.concatenate([x[0], z[0]]), 0.0, sd=1.0))
    g.add(f.NonlinearDynamics(x, bending, 0.1))
    g.add(f.LinearDynamics(z, 0.5, noise_cov=0.1))
    g.add(f.Normal(x + z, 1.0, sd=0.5))
    assert ep.infer(g)[x].mean == pytest.approx(1 / 2.25)


def test_leaving_out_a_reading_of_a_process_plus_an_offset():
    def model(y):
        g = ep.FactorGraph()
        x, offset = g.process("x", 1, 0, 4), g.variable("offset")
        g.add(f.Normal(x.at(0), 1.0, sd=0.5))
        g.add(f.Normal(offset, 0.0, sd=0.5))
        g.add(f.Diffusion(x, lambda t, x: -x, 0.8))
        g.add(f.PathLoss(x.during(1, 3), lambda t, x: x[0] ** 2))
        g.add(readings := f.Normal(x.at([1, 2, 3.5])[:, 0] + offset, y, sd=0.3))
        return ep.infer(g), readings

    (post, readings), (without, others) = model([1.0, 0.5, 0.2]), model([1.0, np.nan, 0.2])
    expected = post.log_evidence - without.log_evidence
    assert post.loo(readings)[1] == pytest.approx(expected, abs=2e-3)
    assert np.isnan(without.loo(others)[1])


def test_dynamics_pickle_if_their_functions_do():
    g = models.nonlinear_chain()
    g.add(f.Normal((path := g.process("path", 1, 0, 1)).at(0), 0.0, sd=1.0))
    g.add(f.Diffusion(path, bending, 0.1))
    drift = pickle.loads(pickle.dumps(g)).factors[-1].drift
    assert drift(0.0, np.ones(1)) == pytest.approx(bending(0.0, np.ones(1)))
    post = ep.infer(models.nonlinear_chain())
    assert_allclose(pickle.loads(pickle.dumps(post))["x"].sd, post["x"].sd)
