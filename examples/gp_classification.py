"""Gaussian-process classification of two simulated crescents, with a probit likelihood."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import ndtr

import epgraph as ep
from epgraph.factors import Bernoulli, MultivariateNormal

rng = np.random.default_rng(0)
labels, angle = rng.integers(0, 2, 120), rng.uniform(0, np.pi, 120)
points = np.column_stack([np.cos(angle) + labels, (np.sin(angle) - 0.25) * (1 - 2 * labels)])
points += rng.normal(0, 0.22, points.shape)
grid = np.stack(np.meshgrid(np.linspace(-1.8, 2.8, 36), np.linspace(-1.5, 1.5, 24)), axis=-1)

# The places to predict at are just more entries of f, with no observation on them.
places = np.vstack([points, grid.reshape(-1, 2)])
kernel = 6.0 * np.exp(-0.5 * ((places[:, None] - places) ** 2).sum(axis=2) / 0.7**2)

g = ep.FactorGraph()
f = g.variable("f", len(places))
g.add(MultivariateNormal(f, 0.0, kernel))
seen = g.add(Bernoulli(f[: len(points)], labels, link="probit"))
post = ep.infer(g)

latent = post[f[len(points) :].reshape(grid.shape[:2])]
probability = ndtr(latent.mean / np.sqrt(1 + latent.var))
print(post)
print(f"Leave-one-out accuracy: {(post.loo(seen) > np.log(0.5)).mean():.0%}")

figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
filled = axes.contourf(
    grid[..., 0], grid[..., 1], probability, np.linspace(0, 1, 11), cmap="RdBu_r"
)
axes.scatter(*points.T, c=labels, cmap="RdBu_r", edgecolors="white")
figure.colorbar(filled, label="probability of the red class")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/gp_classification.png", dpi=100)
