"""Conflict in Helmand: connected against independent dynamics

The Afghan War Diary's events from May 2006 to November 2009, in weekly steps, between 64° and 66°
east and 31.3° and 32.8° north: the box that holds Lashkar Gah, Naw Zad, Tarin Kowt and Kandahar.
Both models are `lgcp.contagion` with default priors on a mesh of about 150 nodes, with chordal
messages. The predictive ratio is that of Cseke, Zammit-Mangion, Heskes and Sanguinetti (2016): each
week given the earlier ones, with the dynamics at their posterior means. That uses the data twice,
so the ratio is also given for the last 52 weeks, with dynamics learned from the weeks before them.
"""

import pandas as pd
import shapely

import epgraph as ep
from benchmarks.harness import Figure, data_folder
from epgraph import lgcp
from epgraph.lgcp import contagion
from epgraph.solvers import EP, one_step_ahead, predictive_log_ratio, with_learned_dynamics

START, END, HELD_OUT = pd.Timestamp("2006-05-01"), pd.Timestamp("2009-11-30"), 52


def run():
    diary = pd.read_csv(data_folder() / "spacetime" / "afghan_war_diary.csv", parse_dates=["date"])
    diary = diary.query("64 <= longitude <= 66 and 31.3 <= latitude <= 32.8 and @START <= date")
    mesh = lgcp.Mesh(shapely.box(64, 31.3, 66, 32.8), nodes=150, crs="EPSG:4326")
    solver = EP(messages="chordal", tol=0.01)

    def both_models(end, **options):
        events = diary[diary.date < end]
        given = events[["longitude", "latitude"]], events.date, mesh, "7D"
        return [
            contagion(*given, connected=c, start=START, end=end, **options) for c in (True, False)
        ]

    graphs = both_models(END)
    connected, independent = (ep.infer(g, solver) for g in graphs)
    ratios, inclusion = (
        predictive_log_ratio(connected, independent, solver),
        connected["A"].inclusion,
    )
    yield Figure("events", graphs[0].events.used, digits=5)
    yield Figure("candidate links", inclusion.nnz - mesh.size)
    yield Figure("links with inclusion above 0.9", (inclusion.data > 0.9).sum() - mesh.size)
    yield Figure("log predictive ratio, connected over independent", ratios.sum())
    yield Figure("weeks that favour the connected model", 100 * (ratios[1:] > 0).mean(), "%")
    yield Figure(
        "difference of the evidence bounds", connected.log_evidence - independent.log_evidence
    )

    earlier = both_models(END - pd.Timedelta(weeks=HELD_OUT))
    scores = [
        one_step_ahead(with_learned_dynamics(ep.infer(past, solver), whole), solver).log_probability
        for past, whole in zip(
            earlier, both_models(END, level=earlier[0].binned.log_rate), strict=True
        )
    ]
    yield Figure(
        "log predictive ratio on the held-out year", (scores[0] - scores[1])[-HELD_OUT:].sum()
    )
