"""Learn how fast an epidemic spreads, and how fast its cases recover, from daily counts of the ill.

The evidence integrates over the hidden path, so the intervals allow for the randomness of the
epidemic itself as well as for the error of the counts.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import epgraph as ep
from epgraph import kinetics, plot
from epgraph.factors import Normal, Reactions

network = kinetics.Network(
    {"S + I -> 2 I": "beta / 2000", "I ->": "gamma"},
    parameters={"beta": 0.9, "gamma": 0.3},
    initial={"S": 1980, "I": 20},
)
days = np.arange(1, 21)
ill = np.random.default_rng(0).normal(network.simulate(days, seed=0)[:, 1], 10)


def build(beta, gamma):
    g = ep.FactorGraph()
    x = g.process("x", 2, 0, 20)
    g.add(Reactions(x, network.with_parameters(beta=beta, gamma=gamma)))
    g.add(Normal(x.at(days)[:, 1], ill, sd=10))
    return g


fit = ep.learn(build, {"beta": 1.2, "gamma": 0.4}, positive=("beta", "gamma"))
for name, truth in network.parameters.items():
    low, high = fit.interval(name)
    print(f"{name}: {fit.parameters[name]:.3f}, 95% from {low:.3f} to {high:.3f}; truly {truth}")

figure, ax = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
path = fit.posterior["x"]
plot.bands(path.times, path, label=["susceptible (hidden)", "ill"], ax=ax)
ax.plot(days, ill, "o", color="C1", markersize=4)
ax.set(xlabel="day", ylabel="people")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/epidemic_rates.png", dpi=90)
