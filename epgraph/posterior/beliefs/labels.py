"""The joint distribution of labels that are independent, or joined in chains and trees."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.graph import FactorGraph, Layout, View
from epgraph.graph.choice import states_of
from epgraph.graph.view import single_entries
from epgraph.numerics.forest import Forest
from epgraph.posterior.belief import Belief
from epgraph.posterior.beliefs.families import StatesBelief
from epgraph.posterior.beliefs.product import ProductBelief
from epgraph.posterior.expressions import by_draws
from epgraph.posterior.marginal import Marginal


class LabelsBelief(Belief):
    """`below` and `log_tables` are as `Forest.draw` takes them. Rows past the layout are spare."""

    kind = "labels"

    def __init__(
        self, layout: Layout, probabilities: Array, forest: Forest, below: Array, log_tables: Array
    ) -> None:
        self.layout, self.probabilities, self.forest = layout, probabilities, forest
        self.below, self.log_tables = below, log_tables

    @property
    def names(self) -> list[str]:
        return list(self.layout.slices)

    @cached_property
    def _apart(self) -> Belief:
        return independent_labels(self.layout, self.probabilities)

    def marginal(self, view: View) -> Marginal:
        if view.as_selection() or single_entries(self.layout.matrix(view)):
            return Joined(self._apart.marginal(view), lambda: by_draws(self, view))
        return by_draws(self, view)

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        levels = rng.random((n, len(self.below)))
        return self.layout.split(self.forest.draw(self.below, self.log_tables, levels))

    def to_arrays(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in ("probabilities", "below", "log_tables")}
        return {"names": self.names, "forest": tuple(self.forest), **arrays}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        layout, forest = Layout(graph[name] for name in arrays["names"]), Forest(*arrays["forest"])
        return cls(layout, arrays["probabilities"], forest, arrays["below"], arrays["log_tables"])


class Joined(Marginal):
    """Each entry's own marginal, with a covariance from draws."""

    def __init__(self, apart: Marginal, drawn: Any) -> None:
        self._apart, self._drawn = apart, drawn

    mean = property(lambda self: self._apart.mean)
    var = property(lambda self: self._apart.var)
    probabilities = property(lambda self: self._apart.probabilities)
    _at_states = property(lambda self: self._apart._at_states)

    @cached_property
    def cov(self) -> Array:
        return self._drawn().cov

    def quantile(self, q: Any) -> Any:
        return self._apart.quantile(q)

    def pdf(self, x: Any) -> Any:
        return self._apart.pdf(x)


def independent_labels(layout: Layout, probabilities: Array) -> Belief:
    own = (probabilities[layout.slices[v.name], : states_of(v)] for v in layout.variables)
    parts = [StatesBelief(Layout([v]), p) for v, p in zip(layout.variables, own, strict=True)]
    return ProductBelief(parts) if len(parts) > 1 else parts[0]


def belief_about_labels(
    layout: Layout, forest: Forest, probabilities: Array, below: Array, log_tables: Array
) -> Belief:
    """The simpler kind, where no two are joined."""
    if not len(forest.parents):
        return independent_labels(layout, probabilities)
    return LabelsBelief(layout, probabilities, forest, below, log_tables)
