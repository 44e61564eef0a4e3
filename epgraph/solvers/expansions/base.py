"""What Laplace's and the variational method have in common as solvers."""

import contextlib

from epgraph.errors import InferenceError, ModelError, quietly
from epgraph.graph import FactorGraph
from epgraph.posterior import Posterior
from epgraph.solvers.ep.base import LoopSolver
from epgraph.solvers.ep.solver import EP


class ExpandingSolver(LoopSolver):
    remedy = "use EP, or HMC"

    def first_guess(self, graph: FactorGraph) -> Posterior | None:
        """EP's answer for a nonlinear chain, where an expansion at a prediction may overshoot."""
        if any(variable.domain != "real" for variable in graph.variables.values()):
            return None  # EP's sites on these are of another kind
        if any((chain := factor.as_transition()) and chain.f for factor in graph.factors):
            with quietly(), contextlib.suppress(ModelError, InferenceError):
                return EP(progress=False).solve(graph)
        return None
