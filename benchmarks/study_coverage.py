"""Coverage of a point pattern's intervals

100 patterns of about 900 events are simulated on a 32 × 32 grid, from a Matérn field of variance 1
and range 0.2 with a smooth and a rough covariate, and each is fitted by `lgcp.fit` with no
settings. The figures are the shares of 90% intervals that hold the true value.
"""

import numpy as np

from benchmarks.harness import Figure
from epgraph import lgcp

TRUTH = {"mean": 6.0, "variance": 1.0, "range": 0.2, "smooth": 1.0, "rough": -0.4}


def held(grid, seed):
    rng = np.random.default_rng(seed)
    covariates = {"smooth": grid.points[:, 0], "rough": grid.sample_matern(1.0, 0.1, seed=rng)}
    field = TRUTH["mean"] + grid.sample_matern(TRUTH["variance"], TRUTH["range"], seed=rng)
    field += sum(TRUTH[name] * (values - values.mean()) for name, values in covariates.items())
    fit = lgcp.fit(lgcp.simulate(grid, field, rng), grid, covariates)
    intervals = {name: fit.interval(name, 0.9) for name in TRUTH}
    return [low < TRUTH[name] < high for name, (low, high) in intervals.items()]


def run():
    grid = lgcp.Grid((0, 0, 1, 1), 32)
    shares = np.mean([held(grid, seed) for seed in range(100)], axis=0)
    for name, share in zip(TRUTH, shares, strict=True):
        yield Figure(name, 100 * share, "%", at_least=84, at_most=96)
