"""`Normal` with an unknown precision τ.

Given τ, the view integrates out in closed form, which leaves one integral over τ. The precision
thus sees the view's uncertainty, and the view sees a Student-t: neither is a plug-in estimate.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from epgraph.arrays import LOG_2PI, Array
from epgraph.families import Gamma, GaussianNatural
from epgraph.families.product import Joined
from epgraph.numerics.transforms import constrained
from epgraph.sites.product.arguments import Arguments
from epgraph.sites.product.integration import Weighted
from epgraph.sites.product.numerical import NumericalSites
from epgraph.sites.product.projection import Projection
from epgraph.sites.product.stores import Port


class PrecisionSites(NumericalSites):
    """A Gaussian message to the view, and one in its own family to the precision."""

    def __init__(
        self,
        arguments: Arguments,
        real: tuple[Port, Projection],
        y: Array,
        to_precision: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        """`to_precision` takes members and the second argument, if that is not the precision."""
        super().__init__(arguments, real)
        self.gaussians = 0
        self.y, self.precision = y, arguments.entries[0]
        self._to_precision = to_precision

    def precision_at(self, members: Array, scale: Array) -> Array:
        """From values of the second argument."""
        return self._to_precision(members, scale) if self._to_precision else scale

    def first_sites(self, proper: bool = False) -> Joined:
        """As if all of the spread in the data were noise."""
        to_view, to_precision = self.family.flat(self.count).split()
        spread = np.var(self.y - self.arguments.real[0].offset) or 1.0
        if self.ports[0].store is None:
            to_view = GaussianNatural(np.full(self.count, 1 / spread), self.y / spread)
        if isinstance(self.ports[1].family, Gamma) and not self._to_precision:
            rate = 0.5 * spread * np.abs(self.precision.slope)
            to_precision = Gamma.natural(np.full(self.count, 1.5), rate)
        return self.family.join([to_view, to_precision])

    def log_factor(
        self, members: Array, values: dict[int, Array], real: Any, power: float
    ) -> Array:
        mean, cov = real
        tau = self.precision_at(members, values[1])
        shrink = 1 + power * tau * cov[:, 0, 0]
        squares = tau * (self.y[members] - mean[:, 0]) ** 2 / shrink
        return 0.5 * (power * (np.log(tau) - LOG_2PI - squares) - np.log(shrink))

    def real_moments(
        self, members: Array, rule: Weighted, real: Any, power: float
    ) -> tuple[Array, Array]:
        var, gap = real.cov[:, 0, 0], self.y[members] - real.mean[:, 0]
        x = constrained(rule.points[:, 0], self.ports[1].family.domain)[0]
        # The share of the cavity that is left once y has been seen with this precision.
        tau = self.precision_at(
            members[rule.problem], self.precision.value(members[rule.problem], x)
        )
        left = 1 / (1 + power * tau * var[rule.problem])
        share, spread = rule.mean_and_cov(left[:, None])
        mean = self.y[members, None] - gap[:, None] * share
        return mean, (var[:, None] * share)[:, None] + gap[:, None, None] ** 2 * spread
