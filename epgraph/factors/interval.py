"""Truncation, censoring and ranking."""

from typing import Any

import numpy as np

from epgraph.arrays import Array, Values, namespace
from epgraph.factors.forms import Energy
from epgraph.factors.likelihood import Landmarks, Likelihood, Moments
from epgraph.graph import View, concatenate
from epgraph.numerics.truncated import truncated_moments


class Interval(Likelihood):
    """1 where low ≤ view ≤ high, and 0 elsewhere. A bound of None is no bound."""

    low: Array
    high: Array
    is_smooth, is_log_concave = False, True

    def __init__(self, view: View, low: Any = -np.inf, high: Any = np.inf) -> None:
        self._attach((view,))
        bounds = {"low": -np.inf if low is None else low, "high": np.inf if high is None else high}
        self._set_data({name: self._datum(name, end, inf=True) for name, end in bounds.items()})
        self._require("low", ~(self.low >= self.high), "be below high")

    def observed(self) -> Array:
        return super().observed() & (np.isfinite(self.low) | np.isfinite(self.high))

    def log_density(self, x: Values) -> Values:
        xp, _ = namespace(x, self.low)
        return xp.where((x >= self.low) & (x <= self.high), 0.0, -xp.inf)

    def moments(self, mean: Array, var: Array) -> Moments:
        log_z, mean, var = truncated_moments(np.atleast_1d(mean), np.sqrt(var), self.low, self.high)
        return log_z, mean, var

    def powered_moments(self, mean: Array, var: Array, power: float) -> Moments:
        return self.moments(mean, var)

    def rough_site(self) -> None:
        """An edge says nothing of where the view lies inside it."""

    def as_bounds(self) -> tuple[Array, Array]:
        return self.low, self.high

    def as_energy(self) -> Energy:
        sides = [(np.isfinite(end), end, sign) for end, sign in ((self.low, 1), (self.high, -1))]
        gaps = [sign * (self.view[at] - end[at]) for at, end, sign in sides if at.any()]
        return Energy("wall", concatenate(gaps))

    def landmarks(self) -> Landmarks:
        width = np.where(np.isfinite(self.high - self.low), (self.high - self.low) / 3, np.nan)
        return [(self.low, width), (self.high, width)]
