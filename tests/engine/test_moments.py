"""Every likelihood's moments, against SciPy's densities and brute-force quadrature."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import epgraph as ep
from epgraph import factors as f
from tests.engine.oracle import brute_force


def log_normal(x):
    spread = np.log1p(750 / np.maximum(x, 1e-90) ** 2)
    value = stats.lognorm.logpdf(40.0, np.sqrt(spread), scale=np.abs(x) * np.exp(-spread / 2))
    return np.where(x > 0, value, -np.inf)


def binomial(y, n, log_cdf):
    constant = special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)
    return lambda x: constant + y * log_cdf(x) + (n - y) * log_cdf(-x)


def poisson(y, exposure):
    return lambda x: y * (x + np.log(exposure)) - exposure * np.exp(x) - special.gammaln(y + 1)


def negative_binomial(x):
    u = x + np.log(2 / 1.5)
    return np.log(special.binom(7.5, 7)) + 7 * special.log_expit(u) + 1.5 * special.log_expit(-u)


def clutter(x, y, xp=jnp):
    return xp.logaddexp(-0.5 * ((x - y) / 0.05) ** 2, -2.0)


def within(low, high):
    return lambda x: np.where((x >= low) & (x <= high), 0, -np.inf)


# name: (factor, its log density, where the data put x)
CASES = {
    "probit": (lambda x: f.Bernoulli(x, 1, "probit"), special.log_ndtr, [0]),
    "logit": (lambda x: f.Bernoulli(x, 0), binomial(0, 1, special.log_expit), [0]),
    "binomial": (lambda x: f.Binomial(x, 900, 1000), binomial(900, 1000, special.log_expit), [2.2]),
    "binomial probit": (
        lambda x: f.Binomial(x, 4000, 5000, "probit"),
        binomial(4000, 5000, special.log_ndtr),
        [0.84],
    ),
    "no count": (lambda x: f.Poisson(x, 0, 0.01), poisson(0, 0.01), [4.6]),
    "fractional count": (lambda x: f.Poisson(x, 0.05), poisson(0.05, 1), [-3]),
    "large count": (lambda x: f.Poisson(x, 5000, 3), poisson(5000, 3), [7.4]),
    "negative binomial": (lambda x: f.NegativeBinomial(x, 7, 1.5, 2), negative_binomial, [1.25]),
    "student": (lambda x: f.StudentT(x, 3, 4, 0.5), stats.t(4, 3, 0.5).logpdf, [3]),
    "narrow cauchy": (lambda x: f.StudentT(x, 3, 1, 1e-3), stats.cauchy(3, 1e-3).logpdf, [3]),
    "laplace": (lambda x: f.Laplace(x, 1, 0.3), lambda x: -abs(x - 1) / 0.3 - np.log(0.6), [1]),
    "log-normal": (lambda x: f.LogNormal(x, 40, 750), log_normal, [40, 0]),
    "half line": (lambda x: f.Interval(x, high=2), within(-np.inf, 2), [2]),
    "narrow interval": (lambda x: f.Interval(x, 1, 1.01), within(1, 1.01), [1, 1.01]),
    "clutter": (lambda x: f.Potential(clutter, x, data=(7.0,)), lambda x: clutter(x, 7, np), [7]),
    "hidden peak": (
        lambda x: f.Potential(lambda x: -0.5 * ((x - 13.7) / 0.01) ** 2, x),
        lambda x: -0.5 * ((x - 13.7) / 0.01) ** 2,
        [13.7],
    ),
    "edge": (
        lambda x: f.Potential(lambda x: jnp.where(x > 0.3, -x, -jnp.inf), x),
        lambda x: np.where(x > 0.3, -x, -np.inf),
        [0.3],
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("power", [1.0, 0.5])
def test_moments_match_brute_force(name, power):
    make, log_density, points = CASES[name]
    sds = [1e-4, 1e-2, 0.3, 1, 7, 100] if power == 1 else [0.3, 7]
    sd, away = (a.ravel() for a in np.meshgrid(sds, [-50, -6, -1, 0.2, 3, 9, 50]))
    mean = points[0] + away * sd
    g = ep.FactorGraph()
    g.add(make(g.variable("x", len(sd))))
    (batch,) = g.batches()
    log_z, m, v = batch.powered_moments(mean, sd**2, power)
    for k in range(len(sd)):
        exact = brute_force(lambda x: power * log_density(x), mean[k], sd[k], points)
        errors = (
            log_z[k] - exact[0],
            (m[k] - exact[1]) / exact[2] ** 0.5,
            (v[k] / exact[2]) ** 0.5 - 1,
        )
        assert np.abs(errors).max() < 1e-6, (mean[k], sd[k], errors)
    near = points[0] + np.linspace(-1, 1, len(sd))
    np.testing.assert_allclose(batch.evaluate(near), log_density(near), rtol=1e-9, atol=1e-9)
