"""The Afghan War Diary, with every parameter learned

`lgcp.fit` with no settings, in weekly steps on a mesh of about 9,400 nodes: a Matérn field that
decays in time, whose mean, variance, range and timescale are learned on that mesh, with their
standard errors. The unit of time is the `splu` of [the published model](#afghan).
"""

import time
import warnings

from benchmarks.afghan import diary, splu_seconds
from benchmarks.harness import Figure, peak_memory_gb
from benchmarks.simulated_fields import simulated
from epgraph import lgcp
from epgraph.errors import DataWarning


def run():
    window, events = diary()
    simulated(20, 8, 1.5, 0.3, 4, 1).fit()
    mesh, xy = lgcp.Mesh(window, nodes=9400), events[["longitude", "latitude"]].to_numpy()
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        fit = lgcp.fit(xy, mesh, times=events["date"], step="7D")
    seconds, memory = time.perf_counter() - started, peak_memory_gb()
    units, record = seconds / splu_seconds(mesh.diffusion(1e-4)), fit.posterior.diagnostics
    yield Figure("time to learn", seconds, "s")
    yield Figure("time to learn, in `splu` factorisations", units, at_most=3000)
    yield Figure("peak memory", memory, "GB", at_most=3)
    yield Figure("converged", int(fit.converged), at_least=1)
    yield Figure("sweeps", record.sweeps)
    expected = fit.intensity.expected().sum() / fit.graph.events.used
    yield Figure("expected events over those seen", expected, "", 1.03, 0.97, digits=4)
    for name, value in fit.parameters.items():
        yield Figure(f"{name}, ± {fit.sd[name]:.2g}", value)
    yield Figure("worst ratio of sds that the run's own check found", record.sd_ratio)
