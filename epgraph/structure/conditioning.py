"""Coordinates in which a graph's Gaussian terms are a standard Gaussian.

A covariance enters by its root, and is never inverted, so a singular kernel just has fewer
coordinates. The other terms are a least-squares problem. Where its normal equations would lose
digits it is solved by QR, with rows sorted and columns pivoted, which is accurate whatever the
rows' scales (Cox and Higham, 1998).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from epgraph.arrays import LOG_2PI, Array, Matrix, dense
from epgraph.errors import ModelError
from epgraph.factors.noise import LinearTerm
from epgraph.graph.view import compact, picking, scale_rows

WELL_CONDITIONED = 1e-5
"""Normal equations are trusted if, scaled to a unit diagonal, 1 / condition is above this."""
_CANCELLED = 1e-13  # a sum below this share of its terms' sizes is their rounding error


@dataclass
class Whitened:
    """x = origin + basis @ z, and the terms' density in z is exp(log_scale − |z[:rank]|² / 2).

    The terms are flat in the remaining coordinates.
    """

    origin: Array
    basis: Matrix
    rank: int
    log_scale: float


@dataclass(frozen=True)
class Prior:
    """Terms that each give some entries a mean and a covariance, and together cover them all."""

    mean: Array
    cov: Array
    terms: Sequence[LinearTerm]

    @classmethod
    def of(cls, size: int, terms: Sequence[LinearTerm]) -> Self | None:
        """None if the terms are not of that kind."""
        picks = [entries for term in terms if (entries := _picked(term)) is not None]
        if len(picks) < len(terms) or not all(
            noise.by_covariance or (noise.is_diagonal and noise.rank == noise.size)
            for *_, noise in terms
        ):
            return None
        order = np.concatenate(picks)
        if not np.array_equal(np.sort(order), np.arange(size)):
            return None
        blocks = [block for term in terms for block in [_covariance(term)] * term.draws]
        cov = blocks[0] if len(blocks) == 1 else la.block_diag(*blocks)
        places = np.argsort(order)
        mean = -np.concatenate([term.offset for term in terms])[places]
        return cls(mean, _block(cov, places), terms)

    def cov_of(self, matrix: Matrix) -> Array:
        """The covariance of `matrix @ x`, for a CSR matrix. It may be `cov` itself."""
        if (np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all():
            return _block(self.cov, matrix.indices)
        matrix = compact(dense(matrix))
        return np.ascontiguousarray(matrix @ (matrix @ self.cov).T)

    def root(self) -> Array:
        return dense(whiten(len(self.mean), self.terms).basis)


def _covariance(term: LinearTerm) -> Array:
    given = term.noise.given
    return given if given.ndim == 2 else np.diag(given if term.noise.by_covariance else 1 / given)


def _block(cov: Array, entries: Array) -> Array:
    return cov if np.array_equal(entries, np.arange(len(cov))) else cov[np.ix_(entries, entries)]


def whiten(size: int, terms: Sequence[LinearTerm]) -> Whitened:
    """The product of terms on `size` numbers; `ModelError` if they contradict each other."""
    frame, rest = _by_roots(size, terms)
    if not rest:
        return frame
    rows, residuals = [np.eye(frame.rank, frame.basis.shape[1])], [np.zeros(frame.rank)]
    exact = []
    for term in rest:
        residual, matrix = term.matrix @ frame.origin + term.offset, term.matrix @ frame.basis
        whitener, fixed = _operators(term)
        rows.append(dense(whitener @ matrix))
        residuals.append(whitener @ residual)
        frame.log_scale += term.draws * term.noise.log_constant
        if fixed.shape[0]:
            exact.append((term, _without_residue(fixed, matrix), fixed @ residual))
    design, residual = np.vstack(rows), np.concatenate(residuals)
    if exact:
        point, free, log_volume = _constrained(exact)
        frame.origin, frame.basis = frame.origin + frame.basis @ point, frame.basis @ free
        design, residual = design @ free, residual + design @ point
        frame.log_scale -= log_volume
    return _by_least_squares(frame, design, residual)


def _by_roots(size: int, terms: Sequence[LinearTerm]) -> tuple[Whitened, list[LinearTerm]]:
    """Write x[entries] = mean + root @ z for each covariance on entries that have none yet."""
    origin, free = np.zeros(size), np.ones(size, dtype=bool)
    roots, rest = [], []
    for term in terms:
        entries = _picked(term) if term.noise.by_covariance else None
        if entries is None or not free[entries].all():
            rest.append(term)
            continue
        free[entries], origin[entries] = False, -term.offset
        roots += [(row, term.noise.root) for row in entries.reshape(term.draws, -1)]
    if not roots:
        return Whitened(origin, sp.eye_array(size, format="csr"), 0, 0.0), rest
    rank = sum(root.shape[1] for _, root in roots)
    basis, column = np.zeros((size, rank + free.sum())), 0
    for entries, root in roots:
        basis[entries, column : column + root.shape[1]] = root
        column += root.shape[1]
    basis[free, np.arange(rank, basis.shape[1])] = 1.0
    return Whitened(origin, basis, rank, -0.5 * rank * LOG_2PI), rest


def _picked(term: LinearTerm) -> Array | None:
    matrix = sp.csr_array(term.matrix)
    picks = (np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all()
    return matrix.indices if picks and len(np.unique(matrix.indices)) == matrix.nnz else None


def _operators(term: LinearTerm) -> tuple[Matrix, Matrix]:
    """Matrices that take the flat residual to its standard Gaussian part, and to its fixed part."""
    noise, n = term.noise, term.noise.size
    if noise.is_diagonal:
        noisy = noise.given > 0
        scale = noise.given[noisy] ** (-0.5 if noise.by_covariance else 0.5)
        whitener = scale_rows(scale, picking(np.flatnonzero(noisy), n))
        fixed = picking(np.flatnonzero(~noisy & noise.by_covariance), n)
    else:
        whitener = noise.whitener
        fixed = la.qr(noise.root)[0][:, noise.rank :].T if noise.is_singular else np.empty((0, n))
    if term.draws == 1:
        return whitener, fixed
    each = sp.eye_array(term.draws)
    return sp.kron(each, whitener, format="csr"), sp.kron(each, fixed, format="csr")


def _without_residue(fixed: Matrix, matrix: Matrix) -> Array:
    """Their product, with zero for what cancels: a constraint that holds already adds nothing."""
    product = dense(fixed @ matrix)
    return np.where(np.abs(product) > _CANCELLED * dense(abs(fixed) @ abs(matrix)), product, 0.0)


def _constrained(exact: list[tuple[LinearTerm, Array, Array]]) -> tuple[Array, Array, float]:
    """Solve C z + c = 0: one solution, a basis of the rest, and the log Jacobian of the delta."""
    matrix, residual = np.vstack([c for _, c, _ in exact]), np.concatenate([c for _, _, c in exact])
    left, values, right = la.svd(matrix)
    rank = int((values > 1e-12 * values[:1].sum()).sum())
    point = -right[:rank].T @ (left[:, :rank].T @ residual / values[:rank])
    if np.abs(matrix @ point + residual).max() > 1e-7 * max(np.abs(residual).max(), 1.0):
        labels = ", ".join(term.label for term, _, _ in exact)
        raise ModelError(f"the singular covariances of {labels} demand what cannot hold at once")
    return point, right[rank:].T, float(np.log(values[:rank]).sum())


def _by_least_squares(frame: Whitened, design: Array, residual: Array) -> Whitened:
    """Whiten exp(−|design @ z + residual|² / 2)."""
    size = design.shape[1]
    upper = trusted_cholesky(design.T @ design)
    if upper is not None:
        rank, change = size, la.solve_triangular(upper, np.eye(size))
        best = -change @ (residual @ design @ change)
        best -= change @ ((design @ best + residual) @ design @ change)
        misfit = design @ best + residual
    else:
        order = np.argsort(-np.abs(design).max(axis=1, initial=0.0))
        q, upper, pivots = la.qr(design[order], mode="economic", pivoting=True)
        rank = _structural_rank(design)
        square = np.eye(size)
        square[:rank] = upper[:rank]
        upper, change = square, np.empty((size, size))
        change[pivots] = la.solve_triangular(square, np.eye(size))
        best, misfit = np.zeros(size), residual
        for _ in range(2):
            best[pivots[:rank]] -= la.solve_triangular(
                square[:rank, :rank], misfit[order] @ q[:, :rank]
            )
            misfit = design @ best + residual
        # What rounding leaves of the fitted part is no part of the misfit.
        misfit = misfit[order] - q[:, :rank] @ (misfit[order] @ q[:, :rank])
    log_scale = frame.log_scale - 0.5 * misfit @ misfit
    log_scale -= np.log(np.abs(upper.diagonal())).sum()
    return Whitened(frame.origin + frame.basis @ best, frame.basis @ change, rank, log_scale)


def _structural_rank(design: Array) -> int:
    """The rank with every row and column at one scale: a weak prior counts as any other."""
    for axis in (1, 0, 1):
        scale = np.abs(design).max(axis=axis, keepdims=True, initial=0.0)
        design = design / np.where(scale > 0, scale, 1.0)
    if not design.size:
        return 0
    pivots = np.abs(la.qr(design, mode="r", pivoting=True)[0].diagonal())
    return int((pivots > 1e-13 * pivots[0]).sum())


def trusted_cholesky(gram: Array, condition: float = WELL_CONDITIONED) -> Array | None:
    """The upper Cholesky factor, unless the matrix is too ill-conditioned to keep its digits."""
    if not len(gram):
        return gram
    upper, failed = la.lapack.dpotrf(gram)
    if failed or not np.isfinite(upper.diagonal()).all():
        return None
    scale = np.sqrt(gram.diagonal())
    inverse_condition, _ = la.lapack.dpocon(upper / scale, 1.0)
    return upper if inverse_condition > condition else None
