"""A factor's observations at draws of the posterior: their log densities, and new ones.

An observation's own label is summed out of its density, under the label's posterior given the draw
and all other data. In a mixture that is Σₖ wₖ p(y | θₖ). A switch is shared by all observations,
and keeps its drawn value, as any parameter does.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks
from epgraph.errors import ModelError
from epgraph.factors.lookup import Lookup
from epgraph.factors.observations import observations_of
from epgraph.graph import Factor
from epgraph.graph.process import Snapshot
from epgraph.graph.unknown import Assignment, variables_in
from epgraph.runtime.progress import counted
from epgraph.structure.label_groups import LabelGroup, label_groups
from epgraph.structure.labels import Labels, NotSummable

if TYPE_CHECKING:
    from epgraph.posterior.posterior import Posterior

_NUMBERS_AT_ONCE = 2**21
_LEAST_LOG = -1e6  # below a member's best: as good as impossible, yet it can be divided out


class _Labels(NamedTuple):
    """Under all the graph's factors; under all but the one at hand; and under that one alone."""

    whole: Labels
    others: Labels
    own: Labels


class Pointwise:
    """The factor need not be in the graph."""

    def __init__(self, posterior: Posterior, factor: Factor) -> None:
        if isinstance(factor, Factor) and factor.as_gate():
            raise ModelError(
                f"{factor.label} has only one side of its observations: write the choice inside "
                "one likelihood, as in Normal(mu[z], y, sd=s[z])"
            )
        if not isinstance(factor, Factor) or not (observations := observations_of(factor)):
            raise ModelError(f"{factor!r} is not a likelihood with an observation for each entry")
        for variable in factor.variables:
            posterior._require_own(variable)
        self.factor, self.observations = factor, observations
        self.entry = observations.members.entry
        """The flat places of the members that are observed."""

    @functools.cached_property
    def _labels(self) -> _Labels | None:
        """None unless they can be summed out."""
        own = {v for v in self.factor.variables if getattr(v, "is_discrete", False)}
        graph = next(iter(own)).graph if own else None
        if not graph or not graph.factors:  # the graph of a loaded posterior has none
            return None
        groups = (group for group in label_groups(graph) if own & {*group.variables})
        variables, factors = LabelGroup.joining(groups)
        paths = (v.name in graph.processes for factor in factors for v in factor.variables)
        if any(variable.size == 1 for variable in own) or any(paths):
            return None
        choices = factors, [f for f in factors if f is not self.factor], [self.factor]
        with contextlib.suppress(NotSummable):
            return _Labels(*(Labels(variables, some) for some in choices))
        return None

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one set of data."""
        return self.observations.shape if self.observations.y is None else self.observations.y.shape

    @property
    def work(self) -> int:
        """About how many numbers one draw takes."""
        return 1 + math.prod(self.shape) + (self._labels.whole.work if self._labels else 0)

    def _in_parts(self, draws: dict[str, Array]) -> Iterator[tuple[int, Assignment]]:
        count = len(next(iter(draws.values())))
        for rows in counted(chunks(count, max(1, _NUMBERS_AT_ONCE // self.work)), "draws"):
            yield rows.stop - rows.start, self._points({k: x[rows] for k, x in draws.items()})

    def _points(self, draws: dict[str, Array]) -> Assignment:
        """The draws, with a process taken from its grid to the times that the factor reads."""
        points, taken = Assignment(draws), set()
        for variable in variables_in(self.observations.members.operands):
            if isinstance(variable, Snapshot):
                if variable.name in taken:
                    raise ModelError(
                        f"{self.factor.label} must read '{variable.name}' through one .at()"
                    )
                grid, paths = variable.process.grid, draws[variable.name]
                place = np.interp(variable.times, grid, np.arange(len(grid)))
                before = np.minimum(place.astype(int), len(grid) - 2)
                share = (place - before)[:, None]
                points[variable.name] = (1 - share) * paths[:, before] + share * paths[
                    :, before + 1
                ]
                taken.add(variable.name)
        return points

    def log_densities(self, draws: dict[str, Array]) -> Array:
        """Shaped (draws, observed members)."""
        if self.observations.y is None and isinstance(self.observations.members, Lookup):
            raise ModelError(f"{self.factor.label} is on unknown labels, and has no observations")
        labels, parts = self._labels, []
        for count, points in self._in_parts(draws):
            with np.errstate(all="ignore"):
                if labels and not labels.own.pairs:
                    logs = self._summed(labels, points)
                else:
                    logs = self.observations.members.logs_at_each(points)
            parts.append(np.broadcast_to(logs, (count, len(self.entry))))
        return np.concatenate(parts)

    def _summed(self, labels: _Labels, points: Assignment) -> Array:
        if labels.own.singles:
            (tables,) = labels.own.singles
            nodes, logs = tables.nodes[0], tables.logs_at_each(points)[:, tables.rows]
        else:
            each = (branch.members.logs_at_each(points) for branch in labels.own.branches)
            nodes, logs = labels.own.branches[0].nodes, np.stack(np.broadcast_arrays(*each), axis=2)
        (scores, pairs), states = labels.others.potentials(points), logs.shape[2]
        own, forest = 0.0, labels.others.forest
        are_tied = len(forest.parents) or np.bincount(nodes).max(initial=0) > 1
        if self.factor.graph is not None and are_tied:  # other members tell of a member's label
            own = np.fmax(logs - logs.max(axis=2, keepdims=True), _LEAST_LOG)
            labels.own.add_to(scores[:, :, :states], nodes, own, 0)
        cavities = forest.log_marginals(scores, pairs)[:, nodes, :states] - own
        return _log_sum(cavities + logs) - _log_sum(cavities)

    def new_data(self, draws: dict[str, Array], rng: np.random.Generator) -> Array:
        """Labels are drawn again, since an approximation may loosen their tie to the rest."""
        parts = []
        for count, points in self._in_parts(draws):
            if self._labels:
                labels = self._labels.whole
                found, tables = labels.at_each(points)
                states = labels.forest.draw_at_each(found.below, tables, rng)
                points = Assignment(points | labels.layout.split(states))
            if (new := self.observations.draw(points, rng)) is None:
                raise ModelError(f"{self.factor.label} cannot simulate data: use post.sample")
            parts.append(new.reshape(count, *self.shape))
        return np.concatenate(parts)


def _log_sum(logs: Array) -> Array:
    """Over the states, which it overwrites. SciPy's takes several times as long on a short axis."""
    top = np.nan_to_num(functools.reduce(np.maximum, np.moveaxis(logs, 2, 0)), neginf=0.0)
    logs -= top[..., None]
    return top + np.log(np.exp(logs, out=logs) @ np.ones(logs.shape[2]))
