import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import epgraph as ep
from epgraph.factors import GMRF, LinearDynamics, MultivariateNormal, Normal, Poisson
from epgraph.solvers import ADF, EP
from tests.engine.oracle import dense_posterior
from tests.seeds import seeded

BACKBONES = ["dense", "sparse", "chain"]


def random_cov(rng, n):
    root = rng.normal(size=(n, n))
    return root @ root.T / n + 0.3 * np.eye(n)


def random_chain(rng, steps, n):
    """A graph that uses every Gaussian factor, and the same model as dense terms."""
    g = ep.FactorGraph()
    x = g.variable("x", (steps, n))
    rows = np.eye(steps * n).reshape(steps, n, -1)
    A, Q, P = 0.6 * rng.normal(size=(n, n)) / np.sqrt(n), random_cov(rng, n), random_cov(rng, n)
    B, u, first = rng.normal(size=(n, 2)), rng.normal(size=(steps - 1, 2)), rng.normal(size=n)
    C, y = rng.normal(size=(2, n)), rng.normal(size=(steps, 2))
    y[rng.random(y.shape) < 0.2] = np.nan
    W, last = random_cov(rng, n), rng.normal(size=n)
    if rng.random() < 0.5:
        g.add(LinearDynamics(x, A, noise_cov=Q, inputs=u, B=B))
    else:
        g.add(LinearDynamics(x, sp.csr_array(A), noise_precision=np.linalg.inv(Q), inputs=u, B=B))
    g.add(MultivariateNormal(x[0], first, P))
    g.add(Normal(x @ C.T, y, sd=[0.5, 2.0]))
    g.add(GMRF(2 * x[-1] + 1, sp.csr_array(W), last))
    terms = [(rows[t + 1] - A @ rows[t], B @ u[t], Q) for t in range(steps - 1)]
    terms += [(rows[0], first, P), (2 * rows[-1], last - 1, np.linalg.inv(W))]
    for t, k in np.argwhere(~np.isnan(y)):
        terms.append((C[[k]] @ rows[t], y[t, [k]], np.array([[[0.25, 4.0][k]]])))
    return g, x, terms


@pytest.mark.parametrize("backbone", BACKBONES)
@given(seed=st.integers(0, 10**6), steps=st.integers(1, 7), n=st.sampled_from([1, 2, 3, 14]))
def test_any_gaussian_graph_equals_dense_algebra(backbone, seed, steps, n):
    rng = np.random.default_rng(seed)
    g, x, terms = random_chain(rng, steps, n)
    mean, cov, log_z = dense_posterior(x.size, terms)
    post = ep.infer(g, EP(backbone=backbone))
    assert post.converged and post.diagnostics.backbone == backbone
    assert_allclose(post["x"].mean.ravel(), mean, atol=1e-9)
    assert_allclose(post["x"].var.ravel(), cov.diagonal(), atol=1e-9)
    assert_allclose(post["x"].cov, cov, atol=1e-9)
    assert post.log_evidence == pytest.approx(log_z, abs=1e-9)
    B = rng.normal(size=(12, x.size)) * (rng.random((12, x.size)) < 0.5)
    assert_allclose(post[B @ x.ravel() + 3].var, (B @ cov @ B.T).diagonal(), atol=1e-9)


@pytest.mark.parametrize("backbone", BACKBONES)
def test_samples_have_the_posterior_moments(backbone):
    g, x, terms = random_chain(np.random.default_rng(1), 4, 2)
    mean, cov, _ = dense_posterior(x.size, terms)
    post = ep.infer(g, EP(backbone=backbone))
    draws = post.sample(100_000, seed=seeded())["x"].reshape(-1, x.size)
    sd = np.sqrt(cov.diagonal())
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.02
    assert np.abs((np.cov(draws.T) - cov) / np.outer(sd, sd)).max() < 0.03
    assert np.array_equal(post.sample(3, seed=seeded(5))["x"], post.sample(3, seed=seeded(5))["x"])


def test_a_long_steady_chain_equals_the_sparse_backbone():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(600, 2))
    y[300:310] = np.nan
    g = ep.FactorGraph()
    x = g.variable("x", (600, 2))
    g.add(LinearDynamics(x, [[0.8, 0.2], [-0.1, 0.7]], noise_cov=0.5))
    g.add(Normal(x, y, sd=0.7))
    chain, sparse = ep.infer(g), ep.infer(g, EP(backbone="sparse"))
    assert chain.diagnostics.backbone == "chain"
    assert_allclose(chain["x"].mean, sparse["x"].mean, atol=1e-10)
    assert_allclose(chain["x"].var, sparse["x"].var, atol=1e-10)
    assert chain.log_evidence == pytest.approx(sparse.log_evidence, abs=1e-8)


