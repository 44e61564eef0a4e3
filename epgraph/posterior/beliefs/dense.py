"""A Gaussian kept as a dense root of its covariance."""

from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from epgraph.arrays import Array, Matrix
from epgraph.compiling.kernels import blas_threads_for, chunks
from epgraph.graph import FactorGraph, Layout, View
from epgraph.graph.view import Selection
from epgraph.posterior.beliefs.gaussian import GaussianBelief
from epgraph.posterior.beliefs.roots import canonical_root, draws_from
from epgraph.posterior.marginal import GaussianMarginal

ENTRIES_AT_ONCE = 2**22  # 32 MB of working memory for each batch of rows


class DenseBelief(GaussianBelief):
    """N(mean, root rootᵀ)."""

    kind = "dense"

    def __init__(self, layout: Layout, mean: Array, root: Array) -> None:
        super().__init__(layout, mean)
        self.root = root

    def marginal(self, view: View) -> GaussianMarginal:
        """Plain entries need no matrix, which counts where an integral asks each of its nodes."""
        if not isinstance(view, Selection) or view.variable.name not in self.layout.slices:
            return super().marginal(view)
        places, whole = (
            self.layout.slices[view.variable.name].start + view.entries,
            super().marginal,
        )
        variances = partial(self._variances_at, places.ravel())
        return GaussianMarginal(np.array(self.mean[places]), variances, lambda: whole(view).cov)

    def _variances_at(self, places: Array) -> Array:
        rows = self.root[places] if len(places) < len(self.mean) else self.root
        variances = np.einsum("ij,ij->i", rows, rows)
        return variances if len(places) < len(self.mean) else variances[places]

    def blocks(self, matrix: Matrix, size: int) -> Array:
        out = np.empty((matrix.shape[0] // size, size, size))
        for part in chunks(len(out), max(1, ENTRIES_AT_ONCE // max(1, size * self.root.shape[1]))):
            with blas_threads_for(self.root.shape[1]):
                rows = matrix[part.start * size : part.stop * size] @ self.root
            rows = rows.reshape(part.stop - part.start, size, -1)
            if size == 1:
                out[part] = np.einsum("nir,nir->ni", rows, rows)[:, None]
            else:
                out[part] = rows @ rows.swapaxes(1, 2)
        return out

    def covariance(self, matrix: Matrix) -> Array:
        rows = matrix @ self.root
        return rows @ rows.T

    def solve(self, columns: Array) -> Array:
        return self.root @ (self.root.T @ columns)

    @cached_property
    def _canonical_root(self) -> Array:
        return canonical_root(self.root)

    def deviations(self, n: int, rng: np.random.Generator) -> Array:
        return draws_from(self._canonical_root, n, rng).T

    def to_arrays(self) -> dict[str, Any]:
        return {"names": self.names, "mean": self.mean, "root": self.root}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        return cls(Layout(graph[name] for name in arrays["names"]), arrays["mean"], arrays["root"])
