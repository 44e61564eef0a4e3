"""Gaussian sites by the hundred thousand, each on a few numbers.

LAPACK spends most of its time on such a matrix in being called, so their algebra is a kernel.
"""

import math
from typing import Any

import numpy as np

from epgraph.arrays import LOG_2PI, Array
from epgraph.compiling.kernels import kernel
from epgraph.families.gaussian import GaussianMoments, GaussianNatural, MultivariateGaussian
from epgraph.sites.base import FLAT
from epgraph.sites.vector import VectorSites

_ROUNDING = 1e-12  # of a diagonal entry: a matrix that is this near to definite is not negative
_WELL_APART = 1e12  # a variance over its pivot; above it the entry may be a function of the others


class NarrowSites(VectorSites):
    def __init__(self, factor: Any) -> None:
        super().__init__(factor)
        self.family = _SmallGaussian(self.width)

    def base(
        self, members: Array, cavity: GaussianNatural, marginal: GaussianMoments
    ) -> GaussianMoments:
        base = self.family.to_mean(cavity)
        precision = self.family.to_natural(marginal).precision
        # The trace bounds how much wider than the marginal a cavity is in any direction.
        usual = np.einsum("nij,nij->n", precision, base.cov) < 1 / FLAT
        usual &= np.einsum("nii,nii->n", precision, marginal.cov) < _WELL_APART
        if len(odd := np.flatnonzero(~usual)):
            base = base.copy()
            base[odd] = super().base(members[odd], cavity[odd], marginal[odd])
        return base


class _SmallGaussian(MultivariateGaussian):
    def to_natural(self, moments: GaussianMoments) -> GaussianNatural:
        return GaussianNatural(*_inverted(moments.cov, moments.mean))

    def to_mean(self, natural: GaussianNatural) -> GaussianMoments:
        return GaussianMoments.of(*_inverted(natural.precision, natural.shift)[::-1])

    def is_proper(self, natural: GaussianNatural) -> Array:
        return np.isfinite(_whiteners(_plain(natural.precision), 0.0)[:, 0, 0])

    def is_negative(self, natural: GaussianNatural) -> Array:
        failed = np.isnan(_whiteners(_plain(natural.precision), _ROUNDING)[:, 0, 0])
        return failed & ~np.isnan(natural.precision[:, 0, 0])

    def log_density(self, moments: GaussianMoments, x: Array) -> Array:
        whiten = _whiteners(_plain(moments.cov), 0.0)
        z = np.einsum("nij,nj->ni", whiten, x - moments.mean)
        return (np.log(np.einsum("nii->ni", whiten)) - 0.5 * (z**2 + LOG_2PI)).sum(axis=1)


def _plain(array: Array) -> Array:
    return np.require(array, float, ["C", "W"])


def _inverted(matrices: Array, vectors: Array) -> tuple[Array, Array]:
    whiten = _whiteners(_plain(matrices), 0.0)
    inverses = _squares(whiten)
    return inverses, np.einsum("nij,nj->ni", inverses, vectors)


@kernel
def _whiteners(matrices: Array, slack: float) -> Array:
    """The inverse of each lower Cholesky factor, or NaN. Diagonals grow by the share `slack`."""
    count, size = matrices.shape[:2]
    out, row = np.zeros((count, size, size)), np.empty(size)
    for n in range(count):
        for i in range(size):
            pivot = matrices[n, i, i] * (1 + slack) + slack * 1e-280
            for j in range(i):
                total = 0.0
                for k in range(j + 1):
                    total += out[n, j, k] * matrices[n, i, k]
                row[j], pivot = total, pivot - total * total
            if not 0 < pivot < np.inf:
                out[n] = np.nan
                break
            out[n, i, i] = scale = 1 / math.sqrt(pivot)
            for j in range(i):
                for k in range(j + 1):
                    out[n, i, k] -= scale * row[j] * out[n, j, k]
    return out


@kernel
def _squares(lower: Array) -> Array:
    """Wᵀ W for each lower triangular W."""
    count, size = lower.shape[:2]
    out = np.empty((count, size, size))
    for n in range(count):
        for i in range(size):
            for j in range(i + 1):
                total = 0.0
                for k in range(i, size):
                    total += lower[n, k, i] * lower[n, k, j]
                out[n, i, j] = out[n, j, i] = total
    return out
