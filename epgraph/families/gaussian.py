"""Gaussian messages, on scalars and on vectors."""

from typing import Self

import numpy as np

from epgraph.arrays import LOG_2PI, Array
from epgraph.compiling.kernels import kernel
from epgraph.families.family import Family, Parameters, per_member

# A gap in the means below this share of their size is rounding, not disagreement.
_ROUNDING = 8 * np.finfo(float).eps


class GaussianNatural(Parameters):
    """The message exp(shift·x − x·precision·x / 2). The precision may be negative."""

    @property
    def precision(self) -> Array:
        return self.parts[0]

    @property
    def shift(self) -> Array:
        return self.parts[1]


class GaussianMoments(Parameters):
    """E[1], E[x − origin] and E[(x − origin)²], beside the origin.

    These combine exactly as E[x] and E[x²] would, but a large mean costs no digits. The weight
    E[1] is 1 for a distribution and 0 for the difference of two.
    """

    @classmethod
    def of(cls, mean: Array, spread: Array) -> Self:
        """The moments of distributions with this mean, and this variance or covariance."""
        return cls(mean, np.broadcast_to(1.0, len(mean)), np.broadcast_to(0.0, mean.shape), spread)

    @property
    def _centred(self) -> bool:
        first = self.parts[2]
        return not any(first.strides) and not first[:1].any()

    @property
    def mean(self) -> Array:
        origin, _, first, _ = self.parts
        return origin if self._centred else origin + first

    @property
    def var(self) -> Array:
        """The variances, or for vectors the covariance matrices."""
        _, _, first, second = self.parts
        return second if self._centred else second - _outer(first, first)

    cov = var

    def __add__(self, other: Self) -> Self:
        origin, weight, first, second = self.parts
        its_origin, its_weight, its_first, its_second = other.parts
        gap = its_origin - origin
        moved = its_first + per_member(its_weight, gap) * gap
        its_second = its_second + _outer(gap, moved) + _outer(its_first, gap)
        return type(self)(origin, weight + its_weight, first + moved, second + its_second)

    def __sub__(self, other: Self) -> Self:
        return self + -other

    def __mul__(self, scale: float | Array) -> Self:
        origin, *linear = self.parts
        return type(self)(origin, *(per_member(scale, part) * part for part in linear))


def _outer(left: Array, right: Array) -> Array:
    return left * right if left.ndim == 1 else left[:, :, None] * right[:, None, :]


class Gaussian(Family[GaussianNatural, GaussianMoments]):
    """Gaussians on one number each."""

    def flat(self, count: int) -> GaussianNatural:
        return GaussianNatural(np.zeros(count), np.zeros(count))

    def to_natural(self, moments: GaussianMoments) -> GaussianNatural:
        precision = _reciprocal(moments.var)
        return GaussianNatural(precision, precision * moments.mean)

    def to_mean(self, natural: GaussianNatural) -> GaussianMoments:
        var = _reciprocal(natural.precision)
        return GaussianMoments.of(var * natural.shift, var)

    def is_proper(self, natural: GaussianNatural) -> Array:
        return natural.precision > 0

    def is_negative(self, natural: GaussianNatural) -> Array:
        return natural.precision < 0

    def difference(self, moments: GaussianMoments, reference: GaussianMoments) -> Array:
        parts = moments.mean, moments.var, reference.mean, reference.var
        return _scalar_gaps(*(np.require(part, float, ["C", "W"]) for part in parts))

    def log_density(self, moments: GaussianMoments, x: Array) -> Array:
        """The log density of each member at its own `x`."""
        return -0.5 * ((x - moments.mean) ** 2 / moments.var + np.log(moments.var) + LOG_2PI)


@kernel
def _scalar_gaps(mean: Array, var: Array, base_mean: Array, base_var: Array) -> Array:
    gaps = np.empty((2, len(mean)))
    for i in range(len(mean)):
        gap, per_sd = mean[i] - base_mean[i], 1 / np.sqrt(base_var[i])
        gaps[0, i] = 0.0 if abs(gap) < _ROUNDING * abs(base_mean[i]) else gap * per_sd
        gaps[1, i] = np.sqrt(var[i]) * per_sd - 1
    return gaps


def _reciprocal(values: Array) -> Array:
    return 1 / (values if (values > 0).all() else np.where(values > 0, values, np.nan))


class MultivariateGaussian(Family[GaussianNatural, GaussianMoments]):
    """Gaussians on vectors of one `dimension`."""

    def __init__(self, dimension: int) -> None:
        self.dimension = dimension

    def flat(self, count: int) -> GaussianNatural:
        d = self.dimension
        return GaussianNatural(np.zeros((count, d, d)), np.zeros((count, d)))

    def to_natural(self, moments: GaussianMoments) -> GaussianNatural:
        precision = _inverses(moments.cov)
        return GaussianNatural(precision, _times(precision, moments.mean))

    def to_mean(self, natural: GaussianNatural) -> GaussianMoments:
        cov = _inverses(natural.precision)
        return GaussianMoments.of(_times(cov, natural.shift), cov)

    def is_proper(self, natural: GaussianNatural) -> Array:
        return np.isfinite(choleskys(natural.precision)[:, 0, 0])

    def is_negative(self, natural: GaussianNatural) -> Array:
        return np.linalg.eigvalsh(natural.precision)[:, 0] < 0

    def difference(self, moments: GaussianMoments, reference: GaussianMoments) -> Array:
        # Whitened, so that a gap along a narrow direction cannot hide behind wide marginals.
        whiten = np.linalg.inv(choleskys(reference.cov))
        spread = whiten @ moments.cov @ whiten.swapaxes(1, 2) - np.eye(self.dimension)
        rows, columns = np.tril_indices(self.dimension)
        gap = moments.mean - reference.mean
        gap[np.abs(gap) < _ROUNDING * np.abs(reference.mean)] = 0.0
        return np.vstack([_times(whiten, gap).T, 0.5 * spread[:, rows, columns].T])

    def log_density(self, moments: GaussianMoments, x: Array) -> Array:
        """The log density of each member at its own `x`."""
        roots = choleskys(moments.cov)
        z = _times(np.linalg.inv(roots), x - moments.mean)
        log_sds = np.log(np.diagonal(roots, axis1=1, axis2=2))
        return -(0.5 * (z**2 + LOG_2PI) + log_sds).sum(axis=1)


def choleskys(matrices: Array) -> Array:
    """The lower Cholesky factor of each matrix; NaN for one that is not positive definite."""
    try:
        roots = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        half = len(matrices) // 2
        return np.concatenate([choleskys(matrices[:half]), choleskys(matrices[half:])])
    roots[~np.isfinite(roots).all(axis=(1, 2))] = np.nan
    return roots


def _inverses(matrices: Array) -> Array:
    whiten = np.linalg.inv(choleskys(matrices))
    return whiten.swapaxes(1, 2) @ whiten


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nij,nj->ni", matrices, vectors)
