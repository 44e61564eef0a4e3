"""EP beside smoothed ADF on Lotka–Volterra

Table 1 of Cseke, Schnoerr, Opper and Sanguinetti (2016): the RMSE of the posterior mean, averaged
over 40 exact simulations for each variance of the log-normal noise. The paper leaves the rest
open. Here a path starts from N((120, 50), 100 I), rounded, which is also the prior; it runs to
t = 40; both species are counted every 2; and the path's error is taken every 0.1. A path on which
a species dies out is drawn again, since a log-normal count of zero has no density. ADF uses the
paper's closure, and EP that one and the default. The paper's RMSEs over the path, for ADF and EP,
are 11.63 and 11.62, 13.5 and 13.3, 16.1 and 15.9, and 16.8 and 16.5; at the observations they are
10.23 and 10.25, 12.7 and 12.5, 15.5 and 15.0, and 16.1 and 15.9.
"""

import itertools

import numpy as np

import epgraph as ep
from benchmarks.harness import Figure
from benchmarks.study_diffusion_closures import NETWORK, log_normal_counts, predator_prey
from epgraph.solvers import ADF, EP

RUNS = 40
TIMES = np.linspace(0, 40, 401)
SEEN = slice(20, None, 20)


def surviving_paths(rng):
    for seed in itertools.count():
        path = NETWORK.simulate(TIMES, initial=np.rint(rng.normal([120, 50], 10)), seed=seed)
        if path.min() > 0:
            yield path


def scores(solver, truth, counts, variance):
    g, x = predator_prey(TIMES[SEEN], counts, variance)
    post = ep.infer(g, solver)
    path = post[x.at(TIMES)]
    error = path.mean - truth
    covered = np.mean(np.abs(error) < 1.96 * path.sd)
    return np.sqrt(np.mean(error[SEEN] ** 2)), np.sqrt(np.mean(error**2)), 100 * covered


def run():
    rng = np.random.default_rng(0)
    paths = surviving_paths(rng)
    solvers = {
        "smoothed ADF": ADF(smooth=True, closure="gaussian"),
        "EP, the paper's closure": EP(closure="gaussian"),
        "EP": EP(),
    }
    for variance in (250, 500, 750, 1000):
        cases = [
            (p, log_normal_counts(p[SEEN], variance, rng)) for p in itertools.islice(paths, RUNS)
        ]
        for name, solver in solvers.items():
            seen, path, covered = np.mean([scores(solver, *c, variance) for c in cases], axis=0)
            yield Figure(f"noise {variance}, {name}: RMSE at the observations", seen, digits=4)
            yield Figure(f"noise {variance}, {name}: RMSE over the path", path, digits=4)
            yield Figure(f"noise {variance}, {name}: inside 95% intervals", covered, "%")
