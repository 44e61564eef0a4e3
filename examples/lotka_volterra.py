"""Predators and prey from noisy counts, with and without a constraint on the path.

The constraint says that the prey stayed near one level for three time units. It is not an
observation at any one time, yet it narrows the posterior there as observations would
(Cseke, Schnoerr, Opper and Sanguinetti, 2016, figure 2).
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import epgraph as ep
from epgraph import kinetics, plot
from epgraph.factors import LogNormal, MultivariateNormal, PathLoss, Reactions

network = kinetics.Network({"-> X": 5, "X -> 2 X": 0.3, "X + Y -> 2 Y": 0.004, "Y ->": 0.6})
times = np.linspace(0, 40, 401)
truth = network.simulate(times, initial=[120, 50], seed=3)
seen = slice(20, None, 20)
spread = np.log1p(750 / truth[seen] ** 2)
counts = truth[seen] * np.random.default_rng(0).lognormal(-spread / 2, np.sqrt(spread))

trough = 200 + truth[200:350, 0].argmin()
window = slice(trough - 15, trough + 16)
start, end = times[window][[0, -1]]
level = truth[window, 0].mean()


def infer(weight):
    g = ep.FactorGraph()
    x = g.process("x", 2, 0, 40)
    g.add(MultivariateNormal(x.at(0), [120, 50], 100 * np.eye(2)))
    g.add(Reactions(x, network))
    g.add(LogNormal(x.at(times[seen]), counts, variance=750))
    g.add(PathLoss(x.during(start, end), lambda t, x: weight * (x[0] - level) ** 4))
    return x, ep.infer(g)


figure, axes = plt.subplots(1, 2, figsize=(11, 3.6), sharey=True, layout="constrained")
for ax, title, weight in zip(axes, ("counts", "counts and constraint"), (0.0, 1e-4), strict=True):
    x, post = infer(weight)
    path = post[x.at(times)]
    print(
        f"{title}: log evidence {post.log_evidence:.2f} after {post.diagnostics.sweeps} sweeps; "
        f"the prey's sd in the window is {path.sd[window, 0].mean():.1f}"
    )
    plot.bands(times, path, label=["prey", "predators"], ax=ax)
    ax.plot(times, truth, color="black", linewidth=0.6)
    ax.set_prop_cycle(None)
    ax.plot(times[seen], counts, "o", markersize=4)
    ax.set(title=title, xlabel="time")
axes[0].set_ylabel("animals (black: the truth)")
axes[1].axvspan(start, end, color="grey", alpha=0.2, linewidth=0)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/lotka_volterra.png", dpi=90)
