"""One-step forecasts on real tables

Each model is learned on all but the last fifth of the steps. It then forecasts the mean intensity λ
of each later step from the events before it, at fixed parameters. The score is Σ log λ − ∫ λ over
those steps, less that of the constant rate seen so far, for each event: higher is better. All use
one mesh, with λ constant on its cells: 2,000 nodes for the Afghan War Diary's weeks, and 500 for
the months of the fires in Castilla-La Mancha and the 30-day steps of meningococcal disease in
Germany.

The *first release* is `lgcp.fit` of commit 40bf8eb. The *smoother* is a Gaussian kernel with an
exponential memory, mixed with a constant; its bandwidth, memory and mixture have the best score
over the later half of the fitted steps. *With parts* adds a lasting field and a yearly season.
"""

import itertools
import json
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import distance

from benchmarks.harness import ROOT, Figure, Unavailable, data_folder

TABLES = {  # columns, step, nodes, and the year for the model with parts
    "afghan_war_diary": (["longitude", "latitude"], "date", "7D", 2000, None),
    "clmfires": (["x", "y"], "date", "1M", 500, "1Y"),
    "imdepi": (["x", "y"], "day", 30, 500, 365.25),
}
FORECASTS = """
import numpy as np
from epgraph import lgcp

def forecasts(window, points, triangles, xy, times, step, edges, **parts):
    mesh, early = lgcp.Mesh.from_triangles(points, triangles, window), times < edges[1]
    period = {"step": step, "start": edges[0], "end": edges[1]}
    fit = lgcp.fit(xy[early], mesh, times=times[early], **period, **parts)
    now, means = fit.intensity, []
    for start, end in zip(edges[1:], edges[2:]):
        means.append(now.forecast(1).at().mean[0])
        own = (times >= start) & (times < end)
        now = now.update(xy[own], times[own], steps=1)
    return np.array(means)
"""


def first_release(arguments):
    folder = ROOT / "build" / "peers" / "first_release"
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "epgraph").exists():
        archive = subprocess.run(
            ["git", "archive", "40bf8eb", "epgraph"], cwd=ROOT, capture_output=True
        )
        if archive.returncode:
            raise Unavailable("it needs the git history, for the first release")
        subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
    environment = os.environ | {"PYTHONPATH": str(folder)}
    with tempfile.TemporaryDirectory() as temporary:
        file = Path(temporary, "exchange")
        file.write_bytes(pickle.dumps(arguments))
        call = f"forecasts(*np.load({str(file)!r}, allow_pickle=True)).dump({str(file)!r})"
        subprocess.run(
            [sys.executable, "-Wignore", "-c", FORECASTS + call],
            cwd=folder,
            env=environment,
            check=True,
        )
        return np.load(file, allow_pickle=True)


def score(rates, counts, exposure):
    seen = exposure > 0
    return np.sum(counts[seen] * np.log(rates[seen]) - exposure[seen] * rates[seen])


def smoother(binned, fitted):
    counts, exposure, space = binned.counts, binned.exposure, binned.space
    squares = distance.cdist(space.planar, space.planar, "sqeuclidean")
    best, tuning = (-np.inf, None), slice(fitted // 2, fitted)
    for width, memory in itertools.product(2.0 ** np.arange(-2, 3.1, 0.5), 2.0 ** np.arange(10)):
        past, steps = np.zeros(counts.shape), np.full(len(counts), 1e-9)
        for t in range(1, len(counts)):
            past[t] = np.exp(-1 / memory) * past[t - 1] + counts[t - 1]
            steps[t] = np.exp(-1 / memory) * steps[t - 1] + binned.steps.shares[t - 1]
        kernel = np.exp(-0.5 * squares / (width * space.spacing) ** 2)
        local = past @ (kernel / np.maximum(kernel @ space.weights, 1e-300)[:, None])
        for share in (0.003, 0.01, 0.03, 0.1, 0.3):
            flat = past.sum(axis=1, keepdims=True) / space.weights.sum()
            rates = ((1 - share) * local + share * flat) / steps[:, None] + 1e-300
            value = score(rates[tuning], counts[tuning], exposure[tuning])
            best = max(best, (value, rates), key=lambda pair: pair[0])
    return best[1][fitted:]


def run():
    from epgraph import lgcp
    from epgraph.lgcp.models.events import bin_in_time

    warnings.simplefilter("ignore")
    folder, own = data_folder() / "spacetime", {}
    exec(FORECASTS, own)
    for name, (columns, time, step, nodes, year) in TABLES.items():
        table = pd.read_csv(
            folder / f"{name}.csv", parse_dates=["date"] * (time == "date") or False
        )
        window = shapely.geometry.shape(json.loads((folder / f"{name}_window.geojson").read_text()))
        xy, times = table[columns].to_numpy(), table[time].to_numpy()
        mesh = lgcp.Mesh(window, nodes=nodes, margin=0.1 * np.sqrt(window.area))
        binned = bin_in_time(xy, times, mesh.cells(), step, None, None)
        whole = len(binned.steps) - 1  # the last step is cut short
        fitted, edges = whole - whole // 5, binned.steps.edges
        arguments = (
            window,
            mesh.points,
            mesh.triangles,
            xy,
            times,
            step,
            edges[[0, *range(fitted, whole + 1)]],
        )
        rates = {
            "this release": own["forecasts"](*arguments),
            "first release": first_release(arguments),
            "smoother": smoother(binned, fitted)[:-1],
        }
        if year:
            rates["with parts"] = own["forecasts"](*arguments, lasting=True, season=year)
        counts, exposure = binned.counts[fitted:whole], binned.exposure[fitted:whole]
        so_far = np.cumsum(binned.counts.sum(axis=1)) / np.cumsum(binned.exposure.sum(axis=1))
        flat = score(
            np.broadcast_to(so_far[fitted - 1 : whole - 1, None], counts.shape), counts, exposure
        )
        for model, forecast in rates.items():
            gain = (score(forecast, counts, exposure) - flat) / counts.sum()
            yield Figure(f"{name}, {counts.sum():,.0f} events: {model}", gain, "nats", digits=4)
