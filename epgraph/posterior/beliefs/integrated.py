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
from epgraph.posterior.belief import Belief
from epgraph.posterior.beliefs.mixture import MixtureBelief, MixtureMarginal
from epgraph.posterior.beliefs.samples import SmoothMarginal, values_at
from epgraph.posterior.marginal import Marginal


class Points(NamedTuple):
    """Weighted values of the stacked parameters, in rows."""

    values: Array
    scores: Array
    """The same in whitened, unconstrained coordinates."""
    weights: Array


class IntegratedBelief(Belief):
    """`parts[k]` is the belief about the other variables, if there are any, at node k."""

    kind = "integrated"

    def __init__(self, layout: Layout, points: Any, nodes: Any, parts: list[Belief]) -> None:
        self.layout, self.points, self.nodes, self.parts = (
            layout,
            Points(*points),
            Points(*nodes),
            parts,
        )

    @cached_property
    def node_values(self) -> list[dict[str, Array]]:
        return [self.layout.split(row) for row in self.nodes.values]

    def holds(self, variables: Any) -> list[bool]:
        """For each of these, whether it is a parameter."""
        return [variable.name in self.layout.slices for variable in variables]

    def marginal(self, view: View | Process) -> Marginal:
        if isinstance(view, Process) or not any(self.holds(view.variables)):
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
        return MixtureMarginal(
            [part.marginal(expression.given(at)) for part, at in pairs], self.nodes.weights
        )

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
        for name, (means, interpolated) in self._means.items():
            draws[name] += (interpolated(scores) - means[nearest]).reshape(draws[name].shape)
        return draws

    @cached_property
    def _means(self) -> dict[str, tuple[Array, Any]]:
        """Of each real variable: at the nodes, and as a function of the scores."""
        from scipy.interpolate import RBFInterpolator

        found = {}
        for name, variable in self.layout.variables[0].graph.variables.items():
            if variable.domain == "real" and name not in self.layout.slices:
                means = np.array([np.ravel(part.marginal(variable).mean) for part in self.parts])
                found[name] = means, RBFInterpolator(self.nodes.scores, means, smoothing=1e-3)
        return found

    def to_arrays(self) -> dict[str, Any]:
        points, nodes = tuple(self.points), tuple(self.nodes)
        return {
            "names": list(self.layout.slices),
            "points": points,
            "nodes": nodes,
            "parts": self.parts,
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        layout = Layout(graph[name] for name in arrays["names"])
        return cls(layout, arrays["points"], arrays["nodes"], arrays["parts"])
