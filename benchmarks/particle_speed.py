"""Particle filters and smoothers: speed

The bootstrap filter, keeping its history, and the filter followed by quadratic FFBS, against the
same algorithms of the `particles` package (0.4). The models are Lienart's (2017) two-dimensional
tracking model and the nonlinear growth model, over 100 steps; epgraph's time includes reading the
graph. The exponents are slopes of log time on log particles, from 2,000 to 32,000, with the default
number of components.
"""

import warnings

import numpy as np

import epgraph as ep
from benchmarks.harness import Figure, best_time
from benchmarks.peers import run_peer
from benchmarks.state_spaces import growth, tracking
from epgraph.solvers import ParticleFilter, ParticleSmoother

RUNS = [("filter", 1000), ("filter", 50_000), ("FFBS", 300)]

PEER = """
import time
import numpy as np
import particles
from particles import distributions, kalman, state_space_models as models

class Growth(models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(scale=10**0.5)
    def PX(self, t, x):
        mean = x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * (t - 1))
        return distributions.Normal(loc=mean, scale=10**0.5)
    def PY(self, t, previous, x):
        return distributions.Normal(loc=x**2 / 20)

tracking = kalman.MVLinearGauss(
    F=np.array([[1.0, 1], [0, 1]]), G=np.array([[1.0, 0]]), mu0=np.zeros(2), cov0=np.eye(2),
    covX=10 / 6 * np.array([[3.0, 1], [1, 2]]), covY=np.eye(1),
)

def timed(model, data, task, n):
    start = time.perf_counter()
    smc = particles.SMC(fk=models.Bootstrap(ssm=model, data=data), N=n, store_history=True)
    smc.run()
    if task == "FFBS":
        smc.hist.backward_sampling_ON2(n)
    return time.perf_counter() - start, smc.logLt

result = {
    name: [min(timed(model, inputs[name], task, n) for _ in range(1 if task == "FFBS" else 3))
           for task, n in inputs["runs"]]
    for name, model in [("tracking", tracking), ("growth", Growth())]
}
"""


def seconds(graph, solver):
    return best_time(lambda: ep.infer(graph, solver), 2)


def run():
    warnings.simplefilter("ignore", ep.errors.AccuracyWarning)
    rng = np.random.default_rng(0)
    cases = {"tracking": tracking(rng, steps=100), "growth": growth(rng)}
    data = {name: case.y for name, case in cases.items()}
    peer = run_peer("particles", ["particles==0.4", "numpy<2"], PEER, data, runs=RUNS)
    for name, case in cases.items():
        for (task, n), (theirs, _) in zip(RUNS, peer[name], strict=True):
            solver = ParticleFilter(n) if task == "filter" else ParticleSmoother(n, "ffbs")
            ours = seconds(case.graph, solver)
            yield Figure(f"{name}, {task}, {n:,} particles", 1e3 * ours, "ms")
            yield Figure("  speed against `particles`", theirs / ours, "×", at_least=1)
        evidence = ep.infer(case.graph, ParticleFilter(RUNS[1][1])).log_evidence
        gap = abs(evidence - peer[name][1][1])
        yield Figure(f"{name}, difference of the two log evidences", gap, at_most=1, digits=2)

    short, sizes = tracking(rng, steps=12).graph, [2000, 8000, 32_000]
    for method in ("ffbs-subquadratic", "bis-subquadratic"):
        times = [seconds(short, ParticleSmoother(n, method)) for n in sizes]
        slope = np.polyfit(np.log(sizes), np.log(times), 1)[0]
        yield Figure(f"{method}, exponent of the cost", slope, at_most=1.3)
