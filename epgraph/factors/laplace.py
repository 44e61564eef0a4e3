"""The double-exponential density. Times a Gaussian, it is two truncated Gaussians."""

from typing import Any

import numpy as np
from scipy.special import erf, erfcx

from epgraph.arrays import Array, Values, namespace
from epgraph.factors.forms import Energy
from epgraph.factors.likelihood import Landmarks, Likelihood, Moments
from epgraph.graph import Unknown, View
from epgraph.numerics.truncated import truncated_moments


class Laplace(Likelihood):
    """exp(−|y − view| / scale) / (2 scale): robust noise, or the lasso prior. `y` may be a view."""

    y: Array
    scale: Array
    is_smooth, is_log_concave = False, True

    def __init__(self, view: View, y: Any, scale: Any) -> None:
        if isinstance(y, Unknown):
            view, y = view - y, 0.0
        super().__init__(view, y=y, scale=scale)
        self._require("scale", self.scale > 0, "be positive")

    def log_density(self, x: Values) -> Values:
        xp, _ = namespace(x, self.y)
        return -xp.abs(x - self.y) / self.scale - xp.log(2 * self.scale)

    def moments(self, mean: Array, var: Array) -> Moments:
        return Laplace.powered_moments(self, mean, var, 1.0)

    def powered_moments(self, mean: Array, var: Array, power: float) -> Moments:
        gap, rate = np.atleast_1d(mean - self.y), power / self.scale
        log_above, above, var_above = _positive_half(gap, var, rate)
        log_below, below, var_below = _positive_half(-gap, var, rate)
        log_z = np.logaddexp(log_above, log_below)
        p, q = np.exp(log_above - log_z), np.exp(log_below - log_z)
        tilted_var = p * var_above + q * var_below + p * q * (above + below) ** 2
        return log_z - power * np.log(2 * self.scale), self.y + p * above - q * below, tilted_var

    def averaged(self, mean: Array, var: Array) -> tuple[Array, Array, Array]:
        gap = mean - self.y
        sign = erf(gap / np.sqrt(2 * var))
        at_corner = np.exp(-0.5 * gap**2 / var) * np.sqrt(2 / (np.pi * var))
        value = -(gap * sign + var * at_corner) / self.scale - np.log(2 * self.scale)
        return value, -sign / self.scale, at_corner / self.scale

    def draw_observations(self, x: Array, rng: np.random.Generator) -> Array:
        return rng.laplace(x, self.scale)

    def as_energy(self) -> Energy:
        return Energy("absolute", (self.view - self.y) / self.scale)

    def landmarks(self) -> Landmarks:
        return [(self.y, self.scale)]


def _positive_half(mean: Array, var: Array, rate: Array) -> Moments:
    """log Z, mean and variance of N(u; mean, var) exp(−rate·u) on u > 0."""
    sd, centre = np.sqrt(var), mean - rate * var
    log_p, half_mean, half_var = truncated_moments(centre, sd, np.zeros(1), np.full(1, np.inf))
    # Two forms of one number, each free of cancellation on its own side.
    in_tail = np.log(0.5 * erfcx(np.abs(centre) / sd / np.sqrt(2))) - 0.5 * mean**2 / var
    in_bulk = log_p - rate * (mean - 0.5 * rate * var)
    return np.where(centre < 0, in_tail, in_bulk), half_mean, half_var
