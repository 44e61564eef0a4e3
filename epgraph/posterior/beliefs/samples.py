"""A posterior that is a set of draws, weighted or not."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from epgraph.arrays import LOG_2PI, Array, Matrix, as_float
from epgraph.errors import ModelError
from epgraph.graph import Expression, FactorGraph, Layout, Unknown, View
from epgraph.graph.unknown import Assignment
from epgraph.limits import require_memory
from epgraph.posterior.belief import Belief
from epgraph.posterior.marginal import Marginal, as_levels

_SCORES = np.linspace(-3.6, 3.6, 19)  # far enough apart for the noise in a quantile not to show
_SILVERMAN = 0.9  # his rule: bandwidth = 0.9 sd n^(−1/5), here with the effective number of draws


class SampleMarginal(Marginal):
    """Summaries of `values` (entries, draws).

    `weights` sum to one along a last axis, and are shared by the entries or given for each. Where
    the entries' draws are not joint ones, `joint` gives a marginal whose are, for `cov`.
    """

    def __init__(
        self,
        values: Array,
        weights: Array,
        shape: tuple[int, ...],
        joint: Callable[[], Marginal] | None = None,
    ) -> None:
        self._values, self._shape, self._joint = values, shape, joint
        self._weights = np.broadcast_to(weights, values.shape)

    def _average(self, values: Array) -> Array:
        return np.einsum("ed,ed->e", self._weights, values)

    @cached_property
    def mean(self) -> Any:
        first = self._values[:, 0]  # summing about it keeps the digits of a large mean
        return (first + self._average(self._values - first[:, None])).reshape(self._shape)[()]

    @property
    def _centred(self) -> Array:
        return self._values - np.reshape(self.mean, (-1, 1))

    @cached_property
    def var(self) -> Any:
        return self._average(self._centred**2).reshape(self._shape)[()]

    @cached_property
    def cov(self) -> Array:
        if self._joint is not None:
            return self._joint().cov
        require_memory(16.0 * len(self._values) ** 2, "this covariance", "ask for a part")
        return (self._weights * self._centred) @ self._centred.T

    def quantile(self, q: ArrayLike) -> Any:
        def of_entry(values: Array, weights: Array, levels: Array) -> Array:
            order = np.argsort(values)
            order = order[weights[order] > 0]
            return np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, values[order])

        return self._by_entry(of_entry, as_levels(q))

    def pdf(self, x: ArrayLike) -> Any:
        """A Gaussian kernel estimate, with Silverman's bandwidth."""

        def of_entry(values: Array, weights: Array, points: Array) -> Array:
            sd = np.sqrt(weights @ (values - weights @ values) ** 2)
            if np.ptp(values[weights > 0]) == 0:
                return np.where(points == values[np.argmax(weights)], np.inf, 0.0)
            width = _SILVERMAN * sd * (weights @ weights) ** 0.2
            sums = [weights @ np.exp(-0.5 * ((point - values) / width) ** 2) for point in points]
            return np.array(sums) / (width * np.sqrt(2 * np.pi))

        return self._by_entry(of_entry, as_float(x, "x", inf=True))

    def _by_entry(self, function: Callable[[Array, Array, Array], Array], given: Array) -> Any:
        count = len(self._values)
        given, entry = np.broadcast_arrays(given, np.arange(count).reshape(self._shape))
        flat, result = given.reshape(-1), np.empty(given.size)
        places = np.argsort(entry, axis=None, kind="stable").reshape(count, -1)
        for values, weights, where in zip(self._values, self._weights, places, strict=True):
            result[where] = function(values, weights, flat[where])
        return result.reshape(given.shape)[()]


class SmoothMarginal(SampleMarginal):
    """For points so many and so even that the slope of their quantiles is a good density."""

    def pdf(self, x: ArrayLike) -> Any:
        def of_entry(values: Array, weights: Array, points: Array) -> Array:
            quantiles = SampleMarginal(values[None], weights, ()).quantile(ndtr(_SCORES))
            return density_from_quantiles(quantiles, _SCORES, points)

        return self._by_entry(of_entry, as_float(x, "x", inf=True))


