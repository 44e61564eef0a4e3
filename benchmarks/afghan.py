"""The Afghan War Diary at full resolution.

A dynamic log-Gaussian Cox process on a mesh of about 9,400 nodes, in weekly steps, with diffusion
D = 1e-4 square degrees a week and noise variance 0.2. It is fitted by `EP(messages="diag")` at the
default tolerance, on all cores, with the kernels already compiled. The baseline is SciPy's `splu`
on one two-slice precision (`permc_spec="MMD_AT_PLUS_A"`, `diag_pivot_thresh=0`, `SymmetricMode`).
Cseke, Zammit-Mangion, Heskes and Sanguinetti report five hours and 4 GB for this model.
"""

import json
import time
import warnings

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse.linalg import splu

import epgraph as ep
from benchmarks.harness import Figure, best_time, data_folder, peak_memory_gb
from epgraph import lgcp
from epgraph.errors import DataWarning
from epgraph.solvers import EP


def model(window, events, nodes):
    mesh = lgcp.Mesh(window, nodes=nodes)
    xy, A = events[["longitude", "latitude"]].to_numpy(), mesh.diffusion(1e-4)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return A, lgcp.dynamic(xy, events["date"], mesh, step="7D", A=A, noise_variance=0.2)


def splu_seconds(A):
    residual = sparse.hstack([-A, sparse.eye_array(A.shape[0])])
    pair = sparse.csc_array(residual.T @ residual / 0.2 + sparse.eye_array(2 * A.shape[0]))
    options = {"SymmetricMode": True}
    return best_time(lambda: splu(pair, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options))


def diary():
    folder = data_folder() / "spacetime"
    outline = json.loads((folder / "afghan_war_diary_window.geojson").read_text())
    return shapely.geometry.shape(outline), pd.read_csv(folder / "afghan_war_diary.csv")


def run():
    window, events = diary()
    ep.infer(model(window, events[:500], 300)[1], EP(messages="diag"))

    A, g = model(window, events, 9400)
    start, cpu = time.perf_counter(), time.process_time()
    post = ep.infer(g, EP(messages="diag"))
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    memory, record, field = peak_memory_gb(), post.diagnostics, post["log_intensity"]
    yield Figure("nodes × weeks", field.mean.size)
    yield Figure("time to fit", seconds, "s")
    yield Figure("processor time to fit", cpu, "s")
    yield Figure("time to fit, in `splu` factorisations", seconds / splu_seconds(A), at_most=100)
    yield Figure("peak memory", memory, "GB", at_most=2)
    yield Figure("distance from the fixed point", record.residuals[-1], "sd", at_most=1e-3)
    yield Figure("sweeps", record.sweeps)
    yield Figure("conjugate-gradient steps", record.mean_iterations)
    yield Figure(
        "slice updates by the shortcut", 100 * record.shortcuts / record.slice_updates, "%"
    )
    expected = np.sum(g.space.weights * np.exp(field.mean + field.var / 2))
    yield Figure("expected events over those seen", expected / g.events.used, "", 1.1, 0.9)
