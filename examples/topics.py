"""Topics in documents, by latent Dirichlet allocation (Blei, Ng and Jordan, 2003).

It warns: a topic's rarest words rest on few counts, and a variational update makes them too rare.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import epgraph as ep
from epgraph.factors import Categorical, Dirichlet

themes = [
    "river boat bank fish water current bridge",
    "money loan bank interest current account cash",
    "piano note bridge song scale chord key",
    "oven salt fish water bread scale butter",
]
terms = list(dict.fromkeys(" ".join(themes).split()))
truth = np.array([[term in theme.split() for term in terms] for theme in themes]) / 7
rng = np.random.default_rng(0)
shares = rng.dirichlet(np.full(4, 0.3), 200)
word = np.concatenate([rng.choice(len(terms), 60, p=own @ truth) for own in shares])
document = np.repeat(np.arange(200), 60)

g = ep.FactorGraph()
theta, phi = g.variable("theta", (200, 4), "simplex"), g.variable("phi", truth.shape, "simplex")
z = g.variable("z", len(word), domain=4)
g.add(Dirichlet(theta, 0.3))
g.add(Dirichlet(phi, 0.1))
g.add(Categorical(z, theta[document]))
g.add(Categorical(word, phi[z]))
post = ep.infer(g)

found = post[phi].mean
for topic in found:
    print(*(terms[k] for k in np.argsort(-topic)[:7]))

figure, axes = plt.subplots(figsize=(9, 2.8), layout="constrained")
figure.colorbar(axes.imshow(found, cmap="Blues"), label="probability", shrink=0.7)
axes.set_xticks(range(len(terms)), terms, rotation=60, ha="right", rotation_mode="anchor")
axes.set(yticks=range(4), ylabel="topic")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/topics.png", dpi=80)