def test_gaps_in_a_gaussian_process():
    t = np.arange(3.0)
    g = ep.FactorGraph()
    f = g.variable("f", 3)
    g.add(MultivariateNormal(f, 0.0, np.exp(-abs(t[:, None] - t))))
    g.add(Normal(f, [1, np.nan, 3], sd=1.0))
    post = ep.infer(g)
    assert_allclose(post["f"].mean, [0.59967, 0.68913, 1.52709], atol=1e-5)
    assert post.log_evidence == pytest.approx(-4.93826, abs=1e-5)


def test_a_singular_kernel_equals_gaussian_process_regression():
    t = np.repeat(np.linspace(0, 1, 40), 2)
    K, y = np.exp(-8 * (t[:, None] - t) ** 2), np.sin(6 * t)
    noisy = K + 0.01 * np.eye(80)
    for scale in (1.0, 2.0):  # on the variable itself, and through a view of it
        g = ep.FactorGraph()
        f = scale * g.variable("f", 80)
        g.add(MultivariateNormal(f, 0.0, K))
        g.add(Normal(f, y, sd=0.1))
        post = ep.infer(g)
        assert_allclose(post[f].mean, K @ np.linalg.solve(noisy, y), atol=1e-9)
        assert_allclose(post[f].cov, K - K @ np.linalg.solve(noisy, K), atol=1e-9)
        log_z = stats.multivariate_normal(cov=noisy).logpdf(y) - 80 * np.log(scale)
        assert post.log_evidence == pytest.approx(log_z, abs=1e-8)


@pytest.mark.parametrize("backbone", ["dense", "chain"])
def test_singular_noise_and_a_known_first_state(backbone):
    y = np.array([0.3, -0.2, 0.9, 1.4, 1.0])
    g = ep.FactorGraph()
    x = g.variable("x", (5, 2))
    g.add(LinearDynamics(x, [[1, 1], [0, 1]], noise_cov=[0.0, 0.5]))
    g.add(MultivariateNormal(x[0], [0.0, 0.1], np.zeros((2, 2))))
    g.add(Normal(x[:, 0], y, sd=0.5))
    post = ep.infer(g, EP(backbone=backbone))
    t = np.arange(5)
    load = np.maximum(t[:, None] - t[1:], 0)
    K = 0.5 * load @ load.T
    gain = K @ np.linalg.inv(K + 0.25 * np.eye(5))
    assert_allclose(post[x[:, 0]].mean, 0.1 * t + gain @ (y - 0.1 * t), atol=1e-10)
    assert_allclose(post[x[:, 0]].cov, K - gain @ K, atol=1e-10)
    log_z = stats.multivariate_normal(0.1 * t, K + 0.25 * np.eye(5)).logpdf(y)
    assert post.log_evidence == pytest.approx(log_z, abs=1e-10)


def walk_precision(n):
    difference = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    return sp.csr_array(difference.T @ difference)


@pytest.mark.parametrize("n", [30, 1200])
def test_an_intrinsic_field_is_normalised_on_its_range(n):
    y = np.random.default_rng(0).normal(size=n)
    Q = 3 * walk_precision(n)
    g = ep.FactorGraph()
    x = g.variable("x", n)
    g.add(GMRF(x, Q, rank=n - 1))
    g.add(Normal(x, y, sd=1.0))
    total = Q.toarray() + np.eye(n)
    # A path's Laplacian has pseudo-determinant n.
    log_z = np.log(n) + (n - 1) * np.log(3 / (2 * np.pi)) - np.linalg.slogdet(total)[1]
    log_z = 0.5 * (log_z - y @ y + y @ np.linalg.solve(total, y))
    assert ep.infer(g).log_evidence == pytest.approx(log_z, abs=1e-8)


@pytest.mark.parametrize("sd", [0.5, 1e-6])
def test_a_sum_constraint_and_fixed_effects_stay_sparse(sd):
    rng, n = np.random.default_rng(0), 400
    X, y = np.column_stack([np.ones(n), rng.normal(size=n)]), rng.normal(size=n)
    g = ep.FactorGraph()
    x, beta = g.variable("x", n), g.variable("beta", 2)
    g.add(GMRF(x, walk_precision(n), rank=n - 1))
    g.add(Normal(x.sum(), 2.0, sd=sd))
    g.add(Normal((x + X @ beta)[:300], y[:300], sd=1.0))
    sparse, dense = ep.infer(g), ep.infer(g, EP(backbone="dense"))
    assert sparse.diagnostics.backbone == "sparse"
    assert sparse.belief.precision.nnz < 10 * n
    for view in (x, beta, x + X @ beta, x.sum()):
        assert_allclose(sparse[view].mean, dense[view].mean, atol=1e-8)
        assert_allclose(sparse[view].sd, dense[view].sd, rtol=1e-6)
    assert sparse[x.sum()].sd == pytest.approx(sd, rel=1e-6)
    assert sparse.log_evidence == pytest.approx(dense.log_evidence, abs=1e-6)
    assert sparse.sample(2000, seed=seeded())["x"].sum(axis=1).std() == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize("size", [2, 100])
