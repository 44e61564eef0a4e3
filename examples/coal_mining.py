"""The rate of British coal-mining disasters, 1851 to 1962: Poisson counts on a random walk."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import epgraph as ep
from epgraph.factors import LinearDynamics, Normal, Poisson
from epgraph.io import datasets

edges = np.arange(1851, 1964)
counts, years = np.histogram(datasets.coal(), edges)[0], edges[:-1]


def model(step_variance):
    g = ep.FactorGraph()
    log_rate = g.variable("log_rate", len(years))
    g.add(Normal(log_rate[0], 0.0, sd=3.0))
    g.add(LinearDynamics(log_rate, 1.0, noise_cov=step_variance))
    g.add(Poisson(log_rate, counts))
    return g


fit = ep.learn(model, {"step_variance": 0.1}, positive=["step_variance"])
low, median, high = np.exp(fit.posterior["log_rate"].quantile([[0.025], [0.5], [0.975]]))
print(fit)
print(f"Disasters a year: {median[9]:.1f} in {years[9]}, and {median[69]:.1f} in {years[69]}")

figure, axes = plt.subplots(figsize=(8, 3.2), layout="constrained")
axes.bar(years, counts, color="0.85", label="disasters")
axes.fill_between(years, low, high, alpha=0.3, label="95% interval")
axes.plot(years, median, label="rate")
axes.set(xlabel="year", ylabel="disasters a year")
axes.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/coal_mining.png", dpi=100)
