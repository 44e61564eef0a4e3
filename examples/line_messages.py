"""How much do the messages between time slices need to carry?

A field diffuses along a line, and three quarters of its values are read with noise. Full
messages are exact here. Banded ones give the same means, and their spread closes in on the exact
one as the band widens (Cseke, Zammit-Mangion, Heskes and Sanguinetti, 2016, section 4.1).
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import epgraph as ep
from epgraph.factors import GMRF, LinearDynamics, Normal
from epgraph.solvers import EP, Banded

n, steps = 64, 40
rng = np.random.default_rng(0)

near = np.abs(np.subtract.outer(np.arange(n), np.arange(n))) <= 2
A = 0.975 * near / near.sum(axis=1, keepdims=True)
slopes = np.diff(np.eye(n), axis=0)
Q = 2 * (np.eye(n) + slopes.T @ slopes)

truth = rng.multivariate_normal(np.zeros(n), np.linalg.inv(Q), steps)
for t in range(1, steps):
    truth[t] += A @ truth[t - 1]
y = np.where(rng.random(truth.shape) < 0.75, rng.normal(truth, 0.25), np.nan)

g = ep.FactorGraph()
x = g.variable("x", (steps, n))
g.add(GMRF(x[0], Q))
g.add(LinearDynamics(x, A, noise_precision=Q))
g.add(Normal(x, y, sd=0.25))

exact = ep.infer(g, EP(messages="full"))["x"]
bandwidths, errors = [0, 1, 2, 4, 8], []
for bandwidth in bandwidths:
    banded = ep.infer(g, EP(messages=Banded(bandwidth), tol=1e-7))["x"]
    errors.append(np.abs(banded.sd / exact.sd - 1).max())
    gap = np.abs(banded.mean - exact.mean).max()
    print(f"bandwidth {bandwidth}: sds within {errors[-1]:.1e}, means within {gap:.0e}")

figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
for axis, values, title in zip(axes, (y, exact.mean), ("readings", "posterior mean"), strict=False):
    axis.imshow(values.T, cmap="RdBu_r", vmin=-2, vmax=2, aspect="auto", origin="lower")
    axis.set(title=title, xlabel="step", ylabel="position")
axes[2].semilogy(bandwidths, errors, "o-")
axes[2].set(title="largest relative error of an sd", xlabel="bandwidth of the messages")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/line_messages.png", dpi=90)
