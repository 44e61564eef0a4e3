"""Does a treatment change the rate of recovery? A gate switches between the two answers."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import epgraph as ep
from epgraph.factors import Bernoulli, Beta, Gate

rng = np.random.default_rng(0)
treated, control = rng.random(80) < 0.7, rng.random(80) < 0.45


def trial(patients):
    """The posterior after so many patients in each arm."""
    g = ep.FactorGraph()
    works = g.variable("works", domain=2)
    g.add(Bernoulli(0.5, works, link="identity"))
    first, second = treated[:patients], control[:patients]
    groups = (1, "treated", first), (1, "control", second), (0, "shared", np.r_[first, second])
    for state, name, recovered in groups:
        rate = g.variable(name, domain="unit")
        g.add(Gate(works, state, Beta(rate, 1, 1), Bernoulli(rate, recovered, link="identity")))
    return ep.infer(g)


sizes = np.arange(2, 81, 2)
chances = [trial(patients)["works"].probabilities[1] for patients in sizes]
post = trial(80)
print(f"recovered: {treated.sum()} treated and {control.sum()} controls, of 80 each")
print(f"the treatment has an effect with probability {chances[-1]:.4f}")
gain = post[post.graph["treated"] - post.graph["control"]]
print(f"if so, it adds {gain.mean:.3f} ± {gain.sd:.3f} to the rate of recovery")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(sizes, chances, "o-", markersize=3)
left.set(xlabel="patients in each arm", ylabel="probability of an effect", ylim=(0, 1.02))
rates = np.linspace(0, 1, 200)
for name, model in ("treated", "an effect"), ("control", "an effect"), ("shared", "no effect"):
    right.plot(rates, post[name].pdf(rates), label=f"{name}, given {model}")
right.set(xlabel="rate of recovery", ylabel="posterior density", ylim=(0, 14))
right.legend(frameon=False, loc="upper left")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/clinical_trial.png", dpi=80)
