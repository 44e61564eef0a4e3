"""The inverse W of the Cholesky factor L of I + S G S, for a covariance G and a diagonal S.

Factorising and inverting are one recursion on halves, so that all the work is in triangular and
symmetric products, which BLAS does faster than solves. The identity is kept apart throughout.
So 1 − diag((I + S G S)⁻¹), which is proportional to S², keeps its digits however small S is.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from epgraph.arrays import Array
from epgraph.compiling.kernels import kernel
from epgraph.linalg.blas import in_place

_LEAF = 64  # rows: below this, the calls cost more than LAPACK's slower inverse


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
    in_place("trmm", "RLTN", size - k, k, 1.0, first, corner)
    in_place("syrk", "LN", size - k, k, -1.0, corner, 1.0, last)
    _invert(last, excess[k:])
    in_place("trmm", "RLNN", size - k, k, 1.0, first, corner)
    in_place("trmm", "LLNN", size - k, k, -1.0, last, corner)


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
