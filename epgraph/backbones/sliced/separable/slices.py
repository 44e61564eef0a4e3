"""Gaussians on one slice, whose precision is a multiple of Q plus *local* terms.

Local terms are the sites and the messages. They lie on the diagonal, and on any pairs of nodes
that a factor joins. All these precisions share one pattern, and so one analysis.
"""

import numpy as np
from scipy import sparse

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.linalg.cholesky import Cholesky, analyse
from epgraph.linalg.entries import Entries


class SlicePattern:
    """Local terms are given by their values on `entries`."""

    def __init__(self, Q: sparse.csr_array, entries: Entries) -> None:
        stored, self.entries = sparse.coo_array(Q), entries
        rows, columns = np.r_[stored.row, entries.rows], np.r_[stored.col, entries.columns]
        self._whole = whole = Entries(entries.n, rows, columns)
        self._analysis = analyse(whole.matrix(np.ones(len(whole))))
        self._lower = whole.in_layout[whole.find(entries.rows, entries.columns)]
        self._upper = self._analysis.mirror[self._lower]
        self.is_diagonal = len(entries) == entries.n
        ones = entries.layout
        self._by_row = sparse.csr_array(
            (np.ones(ones.nnz), ones.data, ones.indptr), (entries.n, len(entries))
        )
        self.set_prior(Q)

    def set_prior(self, Q: sparse.csr_array) -> None:
        stored = sparse.coo_array(Q)
        if not self._whole.holds(stored.row, stored.col):
            raise ModelError("the noise's precision joins other states than it did before")
        self._prior = self._whole.values(Q)[self._whole.layout.data]

    def _values(self, multiple: float, local: Array) -> Array:
        values = multiple * self._prior
        values[self._lower] += local
        values[self._upper] = values[self._lower]
        return values

    def matrix(self, multiple: float, local: Array) -> sparse.csr_array:
        layout = self._whole.layout
        arrays = self._values(multiple, local), layout.indices, layout.indptr
        return sparse.csr_array(arrays, layout.shape)

    def factor(self, multiple: float, local: Array) -> Cholesky:
        return self._analysis.factor(self._values(multiple, local))

    def covariance(self, multiple: float, local: Array) -> Array:
        """On `entries`."""
        return self.covariance_of(self.factor(multiple, local))

    def covariance_of(self, factor: Cholesky) -> Array:
        return factor.selected_inverse()[self._lower]

    def row_sums(self, local: Array) -> Array:
        return local if self.is_diagonal else self._by_row @ local

    def scaled(self, local: Array, by_node: Array) -> Array:
        """D^½ local D^½, for the diagonal D in `by_node`."""
        if self.is_diagonal:
            return local * by_node
        return local * np.sqrt(by_node[self.entries.rows] * by_node[self.entries.columns])
