"""Locate sensors in the plane from noisy ranges to each other and to three beacons.

Two ranges leave a sensor in either of two places, and one leaves it on a ring. No Gaussian can say
that; particle beliefs can (Ihler, Fisher, Moses and Willsky, 2005).
"""

from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import epgraph as ep
from epgraph import mrf
from epgraph.factors import Normal
from epgraph.solvers import EPBP

NOISE = 0.02
beacons = {"A": (0.1, 0.3), "B": (0.9, 0.3), "C": (0.4, 0.95)}
sensors = {"p": (0.45, 0.55), "q": (0.8, 0.7), "r": (0.65, 0.15), "s": (0.15, 0.75)}
place = {name: np.array(xy) for name, xy in (beacons | sensors).items()}

rng = np.random.default_rng(0)
network = nx.Graph()
for a, b in ["Ap", "Bp", "Cp", "Bq", "Cq", "pq", "Ar", "Br", "Cs"]:
    network.add_edge(a, b, range=np.linalg.norm(place[a] - place[b]) + rng.normal(0, NOISE))


def measured(a, b, distance):
    return -0.5 * ((jnp.linalg.norm(a - b) - distance) / NOISE) ** 2


g = mrf.from_networkx(network, edge=measured, edge_data=("range",), dim=2)
g.add(Normal(g.x.loc[list(beacons)], list(beacons.values()), sd=0.005))
g.add(Normal(g.x.loc[list(sensors)], 0.5, sd=0.5))
post = ep.infer(g, EPBP(500, components=60, sweeps=6))

figure, panel = plt.subplots(figsize=(5.5, 6), layout="constrained")
nx.draw_networkx_edges(network, place, ax=panel, edge_color="0.8")
draws = post.sample(2000, seed=0)["x"]
for name in sensors:
    cloud = draws[:, g.x.labels.index(name)]
    near = np.mean(np.linalg.norm(cloud - place[name], axis=1) < 0.1)
    print(f"sensor {name}: {network.degree[name]} ranges, {near:.0%} of its belief near the truth")
    panel.scatter(*cloud.T, s=5, alpha=0.2, linewidths=0)
for name, xy in place.items():
    panel.plot(*xy, "k^" if name in beacons else "k+")
    panel.annotate(name, xy + 0.025)
panel.set(aspect="equal", title="Beliefs about four sensors (+), from three beacons (▲)")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/sensor_network.png", dpi=80)
