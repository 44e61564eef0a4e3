"""Comparing learned dynamics by how well each predicts the next step's data.

Each model's A, B and precisions are fixed at their posterior means, and the states are filtered
(Cseke, Zammit-Mangion, Heskes and Sanguinetti, 2016, section 4.4.2).
"""

import copy
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.factors import LinearDynamics, Normal
from epgraph.graph import Factor, FactorGraph, SparseVariable, View
from epgraph.posterior import Posterior
from epgraph.solvers.ep.filtering import one_step_ahead
from epgraph.solvers.ep.solver import EP
from epgraph.structure.parameters import split_coefficients
from epgraph.structure.parts import Parts


def with_learned_dynamics(posterior: Posterior, graph: FactorGraph | None = None) -> FactorGraph:
    """The graph on the states alone, with each parameter of the dynamics at its posterior mean.

    `graph` is the posterior's own unless given. Another must name its parameters alike, and may
    hold other data, such as a later period.
    """
    graph = posterior.graph if graph is None else graph
    if not graph.factors:
        raise ModelError("a loaded posterior has no factors: pass its graph too, built again")
    parts = Parts.of(graph)
    if not any(chain.unknown for chain in parts.transitions):
        return graph
    learned, coefficients, _ = split_coefficients(parts)
    names = [
        *coefficients.variables,
        *(k for k, v in graph.variables.items() if v.domain == "positive"),
    ]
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
        return value.filled(mean) if isinstance(value, SparseVariable) else mean

    def known(factor: Factor) -> Factor | None:
        if factor is learned.factor:
            noise = learned.unknown.get("noise_precision")
            Q = (
                learned.noise.precision
                if noise is None
                else fixed(noise.broadcast_to((learned.dim,)))
            )
            inputs = learned.drive if learned.B is None else learned.inputs
            return LinearDynamics(
                learned.states,
                fixed(learned.A),
                noise_precision=Q,
                inputs=inputs,
                B=fixed(learned.B),
            )
        if all(variable.name in names for variable in factor.variables):
            return None
        term = factor.merged([factor]).as_scaled_gaussian()
        if not term or not term.unit.noise.is_diagonal:
            raise ModelError(f"{factor.label} cannot be written with its unknown parameter fixed")
        precision = term.unit.precision().diagonal() * fixed(term.scale) ** term.power
        return Normal(term.unit.residual.ravel(), 0.0, precision=precision)

    states = copy.copy(graph)
    states.variables, states.factors = (
        {k: v for k, v in graph.variables.items() if k not in names},
        [],
    )
    for factor in graph.factors:
        if not any(variable.name in names for variable in factor.variables):
            states.factors.append(factor)
        elif stand_in := known(factor):  # under the original's name in errors and diagnostics
            stand_in.graph, stand_in.position = factor.graph, factor.position
            states.factors.append(stand_in)
    return states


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
