"""A scale for each of many entries, against quadrature over each scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import epgraph as ep
from epgraph.factors import Normal, Prior
from tests.seeds import generator

# The scales have no variance, so the check rightly doubts the sds that are reported for them.
pytestmark = pytest.mark.filterwarnings("ignore:the posterior is far from.*most at s")

LOGS, STEP = np.linspace(-25, 25, 5001, retstep=True)
SCALES = np.exp(LOGS)[:, None]


def assert_exact(post, logs, means, variances):
    """The arguments have a row for each of `SCALES`, and a column for each entry of m and s."""
    p, log_s = special.softmax(logs + LOGS[:, None], axis=0), post[np.log(post.graph["s"])]
    for marginal, mean, var in (post["m"], means, variances), (log_s, LOGS[:, None], 0.0):
        centre = (p * mean).sum(axis=0)
        sd = np.sqrt((p * (var + (mean - centre) ** 2)).sum(axis=0))
        assert_allclose((marginal.mean - centre) / sd, 0, atol=0.03)
        assert_allclose(marginal.sd, sd, rtol=0.03)
    assert post.log_evidence == pytest.approx(log_integral(logs).sum(), abs=0.01)
    assert post.converged and post.diagnostics.details["power"] == 1


def log_integral(logs):
    return special.logsumexp(logs + LOGS[:, None], axis=0) + np.log(STEP)


def horseshoe(y, tau=None):
    g = ep.FactorGraph()
    m, s = g.variable("m", len(y)), g.variable("s", len(y), "positive")
    if tau is None:
        g.add(Prior(tau := g.variable("tau", domain="positive"), stats.halfcauchy()))
    g.add(Prior(s, stats.halfcauchy()))
    g.add(Normal(m, 0.0, sd=tau * s))
    g.add(Normal(m, y, sd=1.0))
    return g


def given_tau(y, tau):
    prior = (tau * SCALES) ** 2
    logs = stats.halfcauchy.logpdf(SCALES) + stats.norm.logpdf(y, 0, np.sqrt(1 + prior))
    return logs, prior / (1 + prior) * y, prior / (1 + prior)


def test_a_horseshoe():
    y = np.append(generator().normal(size=40), np.linspace(2, 8, 10))
    post = ep.infer(horseshoe(y, 0.1))
    assert_exact(post, *given_tau(y, 0.1))


@pytest.mark.slow
def test_a_horseshoe_whose_global_scale_is_unknown():
    y = np.append(generator().normal(size=40), np.linspace(2, 8, 10))
    post, taus, logs, means = ep.infer(horseshoe(y)), np.geomspace(0.003, 10, 60), [], []
    for tau in taus:
        own, mean, _ = given_tau(y, tau)
        logs.append(log_integral(own).sum() + stats.halfcauchy.logpdf(tau) + np.log(tau))
        means.append((special.softmax(own + LOGS[:, None], axis=0) * mean).sum(axis=0))
    p = special.softmax(logs)
    assert post.diagnostics.integrated == ["tau"]
    assert post["tau"].mean == pytest.approx(p @ taus, rel=0.01)
    assert_allclose(post["m"].mean, p @ np.array(means), atol=0.01)


def given_sd(y, known):
    """Rows of y are N(m, (known · s)²), where they are not NaN, and m is N(0, 5²)."""
    logs, mean, var = stats.halfcauchy.logpdf(SCALES), 0.0, 25.0
    for column, noise in zip(y.T, (known[:, None, None] * SCALES) ** 2, strict=True):
        gap, gain = np.nan_to_num(column - mean), ~np.isnan(column) * var / (var + noise)
        logs = logs + ~np.isnan(column) * stats.norm.logpdf(gap, 0, np.sqrt(var + noise))
        mean, var = mean + gain * gap, np.where(gain > 0, gain * noise, var)
    return logs, mean, var


def test_an_sd_for_each_item_of_few_observations():
    rng, known = generator(), np.array([1.0, 2.0, 0.5])
    y = rng.normal(0, 3, (60, 1)) + rng.lognormal(0, 1, (60, 1)) * known * rng.normal(size=(60, 3))
    y[0, 1:] = y[1, 0] = y[2] = np.nan
    g = ep.FactorGraph()
    m, s = g.variable("m", 60), g.variable("s", 60, "positive")
    g.add(Normal(m, 0.0, sd=5.0))
    g.add(Prior(s, stats.halfcauchy()))
    seen = g.add(Normal(m[:, None], y, sd=known * s[:, None]))
    post, whole = ep.infer(g), given_sd(y, known)
    assert_exact(post, *whole)
    for k in range(3):
        without = given_sd(np.where(np.arange(3) == k, np.nan, y), known)[0]
        exact = np.where(np.isnan(y[:, k]), np.nan, log_integral(whole[0]) - log_integral(without))
        assert_allclose(post.loo(seen)[:, k], exact, atol=1e-3)
    assert ep.infer(g, start=post).diagnostics.sweeps == 1


def test_priors_of_one_kind_on_scales_that_get_different_messages():
    g, prior = ep.FactorGraph(), stats.lognorm(0.3)
    m, s, unused = (
        g.variable("m", 12),
        g.variable("s", 12, "positive"),
        g.variable("u", 12, "positive"),
    )
    g.add(Prior(s, prior))
    g.add(Prior(unused, prior))
    g.add(Normal(m, 0.0, sd=s))
    post = ep.infer(g)
    assert_allclose([post[s].mean, post[unused].mean], prior.mean(), rtol=1e-3)
    assert_allclose(post[m].var, prior.moment(2), rtol=1e-3)


def test_equal_observations_need_a_prior_that_vanishes_at_zero():
    def fit(prior):
        g, y = ep.FactorGraph(), generator().normal(size=(60, 3))
        m, s = g.variable("m", 60), g.variable("s", 60, "positive")
        y[7] = 0.1
        g.add(Normal(m, 0.0, sd=5.0))
        g.add(Prior(s, prior))
        g.add(Normal(m[:, None], y, sd=s[:, None]))
        return ep.infer(g)[np.log(s[7])]

    with pytest.raises(ep.ModelError, match=r"'s\[7\]' is improper.*3 observations.*lognorm"):
        fit(stats.halfcauchy())
    log_s = fit(stats.lognorm(1))  # N(0, 1) × s⁻², as the mean's prior is wide
    assert (log_s.mean, log_s.sd) == pytest.approx((-2, 1), abs=0.02)
