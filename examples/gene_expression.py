"""Recover an mRNA that is never measured, from the protein that it makes.

The protein is long-lived, so it is a running total of the mRNA: where it climbs, there was more.
Halfway, the cell divides and both amounts are halved.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import epgraph as ep
from epgraph import kinetics, plot
from epgraph.factors import Normal, Reactions

network = kinetics.Network(
    {"-> M": 6, "M ->": 0.3, "M -> M + P": 10, "P ->": 0.1},
    initial={"M": 20, "P": 1000},
    events={25: {"M": "M / 2", "P": "P / 2"}},
)
times = np.linspace(0, 50, 501)
truth = network.simulate(times, seed=2)
seen = slice(10, None, 10)
protein = np.random.default_rng(0).normal(truth[seen, 1], 15)

g = ep.FactorGraph()
x = g.process("x", 2, 0, 50)
g.add(Reactions(x, network))
before = ep.infer(g)[x.at(times)[:, 0]]
g.add(Normal(x.at(times[seen])[:, 1], protein, sd=15))
post = ep.infer(g)

for name, mrna in (("before", before), ("after", post[x.at(times)[:, 0]])):
    error = truth[:, 0] - mrna.mean
    print(
        f"{name} seeing the protein: the mRNA's rms error is {np.sqrt(np.mean(error**2)):.2f}, "
        f"and 95% intervals hold {np.mean(np.abs(error) <= 1.96 * mrna.sd):.0%} of it"
    )

figure, axes = plt.subplots(2, figsize=(7, 4.6), sharex=True, layout="constrained")
for i, name in enumerate(("mRNA (hidden)", "protein")):
    plot.bands(times, post[x.at(times)[:, i]], ax=axes[i])
    axes[i].plot(times, truth[:, i], color="black", linewidth=0.6)
    axes[i].set_ylabel(name)
axes[1].plot(times[seen], protein, "o", markersize=3, color="C1")
axes[1].set_xlabel("time (black: the truth)")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/gene_expression.png", dpi=90)
