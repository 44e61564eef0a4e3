"""Coverage in space and time, with learned parameters

Events are simulated on a grid from the model of `lgcp.fit`, and fitted on that grid with no other
settings. A row's label gives the cells and steps; the variance, the range in cells, and the
timescale; and the events that the prior expects in a cell and step. Its figure is the share of the
log intensity that the 95% intervals hold, over the stated number of fields. A field with a long
range and memory has few independent patches, so that share varies much from one field to the next.

The parameters' 90% intervals are judged on 100 fields of 20 × 20 × 15, with variance 1.5, a range
of 5 cells, timescale 5 and one event in a cell and step.
"""

import warnings

import numpy as np

from benchmarks.harness import Figure
from benchmarks.simulated_fields import simulated
from epgraph.errors import AccuracyWarning

FIELDS = [  # side, steps, variance, range in cells, timescale, rate; and how many
    (32, 30, 1.5, 4, 8, 1, 3),
    (32, 30, 8, 16, 100, 0.01, 5),
    (32, 30, 0.5, 4, 2, 10, 3),
    (32, 30, 8, 4, 2, 1, 3),
    (50, 60, 4, 25, 20, 10, 2),
    (50, 60, 0.5, 4, 100, 0.01, 2),
    (70, 100, 8, 14, 30, 0.1, 1),
    (100, 200, 2, 4, 10, 0.1, 1),
]


def fitted(data):
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        return data.fit()


def run():
    held = []
    for seed in range(100):
        fit = fitted(data := simulated(20, 15, 1.5, 0.25, 5, 1, seed))
        intervals = {name: fit.interval(name, 0.9) for name in data.truth}
        held.append([low < data.truth[name] < high for name, (low, high) in intervals.items()])
    for name, share in zip(data.truth, np.mean(held, axis=0), strict=True):
        yield Figure(f"100 small fields: {name}", 100 * share, "%", at_least=84, at_most=96)
    unconverged = 0
    for side, steps, variance, cells, timescale, rate, count in FIELDS:
        shares = []
        for seed in range(count):
            data = simulated(side, steps, variance, cells / side, timescale, rate, seed)
            shares.append(data.coverage(fit := fitted(data)))
            unconverged += not fit.converged
        label = f"{side}² × {steps}; {variance}, {cells}, {timescale}; {rate} ({count} of them)"
        yield Figure(label, 100 * np.mean(shares), "%", at_least=93, at_most=97)
    yield Figure("of those, fits that did not converge", unconverged, at_most=0)
