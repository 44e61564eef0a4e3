"""Mixtures over parameters, against brute-force integration over a fine grid of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import epgraph as ep
from epgraph.factors import Normal
from epgraph.posterior.beliefs.mixture import MixtureMarginal
from epgraph.posterior.marginal import Marginal
from tests.seeds import seeded

Y = np.random.default_rng(1).normal(1.0, 1.5, 15)
PRIOR = stats.lognorm(0.7)


def groups(spread, mean=1.0, noise=1.0):
    g = ep.FactorGraph()
    x = g.variable("x", len(Y))
    g.add(Normal(x, mean, sd=spread))
    g.add(Normal(x, Y, sd=noise))
    return g


def brute_force(names):
    """The weight, and x's means and variances, at each point of a grid."""
    logs, axes = np.exp(np.linspace(-4, 3, 41)), {"mean": [1.0], "noise": [1.0]}
    axes |= {name: np.linspace(-2, 4, 41) if name == "mean" else logs for name in names}
    grids = np.meshgrid(axes["spread"], axes["mean"], axes["noise"])
    spread, mean, noise = (grid.reshape(-1, 1) for grid in grids)
    weight = stats.norm(mean, np.hypot(spread, noise)).pdf(Y).prod(axis=1, keepdims=True)
    weight *= PRIOR.pdf(spread) * spread * PRIOR.pdf(noise) * noise
    var = 1 / (spread**-2 + noise**-2)
    return weight / weight.sum(), var * (mean / spread**2 + Y / noise**2), var


def fitted(names):
    positive = [name for name in names if name != "mean"]
    priors = dict.fromkeys(positive, PRIOR)
    return ep.learn(groups, dict.fromkeys(names, 1.0), positive, priors, integrate=True)


@pytest.fixture(scope="module")
def fit():
    return fitted(["spread"])


@pytest.mark.parametrize(
    ("names", "tolerance"),
    [(["spread"], 0.003), (["spread", "mean"], 0.02), (["spread", "mean", "noise"], 0.1)],
)
@pytest.mark.slow
def test_the_mixture_matches_brute_force_and_beats_the_mode(names, tolerance):
    weight, means, variances = brute_force(names)
    mean = (weight * means).sum(axis=0)
    sd = np.sqrt((weight * (variances + (means - mean) ** 2)).sum(axis=0))
    fit = fitted(names)

    def error(posterior):
        return np.abs([(posterior["x"].mean - mean) / sd, posterior["x"].sd / sd - 1]).max()

    assert error(fit.posterior) < min(tolerance, error(ep.infer(fit.graph)) / 2)


def test_quantiles_and_densities(fit):
    weight, means, variances = brute_force(["spread"])
    exact, marginal = stats.norm(means, np.sqrt(variances)), fit.posterior["x"]
    for level, x in zip([0.05, 0.7], marginal.quantile([[0.05], [0.7]]), strict=True):
        assert_allclose((weight * exact.cdf(x)).sum(axis=0), level, atol=2e-3)
        assert_allclose((weight * exact.pdf(x)).sum(axis=0), marginal.pdf(x), rtol=0.03)
    assert fit.posterior[fit.graph["x"][0]].quantile([0, 1]).tolist() == [-np.inf, np.inf]


def test_quantiles_of_parts_that_are_not_gaussian():
    class Gamma(Marginal):
        mean = var = cov = pdf = quantile = None

        def __init__(self, shape):
            self.quantile = stats.gamma(shape).ppf

    x = MixtureMarginal([Gamma(1.0), Gamma(5.0)], np.array([0.3, 0.7])).quantile([0.1, 0.9])
    assert_allclose(0.3 * stats.gamma(1).cdf(x) + 0.7 * stats.gamma(5).cdf(x), [0.1, 0.9], 1e-5)


def test_draws_have_the_mixtures_covariance_in_any_part(fit):
    draws = fit.posterior.sample(200_000, seed=seeded())["x"][:100_000]
    assert_allclose(draws.mean(axis=0), fit.posterior["x"].mean, atol=0.02)
    assert_allclose(np.cov(draws.T), fit.posterior["x"].cov, atol=0.02)


def test_a_mixture_is_saved_and_answers_for_a_rebuilt_graph(fit, tmp_path):
    fit.posterior.save(tmp_path / "mixture.nc")
    loaded, view = ep.load(tmp_path / "mixture.nc"), groups(**fit.parameters)["x"].sum()
    assert_allclose(loaded[view].quantile(0.1), fit.posterior[view].quantile(0.1))
    assert_allclose(loaded.diagnostics.design["spread"], fit.posterior.diagnostics.design["spread"])
