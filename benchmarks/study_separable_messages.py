"""Separable messages against full ones

Each model is fitted at fixed parameters, under both structures. The simulated fields have 40 steps;
a label gives the cells, the variance, the range in cells, the timescale, and the events expected in
a cell and step. The two patches of the Afghan War Diary have 22 × 22 cells of 0.085°, from 63.8° E,
31° N and from 66° E, 35° N, over its last 154 weeks, with variance 7.5, range 0.435°, timescale 120
and mean −4. The last model is the hard case: 40 readings of sd 0.2 in every step, at new places
between the 120 nodes of a field with correlation 0.95 from step to step.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import sparse

import epgraph as ep
from benchmarks.harness import Figure, data_folder
from benchmarks.simulated_fields import simulated
from epgraph import lgcp
from epgraph.factors import GMRF, LinearDynamics, Normal
from epgraph.solvers import EP

FIELDS = [
    (16, 1.5, 4, 8, 1),
    (16, 8, 4, 100, 0.3),
    (16, 8, 8, 2, 10),
    (16, 0.5, 8, 20, 0.01),
    (16, 2, 8, 100, 1),
    (26, 4, 13, 20, 10),
]


def process(xy, times, space, step, mean, variance, range, timescale, **period):
    rho, Q = np.exp(-1 / timescale), space.matern(variance, range)
    noises = {"noise_precision": Q / (1 - rho**2), "initial_precision": Q}
    return lgcp.dynamic(xy, times, space, step, rho, mean=mean, **noises, **period)


def models():
    for side, variance, cells, timescale, rate in FIELDS:
        data = simulated(side, 40, variance, cells / side, timescale, rate)
        graph = process(data.xy, data.times, data.space, 1, **data.truth, start=0, end=40)
        yield f"{side}²; {variance}, {cells}, {timescale}; {rate}", graph
    diary = pd.read_csv(data_folder() / "spacetime" / "afghan_war_diary.csv", parse_dates=["date"])
    end = diary.date.max() + pd.Timedelta("1D")
    period = {"start": end - 154 * pd.Timedelta("7D"), "end": end}
    for name, west, south in ("Helmand", 63.8, 31.0), ("northern patch", 66.0, 35.0):
        grid = lgcp.Grid((west, south, west + 22 * 0.085, south + 22 * 0.085), 22)
        xy = diary[["longitude", "latitude"]].to_numpy()
        yield name, process(xy, diary.date, grid, "7D", -4.0, 7.5, 0.435, 120, **period)
    mesh, rng, g = lgcp.Mesh((0, 0, 1, 1), 120), np.random.default_rng(0), ep.FactorGraph()
    x, Q = g.variable("x", (24, mesh.size)), mesh.matern(1.5, 0.3)
    g.add(GMRF(x[0], Q))
    g.add(LinearDynamics(x, 0.95, noise_precision=Q / (1 - 0.95**2)))
    places = sparse.block_diag([mesh.basis(rng.random((40, 2))) for _ in range(24)], "csr")
    g.add(Normal(places @ x.ravel(), rng.normal(size=24 * 40), sd=0.2))
    yield "moving readings", g


def run():
    warnings.simplefilter("ignore")
    for name, graph in models():
        post = ep.infer(graph, EP(messages="separable"))
        full = ep.infer(graph, EP(messages="full"), start=post)
        ours, exact = (p[next(iter(graph.variables))] for p in (post, full))
        gaps, errors = (ours.mean - exact.mean) / exact.sd, 100 * np.abs(ours.sd / exact.sd - 1)
        yield Figure(f"{name}: means, rms", np.sqrt(np.mean(gaps**2)), "sd", 0.05, digits=2)
        yield Figure(f"{name}: 95% of sds within", np.quantile(errors, 0.95), "%", 10, digits=2)
        yield Figure(f"{name}: worst sd", errors.max(), "%", digits=2)
        found = 100 * abs(post.diagnostics.sd_ratio - 1)
        yield Figure(f"{name}: worst that the run's own check found", found, "%", digits=2)
