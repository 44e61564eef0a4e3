"""The particle solvers against published beliefs, brute force and Gaussian algebra."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats
from scipy.special import logsumexp

import epgraph as ep
from benchmarks import fields
from benchmarks.fields import MESH, WIDE, densities, l1
from epgraph import mrf
from epgraph.compiling.tracing import float64
from epgraph.factors import (
    GMRF,
    Beta,
    Gamma,
    JointPotential,
    Laplace,
    Likelihood,
    LinearDynamics,
    NonlinearDynamics,
    Normal,
    Potential,
)
from epgraph.solvers import EPBP, NBP, PBP, MeanParameter, MeshBP
from tests.seeds import seeded


def reseeded(solver):
    return replace(solver, seed=seeded(0))


def test_mesh_gives_the_published_beliefs(data):
    g, published = fields.published_grid(data)
    assert np.abs(densities(g, MESH) - published).max() < 1e-6


@pytest.mark.parametrize(
    ("solver", "most"),
    [
        (EPBP(100), 0.02),
        (EPBP(100, projection="likelihood"), 0.02),
        (EPBP(100, rule=MeanParameter(lambda sweep: 1 / (1 + sweep / 4))), 0.02),
        (EPBP(500, sweeps=6), 0.01),
        (EPBP(500, components=13), 0.035),
    ],
)
def test_epbp_is_close_to_the_published_beliefs(data, solver, most):
    g, published = fields.published_grid(data)
    assert l1(ep.infer(g, reseeded(solver)), published) <= most


def test_mesh_equals_brute_force_on_a_tree():
    mesh, y = np.linspace(-8, 8, 25), np.array([0.5, -1.0, 2.0, 0.0])
    node = fields.mixture(0.7, 1, 1.5)

    def edge(a, b):  # not symmetric, so that swapped ends would show
        return -jnp.abs(a - 0.5 * b - 1)

    edges = np.array([[1, 0], [1, 2], [3, 1]])
    post = ep.infer(fields.field(edges, y, node, edge), MeshBP(mesh))
    x = np.meshgrid(*[mesh] * 4, indexing="ij", sparse=True)
    with float64():
        joint = sum(node(x[k], y[k]) for k in range(4)) + sum(edge(x[a], x[b]) for a, b in edges)
    joint, cell = np.asarray(joint), mesh[1] - mesh[0]
    assert post.log_evidence == pytest.approx(logsumexp(joint) + 4 * np.log(cell), abs=1e-10)
    for k in range(4):
        exact = np.exp(logsumexp(joint, axis=tuple({0, 1, 2, 3} - {k})) - logsumexp(joint))
        assert post["x"].pdf(mesh[:, None])[:, k] == pytest.approx(exact / cell, abs=1e-12)


def test_the_error_keeps_falling_under_cauchy_edges():
    g = fields.cauchy_tree()
    exact = densities(g, WIDE)
    errors = [l1(ep.infer(g, reseeded(EPBP(n, sweeps=5))), exact, WIDE) for n in (12, 50, 200)]
    assert errors[2] <= 0.02
    assert errors[0] > 2 * errors[1] > 4 * errors[2]


@pytest.mark.parametrize("seed", range(2))
def test_far_modes_survive_even_when_faint_at_first(seed):
    g = fields.far_modes()
    post = ep.infer(g, EPBP(400, sweeps=4, seed=seeded(seed)))
    assert l1(post, densities(g, WIDE), WIDE) <= 0.02


@pytest.mark.parametrize(
    ("solver", "most"),
    [
        (PBP(100, sweeps=3), 0.15),
        (PBP(300, "ep", sweeps=3), 0.1),
        (NBP(100, sweeps=3), 0.15),
        (EPBP(300, sweeps=3, stratified=False), 0.06),
    ],
)
@pytest.mark.slow
def test_the_older_methods_find_the_beliefs(solver, most):
    g = fields.cauchy_tree()
    assert l1(ep.infer(g, reseeded(solver)), densities(g, WIDE), WIDE) <= most


@pytest.mark.parametrize(("centre", "sd"), [(0, 1), (1e6, 1e-2), (-3e-4, 1e-6), (0, 1e5)])
def test_a_gaussian_chain_is_found_at_any_place_and_scale(centre, sd):
    g = ep.FactorGraph()
    x = g.variable("x", (6, 1))
    g.add(Normal(x[0], centre, sd=30 * sd))
    g.add(LinearDynamics(x, 1.0, noise_cov=sd**2))
    g.add(Normal(x[:, 0], centre + sd * np.array([np.nan, np.nan, 1, np.nan, 3, np.nan]), sd=sd))
    post, exact = ep.infer(g, reseeded(EPBP(80, sweeps=4))), ep.infer(g)
    assert post["x"].mean == pytest.approx(exact["x"].mean, abs=0.01 * sd)
    assert post["x"].sd == pytest.approx(exact["x"].sd, rel=0.01)
    assert post["x"].quantile(0.9) == pytest.approx(exact["x"].quantile(0.9), abs=0.01 * sd)
    assert post.log_evidence == pytest.approx(exact.log_evidence, abs=0.01)


def test_nonlinear_dynamics_are_read_as_edges():
    g = ep.FactorGraph()
    x = g.variable("x", (2, 1))
    g.add(Normal(x[0], 0.5, sd=1.0))
    g.add(NonlinearDynamics(x, lambda t, x: jnp.sin(x) + t + 1, noise_cov=0.25))
    post = ep.infer(g, reseeded(EPBP(80, sweeps=4)))
    assert post[x[1, 0]].mean == pytest.approx(1 + np.sin(0.5) * np.exp(-0.5), abs=0.005)
    assert post.log_evidence == pytest.approx(0, abs=0.005)


def test_a_sparse_precision_is_read_as_edges():
    precision = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(7, 7))
    g = ep.FactorGraph()
    x = g.variable("x", 7)
    g.add(GMRF(x, precision, mean=np.arange(7.0)))
    post, exact = ep.infer(g, reseeded(EPBP(80, sweeps=4))), ep.infer(g)
    assert post["x"].mean == pytest.approx(exact["x"].mean, abs=0.01)
    assert post["x"].sd == pytest.approx(exact["x"].sd, rel=0.01)
    assert post.log_evidence == pytest.approx(0, abs=0.01)


def test_vector_and_scalar_nodes_mix():
    g = ep.FactorGraph()
    u, v, w = g.variable("u", 2), g.variable("v", 2), g.variable("w")
    g.add(Normal(u, [1.0, -1.0], sd=[1.0, 0.5]))
    g.add(JointPotential(lambda u, v: -0.5 * ((v - u[::-1]) ** 2).sum(), u, v))
    g.add(Normal(v.sum() - w, 0.0, sd=0.7))
    g.add(Normal(w, 2.0, sd=0.5))
    post = ep.infer(g, reseeded(EPBP(400, sweeps=3, projection="likelihood")))
    exact = ep.infer(g, ep.solvers.EP(tol=1e-6))
    for name in "uvw":
        assert post[name].mean == pytest.approx(exact[name].mean, abs=0.03)
        assert post[name].cov == pytest.approx(exact[name].cov, abs=0.04)
        assert post[name].quantile(0.8) == pytest.approx(exact[name].quantile(0.8), abs=0.04)
    assert post["v"].pdf(0.5) == pytest.approx(exact["v"].pdf(0.5), rel=0.06)
    assert post.log_evidence == pytest.approx(exact.log_evidence, abs=0.03)


def test_a_mesh_in_the_plane():
    g = mrf.chain(
        2, lambda x, y: -0.5 * ((x - y) ** 2).sum(), lambda a, b: -0.5 * ((a - b) ** 2).sum(),
        node_data=([1.0, -1.0],), dim=2,
    )  # fmt: skip
    post = ep.infer(g, MeshBP(np.linspace(-5, 5, 21)))
    assert post["x"].mean == pytest.approx(np.array([[1, 1], [-1, -1]]) / 3, abs=1e-5)
    assert post["x"].pdf(0.0) == pytest.approx(stats.norm.pdf(1 / 3, 0, np.sqrt(2 / 3)), rel=1e-4)


def test_positive_and_unit_nodes():
    g = ep.FactorGraph()
    rate, share = g.variable("rate", domain="positive"), g.variable("share", domain="unit")
    g.add(Gamma(rate, 3.0, 2.0))
    g.add(Beta(share, 2.0, 2.0))
    g.add(Potential(lambda r, p: 4 * jnp.log(r * p) - r * p, rate, share))
    post = ep.infer(g, reseeded(EPBP(150, sweeps=4)))
    r, p = np.linspace(0, 20, 2001)[:, None], np.linspace(0, 1, 501)
    joint = (
        stats.gamma.pdf(r, 3, scale=0.5) * stats.beta.pdf(p, 2, 2) * (r * p) ** 4 / np.exp(r * p)
    )
    margin = np.trapezoid(joint, p)
    total = np.trapezoid(margin, r[:, 0])
    assert post.log_evidence == pytest.approx(np.log(total), abs=2e-3)
    assert post["rate"].pdf(r[:, 0]) == pytest.approx(margin / total, abs=2e-3)


@pytest.mark.parametrize("library", [np, jnp])
def test_a_users_likelihood_and_rule_run_unchanged(library):
    class Sech(Likelihood):
        def log_density(self, x):
            return -library.logaddexp(x - self.y, self.y - x)

    class HalfStep:
        calls = 0

        def update(self, family, site, cavity, moments):
            HalfStep.calls += 1
            return site + 0.5 * (family.to_natural(moments) - cavity - site)

    y = np.array([0.0, 3.0, -2.0])
    g = mrf.chain(3)
    g.add(Sech(g.x, y=y))
    g.add(Sech(g.ends[0] - g.ends[1], y=1.0))
    g.add(Laplace(g.ends[0], g.ends[1], scale=5.0))

    def node(x, y):
        return -jnp.logaddexp(x - y, y - x)

    same = mrf.chain(3, node, lambda a, b: node(a - b, 1) - abs(a - b) / 5, node_data=(y,))
    post = ep.infer(g, reseeded(EPBP(100, rule=HalfStep(), sweeps=4)))
    assert l1(post, densities(same, WIDE), WIDE) < 0.005
    assert HalfStep.calls


def test_maximum_likelihood_recovers_a_gaussian_from_six_points():
    from epgraph.solvers.particle_bp.projection import _maximum_likelihood

    points = np.array([[[-1.0, 0.0, 0.4, 1.0, 1.5, 2.0]]])
    weights = stats.norm.pdf(points[0], 0.7, 1.1)
    weights /= weights.sum()
    mean = weights @ points[0].T
    cov = (weights @ (points[0].T - mean) ** 2)[None]
    found = _maximum_likelihood(mean, cov, points, np.zeros((1, 6)), weights)
    assert abs(cov.item() - 1.21) > 0.3
    assert [part.item() for part in found] == pytest.approx([0.7, 1.21], rel=1e-4)
