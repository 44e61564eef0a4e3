"""A Gaussian whose entries are independent."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix, dense
from epgraph.graph import FactorGraph, Layout
from epgraph.posterior.beliefs.gaussian import GaussianBelief


class DiagonalBelief(GaussianBelief):
    """Independent Gaussians."""

    kind = "diagonal"

    def __init__(self, layout: Layout, mean: Array, var: Array) -> None:
        super().__init__(layout, mean)
        self.var = var

    def blocks(self, matrix: Matrix, size: int) -> Array:
        rows = [sp.csr_array(matrix)[k::size] for k in range(size)]
        return np.array([[(a * b) @ self.var for a in rows] for b in rows]).transpose(2, 0, 1)

    def covariance(self, matrix: Matrix) -> Array:
        return dense(matrix @ sp.diags_array(self.var) @ matrix.T)

    def deviations(self, n: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((n, len(self.var))) * np.sqrt(self.var)

    def to_arrays(self) -> dict[str, Any]:
        return {"names": self.names, "mean": self.mean, "var": self.var}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        return cls(Layout(graph[name] for name in arrays["names"]), arrays["mean"], arrays["var"])
