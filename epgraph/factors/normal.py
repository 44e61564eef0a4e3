"""Independent Gaussian priors and observations."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import LOG_2PI, Array, Values, as_float, namespace
from epgraph.errors import ModelError
from epgraph.factors.forms import Conjugate, ScaledTerm
from epgraph.factors.likelihood import Landmarks, Likelihood, Moments
from epgraph.factors.noise import GaussianTerm, Noise
from epgraph.graph import Unknown, View

_WIDEST = 1e150  # of an sd or a precision, so that its square is finite


class Normal(Likelihood):
    """N(y; view, sd²) for each entry: a prior with mean `y`, or an observation `y`.

    Give `sd` or `precision`. `y` may be a view.
    """

    y: Array
    precision: Array
    """Absent when the precision is a variable, which is then `views[1]`."""

    def __init__(self, view: View, y: Any, sd: Any = None, *, precision: Any = None) -> None:
        scaled = isinstance(precision, View) and all(
            v.lies_in("positive") for v in precision.variables
        )
        if scaled and isinstance(view, View) and not view.variables:
            view = 0 * precision + view  # a known mean
        self._attach((view,))
        if (sd is None) == (precision is None):
            raise ModelError(f"{self.label} takes exactly one of sd= and precision=")
        if isinstance(y, Unknown):
            view, y = view - y, 0.0
        if scaled:
            self._attach((view, precision))
            self._set_data({"y": as_float(y, f"{self.label}: y", nan=True)})
            return
        name, scale = ("precision", precision) if sd is None else ("sd", sd)
        super().__init__(view, **{"y": y, name: scale})
        scale = self.data[name]
        within = (scale > 1 / _WIDEST) & (scale < _WIDEST)
        self._require(name, within, "be positive, within 1e±150")
        if sd is not None:
            del self.__dict__["sd"]
            with np.errstate(divide="ignore"):
                self._set_data({"y": self.y, "precision": 1 / scale**2})

    def _take_in_constant_views(self) -> None:
        if len(self.views) > 1 and not self.views[1].variables:
            self._views, precision = self.views[:1], self.views[1].given({})
            self._set_data({"y": self.y, "precision": precision})
            self._require("precision", precision > 0, "be positive")

    def draw_observations(self, x: Array, *rest: Any) -> Array:
        *unknown, rng = rest
        return rng.normal(x, (unknown[0] if unknown else self.precision) ** -0.5)

    def _term(self, precision: Array | float) -> GaussianTerm:
        noise = Noise(f"{self.label}: precision", self.count, precision=precision)
        residual = View(self.view.terms, self.view.offset - self.y.ravel(), (1, self.count))
        return GaussianTerm(self, residual, noise)

    def gaussian(self) -> GaussianTerm | None:
        if len(self.views) > 1:
            return None
        batch = self if self._is_batch else self.merged([self])
        return batch._term(batch.precision)

    def as_scaled_gaussian(self) -> ScaledTerm | None:
        return ScaledTerm(self._term(1.0), self.views[1], 1.0) if len(self.views) > 1 else None

    def as_conjugate(self) -> Conjugate | None:
        if len(self.views) == 1 or any(
            sp.csr_array(m).count_nonzero() for m in self.view.terms.values()
        ):
            return None
        ones, squares = np.ones(self.count), (self.y - self.view.offset) ** 2
        return Conjugate(self.views[1], 1.5 * ones, 0.5 * squares, -0.5 * LOG_2PI * ones)

    def log_density(self, x: Values, precision: Values | None = None) -> Values:
        precision = self.precision if precision is None else precision
        xp, _ = namespace(x, precision)
        return 0.5 * (xp.log(precision) - LOG_2PI - precision * (x - self.y) ** 2)

    def moments(self, mean: Array, var: Array) -> Moments:
        return Normal.powered_moments(self, mean, var, 1.0)

    def powered_moments(self, mean: Array, var: Array, power: float) -> Moments:
        noise, gap = 1 / (power * self.precision), self.y - mean
        total = var + noise
        log_constant = power * (np.log(self.precision) - LOG_2PI)
        log_z = 0.5 * (log_constant + np.log(noise) - np.log(total) - gap**2 / total)
        return log_z, mean + var / total * gap, var / total * noise

    def averaged(self, mean: Array, var: Array) -> tuple[Array, Array, Array]:
        gap, precision = self.y - mean, self.precision
        value = 0.5 * (np.log(precision) - LOG_2PI - precision * (gap**2 + var))
        return value, precision * gap, np.broadcast_to(precision, value.shape).copy()

    def landmarks(self) -> Landmarks:
        return [(self.y, self.precision**-0.5)]
