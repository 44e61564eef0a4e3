"""Densities as tables: linear between knots and zero beyond them, with knots for each entry."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from epgraph.arrays import Array, Matrix, as_float
from epgraph.errors import ModelError
from epgraph.graph import FactorGraph, Layout
from epgraph.posterior.beliefs.independent import IndependentBelief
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

    def quantile(self, q: ArrayLike) -> Any:
        return self._by_table(_quantile, as_levels(q))

    def pdf(self, x: ArrayLike) -> Any:
        return self._by_table(_pdf, as_float(x, "x", inf=True))

    def _by_table(self, function: Callable[[Array, Array, Array, Array], Array], at: Array) -> Any:
        *shape, size = self.density.shape
        knots, density = (
            v.reshape(-1, size) for v in np.broadcast_arrays(self.points, self.density)
        )
        row, at = np.broadcast_arrays(np.arange(len(knots)).reshape(shape), at)
        return function(knots, density, row.ravel(), at.ravel()).reshape(at.shape)[()]


def rescaled(correlated: Callable[[], Array] | None, sd: ArrayLike) -> Array:
    """The covariance with these sds, and the correlations of `correlated()`."""
    if correlated is None:
        raise ModelError("this marginal is entry by entry, and has no covariance")
    cov = correlated()
    old = np.sqrt(cov.diagonal())
    scale = np.ravel(sd) / np.where(old > 0, old, 1.0)
    return cov * np.outer(scale, scale)


class TabulatedBelief(IndependentBelief):
    """`knots` and `density` have a row for each entry of the layout."""

    kind = "tabulated"

    def __init__(
        self, layout: Layout, mean: Array, covariance: Matrix, knots: Array, density: Array
    ) -> None:
        self.layout, self.mean, self.covariance = layout, mean, covariance
        self.knots, self.density = knots, density

    def tables(self, entries: Array) -> tuple[Array, Array]:
        """The knots and densities of these distinct entries."""
        return self.knots[entries], self.density[entries]

    def pdf(self, entries: Array, x: Array) -> Array:
        distinct, row = np.unique(entries, return_inverse=True)
        return _pdf(*self.tables(distinct), row, x)

    def quantile(self, entries: Array, q: Array) -> Array:
        distinct, row = np.unique(entries, return_inverse=True)
        return _quantile(*self.tables(distinct), row, q)

    def to_arrays(self) -> dict[str, Any]:
        knots, density = self.tables(np.arange(self.layout.size))
        moments = {"mean": self.mean, "covariance": self.covariance}
        return {"names": self.names, **moments, "knots": knots, "density": density}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        rest = {key: value for key, value in arrays.items() if key != "names"}
        return cls(Layout(graph[name] for name in arrays["names"]), **rest)


def _pdf(knots: Array, density: Array, row: Array, x: Array) -> Array:
    """Table `row[i]` at `x[i]`."""
    cell = _cell(knots, row, x)
    left, right = knots[row, cell], knots[row, cell + 1]
    inside = np.clip(x, left, right)
    along = (inside - left) / np.where(right > left, right - left, 1)
    value = (1 - along) * density[row, cell] + along * density[row, cell + 1]
    return np.where((x < left) | (x > right), 0.0, value)


def _quantile(knots: Array, density: Array, row: Array, q: Array) -> Array:
    below = _mass_below(knots, density)
    cell = _cell(below, row, q)
    width = knots[row, cell + 1] - knots[row, cell]
    left, right = density[row, cell] * width, density[row, cell + 1] * width
    mass = q - below[row, cell]
    # The root of left·t + (right - left)·t²/2 = mass, in the form that does not cancel.
    divisor = left + np.sqrt(np.maximum(left**2 + 2 * (right - left) * mass, 0))
    return knots[row, cell] + width * np.clip(2 * mass / np.where(divisor > 0, divisor, 1), 0, 1)


def _mass_below(knots: Array, density: Array) -> Array:
    cells = np.diff(knots) * (density[:, 1:] + density[:, :-1]) / 2
    return np.pad(cells.cumsum(axis=1), [(0, 0), (1, 0)])


def _cell(table: Array, row: Array, x: Array) -> Array:
    """Bisect every x in its own sorted row at once."""
    low, high = np.zeros(x.shape, dtype=int), np.full(x.shape, table.shape[1] - 1)
    while (high - low > 1).any():
        middle = (low + high) // 2
        above = (x >= table[row, middle]) | (middle == low)
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return low