def density_from_quantiles(quantiles: Array, scores: Array, x: Array) -> Array:
    """With Q(z) the quantile at the normal score z, the density at Q(z) is φ(z) / Q'(z)."""
    from scipy.interpolate import PchipInterpolator

    distinct = np.append(True, np.diff(quantiles) > 0)
    if distinct.sum() < 2:
        return np.where(x == quantiles[0], np.inf, 0.0)
    quantiles, scores = quantiles[distinct], scores[distinct]
    curve = PchipInterpolator(scores, quantiles)
    fine = np.linspace(scores[0], scores[-1], 40 * len(scores))
    slopes = np.gradient(curve(fine), fine)
    return np.interp(x, curve(fine), np.exp(-0.5 * (fine**2 + LOG_2PI)) / slopes, 0.0, 0.0)


def values_at(unknown: Unknown, draws: dict[str, Array]) -> Array:
    """A view or an expression at each of some draws, shaped (entries, draws)."""
    count = len(next(iter(draws.values())))
    require_memory(
        32.0 * unknown.size * count, f"{count:,} values of {unknown!r}", "ask for a part"
    )
    values = np.asarray(unknown.at_each(Assignment(draws)), float).reshape(count, -1)
    if np.isnan(values).any():
        share = np.isnan(values).any(axis=1).mean()
        raise ModelError(
            f"{unknown!r} is undefined at {100 * share:.2g}% of the posterior's points"
        )
    return values.T


def projected(matrix: Matrix, view: View, draws: Array) -> Array:
    """The view at each row of `draws`, shaped (entries, draws)."""
    what = f"{len(draws):,} draws of {view!r}"
    require_memory(24.0 * view.size * len(draws), what, "ask for a part at a time")
    if not isinstance(matrix, np.ndarray):  # SciPy would copy every column, wanted or not
        used = np.unique(matrix.indices)
        matrix, draws = matrix[:, used], draws[:, used] if len(used) < draws.shape[1] else draws
    return matrix @ draws.T + view.offset[:, None]


def pick(count: int, n: int, rng: np.random.Generator, weights: Array | None = None) -> Array:
    """`n` of `count` draws; equally weighted ones are not repeated until all have been used."""
    if weights is not None:
        return rng.choice(count, n, p=weights)
    return rng.permutation(np.resize(rng.permutation(count), n))


class SampleBelief(Belief):
    """`values` (chains, draws, entries of `layout`), with `weights` (chains, draws) if unequal."""

    kind = "samples"

    def __init__(self, layout: Layout, values: Array, weights: Array | None = None) -> None:
        self.layout, self.values = layout, values
        self.weights = None if weights is None else weights.reshape(-1) / weights.sum()
        self._rows = values.reshape(-1, layout.size)

    def marginal(self, view: View) -> Marginal:
        weights = np.array(1 / len(self._rows)) if self.weights is None else self.weights
        values = projected(self.layout.matrix(view), view, self._rows)
        return SampleMarginal(values, weights, view.shape)

    def of_expression(self, expression: Expression) -> SampleMarginal:
        weights = np.array(1 / len(self._rows)) if self.weights is None else self.weights
        values = values_at(expression, self.layout.split(self._rows))
        return SampleMarginal(values, weights, expression.shape)

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        return self.layout.split(self._rows[pick(len(self._rows), n, rng, self.weights)])

    def draws(self) -> dict[str, Array]:
        """Each variable's draws as (chain, draw, *shape), which is what ArviZ takes.

        Weighted draws are resampled first.
        """
        if self.weights is None:
            return self.layout.split(self.values)
        resampled = self.sample(len(self._rows), np.random.default_rng(0))
        return {name: values[None] for name, values in resampled.items()}

    def to_arrays(self) -> dict[str, Any]:
        return {"names": list(self.layout.slices), "values": self.values, "weights": self.weights}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        layout = Layout(graph[name] for name in arrays["names"])
        return cls(layout, arrays["values"], arrays["weights"])
