"""The one way in."""

from typing import Protocol

from epgraph.errors import ModelError, listening
from epgraph.graph import FactorGraph
from epgraph.posterior import Posterior
from epgraph.solvers.ep.solver import EP


class Solver(Protocol):
    """Any object with this method is a solver."""

    def solve(self, graph: FactorGraph, start: Posterior | None = None) -> Posterior:
        """The posterior of `graph`, which is left unchanged."""


def infer(
    graph: FactorGraph, solver: Solver | None = None, start: Posterior | None = None
) -> Posterior:
    """The posterior of `graph`, by `solver` (`EP()` by default).

    `start` is an earlier posterior to resume from. Its graph must have had the same variables and
    factors, though their numbers may differ.
    """
    if not isinstance(graph, FactorGraph):
        raise ModelError(f"infer takes a FactorGraph, not {type(graph).__name__}")
    if solver is not None and (isinstance(solver, type) or not hasattr(solver, "solve")):
        raise ModelError(f"the solver must be an object such as EP(), not {solver!r}")
    with listening() as heard:
        posterior = (solver or EP()).solve(graph, start)
    if isinstance(posterior, Posterior):
        posterior.warnings = list(dict.fromkeys([*posterior.warnings, *heard]))
    return posterior
