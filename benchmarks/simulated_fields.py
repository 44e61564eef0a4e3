"""Events from the model of `lgcp.fit` in space and time, with the truth beside them."""

from dataclasses import dataclass

import numpy as np

from epgraph import lgcp
from epgraph.linalg.cholesky import cholesky


@dataclass
class Simulated:
    space: lgcp.Grid
    log_intensity: np.ndarray
    xy: np.ndarray
    times: np.ndarray
    truth: dict

    def fit(self, **options):
        period = {"times": self.times, "step": 1, "start": 0, "end": len(self.log_intensity)}
        return lgcp.fit(self.xy, options.pop("space", self.space), **period, **options)

    def coverage(self, fit):
        """The share of the field that its 95% intervals hold."""
        found = fit.intensity.at()
        return np.mean(np.abs(found.log_mean - self.log_intensity) < 1.96 * found.log_sd)


def decaying(space, steps, variance, range, timescale, rng):
    rho = np.exp(-1 / timescale)
    noise = rng.standard_normal((space.size, steps))
    field = cholesky(space.matern(variance, range)).sample(noise).T.copy()
    for t in np.arange(1, steps):
        field[t] = rho * field[t - 1] + np.sqrt(1 - rho**2) * field[t]
    return field


def simulated(side, steps, variance, range, timescale, rate, seed=0, added=0.0):
    """`rate` is the number of events for each cell and step that the prior expects."""
    rng, space = np.random.default_rng(seed), lgcp.Grid((0, 0, 1, 1), side)
    mean = np.log(rate * space.size) - variance / 2
    field = mean + added + decaying(space, steps, variance, range, timescale, rng)
    truth = {"mean": mean, "variance": variance, "range": range, "timescale": timescale}
    return Simulated(space, field, *lgcp.simulate(space, field, rng), truth)
