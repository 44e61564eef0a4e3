"""Whether poor answers are warned of

74 models have exact or long-run answers (`checked_*.py`): regressions, Gaussian processes, loopy
graphs, restricted messages and nonlinear chains. The hard ones have heavy tails, several modes,
funnels, separation or strong loops. An answer is poor if a mean is off by more than 0.25 sd, or an
sd by more than a quarter. The thresholds were set on every other model, and the figures are for
the rest.

The cost is that of the test that every fit ends with, as a share of the fit without it.
"""

import itertools
import time
import warnings
from unittest import mock

import numpy as np

import epgraph as ep
from benchmarks import checked_dynamic, checked_loopy, checked_static, regression
from benchmarks.harness import Figure
from benchmarks.references import error
from epgraph.factors import Bernoulli, LinearDynamics, MultivariateNormal, Normal, Poisson
from epgraph.solvers.ep import base

POOR = 0.25


def cases():
    return list(
        itertools.chain(*(m.cases() for m in (checked_static, checked_loopy, checked_dynamic)))
    )


def outcome(build):
    """The answer's error; whether the fit warned; and whether `check` did."""
    graph, solver, truth = build()
    with warnings.catch_warnings(action="ignore"):
        post = ep.infer(graph, solver)
    serious = ep.AccuracyWarning | ep.ConvergenceWarning
    warned = any(issubclass(said.category, serious) for said in post.warnings)
    return error(post, truth), warned, not ep.check(post).reliable


def logistic(rows, columns):
    X, y = regression.simulate(0, rows, columns)
    g = ep.FactorGraph()
    w = g.variable("w", columns)
    g.add(Normal(w, 0.0, sd=10.0))
    g.add(Bernoulli(X @ w, y))
    return g


def classifier(points):
    x = np.random.default_rng(0).normal(size=(points, 4))
    g = ep.FactorGraph()
    u = g.variable("u", points)
    g.add(MultivariateNormal(u, 0.0, 2 * np.exp(-0.5 * ((x[:, None] - x) ** 2).sum(axis=2))))
    g.add(Bernoulli(u, np.sin(x).sum(axis=1) > 0, "probit"))
    return g


def counts(steps):
    g = ep.FactorGraph()
    x = g.variable("x", steps)
    g.add(Normal(x[0], 0.0, sd=1.0))
    g.add(LinearDynamics(x, 0.9, noise_cov=0.2))
    g.add(Poisson(x, np.random.default_rng(0).poisson(1.0, steps)))
    return g


def cost(graph):
    spent, check_run = [], base.check_run

    def timed(*arguments):
        start = time.perf_counter()
        check_run(*arguments)
        spent.append(time.perf_counter() - start)

    shares = []
    with mock.patch.object(base, "check_run", timed):
        for _ in range(5):
            start = time.perf_counter()
            ep.infer(graph)
            shares.append(spent[-1] / (time.perf_counter() - start - spent[-1]))
    return 100 * np.median(shares), 1000 * np.median(spent)


def run():
    held_out = cases()[1::2]
    errors, *said = np.array([outcome(build) for _, _, build in held_out]).T
    poor = errors > POOR
    yield Figure("models held out", len(held_out))
    yield Figure("hard ones", sum(hard for _, hard, _ in held_out))
    yield Figure("poor answers", poor.sum())
    for who, warned in zip(("`infer`", "`check`"), said, strict=True):
        yield Figure(f"poor ones that {who} warns of", 100 * warned[poor].mean(), "%", at_least=95)
        yield Figure(f"good ones that {who} warns of", 100 * warned[~poor].mean(), "%", at_most=10)
    for name, graph in {
        "logistic regression, 100 × 3": logistic(100, 3),
        "logistic regression, 100,000 × 20": logistic(10**5, 20),
        "GP classification, 1,000 points": classifier(1000),
        "a chain of 100,000 counts": counts(10**5),
    }.items():
        share, milliseconds = cost(graph)
        yield Figure(f"{name}: cost", share, "%", at_most=10)
        yield Figure(f"{name}: time", milliseconds, "ms")
