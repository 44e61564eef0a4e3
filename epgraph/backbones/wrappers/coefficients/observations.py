"""Gaussian observations of the states whose precision is learned along with the dynamics."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from epgraph.arrays import LOG_2PI, Array
from epgraph.backbones.base import Backbone, Patch
from epgraph.backbones.wrappers.scales.posteriors import Precisions, Residuals
from epgraph.factors import Normal
from epgraph.families.gaussian import GaussianNatural


class Adjustable(Normal):
    """A `Normal` that is held as sites, so that its precision can change between sweeps."""

    def gaussian(self) -> None:
        return None

    def batch_key(self) -> Hashable:
        return None

    def first_site(self) -> tuple[Any, Any]:
        return self.y, self.precision


class Observations:
    """The sites that stand for `factor` in the states' backbone."""

    def __init__(self, factor: Normal, states: Backbone, precisions: Precisions) -> None:
        self._states = states
        self.group = next(
            k
            for k, group in enumerate(states.groups)
            if isinstance(group.factor, Adjustable) and group.factor.position == factor.position
        )
        self._batch = states.groups[self.group].factor
        self._matrix = precisions.matrix(factor.views[1], factor)[self._batch.entry]

    def take(self, precisions: Array) -> GaussianNatural:
        """Use these precisions; returns the sites, which are exact."""
        self._batch.precision = precision = self._matrix @ precisions
        return GaussianNatural(precision.copy(), precision * self._batch.y)

    def residuals(self) -> Residuals:
        marginal = self._states.marginal(Patch(self.group))
        return Residuals(self._matrix, 1, (self._batch.y - marginal.mean) ** 2, marginal.var)

    def expected_log_density(self) -> float:
        (_, _, settled, unsure), precision = self.residuals(), self._batch.precision
        return 0.5 * float((np.log(precision) - LOG_2PI - precision * (settled + unsure)).sum())
