"""Leave-one-out densities, as ratios of evidences.

The states were chosen with all the data, so each observation that is left out takes a new solve.
"""

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.master.jumps import EXACT, Jumps
from epgraph.backbones.master.projection import Projection
from epgraph.backbones.master.readings import read
from epgraph.backbones.master.start import priors_among
from epgraph.errors import ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.graph import Factor
from epgraph.runtime.progress import counted
from epgraph.structure.parts import Parts


def leave_one_out(factor: Factor) -> Array:
    """In the shape of the factor's entries; NaN where one is not observed."""
    graph, likelihood = factor.graph, getattr(factor, "symbolic", factor)
    if graph is None or graph.variables or not isinstance(likelihood, Likelihood):
        raise ModelError(
            f"under {EXACT}, loo needs known parameters and a likelihood with an entry for each "
            f"observation: refit without each entry of {factor.label}, and compare the evidences"
        )
    parts = Parts.of(graph)
    jumps = Jumps(parts)
    priors, data = priors_among(read(parts, jumps), jumps)
    if any(prior.source[0] == factor.position for prior in priors):
        raise ModelError(f"{factor.label} is the prior on the start, so it cannot be left out")
    whole = Projection(jumps, priors + data).solve().log_evidence
    logs = np.full(likelihood.count, np.nan)
    for left in counted([r for r in data if r.source[0] == factor.position], "observations"):
        rest = [reading for reading in data if reading is not left]
        logs[left.source[1]] = whole - Projection(jumps, priors + rest).solve().log_evidence
    return logs.reshape(likelihood.shape)
