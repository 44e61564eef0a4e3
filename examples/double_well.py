"""Where a Gaussian closure fails: a particle in a double well.

While it is observed, the particle is plainly in one well and the posterior is near Gaussian.
Then it goes unseen, and turns up in the other well. In between, the exact posterior has two modes,
as the crossing may have come at any time. One Gaussian cannot say so: it picks one time for the
crossing, and is sure of it. EP converges, so nothing in the result reveals the error.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import epgraph as ep
from epgraph import plot
from epgraph.factors import Diffusion, Normal


def drift(t, x):
    return 4 * x * (1 - x**2)


noise, error = 0.6, 0.2
seen = np.r_[0.5:3.1:0.5, 7:10.1:0.5]
y = np.random.default_rng(0).normal(np.sign(seen - 5), error)

g = ep.FactorGraph()
x = g.process("x", 1, 0, 10)
g.add(Normal(x.at(0), -1.0, sd=0.3))
g.add(Diffusion(x, drift, noise))
g.add(Normal(x.at(seen)[:, 0], y, sd=error))
post = ep.infer(g)

# In one dimension the exact posterior is within reach: a hidden Markov chain on a fine grid.
times, states = np.linspace(0, 10, 2001), np.linspace(-2, 2, 201)
step = stats.norm.pdf(states, (states + 0.005 * drift(0, states))[:, None], np.sqrt(0.005 * noise))
step /= step.sum(axis=1, keepdims=True)
likelihood = np.ones((len(times), len(states)))
likelihood[np.rint(200 * seen).astype(int)] = stats.norm.pdf(y[:, None], states, error)
forward, backward = [stats.norm.pdf(states, -1.0, 0.3)], [np.ones(len(states))]
for k in range(1, len(times)):
    forward.append(forward[-1] @ step * likelihood[k])
    backward.append(step @ (backward[-1] * likelihood[-k]))
exact = np.array(forward) * np.array(backward[::-1])
exact /= 0.02 * exact.sum(axis=1, keepdims=True)

figure, axes = plt.subplot_mosaic(
    "pa;pb", figsize=(10, 3.8), width_ratios=[2, 1], layout="constrained"
)
axes["p"].pcolormesh(times[::10], states, exact[::10].T, cmap="Greys", vmax=2.5)
plot.bands(x.grid, post["x"], ax=axes["p"])
axes["p"].plot(seen, y, "o", color="C1", markersize=4)
axes["p"].set(xlabel="time", ylabel="position", title="EP (blue) over the exact posterior (grey)")
for name, t in (("a", 2), ("b", 5)):
    ours, density = post[x.at(t)[0]], exact[200 * t]
    right, exactly = stats.norm.sf(0, ours.mean, ours.sd), 0.02 * density[states > 0].sum()
    print(f"t = {t}: the chance of the upper well is {right:.0%} by EP, and {exactly:.0%} exactly")
    axes[name].fill_between(states, density, color="silver")
    axes[name].plot(states, ours.pdf(states))
    axes[name].set(title=f"t = {t}", yticks=[])
Path("output").mkdir(exist_ok=True)
figure.savefig("output/double_well.png", dpi=90)
