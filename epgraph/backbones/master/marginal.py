"""The posterior of a view whose entries take only some values."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from epgraph.arrays import Array, as_float
from epgraph.posterior.marginal import SteppedMarginal, as_levels

_ROUNDING = 1e-9  # of the size of the values: two that are nearer are the same


class Atoms(NamedTuple):
    """Rising `values`, and their `chances`, none of which is zero."""

    values: Array
    chances: Array

    @classmethod
    def of(cls, values: Array, chances: Array) -> "Atoms":
        """From values in any order, which may repeat."""
        low, high = values.min(), values.max()
        if high - low < 4 * len(values) and (values == np.rint(values)).all():
            chances = np.bincount((values - low).astype(np.intp), chances)
            values = low + np.arange(len(chances))
        else:
            values, which = np.unique(values, return_inverse=True)
            chances = np.bincount(which, chances)
        return cls(values[chances > 0], chances[chances > 0])

    @property
    def mean(self) -> float:
        return float(self.values[0] + (self.values - self.values[0]) @ self.chances)

    def quantile(self, levels: Array) -> Array:
        places = np.searchsorted(np.cumsum(self.chances), levels)
        return self.values[np.minimum(places, len(self.values) - 1)]

    def cdf(self, x: Array) -> Array:
        return np.append(0.0, self.chances.cumsum())[self.values.searchsorted(x, "right")]

    def floor(self, x: Array) -> Array:
        return np.append(-np.inf, self.values)[self.values.searchsorted(x, "right")]

    def pdf(self, x: Array) -> Array:
        slack = _ROUNDING * np.abs(self.values).max()
        low, high = (
            np.searchsorted(self.values, x - slack),
            np.searchsorted(self.values, x + slack, "right"),
        )
        sums = np.add.reduceat(np.r_[self.chances, 0.0], np.column_stack([low, high]).ravel())
        return np.where(high > low, sums[::2], 0.0)


class CountMarginal(SteppedMarginal):
    """`pdf` is the probability of a value, and a quantile is always one of the values."""

    def __init__(
        self,
        shape: tuple[int, ...],
        atoms: list[Atoms],
        means: Array,
        cov: Callable[[Array], Array],
    ) -> None:
        self._shape, self._atoms, self._means, self._cov = shape, atoms, means, cov

    @property
    def mean(self) -> Any:
        return self._means.reshape(self._shape)[()]

    @cached_property
    def var(self) -> Any:
        spreads = [(own.values - own.mean) ** 2 @ own.chances for own in self._atoms]
        return np.reshape(spreads, self._shape)[()]

    @cached_property
    def cov(self) -> Array:
        return self._cov(np.ravel(self.sd))

    def _by_entry(self, function: Callable[[Atoms, Array], Array], x: Array) -> Any:
        x, entry = np.broadcast_arrays(x, np.arange(len(self._atoms)).reshape(self._shape))
        places = np.argsort(entry, axis=None, kind="stable").reshape(len(self._atoms), -1)
        flat, result = x.ravel(), np.empty(x.size)
        for atoms, own in zip(self._atoms, places, strict=True):
            result[own] = function(atoms, flat[own])
        return result.reshape(x.shape)[()]

    def quantile(self, q: ArrayLike) -> Any:
        return self._by_entry(Atoms.quantile, as_levels(q))

    def pdf(self, x: ArrayLike) -> Any:
        return self._by_entry(Atoms.pdf, as_float(x, "x", inf=True))

    def cdf(self, x: Array) -> Any:
        return self._by_entry(Atoms.cdf, x)

    def floor(self, x: Array) -> Any:
        return self._by_entry(Atoms.floor, x)
