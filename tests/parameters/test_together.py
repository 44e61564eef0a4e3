"""Fits at many points at once, against dense algebra and against fits one by one."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import stats

import epgraph as ep
from epgraph import effects
from epgraph import factors as f
from epgraph.linalg.small_systems import SmallSystems
from epgraph.solvers import EP
from epgraph.solvers.integration.together import Together
from epgraph.structure.conditional import Conditional
from epgraph.structure.coordinates import Coordinates
from epgraph.structure.copies import Copies
from tests.seeds import generator


@pytest.mark.parametrize("wide", [[], [0, 1]])
def test_small_systems_against_dense_algebra(wide):
    rng = generator()
    B = np.vstack(
        [rng.normal(size=(2, 9)), np.eye(9), rng.normal(size=(7, 9)) * (rng.random((7, 9)) < 0.25)]
    )
    rows, columns = np.nonzero(B)
    systems = SmallSystems(rows, columns, B.shape, np.array(wide, int))
    c, h, w = *rng.normal(size=(2, 3, len(B))), rng.uniform(0.5, 2, (3, len(B)))
    solved = systems.solve(np.bincount(systems.places, B[rows, columns])[None], c, w, h, 7)
    for k in range(3):
        cov = np.linalg.inv(B.T * w[k] @ B)
        mean = cov @ B.T @ (h[k] - w[k] * c[k])
        assert_allclose(solved.mean[k], mean, atol=1e-11)
        assert_allclose(solved.row_means[k], B @ mean + c[k], atol=1e-11)
        assert_allclose(solved.row_variances[k], np.diag(B @ cov @ B.T)[-7:], atol=1e-11)
        assert solved.log_det[k] == pytest.approx(-np.linalg.slogdet(cov)[1])


def scaled_views(g, a, s, rng):
    x, z, t = g.variable("x", 6), g.variable("z"), rng.normal(size=6)
    g.add(f.Normal(z, 0.5, sd=2.0))
    g.add(f.Normal(x, a * z, sd=s))
    g.add(f.Normal(-(x / s) + a * t * x - np.exp(a) * z + a**2, np.r_[t[1:], np.nan], sd=1.0))


def a_precision_and_a_large_mean(g, a, s, rng):
    w, X = g.variable("w", 3), np.column_stack([np.ones(20), rng.normal(size=(20, 2))])
    g.add(f.Normal((X @ w + a).reshape(4, 5), 1e6 + rng.normal(size=(4, 5)), precision=s))


def unknown_data_beside_known(g, a, s, rng):
    x, y = g.variable("x", 5), rng.poisson(3, (2, 5))
    g.add(f.Normal(x[0], 0.0, sd=1.0))
    g.add(f.LinearDynamics(x, 0.8, noise_cov=0.5))
    g.add(f.NegativeBinomial(x, y[0], 2.0))
    g.add(f.Bernoulli(a * x, y[0] > 2))
    g.add(f.NegativeBinomial(x[::-1] + a, np.r_[np.nan, y[1, 1:]], s, exposure=1 + s))


def a_field_with_a_wide_row(g, a, s, rng):
    walk = effects.random_walk(g, "walk", 210, 0.1 * s, order=2, cyclic=True)
    g.add(f.Poisson(a + walk, rng.poisson(2, 210)))


def a_scaled_precision(g, a, s, rng):
    x, Q = g.variable("x", (2, 3)), sp.csr_array([[2.0, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 1]])
    g.add(f.GMRF(x, s * Q, mean=1.0))
    g.add(f.Normal(x, rng.normal(size=(2, 3)), sd=np.exp(a)))


def together_of(model):
    g = ep.FactorGraph()
    parameters = g.variable("a"), g.variable("s", domain="positive")
    model(g, *parameters, generator())
    conditional, coordinates = Conditional(g, parameters), Coordinates.of(parameters, [])
    copies = Copies(conditional, coordinates.values(np.zeros(2))[0])  # where a hides some slopes
    return Together(copies, coordinates, 1e-4), conditional, coordinates


@pytest.mark.parametrize(
    "model",
    [
        scaled_views,
        a_precision_and_a_large_mean,
        unknown_data_beside_known,
        a_field_with_a_wide_row,
        a_scaled_precision,
    ],
)
def test_each_copy_is_the_fit_at_its_values(model):
    together, conditional, coordinates = together_of(model)
    positions = np.array([[0.7, -0.4], [-0.5, 0.8], [0.1, 0.0]])
    for position, fit in zip(positions, together(positions, [None] * 3), strict=True):
        graph = conditional.graph_at(coordinates.values(position)[0])
        alone = EP(tol=1e-6).estimate(graph, None)
        assert fit.log_evidence == pytest.approx(alone.log_evidence, abs=1e-5)
        for variable in graph.variables.values():
            own, its = fit.belief.marginal(variable), alone[variable]
            assert_allclose((own.mean - its.mean) / its.sd, 0, atol=1e-3)
            assert_allclose(own.sd, its.sd, rtol=1e-3)


def test_a_copy_that_fails_is_left_out_alone():
    def model(g, a, s, rng):
        x = g.variable("x", 4)
        g.add(f.Normal(x[0], 0.0, sd=1 + a))
        g.add(f.Normal(np.diff(x), 0.0, sd=s))
        g.add(f.Poisson(x, [1, 0, 3, 2]))

    negative_sd, nearly_singular = [-2.0, 0.0], [0.0, -15.0]
    positions = np.array([negative_sd, [0.0, 0.0], nearly_singular, [1.0, -1.0]])
    fits = together_of(model)[0](positions, [None] * 4)
    assert [fit is None for fit in fits] == [True, False, True, False]


def test_the_whole_integral_is_that_of_fits_one_by_one():
    g, rng = ep.FactorGraph(), generator()
    sd, groups = g.variable("sd", domain="positive"), np.arange(40) % 8
    g.add(f.Prior(sd, stats.halfnorm()))
    seen = g.add(f.Poisson(effects.grouped(g, "b", groups, sd), rng.poisson(1 + groups)))
    post, alone = ep.infer(g), ep.infer(g, EP(backbone="dense"))
    assert post.log_evidence == pytest.approx(alone.log_evidence, abs=1e-3)
    assert_allclose(post.summary(), alone.summary(), atol=5e-3)
    assert_allclose(post.loo(seen), alone.loo(seen), atol=5e-3)
    assert_allclose(post.cavity(seen), alone.cavity(seen), atol=5e-3)


def test_a_chain_s_own_backbone_goes_on_from_a_copy():
    g, y = ep.FactorGraph(), generator().poisson(3, 12)
    x, dispersion = g.variable("x", 12), g.variable("dispersion", domain="positive")
    g.add(f.Prior(dispersion, stats.lognorm(0.5, scale=5)))
    g.add(f.Normal(x[0], 1.0, sd=1.0))
    g.add(f.LinearDynamics(x, 1.0, noise_cov=0.1))
    seen = g.add(f.NegativeBinomial(x[::-1], y, dispersion))
    post, alone = ep.infer(g), ep.infer(g, EP(backbone="chain"))
    assert post.diagnostics.backbone == "chain"
    assert_allclose(post.loo(seen), alone.loo(seen), atol=5e-3)
