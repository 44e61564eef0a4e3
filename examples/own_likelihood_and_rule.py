"""A new likelihood and a new update rule, in ten lines each. Both run on every backbone."""

import numpy as np

import epgraph as ep
from epgraph.factors import Likelihood, LinearDynamics, Normal
from epgraph.solvers import EP


class Volatility(Likelihood):
    """y is Gaussian with mean 0 and variance exp(view)."""

    def __init__(self, view, y):
        super().__init__(view, y=y)

    def log_density(self, x):
        return -0.5 * (np.log(2 * np.pi) + x + self.y**2 * np.exp(-x))


class TrustRegion:
    """A full step, unless that would move the marginal by more than `radius` sds."""

    def __init__(self, radius):
        self.radius = radius

    def update(self, family, site, cavity, moments):
        distance = family.distance(moments, family.to_mean(cavity + site))
        step = self.radius / np.maximum(distance, self.radius)
        return site + step * (family.to_natural(moments) - cavity - site)


rng = np.random.default_rng(0)
truth = np.cumsum(rng.normal(0, 0.15, 500))
returns = rng.normal(0, np.exp(truth / 2))

g = ep.FactorGraph()
x = g.variable("log_variance", len(returns))
g.add(Normal(x[0], 0.0, sd=1.0))
g.add(LinearDynamics(x, 1.0, noise_cov=0.15**2))
g.add(Volatility(x, returns))
post = ep.infer(g, EP(rule=TrustRegion(0.5)))
print(post)
print(
    f"95% intervals hold {np.mean(abs(truth - post[x].mean) < 1.96 * post[x].sd):.0%} of the truth"
)
