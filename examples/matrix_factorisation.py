"""Probabilistic matrix factorisation by the local bouncy particle sampler.

Each rating is the inner product of a user's and an item's vector, plus noise. A bounce off one
rating turns those two vectors and nothing else. The ratings are simulated.
"""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import epgraph as ep
from epgraph.factors import InnerProduct, Normal
from epgraph.solvers import BouncyParticle

users, items, rank, noise = 120, 80, 3, 0.5
rng = np.random.default_rng(0)
ratings = rng.normal(rng.normal(size=(users, rank)) @ rng.normal(size=(rank, items)), noise)
seen = rng.random(ratings.shape) < 0.15
user, item = np.nonzero(seen)

g = ep.FactorGraph()
U, V = g.variable("U", (users, rank)), g.variable("V", (items, rank))
g.add(Normal(U, 0.0, sd=1.0))
g.add(Normal(V, 0.0, sd=1.0))
g.add(InnerProduct(U[user], V[item], ratings[seen], sd=noise))

left, strength, right = np.linalg.svd(ratings * seen / seen.mean(), full_matrices=False)
by_svd = left[:, :rank] * strength[:rank] @ right[:rank]

# U and V can rotate together, so they never settle one by one. Their product does.
warnings.simplefilter("ignore", ep.ConvergenceWarning)
draws = ep.infer(g, BouncyParticle(600_000, draws=300)).belief.draws()
predictions = (draws["U"][0] @ draws["V"][0].mT)[:, ~seen]
mean, sd = predictions.mean(axis=0), np.hypot(predictions.std(axis=0), noise)

held_out = ratings[~seen]
print(f"held-out RMSE, truncated SVD:   {np.sqrt(np.mean((by_svd[~seen] - held_out) ** 2)):.2f}")
print(f"held-out RMSE, bouncy particle: {np.sqrt(np.mean((mean - held_out) ** 2)):.2f}")
print(f"inside their 95% intervals:     {np.mean(np.abs(mean - held_out) < 1.96 * sd):.1%}")

figure, panel = plt.subplots(figsize=(5, 4), layout="constrained")
panel.errorbar(held_out[:150], mean[:150], 1.96 * sd[:150], fmt=".", elinewidth=0.4)
panel.axline((0, 0), slope=1, color="black", linewidth=0.8)
panel.set(xlabel="held-out rating", ylabel="prediction, with 95% interval")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/matrix_factorisation.png", dpi=90)
