"""A state seen only through its square: particles follow both of its possible signs.

The nonlinear growth model of Gordon, Salmond and Smith (1993). The filter cannot tell x from −x
until later data arrive; the smoother uses those.
"""

from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import epgraph as ep
from epgraph.factors import NonlinearDynamics, Normal, Potential
from epgraph.solvers import ParticleFilter, ParticleSmoother


def growth(t, x):
    return x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * t)


rng = np.random.default_rng(3)
truth = rng.normal(0, np.sqrt(10), 50)
for t in range(49):
    truth[t + 1] += growth(t, truth[t])
y = rng.normal(truth**2 / 20)

g = ep.FactorGraph()
x = g.variable("x", 50)
g.add(Normal(x[0], 0.0, sd=np.sqrt(10)))
g.add(NonlinearDynamics(x, growth, noise_cov=10.0))
g.add(Potential(lambda x, y: -0.5 * (y - x**2 / 20) ** 2, x, data=(y,)))

solvers = {"filter": ParticleFilter(5000), "smoother": ParticleSmoother(5000, "ffbs-subquadratic")}
figure, panels = plt.subplots(2, sharex=True, sharey=True, figsize=(8, 4.5), layout="constrained")
for panel, (name, solver) in zip(panels, solvers.items(), strict=True):
    state = ep.infer(g, solver)["x"]
    print(f"{name}: root mean square error {np.sqrt(np.mean((state.mean - truth) ** 2)):.2f}")
    panel.fill_between(
        range(50), state.quantile(0.05), state.quantile(0.95), alpha=0.4, label="90%"
    )
    panel.plot(truth, "k.", label="truth")
    panel.set(ylabel=name)
panels[0].legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
panels[1].set(xlabel="step")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/particle_smoothing.png", dpi=90)
