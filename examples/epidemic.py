"""A stochastic SIR epidemic, of which only the number who are ill is counted.

Without arguments the counts are simulated. Give it a table with a column of dates and a column
of counts to follow a real outbreak, which is taken to start from one case a day before the first
row. The default rates suit the influenza of 1978 in an English boarding school of 763 boys.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import epgraph as ep
from epgraph import io, kinetics, plot
from epgraph.factors import Normal, Reactions

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("table", nargs="?")
parser.add_argument("--column", help="the heading of the counts (default: the first)")
parser.add_argument("--population", type=int, default=763)
parser.add_argument("--beta", type=float, default=1.85, help="contacts a day")
parser.add_argument("--gamma", type=float, default=0.48, help="recoveries a day")
options = parser.parse_args()

network = kinetics.Network(
    {"S + I -> 2 I": options.beta / options.population, "I -> R": options.gamma},
    initial={"S": options.population - 1, "I": 1, "R": 0},
)
if options.table:
    table = io.read_measurements(options.table)
    days, ill = table.times, table[options.column or table.headings[0]]
    if days.dtype.kind == "M":
        days = (days - days.min()) / np.timedelta64(1, "D")
    days = days - days.min() + 1
else:
    days = np.arange(1.0, 15)
    ill = np.random.default_rng(0).poisson(network.simulate(days, seed=1)[:, 1])

# S + I + R never changes, so the covariance is singular. The start is known exactly.
g = ep.FactorGraph()
x = g.process("x", 3, 0, days.max())
g.add(Reactions(x, network))
g.add(Normal(x.at(days)[:, 1], ill, sd=np.sqrt(np.nan_to_num(ill) + 1)))
post = ep.infer(g)

path, spared = post["x"], post[x.at(days.max())[0]]
peaks = x.grid[post.sample(500, seed=0)["x"][:, :, 1].argmax(axis=1)]
print(f"log evidence {post.log_evidence:.2f} after {post.diagnostics.sweeps} sweeps")
print(f"never infected: {spared.mean:.0f} ± {spared.sd:.0f} of {options.population}")
print(f"the peak came on day {peaks.mean():.1f} ± {peaks.std():.1f}")

figure, ax = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
plot.bands(x.grid, path, label=["susceptible", "ill", "recovered"], ax=ax)
ax.plot(days, ill, "o", color="C1", markersize=4)
ax.set(xlabel="day", ylabel="people")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/epidemic.png", dpi=90)
