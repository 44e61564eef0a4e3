"""Independent Gaussian priors and observations."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import LOG_2PI, Array, as_float, namespace
from epgraph.errors import ModelError
from epgraph.factors.forms import Conjugate, ScaledTerm
from epgraph.factors.likelihood import Likelihood, Moments
from epgraph.factors.noise import GaussianTerm, Noise
from epgraph.graph import View


class Normal(Likelihood):
    """N(y; view, sd²) for each entry: a prior with mean `y`, or an observation `y`.

    Give `sd` or `precision`. `y` may be a view, and `precision` a positive variable.
    """

    y: Array
    precision: Array
    """Absent when the precision is a variable, which is then `views[1]`."""

    def __init__(self, view: View, y: Any, sd: Any = None, *, precision: Any = None) -> None:
        if isinstance(precision, View) and not isinstance(view, View):
            view = 0 * precision + view  # a known mean
        self._attach((view,))
        if (sd is None) == (precision is None):
            raise ModelError(f"{self.label} takes exactly one of sd= and precision=")
        if isinstance(sd, View):
            raise ModelError(f"{self.label}: for an unknown spread, give precision=, not sd=")
        if isinstance(y, View):
            view, y = view - y, 0.0
        if isinstance(precision, View):
            if any(variable.domain != "positive" for variable in precision.variables):
                raise ModelError(f"{self.label}: an unknown precision needs domain='positive'")
            self._attach((view, precision))
            self._set_data({"y": as_float(y, f"{self.label}: y", nan=True)})
            return
        name, spread = ("precision", precision) if sd is None else ("sd", sd)
        super().__init__(view, **{"y": y, name: spread})
        spread = self.data[name]
        self._require(name, (spread > 1e-150) & (spread < 1e150), "be positive, within 1e±150")
        if sd is not None:
            del self.__dict__["sd"]
            with np.errstate(divide="ignore"):
                self._set_data({"y": self.y, "precision": 1 / spread**2})

    def _term(self, precision: Array | float) -> GaussianTerm:
        noise = Noise(f"{self.label}: precision", self.count, precision=precision)
        return GaussianTerm(self, (self.view - self.y).reshape(1, self.count), noise)

    def gaussian(self) -> GaussianTerm | None:
        if len(self.views) > 1:
            return None
        batch = self if hasattr(self, "entry") else self.merged([self])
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

    def log_density(self, x: Any, precision: Any = None) -> Any:  # type: ignore[override]
        precision = self.precision if precision is None else precision
        xp, _ = namespace(x, precision)
        return 0.5 * (xp.log(precision) - LOG_2PI - precision * (x - self.y) ** 2)

    def moments(self, mean: Array, var: Array) -> Moments:
        total = var + 1 / self.precision
        log_z = -0.5 * ((self.y - mean) ** 2 / total + np.log(total) + LOG_2PI)
        return log_z, mean + var / total * (self.y - mean), var / total / self.precision

    def landmarks(self) -> list[tuple[Any, Any]]:
        return [(self.y, self.precision**-0.5)]
