"""What the examples keep apart, combined."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import shapely
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import epgraph as ep
from epgraph import factors as f
from epgraph import lgcp
from epgraph.solvers import EP
from tests.seeds import generator, seeded

SQUARE = shapely.box(0, 0, 1, 1)


def assert_near(post, reference, views, within):
    for view in views:
        sd = reference[view].sd
        assert np.abs((post[view].mean - reference[view].mean) / sd).max() < within
        assert np.abs(post[view].sd / sd - 1).max() < within


def dynamic_field():
    mesh, rng = lgcp.Mesh(SQUARE, nodes=30), np.random.default_rng(0)
    g = ep.FactorGraph()
    x, beta = g.variable("x", (6, len(mesh.points))), g.variable("beta", 2)
    g.add(f.Normal(x[0], 0.0, sd=0.7))
    g.add(f.Normal(beta, 0.0, sd=3.0))
    g.add(f.LinearDynamics(x, 0.7 * mesh.diffusion(0.002), noise_cov=0.2))
    g.add(f.Poisson(x + mesh.points @ beta, rng.poisson(3.0, x.shape)))
    return g, x, beta


@pytest.mark.parametrize(
    ("messages", "within"), [("full", 1e-3), ("diag", 0.03), ("chordal", 0.03)]
)
def test_a_dynamic_field_with_fixed_effects(messages, within):
    g, x, beta = dynamic_field()
    post, dense = ep.infer(g, EP(messages=messages)), ep.infer(g, EP(backbone="dense"))
    assert_near(post, dense, [x, beta], within)


def test_a_sum_over_time_works_in_full_and_is_refused_between_slices():
    g, x, beta = dynamic_field()
    g.add(f.Normal(x.sum(), 0.0, sd=1e-3))
    assert_near(ep.infer(g), ep.infer(g, EP(backbone="dense")), [x, beta, x.sum()], 1e-3)
    with pytest.raises(ep.ModelError, match=r"Normal.*#4.*full"):
        ep.infer(g, EP(messages="diag"))


def test_two_point_patterns_that_share_one_field():
    space, rng = lgcp.Grid(SQUARE, 12), generator()
    g = lgcp.spatial(rng.random((150, 2)) ** 2, space, mean=5.0, variance=1.0, range=0.4)
    field, offset = g["log_intensity"], g.variable("offset")
    others = space.basis(rng.random((60, 2)) ** 2).sum(axis=0)
    g.add(f.Normal(offset, 0.0, sd=5.0))
    g.add(f.Poisson(field + offset, others, exposure=space.weights))
    post = ep.infer(g)
    assert post.diagnostics.backbone == "sparse"
    assert_near(post, ep.infer(g, EP(backbone="dense")), [field, offset], 1e-3)
    # Given the field, exp(offset) times its integral has a gamma distribution of shape 60.
    integrals = np.exp(post.sample(4000, seeded())["log_intensity"]) @ space.weights
    expected = special.digamma(60) - np.log(integrals).mean()
    assert post[offset].mean == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("unknown", ["observation", "transition"])
def test_a_chain_with_an_unknown_precision(unknown):
    rng = generator()
    noise = (1.0, 0.1) if unknown == "observation" else (0.1, 1.0)
    y = np.cumsum(rng.normal(0, noise[1], 80)) + rng.normal(0, noise[0], 80)
    g = ep.FactorGraph()
    x, tau = g.variable("x", 80), g.variable("tau", domain="positive")
    g.add(f.Gamma(tau, 2.0, 2.0))
    g.add(f.Normal(x[0], 0.0, sd=1.0))
    g.add(f.Normal(x, y, precision=tau if unknown == "observation" else 100.0))
    g.add(f.LinearDynamics(x, 1.0, noise_precision=100.0 if unknown == "observation" else tau))
    post = ep.infer(g)

    taus, walk = np.linspace(0.3, 2.5, 100), np.minimum.outer(np.arange(80), np.arange(80))
    scaled, fixed = (np.eye(80), walk) if unknown == "observation" else (walk, np.eye(80))
    log_p = [stats.multivariate_normal(cov=1 + scaled / t + fixed / 100).logpdf(y) for t in taus]
    p = special.softmax(log_p + stats.gamma(2, scale=0.5).logpdf(taus))
    sd = np.sqrt(p @ taus**2 - (p @ taus) ** 2)
    assert abs(post[tau].mean - p @ taus) < 0.1 * sd and abs(post[tau].sd / sd - 1) < 0.1


def test_constraints_on_a_sum_exact_and_one_sided():
    g = ep.FactorGraph()
    x = g.variable("x", 300)
    g.add(f.GMRF(x, sp.eye_array(300)))
    g.add(f.Interval(x.sum(), low=0.0))
    total = ep.infer(g)[x.sum()]
    assert (total.mean, total.var) == pytest.approx(stats.halfnorm(0, 300**0.5).stats())
    g.add(f.MultivariateNormal(x[:2].sum(), 1.0, 0.0))
    pair = ep.infer(g)[x[:2].sum()]
    assert (pair.mean, pair.sd) == pytest.approx((1.0, 0.0), abs=1e-9)


def test_two_processes_seen_through_their_sum():
    times, y = np.array([0.5, 1.0, 3.0]), np.array([1.0, 0.4, -0.7])
    g, kernels, paths = ep.FactorGraph(), [], []
    for name, rate in (("slow", 0.2), ("fast", 2.0)):
        path = g.process(name, 1, 0.0, 3.0)
        g.add(f.Normal(path.at(0.0), 0.0, sd=(2 * rate) ** -0.5))
        g.add(f.Diffusion(path, lambda t, x, rate=rate: -rate * x, lambda t, x: jnp.eye(1)))
        kernels.append(np.exp(-rate * abs(times[:, None] - times)) / (2 * rate))
        paths.append(path.at(times)[:, 0])
    g.add(f.Normal(paths[0] + paths[1], y, sd=0.3))
    post, total = ep.infer(g), sum(kernels) + 0.09 * np.eye(3)
    assert_allclose(post[paths[0]].mean, kernels[0] @ np.linalg.solve(total, y), atol=1e-5)
    assert post.log_evidence == pytest.approx(
        stats.multivariate_normal(cov=total).logpdf(y), abs=1e-5
    )


# Each factor with its log density from SciPy, given a standard Gaussian number to make data from.
FACTORS = [
    lambda v, z: (f.Normal(v, z, sd=1.5), stats.norm(z, 1.5).logpdf),
    lambda v, z: (f.Bernoulli(v, z > 0), lambda u: special.log_expit(np.sign(z) * u)),
    lambda v, z: (f.Bernoulli(v, z > 0, "probit"), lambda u: special.log_ndtr(np.sign(z) * u)),
    lambda v, z: (f.Poisson(v, int(z**2)), lambda u: stats.poisson.logpmf(int(z**2), np.exp(u))),
    lambda v, z: (f.Laplace(v, z, 1.5), stats.laplace(z, 1.5).logpdf),
    lambda v, z: (f.StudentT(v, z, 6, 1.5), stats.t(6, z, 1.5).logpdf),
    lambda v, z: (f.Interval(v, -1 - abs(z)), lambda u: np.where(u > -1 - abs(z), 0, -np.inf)),
]


@given(
    seed=st.integers(0, 10**6),
    size=st.integers(1, 4),
    kinds=st.lists(st.sampled_from(FACTORS), min_size=1, max_size=6),
    backbone=st.sampled_from(["dense", "sparse"]),
)
def test_random_small_graphs_agree_with_importance_sampling(seed, size, kinds, backbone):
    rng, g = np.random.default_rng(seed), ep.FactorGraph()
    x = ep.concatenate([g.variable("a", size), g.variable("b")])
    root = np.eye(size + 1) + 0.3 * np.tril(rng.normal(size=(size + 1, size + 1)), -1)
    g.add(f.MultivariateNormal(x, 0.0, root @ root.T))
    draws = rng.normal(size=(100_000, size + 1)) @ root.T
    log_weight = np.zeros(len(draws))
    for kind in kinds:
        direction = rng.normal(size=size + 1)
        direction /= np.linalg.norm(direction @ root)
        factor, log_density = kind(direction @ x, rng.normal())
        g.add(factor)
        log_weight += log_density(draws @ direction)
    weight = special.softmax(log_weight)
    mean = weight @ draws
    sd = np.sqrt(weight @ (draws - mean) ** 2)
    within = 0.05 + 4 * np.sqrt(weight @ weight)
    post = ep.infer(g, EP(backbone=backbone))
    assert np.abs((post[x].mean - mean) / sd).max() < within
    assert np.abs(post[x].sd / sd - 1).max() < within
    assert abs(post.log_evidence - special.logsumexp(log_weight, b=1 / len(draws))) < within
