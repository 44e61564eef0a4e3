import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import epgraph as ep
from epgraph.factors import (
    GMRF,
    Bernoulli,
    Binomial,
    Gamma,
    InnerProduct,
    Interval,
    Laplace,
    NegativeBinomial,
    Normal,
    Poisson,
    Potential,
    StudentT,
)
from epgraph.solvers import BouncyParticle
from epgraph.solvers.mcmc.bouncy.terms import rating_time
from tests.samplers.models import assert_close, gaussian_chain, on_a_mesh
from tests.seeds import seeded

pytestmark = pytest.mark.slow

both = pytest.mark.parametrize("local", [True, False])
tenths = st.integers(-30, 30).map(lambda k: k / 10)


@given(tenths, tenths, tenths, st.floats(0.01, 5))
def test_a_ratings_event_time_spends_its_budget(e, d, s, budget):
    time = rating_time(e, d, s, budget)
    if d == s == 0:
        assert time == np.inf
        return
    t = np.linspace(0, time, 20_001)
    risen = np.maximum(np.diff(0.5 * (e + d * t + s * t**2) ** 2), 0).sum()
    assert risen == pytest.approx(budget, rel=1e-3)


@both
def test_gaussian_chain_needs_no_thinning(local):
    g, (mean, cov, _) = gaussian_chain()
    post = ep.infer(g, BouncyParticle(1_000_000, local, seeded(), draws=20_000))
    assert_close(post["x"], mean, np.sqrt(cov.diagonal()), 0.06)
    assert post.diagnostics.details["rejections"] == 0


def lattice(side):
    path = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    precision = sp.csr_array(sp.kronsum(path, path) + 0.5 * sp.eye_array(side**2))
    y = np.random.default_rng(0).normal(size=side**2)
    g = ep.FactorGraph()
    x = g.variable("x", side**2)
    g.add(GMRF(x, precision, mean=1e6))
    g.add(Normal(x, 1e6 + y, sd=1.0))
    return g, precision + sp.eye_array(side**2), y


def test_a_grid_that_moves_in_turns_matches_its_exact_answer():
    g, precision, y = lattice(36)
    cov = np.linalg.inv(precision.toarray())
    post = ep.infer(g, BouncyParticle(3_000_000, seed=seeded()))
    errors = (post["x"].mean - 1e6 - cov @ y) / np.sqrt(cov.diagonal())
    # In units of its own Monte Carlo error, which tests the effective sample sizes too.
    assert 0.8 < np.std(errors * np.sqrt(post.diagnostics.details["ess"]["x"])) < 1.25
    assert np.mean(post["x"].var / cov.diagonal()) == pytest.approx(1, abs=0.015)


@pytest.mark.filterwarnings("ignore::epgraph.errors.ConvergenceWarning")
def test_the_work_of_a_local_event_does_not_grow_with_the_graph():
    def timings_per_event(side):
        details = ep.infer(
            lattice(side)[0], BouncyParticle(500_000, seed=seeded())
        ).diagnostics.details
        return details["timings"] / (details["bounces"] + details["refreshments"])

    assert timings_per_event(80) < 1.3 * timings_per_event(20)


