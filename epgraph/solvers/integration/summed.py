"""The likelihood of parameters when all else is labels, which are summed out exactly.

If the states are interchangeable, the posterior is K! copies of one mode. Only the copy of the
start is integrated over: a point belongs to it if no exchange of two states would make its labels
more like those at the start (Stephens, 2000).
"""

import contextlib
import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks, in_parallel
from epgraph.errors import AccuracyWarning, InferenceError, ModelError, quietly, warn
from epgraph.graph import FactorGraph
from epgraph.graph.unknown import Assignment
from epgraph.limits import memory_budget
from epgraph.posterior import Posterior
from epgraph.posterior.beliefs.labels import belief_about_labels
from epgraph.solvers.integration.fits import Solve
from epgraph.solvers.integration.scheme import Integrated
from epgraph.solvers.ordering import in_order, without_order
from epgraph.structure.conditional import Conditional
from epgraph.structure.coordinates import Coordinates
from epgraph.structure.labelling import component_doubts
from epgraph.structure.labels import Labels, NotSummable, has_labels
from epgraph.structure.parameter_choice import required
from epgraph.structure.variational import picked_variables

_SCORES_AT_ONCE = 2**17  # which stay in the cache
_FEW_TERMS = 1000  # numbers in a sum, up to which tens of thousands of points are no burden
_APART = 0.02  # of two states' mass: with labels more alike than this, a start has no labelling
_MOST_NODES, _SHARE_OF_MEMORY = 100, 1 / 16

Sets = list[tuple[int, list[int]]]
"""States that are interchangeable, each with the number of all states of their labels."""


class Summed:
    """`labels` are all that `conditional` has left."""

    def __init__(self, conditional: Conditional, labels: Labels) -> None:
        self._conditional, self.labels, self._compiled = conditional, labels, dict[int, Any]()
        self.is_quick = conditional.is_quick and labels.work <= _FEW_TERMS
        self._groups: dict[int, Array] = {}
        self._exchanges: list[tuple[int, int, int]] = []
        self._log_copies = 0.0

    @classmethod
    def of(cls, conditional: Conditional) -> "Summed | None":
        graph, rest = conditional.graph, conditional.rest.values()
        if not rest or graph.processes or not all(variable.is_discrete for variable in rest):
            return None
        try:
            return cls(conditional, Labels(rest, filter(has_labels, graph.factors)))
        except NotSummable:
            return None

    def keep_to(self, values: Mapping[str, Array], sets: Sets) -> None:
        """Keep the labelling at `values`."""
        reference, counts = self._at(values)[0].probabilities[0], self.labels.counts_of_states
        self._groups = {states: reference * (counts == states)[:, None] for states, _ in sets}
        for states, alike in sets:
            own = self._groups[states]
            pairs = list(itertools.combinations(alike, 2))
            if all(
                np.abs(own[:, a] - own[:, b]).sum() > _APART * own[:, [a, b]].sum()
                for a, b in pairs
            ):
                self._exchanges += [(states, a, b) for a, b in pairs]
                self._log_copies += math.lgamma(len(alike) + 1)

    def _at(self, values: Mapping[str, Array]) -> Any:
        return self.labels.at_each(self._points({name: x[None] for name, x in values.items()}))

    def _points(self, values: Mapping[str, Array]) -> Assignment:
        return Assignment(values, self._compiled)

    def log_density(self, points: Mapping[str, Array]) -> Array:
        """Of the parameters, priors included."""
        total = self._conditional.log_own(points)
        possible = np.flatnonzero(np.isfinite(total))

        def of_some(rows: slice) -> Array:
            marginals = self.labels.at_each(
                self._points({k: x[possible[rows]] for k, x in points.items()})
            )[0]
            overlaps = (
                {states: own.T @ marginals.probabilities for states, own in self._groups.items()}
                if self._exchanges
                else {}
            )
            for states, a, b in self._exchanges:
                own = overlaps[states]
                marginals.log_z[own[:, a, a] + own[:, b, b] < own[:, a, b] + own[:, b, a]] = -np.inf
            return marginals.log_z

        pieces = chunks(
            len(possible), max(1, _SCORES_AT_ONCE // (self.labels.size * self.labels.states))
        )
        first = list(map(of_some, pieces[:1]))  # which fills the caches that the others share
        total[possible] += np.concatenate(
            [np.zeros(0), *first, *in_parallel(of_some, pieces[1:], "batches of points")]
        )
        return total

    def completed(self, found: Integrated, coordinates: Coordinates) -> Integrated:
        """With the labels' posterior at a few nodes, and the evidence of all labellings."""
        labels, integral = self.labels, found.integral
        room = _SHARE_OF_MEMORY * memory_budget() / (32 * labels.size * labels.states)
        most = max(int(min(_MOST_NODES, room)), 4 * coordinates.size + 3)
        nodes, weights, is_rule = integral.few_nodes(most)
        fits, average = [], np.zeros((labels.size, labels.states))
        for node, weight in zip(nodes, weights, strict=True):
            marginals, tables = self._at(coordinates.values(node)[0])
            own = marginals.probabilities[0], marginals.below[0], tables[0]
            belief = belief_about_labels(labels.layout, labels.forest, *own)
            fits.append(Posterior(self._conditional.graph, belief))
            average += weight * own[0]
        for doubt in component_doubts(labels, average):
            warn(doubt, AccuracyWarning)
        integral = integral._replace(log_evidence=integral.log_evidence + self._log_copies)
        details = found.details | {"summed_out": list(labels.layout.slices), "variational": []}
        return Integrated(integral, found.mode, nodes, weights, is_rule, fits, details)


def labelled_start(
    graph: FactorGraph, start: Any, estimate: Solve, names: Collection[str]
) -> tuple[Any, Sets]:
    """Values at one labelling, from a variational fit if there can be one; and its like states."""
    relaxed = without_order(graph)
    if not any(map(picked_variables, graph.factors)) or required(relaxed or graph):
        return start, []
    if isinstance(start, Posterior):
        start = {name: start.belief.marginal(graph[name]).mean for name in names}
    with quietly(), contextlib.suppress(ModelError, InferenceError):
        fit = in_order(graph, relaxed, start, estimate) if relaxed else estimate(graph, start)
        means = {name: fit[name].mean for name in names}
        if relaxed:
            means |= {k: np.sort(x) for k, x in means.items() if graph[k].domain == "ordered"}
        finite = {name: mean for name, mean in means.items() if np.isfinite(mean).all()}
        return finite, [] if relaxed else fit.diagnostics.details.get("interchangeable", [])
    return start, []
