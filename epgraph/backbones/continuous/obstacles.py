"""What in a network's rate equations would make a Gaussian closure take too long."""

import dataclasses

import numpy as np

from epgraph.arrays import variances
from epgraph.backbones.continuous.linear import linearise
from epgraph.backbones.continuous.timeline import Timeline

_MOST_AVERAGED = 15  # components: cubature has twice their square of points
_MOST_DECAYS = 1e5  # of the fastest mode over the whole span


def obstacle_to_a_closure(timeline: Timeline) -> str | None:
    """A reason to keep to the linear noise approximation, if there is one."""
    system, dim = timeline.model.system, timeline.model.state.dim
    if system.drift.degree <= 1 or not timeline.model.dynamics[0].equations:
        return None
    if dim > _MOST_AVERAGED and system.drift.degree == np.inf:
        return f"it has {dim} components, and rates that are no polynomials"
    if not (path := timeline.rate_path):
        return None
    jacobian = linearise(dataclasses.replace(system, at_mean=True), path).jacobian
    decays = np.vdot(path.mesh.weights, (-variances(jacobian)).max(axis=2))
    return "it is stiff" if decays > _MOST_DECAYS else None
