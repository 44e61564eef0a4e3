"""A graph's discrete variables as labels that can be summed out exactly.

That is so if each factor on them is a table on one label or two, or has members that each depend
on one; and if the pairs form no loop. The members at one state of their labels are a *branch*.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix
from epgraph.errors import ModelError
from epgraph.factors.leaves import members_of
from epgraph.factors.lookup import Lookup
from epgraph.factors.members import Members, at_each
from epgraph.factors.potential import Potential
from epgraph.graph import Factor, FactorGraph, Layout, Variable
from epgraph.graph.choice import Choice, as_label, states_of
from epgraph.graph.dependence import SeveralLabels, label_of, merged
from epgraph.graph.unknown import Assignment, variables_in
from epgraph.limits import require_memory
from epgraph.numerics.forest import Forest, Loop, Marginals


class NotSummable(ModelError):
    """The labels are joined in some other way, which the message names."""


class Tables(NamedTuple):
    """Member n of a lookup is on the labels `nodes[:, n]`, with the table at `places[rows[n]]`."""

    factor: Factor
    lookup: Lookup
    places: Array
    rows: Array
    nodes: Array

    def uses(self, size: int) -> Matrix:
        """How often each table is on each of `size` labels, if it is on one at a time."""
        places = self.rows, self.nodes[0]
        return sp.csr_array((np.ones(len(self.rows)), places), (len(self.places), size))

    def logs_at_each(self, points: Assignment) -> Array:
        """Its distinct tables, at each point."""
        return self.lookup.logs(at_each(self.lookup.choice.table, points))[:, self.places]


class Branch(NamedTuple):
    """Member n holds where the label `nodes[n]` is at this `state`."""

    factor: Factor
    members: Members
    nodes: Array
    state: int


def has_labels(item: Any) -> bool:
    return any(getattr(variable, "is_discrete", False) for variable in item.variables)


class Labels:
    """Raises `NotSummable`. A last node with one state stands for members that have no label."""

    def __init__(self, variables: Iterable[Variable], factors: Iterable[Factor]) -> None:
        self.layout = Layout(variable for variable in variables if variable.is_discrete)
        self.size = self.layout.size + 1
        self.states = max(map(states_of, self.layout.variables))
        names = ", ".join(f"'{name}'" for name in self.layout.slices)
        what = f"{self.layout.size:,} labels of {self.states:,} states, in {names},"
        require_memory(40.0 * self.size * self.states, what, "use fewer labels or states")
        self.singles: list[Tables] = []
        self.pairs: list[Tables] = []
        self.branches: list[Branch] = []
        for factor in factors:
            self._read(factor)
        starts = np.cumsum([0, *(len(pair.places) for pair in self.pairs)])
        self.table_rows = list(map(slice, starts, starts[1:]))
        """Where each of the `pairs` has its tables, among them all."""
        rows = (start + pair.rows for start, pair in zip(starts, self.pairs, strict=False))
        edges = [np.vstack([pair.nodes, own]) for pair, own in zip(self.pairs, rows, strict=True)]
        try:
            self.forest = Forest.of(self.size, *np.hstack([np.zeros((3, 0), int), *edges]))
        except Loop:
            raise NotSummable(f"{self.pairs[-1].factor.label} joins labels in a loop") from None

    def _read(self, factor: Factor) -> None:
        if gate := factor.as_gate():
            start = self.layout.slices[gate.z.variable.name].start
            for inner in gate.factors:
                if has_labels(inner) or not (members := members_of(inner)):
                    raise NotSummable(
                        f"{factor.label} holds {inner.label}, which has no plain entries"
                    )
                nodes = start + gate.labels_for(inner)[members.entry]
                self.branches.append(Branch(factor, members, nodes, gate.value))
            return
        members = _tabulated(factor) or members_of(factor)
        if isinstance(members, Lookup) and not _has_labels(members.choice.table):
            slices, labels = self.layout.slices, members.choice.labels
            nodes = np.array([slices[z.variable.name].start + z.entries for z in labels])
            if len(nodes) > 2:
                raise NotSummable(f"{factor.label} is on more than two labels at once")
            tables = Tables(factor, members, *members.tables(factor.label), nodes)
            (self.singles if len(nodes) == 1 else self.pairs).append(tables)
        elif members:
            self.branches += self._branches(factor, members)
        else:
            raise NotSummable(f"{factor.label} cannot be taken apart label by label")

    def _branches(self, factor: Factor, members: Members) -> Iterator[Branch]:
        count = len(members.entry)
        try:
            each = (label_of(item, self.layout) for item in members.operands)
            columns = [own.reshape(len(own) if own.ndim else 1, -1) for own in each]
            nodes = merged([merged(list(own.T)) for own in columns]) - 1
        except SeveralLabels:
            raise NotSummable(f"an entry of {factor.label} depends on several labels") from None
        nodes = np.broadcast_to(nodes % self.size, count)
        own = [variable for variable in variables_in(members.operands) if variable.is_discrete]
        for state in range(max(map(states_of, own), default=0)):
            values = {v.name: np.full(v.shape, min(state, states_of(v) - 1)) for v in own}
            yield Branch(factor, members.given(Assignment(values)), nodes, state)

    @property
    def work(self) -> int:
        """How many numbers a sum over the labels goes through."""
        members = sum(len(branch.nodes) for branch in self.branches)
        return members + sum(
            own.places[0].size * len(own.rows) for own in self.singles + self.pairs
        )

    @cached_property
    def counts_of_states(self) -> Array:
        """For each node, how many it has."""
        variables = self.layout.variables
        return np.repeat([*map(states_of, variables), 1], [*(v.size for v in variables), 1])

    def scores(self, singles: Sequence[Array], branches: Sequence[Array], points: int = 1) -> Array:
        """Log potentials (points, nodes, states), from the log tables and the members' logs."""
        scores = np.zeros((points, self.size, self.states))
        if self.branches and not self.pairs:
            scores = scores.reshape(points, self.states, self.size).mT
        for states in {1, *map(states_of, self.layout.variables)} - {self.states}:
            scores[:, self.counts_of_states == states, states:] = -np.inf
        for own, tables in zip(self.singles, singles, strict=True):
            picked = tables if len(own.places) == 1 else tables[:, own.rows]
            self.add_to(scores[:, :, : tables.shape[-1]], own.nodes[0], picked, id(own))
        for branch, logs in zip(self.branches, branches, strict=True):
            self.add_to(scores[:, :, branch.state], branch.nodes, logs, id(branch.nodes))
        return scores

    @cached_property
    def _routes(self) -> dict[int, Any]:
        return {}

    def add_to(self, scores: Array, nodes: Array, logs: Array, key: int) -> None:
        """Each member's logs to its node's scores. Calls with one `key` have the same nodes."""
        if key not in self._routes:
            in_order = len(nodes) and (np.diff(nodes) == 1).all()
            self._routes[key] = (
                slice(nodes[0], nodes[-1] + 1)
                if in_order
                else sp.csr_array(
                    (np.ones(len(nodes)), (nodes, np.arange(len(nodes)))), (self.size, len(nodes))
                )
            )
        if isinstance(route := self._routes[key], slice):
            scores[:, route] += logs
            return
        logs = np.moveaxis(
            np.broadcast_to(logs, (len(scores), len(nodes), *scores.shape[2:])), 1, 0
        )
        sums = route @ logs.reshape(len(nodes), -1)
        scores += np.moveaxis(sums.reshape(self.size, *logs.shape[1:]), 0, 1)

    def at(self, probabilities: Array, branch: Branch) -> Array:
        """For each member of a branch, the probability that it holds."""
        route = self._routes.get(id(branch.nodes))
        nodes = route if isinstance(route, slice) else branch.nodes
        return np.ascontiguousarray(probabilities[nodes, branch.state])

    def stacked(self, pairs: Sequence[Array], points: int = 1) -> Array:
        """The log tables of all `pairs`, as the forest takes them."""
        count = self.table_rows[-1].stop if self.pairs else 0
        tables = np.full((points, count, self.states, self.states), -np.inf)
        for rows, own in zip(self.table_rows, pairs, strict=True):
            tables[:, rows, : own.shape[-2], : own.shape[-1]] = own
        return tables

    def potentials(self, points: Assignment) -> tuple[Array, Array]:
        """At values of all else, the `scores` and the pairs' log tables."""
        count = len(next(iter(points.values())))
        singles, pairs = (
            [t.logs_at_each(points) for t in own] for own in (self.singles, self.pairs)
        )
        with np.errstate(all="ignore"):
            branches = [branch.members.logs_at_each(points) for branch in self.branches]
            return self.scores(singles, branches, count), self.stacked(pairs, count)

    def at_each(self, points: Assignment) -> tuple[Marginals, Array]:
        """At values of all else. Also returns the pairs' log tables."""
        scores, tables = self.potentials(points)
        return self.forest.marginals(scores, tables), tables


def are_summable(graph: FactorGraph) -> bool:
    """Whether its discrete variables, if any, are `Labels`."""
    factors = [factor for factor in graph.factors if has_labels(factor)]
    try:
        return not factors or bool(Labels(graph.variables.values(), factors))
    except NotSummable:
        return False


def _has_labels(table: Any) -> bool:
    return any(variable.is_discrete for variable in variables_in(table))


def _tabulated(factor: Factor) -> Lookup | None:
    """A potential on labels alone, as its values."""
    if not isinstance(factor, Potential) or not all(map(as_label, factor.views)):
        return None
    batch = factor.merged([factor])
    labels: Any = [as_label(view) for view in batch.views]
    states = [states_of(label) for label in labels]
    if len(labels) > 2:
        return None
    require_memory(
        48.0 * batch.count * np.prod(states), f"tabulating {factor.label}", "use a Table"
    )
    grid = np.indices(states).reshape(len(states), -1, 1) + np.zeros(batch.count, int)
    values = np.asarray(batch.evaluate(*grid), float).T
    steps = list(zip(labels, [*states[1:], 1], strict=True))
    return Lookup(
        Choice(values.ravel(), np.arange(batch.count) * len(values.T), steps), True, batch.entry
    )
