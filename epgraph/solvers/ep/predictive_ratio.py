"""Comparing learned dynamics by how well each predicts the next step's data.

Each model's A, B and precisions are fixed at their posterior means, and the states are filtered
(Cseke, Zammit-Mangion, Heskes and Sanguinetti, 2016, section 4.4.2).
"""

from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.wrappers.coefficients.roles import Roles, part_of, standing_for
from epgraph.errors import ModelError
from epgraph.factors import LinearDynamics, Normal
from epgraph.graph import FactorGraph, View
from epgraph.posterior import Posterior
from epgraph.solvers.ep.filtering import one_step_ahead
from epgraph.solvers.ep.solver import EP


def with_learned_dynamics(posterior: Posterior, graph: FactorGraph | None = None) -> FactorGraph:
    """The graph on the states alone, with each parameter of the dynamics at its posterior mean.

    `graph` is the posterior's own unless given. Another must name its parameters alike, and may
    hold other data, such as a later period.
    """
    graph = posterior.graph if graph is None else graph
    if not graph.factors:
        raise ModelError("a loaded posterior has no factors: pass its graph too, built again")
    if not any(isinstance(f, LinearDynamics) and f.unknown for f in graph.factors):
        return graph
    roles = Roles.of(graph)
    names = [*roles.coefficients.variables, *roles.precisions.variables]
    means = {
        name: np.ravel(posterior.belief.marginal(posterior.graph[name]).mean) for name in names
    }
    for name in names:
        if means[name].size != graph[name].size:
            raise ModelError(
                f"{graph[name]!r} does not match the posterior's variable of that name"
            )

    def fixed(value: Any) -> Any:
        if not isinstance(value, View):
            return value
        mean = value.evaluate(means)
        return value.filled(mean) if hasattr(value, "filled") else mean

    learned = roles.dynamics
    noise = learned.unknown.get("noise_precision")
    Q = learned.noise.precision if noise is None else fixed(noise.broadcast_to((learned.dim,)))
    known = LinearDynamics(
        learned.x, fixed(learned.A), noise_precision=Q, inputs=learned.inputs, B=fixed(learned.B)
    )
    factors = [*roles.states.factors, standing_for(learned, known)]
    for each in roles.observations:
        factors.append(
            standing_for(each, Normal(each.view, each.y, precision=fixed(each.views[1])))
        )
    return part_of(graph, roles.states.variables, sorted(factors, key=lambda f: f.position or 0))


def predictive_log_ratio(first: Posterior, second: Posterior, solver: EP | None = None) -> Array:
    """log p(y[t] | y[:t]) under the first posterior's dynamics, less that under the second's.

    There is one for each step, and a positive sum favours the first. The dynamics were learned
    from these same data, which flatters the model with more parameters.
    """
    graphs = [with_learned_dynamics(posterior) for posterior in (first, second)]
    ours, theirs = (one_step_ahead(graph, solver).log_probability for graph in graphs)
    if len(ours) != len(theirs):
        raise ModelError(f"the models have {len(ours)} and {len(theirs)} steps: use one data set")
    return ours - theirs
