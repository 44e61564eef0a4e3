"""The Gamma density: the usual prior on a precision or a rate."""

from typing import Any

import numpy as np
from scipy.special import gammaln

from epgraph.arrays import Array, Values, namespace
from epgraph.factors.forms import Conjugate
from epgraph.factors.parametric import Parametric
from epgraph.graph import View
from epgraph.numerics.standardising import Landmarks


class Gamma(Parametric):
    """rate^shape · x^(shape − 1) · exp(−rate·x) / Γ(shape), on a variable of domain "positive".

    The mean is shape / rate. Either parameter may itself be a positive variable.
    """

    domain = "positive"
    concentration: Array
    """The density's shape parameter; `shape` is the shape of the batch, as on every factor."""
    rate: Array

    def __init__(self, x: View, shape: Any, rate: Any) -> None:
        super().__init__(x, concentration=shape, rate=rate)

    def log_density(self, x: Values, *unknown: Values) -> Values:
        shape, rate = self._parameters(("concentration", "rate"), unknown)
        xp, special = namespace(x, shape, rate)
        inside = special.xlogy(shape - 1, x) - rate * x + shape * xp.log(rate)
        return xp.where(x >= 0, inside - special.gammaln(shape), -xp.inf)

    def as_conjugate(self) -> Conjugate | None:
        if self.unknown:
            return None
        shape, rate = self.concentration, self.rate
        return Conjugate(self.view, shape, rate, shape * np.log(rate) - gammaln(shape))

    def landmarks(self) -> Landmarks:
        if self.unknown:
            return []
        return [(self.concentration / self.rate, self.concentration**0.5 / self.rate)]
