"""Messages that are Gaussian in the log of a positive variable.

Most priors and likelihoods of a scale are log-concave in its log, however heavy their tails. So
these sites stay positive, and cavities proper, where Gamma messages would not.
"""

from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.families.family import Parameters
from epgraph.families.scalar import ScalarFamily


class GaussianInLog(ScalarFamily):
    """Densities proportional to exp(a log x + b log² x)."""

    domain = "positive"

    def _usual(self, natural: Parameters) -> tuple[Array, Array]:
        """The mean and variance of log x."""
        a, b = natural.parts
        var = -0.5 / np.where(b < 0, b, np.nan)
        return (a + 1) * var, var

    def statistics(self, x: Array) -> tuple[Array, ...]:
        return np.log(x), np.log(x) ** 2

    def typical(self) -> tuple[float, ...]:
        return -1.0, -0.5

    def is_proper(self, natural: Parameters) -> Array:
        return natural.parts[1] < 0

    def log_partition(self, natural: Parameters) -> Array:
        mean, var = self._usual(natural)
        return 0.5 * (mean**2 / var + np.log(2 * np.pi * var))

    def to_mean(self, natural: Parameters) -> Parameters:
        mean, var = self._usual(natural)
        return Parameters(mean, mean**2 + var)

    def to_natural(self, moments: Parameters) -> Parameters:
        mean, square = moments.parts
        var = np.where(square > mean**2, square - mean**2, np.nan)
        return Parameters(mean / var - 1, -0.5 / var)

    def bulk(self, natural: Parameters) -> tuple[Array, Array]:
        mean, var = self._usual(natural)
        return mean, np.sqrt(var)

    def distribution(self, natural: Parameters) -> Any:
        from scipy import stats

        mean, var = self._usual(natural)
        return stats.lognorm(np.sqrt(var), scale=np.exp(mean))
