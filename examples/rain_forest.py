"""Do rain-forest trees prefer high ground, or slopes? A point pattern with covariates.

    python rain_forest.py bei.csv bei_covariates.csv

takes the Barro Colorado trees (`bei` in the R package spatstat.data): one table with columns x and
y, and one with x, y and a column for each covariate. Without files it simulates a hillside.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from epgraph import io, lgcp, plot


def simulated_forest():
    plot_of_land = lgcp.Grid((0, 0, 1000, 500), 50)
    x, y = plot_of_land.points.T
    elev = 140 + 12 * np.sin(x / 130) * np.cos(y / 90)
    grad = np.hypot(*np.gradient(elev.reshape(plot_of_land.shape), 20)).ravel()
    clumps = plot_of_land.sample_matern(variance=0.8, range=120, seed=0)
    log_intensity = -6 + 0.05 * (elev - 140) + 6 * grad + clumps
    print("simulated with effects elev 0.05 and grad 6, variance 0.8, range 120")
    terrain = pd.DataFrame({"x": x, "y": y, "elev": elev, "grad": grad})
    return lgcp.simulate(plot_of_land, log_intensity, seed=1), terrain, plot_of_land


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("trees", nargs="?")
parser.add_argument("covariates", nargs="?")
files = parser.parse_args()
if files.trees is None:
    trees, terrain, grid = simulated_forest()
elif files.covariates is None:
    parser.error("give both files, or neither")
else:
    trees, terrain = io.read_events(files.trees).xy, io.read_covariates(files.covariates)
    grid = lgcp.Grid((terrain.x.min(), terrain.y.min(), terrain.x.max(), terrain.y.max()), 100)

fit = lgcp.fit(trees, grid, covariates=terrain)
print(fit)

cells = fit.intensity.at()
design = fit.graph.covariates
trend = design.values @ [fit.parameters[name] for name in design.names]
figure, (top, bottom) = plt.subplots(2, figsize=(7, 6), layout="constrained")
plot.field(grid, 1e4 * cells.mean, events=trees, log=True, label="trees per hectare", ax=top)
plot.field(grid, np.exp(trend), log=True, cmap="viridis", label="the terrain's factor", ax=bottom)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/rain_forest.png", dpi=80)
