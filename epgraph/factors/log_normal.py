"""Positive measurements of a positive quantity (Cseke, Schnoerr, Opper and Sanguinetti, 2016)."""

from typing import Any

import numpy as np

from epgraph.arrays import LOG_2PI, Array, namespace
from epgraph.factors.likelihood import Likelihood
from epgraph.graph import View


class LogNormal(Likelihood):
    """`y` is log-normal with mean `view` and this `variance`. The view must be positive."""

    y: Array
    variance: Array

    def __init__(self, view: View, y: Any, variance: Any) -> None:
        super().__init__(view, y=y, variance=variance)
        self._require("y", self.y > 0, "be positive")
        self._require("variance", self.variance > 0, "be positive")

    def log_density(self, x: Any) -> Any:  # type: ignore[override]
        xp, _ = namespace(x, self.y)
        positive = x > 1e-100
        mean = xp.where(positive, x, 1.0)
        spread = xp.log1p(self.variance / mean**2)
        gap = xp.log(self.y / mean) + spread / 2
        value = -0.5 * (gap**2 / spread + xp.log(spread) + LOG_2PI) - xp.log(self.y)
        return xp.where(positive, value, -xp.inf)

    def first_site(self) -> tuple[Any, Any]:
        return self.y, 1 / self.variance

    def landmarks(self) -> list[tuple[Any, Any]]:
        return [(self.y, np.sqrt(self.variance)), (0.0, 1e-3 * self.y)]
