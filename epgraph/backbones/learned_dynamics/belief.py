"""A posterior in independent parts, each over its own variables."""

from typing import Any, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.graph import FactorGraph, View
from epgraph.posterior import Belief, Marginal
from epgraph.posterior.marginal import GaussianMarginal


class ProductBelief(Belief):
    """`parts` pairs the names of some variables with the belief about them."""

    kind = "independent parts"

    def __init__(self, parts: list[tuple[list[str], Belief]]) -> None:
        self.parts = parts

    def marginal(self, view: View) -> Marginal:
        shares = []
        for names, belief in self.parts:
            own = [variable for variable in view.variables if variable.name in names]
            if len(own) == len(view.variables):
                return belief.marginal(view)
            if own:
                terms = {variable: view.terms[variable] for variable in own}
                shares.append(belief.marginal(View(terms, np.zeros(view.size), view.shape)))
        return GaussianMarginal(
            np.asarray(sum(share.mean for share in shares) + view.offset.reshape(view.shape)),
            lambda: np.sum([share.var for share in shares], axis=0),
            lambda: np.sum([share.cov for share in shares], axis=0),
        )

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        draws = (belief.sample(n, rng) for _, belief in self.parts)
        return {name: values for part in draws for name, values in part.items()}

    def to_arrays(self) -> dict[str, Any]:
        return {"parts": self.parts}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        return cls(arrays["parts"])
