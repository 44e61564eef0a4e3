"""A signal that switches among three levels, with unknown levels, noise and transitions."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import epgraph as ep
from epgraph.factors import Categorical, Dirichlet, Normal

rng = np.random.default_rng(0)
levels, states = np.array([0.0, 2.0, 4.5]), [0]
moves = np.array([[0.95, 0.04, 0.01], [0.05, 0.9, 0.05], [0.02, 0.08, 0.9]])
for _ in range(399):
    states.append(rng.choice(3, p=moves[states[-1]]))
y = rng.normal(levels[states], 0.8)
y[200:215] = np.nan  # not observed

g = ep.FactorGraph()
A, mu = g.variable("A", (3, 3), "simplex"), g.variable("mu", 3, "ordered")
sd, z = g.variable("sd", domain="positive"), g.variable("z", len(y), domain=3)
g.add(Dirichlet(A, 1.0))
g.add(Normal(mu, 0.0, sd=10.0))
g.add(Normal(sd, 0.0, sd=2.0))
g.add(Categorical(z[0], np.full(3, 1 / 3)))
g.add(Categorical(z[1:], A[z[:-1]]))
g.add(Normal(mu[z], y, sd=sd))
post = ep.infer(g)

probabilities = post[z].probabilities
print("levels", *(f"{m:.2f} ± {s:.2f}" for m, s in zip(post[mu].mean, post[mu].sd, strict=True)))
print("chances of staying", *(f"{p:.2f}" for p in post[A].mean.diagonal()))
right = np.mean(probabilities.argmax(axis=1) == states)
print(f"the likeliest state is right {100 * right:.0f}% of the time")

figure, (top, bottom) = plt.subplots(2, figsize=(9, 4.5), sharex=True, layout="constrained")
top.plot(y, ".", color="0.6", markersize=3, label="observed")
top.plot(levels[states], "k", linewidth=0.8, label="true level")
top.plot(probabilities @ post[mu].mean, "C3", linewidth=1, label="inferred level")
top.set(ylabel="signal", ylim=(-3, 9))
top.legend(frameon=False, ncols=3, loc="upper left")
bottom.stackplot(np.arange(len(y)), probabilities.T, labels=["low", "middle", "high"])
bottom.set(xlabel="step", ylabel="probability of each state", xlim=(0, len(y) - 1), ylim=(0, 1))
bottom.legend(ncols=3, loc="lower left")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/hidden_markov_model.png", dpi=80)
