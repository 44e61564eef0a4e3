"""A symmetric sparsity pattern, as the sorted list of its lower triangle's entries.

Matrices that share a pattern are then plain vectors, which add, subtract and stack.
"""

import functools

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from epgraph.arrays import Matrix


class Entries:
    """The entries (row ≥ column) of an n × n symmetric pattern. The diagonal is always in."""

    def __init__(self, n: int, rows: ArrayLike = (), columns: ArrayLike = ()) -> None:
        self.n = n
        nodes = np.arange(n)
        self._keys = np.unique(np.concatenate([self._key(rows, columns), self._key(nodes, nodes)]))
        self.rows, self.columns = np.divmod(self._keys, n)
        self.diagonal = self.find(nodes, nodes)

    @classmethod
    def of(cls, matrix: Matrix) -> "Entries":
        """The stored entries of a sparse matrix and of its transpose."""
        stored = sparse.coo_array(matrix)
        return cls(stored.shape[0], stored.row, stored.col)

    def __len__(self) -> int:
        return len(self._keys)

    def _key(self, rows: ArrayLike, columns: ArrayLike) -> NDArray[np.int64]:
        i, j = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
        return np.maximum(i, j) * self.n + np.minimum(i, j)

    def holds(self, rows: ArrayLike, columns: ArrayLike) -> bool:
        """Whether all of these entries are in the pattern."""
        return bool(np.isin(self._key(rows, columns), self._keys).all())

    def find(self, rows: ArrayLike, columns: ArrayLike) -> NDArray[np.intp]:
        """Where the given entries, of either triangle, stand in the list."""
        keys = self._key(rows, columns)
        places = np.searchsorted(self._keys, keys)
        if not np.array_equal(self._keys[places], keys):
            raise KeyError("an entry is not in the pattern")
        return places

    @functools.cached_property
    def layout(self) -> sparse.csr_array:
        """Both triangles in sorted CSR form; each value is that entry's place in the list."""
        off = np.flatnonzero(self.rows != self.columns)
        rows = np.concatenate([self.rows, self.columns[off]])
        columns = np.concatenate([self.columns, self.rows[off]])
        places = np.concatenate([np.arange(len(self)), off])
        return sparse.csr_array((places, (rows, columns)), shape=(self.n, self.n))

    @functools.cached_property
    def in_layout(self) -> NDArray[np.intp]:
        """Where each entry stands among the values of `layout`."""
        rows = np.repeat(np.arange(self.n), np.diff(self.layout.indptr))
        return np.flatnonzero(rows >= self.layout.indices)

    def matrix(self, values: NDArray[np.float64]) -> sparse.csr_array:
        """The symmetric matrix with these values; zeros stay stored."""
        layout = self.layout
        return sparse.csr_array((values[layout.data], layout.indices, layout.indptr), layout.shape)

    def values(self, matrix: Matrix) -> NDArray[np.float64]:
        """The values of a symmetric matrix whose non-zeros lie in the pattern."""
        lower = sparse.tril(matrix, format="coo")
        return np.bincount(self.find(lower.row, lower.col), lower.data, len(self)).astype(float)
