"""A week of earthquakes in California and Nevada, as an animation, with a forecast."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import PillowWriter

import epgraph as ep
from epgraph import lgcp, plot
from epgraph.io import datasets
from epgraph.solvers import EP

window = lgcp.Window((-125, 32, -114, 42), crs="lonlat")
table = datasets.earthquakes()
xy = np.column_stack([table["longitude"], table["latitude"]])
rows = window.contains(xy) & (table["type"] == "earthquake")

mesh = lgcp.Mesh(window, nodes=500)
A = 0.98 * mesh.diffusion(5.0)  # km² a day
g = lgcp.dynamic(xy[rows], table["time"][rows], mesh, step="1D", A=A, noise_variance=0.2)
intensity = lgcp.Intensity(g, ep.infer(g, EP(messages="diag")))
print(g.events, f"and {intensity.expected().sum():.0f} expected")

san_jacinto = (-117.2, 33.2, -116.2, 34.0)
tomorrow = intensity.forecast(1).count(san_jacinto, seed=0)
print(f"San Jacinto fault, the next day: {tomorrow}; P(over 30) = {tomorrow.exceedance(30):.2f}")

Path("output").mkdir(exist_ok=True)
figure, ax = plt.subplots(figsize=(5.4, 4.6))
figure.subplots_adjust(right=0.82, top=0.92)
movie = PillowWriter(fps=2)
with movie.saving(figure, "output/earthquakes.gif", dpi=70):
    for step, rate in enumerate(1e3 * intensity.at().mean):
        ax.clear()
        today = g.events.xy[g.events.step == step]
        label = "earthquakes a day in 1,000 km²"
        plot.field(mesh, rate, events=today, log=True, vmin=0.01, vmax=10, label=label, ax=ax)
        ax.set_title(f"24 hours from {g.steps.edges[step].astype('datetime64[m]')} UTC")
        movie.grab_frame()
