"""The dense backbone's tall products and its function-space form, against plain dense algebra."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from scipy.spatial.distance import cdist

import epgraph as ep
from epgraph import factors as f
from epgraph.backbones.base import Patch
from epgraph.families import GaussianNatural
from epgraph.linalg.inverse_cholesky import inverse_cholesky
from epgraph.linalg.tall import normal_equations, projected
from epgraph.posterior.beliefs.conditioned import ConditionedBelief
from epgraph.solvers import EP
from tests.engine.oracle import dense_posterior

seeded_cases = settings(max_examples=12, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32)
N = 270


def kernel(rng, size=N, length=1.5):
    inputs = rng.uniform(-3, 3, (size, 4))
    return 3 * np.exp(-0.5 * cdist(inputs, inputs, "sqeuclidean") / length**2)


def process(cov, likelihood, mean=0.0):
    g = ep.FactorGraph()
    x = g.variable("f", len(cov))
    g.add(f.MultivariateNormal(x, mean, cov))
    g.add(likelihood(x))
    return g


def classifier(seed=0):
    rng = np.random.default_rng(seed)
    cov = kernel(rng)
    labels = np.linalg.cholesky(cov + np.eye(N)) @ rng.normal(size=N) > 0
    return cov, labels, process(cov, lambda x: f.Bernoulli(x, labels, "probit"))


@pytest.mark.parametrize("shape", [(1, 1), (5, 0), (700, 19), (60_000, 20), (1100, 520)])
def test_tall_products(shape):
    rng = np.random.default_rng(0)
    matrix, (weights, pull) = rng.normal(size=shape), rng.normal(size=(2, shape[0]))
    mean, upper = rng.normal(size=shape[1]), np.triu(rng.normal(size=(shape[1],) * 2))
    gram, total = normal_equations(matrix, weights, pull)
    assert_allclose(gram, (matrix.T * weights) @ matrix, atol=1e-9)
    assert_allclose(total, pull @ matrix, atol=1e-9)
    expected = matrix @ mean, np.square(matrix @ upper).sum(axis=1)
    assert_allclose(projected(matrix, mean, upper), expected, atol=1e-9)


def test_threads_share_the_inverse_factor(monkeypatch):
    monkeypatch.setenv("EPGRAPH_THREADS", "3")
    rng = np.random.default_rng(0)
    cov, scale = kernel(rng, 811), rng.uniform(0, 1, 811)
    lower = np.linalg.cholesky(np.eye(811) + scale[:, None] * cov * scale)
    assert_allclose(inverse_cholesky(cov, scale).lower @ lower, np.eye(811), atol=1e-12)


@seeded_cases
@given(
    seeds,
    st.sampled_from([(-30, -8), (-30, 4), (-2, 1), (2, 3), (-3, 9)]),
    st.sampled_from(["all", "some", "repeated", "intercept", "scaled"]),
)
def test_any_sites_on_any_view_of_a_kernel(seed, log_precisions, kind):
    rng = np.random.default_rng(seed)
    cov, centre = kernel(rng, N + 10, 1.0), rng.normal(size=N + 10)
    rows = {"some": rng.permutation(N + 10)[:N], "repeated": rng.integers(0, N, 300)}
    rows = rows.get(kind, np.arange(N + 10))
    scale = rng.uniform(0.5, 1, len(rows)) if kind == "scaled" else np.ones(len(rows))
    g = ep.FactorGraph()
    b, x = g.variable("b"), g.variable("f", N + 10)
    g.add(f.MultivariateNormal(x, centre, cov))
    g.add(f.Normal(b, 1.0, sd=0.5))
    g.add(f.Bernoulli(scale * x[rows] + b + 2 if kind == "intercept" else scale * x[rows], 1))
    B = np.c_[np.full(len(rows), kind == "intercept"), scale[:, None] * np.eye(N + 10)[rows]]
    offset = 2.0 * (kind == "intercept")
    precision, target = 10 ** rng.uniform(*log_precisions, len(rows)), rng.normal(size=N + 10)[rows]

    backbone = EP().make_backbone(g, "auto")
    backbone.begin([GaussianNatural(precision, precision * (target + offset))])
    identity = np.eye(N + 11)
    terms = [(identity[:1], np.ones(1), np.full((1, 1), 0.25)), (identity[1:], centre, cov)]
    mean, exact, _ = dense_posterior(N + 11, [*terms, (B, target, np.diag(1 / precision))])
    belief, marginal = backbone.belief(), backbone.marginal(Patch(0))
    assert isinstance(belief, ConditionedBelief) == (log_precisions[1] < 9)
    var, sd = np.einsum("ij,ij->i", B @ exact, B), np.sqrt(exact.diagonal())
    assert_allclose(marginal.var, var, rtol=1e-7)
    assert_allclose((marginal.mean - offset - B @ mean) / np.sqrt(var), 0, atol=1e-6)
    assert_allclose((belief.mean - mean) / sd, 0, atol=1e-6)
    assert_allclose(belief.marginal(x).sd, sd[1:], rtol=1e-7)
    for found in belief.covariance(identity), belief.solve(identity), belief.root @ belief.root.T:
        assert_allclose((found - exact) / sd / sd[:, None], 0, atol=1e-6)


@pytest.mark.parametrize("tol", [1e-3, 1e-9])
def test_a_classifier_reaches_the_fixed_point_of_plain_parallel_ep(tol):
    cov, labels, g = classifier()
    tau, nu, sign = np.zeros(N), np.zeros(N), 2.0 * labels - 1
    for _ in range(60):
        shrink = np.eye(N) + cov * tau
        posterior = np.linalg.solve(shrink, cov)
        mean, var = posterior @ nu, posterior.diagonal()
        v = 1 / (1 / var - tau)
        m = v * (mean / var - nu)
        z = sign * m / np.sqrt(1 + v)
        ratio = np.exp(-0.5 * z**2 - special.log_ndtr(z)) / np.sqrt(2 * np.pi)
        new_var = v - v**2 / (1 + v) * ratio * (z + ratio)
        new_mean = m + sign * v * ratio / np.sqrt(1 + v)
        tau, nu = tau + 0.7 * (1 / new_var - 1 / var), nu + 0.7 * (new_mean / new_var - mean / var)
    scales = special.log_ndtr(z) - 0.5 * (np.log(var / v) + mean**2 / var - m**2 / v)
    log_evidence = scales.sum() + 0.5 * (nu @ mean - np.linalg.slogdet(shrink)[1])

    post = ep.infer(g, EP(tol=tol))
    assert post.diagnostics.backbone == "dense" and isinstance(post.belief, ConditionedBelief)
    assert_allclose((post["f"].mean - mean) / np.sqrt(var), 0, atol=tol)
    assert_allclose(post["f"].sd, np.sqrt(var), rtol=tol)
    assert post.log_evidence == pytest.approx(log_evidence, abs=tol)


def test_a_run_that_stops_early_still_answers_in_double_precision():
    cov, _, g = classifier()
    post = ep.infer(g, EP(tol=0.5))
    tau, nu = post.state["groups"][0]["site"]
    exact = np.linalg.solve(np.eye(N) + cov * tau, cov)
    assert_allclose([post["f"].mean, post["f"].var], [exact @ nu, exact.diagonal()], atol=1e-10)


def test_negative_sites_and_sequential_sweeps_go_over_to_the_whitened_form():
    cov, _, g = classifier()
    one_by_one, default = (ep.infer(g, EP(schedule=s))["f"] for s in ("sequential", "auto"))
    assert_allclose([one_by_one.mean, one_by_one.sd], [default.mean, default.sd], atol=2e-3)

    y = np.r_[6.0, np.zeros(N - 1)]
    post = ep.infer(process(cov, lambda x: f.StudentT(x, y, df=4, scale=1.0)))
    tau, nu = post.state["groups"][0]["site"]
    exact = np.linalg.solve(np.eye(N) + cov * tau, cov)
    assert post.converged and tau.min() < 0
    assert_allclose([post["f"].mean, post["f"].var], [exact @ nu, exact.diagonal()], atol=1e-9)


def test_the_answer_is_saved_as_a_root_and_draws_the_same(tmp_path):
    post = ep.infer(classifier()[2])
    copy = pickle.loads(pickle.dumps(post.belief))
    post.save(tmp_path / "gp.nc")
    loaded = ep.load(tmp_path / "gp.nc")
    assert loaded.belief.kind == "dense"
    assert_allclose(loaded["f"].cov, post["f"].cov, atol=1e-10)
    draws = [b.sample(2, np.random.default_rng(0))["f"] for b in (copy, loaded.belief)]
    assert_allclose(*draws, atol=1e-8)


@pytest.mark.parametrize("length", [1.0, 300.0])
def test_an_indefinite_kernel_is_refused_whatever_its_rank(length):
    cov = kernel(np.random.default_rng(0), 400, length)
    process(cov, lambda x: f.Bernoulli(x, 1))
    cov[7, 300] = cov[300, 7] = 3.0001
    with pytest.raises(ep.ModelError, match="not positive semi-definite"):
        process(cov, lambda x: f.Bernoulli(x, 1))
