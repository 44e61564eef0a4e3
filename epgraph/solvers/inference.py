"""The one way in."""

from typing import Protocol

from epgraph.errors import ModelError, listening
from epgraph.graph import FactorGraph
from epgraph.posterior import Posterior
from epgraph.solvers.ep.progress import solving
from epgraph.solvers.ep.solver import EP
from epgraph.solvers.integration.solving import over_parameters
from epgraph.structure.parameter_choice import chosen_outright, has_expressions
from epgraph.structure.values import Values


class Solver(Protocol):
    """Any object with this method is a solver."""

    def solve(self, graph: FactorGraph, start: Posterior | Values | None = None) -> Posterior:
        """The posterior of `graph`, which is left unchanged."""


def infer(
    graph: FactorGraph, solver: Solver | None = None, start: Posterior | Values | None = None
) -> Posterior:
    """The posterior of `graph`, by `solver` (`EP()` by default).

    `start` is a dict of values by name, or an earlier posterior to resume from. Its graph must
    have had the same variables and factors, though their numbers may differ. The result keeps each
    warning in `warnings`, and `check` tests it further.
    """
    if not isinstance(graph, FactorGraph):
        raise ModelError(f"infer takes a FactorGraph, not {type(graph).__name__}")
    if solver is not None and (isinstance(solver, type) or not hasattr(solver, "solve")):
        raise ModelError(f"the solver must be an object such as EP(), not {solver!r}")
    solver = solver or EP()
    with listening() as heard, solving(solver):
        if getattr(solver, "needs_known_parameters", False) and has_expressions(graph):
            parameters = chosen_outright(graph, ("real",), type(solver).__name__)
            posterior = over_parameters(
                graph, parameters, start, EP().estimate, solver.solve, reweigh=True
            )
        else:
            posterior = solver.solve(graph, start)
    if isinstance(posterior, Posterior):
        posterior.warnings = list(dict.fromkeys([*posterior.warnings, *heard]))
    return posterior
