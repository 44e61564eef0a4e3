"""Models without dynamics or factorised loops, with exact or long-run answers.

Each kind comes twice in a row, with other data and settings.
"""

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import epgraph as ep
from benchmarks.references import by_metropolis, on_a_grid
from epgraph import factors as f
from epgraph.solvers import EP, LaplaceApproximation


def _weights(size, sd):
    g = ep.FactorGraph()
    w = g.variable("w", size)
    g.add(f.Normal(w, 0.0, sd=sd))
    return g, w


def _regression(X, sd, factor, log_likelihood, reach, solver=None):
    g, w = _weights(X.shape[1], sd)
    g.add(factor(X @ w))

    def log_density(*w):
        return log_likelihood(np.transpose(w) @ X.T).sum(1) - 0.5 * np.square(w).sum(0) / sd**2

    return g, solver or EP(), {"w": on_a_grid(log_density, [(-reach, reach)] * X.shape[1])}


def _design(rng, rows):
    X = np.column_stack([np.ones(rows), rng.standard_normal(rows)])
    return X, X @ rng.normal(0, 0.7, 2)


def _labels(X, y, sd, reach, link="logit", solver=None):
    log_cdf = special.log_expit if link == "logit" else special.log_ndtr
    return _regression(
        X, sd, lambda u: f.Bernoulli(u, y, link), lambda u: log_cdf((2 * y - 1) * u), reach, solver
    )


def logistic(rng, k):
    X, u = _design(rng, (150, 40)[k])
    return _labels(X, 1.0 * (u > rng.logistic(size=len(u))), 10.0, 5)


def probit(rng, k):
    X, u = _design(rng, (12, 25)[k])
    return _labels(X, 1.0 * (u > rng.normal(size=len(u))), 2.0, 9, "probit")


def poisson(rng, k):
    X, u = _design(rng, (30, 8)[k])
    y = rng.poisson(np.exp(u))
    return _regression(X, 5.0, lambda u: f.Poisson(u, y), lambda u: y * u - np.exp(u), 8)


def median_regression(rng, k):
    X, u = _design(rng, (15, 60)[k])
    y = u + rng.laplace(size=len(u))
    return _regression(X, 10.0, lambda u: f.Laplace(u, y, 1.0), lambda u: -abs(u - y), 6)


def _student(X, y, df, scale, reach):
    def log_likelihood(u):
        return -(df + 1) / 2 * np.log1p(((u - y) / scale) ** 2 / df)

    return _regression(X, 10.0, lambda u: f.StudentT(u, y, df, scale), log_likelihood, reach)


def robust_regression(rng, k):
    X, u = _design(rng, (40, 20)[k])
    return _student(X, u + rng.standard_t(3, len(u)) + 12 * (np.arange(len(u)) < 2), 3, 1.0, 6)


def few_bounds(rng, k):
    X = rng.standard_normal((3 + k, 2)) + np.array([1.5, 0])
    return _regression(X, 1.0, lambda u: f.Interval(u, 0.0), lambda u: np.log(u > 0), 6)


def survival(rng, k):
    X, u = _design(rng, (30, 10)[k])
    t = rng.exponential(np.exp(-u))

    def factor(u):
        return f.Potential(lambda u, t: u - t * jnp.exp(u), u, data=(t,))

    return _regression(X, 5.0, factor, lambda u: u - t * np.exp(u), 6)


def _normal_sample(y, shape, rate, ranges):
    g = ep.FactorGraph()
    mu, tau = g.variable("mu"), g.variable("tau", domain="positive")
    g.add(f.Normal(mu, 0.0, sd=10.0))
    g.add(f.Gamma(tau, shape, rate))
    g.add(f.Normal(mu, y, precision=tau))

    def log_density(mu, tau):
        squares = ((y - mu[:, None]) ** 2).sum(axis=1)
        return (shape - 1 + len(y) / 2) * np.log(tau) - tau * (rate + squares / 2) - mu**2 / 200

    mean, sd = on_a_grid(log_density, ranges, 1201)
    return g, EP(), {"mu": (mean[0], sd[0]), "tau": (mean[1], sd[1])}


def unknown_precision(rng, k):
    return _normal_sample(rng.normal(2, 1, (20, 50)[k]), 1.0, 1.0, [(-1, 5), (1e-4, 5)])


def _process(rng, n, variance, factor, log_likelihood):
    x = np.sort(rng.uniform(0, 6, n))
    K = variance * (np.exp(-0.5 * (x[:, None] - x) ** 2) + 1e-3 * np.eye(n))
    root = np.linalg.cholesky(K)
    g = ep.FactorGraph()
    u = g.variable("u", n)
    g.add(f.MultivariateNormal(u, 0.0, K))
    g.add(factor(u, x))
    whiten = np.linalg.inv(root)

    def log_density(u):
        return log_likelihood(u, x).sum(axis=1) - 0.5 * ((u @ whiten.T) ** 2).sum(axis=1)

    first = rng.standard_normal((300, n)) @ root.T
    return g, EP(), {"u": by_metropolis(log_density, first, 4000, rng)}


