"""Unknown parameters: speed against NumPyro

The 26 models of [the study of accuracy](#study_parameters). Our time runs from the data to every
mean and sd. NumPyro's is that of 500 steps of warm-up and of as many draws as make 400 effective
ones of each reported quantity, in one chain that is compiled whole beforehand. Each model is
timed once, so a full pass of Python's garbage collector, of 0.1 s, may fall into any of them.
"""

import functools
import warnings

import numpy as np

from benchmarks import posteriordb_models
from benchmarks.harness import Figure, best_time, data_folder
from benchmarks.study_parameters import by_numpyro, cases

LONG = 60.0  # seconds; compiling is a small part of a longer first run, so it is not repeated


def ours(model, data):
    with warnings.catch_warnings(action="ignore"):
        post, _ = posteriordb_models.fitted(model, data)
    return [post[name].sd for name in post]


def run():
    ratios = []
    for name, model, data, _ in cases(data_folder()):
        peer = by_numpyro(model, data)["seconds"]
        fit = functools.partial(ours, model, data)
        seconds = best_time(fit, repeats=1, warm_up=False)
        if seconds < LONG:
            seconds = best_time(fit, repeats=1, warm_up=False)
        ratios.append(peer / seconds)
        yield Figure(
            f"{name}: NumPyro's {peer:.2g} s over our {seconds:.2g} s",
            ratios[-1],
            "×",
            at_least=1,
            digits=2,
        )
    yield Figure("median", np.median(ratios), "×", at_least=10, digits=2)
