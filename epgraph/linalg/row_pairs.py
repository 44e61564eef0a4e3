"""Products of pairs of a sparse matrix's rows, against a symmetric matrix on a fixed pattern.

A site on the view B x adds Bᵀ τ B to the precision, and reads diag(B Σ Bᵀ) from the covariance.
Both touch only the entries (j, k) where one row has j and the other has k.
"""

import numpy as np

from epgraph.arrays import Array, Matrix
from epgraph.compiling.kernels import inlined, short_row_kernel

Rows = tuple[Array, Array, Array]
"""A CSR matrix's three arrays, in the types that the kernels are compiled for."""


def as_rows(matrix: Matrix) -> Rows:
    return (
        np.require(matrix.indptr, np.int64, ["C", "W"]),
        np.require(matrix.indices, np.int64, ["C", "W"]),
        np.require(matrix.data, np.float64, ["C", "W"]),
    )


@inlined
def find(starts: Array, columns: Array, row: int, column: int) -> int:
    low, high = starts[row], starts[row + 1]
    while low < high:
        middle = (low + high) // 2
        if columns[middle] < column:
            low = middle + 1
        else:
            high = middle
    return low if low < starts[row + 1] and columns[low] == column else -1


@short_row_kernel
def scatter(target: Rows, rows: Rows, left: Array, right: Array, weights: Array) -> None:
    """Add weights[i] · B[left[i]]ᵀ B[right[i]] to `target`, whose pattern must hold it."""
    starts, columns, values = rows
    for i in range(len(left)):
        for p in range(starts[left[i]], starts[left[i] + 1]):
            for q in range(starts[right[i]], starts[right[i] + 1]):
                place = find(target[0], target[1], columns[p], columns[q])
                target[2][place] += weights[i] * values[p] * values[q]


@short_row_kernel
def gather(source: Rows, rows: Rows, left: Array, right: Array) -> Array:
    """B[left[i]] Σ B[right[i]]ᵀ for each i; NaN where `source` lacks an entry of Σ."""
    starts, columns, values = rows
    out = np.zeros(len(left))
    for i in range(len(left)):
        for p in range(starts[left[i]], starts[left[i] + 1]):
            for q in range(starts[right[i]], starts[right[i] + 1]):
                place = find(source[0], source[1], columns[p], columns[q])
                if place < 0:
                    out[i] = np.nan
                    break
                out[i] += values[p] * values[q] * source[2][place]
    return out


@short_row_kernel
def scatter_blocks(blocks: Array, rows: Rows, left: Array, right: Array, weights: Array) -> None:
    """`scatter` into a block-diagonal matrix; each pair of rows must lie within one block."""
    starts, columns, values = rows
    n = blocks.shape[1]
    for i in range(len(left)):
        for p in range(starts[left[i]], starts[left[i] + 1]):
            block = columns[p] // n
            for q in range(starts[right[i]], starts[right[i] + 1]):
                j, k = columns[p] - block * n, columns[q] - block * n
                blocks[block, j, k] += weights[i] * values[p] * values[q]


@short_row_kernel
def gather_blocks(blocks: Array, rows: Rows, left: Array, right: Array) -> Array:
    """`gather` from the diagonal blocks of Σ; NaN for a pair that reaches outside one block."""
    starts, columns, values = rows
    n = blocks.shape[1]
    out = np.zeros(len(left))
    for i in range(len(left)):
        for p in range(starts[left[i]], starts[left[i] + 1]):
            block = columns[p] // n
            for q in range(starts[right[i]], starts[right[i] + 1]):
                j, k = columns[p] - block * n, columns[q] - block * n
                if not 0 <= k < n:
                    out[i] = np.nan
                    break
                out[i] += values[p] * values[q] * blocks[block, j, k]
    return out


def pairs_within(count: int, size: int) -> tuple[Array, Array]:
    """Every ordered pair of rows inside each of `count` consecutive groups of `size` rows."""
    rows = np.arange(count * size).reshape(count, size)
    if size == 1:
        return rows.reshape(-1), rows.reshape(-1)
    return np.repeat(rows, size, axis=1).reshape(-1), np.tile(rows, size).reshape(-1)
