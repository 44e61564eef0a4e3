"""Bias of the hyperparameters over simulated point patterns

The two simulations of Teng, Nathoo and Johnson (2017): one field, and independent patterns from it.
They draw 1,000 patterns; this draws 4, and leaves HMC to [one of them](#study_methods). A line
gives the bias of μ, 1/σ², d½ and the expected number of events, each with its root mean square
error in brackets. Its figure is the root mean square error of the field. Some of the bias belongs
to that one field, whose own mean and variance are not quite those that it was drawn with.
"""

import warnings

import numpy as np

import epgraph as ep
from benchmarks import point_patterns as patterns
from benchmarks.harness import Figure
from benchmarks.study_methods import expected_events, fitted, read, variational_bayes
from epgraph.solvers import EP, LaplaceApproximation

REPLICATES = 4


def methods(pattern):
    return {
        "EP": read(pattern, *fitted(pattern, EP())),
        "Laplace": read(pattern, *fitted(pattern, LaplaceApproximation())),
        "VB": variational_bayes(pattern),
    }


def replicated(title, simulate):
    cases = [simulate(replicate) for replicate in range(REPLICATES)]
    truth = cases[0].truth
    results = [methods(case) for case in cases]
    for name in results[0]:
        answers = [result[name] for result in results]
        errors = {
            k: np.array([a.parameters[k][0] for a in answers]) - truth[k]
            for k in answers[0].parameters
        }
        errors["E(N)"] = np.array([expected_events(a) for a in answers]) - truth["E(N)"]
        told = [f"{k} {e.mean():+.3g} ({np.sqrt(np.mean(e**2)):.3g})" for k, e in errors.items()]
        field = np.sqrt(np.mean([(a.mean - truth["field"]) ** 2 for a in answers]))
        yield Figure(f"{title}, {name}: {', '.join(told)}", field)


def run():
    warnings.simplefilter("ignore", ep.errors.AccuracyWarning)
    yield from replicated("simulation one", patterns.first_simulation)
    yield from replicated("simulation two", patterns.second_simulation)
