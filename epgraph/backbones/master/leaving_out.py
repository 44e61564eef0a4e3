"""The posterior without one observation.

The states were chosen with all the data, so each observation that is left out takes a new solve.
"""

from collections.abc import Iterator

from epgraph.backbones.master.jumps import EXACT, Jumps
from epgraph.backbones.master.projection import Projection, Solution
from epgraph.backbones.master.readings import read
from epgraph.backbones.master.start import priors_among
from epgraph.errors import ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.graph import Factor
from epgraph.runtime.progress import counted
from epgraph.structure.parts import Parts


def without_each(factor: Factor) -> Iterator[tuple[int, Solution]]:
    """Each observed entry of a factor, and the solution without it."""
    graph, likelihood = factor.graph, getattr(factor, "symbolic", factor)
    if graph is None or graph.variables or not isinstance(likelihood, Likelihood):
        raise ModelError(
            f"under {EXACT}, leaving data out needs known parameters and a likelihood with an "
            f"entry for each observation: fit again without each entry of {factor.label}"
        )
    parts = Parts.of(graph)
    jumps = Jumps(parts)
    priors, data = priors_among(read(parts, jumps), jumps)
    if any(prior.source[0] == factor.position for prior in priors):
        raise ModelError(f"{factor.label} is the prior on the start, so it cannot be left out")
    for left in counted([r for r in data if r.source[0] == factor.position], "observations"):
        rest = [reading for reading in data if reading is not left]
        yield left.source[1], Projection(jumps, priors + rest).solve()
