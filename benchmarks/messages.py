"""Message structures: accuracy against time.

Poisson counts of the rotating field (Cseke, Zammit-Mangion, Heskes and Sanguinetti, 2016, section
4.2) with 1,008 nodes, 50 steps, w = 0.4 and σ² = 1.
Each fit runs on all cores to the default tolerance, and is compared with full messages. An error
is the largest over all states: of a mean, in sds, or of an sd, as a share of it.
"""

import time

import numpy as np

import epgraph as ep
from benchmarks import space_time
from benchmarks.harness import Figure
from epgraph.solvers import EP, Chordal


def timed(g, messages):
    start = time.perf_counter()
    post = ep.infer(g, EP(messages=messages))
    return post["x"].mean, post["x"].sd, time.perf_counter() - start


def run():
    rng = np.random.default_rng(0)
    small = space_time.rotating(rng, 100, 0.4, 1.0).with_counts(rng)
    for messages in ("full", "diag", "chordal"):
        timed(small, messages)
    g = space_time.rotating(rng, 1008, 0.4, 1.0).with_counts(rng)
    full_mean, full_sd, full_seconds = timed(g, "full")
    yield Figure("full: time", full_seconds, "s")
    for messages in ["diag", "tree", *map(Chordal, ("amd", "nd", "rcm", "none"))]:
        mean, sd, seconds = timed(g, messages)
        error = max(np.abs((mean - full_mean) / full_sd).max(), np.abs(sd / full_sd - 1).max())
        target = 1 if messages in ("diag", "tree", Chordal()) else None
        yield Figure(f"{messages}: time over full", seconds / full_seconds, at_most=target)
        yield Figure(f"{messages}: largest error", 100 * error, "%")
