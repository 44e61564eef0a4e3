"""Log-Gaussian Cox processes on a grid

The bramble canes on 64 × 64 cells, at fixed hyperparameters. The fit runs from the events to every
cell's mean and sd, with default settings, and is set against one SciPy `splu` of its posterior
precision. The large fit is of the same events on 512 × 512 cells, and is run once, cold.
"""

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.linalg import splu

import epgraph as ep
from benchmarks.harness import Figure, best_time, data_folder, peak_memory_gb
from epgraph import lgcp

VARIANCE, RANGE = 3.2, 0.045


def fit(xy, space):
    posterior = ep.infer(lgcp.spatial(xy, space, mean=5.0, variance=VARIANCE, range=RANGE))
    assert posterior.converged
    field = posterior["log_intensity"]
    return field.mean, field.sd, posterior.diagnostics.sweeps


def run():
    path = data_folder() / "spatial" / "bramblecanes.csv"
    xy, window = (
        np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1)),
        shapely.box(0, 0, 1, 1),
    )
    space = lgcp.Grid(window, 64)
    mean, _, sweeps = fit(xy, space)
    sites = sparse.diags_array(space.weights * np.exp(mean))
    precision = sparse.csc_array(space.matern(VARIANCE, RANGE) + sites)
    ours, theirs = best_time(lambda: fit(xy, space), 9), best_time(lambda: splu(precision), 9)
    yield Figure("64 × 64: one `splu`", 1e3 * theirs, "ms")
    yield Figure(f"64 × 64: the fit, in {sweeps} sweeps", 1e3 * ours, "ms")
    yield Figure("64 × 64: the fit, in `splu` factorisations", ours / theirs, at_most=10)

    large = best_time(lambda: fit(xy, lgcp.Grid(window, 512)), 1, warm_up=False)
    yield Figure("512 × 512: the fit", large, "s")
    yield Figure("512 × 512: peak memory of the process", peak_memory_gb(), "GB", at_most=4)
