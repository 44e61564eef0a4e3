"""Many small Gaussians at once, from their precisions."""

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import short_row_kernel


@short_row_kernel
def block_gaussians(precisions: Array, shifts: Array) -> tuple[Array, Array, Array]:
    """Means, covariances and log determinants of the precisions, which are NaN if not definite."""
    count, size = shifts.shape
    means, covs, log_dets = np.zeros(shifts.shape), np.empty(precisions.shape), np.zeros(count)
    root, inverse = np.zeros((size, size)), np.zeros((size, size))
    for n in range(count):
        for i in range(size):
            for j in range(i + 1):
                left = precisions[n, i, j]
                for k in range(j):
                    left -= root[i, k] * root[j, k]
                root[i, j] = (
                    left * inverse[j, j] if j < i else np.sqrt(left) if left > 0 else np.nan
                )
            inverse[i, i] = 1 / root[i, i]
            log_dets[n] += 2 * np.log(root[i, i])
            for j in range(i):  # the inverse of the root is kept transposed
                total = 0.0
                for k in range(j, i):
                    total += root[i, k] * inverse[j, k]
                inverse[j, i] = -total * inverse[i, i]
        for i in range(size):
            for j in range(i + 1):
                total = 0.0
                for k in range(i, size):
                    total += inverse[i, k] * inverse[j, k]
                covs[n, i, j] = covs[n, j, i] = total
        for i in range(size):
            for j in range(size):
                means[n, i] += covs[n, i, j] * shifts[n, j]
    return means, covs, log_dets
