"""One picture of each kind that `epgraph.plot` draws."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import shapely

import epgraph as ep
from epgraph import lgcp, plot
from epgraph.factors import LinearDynamics, Normal, Poisson

counts = [4, 6, 3, 7, 2, 1, 0, 0, 1, 0, 2, 5]
g = ep.FactorGraph()
x = g.variable("x", (12, 1))
g.add(Normal(x[0], 0.0, sd=3.0))
g.add(LinearDynamics(x, [[1.0]], noise_cov=0.5))
seen = g.add(Poisson(x[:, 0], counts))
post = ep.infer(g)

island = shapely.Point(0, 0).buffer(1) - shapely.Point(0.4, 0.2).buffer(0.3)
mesh = lgcp.Mesh(island, nodes=300, margin=0.2)
hill = np.exp(-3 * np.sum((mesh.points + 0.3) ** 2, axis=1))

figure, axes = plt.subplot_mosaic(
    [["graph", "marginal", "intervals", "bands"], ["site", "convergence", "mesh", "field"]],
    figsize=(14, 6.4),
    layout="constrained",
)
plot.graph(g, ax=axes["graph"])
plot.marginal(post[x[4:7, 0]], label="entry", ax=axes["marginal"])
plot.intervals(post[x], ax=axes["intervals"])
plot.bands(np.arange(12), post[x], transform=np.exp, ax=axes["bands"]).plot(counts, "k.")
plot.site(seen, (1.0, 9.0), 6, ax=axes["site"])
plot.convergence(post, tol=1e-3, ax=axes["convergence"])
plot.mesh(mesh, ax=axes["mesh"])
plot.field(mesh, hill, ax=axes["field"])
for name, ax in axes.items():
    ax.set_title(f"plot.{name}", loc="left", fontweight="bold")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/gallery.png", dpi=80)
print("wrote output/gallery.png")
