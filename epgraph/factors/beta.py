"""The Beta density: the usual prior on a probability."""

from typing import Any

from scipy.special import betaln

from epgraph.arrays import Array, Values, namespace
from epgraph.factors.forms import Conjugate
from epgraph.factors.parametric import Parametric
from epgraph.graph import View
from epgraph.numerics.standardising import Landmarks


class Beta(Parametric):
    """x^(a − 1) · (1 − x)^(b − 1) / B(a, b), on a variable of domain "unit".

    The mean is a / (a + b). Either parameter may itself be a positive variable.
    """

    domain = "unit"
    a: Array
    b: Array

    def __init__(self, x: View, a: Any, b: Any) -> None:
        super().__init__(x, a=a, b=b)

    def log_density(self, x: Values, *unknown: Values) -> Values:
        a, b = self._parameters(("a", "b"), unknown)
        xp, special = namespace(x, a, b)
        inside = special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b)
        return xp.where((x >= 0) & (x <= 1), inside, -xp.inf)

    def as_conjugate(self) -> Conjugate | None:
        if self.unknown:
            return None
        return Conjugate(self.view, self.a, self.b, -betaln(self.a, self.b))

    def landmarks(self) -> Landmarks:
        return [] if self.unknown else [(self.a / (self.a + self.b), (self.a + self.b) ** -0.5)]
