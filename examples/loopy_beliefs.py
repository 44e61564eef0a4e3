"""Skewed, two-humped beliefs on a 3 × 3 grid and an 8-node tree, by five methods.

The models are those of Lienart, Teh and Doucet (2015). A fine mesh gives the reference.
"""

from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import epgraph as ep
from epgraph import mrf
from epgraph.factors import Laplace, Potential
from epgraph.solvers import EP, EPBP, NBP, PBP, MeshBP


def node(x, y):
    """The observation is the state plus noise that is Normal or Gumbel."""
    z = (y - x - 2) / 1.3
    normal = np.log(0.6 / np.sqrt(2 * np.pi)) - 0.5 * (y - x + 2) ** 2
    return jnp.logaddexp(normal, np.log(0.4 / 1.3) - z - jnp.exp(-z))


rng = np.random.default_rng(3)
grid = mrf.grid((3, 3), node, node_data=(rng.normal(2, 2, (3, 3)),))
grid.add(Laplace(grid.ends[0] - grid.ends[1], 0.0, scale=2.0))

branches = nx.Graph([(0, 1), (0, 2), (1, 3), (1, 4), (1, 5), (2, 6), (2, 7)])
tree = mrf.from_networkx(branches, node, node_data=(rng.normal(2, 2, 8),))
tree.add(Potential(lambda step: -jnp.log1p(step**2), tree.ends[0] - tree.ends[1]))  # Cauchy

mesh = np.linspace(-8, 12, 200)
solvers = {
    "EPBP": EPBP(50, sweeps=5),
    "PBP": PBP(50, sweeps=5, steps=10),
    "NBP": NBP(25, sweeps=5),
    "EP": EP(messages="diag", tol=0.02),
}

figure, panels = plt.subplots(2, 3, figsize=(10, 5), sharex=True, layout="constrained")
for row, (name, g) in zip(panels, {"grid": grid, "tree": tree}.items(), strict=True):
    nodes, shown = g.x.ravel(), (0, 4, 7)
    reference = ep.infer(g, MeshBP(mesh))[nodes].pdf(mesh[:, None])
    for panel, k in zip(row, shown, strict=True):
        panel.fill_between(mesh, reference[:, k], color="0.85", label="MeshBP")
        panel.set(title=f"{name}, node {k}", yticks=[])
    errors = []
    for method, solver in solvers.items():
        beliefs = ep.infer(g, solver)[nodes].pdf(mesh[:, None])
        errors.append(f"{method} {np.trapezoid(abs(beliefs - reference), mesh, axis=0).mean():.3f}")
        for panel, k in zip(row, shown, strict=True):
            panel.plot(mesh, beliefs[:, k], label=method, linewidth=1.2)
    print(f"{name}: mean L1 distance from the mesh:", ", ".join(errors))

panels[0, 0].legend(frameon=False)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/loopy_beliefs.png", dpi=80)