def test_noiseless_observations_under_a_wide_prior_keep_their_digits(size):
    g = ep.FactorGraph()
    x = g.variable("x", size)
    g.add(Normal(x, 0.0, sd=1e6))
    g.add(Normal(x[0] + x[1], 3.0, sd=1e-6))
    post = ep.infer(g)
    assert post[x[0] + x[1]].mean == pytest.approx(3.0, abs=1e-10)
    assert post[x[0] + x[1]].sd == pytest.approx(1e-6, rel=1e-6)
    assert post[x[0] - x[1]].sd == pytest.approx(np.sqrt(2) * 1e6, rel=1e-9)
    assert post.log_evidence == pytest.approx(stats.norm(0, np.sqrt(2) * 1e6).logpdf(3), abs=1e-8)


@pytest.mark.parametrize("backbone", BACKBONES)
def test_a_huge_mean_and_tiny_noise_on_a_chain(backbone):
    def fit(level, sd):
        g = ep.FactorGraph()
        x = g.variable("x", (6, 1))
        g.add(LinearDynamics(x, 1.0, noise_cov=1.0))
        g.add(MultivariateNormal(x[0], level, 1e12))
        g.add(Normal(x[:, 0], level + y, sd=sd))
        return ep.infer(g, EP(backbone=backbone))

    y = np.array([0.0, 1.0, 0.5, 2.0, 1.5, 3.0])
    low, high, exact = fit(0.0, 1.0), fit(1e9, 1.0), fit(0.0, 1e-7)
    assert_allclose(high["x"].mean - 1e9, low["x"].mean, atol=1e-6)
    assert high.log_evidence == pytest.approx(low.log_evidence, abs=1e-6)
    assert_allclose(exact["x"].sd, 1e-7, rtol=1e-6)
    log_z = stats.norm.logpdf(np.diff(y)).sum() + stats.norm(0, 1e6).logpdf(0)
    assert exact.log_evidence == pytest.approx(log_z, abs=1e-7)


def test_filtering_uses_only_the_past():
    y = np.random.default_rng(0).normal(size=8)

    def model(seen):
        g = ep.FactorGraph()
        x = g.variable("x", (8, 2))
        g.add(LinearDynamics(x, [[0.9, 0.3], [0.0, 0.5]], noise_cov=0.4))
        g.add(Normal(x[0], 0.0, sd=1.0))
        g.add(Normal(x[:seen, 0], y[:seen], sd=0.5))
        return g

    filtered = ep.infer(model(8), ADF())
    for t in (0, 3, 7):
        past = ep.infer(model(t + 1))["x"]
        assert_allclose(filtered["x"].mean[t], past.mean[t], atol=1e-10)
        assert_allclose(filtered["x"].sd[t], past.sd[t], atol=1e-10)
    with pytest.raises(ep.ModelError, match="smooth=True"):
        filtered.sample(1)


def test_filtering_takes_a_large_sparse_state_and_refuses_what_is_no_chain():
    g = ep.FactorGraph()
    x = g.variable("x", (3, 70))
    g.add(LinearDynamics(x, 0.5, noise_cov=1.0))
    g.add(Normal(x[0], 0.0, sd=1.0))
    g.add(Normal(x[2], 1.0, sd=1.0))
    assert_allclose(ep.infer(g, ADF())["x"].var[1], 1.25)
    g.add(Normal(x[0, 0] - x[2, 0], 0.0, sd=1.0))
    with pytest.raises(ep.ModelError, match="smooth=True"):
        ep.infer(g, ADF())


def test_crossed_effects_agree_with_the_dense_backbone():
    """There are enough pairs of entries in its rows for the sparse one to make a table of them."""
    rng, g = np.random.default_rng(0), ep.FactorGraph()
    a, b, w = g.variable("a", 60), g.variable("b", 20), g.variable("w", 2)
    g.add(Normal(ep.concatenate([a, b, w]), 0.0, sd=1.0))
    predictor = a[rng.integers(60, size=2000)] + b[rng.integers(20, size=2000)]
    g.add(Poisson(predictor + rng.integers(3, size=(2000, 2)) @ w, rng.poisson(2.0, 2000)))
    sparse, dense = (ep.infer(g, ep.solvers.EP(backbone=k, tol=1e-8)) for k in ("sparse", "dense"))
    assert sparse.log_evidence == pytest.approx(dense.log_evidence, abs=1e-7)
    assert_allclose(sparse[predictor].var, dense[predictor].var, rtol=1e-7)
