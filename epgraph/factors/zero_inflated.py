"""Extra zeros beside any likelihood of counts (Lambert, 1992)."""

from typing import Any

import numpy as np

from epgraph.arrays import Array, Values, namespace
from epgraph.errors import ModelError
from epgraph.factors.integrand import Traces
from epgraph.factors.likelihood import Landmarks, Likelihood, Moments
from epgraph.graph import Factor


class ZeroInflated(Likelihood):
    """Each observation of `factor` is a zero with probability `p`, and otherwise follows `factor`.

    Add this to the graph in place of `factor`, which is a `Poisson`, `Binomial` or the like.
    """

    y: Array
    p: Array
    _wraps_another = True

    def __init__(self, factor: Factor, p: Any) -> None:
        inner = getattr(factor, "symbolic", factor)
        if (
            not isinstance(inner, Likelihood)
            or len(inner.views) > 1
            or {*inner.data} & {"y", "p"} != {"y"}
        ):
            raise ModelError(f"ZeroInflated takes a likelihood of counts y, not {factor!r}")
        if factor.graph is not None:
            raise ModelError(f"{factor.label} is in the graph already: add only the ZeroInflated")
        super().__init__(inner.view, **inner.data, p=p)
        self._kind, self._its_settings, self._conditions = (
            type(inner),
            inner._settings(),
            inner._conditions,
        )
        self._require("p", (self.p >= 0) & (self.p <= 1), "be from 0 to 1")

    @property
    def _inner(self) -> Likelihood:
        """`factor`, with the data that this has now."""
        inner = object.__new__(self._kind)
        vars(inner).update(vars(self) | self._its_settings)
        if self._is_batch:  # what this has traced is another density
            inner._traces, inner._in_jax = Traces(), []
        return inner

    def observed(self) -> Array:
        return super().observed() & self._inner.observed()

    def log_density(self, x: Values) -> Values:
        xp, _ = namespace(x, self.y, self.p)
        usual = xp.log1p(-self.p) + self._inner.log_density(x)
        return xp.where(self.y == 0, xp.logaddexp(xp.log(self.p), usual), usual)

    def moments(self, mean: Array, var: Array) -> Moments:
        """A mixture of the cavity itself, and of its product with `factor`."""
        log_z, its_mean, its_var = self._inner.moments(mean, var)
        with np.errstate(divide="ignore"):
            extra, usual = np.log(self.p * (self.y == 0)), np.log1p(-self.p) + log_z
        total = np.logaddexp(extra, usual)
        share, gap = np.exp(usual - total), its_mean - mean
        return total, mean + share * gap, share * its_var + (1 - share) * (var + share * gap**2)

    def draw_observations(self, x: Array, rng: np.random.Generator) -> Array:
        return self._inner.draw_observations(x, rng) * (rng.random(x.shape) >= self.p)

    def landmarks(self) -> Landmarks:
        return self._inner.landmarks()

    def first_site(self) -> tuple[Array | float, Array | float] | None:
        return self._inner.first_site()
