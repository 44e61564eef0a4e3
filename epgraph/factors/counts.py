"""Counts, with a log or an identity link."""

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from epgraph.arrays import Array, Values, namespace
from epgraph.errors import ModelError, warn
from epgraph.factors.forms import Conjugate, Energy
from epgraph.factors.likelihood import Landmarks, Likelihood, Moments
from epgraph.graph import Variable, View
from epgraph.numerics.log_concave import WIDEST_SD, log_concave_moments
from epgraph.numerics.soft_edge import Link, edge_moments

_LEAST_MEAN = 1e-300  # so that a mean of zero has a log
_POOLED = 2.0  # events: the weight of a pool's rate beside one count
_LARGEST_LOG_RATE = 300.0  # its square is still finite


class LogConcave(Likelihood):
    """A likelihood exp(constant + a·u − b·g(u)), with u = x + offset and g exp or softplus."""

    is_log_concave = True
    _link: Link = "softplus"

    @abstractmethod
    def _coefficients(self) -> tuple[Any, Any, Any, Any]:
        """constant, a, b and offset."""

    def moments(self, mean: Array, var: Array) -> Moments:
        return self._moments(mean, var, 1.0)

    def powered_moments(self, mean: Array, var: Array, power: float) -> Moments:
        return self._moments(mean, var, power)

    def _moments(self, mean: Array, var: Array, power: float) -> Moments:
        if not self._is_batch:
            return self.quadrature(mean, var, power)
        wide = var > self._widest_var(power)
        if not wide.any():
            return self._by_rule(mean, var, power)
        out = np.full((3, len(mean)), np.nan)
        kind = type(self)
        for method, rows in (
            (kind._by_rule, ~wide),
            (kind._as_an_edge, wide),
            (kind.quadrature, wide),
        ):
            if len(left := np.flatnonzero(rows & np.isnan(out[0]))):
                out[:, left] = method(self.take(left), mean[left], var[left], power)
        return out[0], out[1], out[2]

    def _as_an_edge(self, mean: Array, var: Array, power: float) -> Array:
        """NaN unless the factor only falls, or only rises."""
        constant, a, b, offset = np.broadcast_arrays(*self._coefficients(), mean)[:4]
        rises = (a == b) & (self._link != "exp")
        sign = np.where(rises, -1.0, 1.0)
        log_z, centre, spread = edge_moments(sign * (mean + offset), var, power * b, self._link)
        log_z = np.where(rises | (a == 0), log_z + power * constant, np.nan)
        return np.array([log_z, sign * centre - offset, spread])

    def _widest_var(self, power: float) -> Array | float:
        """Of the cavities that `_by_rule` takes."""
        return WIDEST_SD**2

    def _by_rule(self, mean: Array, var: Array, power: float) -> Moments:
        constant, a, b, offset = self._coefficients()
        if power != 1:
            constant, a, b = power * constant, power * a, power * b
        log_z, centre, spread = log_concave_moments(
            mean + offset, var, a, b, softplus=self._link == "softplus"
        )
        log_z += constant
        centre -= offset
        return log_z, centre, spread


class _Counts(LogConcave):
    y: Array
    exposure: Array

    def _check_counts(self, link: str | None) -> None:
        self._require("y", self.y >= 0, "be a count, never negative")
        self._require("exposure", self.exposure >= 0, "not be negative or NaN")
        self._require("y", (self.y <= 0) | (self.exposure > 0), "be 0 where the exposure is 0")
        if link not in (None, "log", "identity"):
            raise ModelError(f"{self.label}: link must be 'log' or 'identity', not {link!r}")
        self.link = link or "log"
        variables = self.view.variables if isinstance(self.view, View) else ()
        if link is None and variables and all(map(_is_an_amount, variables)):
            warn(
                f"{self.label} takes its view as the log of the mean, but '{variables[0].name}' "
                "looks like a mean itself: give link='identity', or link='log' if you meant that"
            )

    def observed(self) -> Array:
        return super().observed() & (self.exposure > 0)

    def _moments(self, mean: Array, var: Array, power: float) -> Moments:
        return (super()._moments if self.link == "log" else self.quadrature)(mean, var, power)

    def log_density(self, x: Values) -> Values:
        if self.link == "log":
            return self._given_log(x)
        xp, _ = namespace(x, self.y)
        logs = self._given_log(xp.log(xp.maximum(x, _LEAST_MEAN)))
        return xp.where(x >= 0, logs, -xp.inf)

    @abstractmethod
    def _given_log(self, x: Values) -> Values: ...

    def _mean(self, x: Array) -> Array:
        return self.exposure * (np.exp(x) if self.link == "log" else x)

    def landmarks(self) -> Landmarks:
        count = np.maximum(self.y, 0.5)
        if self.link == "log":
            return [(np.log(count / self.exposure), count**-0.5)]
        return [(count / self.exposure, count**0.5 / self.exposure), (0.0, 0.1 / self.exposure)]

    def _first_site(self, information: Array) -> tuple[Array | float, Array]:
        """From the information about the log of the mean."""
        centre = self.landmarks()[0][0]
        return centre, information if self.link == "log" else information / centre**2