@both
@pytest.mark.filterwarnings("ignore::epgraph.errors.ConvergenceWarning")
def test_error_falls_as_the_root_of_the_events(local):
    g, precision, y = lattice(3)
    exact = 1e6 + np.linalg.solve(precision.toarray(), y)

    def error(events):
        solvers = (
            BouncyParticle(events, local, seeded(seed), draws=events // 18) for seed in range(12)
        )
        return np.std([ep.infer(g, solver)["x"].mean - exact for solver in solvers])

    assert 2.7 < error(10_000) / error(160_000) < 6


FACTORS = {
    "poisson": (lambda v: Poisson(v, 7, 2.0), lambda v: stats.poisson.logpmf(7, 2 * np.exp(v))),
    "no counts": (lambda v: Poisson(v, 0, 5.0), lambda v: -5 * np.exp(v)),
    "logit": (lambda v: Binomial(v, 2, 9), lambda v: stats.binom.logpmf(2, 9, special.expit(v))),
    "probit": (lambda v: Bernoulli(3 * v, 1, "probit"), lambda v: special.log_ndtr(3 * v)),
    "negative binomial": (
        lambda v: NegativeBinomial(v, 5, 2.0, 0.5),
        lambda v: stats.nbinom.logpmf(5, 2, 2 / (2 + 0.5 * np.exp(v))),
    ),
    "laplace": (lambda v: Laplace(v, 1.0, 0.3), lambda v: -np.abs(v - 1) / 0.3),
    "student": (lambda v: StudentT(v, 3.0, 2, 0.4), lambda v: stats.t.logpdf(v, 2, 3, 0.4)),
    "walls": (lambda v: Interval(v, 1.5, 3), lambda v: np.where((v > 1.5) & (v < 3), 0, -np.inf)),
}


@both
@pytest.mark.parametrize("kind", FACTORS)
def test_each_kind_of_factor_matches_quadrature(kind, local):
    factor, log_factor = FACTORS[kind]
    g = ep.FactorGraph()
    x = g.variable("x", 2)
    g.add(Normal(x, 0.0, sd=1.0))
    g.add(factor(x[0] - 0.7 * x[1]))
    mean, sd, _ = on_a_mesh(
        lambda a, b: -(a**2 + b**2) / 2 + log_factor(a - 0.7 * b), (-6, 6), (-6, 6)
    )
    solver = BouncyParticle(600_000 if local else 200_000, local, seeded(), draws=50_000)
    assert_close(ep.infer(g, solver)["x"], mean, sd, 0.035)


@both
def test_ratings_match_quadrature(local):
    g = ep.FactorGraph()
    x = g.variable("x", (3, 1))
    g.add(Normal(x, 0.7, sd=1.0))
    g.add(InnerProduct(x[[0, 0, 1]], x[[1, 2, 2]], [1.0, -0.5, np.nan], 0.6))

    def log_density(u, v, w):
        prior = (u - 0.7) ** 2 + (v - 0.7) ** 2 + (w - 0.7) ** 2
        return -prior / 2 - ((u * v - 1) ** 2 + (u * w + 0.5) ** 2) / 0.72

    mean, sd, _ = on_a_mesh(log_density, *[(-5, 6)] * 3, cells=80)
    post = ep.infer(g, BouncyParticle(600_000, local, seeded(), draws=50_000))
    assert_close(post["x"], mean, sd, 0.05)


def test_any_density_goes_to_the_automatic_sampler():
    g = ep.FactorGraph()
    x, rate = g.variable("x"), g.variable("rate", domain="positive")
    g.add(Gamma(rate, 3.0, 2.0))
    g.add(Potential(lambda x, r: -r * (x - 1) ** 4 + jnp.sin(2 * x), x, rate))
    mean, sd, _ = on_a_mesh(
        lambda x, r: stats.gamma.logpdf(r, 3, scale=0.5) - r * (x - 1) ** 4 + np.sin(2 * x),
        (-4, 6),
        (0, 10),
    )
    post = ep.infer(g, BouncyParticle(80_000, seed=seeded()))
    assert_close(post["x"], mean[0], sd[0], 0.06)
    assert_close(post["rate"], mean[1], sd[1], 0.06)
    assert "global" in post.diagnostics.backbone


def test_a_short_run_is_reported_and_bad_input_refused():
    g, _ = gaussian_chain()
    with pytest.warns(ep.ConvergenceWarning, match="more events"):
        assert not ep.infer(g, BouncyParticle(100)).converged
    with pytest.raises(ep.ModelError, match="refresh"):
        BouncyParticle(100, refresh=0)
    with pytest.raises(ep.ModelError, match="'z'"):
        ep.infer(g, BouncyParticle(100, initial={"z": 0.0}))
    g.add(Interval(g["x"][0, 0], low=1))
    g.add(Interval(g["x"][0, 0], high=0))
    with pytest.raises(ep.ModelError, match="Interval"):
        ep.infer(g, BouncyParticle(100))
