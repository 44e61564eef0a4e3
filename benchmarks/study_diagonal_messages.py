"""What diagonal messages cost in accuracy, on the Afghan War Diary.

A patch of Helmand, 1° square, at the node spacing and with the dynamics of the whole model, over
all its weeks: small enough for full messages, which are the reference. Most cells have no events,
so the field is held mainly by its dynamics, which is the hard case for restricted messages.
"""

import numpy as np
import pandas as pd
import shapely

import epgraph as ep
from benchmarks.afghan import model
from benchmarks.harness import Figure, data_folder
from epgraph.solvers import EP


def run():
    events = pd.read_csv(data_folder() / "spacetime" / "afghan_war_diary.csv")
    _, g = model(shapely.box(63.4, 30.6, 64.4, 31.6), events, 170)
    reference = ep.infer(g, EP(messages="full"))
    exact = reference["log_intensity"]
    for messages in ("diag", "tree", "chordal"):
        post = ep.infer(g, EP(messages=messages))
        field = post["log_intensity"]
        ratios, gaps = field.sd / exact.sd, np.abs(field.mean - exact.mean) / exact.sd
        for name, value in zip(
            ("lowest", "median", "highest"), np.quantile(ratios, (0, 0.5, 1)), strict=True
        ):
            yield Figure(f"{messages}: {name} ratio of sds", value, digits=4)
        yield Figure(f"{messages}: largest error of a mean", gaps.max(), "sd")
        yield Figure(
            f"{messages}: error of the log evidence", post.log_evidence - reference.log_evidence
        )
