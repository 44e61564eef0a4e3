"""The labels at a sampler's draws, all in one labelling.

Where states are interchangeable, a chain may cross to another copy of its mode, and averages would
then mix the components. Each draw is renumbered so that its labels are most like the others'
(Stephens, 2000). The axes of the parameters that run over the states are found by trial: they are
those that can be permuted without changing the density.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks
from epgraph.errors import AccuracyWarning, warn
from epgraph.graph import FactorGraph, Layout, Variable
from epgraph.graph.unknown import Assignment
from epgraph.posterior import Posterior
from epgraph.posterior.beliefs.labelled_samples import LabelledSampleBelief
from epgraph.runtime.progress import counted
from epgraph.solvers.mcmc.density import JointDensity
from epgraph.solvers.mcmc.sums import Given, OverForest, Sum
from epgraph.structure.conditional import Conditional
from epgraph.structure.labelling import components

_NUMBERS_AT_ONCE = 2**20
_MOST_TRIALS = 4096
_PASSES = 3  # each matches the draws to the average of the pass before
_SAME = 1e-6  # of a log density or a probability, which a symmetry changes by rounding alone

Action = tuple[int, ...] | None
"""How a variable follows a renumbering: along these axes; or, for None, by becoming 1 − x."""


class Switching(NamedTuple):
    names: str
    states: int
    share: float
    """Of the draws, that were in another labelling than the start."""
    is_undone: bool


def with_labels(
    density: JointDensity, draws: Array, rng: np.random.Generator
) -> LabelledSampleBelief:
    """A joint draw of the discrete variables at each of `draws`, and their mean probabilities."""
    layout = Layout(variable for own in density.sums for variable in own.layout.variables)
    rows, most = draws.reshape(-1, draws.shape[-1]), max(own.states for own in density.sums)
    states = np.empty((len(rows), layout.size), np.min_scalar_type(most))
    probabilities, first = np.zeros((layout.size, most)), 0
    for own in density.sums:
        entries, first = slice(first, first + own.layout.size), first + own.layout.size
        for part, (_, each, draw) in _in_parts(own, density.layout, rows):
            probabilities[entries, : own.states] += each.sum(axis=0) / len(rows)
            states[part, entries] = draw(rng)
    return LabelledSampleBelief(density.layout, draws, layout, states, probabilities)


def _in_parts(own: Sum, layout: Layout, rows: Array) -> Iterator[tuple[slice, Given]]:
    for part in counted(chunks(len(rows), max(1, _NUMBERS_AT_ONCE // own.width)), "labels"):
        yield part, own.given(Assignment(layout.split(rows[part])))


def numbered_freely(density: JointDensity) -> dict[int, str]:
    """The `components` that no ordered variable numbers."""
    forest = density.sums[0] if density.sums else None
    if not isinstance(forest, OverForest):
        return {}
    ordered = {v.shape[-1] for f in forest.factors for v in f.variables if v.domain == "ordered"}
    return {k: names for k, names in components(forest.labels).items() if k not in ordered}


def relabel(
    graph: FactorGraph, density: JointDensity, draws: Array, start: Array
) -> list[Switching]:
    """Move `draws` to the labelling at `start`, by a symmetry. Both are stacked values."""
    found, rows = [], draws.reshape(-1, draws.shape[-1])
    for states, names in numbered_freely(density).items():
        own = _Renumbering(graph, density, states)
        orders = own.best_orders(rows, start)
        if len(moved := np.flatnonzero((orders != np.arange(states)).any(axis=1))):
            renumbered = own.by_symmetry(rows[moved], orders[moved])
            rows[moved] = rows[moved] if renumbered is None else renumbered
            found.append(Switching(names, states, len(moved) / len(rows), renumbered is not None))
    return found


def warn_of_switching(
    solver: str, switched: list[Switching], fit: Posterior | None, unmixed: bool
) -> None:
    """States that the model tells apart may change places rightly, if the chains have mixed."""
    alike = {k for k, _ in fit.diagnostics.details.get("interchangeable", ())} if fit else set()
    for names, states, share, is_undone in switched:
        if not is_undone and (unmixed or states in alike):
            warn(
                f"{solver}: the components of {names} changed places in {100 * share:.2g}% of the "
                "draws, so their parameters are averaged over labellings: number them by a "
                "variable of domain 'ordered', or use only what does not depend on the numbering",
                AccuracyWarning,
            )


class _Renumbering:
    """Of the labels that have so many `states`. In an order, state k was state order[k] before."""

    def __init__(self, graph: FactorGraph, density: JointDensity, states: int) -> None:
        forest = density.sums[0]
        assert isinstance(forest, OverForest)
        self._density, self._forest, self._states = density, forest, states
        self._nodes = np.flatnonzero(forest.labels.counts_of_states[:-1] == states)
        self._conditional = Conditional(graph, density.layout.variables)

    def _probabilities(self, rows: Array) -> Iterator[Array]:
        for _, (_, each, _) in _in_parts(self._forest, self._density.layout, rows):
            yield from each[:, self._nodes, : self._states]

    def _log_density(self, rows: Array) -> Array:
        layout = self._density.layout
        total = self._conditional.log_own(layout.split(rows))
        for own in self._density.sums:
            for part, (log_sum, _, _) in _in_parts(own, layout, rows):
                total[part] += log_sum
        return total

    def best_orders(self, rows: Array, start: Array) -> Array:
        (reference,) = self._probabilities(start[None])
        orders = np.tile(np.arange(self._states), (len(rows), 1))
        for _ in range(_PASSES):
            before, total = orders.copy(), np.zeros(reference.shape)
            for order, own in zip(orders, self._probabilities(rows), strict=True):
                order[:] = linear_sum_assignment(reference.T @ own, maximize=True)[1]
                total += own[:, order]
            if (orders == before).all():
                break
            reference = total
        return orders

    def by_symmetry(self, rows: Array, orders: Array) -> Array | None:
        """The renumbered rows, if there is a way to renumber that keeps every row's density."""
        options = list(map(self._actions, self._density.layout.variables))
        if math.prod(map(len, options)) > _MOST_TRIALS:
            return None
        ways, logs = list(itertools.product(*options)), self._log_density(rows)
        trials = np.vstack([self._moved(rows[:1], orders[:1], way) for way in ways])
        wanted = next(self._probabilities(rows[:1]))[:, orders[0]]
        for k in np.flatnonzero(np.abs(self._log_density(trials) - logs[0]) < _SAME):
            if np.abs(next(self._probabilities(trials[k : k + 1])) - wanted).max() < _SAME:
                moved = self._moved(rows, orders, ways[k])
                if (np.abs(self._log_density(moved) - logs) < _SAME).all():
                    return moved
        return None

    def _actions(self, variable: Variable) -> list[Action]:
        leading = variable.shape[: -2 if variable.domain == "covariance" else None]
        axes = [axis for axis, length in enumerate(leading) if length == self._states]
        subsets = (itertools.combinations(axes, count) for count in range(len(axes) + 1))
        flips = [None] if variable.domain == "unit" and self._states == 2 else []
        return [*itertools.chain(*subsets), *flips]

    def _moved(self, rows: Array, orders: Array, way: tuple[Action, ...]) -> Array:
        parts = []
        for x, axes in zip(self._density.layout.split(rows).values(), way, strict=True):
            for axis in axes or ():
                others = [k + 1 for k in range(x.ndim - 1) if k != axis]
                x = np.take_along_axis(x, np.expand_dims(orders, others), axis + 1)
            parts.append((1 - x if axes is None else x).reshape(len(x), -1))
        return np.hstack(parts)
