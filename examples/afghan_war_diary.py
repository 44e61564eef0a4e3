"""The Afghan War Diary, week by week, on a mesh of 9,400 nodes.

    python afghan_war_diary.py afghan_war_diary.csv afghanistan.geojson

The table has the columns date, longitude and latitude (Zammit-Mangion, Dewar, Kadirkamanathan and
Sanguinetti, 2012). The model is that of Cseke, Zammit-Mangion, Heskes and Sanguinetti (2016), who
measure lengths in degrees.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import epgraph as ep
from epgraph import io, lgcp, plot
from epgraph.solvers import EP

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("events", help="the table of events")
parser.add_argument("window", nargs="?", help="the border; left out, a hull around the events")
parser.add_argument("--nodes", type=int, default=9400)
options = parser.parse_args()

events = io.read_events(options.events, time=True)
window = io.read_window(options.window) if options.window else lgcp.Window.around(events.xy)
mesh = lgcp.Mesh(window, nodes=options.nodes)
A = mesh.diffusion(1e-4)
g = lgcp.dynamic(events.xy, events.times, mesh, step="7D", A=A, noise_variance=0.2)
post = ep.infer(g, EP(messages="diag"))
print(g)
print(f"{post.diagnostics.sweeps} sweeps in {post.diagnostics.seconds:.0f} s")

intensity = lgcp.Intensity(g, post)
expected = intensity.expected()
busiest = expected.argmax()
print(f"{expected.sum():,.0f} events expected")

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.2), layout="constrained")
rate = intensity.at(step=busiest).mean
plot.field(mesh, rate, log=True, label="events a week in a square degree", ax=left)
left.set_title(f"the week from {g.steps.edges[busiest].astype('datetime64[D]')}")
weeks, shares = g.steps.edges[:-1], g.steps.shares  # the last week is cut short
right.plot(weeks, g.counts.sum(axis=1) / shares, ".", color="grey", label="seen")
right.plot(weeks, expected / shares, label="expected")
right.set_ylabel("events a week")
right.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/afghan_war_diary.png", dpi=80)
