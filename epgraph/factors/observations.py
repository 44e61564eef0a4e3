"""A factor as data that can be scored one by one, and simulated."""

import copy
from functools import partial

import numpy as np

from epgraph.arrays import Array
from epgraph.factors.leaves import Leaves
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.members import Observations
from epgraph.factors.symbolic import ObservedEntries
from epgraph.graph import Factor
from epgraph.graph.unknown import Assignment


def observations_of(factor: Factor) -> Observations | None:
    """A factor's own, or those of a likelihood."""
    likelihood = getattr(factor, "symbolic", factor)
    if not isinstance(likelihood, Likelihood):
        return factor.as_observations()
    y = likelihood.data.get("y")
    y = y if isinstance(y, np.ndarray) else None
    return Observations(likelihood.shape, y, Leaves(likelihood), partial(_new_data, likelihood))


def _new_data(likelihood: Likelihood, points: Assignment, rng: np.random.Generator) -> Array:
    likelihood = copy.copy(likelihood)
    if isinstance(y := likelihood.data.get("y"), np.ndarray):  # new data are wanted there too
        vars(likelihood)["y"] = np.nan_to_num(y, nan=1.0)
    return ObservedEntries(likelihood).draws_at_each(points, rng)
