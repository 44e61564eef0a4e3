"""Products with a tall matrix, each in one pass over blocks of rows that stay in the cache.

The rows are shared among the pool's threads, in pieces that do not depend on the number of cores.
"""

import functools
import math

import numpy as np

from epgraph.arrays import Array, kernel_argument
from epgraph.compiling.kernels import blas_threads_pay, chunks, in_parallel, kernel
from epgraph.linalg.blas import LEFT, LOWER, NON_UNIT, PLAIN, at, syrk, trmm

_BLOCK = 2**13  # entries: 64 kB, so that a block and BLAS's packed copy share the cache
_FEWEST_ROWS = 256  # in a block, or a wide product would be bound by reading its square matrix
_PIECE = 2**18  # entries: a millisecond or more, against a tenth of one to wake a thread


def normal_equations(matrix: Array, weights: Array, pull: Array) -> tuple[Array, Array]:
    """Bᵀ diag(weights) B and Bᵀ pull. Weights may be negative."""
    matrix, weights, pull = (kernel_argument(a, a.shape) for a in (matrix, weights, pull))
    pieces, block = _pieces(matrix)
    sums = in_parallel(lambda rows: _gram(matrix[rows], weights[rows], pull[rows], block), pieces)
    upper, total = (functools.reduce(np.add, parts) for parts in zip(*sums, strict=True))
    return upper + np.triu(upper, 1).T, total


def projected(matrix: Array, mean: Array, upper: Array) -> tuple[Array, Array]:
    """The mean and variance of each entry of B z, for z ~ N(mean, U Uᵀ) with U upper triangular."""
    matrix, mean, upper = (kernel_argument(a, a.shape) for a in (matrix, mean, upper))
    (pieces, block), (means, variances) = _pieces(matrix), np.zeros((2, len(matrix)))
    in_parallel(
        lambda rows: _project(matrix[rows], mean, upper, block, means[rows], variances[rows]),
        pieces,
    )
    return means, variances


def _pieces(matrix: Array) -> tuple[list[slice], int]:
    """The rows of each thread's turn, and the number of rows in a block."""
    count, width = max(len(matrix), 1), max(matrix.shape[1], 1)
    if blas_threads_pay(width):
        return [slice(0, count)], min(count, width)
    # Each turn has a square matrix of its own, which must not outweigh its rows.
    turns = math.ceil(count / max(_PIECE // width, width))
    return chunks(count, math.ceil(count / turns)), min(count, max(_BLOCK // width, _FEWEST_ROWS))


@kernel
def _gram(matrix: Array, weights: Array, pull: Array, block: int) -> tuple[Array, Array]:
    count, width = matrix.shape
    gram, total, work = np.zeros((width, width)), np.zeros(width), np.empty((block, width))
    for start in range(0, count if width else 0, block):
        adding, taking = 0, block  # rows that add fill the block from the top, the rest from below
        for i in range(start, min(start + block, count)):
            negative = weights[i] < 0
            adding, taking = adding + (not negative), taking - negative
            row, out = at(matrix, i * width), at(work, (taking if negative else adding - 1) * width)
            scale, force = math.sqrt(abs(weights[i])), pull[i]
            for j in range(width):
                out[j] = scale * row[j]
                total[j] += force * row[j]
        for sign, first, rows in ((1.0, 0, adding), (-1.0, taking, block - taking)):
            part = at(work, first * width)
            syrk(LOWER, PLAIN, width, rows, sign, part, width, 1.0, at(gram, 0), width)
    work[:1] = 0.0  # a use that keeps it alive while BLAS holds its address
    return gram, total


@kernel
def _project(
    matrix: Array, mean: Array, upper: Array, block: int, means: Array, variances: Array
) -> None:
    count, width = matrix.shape
    work = np.empty((block, width))
    for start in range(0, count if width else 0, block):
        rows = min(block, count - start)
        for i in range(rows):
            row, total = at(matrix, (start + i) * width), 0.0
            for j in range(width):
                work[i, j] = row[j]
                total += row[j] * mean[j]
            means[start + i] = total
        trmm(
            LEFT, LOWER, PLAIN, NON_UNIT, width, rows, 1.0, at(upper, 0), width, at(work, 0), width
        )
        for i in range(rows):
            total = 0.0
            for j in range(width):
                total += work[i, j] * work[i, j]
            variances[start + i] = total
