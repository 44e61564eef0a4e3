"""Ordered classes, by the proportional odds model (McCullagh, 1980)."""

from typing import Any

import numpy as np

from epgraph.arrays import Array, Values, as_float, namespace, require
from epgraph.errors import ModelError
from epgraph.factors.likelihood import Landmarks, Likelihood
from epgraph.graph import View


class Ordinal(Likelihood):
    """Classes `y` from 0 to K, for K rising `cutpoints`: P(y ≤ k) = logistic(cutpoints[k] − view).

    Unknown cutpoints are a variable of domain "ordered". They take the place of an intercept.
    """

    is_log_concave = True
    y: Array

    def __init__(self, view: View, y: Any, cutpoints: Any) -> None:
        self._attach((view,))
        y, cutpoints = (
            as_float(y, f"{self.label}: y", nan=True),
            self._datum("cutpoints", cutpoints),
        )
        if cutpoints.ndim != 1 or not len(cutpoints):
            raise ModelError(
                f"{self.label}: cutpoints must be a vector, not shape {cutpoints.shape}"
            )
        self.classes = len(cutpoints) + 1
        rule = f"{self.label}: y must be a whole number from 0 to {len(cutpoints)}"
        require(np.isin(y, np.arange(self.classes)) | np.isnan(y), y, rule)
        super().__init__(view, y=y, **{f"cut{k}": cutpoints[k] for k in range(len(cutpoints))})
        for k, cut in enumerate(self._cuts):
            self._require(
                f"cut{k}", cut > (self._cuts[k - 1] if k else -np.inf), "rise", "cutpoints"
            )

    @property
    def _cuts(self) -> list[Array]:
        return [getattr(self, f"cut{k}") for k in range(self.classes - 1)]

    def _ends(self) -> tuple[Array, Array]:
        """The cutpoints below and above each class. An outer class has its one for both."""
        xp, _ = namespace(self.y, *self._cuts)
        low = high = self._cuts[0]
        for k, cut in enumerate(self._cuts):
            low, high = xp.where(self.y > k, cut, low), xp.where(self.y >= k, cut, high)
        return low, high

    def log_density(self, x: Values) -> Values:
        xp, _ = namespace(x, self.y)
        (low, high), has_low, has_high = self._ends(), self.y > 0, self.y < self.classes - 1
        width = xp.where(has_low & has_high, high - low, xp.inf)
        outside = has_low * xp.logaddexp(0.0, low - x) + has_high * xp.logaddexp(0.0, x - high)
        return xp.log(-xp.expm1(-width)) - outside

    def draw_observations(self, x: Array, rng: np.random.Generator) -> Array:
        latent = rng.logistic(x)
        return np.sum([latent > cut for cut in self._cuts], axis=0)

    def landmarks(self) -> Landmarks:
        low, high = self._ends()
        return [((low + high) / 2, 2.0 + (high - low) / 3), (low, 1.0), (high, 1.0)]
