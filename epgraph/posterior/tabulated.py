"""Marginals whose densities are known at a grid of points, one grid for each entry."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from epgraph.arrays import Array, as_float
from epgraph.errors import ModelError
from epgraph.posterior.marginal import Marginal, as_levels


class TabulatedMarginal(Marginal):
    """Densities that are linear between `points`, and zero outside them.

    `points` and `density` have the view's shape, and then an axis along each increasing grid.
    `correlated` gives a covariance matrix whose correlations the entries share.
    """

    def __init__(
        self, points: Array, density: Array, correlated: Callable[[], Array] | None = None
    ) -> None:
        self.points, self._correlated = points, correlated
        self.density = density / np.trapezoid(density, points)[..., None]

    @cached_property
    def mean(self) -> Any:
        return np.trapezoid(self.density * self.points, self.points)

    @cached_property
    def var(self) -> Any:
        gap = self.points - np.asarray(self.mean)[..., None]
        return np.trapezoid(self.density * gap**2, self.points)

    @property
    def cov(self) -> Array:
        return rescaled(self._correlated, self.sd)

    def quantile(self, q: Any) -> Any:
        areas = 0.5 * (self.density[..., 1:] + self.density[..., :-1]) * np.diff(self.points)
        below = np.concatenate([0 * areas[..., :1], np.cumsum(areas, axis=-1)], axis=-1)
        return _interpolated(as_levels(q), below, self.points, None)

    def pdf(self, x: Any) -> Any:
        return _interpolated(as_float(x, "x", inf=True), self.points, self.density, 0.0)


def rescaled(correlated: Callable[[], Array] | None, sd: Any) -> Array:
    """The covariance with these sds, and the correlations of `correlated()`."""
    if correlated is None:
        raise ModelError("this marginal is entry by entry, and has no covariance")
    cov = correlated()
    old = np.sqrt(cov.diagonal())
    scale = np.ravel(sd) / np.where(old > 0, old, 1.0)
    return cov * np.outer(scale, scale)


def _interpolated(at: Array, xs: Array, ys: Array, outside: float | None) -> Any:
    """`numpy.interp` along the last axis of `xs` and `ys`, with `at` broadcast against the rest."""
    count = xs.shape[-1]
    at, start = np.broadcast_arrays(at, count * np.arange(xs[..., 0].size).reshape(xs.shape[:-1]))
    xs, ys, low, high = xs.reshape(-1), ys.reshape(-1), start, start + count - 1
    for _ in range(count.bit_length()):
        middle = (low + high) // 2
        right = xs[middle] <= at
        low, high = np.where(right, middle, low), np.where(right, high, np.maximum(middle, low + 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        share = np.clip(np.nan_to_num((at - xs[low]) / (xs[high] - xs[low])), 0.0, 1.0)
    value = ys[low] + share * (ys[high] - ys[low])
    if outside is None:
        return value[()]
    return np.where((at < xs[start]) | (at > xs[start + count - 1]), outside, value)[()]
