"""Denoise an image under a truncated Laplace prior, with EPBP and with plain EP.

The edge potential smooths small steps and charges a flat price for large ones, so edges survive.
It has no finite integral, which rules out NBP (Lienart, Teh and Doucet, 2015).
"""

import warnings
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import epgraph as ep
from epgraph import mrf
from epgraph.factors import Normal, Potential
from epgraph.solvers import EP, EPBP

down, across = np.indices((32, 32)) / 32
image = 0.15 + 0.2 * across
image[(down - 0.4) ** 2 + (across - 0.4) ** 2 < 0.07] = 0.9
image[(down > 0.6) & (down < 0.9) & (across > 0.5) & (across < 0.9)] = 0.6
noisy = image + np.random.default_rng(0).normal(0, 0.1, image.shape)

g = mrf.grid(image.shape)
g.add(Normal(g.x, noisy, sd=0.1))
g.add(Potential(lambda step: -jnp.minimum(abs(step), 0.2) / 0.03, g.ends[0] - g.ends[1]))

# Such edges leave EP with improper cavities unless power < 1. It gets ten sweeps too, which is
# too few to converge.
with warnings.catch_warnings(action="ignore", category=ep.ConvergenceWarning):
    plain = ep.infer(g, EP(messages="diag", power=0.5, max_sweeps=10))

# EPBP warns of its sampling noise and of the grid's loops. Both spoil the sds of single pixels, and
# only the means are drawn here.
pictures = {
    "original": image,
    "noisy": noisy,
    "EPBP": ep.infer(g, EPBP(30, components=5, sweeps=10))["x"].mean,
    "EP": plain["x"].mean,
}

figure, panels = plt.subplots(1, 4, figsize=(10, 2.8), layout="constrained")
for panel, (name, picture) in zip(panels, pictures.items(), strict=True):
    error = np.sqrt(np.mean((picture - image) ** 2))
    print(f"{name:>8}: root mean square error {error:.3f}")
    panel.imshow(picture, cmap="gray", vmin=0, vmax=1)
    panel.set(title=name, xticks=[], yticks=[])
Path("output").mkdir(exist_ok=True)
figure.savefig("output/denoising.png", dpi=80)
