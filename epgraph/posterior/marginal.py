"""The posterior of one view."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from epgraph.arrays import LOG_2PI, Array, as_float, require
from epgraph.errors import ModelError
from epgraph.graph import SparseVariable


class Marginal(ABC):
    """The posterior of a view, entry by entry. Arrays have the view's shape."""

    times: Array
    """Only for a whole process: the times, or dates, along the first axis."""

    @property
    @abstractmethod
    def mean(self) -> Any:
        """The mean of each entry."""

    @property
    @abstractmethod
    def var(self) -> Any:
        """The variance of each entry."""

    @property
    def sd(self) -> Any:
        """The standard deviation of each entry."""
        return np.sqrt(self.var)

    @property
    @abstractmethod
    def cov(self) -> Array:
        """The covariance matrix of the flattened entries."""

    @abstractmethod
    def quantile(self, q: ArrayLike) -> Any:
        """Quantiles; `q` broadcasts against the view's shape."""

    @abstractmethod
    def pdf(self, x: ArrayLike) -> Any:
        """Each entry's density; `x` broadcasts against the view's shape."""

    @property
    def probabilities(self) -> Array:
        """For a variable with states, the probability of each, along a last axis."""
        raise NotDefined("only a variable with states has probabilities")

    @property
    def _at_states(self) -> Array:
        """The view's value at each of those states."""
        raise NotDefined("only a variable with states has them")

    @property
    def inclusion(self) -> Any:
        """Under `SpikeAndSlab`, the probability that each entry is not zero."""
        raise NotDefined("only entries under a SpikeAndSlab factor have inclusion probabilities")

    def __repr__(self) -> str:
        mean, sd = (np.array2string(np.asarray(v), precision=4, threshold=12) for v in self._brief)
        return f"{type(self).__name__}\n  mean: {mean}\n  sd: {sd}"

    @property
    def _brief(self) -> tuple[Any, Any]:
        return self.mean, self.sd

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


class SteppedMarginal(Marginal):
    """One whose entries take only some values, which a mixture's quantiles must be among."""

    @abstractmethod
    def cdf(self, x: Array) -> Any:
        """The probability of `x` or less."""

    @abstractmethod
    def floor(self, x: Array) -> Any:
        """The greatest possible value up to `x`, or else −∞."""


class NotDefined(ModelError, AttributeError):
    """A summary that this kind of marginal does not have."""


def as_levels(q: ArrayLike) -> Array:
    """`q`, checked to hold probabilities."""
    levels = as_float(q, "a quantile's level")
    require((levels >= 0) & (levels <= 1), levels, "a quantile's level must be from 0 to 1")
    return levels


class GaussianMarginal(Marginal):
    """A Gaussian whose variances and covariance are worked out only if they are asked for."""

    def __init__(self, mean: Array, var: Callable[[], Array], cov: Callable[[], Array]) -> None:
        self._mean, self._var, self._cov = mean, var, cov

    @property
    def mean(self) -> Any:
        return self._mean[()]

    @cached_property
    def var(self) -> Any:
        return self._var().reshape(self._mean.shape)[()]

    @cached_property
    def cov(self) -> Array:
        return self._cov()

    def quantile(self, q: ArrayLike) -> Any:
        return self.mean + self.sd * np.where(self.sd > 0, ndtri(as_levels(q)), 0.0)

    def pdf(self, x: ArrayLike) -> Any:
        gap = as_float(x, "x", inf=True) - self.mean
        with np.errstate(divide="ignore", invalid="ignore"):
            density = np.exp(-0.5 * (gap**2 / self.var + LOG_2PI)) / self.sd
        return np.where(self.var > 0, density, np.where(gap == 0, np.inf, 0.0))[()]


class SparseMarginal(Marginal):
    """The marginal of a sparse variable: its entries' summaries, put back on the pattern."""

    def __init__(self, entries: Marginal, variable: SparseVariable) -> None:
        self.entries = entries
        """The marginal of the vector of stored entries."""
        self._filled = variable.filled

    @property
    def mean(self) -> Any:
        return self._filled(self.entries.mean)

    @property
    def var(self) -> Any:
        return self._filled(self.entries.var)

    @property
    def sd(self) -> Any:
        return self._filled(self.entries.sd)

    @property
    def cov(self) -> Array:
        return self.entries.cov

    @property
    def inclusion(self) -> Any:
        return self._filled(self.entries.inclusion)

    def quantile(self, q: ArrayLike) -> Any:
        return self._shaped(self.entries.quantile(q))

    def pdf(self, x: ArrayLike) -> Any:
        return self._shaped(self.entries.pdf(x))

    def _shaped(self, values: Array) -> Any:
        return self._filled(values) if values.ndim == 1 else [self._shaped(v) for v in values]

    @property
    def _brief(self) -> tuple[Any, Any]:
        return self.entries.mean, self.entries.sd
