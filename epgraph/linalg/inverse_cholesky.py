"""The inverse W of the Cholesky factor L of I + S G S, for a covariance G and a diagonal S.

Factorising and inverting are one recursion on halves, so that all the work is in triangular and
symmetric products, which BLAS does faster than solves. The identity is kept apart throughout.
So 1 − diag((I + S G S)⁻¹), which is proportional to S², keeps its digits however small S is.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks, cores, in_parallel, kernel
from epgraph.linalg.blas import in_place

_LEAF = 64  # rows: below this, the calls cost more than LAPACK's slower inverse
_FLOPS_A_THREAD = 2 * 10**7  # about half a millisecond, which repays waking it


class InverseCholesky(NamedTuple):
    """W, in Fortran's order, and what else the factorisation tells of B = I + S G S."""

    lower: Array
    explained: Array
    """1 − diag(B⁻¹)."""
    log_det: float

    def solve(self, vector: Array) -> Array:
        """B⁻¹ times a vector."""
        trmv = la.get_blas_funcs("trmv", (self.lower,))
        # At unit size, since single precision has little range.
        size = np.abs(vector).max() or 1.0
        half = trmv(self.lower, vector / size, lower=1)
        return size * trmv(self.lower, half, lower=1, trans=1).astype(float)


def inverse_cholesky(cov: Array, scale: Array, dtype: Any = np.float64) -> InverseCholesky:
    """Raises `LinAlgError` if rounding leaves the matrix indefinite."""
    upper, excess = np.zeros(cov.shape, dtype), np.zeros(len(cov))
    if not scale.any():
        np.fill_diagonal(upper, 1.0)
        return InverseCholesky(upper.T, excess, 0.0)
    # What is added is lost in rounding, but keeps out subnormal numbers, which are very slow.
    _fill(cov, scale, float(np.finfo(dtype).eps) ** 2, upper)
    _invert(upper.T, excess)
    explained = excess / (1 + excess) - _squares_past_diagonal(upper)
    return InverseCholesky(upper.T, explained, float(np.log1p(excess).sum()))


def _invert(matrix: Array, excess: Array) -> None:
    """From the lower triangle of B − I to W, in place. `excess` gets diag(L)² − 1."""
    size = len(matrix)
    if size <= _LEAF:
        lower, failed = la.lapack.dpotrf(matrix + np.eye(size), lower=1)
        if failed:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        excess[:] = matrix.diagonal() - _squares_before_diagonal(lower)
        matrix[:] = la.lapack.dtrtri(lower, lower=1)[0]
        return
    k = size // 32 * 16  # a multiple of the vector lanes
    first, corner, last = matrix[:k, :k], matrix[k:, :k], matrix[k:, k:]
    _invert(first, excess[:k])
    # The corner's rows or columns are independent, so threads share them.
    threads = max(1, min(cores(), k**3 // _FLOPS_A_THREAD))
    rows, columns = (chunks(length, -(-length // threads)) for length in corner.shape)
    in_parallel(lambda part: _multiply("RLTN", 1.0, first, corner[part]), rows)
    _subtract_square(corner, last, threads)
    _invert(last, excess[k:])
    in_parallel(lambda part: _multiply("RLNN", 1.0, first, corner[part]), rows)
    in_parallel(lambda part: _multiply("LLNN", -1.0, last, corner[:, part]), columns)


def _multiply(options: str, sign: float, triangle: Array, block: Array) -> None:
    in_place("trmm", options, *block.shape, sign, triangle, block)


def _subtract_square(rows: Array, lower: Array, threads: int) -> None:
    """lower −= rows rowsᵀ, in bands of equal area."""
    size, width = rows.shape

    def band(number: int) -> None:
        start, stop = (round(size * (end / threads) ** 0.5) for end in (number, number + 1))
        own, height = rows[start:stop], stop - start
        in_place("syrk", "LN", height, width, -1.0, own, 1.0, lower[start:stop, start:stop])
        if start:
            in_place("gemm", "NT", height, start, width, -1.0, own, rows, 1.0, lower[start:stop])

    in_parallel(band, range(threads))


def _squares_before_diagonal(lower: Array) -> Array:
    strict = lower - np.diag(lower.diagonal())
    return np.einsum("ij,ij->i", strict, strict)


@kernel
def _fill(cov: Array, scale: Array, least: float, upper: Array) -> None:
    for i in range(len(cov)):
        row, scales, out, own = cov[i, i:], scale[i:], upper[i, i:], scale[i]
        for j in range(len(row)):
            out[j] = own * scales[j] * row[j] + least


@kernel
def _squares_past_diagonal(upper: Array) -> Array:
    sums = np.empty(len(upper))
    for i in range(len(upper)):
        row, total = upper[i, i + 1 :], 0.0
        for j in range(len(row)):
            total += np.float64(row[j]) ** 2
        sums[i] = total
    return sums
