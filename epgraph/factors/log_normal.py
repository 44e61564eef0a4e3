"""Positive measurements of a positive quantity (Cseke, Schnoerr, Opper and Sanguinetti, 2016)."""

from typing import Any

import numpy as np

from epgraph.arrays import LOG_2PI, Array, Values, namespace
from epgraph.factors.likelihood import Landmarks, Likelihood
from epgraph.graph import View

_LEAST_MEAN = 1e-100  # so that variance / mean² stays finite
_EDGE_WIDTH = 1e-3  # of y: the scale on which quadrature starts to look at the edge at zero


class LogNormal(Likelihood):
    """`y` is log-normal with mean `view` and this `variance`. The view must be positive."""

    y: Array
    variance: Array

    def __init__(self, view: View, y: Any, variance: Any) -> None:
        super().__init__(view, y=y, variance=variance)
        self._require("y", self.y > 0, "be positive")
        self._require("variance", self.variance > 0, "be positive")

    def log_density(self, x: Values) -> Values:
        xp, _ = namespace(x, self.y)
        positive = x > _LEAST_MEAN
        mean = xp.where(positive, x, 1.0)
        log_var = xp.log1p(self.variance / mean**2)
        gap = xp.log(self.y / mean) + log_var / 2
        value = -0.5 * (gap**2 / log_var + xp.log(log_var) + LOG_2PI) - xp.log(self.y)
        return xp.where(positive, value, -xp.inf)

    def first_site(self) -> tuple[Array | float, Array]:
        return self.y, 1 / self.variance

    def landmarks(self) -> Landmarks:
        return [(self.y, np.sqrt(self.variance)), (0.0, _EDGE_WIDTH * self.y)]
