"""The marginal of an expression, under any belief.

A function of each entry of one view needs only that view's marginals, and is integrated over them.
Anything else is evaluated at joint draws, with a fixed seed.
"""

import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, softmax

from epgraph.arrays import Array, as_float, dense
from epgraph.errors import ModelError
from epgraph.graph import Expression, Unknown, View
from epgraph.graph.choice import Choice
from epgraph.graph.expression import Entrywise
from epgraph.limits import require_memory
from epgraph.posterior.belief import Belief
from epgraph.posterior.beliefs.mixture import MixtureMarginal
from epgraph.posterior.beliefs.samples import SampleMarginal, density_from_quantiles, values_at
from epgraph.posterior.marginal import GaussianMarginal, Marginal, as_levels

_DRAWS, _FEWEST_DRAWS, _NUMBERS_DRAWN = 20_000, 2000, 5e7  # for a mean good to 0.007 sd, or 0.02
_VALUES_AT_ONCE, _FEWEST_NODES, _MOST_NODES = 2e6, 101, 4001  # the most are for steps and corners
_SCORES = np.linspace(-5, 5, 201)


def marginal_of(belief: Belief, expression: Expression) -> Marginal:
    views = {id(leaf): leaf for leaf in _leaves(expression)}
    if len(views) == 1 and isinstance(view := views.popitem()[1], View):
        with contextlib.suppress(ModelError):  # not every marginal has quantiles
            marginal = belief.marginal(view.broadcast_to(expression.shape))
            marginal.quantile(0.5)
            return _Mapped(marginal, expression, lambda: by_draws(belief, expression))
    return by_draws(belief, expression)


def by_draws(belief: Belief, expression: Unknown) -> SampleMarginal:
    graph = expression.variables[0].graph
    for name in {variable.name for variable in expression.variables} & graph.processes.keys():
        raise ModelError(
            f"{expression!r} joins several values of the process '{name}': use post.sample"
        )
    size = sum(variable.size for variable in graph.variables.values())
    count = int(np.clip(_NUMBERS_DRAWN / size, _FEWEST_DRAWS, _DRAWS))
    require_memory(24.0 * count * size, f"{count:,} draws for {expression!r}", "use post.sample")
    values = values_at(expression, belief.sample(count, np.random.default_rng(0)))
    return SampleMarginal(values, np.array(1 / count), expression.shape)


def _leaves(operand: Any) -> list[Unknown]:
    if isinstance(operand, Entrywise) and not isinstance(operand, Choice):
        return [leaf for part in operand.operands for leaf in _leaves(part)]
    return [operand] if isinstance(operand, Unknown) else []


def _at(operand: Any, x: Array) -> Array:
    """An entrywise expression, with `x` for its one view."""
    if isinstance(operand, Entrywise):
        with np.errstate(all="ignore"):
            return np.asarray(operand.function(*(_at(part, x) for part in operand.operands)), float)
    return x if isinstance(operand, Unknown) else dense(operand)


class _Mapped(Marginal):
    """An entrywise `expression` of the view whose marginal is `inner`."""

    def __init__(
        self, inner: Marginal, expression: Expression, joint: Callable[[], Marginal]
    ) -> None:
        self._inner, self._expression, self._joint = inner, expression, joint

    def _column(self, values: Array) -> Array:
        return values.reshape(-1, *[1] * self._expression.ndim)

    def _moments_under(self, inner: Marginal) -> tuple[Array, Array]:
        if isinstance(inner, MixtureMarginal):
            means, spreads = map(np.array, zip(*map(self._moments_under, inner.parts), strict=True))
            weights = inner.weights
        else:
            count = int(
                np.clip(_VALUES_AT_ONCE / self._expression.size, _FEWEST_NODES, _MOST_NODES)
            )
            gaussian = isinstance(inner, GaussianMarginal)
            z = self._column(np.linspace(-1, 1, count + count % 2) * (12.0 if gaussian else 7.0))
            means = _at(
                self._expression, inner.mean + inner.sd * z if gaussian else inner.quantile(ndtr(z))
            )
            weights, spreads = softmax(-0.5 * z.ravel() ** 2), np.zeros(())
            undefined = ~np.isfinite(means)
            if (share := np.tensordot(weights, undefined, 1).max()) > 1e-6:
                raise ModelError(
                    f"{self._expression!r} is undefined on {100 * share:.2g}% of the posterior"
                )
            means = np.where(undefined, means[len(means) // 2], means)
        mean = np.tensordot(weights, means, 1)
        return mean, np.tensordot(weights, spreads + (means - mean) ** 2, 1)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        return self._moments_under(self._inner)

    @property
    def mean(self) -> Any:
        return self._moments[0][()]

    @property
    def var(self) -> Any:
        return self._moments[1][()]

    @cached_property
    def cov(self) -> Array:
        return self._joint().cov

    def _at_levels(self, levels: Array) -> Array:
        return _at(self._expression, self._inner.quantile(levels))

    @cached_property
    def _direction(self) -> Any:
        """For each entry, whether the function rises; None unless it is monotone in all."""
        steps = np.diff(self._at_levels(self._column(ndtr(_SCORES[::10]))), axis=0)
        rises = (steps >= 0).all(axis=0)
        return rises if (rises | (steps <= 0).all(axis=0)).all() else None

    @cached_property
    def _table(self) -> SampleMarginal:
        z = np.linspace(-5, 5, 2001)
        require_memory(48.0 * len(z) * self._expression.size, "these quantiles", "ask for a part")
        values = self._at_levels(self._column(ndtr(z))).reshape(len(z), -1).T
        return SampleMarginal(values, softmax(-0.5 * z**2), self._expression.shape)

    def quantile(self, q: ArrayLike) -> Any:
        if self._direction is None:
            return self._table.quantile(q)
        return self._at_levels(np.where(self._direction, as_levels(q), 1 - as_levels(q)))[()]

    def pdf(self, x: ArrayLike) -> Any:
        scores = _SCORES[:: 8 if self._direction is None else 1]
        quantiles = self.quantile(self._column(ndtr(scores))).reshape(len(scores), -1).T
        places = np.arange(len(quantiles)).reshape(self._expression.shape)
        x, entry = np.broadcast_arrays(as_float(x, "x", inf=True), places)
        density = np.empty(x.shape)
        for k, own in enumerate(quantiles):
            density[entry == k] = density_from_quantiles(own, scores, x[entry == k])
        return density[()]
