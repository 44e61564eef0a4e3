"""An Ising grid: on states, EP is loopy belief propagation.

First it restores a noisy binary picture. Then it traces the magnetisation against the coupling,
where its error is known: the Bethe approximation orders at a weaker coupling than the true lattice.
The runs with strong couplings warn of just that: loops have made their beliefs too certain.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import epgraph as ep
from epgraph import mrf

AGREE = np.array([[1.0, -1.0], [-1.0, 1.0]])

down, across = np.indices((60, 60)) / 60 - 0.5
truth = (np.hypot(down, across) < 0.4) & (np.hypot(down + 0.1, across - 0.15) > 0.22)
seen = truth ^ (np.random.default_rng(0).random(truth.shape) < 0.2)

evidence = np.log(np.where(seen[..., None] == [0, 1], 0.8, 0.2))
post = ep.infer(mrf.grid(truth.shape, evidence, 0.6 * AGREE, domain=2))
white = post["x"].probabilities[..., 1]
before, after = np.mean(seen != truth), np.mean((white > 0.5) != truth)
print(f"wrong pixels: {before:.1%} seen, {after:.1%} restored")

couplings = np.linspace(0.2, 0.68, 9)
magnetisation = []
for coupling in couplings:
    g = mrf.grid((4, 4), [0.0, 0.01], coupling * AGREE, domain=2, periodic=True)
    magnetisation.append(2 * ep.infer(g)["x"].mean.mean() - 1)

figure, panels = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
for panel, picture, title in zip(panels, [seen, white], ["seen", "P(white)"], strict=False):
    panel.imshow(picture, cmap="gray")
    panel.set(title=title, xticks=[], yticks=[])
fine = np.linspace(0.2, 0.7, 400)
onsager = np.maximum(1 - np.sinh(2 * fine) ** -4.0, 0) ** (1 / 8)
panels[2].plot(fine, onsager, "k", label="infinite lattice (Onsager)")
panels[2].plot(couplings, magnetisation, "o", label="belief propagation")
panels[2].set(xlabel="coupling", ylabel="magnetisation", ylim=(-0.05, 1.25))
panels[2].legend(frameon=False, loc="upper left", fontsize=8)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/ising.png", dpi=80)
