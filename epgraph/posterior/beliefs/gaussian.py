"""A joint Gaussian over a layout of variables, whichever way it is stored."""

from abc import abstractmethod

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix
from epgraph.graph import Layout, View
from epgraph.limits import require_memory
from epgraph.posterior.belief import Belief
from epgraph.posterior.marginal import GaussianMarginal


class GaussianBelief(Belief):
    """N(mean, Σ) on the stacked vector. A subclass says how to multiply by Σ."""

    def __init__(self, layout: Layout, mean: Array) -> None:
        self.layout = layout
        self.mean = mean

    @abstractmethod
    def blocks(self, matrix: Matrix, size: int) -> Array:
        """The diagonal blocks of B Σ Bᵀ, each of this `size`, shaped (count, size, size)."""

    @abstractmethod
    def covariance(self, matrix: Matrix) -> Array:
        """B Σ Bᵀ."""

    def solve(self, columns: Array) -> Array:
        """Σ times each column."""
        return self.covariance(sp.eye_array(len(columns), format="csr")) @ columns

    @abstractmethod
    def deviations(self, n: int, rng: np.random.Generator) -> Array:
        """`n` draws from N(0, Σ), as rows."""

    def variances(self, matrix: Matrix) -> Array:
        """The diagonal of B Σ Bᵀ."""
        return self.blocks(matrix, 1).reshape(-1)

    def marginal(self, view: View) -> GaussianMarginal:
        matrix = self.layout.matrix(view)

        def cov() -> Array:
            require_memory(16.0 * view.size**2, f"the covariance of {view!r}", "ask for a part")
            return self.covariance(matrix)

        mean = (matrix @ self.mean + view.offset).reshape(view.shape)
        return GaussianMarginal(mean, lambda: self.variances(matrix), cov)

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        return self.layout.split(self.mean + self.deviations(n, rng))

    @property
    def names(self) -> list[str]:
        """The variables in the order of the layout."""
        return list(self.layout.slices)
