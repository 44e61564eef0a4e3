"""A Gaussian with a sparse precision, plus a few terms of rank one.

Variances come from the selected inverse (Takahashi, Fagan and Chin, 1973). A view that reaches
outside its pattern costs solves. The rank-one terms, which would fill the matrix, go through
Woodbury's identity.
"""

from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix, dense
from epgraph.compiling.kernels import chunks
from epgraph.graph import FactorGraph, Layout
from epgraph.linalg import row_pairs
from epgraph.linalg.cholesky import NotPositiveDefinite, analyse
from epgraph.posterior.beliefs.gaussian import GaussianBelief

_ENTRIES_AT_ONCE = 2**23


class SparseBelief(GaussianBelief):
    """The Gaussian of precision `precision + wide.T @ diag(weights) @ wide`."""

    kind = "sparse"

    def __init__(
        self,
        layout: Layout,
        mean: Array,
        precision: Matrix,
        wide: Array,
        weights: Array,
        analysis: Any = None,
    ) -> None:
        """Raises `NotPositiveDefinite`."""
        super().__init__(layout, mean)
        self.precision, self.wide, self.weights = precision, wide, weights
        self.factor = (analysis or analyse(precision)).factor(precision.data)
        self.log_det = self.factor.logdet
        if len(weights):
            self._take_wide_rows()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.layout, self.mean, self.precision, self.wide, self.weights)

    def _take_wide_rows(self) -> None:
        """Turn the rows so that they are independent under the sparse part, with unit variance.

        Along turned row k the precision is then multiplied by `_gain[k]`.
        """
        solved = self.factor.solve(self.wide.T)
        scale = np.sqrt(np.einsum("kn,nk->k", self.wide, solved))
        spread, axes = la.eigh(self.wide @ solved / scale / scale[:, None])
        kept = spread > 1e-13 * spread[-1]
        root = scale[:, None] * axes[:, kept] * np.sqrt(spread[kept])
        # Weights of very different sizes: a one-sided Jacobi method would be exact here, and
        # the rotation that triangularises the heaviest first is close to it.
        order = np.argsort(-np.abs(self.weights) * scale**2)
        rotation, graded = la.qr(root[order].T)
        self._gain, turn = la.eigh(
            np.eye(kept.sum()) + (graded * self.weights[order]) @ graded.T, driver="ev"
        )
        if not self._gain[0] > 1e-10:
            raise NotPositiveDefinite(int(np.abs(self.wide[order[-1]]).argmax()))
        combine = axes[:, kept] / np.sqrt(spread[kept]) / scale[:, None] @ rotation @ turn
        self._turned, self._solved = combine.T @ self.wide, solved @ combine
        self.log_det += np.log(self._gain).sum()

    def _rescaled(self, x: Array, power: float) -> Array:
        """Scale the part of each column of `x` that lies along a turned row by gain^−power."""
        along = self._turned @ x
        x = x - self._solved @ along
        # Twice, so that what is left along a row is far below a nearly exact constraint's width.
        return x + self._solved @ (self._gain[:, None] ** -power * along - self._turned @ x)

    def solve(self, b: Array) -> Array:
        """Σ b, for a vector or columns."""
        x = self.factor.solve(b)
        if not len(self.weights):
            return x
        return self._rescaled(x.reshape(len(x), -1), 1.0).reshape(x.shape)

    @cached_property
    def selected_inverse(self) -> Matrix:
        """The inverse of the sparse part, on its pattern."""
        pattern = self.precision
        values = self.factor.selected_inverse()
        return sp.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)

    def blocks(self, matrix: Matrix, size: int) -> Array:
        matrix = sp.csr_array(matrix)
        count = matrix.shape[0] // size
        source = row_pairs.as_rows(self.selected_inverse)
        pairs = row_pairs.pairs_within(count, size)
        out = row_pairs.gather(source, row_pairs.as_rows(matrix), *pairs).reshape(count, size, size)
        if np.isnan(out).any():
            out = self._with_shared_columns(matrix, size)
        if len(self.weights):
            along = (matrix @ self._solved).reshape(count, size, -1)
            before = np.diagonal(out, axis1=1, axis2=2).copy()
            out -= (along * (1 - 1 / self._gain)) @ along.swapaxes(1, 2)
            cancelled = np.diagonal(out, axis1=1, axis2=2) < 1e-6 * before
            out[cancelled.any(axis=1)] = np.nan
        missing = np.flatnonzero(np.isnan(out).any(axis=(1, 2)))
        for part in chunks(len(missing), max(1, _ENTRIES_AT_ONCE // (size * self.layout.size))):
            rows = matrix[(missing[part, None] * size + np.arange(size)).reshape(-1)].toarray()
            left, right = (m.reshape(-1, size, self.layout.size) for m in self._both_ways(rows))
            out[missing[part]] = left @ right.swapaxes(1, 2)
        return out

    def _both_ways(self, rows: Array) -> tuple[Array, Array]:
        """P and R with P Rᵀ = rows Σ rowsᵀ, free of cancellation along the wide rows."""
        if not len(self.weights):
            return rows, self.factor.solve(rows.T).T
        along = rows @ self._solved
        rest = rows - along @ self._turned
        return (
            rest + along / np.sqrt(self._gain) @ self._turned,
            self.factor.solve(rest.T).T + along / np.sqrt(self._gain) @ self._solved.T,
        )

    def _with_shared_columns(self, matrix: Matrix, size: int) -> Array:
        """Blocks under the sparse part, with one solve for each column that many rows use."""
        count, n = matrix.shape[0] // size, self.layout.size
        users = np.bincount(matrix.indices, minlength=n)
        shared = np.flatnonzero(users > max(8, matrix.shape[0] // 8))
        if len(shared) * max(n, matrix.shape[0]) > 8 * _ENTRIES_AT_ONCE:
            shared = shared[:0]
        local = matrix.copy()
        local.data[np.isin(local.indices, shared)] = 0.0
        local.eliminate_zeros()
        source = row_pairs.as_rows(self.selected_inverse)
        out = row_pairs.gather(
            source, row_pairs.as_rows(local), *row_pairs.pairs_within(count, size)
        )
        out = out.reshape(count, size, size)
        if len(shared):
            units = np.zeros((n, len(shared)))
            units[shared, np.arange(len(shared))] = 1.0
            columns = self.factor.solve(units)
            common = matrix[:, shared].toarray().reshape(count, size, -1)
            cross = (local @ columns).reshape(count, size, -1) + 0.5 * common @ columns[shared]
            half = cross @ common.swapaxes(1, 2)
            out += half + half.swapaxes(1, 2)
        return out

    def covariance(self, matrix: Matrix) -> Array:
        out = np.empty((matrix.shape[0],) * 2)
        for part in chunks(len(out), max(1, _ENTRIES_AT_ONCE // self.layout.size)):
            out[:, part] = matrix @ self.solve(dense(matrix[part]).T)
        return (out + out.T) / 2

    def deviations(self, n: int, rng: np.random.Generator) -> Array:
        draws = self.factor.sample(rng.standard_normal((n, self.layout.size)).T)
        return (self._rescaled(draws, 0.5) if len(self.weights) else draws).T

    def to_arrays(self) -> dict[str, Any]:
        fields = ("names", "mean", "precision", "wide", "weights")
        return {name: getattr(self, name) for name in fields}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        fields = (arrays[name] for name in ("mean", "precision", "wide", "weights"))
        return cls(Layout(graph[name] for name in arrays["names"]), *fields)
