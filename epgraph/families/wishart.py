"""Wishart messages, for precision matrices; and inverse Wishart ones, for covariances.

The statistics of a precision Λ are (log |Λ|, Λ). A Gaussian residual r adds (½, −r rᵀ / 2) to the
natural parameters, which is why the family is conjugate. A covariance has the statistics of its
inverse.
"""

import numpy as np
from scipy import special

from epgraph.arrays import Array, variances
from epgraph.families.family import Family, Parameters
from epgraph.families.gaussian import choleskys
from epgraph.families.scalar import trigamma

_NEWTON_STEPS, _TOLERANCE = 100, 1e-11


class Wishart(Family[Parameters, Parameters]):
    """Densities proportional to |Λ|^((df − d − 1) / 2) exp(−tr(rate Λ) / 2), in `dimension` d.

    The mean is df · rate⁻¹. With `inverse`, the variable is Λ⁻¹.
    """

    def __init__(self, dimension: int, inverse: bool = False) -> None:
        self.dimension, self.inverse = dimension, inverse
        self._flat_df = (dimension + 1) * (-1 if inverse else 1)

    def natural(self, df: Array, rate: Array) -> Parameters:
        """Natural parameters from arrays of degrees of freedom and of rate matrices."""
        return Parameters((df - self._flat_df) / 2, -rate / 2)

    def df_and_rate(self, natural: Parameters) -> tuple[Array, Array]:
        """The usual parameters; the df is NaN where it is too small."""
        df = 2 * natural.parts[0] + self._flat_df
        return np.where(df > self.dimension - 1, df, np.nan), -2 * natural.parts[1]

    def flat(self, count: int) -> Parameters:
        return Parameters(np.zeros(count), np.zeros((count, self.dimension, self.dimension)))

    def is_proper(self, natural: Parameters) -> Array:
        df, rate = self.df_and_rate(natural)
        return np.isfinite(df + log_determinants(rate))

    def _halves(self, df: Array) -> Array:
        return (df[:, None] - np.arange(self.dimension)) / 2

    def log_partition(self, natural: Parameters) -> Array:
        """The log normaliser of each member."""
        (df, rate), d = self.df_and_rate(natural), self.dimension
        gammas = special.gammaln(self._halves(df)).sum(axis=1) + d * (d - 1) / 4 * np.log(np.pi)
        return gammas - df / 2 * log_determinants(rate / 2)

    def to_mean(self, natural: Parameters) -> Parameters:
        df, rate = self.df_and_rate(natural)
        logs = special.digamma(self._halves(df)).sum(axis=1) - log_determinants(rate / 2)
        return Parameters(logs, df[:, None, None] * _inverses(rate))

    def to_natural(self, moments: Parameters) -> Parameters:
        (logs, mean), d = moments.parts, self.dimension
        gap = log_determinants(mean) - logs
        gap = np.where(gap > 0, gap, np.nan)
        excess = d * (d + 1) / (2 * gap)  # of the df over d − 1: Newton's method is on its log
        for _ in range(_NEWTON_STEPS):
            halves = self._halves(df := excess + d - 1)
            error = d * np.log(df / 2) - special.digamma(halves).sum(axis=1) - gap
            step = error / (excess * (d / df - trigamma(halves).sum(axis=1) / 2))
            excess = excess * np.exp(-np.clip(step, -1, 1))
            if not (np.abs(step) > _TOLERANCE * (1 + 1e-3 * df)).any():
                break
        df = excess + d - 1
        return self.natural(df, df[:, None, None] * _inverses(mean))

    def difference(self, moments: Parameters, reference: Parameters) -> Array:
        new, old = self.to_natural(moments), self.to_natural(reference)
        widening = np.sqrt(self.df_and_rate(old)[0] / self.df_and_rate(new)[0]) - 1
        return np.vstack([self.shifts(new, old).T, widening])

    def shifts(self, natural: Parameters, reference: Parameters) -> Array:
        """How far each member's mean Λ is from that of `reference`, in its sds."""
        new, old = (self.to_mean(own).parts[1] for own in (natural, reference))
        whiten = np.linalg.inv(choleskys(old))
        rows, columns = np.tril_indices(self.dimension)
        gaps = (whiten @ (new - old) @ whiten.mT)[:, rows, columns]
        return gaps * np.sqrt(self.df_and_rate(reference)[0][:, None] / (1 + (rows == columns)))


def log_determinants(matrices: Array) -> Array:
    """Of a stack; NaN for one that is not positive definite."""
    return 2 * np.log(variances(choleskys(matrices))).sum(axis=1)


def _inverses(matrices: Array) -> Array:
    whiten = np.linalg.inv(choleskys(matrices))
    return whiten.mT @ whiten
