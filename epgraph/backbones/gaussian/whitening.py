"""Coordinates in which a graph's Gaussian terms are a standard Gaussian.

A covariance enters by its root, and is never inverted, so a singular kernel just has fewer
coordinates. The other terms are a least-squares problem. Where its normal equations would lose
digits it is solved by QR, with rows sorted and columns pivoted, which is accurate whatever the
rows' scales (Cox and Higham, 1998).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from epgraph.arrays import LOG_2PI, Array, Matrix, dense
from epgraph.errors import ModelError
from epgraph.factors.noise import GaussianTerm
from epgraph.graph import Layout
from epgraph.graph.view import picking, scale_rows

WELL_CONDITIONED = 1e-5
"""Normal equations are trusted if, scaled to a unit diagonal, 1 / condition is above this."""


@dataclass
class Whitened:
    """x = origin + basis @ z, and the terms' density in z is exp(log_height − |z[:rank]|² / 2).

    The terms are flat in the remaining coordinates.
    """

    origin: Array
    basis: Matrix
    rank: int
    log_height: float


def whiten(layout: Layout, terms: Sequence[GaussianTerm]) -> Whitened:
    """Raises `ModelError` if the terms contradict each other."""
    frame, rest = _by_roots(layout, terms)
    if not rest:
        return frame
    size = frame.basis.shape[1]
    rows, misses = [np.eye(frame.rank, size)], [np.zeros(frame.rank)]
    exact = []
    for term in rest:
        matrix = layout.matrix(term.residual)
        miss, matrix = matrix @ frame.origin + term.residual.offset, matrix @ frame.basis
        whitener, fixed = _operators(term)
        rows.append(dense(whitener @ matrix))
        misses.append(whitener @ miss)
        frame.log_height += term.log_constant
        if fixed.shape[0]:
            exact.append((term, dense(fixed @ matrix), fixed @ miss))
    design, miss = np.vstack(rows), np.concatenate(misses)
    if exact:
        point, free, log_volume = _constrained(exact)
        frame.origin, frame.basis = frame.origin + frame.basis @ point, frame.basis @ free
        design, miss = design @ free, miss + design @ point
        frame.log_height -= log_volume
    return _by_least_squares(frame, design, miss)


def _by_roots(layout: Layout, terms: Sequence[GaussianTerm]) -> tuple[Whitened, list[GaussianTerm]]:
    """Write x[entries] = mean + root @ z for each covariance on entries that have none yet."""
    origin, free = np.zeros(layout.size), np.ones(layout.size, dtype=bool)
    roots, rest = [], []
    for term in terms:
        entries = _picked(layout, term) if term.noise.by_covariance else None
        if entries is None or not free[entries].all():
            rest.append(term)
            continue
        free[entries], origin[entries] = False, -term.residual.offset
        roots += [(row, term.noise.root) for row in entries.reshape(term.residual.shape)]
    if not roots:
        return Whitened(origin, sp.eye_array(layout.size, format="csr"), 0, 0.0), rest
    rank = sum(root.shape[1] for _, root in roots)
    basis, column = np.zeros((layout.size, rank + free.sum())), 0
    for entries, root in roots:
        basis[entries, column : column + root.shape[1]] = root
        column += root.shape[1]
    basis[free, np.arange(rank, basis.shape[1])] = 1.0
    return Whitened(origin, basis, rank, -0.5 * rank * LOG_2PI), rest


def _picked(layout: Layout, term: GaussianTerm) -> Array | None:
    matrix = sp.csr_array(layout.matrix(term.residual))
    picks = (np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all()
    return matrix.indices if picks and len(np.unique(matrix.indices)) == matrix.nnz else None


def _operators(term: GaussianTerm) -> tuple[Matrix, Matrix]:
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
    if term.residual.shape[0] == 1:
        return whitener, fixed
    each = sp.eye_array(term.residual.shape[0])
    return sp.kron(each, whitener, format="csr"), sp.kron(each, fixed, format="csr")


def _constrained(exact: list[tuple[GaussianTerm, Array, Array]]) -> tuple[Array, Array, float]:
    """Solve C z + c = 0: one solution, a basis of the rest, and the log Jacobian of the delta."""
    matrix, miss = np.vstack([c for _, c, _ in exact]), np.concatenate([c for _, _, c in exact])
    left, values, right = la.svd(matrix)
    rank = int((values > 1e-12 * values[:1].sum()).sum())
    point = -right[:rank].T @ (left[:, :rank].T @ miss / values[:rank])
    if np.abs(matrix @ point + miss).max() > 1e-7 * max(np.abs(miss).max(), 1.0):
        labels = ", ".join(term.factor.label for term, _, _ in exact)
        raise ModelError(f"the singular covariances of {labels} demand what cannot hold at once")
    return point, right[rank:].T, float(np.log(values[:rank]).sum())


def _by_least_squares(frame: Whitened, design: Array, miss: Array) -> Whitened:
    """Whiten exp(−|design @ z + miss|² / 2)."""
    size = design.shape[1]
    upper = trusted_cholesky(design.T @ design)
    if upper is not None:
        rank, change = size, la.solve_triangular(upper, np.eye(size))
        best = -change @ (miss @ design @ change)
        best -= change @ ((design @ best + miss) @ design @ change)
        left_over = design @ best + miss
    else:
        order = np.argsort(-np.abs(design).max(axis=1, initial=0.0))
        q, upper, pivots = la.qr(design[order], mode="economic", pivoting=True)
        rank = _structural_rank(design)
        square = np.eye(size)
        square[:rank] = upper[:rank]
        upper, change = square, np.empty((size, size))
        change[pivots] = la.solve_triangular(square, np.eye(size))
        best, left_over = np.zeros(size), miss
        for _ in range(2):
            best[pivots[:rank]] -= la.solve_triangular(
                square[:rank, :rank], left_over[order] @ q[:, :rank]
            )
            left_over = design @ best + miss
        # What rounding leaves of the fitted part is no part of the misfit.
        left_over = left_over[order] - q[:, :rank] @ (left_over[order] @ q[:, :rank])
    log_height = frame.log_height - 0.5 * left_over @ left_over
    log_height -= np.log(np.abs(upper.diagonal())).sum()
    return Whitened(frame.origin + frame.basis @ best, frame.basis @ change, rank, log_height)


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
