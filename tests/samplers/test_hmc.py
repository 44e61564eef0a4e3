import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import epgraph as ep
from epgraph.errors import AccuracyWarning
from epgraph.factors import Bernoulli, Gamma, Normal, Potential, StationaryField
from epgraph.solvers import HMC
from tests.samplers.models import assert_close, gaussian_chain, on_a_mesh
from tests.samplers.test_field import distances
from tests.seeds import seeded

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("noise", "settings"),
    [(np.ones((2, 2)), {"whiten": "ep"}), (np.eye(2), {"whiten": "prior", "steps": 4})],
)
def test_gaussian_chain_within_monte_carlo_error(noise, settings, tmp_path):
    g, (mean, cov, _) = gaussian_chain(noise=noise)
    post = ep.infer(g, HMC(6400, seeded(), **settings))
    sd = np.sqrt(cov.diagonal())
    assert_close(post["x"], mean, sd, 0.07)
    assert post.converged and post.log_evidence is None and not jax.config.jax_enable_x64

    # Means of stretches 16 times as long are 4 times as close.
    draws = post.belief.draws()["x"]
    assert draws.shape == (2, 6400, 8, 2)
    short, long = (np.std((draws.reshape(-1, n, 16).mean(1) - mean) / sd) for n in (20, 320))
    assert 3 < short / long < 5.5

    post.save(tmp_path / "draws.nc")
    loaded = ep.load(tmp_path / "draws.nc")
    np.testing.assert_array_equal(loaded.belief.draws()["x"], draws)
    np.testing.assert_array_equal(
        loaded.diagnostics.details["ess"]["x"], post.diagnostics.details["ess"]["x"]
    )


def test_a_skewed_graph_matches_quadrature_and_repeats():
    g = ep.FactorGraph()
    x, precision = g.variable("x"), g.variable("precision", domain="positive")
    g.add(Gamma(precision, 4.0, 4.0))
    g.add(Normal(x, 0.0, precision=precision))
    g.add(Bernoulli(4 * x, 1, link="probit"))
    mean, sd, _ = on_a_mesh(
        lambda x, p: (
            stats.gamma.logpdf(p, 4, scale=0.25)
            + stats.norm.logpdf(x, 0, p**-0.5)
            + special.log_ndtr(4 * x)
        ),
        (-3, 12),
        (0, 6),
    )
    # The tails of x are heavy, so its sd needs many draws.
    post = ep.infer(g, HMC(48_000, seeded(1), target_accept=0.95))
    assert_close(post["x"], mean[0], sd[0], 0.07)
    assert_close(post["precision"], mean[1], sd[1], 0.07)
    with warnings.catch_warnings(action="ignore", category=ep.ConvergenceWarning):
        again = ep.infer(g, HMC(1000, seeded(1), target_accept=0.95))
    np.testing.assert_array_equal(again.belief.draws()["x"], post.belief.draws()["x"][:, :1000])


def test_a_fields_hyperparameters_match_quadrature():
    y = 1 + np.random.default_rng(0).normal(size=(4, 3)).cumsum(axis=0)
    g = ep.FactorGraph()
    x, level = g.variable("x", y.shape), g.variable("level")
    variance, decay = (g.variable(name, domain="positive") for name in ("variance", "decay"))
    g.add(Normal(level, 0.0, sd=1.0))
    g.add(Gamma(variance, 4.0, 4.0))
    g.add(Gamma(decay, 12.0, 8.0))
    g.add(StationaryField(x, mean=level, variance=variance, decay=decay, padding=4))
    g.add(Normal(x, y, sd=0.7))

    def log_density(variance, decay):
        field = variance[..., None, None] * np.exp(-decay[..., None, None] * distances(y.shape, 1))
        cov = field + 1 + 0.49 * np.eye(y.size)
        fit = np.linalg.solve(cov, y.ravel()) @ y.ravel() + np.linalg.slogdet(cov)[1]
        return (
            stats.gamma.logpdf(variance, 4, scale=1 / 4)
            + stats.gamma.logpdf(decay, 12, scale=1 / 8)
            - fit / 2
        )

    mean, sd, _ = on_a_mesh(log_density, (0, 6), (0, 5), cells=60)
    post = ep.infer(g, HMC(1500, seeded()))
    assert_close(post["variance"], mean[0], sd[0], 0.1)
    assert_close(post["decay"], mean[1], sd[1], 0.1)


def test_divergences_and_a_failing_embedding_are_reported_with_remedies():
    g = ep.FactorGraph()
    scale, x = g.variable("scale"), g.variable("x", 3)
    g.add(Normal(scale, 0.0, sd=4.0))
    g.add(Potential(lambda x, s: -0.5 * (x * jnp.exp(-s)) ** 2 - s, x, scale))
    reach = g.variable("reach", domain="positive")
    g.add(Gamma(reach, 100.0, 20.0))
    g.add(StationaryField(g.variable("field", (4, 4)), range=reach))
    with pytest.warns((ep.ConvergenceWarning, AccuracyWarning)) as caught:
        post = ep.infer(g, HMC(300, seeded(), warmup=100, target_accept=0.6))
    messages = "\n".join(str(warning.message) for warning in caught)
    assert "diverged" in messages and "target_accept" in messages and "padding=" in messages
    assert post.diagnostics.details["divergences"] > 0 and not post.converged


def test_a_density_that_is_nowhere_finite_names_its_factor():
    g = ep.FactorGraph()
    x = g.variable("x")
    g.add(Normal(x, 0.0, sd=1.0))
    g.add(Potential(lambda x: jnp.log(-1 - x**2), x))
    with pytest.raises(ep.InferenceError, match=r"Potential#1\(x\) is nan"):
        ep.infer(g, HMC(100, 0, whiten="prior"))
    with pytest.raises(ep.ModelError, match="whiten"):
        HMC(100, 0, whiten="pca")
    with pytest.raises(ep.ModelError, match="GB"):
        ep.infer(g, HMC(10**13, 0))


def test_a_default_run_on_many_unknowns_does_not_warn():
    g = ep.FactorGraph()
    x = g.variable("x", 400)
    g.add(Normal(x, 0.0, sd=1.0))
    g.add(Normal(x[1:] - x[:-1], 0.0, sd=1.0))
    post = ep.infer(g, HMC(seed=seeded()))
    assert post.converged and post.diagnostics.ess_tail["x"].shape == (400,)


def test_initial_values_are_kept_inside_their_bounds():
    g = ep.FactorGraph()
    g.add(Gamma(g.variable("rate", 3, "positive"), 2.0, 1.0))
    with pytest.raises(ep.ModelError, match=r"rate\[1\] on or beyond its bound"):
        ep.infer(g, HMC(whiten="prior", initial={"rate": [1.0, 0.0, 1.0]}))
