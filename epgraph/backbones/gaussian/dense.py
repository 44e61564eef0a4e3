"""The dense backbone: one joint Gaussian, for regressions, Gaussian processes and small graphs.

The Gaussian terms are whitened once. Each refresh then factorises I + Bᵀ τ B, which is well
conditioned whatever the prior, and is only as large as the prior's rank.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import scipy.linalg as la

from epgraph.arrays import LOG_2PI, Array, Matrix, dense
from epgraph.backbones.base import Patch
from epgraph.backbones.gaussian.base import GaussianBackbone, dense_bytes
from epgraph.backbones.gaussian.local import LocalGaussian, Visit
from epgraph.compiling.kernels import single_threaded_blas
from epgraph.errors import Improper
from epgraph.factors.noise import GaussianTerm
from epgraph.families import GaussianMoments, GaussianNatural
from epgraph.graph import Layout
from epgraph.limits import require_memory
from epgraph.posterior.beliefs.dense import DenseBelief
from epgraph.sites.base import GaussianSites
from epgraph.structure.conditioning import trusted_cholesky, whiten

_MID_SIZED = 1e6, 1e9  # flops: below, BLAS uses one thread anyway; above, its threads pay
_SAFE_TRACE = 1e8  # bounds the condition number, so that Cholesky keeps half of the digits
_WORST_CONDITION = 1e-9  # 1 / condition below which QR, which does not square it, takes over
_ZERO_PIVOT = 1e-13  # of its column's norm: rounding, so the direction is flat


class _Triangular(DenseBelief):
    """The backbone's own Gaussian. Its root is upper triangular, which halves a product's cost."""

    def _times_root(self, matrix: Matrix) -> Array:
        if not self.root.size:
            return matrix @ self.root
        return la.blas.dtrmm(1.0, self.root, dense(matrix).T, trans_a=True).T


class DenseBackbone(GaussianBackbone):
    name = "dense"
    threaded_blas = True
    joint: DenseBelief

    def __init__(
        self, layout: Layout, terms: Sequence[GaussianTerm], groups: Sequence[GaussianSites]
    ) -> None:
        require_memory(
            dense_bytes(layout, terms, groups),
            f"a dense Gaussian on {layout.size:,} numbers ({', '.join(list(layout.slices)[:4])})",
            "use a sparse prior (GMRF, LinearDynamics) and sparse views, or Shards",
        )
        super().__init__(layout, terms, groups)
        self._frame = frame = whiten(layout.size, [term.on(layout) for term in terms])
        views = [(layout.matrix(group.view), group.view.offset) for group in groups]
        self.matrices = [dense(matrix @ frame.basis) for matrix, _ in views]
        self.offsets = [matrix @ frame.origin + offset for matrix, offset in views]
        self._prior = (np.arange(frame.basis.shape[1]) < frame.rank).astype(float)

    def _threads(self) -> AbstractContextManager[Any]:
        """NumPy and SciPy each have a pool of BLAS threads. On mid-sized work they only fight."""
        work = sum(len(matrix) for matrix in self.matrices) * len(self._prior) ** 2
        return single_threaded_blas() if _MID_SIZED[0] < work < _MID_SIZED[1] else nullcontext()

    def refresh(self, sites: list[GaussianNatural]) -> None:
        with self._threads():
            super().refresh(sites)

    def marginal(self, patch: Patch) -> GaussianMoments:
        if self.visit or patch.group in self._marginals:
            return super().marginal(patch)
        with self._threads():
            return super().marginal(patch)

    def _solve(self, sites: list[GaussianNatural]) -> tuple[DenseBelief, float]:
        size = len(self._prior)
        upper = self._factor(sites)
        root = la.lapack.dtrtri(upper)[0] if size else upper
        mean = np.zeros(size)
        for _ in range(2):  # the second round corrects the first's rounding
            gradients = (self.site_gradient(k, site, mean) for k, site in enumerate(sites))
            mean = mean + root @ (sum(gradients, -self._prior * mean) @ root)
        log_volume = 0.5 * size * LOG_2PI - np.log(np.abs(upper.diagonal())).sum()
        log_density = self._frame.log_scale - 0.5 * self._prior @ mean**2
        return _Triangular(self.layout, mean, root), float(log_density + log_volume)

    def _factor(self, sites: list[GaussianNatural]) -> Array:
        """R with Rᵀ R the precision of z."""
        precision = np.diag(self._prior)
        adding, taking = [], []
        for matrix, site in zip(self.matrices, sites, strict=True):
            weights, rows = _as_scalar_sites(matrix, site.precision)
            if not np.isfinite(weights).all():
                raise Improper("a site")
            rows = np.sqrt(np.abs(weights))[:, None] * rows
            negative = weights < 0
            adding.append(rows[~negative] if negative.any() else rows)
            taking.append(rows[negative])
            precision += adding[-1].T @ adding[-1]
            if negative.any():
                precision -= taking[-1].T @ taking[-1]
        # With eigenvalues between 1 and the trace, the condition number needs no estimate.
        if self._prior.all() and not any(map(len, taking)) and 0 < precision.trace() < _SAFE_TRACE:
            return la.cholesky(precision, check_finite=False)
        upper = trusted_cholesky(precision, _WORST_CONDITION)
        return self._factor_by_qr(adding, taking) if upper is None else upper

    def _factor_by_qr(self, adding: list[Array], taking: list[Array]) -> Array:
        size = len(self._prior)
        rows = np.vstack([np.diag(self._prior), *adding])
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
        return Improper(
            f"'{self.layout.describe(int(np.abs(self._frame.basis @ direction).argmax()))}'"
        )

    def belief(self) -> DenseBelief:
        origin, basis = self._frame.origin, self._frame.basis
        return DenseBelief(self.layout, origin + basis @ self.joint.mean, basis @ self.joint.root)

    def _visits(self, schedule: str) -> Iterator[Visit]:
        local = LocalGaussian(self.joint.mean, self.joint.root)
        for k, group in enumerate(self.groups):
            for site in range(group.count):
                yield self._visit_to(k, site, local)
        self.catch_up()


def _as_scalar_sites(matrix: Array, precision: Array) -> tuple[Array, Array]:
    """A site on a vector is a scalar site along each of its eigenvectors."""
    if precision.ndim == 1:
        return precision, matrix
    weights, vectors = np.linalg.eigh(precision)
    rows = vectors.swapaxes(1, 2) @ matrix.reshape(*weights.shape, -1)
    return weights.reshape(-1), rows.reshape(matrix.shape)
