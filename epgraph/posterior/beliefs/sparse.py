"""A Gaussian whose precision is a sparse Q plus a few terms of rank one, from "wide" rows W:

    Σ = (Q + Wᵀ diag(w) W)⁻¹ = Q⁻¹ − Q⁻¹ Vᵀ diag(1 − 1 / gain) V Q⁻¹,

where V spans the rows of W, V Q⁻¹ Vᵀ = I, and Wᵀ diag(w) W = Vᵀ diag(gain − 1) V.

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
from epgraph.linalg.cholesky import Analysis, NotPositiveDefinite, analyse
from epgraph.posterior.beliefs.gaussian import GaussianBelief

_ENTRIES_AT_ONCE = 2**23  # 64 MB of right-hand sides for each batch of solves
_RANK_TOLERANCE = 1e-13  # a smaller relative eigenvalue is rounding: the wide rows are dependent
_LEAST_GAIN = 1e-10  # below it, negative weights have cancelled the precision along a row
_CANCELLED = 1e-6  # a variance that Woodbury's term shrinks by more has lost six digits: solve
# A column gets a solve of its own if more rows than this use it, and more than this share of them.
# An intercept does; a node of a field, whose pairs are in the selected inverse, does not.
_SHARED_ROWS, _SHARED_SHARE = 8, 1 / 8
_SHARED_ENTRIES = 2**26  # 512 MB for those solves, beyond which rows are solved in batches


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
        analysis: Analysis | None = None,
    ) -> None:
        """Raises `NotPositiveDefinite`."""
        super().__init__(layout, mean)
        self.precision, self.wide, self.weights = precision, wide, weights
        self.factor = (analysis or analyse(precision)).factor(precision.data)
        self.log_det = self.factor.logdet
        if len(weights):
            self._diagonalise_wide_rows()

    @classmethod
    def of_precision(cls, precision: Matrix) -> Self:
        """Of a vector that belongs to no graph, about zero."""
        precision, n = sp.csr_array(precision).sorted_indices(), precision.shape[0]
        layout = Layout([FactorGraph().variable("vector", n)])
        return cls(layout, np.zeros(n), precision, np.empty((0, n)), np.empty(0))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.layout, self.mean, self.precision, self.wide, self.weights)

    def _diagonalise_wide_rows(self) -> None:
        """Rotate the wide rows to be independent under the sparse part, with unit variance.

        Along rotated row k the precision is then multiplied by `_gain[k]`.
        """
        solved = self.factor.solve(self.wide.T)
        scale = np.sqrt(np.einsum("kn,nk->k", self.wide, solved))
        values, axes = la.eigh(self.wide @ solved / scale / scale[:, None])
        kept = values > _RANK_TOLERANCE * values[-1]
        root = scale[:, None] * axes[:, kept] * np.sqrt(values[kept])
        # Weights of very different sizes: a one-sided Jacobi method would be exact here, and
        # the rotation that triangularises the heaviest first is close to it.
        order = np.argsort(-np.abs(self.weights) * scale**2)
        rotation, graded = la.qr(root[order].T)
        self._gain, eigenvectors = la.eigh(
            np.eye(kept.sum()) + (graded * self.weights[order]) @ graded.T, driver="ev"
        )
        if not self._gain[0] > _LEAST_GAIN:
            raise NotPositiveDefinite(int(np.abs(self.wide[order[-1]]).argmax()))
        combine = axes[:, kept] / np.sqrt(values[kept]) / scale[:, None] @ rotation @ eigenvectors
        self._rotated, self._solved = combine.T @ self.wide, solved @ combine
        self.log_det += np.log(self._gain).sum()

    def _rescaled(self, x: Array, power: float) -> Array:
        """Scale the part of each column of `x` that lies along a rotated row by gain^−power."""
        along = self._rotated @ x
        x = x - self._solved @ along
        # Twice, so that what is left along a row is far below a nearly exact constraint's width.
        return x + self._solved @ (self._gain[:, None] ** -power * along - self._rotated @ x)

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
            cancelled = np.diagonal(out, axis1=1, axis2=2) < _CANCELLED * before
            out[cancelled.any(axis=1)] = np.nan
        missing = np.flatnonzero(np.isnan(out).any(axis=(1, 2)))
        for part in chunks(len(missing), max(1, _ENTRIES_AT_ONCE // (size * self.layout.size))):
            rows = matrix[(missing[part, None] * size + np.arange(size)).reshape(-1)].toarray()
            left, right = (m.reshape(-1, size, self.layout.size) for m in self._cross_factors(rows))
            out[missing[part]] = left @ right.swapaxes(1, 2)
        return out

    def _cross_factors(self, rows: Array) -> tuple[Array, Array]:
        """P and R with P Rᵀ = rows Σ rowsᵀ, free of cancellation along the wide rows."""
        if not len(self.weights):
            return rows, self.factor.solve(rows.T).T
        along = rows @ self._solved
        rest = rows - along @ self._rotated
        return (
            rest + along / np.sqrt(self._gain) @ self._rotated,
            self.factor.solve(rest.T).T + along / np.sqrt(self._gain) @ self._solved.T,
        )

    def _with_shared_columns(self, matrix: Matrix, size: int) -> Array:
        """Blocks under the sparse part, with one solve for each column that many rows use."""
        count, n = matrix.shape[0] // size, self.layout.size
        users = np.bincount(matrix.indices, minlength=n)
        shared = np.flatnonzero(users > max(_SHARED_ROWS, _SHARED_SHARE * matrix.shape[0]))
        if len(shared) * max(n, matrix.shape[0]) > _SHARED_ENTRIES:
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
        low_rank = {"wide": self.wide, "weights": self.weights}
        return {"names": self.names, "mean": self.mean, "precision": self.precision, **low_rank}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        fields = (arrays[name] for name in ("mean", "precision", "wide", "weights"))
        return cls(Layout(graph[name] for name in arrays["names"]), *fields)
