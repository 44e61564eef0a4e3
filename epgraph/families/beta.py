"""Beta messages, for variables between 0 and 1.

The statistics are (log x, log(1 − x)), so the natural parameters are (a − 1, b − 1).
"""

from typing import Any

import numpy as np
from scipy import special

from epgraph.arrays import Array
from epgraph.families.family import Parameters
from epgraph.families.scalar import ScalarFamily, trigamma

_NEWTON_STEPS = 60  # only a guard: the iteration stops when it has converged
_TOLERANCE, _ROUNDING = 1e-9, 1e-14  # of a relative step; rounding in digamma grows with a + b


class Beta(ScalarFamily):
    """Densities proportional to x^(a − 1) (1 − x)^(b − 1)."""

    domain = "unit"

    @staticmethod
    def natural(a: Any, b: Any) -> Parameters:
        """Natural parameters from arrays of a and b."""
        return Parameters(a - 1.0, b - 1.0)

    def _usual(self, natural: Parameters) -> tuple[Array, Array]:
        a, b = np.where(self.is_proper(natural), natural.parts, np.nan) + 1
        return a, b

    def statistics(self, x: Array) -> tuple[Array, ...]:
        return np.log(x), np.log1p(-x)

    def typical(self) -> tuple[float, ...]:
        return 0.0, 0.0

    def is_proper(self, natural: Parameters) -> Array:
        return (natural.parts[0] > -1) & (natural.parts[1] > -1)

    def log_partition(self, natural: Parameters) -> Array:
        return special.betaln(*self._usual(natural))

    def to_mean(self, natural: Parameters) -> Parameters:
        a, b = self._usual(natural)
        return Parameters(*(special.digamma([a, b]) - special.digamma(a + b)))

    def to_natural(self, moments: Parameters) -> Parameters:
        target = np.minimum(moments.parts, 0.0)
        # The two geometric means fall short of summing to one by about 1 / (2 (a + b)).
        shortfall = -np.expm1(target.max(axis=0)) - np.exp(target.min(axis=0))
        usual = 0.5 + np.exp(target) / (2 * np.where(shortfall > 0, shortfall, np.nan))
        for _ in range(_NEWTON_STEPS):
            total = usual.sum(axis=0)
            error = special.digamma(usual) - special.digamma(total) - target
            own, shared = trigamma(usual), trigamma(total)
            # The Jacobian is diagonal plus rank one.
            coupling = shared * (error / own).sum(axis=0) / (1 - shared * (1 / own).sum(axis=0))
            step = (error + coupling) / own
            usual = np.maximum(usual - step, usual / 4)  # which keeps a and b positive
            if not (np.abs(step) > usual * (_TOLERANCE + _ROUNDING * total)).any():
                break
        return self.natural(*usual)

    def bulk(self, natural: Parameters) -> tuple[Array, Array]:
        a, b = self._usual(natural)
        return np.log(a / b), np.sqrt(1 / a + 1 / b)

    def distribution(self, natural: Parameters) -> Any:
        from scipy import stats

        return stats.beta(*self._usual(natural))
