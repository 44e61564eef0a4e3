"""Speed in continuous time

A whole Lotka–Volterra fit (building the graph, EP, and the path at 81 times) beside one run of
SciPy's `solve_ivp` on its forward moment equations at rtol 1e-6. The first call is timed in a
new process, with its imports and compilation. Long records have a count of both species every
0.2. The large network is a ring of 20 species that each catalyse the decay of the next.
"""

import subprocess
import sys
import time

import numpy as np
from scipy.integrate import solve_ivp

import epgraph as ep
from benchmarks.harness import Figure, best_time, data_folder
from benchmarks.study_diffusion_closures import NETWORK, log_normal_counts, predator_prey, read
from epgraph import kinetics
from epgraph.factors import LogNormal, Reactions
from epgraph.solvers import EP


def forward_moments(t, state):
    (x, y), cov = state[:2], state[2:].reshape(2, 2)
    change = NETWORK.stoichiometry
    rates = np.array([5, 0.3 * x, 0.004 * (x * y + cov[0, 1]), 0.6 * y])
    slope = change @ np.array([[0, 0], [0.3, 0], [0.004 * y, 0.004 * x], [0, 0.6]])
    growth = slope @ cov + cov @ slope.T + (change * rates) @ change.T
    return np.concatenate([change @ rates, growth.ravel()])


def fit(closure="auto"):
    counts = read(data_folder() / "lotka_volterra/lv_observations.csv")
    g, x = predator_prey(counts[:, 0], counts[:, 1:])
    return ep.infer(g, EP(closure=closure))[x.at(np.linspace(0, 40, 81))].sd


def long_record(count):
    """Seconds to fit `count` observations: copies of one simulated cycle, with fresh noise."""
    path = NETWORK.simulate(np.arange(0, 40, 0.2), initial=[120, 50], seed=3)
    cycle = path[: 50 + np.abs(path[50:] - path[0]).sum(axis=1).argmin()]
    counts = log_normal_counts(np.resize(cycle, (count // 2, 2)), 750, np.random.default_rng(0))
    times = 0.2 * np.arange(count // 2)
    g, _ = predator_prey(times, counts, end=times[-1])
    return best_time(lambda: ep.infer(g), repeats=1, warm_up=False)


def ring(size):
    """A graph of `size` species with every other one counted, and the truth at the counts."""
    reactions = {}
    for i in range(size):
        reactions |= {f"-> S{i}": 40, f"S{i} ->": 0.2}
        reactions[f"S{i} + S{(i + 1) % size} -> S{i}"] = 0.002
    species = [f"S{i}" for i in range(size)]
    network = kinetics.Network(reactions, initial=np.full(size, 50), species=species)
    times = np.arange(1.0, 21)
    truth = network.simulate(times)
    g = ep.FactorGraph()
    x = g.process("x", size, 0, 20)
    g.add(Reactions(x, network))
    counts = log_normal_counts(truth[:, ::2], 50, np.random.default_rng(0))
    g.add(LogNormal(x.at(times)[:, ::2], counts, 50))
    return g, x.at(times), truth


def run():
    fit()
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-c", "from benchmarks.diffusion import fit; fit()"], check=True
    )
    yield Figure("first fit in a new process", time.perf_counter() - start, "s", at_most=20)
    initial = [120.0, 50.0, 100.0, 0.0, 0.0, 100.0]
    baseline = best_time(lambda: solve_ivp(forward_moments, (0, 40), initial, rtol=1e-6))
    yield Figure("one run of solve_ivp", baseline, "s")
    yield Figure("warm fit", best_time(fit) / baseline, "× solve_ivp", at_most=15)
    paper = best_time(lambda: fit("gaussian"))
    yield Figure("warm fit, the paper's closure", paper / baseline, "× solve_ivp")
    short, long = long_record(1000), long_record(10_000)
    yield Figure("10,000 observations", long, "s")
    yield Figure("time for each observation, 10,000 against 1,000", long / short / 10, "×", 1.5)
    g, _, _ = ring(20)
    yield Figure("20 species, warm", best_time(lambda: ep.infer(g), repeats=1), "s")
