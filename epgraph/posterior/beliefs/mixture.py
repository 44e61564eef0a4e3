"""A weighted mixture of beliefs about the same variables, p(x) = Σ w[k] p[k](x).

Moments follow from the laws of total expectation and variance. A quantile lies between the least
and the greatest of the parts' quantiles, and is found there by bisection on the mixture's cdf.
"""

import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from epgraph.arrays import Array
from epgraph.graph import FactorGraph, View
from epgraph.graph.process import Process
from epgraph.posterior.belief import Belief
from epgraph.posterior.marginal import (
    GaussianMarginal,
    Marginal,
    NotDefined,
    SteppedMarginal,
    as_levels,
)

_QUANTILE_BISECTIONS = 32  # leaves 2e-10 of the range of the parts' quantiles
_CDF_BISECTIONS = 24  # leaves 6e-8 in probability; fewer, as they are nested inside the above


class MixtureBelief(Belief):
    """Belief `parts[k]` holds with probability `weights[k]`."""

    kind = "mixture"

    def __init__(self, parts: list[Belief], weights: Array) -> None:
        self.parts, self.weights = parts, weights

    def marginal(self, view: View | Process) -> Marginal:
        if isinstance(view, View):
            return MixtureMarginal([part.marginal(view) for part in self.parts], self.weights)
        # A whole process: each part may have its own mesh, so all answer on the heaviest one's.
        times = self.parts[self.weights.argmax()].marginal(view).times
        path = self.marginal(view.at(times))
        path.times = times
        return path

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        # Not rng.multinomial, whose draws jump where a conditional weight is rounded across ½.
        counts = np.bincount(rng.choice(len(self.parts), n, p=self.weights), None, len(self.parts))
        order = rng.permutation(n)
        draws = [p.sample(int(k), rng) for p, k in zip(self.parts, counts, strict=True) if k]
        return {name: np.concatenate([d[name] for d in draws])[order] for name in draws[0]}

    def to_arrays(self) -> dict[str, Any]:
        return {"parts": self.parts, "weights": self.weights}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        return cls(arrays["parts"], arrays["weights"])


class MixtureMarginal(Marginal):
    """A weighted mixture of marginals of one view."""

    def __init__(self, parts: list[Marginal], weights: Array) -> None:
        self.parts, self.weights = parts, weights

    def _average(self, of: Callable[[Marginal], Any]) -> Any:
        return sum(weight * of(part) for weight, part in zip(self.weights, self.parts, strict=True))

    @cached_property
    def mean(self) -> Any:
        return self._average(lambda part: part.mean)

    @cached_property
    def var(self) -> Any:
        return self._average(lambda part: part.var + (part.mean - self.mean) ** 2)

    @cached_property
    def cov(self) -> Array:
        return self._average(lambda part: part.cov + np.outer(*[part.mean - self.mean] * 2))

    @property
    def probabilities(self) -> Array:
        return self._average(lambda part: part.probabilities)

    @property
    def _at_states(self) -> Array:
        first, *others = (part._at_states for part in self.parts)
        if not all(np.array_equal(first, other) for other in others):
            raise NotDefined("the parts give the states different values")
        return first

    @property
    def inclusion(self) -> Any:
        return self._average(lambda part: part.inclusion)

    def pdf(self, x: ArrayLike) -> Any:
        return self._average(lambda part: part.pdf(x))

    def quantile(self, q: ArrayLike) -> Any:
        levels = as_levels(q)
        with contextlib.suppress(NotDefined):
            return _among_states(self._at_states, self.probabilities, levels)
        ends = np.array([part.quantile(levels) for part in self.parts], dtype=float)
        low, high = ends.min(axis=0), ends.max(axis=0)
        with np.errstate(invalid="ignore", divide="ignore"):  # at levels 0 and 1, or with no spread
            found = _bisect(lambda x: self._average(lambda p: _cdf(p, x)) < levels, low, high)
        if all(isinstance(part, SteppedMarginal) for part in self.parts):
            found = np.max([cast(SteppedMarginal, p).floor(found) for p in self.parts], axis=0)
        return np.where(levels == 0, low, np.where(levels == 1, high, found))[()]


def _among_states(values: Array, probabilities: Array, levels: Array) -> Any:
    order = np.argsort(values, axis=-1)
    below = np.take_along_axis(probabilities, order, -1).cumsum(axis=-1)[..., :-1]
    place = ((below < levels[..., None]) | (below == 0)).sum(axis=-1, keepdims=True)
    values = np.broadcast_to(np.sort(values), (*place.shape[:-1], values.shape[-1]))
    return np.take_along_axis(values, place, -1)[..., 0][()]


def _cdf(part: Marginal, x: Array) -> Array:
    if isinstance(part, SteppedMarginal):
        return part.cdf(x)
    if isinstance(part, GaussianMarginal):
        return np.where(part.sd > 0, ndtr((x - part.mean) / part.sd), x >= part.mean)
    return _bisect(
        lambda q: part.quantile(q) <= x, np.zeros_like(x), np.ones_like(x), _CDF_BISECTIONS
    )


def _bisect(
    is_below: Callable[[Array], Array], low: Array, high: Array, steps: int = _QUANTILE_BISECTIONS
) -> Array:
    for _ in range(steps):
        middle = (low + high) / 2
        below = is_below(middle)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return high
