"""A prior that lets each coefficient be exactly zero (Mitchell and Beauchamp, 1988).

Times a Gaussian it is again a spike and a Gaussian slab, so its moments are in closed form
(Hernández-Lobato, Hernández-Lobato and Suárez, 2015).
"""

from typing import Any

import numpy as np
from scipy.special import expit

from epgraph.arrays import LOG_2PI, Array, Values, as_float, require
from epgraph.errors import ModelError
from epgraph.factors.forms import Spike
from epgraph.factors.likelihood import Likelihood, Moments
from epgraph.graph import View


class SpikeAndSlab(Likelihood):
    """Each entry is N(0, variance) with probability `p`, and exactly zero otherwise.

    Its marginal then has `.inclusion`, the posterior probability that it is not zero.
    """

    p: Array
    variance: Array

    def __init__(self, x: View, p: Any, variance: Any) -> None:
        self._attach((x,))
        if not isinstance(x, View) or x.as_selection() is None or x.variables[0].domain != "real":
            raise ModelError(
                f"{self.label} must be on entries of one real variable: "
                "declare the sparse quantity as a variable of its own"
            )
        p, variance = as_float(p, f"{self.label}: p"), as_float(variance, f"{self.label}: variance")
        require((p > 0) & (p <= 1), p, f"{self.label}: p must be above 0 and at most 1")
        require(variance > 0, variance, f"{self.label}: variance must be positive")
        self._set_data({"p": p, "variance": variance})

    def log_density(self, x: Values) -> Values:
        raise ModelError(
            f"{self.label} has a point mass at zero, and so no density for this solver: "
            "use EP, or a continuous prior such as Laplace"
        )

    def as_spike_and_slab(self) -> Spike:
        return Spike(self.p, self.variance)

    def moments(self, mean: Array, var: Array) -> Moments:
        log_odds = Spike(self.p, self.variance).log_odds(1 / var, mean / var)
        total = var + self.variance
        log_slab = np.log(self.p) - 0.5 * (mean**2 / total + np.log(total) + LOG_2PI)
        on, off, shrink = expit(log_odds), expit(-log_odds), self.variance / total
        tilted_var = on * shrink * (var + off * shrink * mean**2)
        return log_slab + np.logaddexp(0, -log_odds), on * shrink * mean, tilted_var

    def powered_moments(self, mean: Array, var: Array, power: float) -> Moments:
        if power != 1:
            raise ModelError(f"{self.label}: a point mass has no fractional power: use power=1")
        return self.moments(mean, var)

    def first_site(self) -> tuple[Array | float, Array]:
        return 0.0, 1 / (self.p * self.variance)
