"""Roots and determinants of symmetric matrices that may be singular.

A singular covariance gets a pivoted Cholesky root, with a column for each unit of rank. A singular
precision, as of an intrinsic field, is normalised by its pseudo-determinant: the product of its
positive eigenvalues.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix, dense
from epgraph.errors import ModelError

_DENSE_UP_TO = 200  # rows: up to here LAPACK is done before a sparse analysis would be
_DENSE_INTRINSIC_UP_TO = 1000  # rows: eigenvalues check a rank best, but at a cubic cost
_RANK_GAP = 1e3  # an eigenvalue within this many rounding errors of zero may be taken for it
_SINGULAR_GROWTH = 2e14  # a solve that grows by this much, about 0.04 / epsilon, has no digits left
_COLUMNS_AT_ONCE = 32  # of a root, which then stay in the cache
_PROBES, _PROBE_MARGIN = 4, 1e-2  # all four miss a fault by this much once in 10⁸ times
_SHIFT = 1e-13  # of the largest diagonal entry: just enough to factorise a singular matrix


def pivoted_root(cov: Array, epsilon: float, what: str) -> Array:
    """L with L Lᵀ = cov to rounding (`epsilon`), and as many columns as cov has rank."""
    n = len(cov)
    # On the correlations, so that a small variance is not taken for rounding of a large one.
    sd = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1.0))
    correlation = cov / sd[:, None]
    correlation /= sd
    lower, pivots, rank, _ = la.lapack.dpstrf(
        correlation.T, lower=1, tol=np.sqrt(n) * 8 * epsilon, overwrite_a=True
    )
    root, order = lower[:, :rank] if 2 * rank > n else lower[:, :rank].copy("F"), np.argsort(pivots)
    for column in range(1, rank):
        root[:column, column] = 0.0
    for columns in np.array_split(root.T, 1 + rank // _COLUMNS_AT_ONCE):  # in place, for memory
        np.multiply(columns.take(order, axis=1), sd, out=columns)
    rest, rounding = pivots[rank:] - 1, 10 * np.sqrt(epsilon)
    if len(rest) > _DENSE_UP_TO and _probed_gap(cov, root, sd) < _PROBE_MARGIN * rounding:
        return root
    left_over = np.abs(cov[np.ix_(rest, rest)] - root[rest] @ root[rest].T)
    left_over /= np.outer(sd[rest], sd[rest])
    if len(rest) and left_over.max() > rounding:
        row = rest[left_over.max(axis=1).argmax()]
        raise ModelError(f"{what} is not positive semi-definite: the fault shows at row {row}")
    return root


def _probed_gap(cov: Array, root: Array, sd: Array) -> float:
    """About the longest row of cov − L Lᵀ, as correlations, at the cost of reading them."""
    probes = np.random.default_rng(0).standard_normal((len(cov), _PROBES)) / sd[:, None]
    gemm = la.blas.dgemm  # not NumPy's, whose threads would fight any that SciPy has woken
    gap = gemm(1.0, cov.T, probes) - gemm(1.0, root, gemm(1.0, root, probes, trans_a=True))
    return float(np.abs(gap / sd[:, None]).max())


def log_pseudo_determinant(matrix: Matrix, rank: int, what: str) -> float:
    """The sum of the logs of the positive eigenvalues, of which there must be `rank`."""
    n = matrix.shape[0]
    if rank == n:
        return _log_determinant(matrix, what)
    if n > _DENSE_INTRINSIC_UP_TO and sp.issparse(matrix):
        return _sparse_pseudo_determinant(matrix, rank, what)
    values = la.eigvalsh(dense(matrix))
    rounding = 4 * np.sqrt(n) * np.finfo(float).eps * values[-1]
    if values[0] < -_RANK_GAP * rounding:
        raise ModelError(f"{what} is not positive semi-definite: it has eigenvalue {values[0]:g}")
    if values[-rank] <= rounding or values[-rank - 1] > _RANK_GAP * rounding:
        raise ModelError(f"{what} has rank {(values > rounding).sum()}, not the stated {rank}")
    return float(np.log(values[-rank:]).sum())


def _log_determinant(matrix: Matrix, what: str) -> float:
    if sp.issparse(matrix) and matrix.shape[0] > _DENSE_UP_TO:
        from epgraph.linalg.cholesky import NotPositiveDefinite, cholesky

        try:
            factor = cholesky(matrix)
        except NotPositiveDefinite as failure:
            raise _not_definite(what, failure.index) from None
        solve, log_det = factor.solve, factor.logdet
    else:
        root, failed_at = la.lapack.dpotrf(dense(matrix))
        if failed_at:
            raise _not_definite(what, failed_at - 1)
        solve, log_det = lambda b: la.cho_solve((root, False), b), 2 * np.log(root.diagonal()).sum()
    # Rounding can let a singular matrix through; one solve then blows up along its null space.
    scale = np.sqrt(matrix.diagonal())
    probe = np.random.default_rng(0).uniform(0.5, 1.5, len(scale))
    growth = np.abs(scale * solve(scale * probe))
    if growth.max() > _SINGULAR_GROWTH:
        raise _not_definite(what, int(growth.argmax()))
    return float(log_det)


def _not_definite(what: str, row: int) -> ModelError:
    return ModelError(
        f"{what} is not positive definite: the fault shows at row {row}. "
        "An intrinsic GMRF must state its rank="
    )


def _sparse_pseudo_determinant(matrix: Matrix, rank: int, what: str) -> float:
    """With the entries S pinned the rest R is definite, and the answer is det(Q_RR) det(NᵀN).

    N is the basis of the null space that is the identity on S.
    """
    from epgraph.linalg.cholesky import NotPositiveDefinite, cholesky

    n, scale = matrix.shape[0], matrix.diagonal().max()
    wrong_rank = ModelError(f"{what} is not positive semi-definite with the stated rank {rank}")
    try:
        shifted = cholesky(sp.csr_array(matrix + _SHIFT * scale * sp.eye_array(n)))
        basis = np.random.default_rng(0).standard_normal((n, n - rank))
        for _ in range(3):  # inverse iteration, which the tiny shift makes converge at once
            basis = la.qr(shifted.solve(basis), mode="economic")[0]
        pinned = la.qr(basis.T, mode="r", pivoting=True)[1][: n - rank]
        rest = np.setdiff1d(np.arange(n), pinned)
        block = sp.csr_array(matrix[rest][:, rest])
        null = np.zeros((n, n - rank))
        null[pinned] = np.eye(n - rank)
        null[rest] = -cholesky(block).solve(matrix[rest][:, pinned].toarray())
    except NotPositiveDefinite:
        raise wrong_rank from None
    if np.abs(matrix @ null).max() > 1e-8 * scale * np.abs(null).max():  # half the digits
        raise wrong_rank
    return _log_determinant(block, what) + float(np.linalg.slogdet(null.T @ null)[1])
