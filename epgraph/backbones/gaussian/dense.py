"""The dense backbone: one joint Gaussian, for regressions, Gaussian processes and small graphs.

The Gaussian terms are whitened once. Each refresh then factorises I + Bᵀ τ B, which is well
conditioned whatever the prior, and is only as large as the prior's rank.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from epgraph.arrays import LOG_2PI, Array, Matrix, dense, variances
from epgraph.backbones.base import Changes
from epgraph.backbones.gaussian.base import GaussianBackbone, dense_bytes, site_gradient
from epgraph.backbones.gaussian.local import LocalGaussian, Visit
from epgraph.compiling.kernels import blas_threads_pay, single_threaded_blas
from epgraph.errors import Improper
from epgraph.factors.noise import GaussianTerm
from epgraph.families import GaussianMoments, GaussianNatural
from epgraph.graph import Layout, View
from epgraph.limits import require_memory
from epgraph.linalg.tall import normal_equations, projected
from epgraph.posterior.beliefs.dense import DenseBelief
from epgraph.sites.base import GaussianSites
from epgraph.structure.conditioning import trusted_cholesky, whiten

_SAFE_TRACE = 1e8  # bounds the condition number, so that Cholesky keeps half of the digits
_WORST_CONDITION = 1e-9  # 1 / condition below which QR, which does not square it, takes over
_ZERO_PIVOT = 1e-13  # of its column's norm: rounding, so the direction is flat
_SAFE_GROWTH = 1e5  # of rounding errors in the mean, which then stay below 1e-10 sd


class DenseBackbone(GaussianBackbone):
    """x = origin + basis @ z, where the terms give z mean 0 and the diagonal precision `_prior`."""

    name = "dense"
    joint: DenseBelief
    """Over z, with an upper triangular root."""

    def __init__(
        self, layout: Layout, terms: Sequence[GaussianTerm], groups: Sequence[GaussianSites]
    ) -> None:
        require_memory(
            dense_bytes(layout, terms, groups),
            f"a dense Gaussian on {layout.size:,} numbers ({', '.join(list(layout.slices)[:4])})",
            "use a sparse prior (GMRF, LinearDynamics) and sparse views, or Shards",
        )
        super().__init__(layout, terms, groups)
        self._unchanged: set[int] = set()
        self._sums: list[tuple[Array, Array]] = []
        self.threaded_blas = blas_threads_pay(layout.size)
        with self._threads():
            self._prepare()

    def _prepare(self) -> None:
        layout = self.layout
        self._frame = frame = whiten(layout.size, [term.on(layout) for term in self.terms])
        size = frame.basis.shape[1]
        self._unit = np.ones(size)
        """The prior sd of each entry of z, or 1 where it is flat."""
        basis = frame.basis
        if size == layout.size == (basis != 0).sum() == np.count_nonzero(basis.diagonal()):
            # Independent priors need no whitening, which spares a copy of the design matrix.
            self._unit, basis = np.abs(basis.diagonal()), None
            frame.basis = sp.eye_array(size, format="csr")
            frame.log_scale -= np.log(self._unit).sum()
        self._prior = (np.arange(size) < frame.rank) / self._unit**2
        views = [(_matrix(layout, group.view), group.view.offset) for group in self.groups]
        self.matrices = [
            np.ascontiguousarray(dense(m if basis is None else m @ basis)) for m, _ in views
        ]
        self.offsets = [m @ frame.origin + c if frame.origin.any() else c for m, c in views]
        self.threaded_blas = blas_threads_pay(size)

    def _threads(self) -> AbstractContextManager[Any]:
        return nullcontext() if self.threaded_blas else single_threaded_blas()

    def refresh(self, sites: list[GaussianNatural]) -> None:
        with self._threads():
            super().refresh(sites)

    def update(self, changes: Changes[GaussianNatural]) -> None:
        """The rows of a group whose sites stay as they are are not read again."""
        self._unchanged = set(range(len(self.groups))) - {patch.group for patch, _ in changes}
        try:
            super().update(changes)
        finally:
            self._unchanged = set()

    def _moments(self, group: int) -> GaussianMoments:
        with self._threads():
            if self.groups[group].width > 1:
                return super()._moments(group)
            mean, var = projected(self.matrices[group], self.joint.mean, self.joint.root)
        mean += self.offsets[group]
        return self.groups[group].moments(mean, var[:, None, None])

    def _solve(self, sites: list[GaussianNatural]) -> tuple[DenseBelief, float]:
        size = len(self._prior)
        groups = zip(self.matrices, self.offsets, sites, strict=True)
        scalar = [
            _as_scalar_sites(m, site.precision, site_gradient(site, c) if c.any() else site.shift)
            for m, c, site in groups
        ]
        if not all(np.isfinite(weights).all() for _, weights, _ in scalar):
            raise Improper("a site")
        kept = self._unchanged if self._sums else ()
        sums = [self._sums[k] if k in kept else normal_equations(*s) for k, s in enumerate(scalar)]
        precision = sum((gram for gram, _ in sums), np.diag(self._prior))
        gradient = sum((total for _, total in sums), np.zeros(size))
        upper = self._factor(precision, scalar)
        self._sums = sums if len(sums) > 1 and not self.threaded_blas else []  # spares memory
        root = np.ascontiguousarray(la.lapack.dtrtri(upper)[0] if size else upper)
        mean = _times_square(root, gradient)
        # Scaled to a unit diagonal, the covariance's trace bounds the precision's condition.
        scales = np.abs(precision.diagonal())
        growth = (scales * np.einsum("ij,ij->i", root, root)).sum() * (scales * mean**2).sum()
        if not growth < _SAFE_GROWTH**2 or any((w < 0).any() for _, w, _ in scalar):
            with single_threaded_blas():
                gradients = [self.site_gradient(k, site, mean) for k, site in enumerate(sites)]
            mean = mean + _times_square(root, sum(gradients, -self._prior * mean))
        log_volume = 0.5 * size * LOG_2PI - np.log(np.abs(upper.diagonal())).sum()
        log_density = self._frame.log_scale - 0.5 * self._prior @ mean**2
        return DenseBelief(self.layout, mean, root), float(log_density + log_volume)

    def _factor(self, precision: Array, sites: list[tuple[Array, Array, Array]]) -> Array:
        """R with Rᵀ R the precision of z."""
        # With eigenvalues between 1 and the trace, the condition number needs no estimate.
        trace = (precision.diagonal() * self._unit**2).sum()
        if (
            self._prior.all()
            and 0 < trace < _SAFE_TRACE
            and all((w >= 0).all() for _, w, _ in sites)
        ):
            return la.cholesky(precision.T, check_finite=False)
        if (upper := trusted_cholesky(precision, _WORST_CONDITION)) is not None:
            return upper
        rows = [(np.sqrt(np.abs(w))[:, None] * m * self._unit, w < 0) for m, w, _ in sites]
        adding, taking = (
            [r[~negative] for r, negative in rows],
            [r[negative] for r, negative in rows],
        )
        return self._factor_by_qr(adding, taking) / self._unit

    def _factor_by_qr(self, adding: list[Array], taking: list[Array]) -> Array:
        """The same for z in its `_unit`s."""
        size = len(self._prior)
        rows = np.vstack([np.diag(np.sign(self._prior)), *adding])
        upper = la.qr(rows[np.argsort(-np.abs(rows).max(axis=1))], mode="r")[0][:size]
        flat = (self._prior == 0) & (
            np.abs(upper.diagonal()) <= _ZERO_PIVOT * la.norm(rows, axis=0)
        )
        if flat.any():
            raise self._improper(upper.T @ upper, int(flat.argmax()))
        taken = la.solve_triangular(upper, np.vstack([rows[:0], *taking]).T, trans="T")
        middle, failed = la.lapack.dpotrf(np.eye(size) - taken @ taken.T)
        if failed:
            raise self._improper(upper.T @ upper, failed - 1)
        return middle @ upper

    def _improper(self, precision: Array, column: int) -> Improper:
        """Names the entry that moves most along the direction that this pivot found."""
        direction = np.zeros(len(precision))
        direction[column] = 1.0
        if column:
            direction[:column] = -la.lstsq(precision[:column, :column], precision[:column, column])[
                0
            ]
        moved = np.abs(self._frame.basis @ (self._unit * direction))
        return Improper(f"'{self.layout.describe(int(moved.argmax()))}'")

    def belief(self) -> DenseBelief:
        origin, basis, root = self._frame.origin, self._frame.basis, self.joint.root
        with self._threads():
            if sp.issparse(basis) or not root.size:
                root = basis @ root
            else:
                root = la.blas.dtrmm(1.0, root.T, basis.T, lower=1).T
            return DenseBelief(self.layout, origin + basis @ self.joint.mean, root)

    def _visits(self, schedule: str) -> Iterator[Visit]:
        local = LocalGaussian(self.joint.mean, self.joint.root)
        for k, group in enumerate(self.groups):
            for site in range(group.count):
                yield self._visit_to(k, site, local)
        self.catch_up()


def _matrix(layout: Layout, view: View) -> Matrix:
    """`layout.matrix`, without taking a dense design through a sparse format."""
    if len(layout.slices) == 1 or all(map(sp.issparse, view.terms.values())):
        return layout.matrix(view)
    matrix = np.zeros((view.size, layout.size))
    for variable, term in view.terms.items():
        matrix[:, layout.slices[variable.name]] = dense(term)
    return matrix


def _times_square(root: Array, vector: Array) -> Array:
    """R Rᵀ times a vector, for an upper triangular R."""
    if not len(vector):
        return vector
    return la.blas.dtrmv(root.T, la.blas.dtrmv(root.T, vector, lower=1), lower=1, trans=1)


def _as_scalar_sites(matrix: Array, precision: Array, pull: Array) -> tuple[Array, Array, Array]:
    """Rows, precisions and gradients: a site on a vector is one along each eigenvector."""
    if precision.ndim == 1:
        return matrix, precision, pull
    # At a unit diagonal, so that entries on small scales are not lost beside those on large ones.
    scale = np.sqrt(np.abs(variances(precision)))
    scale = np.where(scale > 0, scale, 1.0)[:, :, None]
    weights, vectors = np.linalg.eigh(precision / scale / scale.mT)
    rows = (scale * vectors).mT @ matrix.reshape(*weights.shape, -1)
    pull = np.einsum("nij,ni->nj", vectors / scale, pull.reshape(weights.shape))
    return rows.reshape(matrix.shape), weights.reshape(-1), pull.reshape(-1)
