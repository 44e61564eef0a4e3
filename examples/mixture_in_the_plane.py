"""Three Gaussians in the plane, with unknown weights, means and precisions."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import epgraph as ep
from epgraph.factors import Categorical, Dirichlet, MultivariateNormal, Normal, Wishart

rng = np.random.default_rng(0)
centres = np.array([[-3.0, 0.0], [2.0, 2.5], [2.5, -2.0]])
roots = np.array([[[0.6, 0.0], [0.5, 1.4]], [[1.3, 0.0], [-0.3, 0.6]], [[0.9, 0.0], [0.5, 0.7]]])
truth = rng.choice(3, 300, p=[0.5, 0.3, 0.2])
y = centres[truth] + np.einsum("nij,nj->ni", roots[truth], rng.normal(size=(300, 2)))

g = ep.FactorGraph()
weights, mu = g.variable("weights", 3, "simplex"), g.variable("mu", (3, 2))
precision = g.variable("precision", (3, 2, 2), "covariance")
z = g.variable("z", len(y), domain=3)
g.add(Dirichlet(weights, 1.0))
g.add(Normal(mu, 0.0, sd=10.0))
g.add(Wishart(precision, df=4, scale=np.eye(2) / 4))
g.add(Categorical(z, weights))
g.add(MultivariateNormal(mu[z], y, precision=precision[z]))
post = ep.infer(g)

for k in np.argsort(-post[weights].mean):  # the components come in no particular order
    share, (east, north) = post[weights[k]], post[mu[k]].mean
    print(f"weight {share.mean:.2f} ± {share.sd:.2f} at {east:.2f}, {north:.2f}")

colours = np.array(plt.color_sequences["tab10"][:3])
figure, axes = plt.subplots(figsize=(6, 5), layout="constrained")
axes.scatter(*y.T, c=(post[z].probabilities @ colours).clip(0, 1), s=12)
draws, angles = post.sample(20, seed=0), np.linspace(0, 2 * np.pi, 80)
for means, precisions in zip(draws["mu"], draws["precision"], strict=True):
    outlines = 2 * np.linalg.cholesky(np.linalg.inv(precisions)) @ [np.cos(angles), np.sin(angles)]
    for outline, colour in zip(outlines + means[..., None], colours, strict=True):
        axes.plot(*outline, color=colour, alpha=0.25, linewidth=0.8)
axes.set(aspect="equal", title="Labels, and 20 draws of each component's 2 sd ellipse")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/mixture_in_the_plane.png", dpi=80)
