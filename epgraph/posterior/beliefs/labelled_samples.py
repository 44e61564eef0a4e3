"""A sampler's draws, each with a draw of the discrete variables that were summed out."""

from typing import Any, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.graph import Expression, FactorGraph, Layout, View
from epgraph.graph.view import single_entries
from epgraph.posterior.beliefs.labels import Joined, independent_labels
from epgraph.posterior.beliefs.samples import SampleBelief, SampleMarginal, pick, values_at
from epgraph.posterior.marginal import Marginal


class LabelledSampleBelief(SampleBelief):
    """`states` has a row of `labels` for each draw. `probabilities` are averages of exact ones."""

    kind = "labelled samples"

    def __init__(
        self, layout: Layout, values: Array, labels: Layout, states: Array, probabilities: Array
    ) -> None:
        super().__init__(layout, values)
        self.labels, self.states, self.probabilities = labels, states, probabilities

    def marginal(self, view: View) -> Marginal:
        discrete = [variable.is_discrete for variable in view.variables]
        if not any(discrete):
            return super().marginal(view)
        if discrete == [True] and single_entries(self.labels.matrix(view)):
            apart = independent_labels(self.labels, self.probabilities).marginal(view)
            return Joined(apart, lambda: self.of_expression(view))
        return self.of_expression(view)

    def of_expression(self, expression: Expression | View) -> SampleMarginal:
        draws = self.layout.split(self._rows)
        for name in {v.name for v in expression.variables if v.is_discrete}:
            draws[name] = self.labels.split(self.states)[name].astype(int)
        weights = np.array(1 / len(self._rows))
        return SampleMarginal(values_at(expression, draws), weights, expression.shape)

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        chosen = pick(len(self._rows), n, rng)
        labels = self.labels.split(self.states[chosen].astype(int))
        return self.layout.split(self._rows[chosen]) | labels

    def draws(self) -> dict[str, Array]:
        states = self.states.reshape(*self.values.shape[:2], -1).astype(int)
        return super().draws() | self.labels.split(states)

    def to_arrays(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("values", "states", "probabilities")}
        return {"names": list(self.layout.slices), "labels": list(self.labels.slices), **own}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        layout, labels = (Layout(graph[name] for name in arrays[k]) for k in ("names", "labels"))
        return cls(layout, arrays["values"], labels, arrays["states"], arrays["probabilities"])
