"""Minka's clutter problem: find a signal when half of the observations are background."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from jax import numpy as jnp
from jax.scipy.stats import norm
from scipy import stats

import epgraph as ep
from epgraph.factors import Normal, Potential
from epgraph.solvers import ADF, EP, LaplaceApproximation

rng = np.random.default_rng(1)
y = np.where(rng.random(30) < 0.5, rng.normal(2, 1, 30), rng.normal(0, 10**0.5, 30))


def signal_or_clutter(x, y):
    return jnp.logaddexp(norm.logpdf(y, x, 1.0), norm.logpdf(y, 0.0, 10**0.5)) + jnp.log(0.5)


def report(name, mean, sd, log_evidence):
    print(f"{name:8} mean {mean:.4f}  sd {sd:.4f}  log evidence {log_evidence:.4f}")


g = ep.FactorGraph()
x = g.variable("x")
g.add(Normal(x, 0.0, sd=10.0))
g.add(Potential(signal_or_clutter, x, data=(y,)))

# In one dimension the exact answer is a sum over a grid.
grid = np.linspace(-15, 15, 3001)
mixture = 0.5 * stats.norm(grid[:, None]).pdf(y) + 0.5 * stats.norm(0, 10**0.5).pdf(y)
exact = stats.norm(0, 10).pdf(grid) * mixture.prod(axis=1)
evidence = np.trapezoid(exact, grid)
exact /= evidence
mean = np.trapezoid(grid * exact, grid)
sd = np.trapezoid((grid - mean) ** 2 * exact, grid) ** 0.5
report("exact", mean, sd, np.log(evidence))

figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
axes.fill_between(grid, exact, color="0.85", label="exact")
for name, solver in {"EP": EP(), "ADF": ADF(), "Laplace": LaplaceApproximation()}.items():
    post = ep.infer(g, solver)
    report(name, post[x].mean, post[x].sd, post.log_evidence)
    axes.plot(grid, post[x].pdf(grid), label=name)
axes.set(xlim=(mean - 5 * sd, mean + 5 * sd), xlabel="x", ylabel="posterior density")
axes.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/clutter.png", dpi=100)
