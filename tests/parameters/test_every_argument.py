"""Each numeric argument of each factor may be unknown."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import special, stats

import epgraph as ep
from epgraph import factors as f
from epgraph.kinetics import Network
from epgraph.solvers import EP
from tests.seeds import generator

Y = np.array([0.3, 1.9, np.nan, 1.1, 0.6, 2.8, 0.9, 1.3])
COUNTS = np.array([0, 3, np.nan, 0, 1, 7, 2, 0])
CLASSES = np.array([0, 2, np.nan, 1, 1, 2, 1, 0])
EVENTS = np.array([1, 1, 1, 0, 1, 0, 1, 1])
PRIOR = stats.lognorm(0.35, scale=1.5)


class Exponential(f.Likelihood):
    def __init__(self, view, y, rate):
        super().__init__(view, y=y, rate=rate)

    def log_density(self, x):
        return x + jnp.log(self.rate) - self.y * self.rate * jnp.exp(x)


class Checking(f.Likelihood):
    """It checks its argument, and keeps it outside its data."""

    def __init__(self, view, y, width):
        assert width > 0
        super().__init__(view, y=y)
        self.width = width

    def log_density(self, x):
        return stats.logistic.logpdf(self.y, x, self.width)


def cumulative(x, cuts):
    ends = np.concatenate([0 * x - np.inf, *cuts, 0 * x + np.inf], axis=-1)
    k = np.nan_to_num(CLASSES).astype(int)
    return (
        np.log(special.expit(ends[..., k + 1] - x) - special.expit(ends[..., k] - x)) + 0 * CLASSES
    )


# The factor, and its log density by SciPy.
LIKELIHOODS = {
    "Normal sd": (lambda x, s: f.Normal(x, Y, sd=s), lambda x, s: stats.norm.logpdf(Y, x, s)),
    "Normal precision": (
        lambda x, s: f.Normal(x, Y, precision=s**2),
        lambda x, s: stats.norm.logpdf(Y, x, 1 / s),
    ),
    "a product": (
        lambda x, s: f.Normal(s * x, Y, sd=1.0),
        lambda x, s: stats.norm.logpdf(Y, s * x),
    ),
    "StudentT": (
        lambda x, s: f.StudentT(x, Y, 3 * s, s),
        lambda x, s: stats.t.logpdf(Y, 3 * s, x, s),
    ),
    "Laplace": (lambda x, s: f.Laplace(x, Y, s), lambda x, s: stats.laplace.logpdf(Y, x, s)),
    "exposure": (
        lambda x, s: f.Poisson(x, COUNTS, s),
        lambda x, s: stats.poisson.logpmf(COUNTS, s * np.exp(x)),
    ),
    "dispersion": (
        lambda x, s: f.NegativeBinomial(x, COUNTS, s),
        lambda x, s: stats.nbinom.logpmf(COUNTS, s, s / (s + np.exp(x))),
    ),
    "identity": (
        lambda x, s: f.NegativeBinomial(s + np.exp(x), COUNTS, 2.0, link="identity"),
        lambda x, s: stats.nbinom.logpmf(COUNTS, 2, 2 / (2 + s + np.exp(x))),
    ),
    "slope": (
        lambda x, s: f.Binomial(s * x, COUNTS, 8),
        lambda x, s: stats.binom.logpmf(COUNTS, 8, special.expit(s * x)),
    ),
    "log_sd": (
        lambda x, s: f.LogNormal(np.exp(x), Y, log_sd=s),
        lambda x, s: stats.lognorm.logpdf(Y, s, scale=np.exp(x)),
    ),
    "Weibull": (
        lambda x, s: f.Weibull(x, Y, s, event=EVENTS),
        lambda x, s: np.where(
            EVENTS,
            *(
                m(Y, s, 0, np.exp(-x / s))
                for m in (stats.weibull_min.logpdf, stats.weibull_min.logsf)
            ),
        ),
    ),
    "Ordinal": (
        lambda x, s: f.Ordinal(x, CLASSES, [-s, s]),
        lambda x, s: cumulative(x + 0 * s, [0 * x - s, 0 * x + s]),
    ),
    "ZeroInflated": (
        lambda x, s: f.ZeroInflated(f.Poisson(x, COUNTS, s), 1 / (2 + s)),
        lambda x, s: np.log(
            (COUNTS == 0) / (2 + s) + (1 + s) / (2 + s) * stats.poisson.pmf(COUNTS, s * np.exp(x))
        ),
    ),
    "Interval": (
        lambda x, s: f.Interval(x, -s, s / 3),
        lambda x, s: np.log(1.0 * ((-s < x) & (x < s / 3))),
    ),
    "data": (
        lambda x, s: f.Potential(lambda x, y, s: -s * (x - y) ** 2, x, data=(Y, s)),
        lambda x, s: -s * (x - Y) ** 2,
    ),
    "a user's": (
        lambda x, s: Exponential(x, Y, s),
        lambda x, s: stats.expon.logpdf(Y, 0, np.exp(-x) / s),
    ),
    "one that checks": (
        lambda x, s: Checking(x, Y, s),
        lambda x, s: stats.logistic.logpdf(Y, x, s),
    ),
}


def with_parameter(add, s=None):
    g = ep.FactorGraph()
    if s is None:
        s = g.variable("s", domain="positive")
        g.add(f.Prior(s, PRIOR))
    add(g, s)
    return g


def on_one_number(name):
    def add(g, s):
        x = g.variable("x")
        g.add(f.Normal(x, 0.0, sd=1.0))
        g.add(LIKELIHOODS[name][0](x, s))

    return with_parameter(add)


def on_a_grid(name):
    """The evidence; and the mean and sd of x and of s."""
    x, s = np.linspace(-4.5, 4.5, 601)[:, None], np.linspace(0.2, 8, 391)
    with np.errstate(all="ignore"):
        logs = np.nansum(LIKELIHOODS[name][1](x[..., None], s[:, None]), axis=-1)
    p = np.exp(logs) * stats.norm.pdf(x) * PRIOR.pdf(s)
    means = [np.average(v + 0 * p, weights=p) for v in (x, s)]
    sds = [
        np.average((v - m + 0 * p) ** 2, weights=p) ** 0.5
        for v, m in zip((x, s), means, strict=True)
    ]
    return np.log(p.sum() * 0.015 * 0.02), np.array(means), np.array(sds)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_likelihood_agrees_with_a_grid(name):
    post, (log_evidence, mean, sd) = ep.infer(on_one_number(name)), on_a_grid(name)
    assert "s" in post.diagnostics.integrated and not post.warnings
    assert_allclose((np.array([post["x"].mean, post["s"].mean]) - mean) / sd, 0, atol=0.03)
    assert_allclose([post["x"].sd, post["s"].sd], sd, rtol=0.05)
    assert post.log_evidence == pytest.approx(log_evidence, abs=0.05)


@pytest.mark.parametrize("name", ["Normal sd", "dispersion"])
def test_messages_take_an_entrywise_expression_too(name):
    post, (_, mean, sd) = ep.infer(on_one_number(name), EP(integrate=False)), on_a_grid(name)
    assert post.diagnostics.integrated == []
    assert_allclose((np.array([post["x"].mean, post["s"].mean]) - mean) / sd, 0, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in LIKELIHOODS if name != "Interval"])
def test_a_sampler_gets_its_density_and_gradient(name):
    def expected(x, u):
        logs = np.nansum(LIKELIHOODS[name][1](np.array([x]), np.exp([u])))
        return logs + stats.norm.logpdf(x) + PRIOR.logpdf(np.exp(u)) + u

    at = np.array([0.2, 0.4])  # real entries come first
    value, gradient = ep.joint_density(on_one_number(name)).value_and_gradient(at)
    assert value == pytest.approx(expected(*at))
    slopes = [(expected(*at + h) - expected(*at - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-6)


Q = sp.csr_array(np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]]))
GAPS = np.abs(np.subtract.outer(*[np.arange(3.0)] * 2))
INPUTS = np.array([1.0, -2.0])


def applied(function, s):
    return ep.apply(function, s) if isinstance(s, ep.View) else function(s)


PRIORS = {
    "a multiple": lambda x, s: f.GMRF(x, s * Q, rank=2),
    "a sum": lambda x, s: f.GMRF(x, s * Q + sp.eye_array(3), mean=s),
    "by SciPy": lambda x, s: f.GMRF(x, applied(lambda s: Q @ Q + s * sp.eye_array(3), s)),
    "a kernel": lambda x, s: f.MultivariateNormal(x, 0.0, applied(lambda s: np.exp(-GAPS / s), s)),
    "a dense multiple": lambda x, s: f.MultivariateNormal(x, np.arange(3) * s, s * np.exp(-GAPS)),
    "dynamics": lambda x, s: f.LinearDynamics(x, 1 / (1 + s), noise_cov=s**2, inputs=INPUTS, B=s),
    "nonlinear": lambda x, s: f.NonlinearDynamics(
        x, applied(lambda s: lambda t, x: jnp.tanh(x / s), s), s
    ),
    "a field": lambda x, s: f.StationaryField(x, variance=s**2, range=2.0),
    "joint": lambda x, s: f.JointPotential(
        lambda x, s: -s * jnp.sum(jnp.diff(x) ** 2), x, data=(s,)
    ),
    "a slab": lambda x, s: f.SpikeAndSlab(x, 1 / (1 + s), s),
    "a distribution": lambda x, s: f.Prior(x, applied(lambda s: stats.logistic(0, s), s)),
}


def on_three_numbers(name):
    def add(g, s):
        x = g.variable("x", 3)
        g.add(f.Normal(x, [0.5, 2.5, -1.0], sd=0.7))
        g.add(PRIORS[name](x, s))

    return add


def over_known_values(add, view, nodes=9):
    """By Gauss–Hermite over the prior, with s a number: the evidence, and the means of s and x."""
    z, weights = np.polynomial.hermite_e.hermegauss(nodes)
    values = PRIOR.ppf(special.ndtr(z))
    fits = [ep.infer(with_parameter(add, s)) for s in values]
    weights = weights / weights.sum() * np.exp([fit.log_evidence for fit in fits])
    means = [fit[view(fit.graph)].mean for fit in fits]
    return np.log(weights.sum()), np.average(values, 0, weights), np.average(means, 0, weights)


def assert_integrates(add, view):
    post, (log_evidence, s, x) = ep.infer(with_parameter(add)), over_known_values(add, view)
    assert post.log_evidence == pytest.approx(log_evidence, abs=0.03)
    assert abs(post["s"].mean - s) < 0.04 * post["s"].sd
    assert_allclose((post[view(post.graph)].mean - x) / post[view(post.graph)].sd, 0, atol=0.04)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::epgraph.AccuracyWarning")
@pytest.mark.parametrize("name", PRIORS)
def test_a_joint_factor_agrees_with_fits_at_known_values(name):
    assert_integrates(on_three_numbers(name), lambda g: g["x"])


@pytest.mark.parametrize("name", [name for name in PRIORS if name != "a slab"])
def test_its_log_density_is_that_at_known_values(name):
    x, deferred = generator().normal(size=3), with_parameter(on_three_numbers(name)).factors[-1]
    known = with_parameter(on_three_numbers(name), 1.3).factors[-1]
    with ep.compiling.tracing.float64():
        values = {"x": jnp.asarray(x), "s": jnp.asarray(1.3)}
        logs = [
            sum(np.ravel(k.log_density(*(v.evaluate(values) for v in k.views))))
            for k in (deferred, known)
        ]
    assert deferred.is_deferred and logs[0] == pytest.approx(logs[1])


@pytest.mark.slow
def test_a_network_s_rate():
    network = Network.from_text("X = 40\nk = 1\n-> X : 10\nX -> : k")

    def add(g, s):
        x = g.process("x", 1, 0.0, 2.0)
        g.add(f.Reactions(x, applied(lambda s: network.with_parameters(k=s), s)))
        g.add(f.Normal(x.at([0.5, 1.0, 2.0])[:, 0], [25.0, 15.0, 9.0], sd=5.0))

    assert_integrates(add, lambda g: g["x"].at([0.7, 1.5]))


def test_shards():
    def add(g, s):
        x = g.variable("x")
        g.add(f.Normal(x, 0.0, sd=s / 3))
        g.add(f.Shards(x, f.Poisson, [COUNTS[:4], COUNTS[4:]]))

    assert_integrates(add, lambda g: g["x"])


@pytest.mark.parametrize(
    "distribution",
    [
        *(
            stats.norm(1, 2),
            stats.halfnorm(scale=2),
            stats.truncnorm(-1, 2, 1, 3),
            stats.t(4, 1, 2),
        ),
        *(stats.halfcauchy(0, 5), stats.uniform(-1, 3), stats.expon(1, 2), stats.laplace(1, 2)),
        *(stats.gamma(1e-3, scale=1e3), stats.invgamma(a=5, scale=2), stats.lognorm([0.5, 1.0])),
        *(stats.beta(2, 3, loc=-1, scale=4), stats.weibull_min(1.5), stats.skewnorm(3, 1, 2)),
    ],
    ids=lambda distribution: distribution.dist.name,
)
def test_a_prior_has_scipy_s_density(distribution):
    prior = f.Prior(ep.FactorGraph().variable("x", 2), distribution)
    x = np.array([[-3.0], [0.4], [1.7], [9.0]]) + np.zeros(2)
    assert_allclose(prior.evaluate(x), distribution.logpdf(x), rtol=1e-9)
    with ep.compiling.tracing.float64():
        assert_allclose(prior.log_density(jnp.asarray(x)), distribution.logpdf(x), rtol=1e-9)
