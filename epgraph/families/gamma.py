"""Gamma messages, for positive variables.

The statistics are (log x, x), so the natural parameters are (shape − 1, −rate). The shape is
found from the mean parameters by Newton's method on its reciprocal (Minka, 2002).
"""

from typing import Any

import numpy as np
from scipy import special

from epgraph.arrays import Array
from epgraph.families.family import Parameters
from epgraph.families.scalar import ScalarFamily, trigamma

_NEWTON_STEPS = 5  # each about doubles the digits of a first guess that has one or two
_LARGE_SHAPE = 100.0  # from here on a series gives log(a) − digamma(a) without cancellation


class Gamma(ScalarFamily):
    """Densities proportional to x^(shape − 1) exp(−rate·x)."""

    domain = "positive"

    @staticmethod
    def natural(shape: Any, rate: Any) -> Parameters:
        """Natural parameters from arrays of shapes and rates."""
        return Parameters(shape - 1.0, -1.0 * rate)

    @staticmethod
    def shape_and_rate(natural: Parameters) -> tuple[Array, Array]:
        """The usual parameters; NaN for an improper member."""
        shape, rate = natural.parts[0] + 1, -natural.parts[1]
        proper = (shape > 0) & (rate > 0)
        return np.where(proper, shape, np.nan), np.where(proper, rate, np.nan)

    def statistics(self, x: Array) -> tuple[Array, ...]:
        return np.log(x), x

    def typical(self) -> tuple[float, ...]:
        return 0.0, -1.0

    def is_proper(self, natural: Parameters) -> Array:
        return (natural.parts[0] > -1) & (natural.parts[1] < 0)

    def log_partition(self, natural: Parameters) -> Array:
        shape, rate = self.shape_and_rate(natural)
        return special.gammaln(shape) - shape * np.log(rate)

    def to_mean(self, natural: Parameters) -> Parameters:
        shape, rate = self.shape_and_rate(natural)
        return Parameters(np.log(shape / rate) - _log_gap(shape)[0], shape / rate)

    def to_natural(self, moments: Parameters) -> Parameters:
        mean_log, mean = moments.parts
        gap = np.log(np.where(mean > 0, mean, np.nan)) - mean_log
        gap = np.where(gap > 0, gap, np.nan)
        shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
        for _ in range(_NEWTON_STEPS):
            value, derivative = _log_gap(shape)
            shape = 1 / (1 / shape - (value - gap) / derivative)
        return self.natural(shape, shape / mean)

    def bulk(self, natural: Parameters) -> tuple[Array, Array]:
        shape, rate = self.shape_and_rate(natural)
        return np.log(shape / rate), shape**-0.5

    def distribution(self, natural: Parameters) -> Any:
        from scipy import stats

        shape, rate = self.shape_and_rate(natural)
        return stats.gamma(shape, scale=1 / rate)


def _log_gap(shape: Array) -> tuple[Array, Array]:
    """log E[x] − E[log x], and its derivative in 1 / shape."""
    r = 1 / shape
    value = r * (1 / 2 + r * (1 / 12 + r**2 * (-1 / 120 + r**2 / 252)))
    derivative = 1 / 2 + r / 6
    small = shape < _LARGE_SHAPE
    a = shape[small]
    value[small], derivative[small] = np.log(a) - special.digamma(a), a * (a * trigamma(a) - 1)
    return value, derivative
