"""A Gaussian chain whose state holds static variables too, or several variables."""

from typing import Any, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.graph import FactorGraph, View
from epgraph.limits import require_memory
from epgraph.posterior.belief import Belief
from epgraph.posterior.beliefs.chain import ChainBelief
from epgraph.posterior.marginal import GaussianMarginal
from epgraph.structure.state_space import Slicing


class AugmentedBelief(Belief):
    """If the chain is filtered, a static variable alone is read at the last step."""

    kind = "augmented chain"

    def __init__(self, slicing: Slicing, chain: ChainBelief) -> None:
        self.slicing, self.chain = slicing, chain

    def marginal(self, view: View) -> GaussianMarginal:
        last = self.slicing.shape[0] - 1
        matrix, offset = self.slicing.augmented(view, idle=last)

        def cov() -> Array:
            require_memory(16.0 * view.size**2, f"the covariance of {view!r}", "ask for a part")
            return self.chain.covariance(matrix)

        mean = (matrix @ self.chain.mean + offset).reshape(view.shape)
        # A known entry may be a difference of uncertain states, and round to below zero.
        return GaussianMarginal(mean, lambda: np.maximum(self.chain.variances(matrix), 0.0), cov)

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        means, size = self.chain.means, self.slicing.shape[1]
        paths = means + self.chain.deviations(n, rng).reshape(n, *means.shape)
        return self.slicing.values(paths[:, :, :size], paths[:, -1, size:])

    def to_arrays(self) -> dict[str, Any]:
        chain = self.chain
        return self.slicing.to_arrays() | {
            "chain": (chain.means, chain.covs, chain.gains, chain.roots)
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        steps, dim = arrays["chain"][0].shape
        size = dim - sum(graph[name].size for name in arrays["statics"])
        slicing = Slicing.from_arrays(arrays, graph, (steps, size))
        stand_in = FactorGraph()
        stand_in.variable("states", (steps, dim))
        chain = dict(zip(("means", "covs", "gains", "roots"), arrays["chain"], strict=True))
        return cls(slicing, ChainBelief.from_arrays(chain | {"names": ["states"]}, stand_in))
