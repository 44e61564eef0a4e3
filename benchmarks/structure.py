"""Learning the dynamics of 1,008 nodes

The rotating field of `study_structure`, with 1,008 nodes and 200 steps: 201,600 states, about
6,800 coefficients under a spike and slab, and 1,008 noise precisions. It is fitted with diagonal
messages and the default tolerance, once, after a small fit has loaded the compiled kernels. The
baseline is the fit of the states alone, with the dynamics fixed at the values learned.
"""

import epgraph as ep
from benchmarks.harness import Figure, best_time
from benchmarks.study_structure import roc_area, rotating_field
from epgraph.solvers import EP, with_learned_dynamics


def run():
    solver = EP(messages="diag")
    ep.infer(rotating_field(19, 20, seed=0)[0], solver)
    g, A = rotating_field(1008, 200, seed=0)
    post = ep.infer(g, solver)
    known = with_learned_dynamics(post)
    baseline = best_time(lambda: ep.infer(known, solver), repeats=1, warm_up=False)
    yield Figure("time to learn", post.diagnostics.seconds, "s", at_most=60)
    yield Figure(
        "time to learn, over that with known dynamics", post.diagnostics.seconds / baseline
    )
    yield Figure("sweeps", post.diagnostics.sweeps)
    yield Figure(
        "distance from the fixed point", post.diagnostics.residuals[-1], "sd", at_most=1e-3
    )
    yield Figure("ROC area", roc_area(post, A))
