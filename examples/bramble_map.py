"""Map the intensity of 823 bramble canes, and check the model against their L-function."""

from pathlib import Path

import matplotlib.pyplot as plt

from epgraph import lgcp, plot
from epgraph.io import datasets

canes = datasets.brambles()
grid = lgcp.Grid((0, 0, 1, 1), 64)
fit = lgcp.fit(canes, grid)
print(fit)
print("canes in the lower left quarter:", fit.intensity.count((0, 0, 0.5, 0.5), seed=0))

cells = fit.intensity.at()
check = fit.intensity.check(draws=39, seed=0)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12.5, 3.6), layout="constrained")
plot.field(grid, cells.mean, events=canes, log=True, label="canes per unit area", ax=left)
plot.field(grid, cells.log_sd, cmap="viridis", label="sd of the log intensity", ax=middle)
right.fill_between(check.r, check.low - check.r, check.high - check.r, alpha=0.3, label="model")
right.plot(check.r, check.observed - check.r, color="black", label="canes")
right.set(xlabel="r", ylabel="L(r) − r")
right.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/bramble_map.png", dpi=80)