def _is_an_amount(variable: Variable) -> bool:
    """Whether it is positive, or a network's species."""
    process = getattr(variable, "process", None)
    return variable.domain == "positive" or bool(process and process.labels)


class Poisson(_Counts):
    """Counts `y` at rate exposure · exp(view), or exposure · view if `link` is "identity".

    `y` may be fractional, as basis weights are.
    """

    _link = "exp"

    def __init__(self, view: View, y: Any, exposure: Any = 1.0, *, link: str | None = None) -> None:
        super().__init__(view, y=y, exposure=exposure)
        self._check_counts(link)

    def _given_log(self, x: Values) -> Values:
        xp, special = namespace(x, self.y)
        constant = special.xlogy(self.y, self.exposure) - special.gammaln(self.y + 1)
        return constant + self.y * x - self.exposure * xp.exp(x)

    def draw_observations(self, x: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(self._mean(x))

    def averaged(self, mean: Array, var: Array) -> tuple[Array, Array, Array]:
        if self.link != "log":
            return super().averaged(mean, var)
        constant, y, _, offset = self._coefficients()
        rate = np.exp(np.minimum(mean + offset + var / 2, _LARGEST_LOG_RATE))
        return constant + y * (mean + offset) - rate, y - rate, rate

    def _coefficients(self) -> tuple[Any, Any, Any, Any]:
        constant, seen = np.zeros(self.shape), self.y > 0
        constant[seen] = -gammaln(self.y[seen] + 1)
        return constant, self.y, 1.0, np.log(self.exposure)

    def as_conjugate(self) -> Conjugate | None:
        if self.link == "log":
            return None
        constant = xlogy(self.y, self.exposure) - gammaln(self.y + 1)
        return Conjugate(self.view, self.y + 1, self.exposure, constant)

    def as_energy(self) -> Energy | None:
        return (
            Energy("poisson", self.view + np.log(self.exposure), self.y)
            if self.link == "log"
            else None
        )

    def first_site(self) -> tuple[Array | float, Array]:
        return self._first_site(self.y)

    def pooled_site(self, pools: Array) -> tuple[Array, Array] | None:
        """Each count is shrunk toward its pool's rate, and that toward the rate of all."""
        if self.link != "log" or not self.y.any():
            return None
        seen, exposure = (np.bincount(pools, part) for part in (self.y, self.exposure))
        pooled = (seen + 0.5) / (exposure + 0.5 * exposure.sum() / seen.sum())
        rates = (self.y + _POOLED) / (self.exposure + _POOLED / pooled[pools])
        return np.log(rates), rates * self.exposure


class NegativeBinomial(_Counts):
    """Counts `y` with mean μ and variance μ + μ² / dispersion.

    μ is exposure · exp(view), or exposure · view if `link` is "identity".
    """

    dispersion: Array

    def __init__(
        self, view: View, y: Any, dispersion: Any, exposure: Any = 1.0, *, link: str | None = None
    ) -> None:
        super().__init__(view, y=y, dispersion=dispersion, exposure=exposure)
        self._check_counts(link)
        self._require("dispersion", self.dispersion > 0, "be positive")
        if self.link != "log":
            vars(self)["is_log_concave"] = False

    def _coefficients(self) -> tuple[Any, Any, Any, Any]:
        y, r = self.y, self.dispersion
        xp, special = namespace(y, r)
        constant = -special.betaln(r, y + 1) - xp.log(y + r)
        return constant, y, y + r, xp.log(self.exposure / r)

    def _given_log(self, x: Values) -> Values:
        xp, _ = namespace(x, self.y)
        constant, y, _, offset = self._coefficients()
        u = x + offset
        return constant - y * xp.logaddexp(0.0, -u) - self.dispersion * xp.logaddexp(0.0, u)

    def draw_observations(self, x: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(rng.gamma(self.dispersion, self._mean(x) / self.dispersion))

    def first_site(self) -> tuple[Array | float, Array]:
        return self._first_site(self.y * self.dispersion / (self.y + self.dispersion))

    def as_energy(self) -> Energy | None:
        if self.link != "log":
            return None
        return Energy("logistic", self.view + self._coefficients()[3], self.y, self.dispersion)
