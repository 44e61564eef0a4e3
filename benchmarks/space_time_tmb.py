"""Learning in space and time, against TMB

A field of 32 × 32 cells and 30 steps, with variance 1.5, range 0.12, timescale 8 and one event in a
cell and step. Both learn the mean and those three, with standard errors, from the same start and
under the same priors. TMB takes `SEPARABLE(AR1, GMRF)`, Laplace's approximation, `nlminb` and
`sdreport`, on OpenBLAS; compiling it is not timed. Laplace's approximation and EP differ in the
level of the field, so the means of the two are of slightly different things.
"""

import shutil
import subprocess
from pathlib import Path

import numpy as np

from benchmarks.bramble_fit import r_environment
from benchmarks.harness import ROOT, Figure, best_time
from benchmarks.simulated_fields import simulated
from epgraph.lgcp.fitting.family import Family


def tmb(graph):
    """TMB's time; and its mean and the logs of the other three, with their standard errors."""
    folder = ROOT / "build" / "peers" / "tmb"
    shutil.copytree(Path(__file__).parent / "tmb", folder, dirs_exist_ok=True)
    np.savetxt(folder / "counts.txt", graph.counts)
    family = Family(graph.binned, graph.covariates, 1, given=["mean"])
    priors = family.priors()
    rates = -priors["variance"].logsf(1), -priors["range"].logcdf(1), -priors["timescale"].logcdf(1)
    command = ["Rscript", "space_time.R", *map(str, (*family.start().values(), *rates))]
    subprocess.run(command, cwd=folder, env=r_environment(), check=True, stdout=subprocess.DEVNULL)
    seconds, *numbers = np.loadtxt(folder / "fitted.txt")
    return seconds, *np.reshape(numbers, (2, 4))


def run():
    r_environment()
    data = simulated(32, 30, 1.5, 0.12, 8, 1)
    fit = data.fit()
    ours = best_time(data.fit, warm_up=False)
    yield Figure("epgraph", ours, "s")
    theirs, estimates, errors = tmb(fit.graph)
    yield Figure("TMB", theirs, "s")
    yield Figure("TMB's time over ours", theirs / ours, "×", at_least=100)
    own = np.sqrt(fit.covariance.diagonal())
    for k, (name, value) in enumerate(fit.parameters.items()):
        gap = (np.log(value) if k else value) - estimates[k]
        yield Figure(f"{name}: distance from TMB's", abs(gap) / errors[k], "standard errors", 1)
        yield Figure(f"{name}: standard error over TMB's", own[k] / errors[k])
