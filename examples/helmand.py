"""Where conflict spread from, and where to, in Helmand between May 2006 and November 2009.

Takes the Afghan War Diary as a table of date, longitude and latitude (Zammit-Mangion, Dewar,
Kadirkamanathan and Sanguinetti, 2012), and runs for about a minute. A source passes more of its
activity to its neighbours than it takes from them.

The fits warn that the parameters' intervals are too narrow, as those of a variational step are.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import shapely

import epgraph as ep
from epgraph import lgcp, plot
from epgraph.lgcp import contagion, sources_and_sinks
from epgraph.solvers import EP, predictive_log_ratio

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("diary", type=Path, help="the table of events, as CSV")
parser.add_argument("--nodes", type=int, default=150)
parser.add_argument("--start", default="2006-05-01")
options = parser.parse_args()
diary = pd.read_csv(options.diary, parse_dates=["date"])

region = shapely.box(64, 31.3, 66, 32.8)
inside = shapely.intersects_xy(region, diary.longitude, diary.latitude)
events = diary[inside & diary.date.between(options.start, "2009-11-29")]
xy, mesh = (
    events[["longitude", "latitude"]],
    lgcp.Mesh(region, nodes=options.nodes, crs="EPSG:4326"),
)

solver = EP(messages="chordal", tol=0.01)
connected = ep.infer(contagion(xy, events.date, mesh, "7D"), solver)
independent = ep.infer(contagion(xy, events.date, mesh, "7D", connected=False), solver)
net = sources_and_sinks(connected).net.mean
ratios = predictive_log_ratio(connected, independent, solver)
print(
    f"{len(events):,} events; log predictive ratio, connected over independent: {ratios.sum():.0f}"
)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
reach = abs(net).max()
plot.field(mesh, net, ax=left, cmap="RdBu_r", vmin=-reach, vmax=reach, label="source − sink")
towns = {"Lashkar Gah": (64.37, 31.59), "Sangin": (64.83, 32.07), "Kandahar": (65.71, 31.61)}
for town, place in towns.items():
    left.plot(*place, "k.")
    left.annotate(town, place, (0, 4), textcoords="offset points", ha="center")
right.plot(connected.graph.steps.edges[:-1], ratios)
right.axhline(0, color="grey", linewidth=1)
right.set(ylabel="log predictive ratio, by week")
right.tick_params(axis="x", rotation=30)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/helmand.png", dpi=80)