def _classes(rng, n, variance, noise):
    flips = noise * rng.normal(size=n)

    def y(x):
        return 1.0 * (np.sin(1.2 * x) > flips)

    return _process(
        rng,
        n,
        variance,
        lambda u, x: f.Bernoulli(u, y(x)),
        lambda u, x: special.log_expit((2 * y(x) - 1) * u),
    )


def gp_classes(rng, k):
    return _classes(rng, 25, (4.0, 25.0)[k], 0.5)


def gp_counts(rng, k):
    y = rng.poisson((0.4, 3.0)[k], 20)
    return _process(rng, 20, 2.0, lambda u, x: f.Poisson(u, y), lambda u, x: y * u - np.exp(u))


def laplaces_method(rng, k):
    X, u = _design(rng, (200, 80)[k])
    return _labels(X, 1.0 * (u > rng.logistic(size=len(u))), 5.0, 4, solver=LaplaceApproximation())


def no_events(rng, k):
    return _labels(np.ones(((400, 60)[k], 1)), 0.0, (10.0, 100.0)[k], (60, 600)[k])


def separation(rng, k):
    X, u = _design(rng, (40, 150)[k])
    return _labels(X, 1.0 * (u > np.median(u)), 100.0, 500)


def many_bounds(rng, k):
    X = np.column_stack([np.ones((30, 200)[k]), 0.2 * rng.standard_normal((30, 200)[k])])
    return _regression(X, 1.0, lambda u: f.Interval(u, 0.0), lambda u: np.log(u > 0), 6)


def two_clusters(rng, k):
    y = np.repeat([-3.0, 3.0], (4, 6)[k]) + 0.3 * rng.normal(size=(8, 12)[k])
    return _student(np.ones((len(y), 1)), y, 1, 0.5, 40)


def heavy_tails(rng, k):
    X, u = _design(rng, 4 + k)
    return _student(X, u + rng.standard_cauchy(len(u)), 1, 1.0, 45)


def _two_numbers(log_factor, y, sd, reach):
    g, w = _weights(2, sd)
    g.add(f.Potential(log_factor, w[0], w[1], data=(y,)))

    def log_density(a, b):
        return log_factor(a[:, None], b[:, None], y).sum(axis=1) - 0.5 * (a**2 + b**2) / sd**2

    return g, EP(), {"w": on_a_grid(log_density, [(-reach, reach)] * 2, 801)}


def unknown_sign(rng, k):
    y = (4.0, 2.0)[k] + 0.5 * rng.normal(size=6)
    return _two_numbers(lambda a, b, y: -2 * ((a - 0.3) ** 2 + 0.1 * b - y) ** 2, y, 2.0, 9)


def banana(rng, k):
    y = rng.normal(size=(8, 20)[k])
    return _two_numbers(lambda a, b, y: -0.5 * (a + 0.5 * b**2 - y) ** 2, y, 1.5, 9)


def funnel(rng, k):
    """Group effects whose log sd is unknown. Given that, the model is Gaussian."""
    n, noise = (8, 15)[k], 3.0
    y = rng.normal(0, noise, n)
    g = ep.FactorGraph()
    s, x = g.variable("s"), g.variable("x", n)
    g.add(f.Normal(s, 0.0, sd=1.5))
    g.add(f.Potential(lambda x, s: -s - 0.5 * x**2 * jnp.exp(-2 * s), x, s))
    g.add(f.Normal(x, y, sd=noise))
    grid = np.linspace(-9, 5, 4001)[:, None]
    var = np.exp(2 * grid)
    log_p = stats.norm.logpdf(y, 0, np.sqrt(var + noise**2)).sum(1) - grid[:, 0] ** 2 / 4.5
    p, gain = special.softmax(log_p), var / (var + noise**2)
    mean, centre = p @ (gain * y), p @ grid[:, 0]
    sd = np.sqrt(p @ (gain * noise**2 + (gain * y - mean) ** 2))
    return g, EP(), {"x": (mean, sd), "s": (centre, np.sqrt(p @ (grid[:, 0] - centre) ** 2))}


def tiny_sample(rng, k):
    return _normal_sample(rng.normal(2, 1, 2 + k), 0.5, 0.5, [(-45, 45), (1e-4, 25)])


def sharp_gp_classes(rng, k):
    return _classes(rng, 30, (1e4, 1e3)[k], 0.0)


def laplace_on_few_labels(rng, k):
    X, u = _design(rng, 8 + 4 * k)
    return _labels(X, 1.0 * (u > np.median(u)), 5.0, 25, solver=LaplaceApproximation())


EASY = (
    *(logistic, probit, poisson, median_regression, robust_regression, few_bounds, survival),
    *(unknown_precision, gp_classes, gp_counts, laplaces_method),
)
HARD = (
    *(no_events, separation, many_bounds, two_clusters, heavy_tails, unknown_sign, banana),
    *(funnel, tiny_sample, sharp_gp_classes, laplace_on_few_labels),
)


def cases():
    """The name, whether it is hard, and a function that gives graph, solver and true moments."""
    for number, model in enumerate(EASY + HARD):
        for k in range(2):

            def build(model=model, k=k, seed=2 * number + k):
                return model(np.random.default_rng(seed), k)

            yield f"{model.__name__.replace('_', ' ')} {k + 1}", model in HARD, build
