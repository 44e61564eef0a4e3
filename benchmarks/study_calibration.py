"""Calibration of integrated parameters

Simulation-based calibration (Talts et al., 2018). 200 times for each model, all unknowns are drawn
from their priors, data are drawn given them, and `ep.infer(g)` is run. A figure is the share of 90%
intervals that hold the true value; that of an exact method has a standard error of 2.1%.

- Logistic: 20 groups of 10 rows, with an intercept, a slope and the groups' sd.
- State space: 60 Poisson counts on a stationary autoregression, with its level, sd and correlation.
- Point pattern: counts on 12 × 12 cells, under a Matérn field with its level, sd and range.
"""

import warnings

import numpy as np
from scipy import stats

import epgraph as ep
from benchmarks.harness import Figure
from epgraph import effects, lgcp
from epgraph.factors import GMRF, Bernoulli, Poisson, Prior

DRAWS = 200
GRID = lgcp.Grid((0, 0, 1, 1), 12)


def declared(rng, **priors):
    """A graph with these variables, and a draw of each."""
    g = ep.FactorGraph()
    for name, prior in priors.items():
        g.add(Prior(g.variable(name, domain=prior.support()), prior))
    return g, {name: prior.rvs(random_state=rng) for name, prior in priors.items()}


def logistic(rng):
    g, true = declared(
        rng, intercept=stats.norm(), slope=stats.norm(), sd=stats.halfnorm(scale=1.5)
    )
    group, x, b = np.repeat(np.arange(20), 10), rng.normal(size=200), rng.normal(0, true["sd"], 20)
    y = true["intercept"] + true["slope"] * x + b[group] > rng.logistic(size=200)
    g.add(
        Bernoulli(g["intercept"] + g["slope"] * x + effects.grouped(g, "latent", group, g["sd"]), y)
    )
    return g, true | {"latent": b}


def state_space(rng):
    g, true = declared(
        rng,
        level=stats.norm(1, 0.5),
        sd=stats.lognorm(0.5, scale=0.6),
        correlation=stats.beta(4, 2, -1, 2),
    )
    x, rho = true["sd"] * rng.standard_normal(60), true["correlation"]
    for t in range(1, 60):
        x[t] = rho * x[t - 1] + np.sqrt(1 - rho**2) * x[t]
    latent = effects.ar1(g, "latent", 60, g["correlation"], g["sd"])
    g.add(Poisson(g["level"] + latent, rng.poisson(np.exp(true["level"] + x))))
    return g, true | {"latent": x}


def point_pattern(rng):
    g, true = declared(
        rng, level=stats.norm(5.5, 0.5), sd=stats.lognorm(0.4), range=stats.lognorm(0.4, scale=0.3)
    )
    x = true["level"] + GRID.sample_matern(true["sd"] ** 2, true["range"], seed=rng)
    latent = g.variable("latent", GRID.size)
    g.add(GMRF(latent, ep.apply(GRID.matern, g["sd"] ** 2, g["range"]), g["level"]))
    g.add(Poisson(latent, rng.poisson(GRID.weights * np.exp(x)), GRID.weights))
    return g, true | {"latent": x}


def covered(model, seed):
    g, true = model(np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore"):
        post = ep.infer(g)
    held = {
        k: np.mean((post[k].quantile(0.05) < x) & (x < post[k].quantile(0.95)))
        for k, x in true.items()
    }
    return held, bool(post.warnings)


def run():
    for model in logistic, state_space, point_pattern:
        held, warned = zip(*(covered(model, seed) for seed in range(DRAWS)), strict=True)
        title = model.__name__.replace("_", " ")
        for name in held[0]:
            share = 100 * np.mean([each[name] for each in held])
            yield Figure(f"{title}: {name}", share, "%", at_least=86, at_most=94)
        yield Figure(f"{title}: fits that warned", sum(warned))
