"""Ratings as the inner product of a user's tastes and an item's traits, plus the bias of each."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import epgraph as ep
from epgraph.factors import Normal

USERS, ITEMS, RANK, SEEN = 300, 150, 3, 15_000
rng = np.random.default_rng(0)
truth = rng.normal(0, 0.7, (USERS, RANK)) @ rng.normal(0, 0.7, (RANK, ITEMS))
truth += rng.normal(0, 0.4, (USERS, 1)) + rng.normal(0, 0.4, ITEMS)
user, item = np.divmod(rng.choice(USERS * ITEMS, SEEN, replace=False), ITEMS)
ratings = rng.normal(truth[user, item], 0.6)

g = ep.FactorGraph()
tastes, traits = g.variable("tastes", (USERS, RANK)), g.variable("traits", (ITEMS, RANK))
generosity, quality = g.variable("generosity", USERS), g.variable("quality", ITEMS)
noise = g.variable("noise", domain="positive")
for variable, sd in (tastes, 0.7), (traits, 0.7), (generosity, 0.4), (quality, 0.4), (noise, 2.0):
    g.add(Normal(variable, 0.0, sd=sd))


def liking(user, item):
    return (tastes[user] * traits[item]).sum(axis=1) + generosity[user] + quality[item]


g.add(Normal(liking(user, item), ratings, sd=noise))
post = ep.infer(g)

unseen = np.setdiff1d(np.arange(USERS * ITEMS), user * ITEMS + item)
guess, actual = post[liking(*np.divmod(unseen, ITEMS))], truth.ravel()[unseen]
print(f"noise {post[noise].mean:.3f} ± {post[noise].sd:.3f}")
errors = guess.mean - actual
print(f"error on unrated items {errors.std():.2f}, against a spread of {actual.std():.2f}")
print(f"95% intervals hold {100 * np.mean(abs(errors) < 1.96 * guess.sd):.1f}%")

first = np.flatnonzero(unseen < ITEMS)  # what the first user has not rated
best = first[np.argsort(-guess.mean[first])]
figure, axes = plt.subplots(figsize=(8, 3.6), layout="constrained")
axes.errorbar(
    range(len(best)),
    guess.mean[best],
    1.96 * guess.sd[best],
    fmt=".",
    label="predicted, with 95% interval",
)
axes.plot(actual[best], "k_", label="true")
axes.set(xlabel="one user's unrated items, best first", ylabel="liking")
axes.legend(frameon=False)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/recommender.png", dpi=80)
