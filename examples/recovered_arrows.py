"""Find which way a field turns, from counts alone.

Each node of a lattice passes part of its value on anticlockwise. The model knows only which nodes
are neighbours: every link, in both directions, gets a spike-and-slab prior, and the posterior says
which ones exist (Cseke, Zammit-Mangion, Heskes and Sanguinetti, 2016, section 4.2).

The fit warns that the parameters' intervals are too narrow, as those of a variational step are.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import epgraph as ep
from epgraph.factors import Gamma, LinearDynamics, Normal, Poisson, SpikeAndSlab
from epgraph.solvers import EP

steps, rng = 300, np.random.default_rng(0)

# A hexagon of 37 nodes, as complex numbers. A[i, j] is what node i takes from node j.
lattice = np.add.outer(np.arange(-3, 4), np.arange(-3, 4) * np.exp(1j * np.pi / 3)).ravel()
nodes = lattice[abs(lattice) < 3.1]
n = len(nodes)
neighbours = abs(nodes[:, None] - nodes) < 1.1
links = neighbours & ((nodes[:, None] * nodes.conj()).imag > 1e-9)
true_A = 0.4 * np.eye(n) + 0.55 * links / np.maximum(links.sum(axis=1, keepdims=True), 1)

field = rng.normal(size=(steps, n))
for t in range(1, steps):
    field[t] += true_A @ field[t - 1]
counts = rng.poisson(2 * np.exp(field))

g = ep.FactorGraph()
x = g.variable("x", (steps, n))
A = g.sparse_variable("A", sparse.csr_array(neighbours))
precision = g.variable("precision", domain="positive")
g.add(SpikeAndSlab(A, p=0.5, variance=0.25))
g.add(Gamma(precision, 1.0, 1.0))
g.add(Normal(x[0], 0.0, sd=1.0))
g.add(LinearDynamics(x, A, noise_precision=precision))
g.add(Poisson(x, counts, exposure=2))
post = ep.infer(g, EP(tol=0.01))

found = (post["A"].inclusion.toarray() > 0.5) & ~np.eye(n, dtype=bool)
print(
    f"found {(found & links).sum()} of {links.sum()} links, and {(found & ~links).sum()} false ones"
)
print(f"noise precision {post['precision'].mean:.2f} (truly 1)")

figure, axes = plt.subplots(1, 2, figsize=(8, 3.9), layout="constrained")
panels = [("true links", links, true_A), ("inclusion above 0.5", found, post["A"].mean.toarray())]
for ax, (title, shown, strength) in zip(axes, panels, strict=True):
    ax.scatter(nodes.real, nodes.imag, s=12, color="grey")
    for to, source in np.argwhere(shown):
        tail, along = nodes[source], nodes[to] - nodes[source]
        ax.annotate(
            "",
            ((tail + 0.9 * along).real, (tail + 0.9 * along).imag),
            ((tail + 0.1 * along).real, (tail + 0.1 * along).imag),
            arrowprops={
                "arrowstyle": "->",
                "linewidth": 5 * abs(strength[to, source]),
                "color": "tab:blue" if links[to, source] else "tab:red",
            },
        )
    ax.set(title=title, aspect="equal")
    ax.set_axis_off()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/recovered_arrows.png", dpi=80)
