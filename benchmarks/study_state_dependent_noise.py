"""Learning under noise that depends on the state

Geometric Brownian motion, dx = m x dt + s x dW, and the Cox–Ingersoll–Ross process,
dx = k (level − x) dt + s √x dW, are read almost exactly at even gaps. `ep.learn` finds all their
parameters under the default closure. A figure is the distance of its estimate from the one under
the exact transition law, in standard errors.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

import epgraph as ep
from benchmarks.harness import Figure
from epgraph.factors import Diffusion, MultivariateNormal, Normal


class Model(NamedTuple):
    truth: dict
    drift: Callable
    variance: Callable
    law: Callable

    def simulate(self, times, rng):
        y = [1.0]
        for gap in np.diff(times):
            y.append(self.law(y[-1], gap, **self.truth).rvs(random_state=rng))
        return np.array(y)

    def graph(self, times, y, s, **rates):
        g = ep.FactorGraph()
        x = g.process("x", 1, 0, times[-1])
        g.add(MultivariateNormal(x.at(0), y[:1], 0))
        g.add(
            Diffusion(
                x, lambda t, x: self.drift(x, **rates), lambda t, x: s**2 * self.variance(x[None])
            )
        )
        g.add(Normal(x.at(times[1:])[:, 0], y[1:], sd=1e-4 * y[1:]))
        return g


def geometric(start, gap, m, s):
    return stats.lognorm(s * np.sqrt(gap), scale=start * np.exp((m - s**2 / 2) * gap))


def square_root(start, gap, level, k, s):
    scale = s**2 * -np.expm1(-k * gap) / (4 * k)
    return stats.ncx2(4 * k * level / s**2, start * np.exp(-k * gap) / scale, scale=scale)


MODELS = {
    "geometric Brownian motion": Model(
        {"m": 0.05, "s": 0.3}, lambda x, m: m * x, lambda x: x**2, geometric
    ),
    "Cox-Ingersoll-Ross": Model(
        {"level": 1.0, "k": 0.5, "s": 0.4},
        lambda x, level, k: k * (level - x),
        lambda x: x,
        square_root,
    ),
}


def exact_estimates(model, y, gap):
    def loss(values):
        return -model.law(y[:-1], gap, *values).logpdf(y[1:]).sum()

    options = {"xatol": 1e-7, "fatol": 1e-9}
    return optimize.minimize(loss, [*model.truth.values()], method="Nelder-Mead", options=options).x


def run():
    rng = np.random.default_rng(0)
    for gap, count in (0.1, 500), (1.0, 100), (3.0, 50):
        times = gap * np.arange(count + 1)
        for name, model in MODELS.items():
            y, positive = model.simulate(times, rng), [key for key in model.truth if key != "m"]
            fit = ep.learn(partial(model.graph, times, y), model.truth, positive)
            exact = zip(model.truth, exact_estimates(model, y, gap), strict=True)
            *drifts, noise = (
                abs(fit.parameters[key] - value) / fit.sd[key] for key, value in exact
            )
            case = f"{name}, {count} gaps of {gap:g}"
            yield Figure(f"{case}: the drift", max(drifts), at_most=0.2, digits=2)
            yield Figure(f"{case}: s", noise, at_most=0.2, digits=2)
