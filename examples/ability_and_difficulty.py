"""Item response: each person has an ability, and each question a difficulty and a discrimination.

The chance of a right answer is logistic in discrimination × (ability − difficulty). The answers are
simulated, and nobody is asked every question.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import epgraph as ep
from epgraph.factors import Bernoulli, Normal

people, items = 400, 30
rng = np.random.default_rng(0)
truth = {
    "ability": rng.normal(size=people),
    "difficulty": rng.normal(size=items),
    "log_discrimination": rng.normal(0, 0.3, items),
}
person, item = np.nonzero(rng.random((people, items)) < 0.8)


def logits(ability, difficulty, log_discrimination):
    return np.exp(log_discrimination[item]) * (ability[person] - difficulty[item])


right = rng.logistic(logits(**truth)) > 0

g = ep.FactorGraph()
ability, difficulty = g.variable("ability", people), g.variable("difficulty", items)
# As the exp of a real variable, a discrimination keeps its correlation with the difficulty.
log_discrimination = g.variable("log_discrimination", items)
g.add(Normal(ability, 0.0, sd=1.0))
g.add(Normal(difficulty, 0.0, sd=1.0))
g.add(Normal(log_discrimination, 0.0, sd=0.3))
g.add(Bernoulli(logits(ability, difficulty, log_discrimination), right))
post = ep.infer(g)
print(post)

figure, panels = plt.subplots(1, 3, figsize=(10, 3.5), layout="constrained")
for panel, (name, true) in zip(panels, truth.items(), strict=True):
    mean, sd = post[name].mean, post[name].sd
    correlation, inside = np.corrcoef(mean, true)[0, 1], np.mean(abs(mean - true) < 1.96 * sd)
    print(f"{name}: correlation with the truth {correlation:.2f}, in 95% intervals {inside:.0%}")
    panel.errorbar(true[:60], mean[:60], 1.96 * sd[:60], fmt=".", elinewidth=0.5)
    panel.axline((0, 0), slope=1, color="black", linewidth=0.8)
    panel.set(title=name.replace("_", " "), xlabel="truth")
panels[0].set_ylabel("posterior mean, with 95% interval")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/ability_and_difficulty.png", dpi=100)
