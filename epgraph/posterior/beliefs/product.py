"""A belief in which groups of variables are independent of each other."""

from collections import defaultdict
from typing import Any, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.graph import FactorGraph, View
from epgraph.posterior.belief import Belief
from epgraph.posterior.beliefs.independent import no_density
from epgraph.posterior.marginal import Marginal


class ProductBelief(Belief):
    """The product of `parts`, each about the variables in its `names`; the first has the rest."""

    kind = "product"

    def __init__(self, parts: list[Any]) -> None:
        nested = (part.parts if isinstance(part, ProductBelief) else [part] for part in parts)
        self.parts: list[Any] = [part for own in nested for part in own]
        later = ((name, k) for k, part in enumerate(self.parts[1:], 1) for name in part.names)
        self._part_of = defaultdict(int, later)

    def marginal(self, view: View) -> Marginal:
        variables = view.variables if isinstance(view, View) else [view]  # or a whole process
        places = sorted({self._part_of[variable.name] for variable in variables})
        if len(places) == 1:
            return self.parts[places[0]].marginal(view)
        summands = []
        for k in places:
            terms = {v: m for v, m in view.terms.items() if self._part_of[v.name] == k}
            summands.append(self.parts[k].marginal(View(terms, np.zeros(view.size), view.shape)))
        return _SumMarginal(view, summands)

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        return {name: x for part in self.parts for name, x in part.sample(n, rng).items()}

    def to_arrays(self) -> dict[str, Any]:
        return {
            "parts": [part.portable() if hasattr(part, "portable") else part for part in self.parts]
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        return cls(arrays["parts"])


class _SumMarginal(Marginal):
    def __init__(self, view: View, summands: list[Marginal]) -> None:
        self._view, self._summands = view, summands

    @property
    def mean(self) -> Any:
        return sum(part.mean for part in self._summands) + self._view.offset.reshape(
            self._view.shape
        )

    @property
    def var(self) -> Any:
        return sum(part.var for part in self._summands)

    @property
    def cov(self) -> Array:
        return np.sum([part.cov for part in self._summands], axis=0)

    def quantile(self, q: Any) -> Any:
        raise no_density(self._view)

    def pdf(self, x: Any) -> Any:
        raise no_density(self._view)
