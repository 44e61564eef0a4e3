"""Learning a point pattern

`lgcp.fit` on the bramble canes at 64 × 64, from the events to intervals for the mean, variance and
range and every cell's sd. Teng, Johnson and Nathoo (table 5) give μ = 5.02 and 1/σ² = 0.272
by HMC in 597 s, and 5.00 and 0.309 by INLA in 55 s, on their machine.

TMB fits the same model under the same priors by Laplace's approximation, from the same start
(`nlminb`, then `sdreport`; on OpenBLAS, compilation left out). With most cells empty, Laplace's
evidence favours a far larger variance. Both methods' fields are then set against 40,000 HMC draws
at the parameters of that run. Last, a million events are binned on 9,400 nodes and 300 steps.
"""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

import epgraph as ep
from benchmarks.harness import ROOT, Figure, Unavailable, best_time, data_folder
from epgraph import lgcp
from epgraph.io import datasets
from epgraph.lgcp.fitting import pair_correlation as pairs
from epgraph.lgcp.fitting import priors

SQUARE = (0, 0, 1, 1)


def r_environment():
    """The settings under which R has TMB and a fast BLAS."""
    probe = ["Rscript", "-e", "library(TMB); cat(extSoftVersion()[['BLAS']])"]
    answer = shutil.which("Rscript") and subprocess.run(probe, capture_output=True, text=True)
    if not answer or answer.returncode:
        raise Unavailable("R with TMB is not installed (Debian: r-cran-tmb)")
    if "openblas" not in answer.stdout:
        raise Unavailable("R is not linked to OpenBLAS (Debian: libopenblas0-pthread)")
    # An older OpenBLAS may not know this processor, so it is told what ours found.
    found = [info["architecture"] for info in threadpool_info() if "architecture" in info]
    return {"OPENBLAS_CORETYPE": found[0], **os.environ} if found else None


def tmb(graph):
    """TMB's time and parameters, and its field at the HMC run's parameters."""
    environment = r_environment()
    folder = ROOT / "build" / "peers" / "tmb"
    shutil.copytree(Path(__file__).parent / "tmb", folder, dirs_exist_ok=True)
    np.savetxt(folder / "counts.txt", graph.counts)
    variance, range = pairs.minimum_contrast(graph.binned, 1)
    chosen = priors.penalised_complexity(graph.space.window)
    rates = -chosen["variance"].logsf(1), -chosen["range"].logcdf(1)
    start = graph.binned.log_rate - variance / 2, variance, range
    command = ["Rscript", "lgcp.R", *map(str, (*start, *rates))]
    subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)
    seconds, mean, *logs = np.loadtxt(folder / "fitted.txt")
    return seconds, (mean, *np.exp(logs)), np.loadtxt(folder / "mode.txt")


def binning():
    rng = np.random.default_rng(0)
    xy, times = rng.random((10**6, 2)), rng.uniform(0, 300, 10**6)
    mesh = lgcp.Mesh(SQUARE, 9400)
    return best_time(lambda: lgcp.dynamic(xy, times, mesh, 1), 1)


def run():
    xy = datasets.brambles()

    def learn():
        fit = lgcp.fit(xy, lgcp.Grid(SQUARE, 64))
        return fit, fit.posterior["log_intensity"].sd

    fit, _ = learn()
    ours = best_time(learn, 2, warm_up=False)
    yield Figure("the whole fit", ours, "s", at_most=3)
    low, high = fit.interval("mean")
    yield Figure("μ", fit.parameters["mean"])
    yield Figure("μ: 95% interval from", low, at_most=5.00)
    yield Figure("μ: 95% interval to", high, at_least=5.02)
    low, high = fit.interval("variance")
    yield Figure("1/σ²", 1 / fit.parameters["variance"])
    yield Figure("1/σ²: 95% interval from", 1 / high, at_most=0.272)
    yield Figure("1/σ²: 95% interval to", 1 / low, at_least=0.309)
    yield Figure("range", fit.parameters["range"])

    path = data_folder() / "lattice" / "brambles_hmc.csv"
    _, mean, sd = np.loadtxt(path, delimiter=",", skiprows=1).T
    graph = lgcp.spatial(xy, lgcp.Grid(SQUARE, 64), mean=5.0, variance=3.2, range=0.045)
    field = ep.infer(graph)["log_intensity"]

    def error(estimate):
        return np.sqrt(np.mean(((estimate - mean) / sd) ** 2))

    yield Figure("field: means from HMC's, rms", error(field.mean), "sd", at_most=0.03)
    yield Figure("field: sds from HMC's", 100 * np.mean(abs(field.sd / sd - 1)), "%", at_most=3)
    yield Figure("binning a million events", binning(), "s")

    theirs, (level, variance, range), mode = tmb(graph)
    yield Figure("TMB: the whole fit", theirs, "s")
    yield Figure("TMB's time over ours", theirs / ours, at_least=1)
    yield Figure("TMB: μ", level)
    yield Figure("TMB: 1/σ²", 1 / variance)
    yield Figure("TMB: range", range)
    yield Figure("TMB's field: means from HMC's, rms", error(mode), "sd")
    yield Figure("TMB's error over ours", error(mode) / error(field.mean), at_least=1)
