"""Leaving one observation out of a posterior whose parameters were integrated over.

Without observation i, node k has the weight wₖ / p(yᵢ | the others, θₖ), up to a constant, and
that constant is the inverse of the leave-one-out density.
"""

from __future__ import annotations

from collections.abc import Iterator
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import logsumexp, softmax

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks
from epgraph.errors import ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.observations import observations_of
from epgraph.graph import Factor
from epgraph.graph.unknown import Assignment
from epgraph.limits import memory_budget
from epgraph.numerics.pareto import pareto_smoothed
from epgraph.numerics.weights import effective_size
from epgraph.posterior import cavities
from epgraph.posterior.beliefs.integrated import IntegratedBelief
from epgraph.posterior.beliefs.mixture import MixtureMarginal
from epgraph.posterior.marginal import Marginal
from epgraph.posterior.reweighing import by_reweighing, warn_if_few

if TYPE_CHECKING:
    from epgraph.posterior.posterior import Posterior

_TERMS_AT_ONCE = 2**22
_BYTES_A_TERM = 256  # eight arrays of them may take a quarter of the memory


class OverNodes:
    """One factor under such a posterior."""

    def __init__(self, posterior: Posterior, factor: Factor) -> None:
        cavities.require_own(posterior, factor)
        assert isinstance(posterior.belief, IntegratedBelief)
        self._posterior, self._belief, self._factor = posterior, posterior.belief, factor
        self._likelihood = getattr(factor, "symbolic", factor)
        self._is_on_parameters = all(self._belief.holds(factor.variables))

    def _fits(self) -> Iterator[tuple[Posterior, Any]]:
        """At each node, the posterior of the rest, and the factor as it was there."""
        belief, kind, factor = self._belief, type(self._posterior), self._factor
        assert factor.graph is not None
        for part, values, groups in zip(
            belief.parts, belief.node_values, self._posterior.state["nodes"], strict=True
        ):
            fit = kind(factor.graph, part, state={} if groups is None else {"groups": groups})
            yield (
                fit,
                factor.conditioned_on(values) if any(belief.holds(factor.variables)) else factor,
            )

    def _at_points(self) -> Iterator[tuple[Assignment, Array]]:
        """Some of the parameters' points at a time, with their log weights without each entry."""
        points, compiled = self._belief.points, dict[int, Any]()
        for rows in chunks(len(points.weights), max(1, _TERMS_AT_ONCE // self._factor.count)):
            some = Assignment(self._belief.layout.split(points.values[rows]), compiled)
            with np.errstate(divide="ignore"):
                yield (
                    some,
                    np.log(points.weights[rows, None]) - self._factor.log_density_at_each(some),
                )

    def leave_one_out(self) -> Array:
        if not self._is_on_parameters:
            logs = np.array([cavities.leave_one_out(*pair) for pair in self._fits()])
            return -logsumexp(np.log(self._belief.nodes.weights) - logs.T, axis=-1).T
        logs = by_reweighing(self._factor, (logs for _, logs in self._at_points()))
        if not (own := observations_of(self._factor)):
            return np.squeeze(logs)
        return np.where(np.isin(np.arange(len(logs)), own.members.entry), logs, np.nan).reshape(
            own.shape
        )

    def _view(self) -> Any:
        if not isinstance(self._likelihood, Likelihood):
            raise ModelError(f"{self._factor.label} has no cavity entry by entry")
        return self._likelihood.view

    def cavity(self) -> tuple[Array, Array]:
        """The mean and variance of the mixture."""
        view = self._view()
        if self._is_on_parameters:
            at_once = int(memory_budget() / _BYTES_A_TERM / len(self._belief.points.weights)) + 1
            pieces = [self._reweighed(view, entries) for entries in chunks(view.size, at_once)]
            mean, var, effective = np.hstack(pieces)
            warn_if_few(self._factor, effective)
            return mean.reshape(view.shape), var.reshape(view.shape)
        rows = [(*cavities.cavity(*pair), cavities.leave_one_out(*pair)) for pair in self._fits()]
        means, spreads, densities = map(np.array, zip(*rows, strict=True))
        logs = (np.log(self._belief.nodes.weights) - np.nan_to_num(densities).T).T
        return _mixed(softmax(logs, axis=0), means, spreads)

    def _reweighed(self, view: Any, entries: slice) -> Array:
        """The mean, variance and effective points of these flat entries, each without its own."""
        pieces = [
            np.array([view.at_each(some).reshape(logs.shape)[:, entries], logs[:, entries]])
            for some, logs in self._at_points()
        ]
        values, logs = np.concatenate(pieces, axis=1)
        weights = softmax(np.apply_along_axis(_smoothed, 0, logs), axis=0)
        return np.array([*_mixed(weights, values, 0.0), effective_size(weights.T)])

    def corrected(self) -> Marginal:
        if self._is_on_parameters:  # nothing was approximated
            return self._belief.of_expression(self._view())
        return _Corrected(
            [fit.corrected(factor) for fit, factor in self._fits()], self._belief.nodes.weights
        )


def _mixed(weights: Array, means: Array, variances: Array | float) -> tuple[Array, Array]:
    mean = (weights * means).sum(axis=0)
    return mean, (weights * (variances + (means - mean) ** 2)).sum(axis=0)


def _smoothed(logs: Array) -> Array:
    """Dividing by a density gives a heavy tail, in which one weight can decide a variance."""
    if not np.isfinite(logs.max()):
        return logs
    with np.errstate(divide="ignore"):
        return np.log(pareto_smoothed(logs)[0])


class _Corrected(MixtureMarginal):
    parts: list[Any]

    @property
    def skewness(self) -> Any:
        def third(part: Any) -> Any:
            gap = part.mean - self.mean
            return part.skewness * part.sd**3 + 3 * gap * part.var + gap**3

        return self._average(third) / self.sd**3

    @property
    def distance(self) -> Any:
        """The average over the nodes."""
        return self._average(attrgetter("distance"))
