"""Softmax regression on four simulated classes in the plane, and how sure it is of each place."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import softmax

import epgraph as ep
from epgraph.factors import Categorical, Normal

rng = np.random.default_rng(0)
centres = np.array([[-1.6, 0.0], [0.0, 1.4], [1.6, 0.2], [0.1, -1.0]])
labels = rng.integers(0, 4, 200)
points = centres[labels] + rng.normal(0, 0.7, (200, 2))


def features(points):
    return np.column_stack([np.ones(len(points)), points])


g = ep.FactorGraph()
w = g.variable("w", (3, 4))
g.add(Normal(w, 0.0, sd=3.0))
seen = g.add(Categorical(labels, logits=features(points) @ w))
post = ep.infer(g)

# A prediction averages the probabilities over the posterior of the weights.
grid = np.stack(np.meshgrid(np.linspace(-4, 4, 100), np.linspace(-3.5, 3.5, 80)), axis=-1)
draws = post.sample(400, seed=0)["w"]
probability = softmax(features(grid.reshape(-1, 2)) @ draws, axis=-1).mean(axis=0)

best = softmax(-((points[:, None] - centres) ** 2).sum(axis=2) / (2 * 0.7**2), axis=1)
print(post)
print(f"Mean log probability of a label that is left out: {post.loo(seen).mean():.3f}")
print(f"The same, knowing the true classes' centres: {np.log(best[range(200), labels]).mean():.3f}")

colours = np.array(plt.get_cmap("tab10").colors[:4])
figure, axes = plt.subplots(figsize=(6, 4.6), layout="constrained")
shades = (probability @ colours).reshape(*grid.shape[:2], 3)
axes.imshow(shades, origin="lower", extent=(-4, 4, -3.5, 3.5), alpha=0.45)
sureness = probability.max(axis=1).reshape(grid.shape[:2])
lines = axes.contour(*np.moveaxis(grid, 2, 0), sureness, [0.6, 0.9], colors="0.3", linewidths=0.7)
axes.clabel(lines)
axes.scatter(*points.T, c=colours[labels], s=22, edgecolors="white", linewidths=0.6)
axes.set_title("Predicted classes, and the probability of the likeliest")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/multiclass_classifier.png", dpi=100)
