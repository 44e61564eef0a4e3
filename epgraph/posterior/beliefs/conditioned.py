"""A Gaussian process given sites, kept as the function-space form left it.

With prior covariance K, sites of precision S² on A x, and Wᵀ W = (I + S A K Aᵀ S)⁻¹, the covariance
is K − Vᵀ V for V = W S A K (Rasmussen and Williams, 2006, 3.6). A root is made only for draws and
for saving.
"""

from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix, dense
from epgraph.compiling.kernels import chunks
from epgraph.graph import Layout
from epgraph.graph.view import picking, scale_rows, single_entries
from epgraph.posterior.beliefs.dense import ENTRIES_AT_ONCE, DenseBelief
from epgraph.structure.conditioning import Prior


class ConditionedBelief(DenseBelief):
    """`lower` is W, `scale` the diagonal of S, and `seen` the variances of A x."""

    def __init__(
        self,
        layout: Layout,
        mean: Array,
        prior: Prior,
        matrix: Matrix,
        scale: Array,
        lower: Array,
        seen: Array,
    ) -> None:
        self.layout, self.mean = layout, mean
        self._prior, self._lower, self._rows = prior, lower, scale_rows(scale, matrix)
        self._variances = np.full(layout.size, np.nan)
        if picks := single_entries(matrix):
            self._variances[picks[0]] = seen / picks[1] ** 2

    @cached_property
    def root(self) -> Array:  # type: ignore[override]
        basis = self._prior.root()
        rows = self._rows @ basis
        upper = la.cholesky(np.eye(basis.shape[1]) + rows.T @ rows)
        return la.solve_triangular(upper, basis.T, trans="T").T

    def _explained(self, cross: Array) -> Array:
        """V Bᵀ, from B K."""
        return la.blas.dtrmm(1.0, self._lower, self._rows @ cross.T, lower=1)

    def blocks(self, matrix: Matrix, size: int) -> Array:
        return super().blocks(matrix, size) if size > 1 else self.variances(matrix)[:, None, None]

    def _variances_at(self, places: Array) -> Array:
        return self.variances(picking(places, self.layout.size))

    def variances(self, matrix: Matrix) -> Array:
        out = np.full(matrix.shape[0], np.nan)
        if sp.issparse(matrix) and (picks := single_entries(matrix)):
            out = self._variances[picks[0]] * picks[1] ** 2
        unknown = np.flatnonzero(np.isnan(out))
        for part in chunks(len(unknown), max(1, ENTRIES_AT_ONCE // self.layout.size)):
            rows = matrix[unknown[part]]
            cross = rows @ self._prior.cov
            explained = np.square(self._explained(cross)).sum(axis=0)
            out[unknown[part]] = np.einsum("ij,ij->i", dense(rows), cross) - explained
        return np.maximum(out, 0.0)

    def covariance(self, matrix: Matrix) -> Array:
        cross = matrix @ self._prior.cov
        explained, prior = self._explained(cross), matrix @ cross.T
        return (prior + prior.T) / 2 - explained.T @ explained

    def solve(self, columns: Array) -> Array:
        cov, rows, lower = self._prior.cov, self._rows, self._lower
        return cov @ (columns - rows.T @ (lower.T @ (lower @ (rows @ (cov @ columns)))))
