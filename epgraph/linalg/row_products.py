"""Inner products uᵢ·vⱼ of independent random rows, for a list of pairs (i, j)."""

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array
from epgraph.compiling.kernels import kernel


@kernel
def product_means(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    means = np.empty(len(rows))
    for n in range(len(rows)):
        u, v, total = left[rows[n]], right[columns[n]], 0.0
        for k in range(len(u)):
            total += u[k] * v[k]
        means[n] = total
    return means


def product_variances(
    left: Array, left_covs: Array, right: Array, right_covs: Array, rows: Array, columns: Array
) -> Array:
    """tr(Σᵤ E[v vᵀ]) + uᵀ Σᵥ u, which is one longer inner product, of the matrices' triangles."""
    i, j = np.tril_indices(left.shape[1])
    first = np.hstack([left_covs[:, i, j], left[:, i] * left[:, j]]) * np.tile(2 - (i == j), 2)
    second = np.hstack([right_covs[:, i, j] + right[:, i] * right[:, j], right_covs[:, i, j]])
    return product_means(np.ascontiguousarray(first), np.ascontiguousarray(second), rows, columns)


class Pairs:
    """For each left row, weighted sums over its pairs of what their right rows hold."""

    def __init__(self, rows: Array, columns: Array, shape: tuple[int, int]) -> None:
        self._order = np.argsort(rows, kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(rows, minlength=shape[0])))
        self._matrix = sp.csr_array((np.zeros(len(rows)), columns[self._order], starts), shape)

    def matrix(self, weights: Array) -> sp.csr_array:
        pattern = self._matrix.indices, self._matrix.indptr
        return sp.csr_array((weights[self._order], *pattern), self._matrix.shape)

    def second_moments(self, weights: Array, right: Array, covs: Array) -> Array:
        i, j = np.tril_indices(size := right.shape[1])
        sums = self.matrix(weights) @ np.ascontiguousarray(
            covs[:, i, j] + right[:, i] * right[:, j]
        )
        places = np.zeros((size, size), int)
        places[i, j] = places[j, i] = np.arange(len(i))
        return sums[:, places]
