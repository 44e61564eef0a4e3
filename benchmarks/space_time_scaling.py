"""Learning in space and time: time and memory against size

The whole of `lgcp.fit`, on simulated fields with variance 1.5, range 0.12, timescale 8 and one
event in a cell and step. Memory is the most that arrays take at once, in a run of its own. Time
grows with the sweeps too, since smaller standard errors take more steps to reach.
"""

import time
import tracemalloc

import numpy as np

from benchmarks.harness import Figure
from benchmarks.simulated_fields import simulated


def measured(side, steps, traced=True):
    data = simulated(side, steps, 1.5, 0.12, 8, 1)
    started = time.perf_counter()
    data.fit()
    seconds = time.perf_counter() - started
    if not traced:
        return seconds
    tracemalloc.start()
    data.fit()
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, memory])


def run():
    simulated(20, 8, 1.5, 0.3, 4, 1).fit()
    yield Figure("70 × 70 × 100", measured(70, 100, traced=False), "s", at_most=30)
    base = measured(35, 25)
    for name, other, most in ("steps", measured(35, 100), 1.1), ("nodes", measured(70, 25), 1.3):
        for what, power in zip(("time", "memory"), np.log(other / base) / np.log(4), strict=True):
            yield Figure(f"{what} grows as the {name} to the power", power, at_most=most, digits=2)
