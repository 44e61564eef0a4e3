"""A posterior whose parameters were integrated over.

The parameters are many weighted points. The other variables are a mixture over a few nodes, each
with the belief of the fit at its values.
"""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.graph import Expression, FactorGraph, Layout, View
from epgraph.graph.process import Process
from epgraph.numerics.thinning import thinned
from epgraph.posterior.belief import Belief
from epgraph.posterior.beliefs.between_nodes import BetweenNodes
from epgraph.posterior.beliefs.mixture import MixtureBelief, MixtureMarginal
from epgraph.posterior.beliefs.samples import SmoothMarginal, values_at
from epgraph.posterior.marginal import GaussianMarginal, Marginal

_SMOOTHING = 1e-4  # so that nodes which nearly coincide do not magnify the fits' tolerance


class Points(NamedTuple):
    """Weighted values of the stacked parameters, in rows."""

    values: Array
    scores: Array
    """The same in whitened, unconstrained coordinates."""
    weights: Array


class IntegratedBelief(Belief):
    """`parts[k]` is the belief about the `graph`'s other variables, if there are any, at node k.

    `rule` says whether the nodes are a whole quadrature rule, and not a choice from one.
    """

    kind = "integrated"

    def __init__(
        self,
        graph: FactorGraph,
        names: list[str],
        points: Any,
        nodes: Any,
        parts: list[Belief],
        rule: bool,
    ) -> None:
        self.graph, self.layout = graph, Layout(graph[name] for name in names)
        self.points, self.nodes, self.parts, self.rule = (
            Points(*points),
            Points(*nodes),
            parts,
            rule,
        )
        self._interpolations: dict[int, tuple[Array, Array]] = {}

    @cached_property
    def node_values(self) -> list[dict[str, Array]]:
        return [self.layout.split(row) for row in self.nodes.values]

    def holds(self, variables: Any) -> list[bool]:
        """For each of these, whether it is a parameter."""
        return [variable.name in self.layout.slices for variable in variables]

    def marginal(self, view: View | Process) -> Marginal:
        if isinstance(view, Process):
            return MixtureBelief(self.parts, self.nodes.weights).marginal(view)
        return self.of_expression(view)

    def of_expression(self, expression: Expression | View) -> Marginal:
        held = self.holds(expression.variables)
        if all(held):
            values = values_at(expression, self.layout.split(self.points.values))
            return SmoothMarginal(values, self.points.weights, expression.shape)
        if isinstance(expression, Expression) and not (
            any(held) and isinstance(expression.given(self.node_values[0]), View)
        ):
            return super().of_expression(expression)
        pairs = zip(self.parts, self.node_values, strict=True)
        parts = [part.marginal(expression.given(at)) for part, at in pairs]
        if all(isinstance(part, GaussianMarginal) for part in parts):
            return BetweenNodes(parts, self.nodes.weights, self._interpolation, self.rule)
        return MixtureMarginal(parts, self.nodes.weights)

    @cached_property
    def _spline(self) -> Any:
        """From scores, to the share that each node has in a smooth function's value there."""
        from scipy.interpolate import RBFInterpolator

        count, size = self.nodes.scores.shape
        degree = 2 if count >= (size + 1) * (size + 2) else 1
        return RBFInterpolator(
            self.nodes.scores, np.eye(count), None, _SMOOTHING, "cubic", degree=degree
        )

    def _interpolation(self, count: int) -> tuple[Array, Array]:
        _, scores, weights = self.points
        count = min(2 ** int(np.log2(count)), len(weights))
        if count not in self._interpolations:
            chosen = np.arange(count)
            if count < len(weights):
                chosen, weights = thinned(scores, weights, count, scores, weights)
            self._interpolations[count] = self._spline(scores[chosen]), weights
        return self._interpolations[count]

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        """The rest comes from the nearest node, moved to its mean at the parameters' own values."""
        from scipy.spatial import KDTree

        chosen = rng.choice(len(self.points.weights), n, p=self.points.weights)
        draws, scores = self.layout.split(self.points.values[chosen]), self.points.scores[chosen]
        if not self.parts:
            return draws
        nearest = KDTree(self.nodes.scores).query(scores)[1]
        for k in np.unique(nearest):
            for name, values in self.parts[k].sample(int((nearest == k).sum()), rng).items():
                draws.setdefault(name, np.empty((n, *values.shape[1:]), values.dtype))[
                    nearest == k
                ] = values
        moves = self._spline(scores)
        moves[np.arange(n), nearest] -= 1
        for name, variable in self.graph.variables.items():
            if variable.domain == "real" and name not in self.layout.slices:
                means = np.array([part.marginal(variable).mean for part in self.parts])
                draws[name] += np.tensordot(moves, means - means[0], 1)
        return draws

    def to_arrays(self) -> dict[str, Any]:
        points = {"points": tuple(self.points), "nodes": tuple(self.nodes)}
        return {"names": list(self.layout.slices), **points, "parts": self.parts, "rule": self.rule}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        return cls(graph, **arrays)
