"""Follow a field that turns about its centre, from counts alone.

Each node of a triangular lattice passes part of its value on anticlockwise, so neighbours are
strongly coupled (Cseke, Zammit-Mangion, Heskes and Sanguinetti, 2016, section 4.2). If the
posterior is honest, the true field's distance from its mean, in sds, is standard normal.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse, spatial, stats

import epgraph as ep
from epgraph.factors import LinearDynamics, Normal, Poisson
from epgraph.solvers import EP

steps, kept = 30, 0.4
rng = np.random.default_rng(1)

i, j = np.mgrid[-9:10, -9:10].reshape(2, -1)
points = np.c_[i + j / 2 + 0.3, j * np.sqrt(3) / 2 + 0.2]
points = points[np.hypot(*points.T) < 7]
n = len(points)
edges = spatial.KDTree(points).query_pairs(1.01, output_type="ndarray")
to, source = np.concatenate([edges, edges[:, ::-1]]).T
anticlockwise = points[source, 0] * points[to, 1] > points[source, 1] * points[to, 0]
to, source = to[anticlockwise], source[anticlockwise]
passed = sparse.csr_array(((0.95 - kept) / np.bincount(to)[to], (to, source)), (n, n))
A = kept * sparse.eye_array(n) + passed

truth = rng.normal(size=(steps, n))
for t in range(1, steps):
    truth[t] += A @ truth[t - 1]
counts = rng.poisson(np.exp(truth))

g = ep.FactorGraph()
x = g.variable("x", (steps, n))
g.add(Normal(x[0], 0.0, sd=1.0))
g.add(LinearDynamics(x, A, noise_cov=1.0))
g.add(Poisson(x, counts))

figure, axes = plt.subplot_mosaic("abcq;defq", figsize=(11, 4.6), width_ratios=[1, 1, 1, 1.8])
levels = (np.arange(50) + 0.5) / 50
for messages, marker in (("diag", "o"), ("chordal", "+")):
    post = ep.infer(g, EP(messages=messages))
    z = (truth - post["x"].mean) / post["x"].sd
    print(
        f"{messages}: log evidence {post.log_evidence:.1f} after {post.diagnostics.sweeps} sweeps; "
        f"95% intervals hold {np.mean(np.abs(z) < 1.96):.1%} of the true values"
    )
    axes["q"].plot(stats.norm.ppf(levels), np.quantile(z, levels), marker, label=messages)
axes["q"].axline((0, 0), slope=1, color="grey", linewidth=1)
axes["q"].set(xlabel="normal quantile", ylabel="quantile of the residuals", aspect="equal")
axes["q"].legend(title="messages")

for names, field, title in (("abc", truth, "truth"), ("def", post["x"].mean, "mean")):
    for name, t in zip(names, (20, 22, 24), strict=True):
        axes[name].tripcolor(*points.T, field[t], shading="gouraud", vmin=-3, vmax=3, cmap="RdBu_r")
        axes[name].set(title=f"{title}, step {t}", aspect="equal")
        axes[name].set_axis_off()
figure.tight_layout()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/rotating_field.png", dpi=90)
