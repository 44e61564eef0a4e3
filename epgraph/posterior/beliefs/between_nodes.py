"""A mixture of Gaussians over few nodes, filled in between them.

An entry that moves with the parameters by more than its own sd makes the mixture lumpy, and its
tails short. Its mean and log variance are smooth in the parameters, though. So they are
interpolated to the parameters' fine points, and the mixture is taken over those.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from epgraph.arrays import LOG_2PI, Array, as_float
from epgraph.posterior.beliefs.mixture import MixtureMarginal
from epgraph.posterior.marginal import Marginal, as_levels

_EXPLAINED = 0.1  # of an entry's variance; if the parameters explain less, the nodes are enough
_TERMS, _FEWEST_POINTS = 2e6, 256  # points × entries that are worked on at once
_NEWTON_STEPS, _TOLERANCE = 60, 1e-9

Interpolation = Callable[[int], tuple[Array, Array]]
"""For about so many points: the matrix from values at the nodes to values there, and weights."""


class BetweenNodes(MixtureMarginal):
    """`parts` are Gaussian. If the nodes are a whole `rule`, their own moments are the better."""

    def __init__(
        self, parts: list[Marginal], weights: Array, interpolation: Interpolation, rule: bool
    ) -> None:
        super().__init__(parts, weights)
        self._plain, self._interpolation, self._rule = (
            MixtureMarginal(parts, weights),
            interpolation,
            rule,
        )

    @cached_property
    def _moving(self) -> Array:
        within = self._average(lambda part: part.var)
        return np.flatnonzero((within < (1 - _EXPLAINED) * self._plain.var) & (within > 0))

    @cached_property
    def _fine(self) -> tuple[Array, Array, Array]:
        """The weights of the points; and there, the means and sds of the entries that move."""
        matrix, weights = self._interpolation(int(max(_TERMS / len(self._moving), _FEWEST_POINTS)))
        means, variances = np.array([(np.ravel(p.mean), np.ravel(p.var)) for p in self.parts])[
            ..., self._moving
        ].swapaxes(0, 1)
        logs = np.log(np.maximum(variances, 1e-12 * variances.max(axis=0)))
        centre = self.weights @ means  # so that a large mean costs no digits
        # Beyond the nodes, a variance may not run away.
        spreads = np.exp(0.5 * np.minimum(matrix @ logs, logs.max(axis=0) + 1))
        return weights, centre + matrix @ (means - centre), spreads

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        mean, var = np.array(self._plain.mean, float), np.array(self._plain.var, float)
        if not self._rule and len(self._moving):
            weights, means, sds = self._fine
            mean.flat[self._moving] = weights @ means
            var.flat[self._moving] = weights @ (sds**2 + (means - weights @ means) ** 2)
        return mean, var

    @property
    def mean(self) -> Any:  # type: ignore[override]
        return self._plain.mean if self._rule else self._moments[0][()]

    @property
    def var(self) -> Any:  # type: ignore[override]
        return self._moments[1][()]

    @cached_property
    def cov(self) -> Array:
        ratios = np.sqrt(np.ravel(self.var / np.maximum(self._plain.var, 1e-300)))
        return self._plain.cov * np.outer(ratios, ratios)

    def _refined(self, rough: Any, given: Array, function: Callable[..., Array]) -> Any:
        """`rough`, with `function(rough, given, means, sds)` at the entries that move."""
        column = np.full(np.shape(self.mean), -1)
        column.flat[self._moving] = np.arange(len(self._moving))
        result, given, column = map(np.array, np.broadcast_arrays(rough, given, column))
        places = np.flatnonzero((column >= 0) & np.isfinite(result) & np.isfinite(given))
        if len(places):
            weights, means, sds = self._fine
            for some in np.array_split(places, 1 + len(places) * len(weights) // int(_TERMS)):
                own = column.flat[some]
                result.flat[some] = function(
                    result.flat[some], given.flat[some], means[:, own], sds[:, own]
                )
        return result[()]

    def _density(self, _: Array, x: Array, means: Array, sds: Array) -> Array:
        return self._fine[0] @ (np.exp(-0.5 * (((x - means) / sds) ** 2 + LOG_2PI)) / sds)

    def _solved(self, x: Array, levels: Array, means: Array, sds: Array) -> Array:
        """By Newton's method, within a bracket."""
        low, high = (means - 9 * sds).min(axis=0), (means + 9 * sds).max(axis=0)
        for _ in range(_NEWTON_STEPS):
            excess = self._fine[0] @ ndtr((x - means) / sds) - levels
            if np.abs(excess).max() < _TOLERANCE:
                break
            low, high = np.where(excess < 0, x, low), np.where(excess < 0, high, x)
            with np.errstate(all="ignore"):
                x = x - excess / self._density(x, x, means, sds)
            x = np.where((low <= x) & (x <= high), x, (low + high) / 2)
        return x

    def pdf(self, x: ArrayLike) -> Any:
        return self._refined(self._plain.pdf(x), as_float(x, "x", inf=True), self._density)

    def quantile(self, q: ArrayLike) -> Any:
        return self._refined(self._plain.quantile(q), as_levels(q), self._solved)
