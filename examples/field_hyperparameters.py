"""HMC over a log-Gaussian Cox process and its hyperparameters together, by FFT."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import epgraph as ep
from epgraph.factors import Gamma, Normal, Poisson, StationaryField
from epgraph.solvers import HMC

side, truth = 12, {"mean": 5.5, "variance": 1.0, "decay": 6.0}
rng = np.random.default_rng(1)
cells = np.indices((side, side)).reshape(2, -1).T / side
cov = truth["variance"] * np.exp(-truth["decay"] * np.linalg.norm(cells - cells[:, None], axis=2))
field = truth["mean"] + np.linalg.cholesky(cov) @ rng.normal(size=side**2)
counts = rng.poisson(np.exp(field) / side**2).reshape(side, side)

g = ep.FactorGraph()
x, mean = g.variable("log_intensity", counts.shape), g.variable("mean")
variance, decay = (g.variable(name, domain="positive") for name in ("variance", "decay"))
g.add(Normal(mean, 5.0, sd=3.0))
g.add(Gamma(variance, 2.0, 2.0))
g.add(Gamma(decay, 8.0, 1.0))
g.add(StationaryField(x, 1 / side, mean=mean, variance=variance, decay=decay, padding=3))
g.add(Poisson(x, counts, exposure=1 / side**2))
post = ep.infer(g, HMC(2000, seed=0, chains=1, warmup=200, steps=15))

details = post.diagnostics.details
figure, panels = plt.subplots(1, 4, figsize=(10, 2.6), layout="constrained")
figure.colorbar(panels[0].imshow(post[x].mean.T, origin="lower", extent=(0, 1, 0, 1)))
panels[0].set(title="mean log intensity")
for panel, (name, value) in zip(panels[1:], truth.items(), strict=True):
    print(
        f"{name}: {post[name].mean:.2f} ± {post[name].sd:.2f} (truth {value}), "
        f"R-hat {details['r_hat'][name]:.2f}, {details['ess'][name]:.0f} effective draws"
    )
    panel.hist(post.belief.draws()[name].ravel(), 25)
    panel.axvline(value, color="black")
    panel.set(title=name, yticks=[])
Path("output").mkdir(exist_ok=True)
figure.savefig("output/field_hyperparameters.png", dpi=90)
