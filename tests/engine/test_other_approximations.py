"""Laplace's method, the variational method, and comparing solvers."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import epgraph as ep
from epgraph import factors as f
from epgraph.solvers import EP, LaplaceApproximation, Variational
from tests.engine.oracle import grid_posterior

COUNTS = np.array([1.0, 4.0])
COV = np.array([[1.0, 0.8], [0.8, 0.94]])
PRECISION = np.linalg.inv(COV)


def pair(coupled=False):
    g = ep.FactorGraph()
    x = g.variable("x", 2)
    g.add(f.Normal(x[0], 0.0, sd=1.0))
    g.add(f.LinearDynamics(x, 0.8, noise_cov=0.3))
    g.add(f.Poisson(x, COUNTS))
    if coupled:
        g.add(f.Potential(lambda a, b: -jnp.exp(a - b), x[0], x[1]))
    return g


def log_joint(x):
    return stats.multivariate_normal(cov=COV).logpdf(x) + stats.poisson.logpmf(
        COUNTS, np.exp(x)
    ).sum(-1)


@pytest.mark.parametrize(("backbone", "coupled"), [("chain", 0), ("sparse", 0), ("dense", 1)])
def test_laplace_has_the_mode_and_its_curvature(backbone, coupled):
    def objective(x):
        return coupled * np.exp(x[0] - x[1]) - log_joint(x)

    mode = optimize.minimize(objective, [0, 0], tol=1e-12).x
    bend = coupled * np.exp(mode[0] - mode[1]) * np.array([[1, -1], [-1, 1]])
    cov = np.linalg.inv(PRECISION + np.diag(np.exp(mode)) + bend)
    post = ep.infer(pair(coupled), LaplaceApproximation(backbone=backbone))
    assert_allclose(post["x"].mean, mode, atol=1e-6)
    assert_allclose(post["x"].cov, cov, atol=1e-5)
    log_z = 0.5 * np.linalg.slogdet(2 * np.pi * cov)[1] - objective(mode)
    assert post.log_evidence == pytest.approx(log_z, abs=1e-5)


@pytest.mark.parametrize("backbone", ["chain", "sparse", "dense"])
def test_each_inla_correction_comes_closer_to_the_exact_marginals(backbone, tmp_path):
    axis = np.linspace(-4, 4, 201)
    joint = np.exp(log_joint(np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)))
    exact = np.column_stack([joint.sum(1), joint.sum(0)]) / joint.sum() / 0.04
    errors = []
    for marginals in ("gaussian", "simplified", "full"):
        post = ep.infer(pair(), LaplaceApproximation(marginals, backbone=backbone))
        errors.append(0.04 * np.abs(post["x"].pdf(axis[:, None]) - exact).sum(axis=0).max())
    assert errors[2] < errors[1] < errors[0] / 4
    # The full correction, by hand: one Newton step in x[1] from its Gaussian mean given x[0].
    base = ep.infer(pair(), LaplaceApproximation())["x"]
    u = base.mean[0] + base.sd[0] * np.array([-2.2, -1.0, 0.0, 1.0, 2.2])
    v = base.mean[1] + base.cov[0, 1] / base.var[0] * (u - base.mean[0])
    slope, bend = COUNTS[1] - np.exp(v) - PRECISION[1] @ [u, v], PRECISION[1, 1] + np.exp(v)
    by_hand = log_joint(np.column_stack([u, v])) + 0.5 * (slope**2 / bend - np.log(bend))
    assert np.ptp(np.log(post[post.graph["x"][0]].pdf(u)) - by_hand) < 1e-4
    post.save(tmp_path / "full.nc")
    assert_allclose(ep.load(tmp_path / "full.nc")["x"].quantile(0.1), post["x"].quantile(0.1))


@pytest.mark.parametrize("mean_field", [False, True])
@pytest.mark.parametrize("coupled", [0, 1])
def test_the_variational_gaussian_maximises_the_bound(mean_field, coupled):
    def unpack(v):
        root = np.array([[np.exp(v[2]), 0], [0 if mean_field else v[4], np.exp(v[3])]])
        return v[:2], root @ root.T

    def bound(v):
        m, S = unpack(v)
        counts = COUNTS * m - np.exp(m + S.diagonal() / 2) - special.gammaln(COUNTS + 1)
        kl = 0.5 * (
            np.trace(PRECISION @ S) + m @ PRECISION @ m - 2 - np.linalg.slogdet(PRECISION @ S)[1]
        )
        return counts.sum() - kl - coupled * np.exp(m[0] - m[1] + S.trace() / 2 - S[0, 1])

    best = optimize.minimize(lambda v: -bound(v), np.zeros(5), tol=1e-10).x
    post = ep.infer(pair(coupled), Variational(mean_field, tol=1e-7))
    assert_allclose(post["x"].mean, unpack(best)[0], atol=1e-5)
    assert_allclose(post["x"].cov, unpack(best)[1], atol=1e-5)
    assert post.log_evidence == pytest.approx(bound(best), abs=1e-8)


@pytest.mark.parametrize("make", [lambda x: f.Laplace(x, 0.3, 0.7), lambda x: f.Bernoulli(x, 1)])
def test_averages_equal_a_fine_grid(make):
    factor = make(ep.FactorGraph().variable("x", 1))
    batch, z = factor.merged([factor]), np.linspace(-9, 9, 200_001)
    weighted = batch.evaluate(0.5 + 1.2 * z[:, None])[:, 0] * stats.norm.pdf(z)
    exact = [np.trapezoid(weighted * w, z) for w in (1, z / 1.2, (1 - z**2) / 1.44)]
    assert_allclose(np.ravel(batch.averaged(np.array([0.5]), np.array([1.44]))), exact, atol=1e-7)


def test_variational_bayes_for_a_field_equals_the_papers_iteration():
    counts = np.random.default_rng(0).poisson(3.0, 16)
    cells = np.indices((4, 4)).reshape(2, -1).T
    W = np.linalg.inv(np.exp(-0.7 * np.linalg.norm(cells[:, None] - cells, axis=2)))
    y, mu, precision = np.ones(16), 0.0, 1.0
    for _ in range(3000):
        bend = np.exp(y) + precision * W.diagonal()
        y = y + 0.5 * (counts - np.exp(y) - precision * W @ (y - mu)) / bend
        mu_var = 1 / (precision * W.sum() + 1 / 25)
        mu = mu_var * precision * (W @ y).sum()
        rate = 1.5 + 0.5 * ((y - mu) @ W @ (y - mu) + mu_var * W.sum() + W.diagonal() @ (1 / bend))
        precision = (2 + 8) / rate
    g = ep.FactorGraph()
    field, mean = g.variable("y", (4, 4)), g.variable("mu")
    variance = g.variable("variance", domain="positive")
    g.add(f.Normal(mean, 0.0, sd=5.0))
    g.add(f.Potential(lambda v: -3 * jnp.log(v) - 1.5 / v, variance))
    g.add(f.StationaryField(field, mean=mean, variance=variance, decay=0.7))
    g.add(f.Poisson(field, counts.reshape(4, 4)))
    post = ep.infer(g, Variational(mean_field=True, laplace_step=True, tol=1e-7))
    assert_allclose(post["y"].mean.ravel(), y, atol=1e-5)
    assert (post["mu"].mean, post["mu"].var) == pytest.approx((mu, mu_var), abs=1e-5)
    exact = stats.invgamma(10, scale=rate)
    assert post["variance"].mean == pytest.approx(exact.mean(), rel=1e-5)
    assert post["variance"].quantile(0.9) == pytest.approx(exact.ppf(0.9), rel=1e-3)
    assert ep.infer(g, Variational()).log_evidence > post.log_evidence


def test_an_unknown_precision_gives_a_tight_lower_bound():
    y = np.random.default_rng(0).normal(1.0, 0.7, 20)
    g = ep.FactorGraph()
    mu, tau = g.variable("mu"), g.variable("tau", domain="positive")
    g.add(f.Normal(mu, 0.0, sd=3.0))
    g.add(f.Gamma(tau, 2.0, 1.0))
    g.add(f.Normal(mu, y, precision=tau))

    def log_density(x):
        mu, tau = x[:, 0], np.exp(x[:, 1])
        prior = stats.norm(0, 3).logpdf(mu) + stats.gamma(2).logpdf(tau) + x[:, 1]
        return prior + stats.norm(mu, tau**-0.5).logpdf(y[:, None]).sum(0)

    log_z, mean, _ = grid_posterior(log_density, -2, 3, 2, 150)
    post = ep.infer(g, Variational())
    assert log_z - 0.05 < post.log_evidence < log_z
    assert post["mu"].mean == pytest.approx(mean[0], abs=1e-3)


@pytest.mark.parametrize("solver", [LaplaceApproximation(), Variational()])
def test_a_refusal_names_the_factor_and_an_able_solver(solver):
    g = pair()
    g.add(f.Interval(g["x"], 0.0))
    with pytest.raises(ep.ModelError, match=r"cannot take Interval#3\(x\).*Use EP"):
        ep.infer(g, solver)
    row = ep.compare(g, [solver, EP()]).table.iloc[0]
    assert "Interval#3" in row.note and not row.converged


def test_compare_measures_against_the_reference():
    g = pair()
    result = ep.compare(g, {"Laplace": LaplaceApproximation(), "EP": EP()})
    laplace, reference = ep.infer(g, LaplaceApproximation())["x"], ep.infer(g)["x"]
    worst = np.abs((laplace.mean - reference.mean) / reference.sd).max()
    assert result.table["worst mean error"].tolist() == pytest.approx([worst, 0.0])
    assert result.plot()[0, 0].collections[0].get_offsets().shape == (2, 2)
    assert "Laplace" in repr(result)
