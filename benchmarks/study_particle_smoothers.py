"""Particle smoothers: error against time

The four studies of Lienart (2017, section 3.3), on 5 data sets each, with bootstrap proposals,
except that the two-filter smoother always guides its backward pass. The error is the mean distance
of the smoothed means from the exact ones, which come from the Kalman smoother or from a mesh. The
table is for the thesis's numbers of particles and components; the picture goes on to 4 and 16 times
as many particles, with the default components. Times are CPU time.

![Error against time](images/particle_smoothers.png)
"""

import time
import warnings

import matplotlib.pyplot as plt
import numpy as np

import epgraph as ep
from benchmarks import state_spaces
from benchmarks.harness import ROOT, Figure
from epgraph.solvers import ParticleFilter, ParticleSmoother
from epgraph.solvers.smc.solver import METHODS

STUDIES = [
    ("tracking, case A", state_spaces.tracking, 200, 25),
    ("tracking, case B", state_spaces.smooth_tracking, 200, 25),
    ("10 dimensions", state_spaces.ten_dimensions, 200, 25),
    ("nonlinear growth", state_spaces.growth, 50, 15),
]
DATA_SETS = 5
MOST_QUADRATIC = 1000


def measure(cases, exact, method, particles, components):
    errors, seconds = [], []
    for seed, (case, means) in enumerate(zip(cases, exact, strict=True)):
        if method == "filter":
            solver = ParticleFilter(particles, seed)
        else:
            solver = ParticleSmoother(
                particles, method, components if "sub" in method else None, seed
            )
        start = time.process_time()
        found = ep.infer(case.graph, solver)["x"].mean
        seconds.append(time.process_time() - start)
        errors.append(np.linalg.norm((found - means).reshape(len(means), -1), axis=1).mean())
    return np.median(seconds), np.mean(errors)


def run():
    warnings.simplefilter("ignore", ep.errors.AccuracyWarning)
    figure, panels = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
    for panel, (name, model, particles, components) in zip(panels.flat, STUDIES, strict=True):
        cases = [model(np.random.default_rng(seed)) for seed in range(DATA_SETS)]
        exact = [case.exact() for case in cases]
        for method in ("filter", *METHODS):
            points = [measure(cases, exact, method, particles, components)]
            yield Figure(f"{name}: {method} ({1e3 * points[0][0]:.0f} ms)", points[0][1], digits=2)
            for more in (4 * particles, 16 * particles):
                if more <= MOST_QUADRATIC or method not in ("ffbs", "bis"):
                    points.append(measure(cases, exact, method, more, None))
            panel.loglog(*np.transpose(points), "o-", markersize=4, label=method)
        panel.set(title=name, xlabel="seconds", ylabel="distance from the exact means")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(ROOT / "docs" / "images" / "particle_smoothers.png", dpi=80)
