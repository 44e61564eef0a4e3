"""Positive measurements of a positive quantity (Cseke, Schnoerr, Opper and Sanguinetti, 2016)."""

from typing import Any

import numpy as np

from epgraph.arrays import LOG_2PI, Array, Values, namespace
from epgraph.errors import ModelError
from epgraph.factors.likelihood import Landmarks, Likelihood
from epgraph.graph import View

_LEAST_MEAN = 1e-100  # so that variance / mean² stays finite
_EDGE_WIDTH = 1e-3  # of y: the scale on which quadrature starts to look at the edge at zero


class LogNormal(Likelihood):
    """`y` is log-normal, about a positive view. Give one of `variance` and `log_sd`.

    With `variance`, y has that variance and the view as its mean. With `log_sd`, log y has that sd
    and the log of the view as its mean, so the view is the median.
    """

    y: Array
    variance: Array
    log_sd: Array

    def __init__(self, view: View, y: Any, variance: Any = None, *, log_sd: Any = None) -> None:
        self._attach((view,))
        if (variance is None) == (log_sd is None):
            raise ModelError(f"{self.label} takes exactly one of variance= and log_sd=")
        name, spread = ("variance", variance) if log_sd is None else ("log_sd", log_sd)
        super().__init__(view, y=y, **{name: spread})
        self._require("y", self.y > 0, "be positive")
        self._require(name, self.data[name] > 0, "be positive")

    def _of_log(self, x: Values) -> tuple[Values, Values]:
        """The mean and variance of log y."""
        xp, _ = namespace(x, self.y)
        if "log_sd" in self._names:
            return xp.log(x), self.log_sd**2
        log_var = xp.log1p(self.variance / x**2)
        return xp.log(x) - log_var / 2, log_var

    def log_density(self, x: Values) -> Values:
        xp, _ = namespace(x, self.y)
        outside = x <= _LEAST_MEAN
        centre, log_var = self._of_log(xp.where(outside, 1.0, x))
        gap = xp.log(self.y) - centre
        value = -0.5 * (gap**2 / log_var + xp.log(log_var) + LOG_2PI) - xp.log(self.y)
        return xp.where(outside, -xp.inf, value)

    def draw_observations(self, x: Array, rng: np.random.Generator) -> Array:
        centre, log_var = self._of_log(x)
        return rng.lognormal(centre, np.sqrt(log_var))

    @property
    def _variance(self) -> Array:
        return (self.y * self.log_sd) ** 2 if "log_sd" in self._names else self.variance

    def first_site(self) -> tuple[Array | float, Array]:
        return self.y, 1 / self._variance

    def landmarks(self) -> Landmarks:
        return [(self.y, np.sqrt(self._variance)), (0.0, _EDGE_WIDTH * self.y)]
