"""The labels' turn: their exact posterior under the expected logs, and the counts that follow."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from epgraph.arrays import Array, Matrix
from epgraph.backbones.wrappers.variational.co_occurrences import CoOccurrences
from epgraph.backbones.wrappers.variational.log_tables import log_table
from epgraph.backbones.wrappers.variational.switchboard import Switchboard
from epgraph.compiling.kernels import kernel
from epgraph.errors import InferenceError
from epgraph.posterior import Belief
from epgraph.posterior.beliefs.labels import belief_about_labels
from epgraph.structure.labels import Labels


class LabelStep:
    """`counts` has, for each of `tables`, the expected uses of the entries at its `places`."""

    counts: list[Array]
    log_z: float
    _probabilities: Array | None

    def __init__(self, labels: Labels, board: Switchboard) -> None:
        self.labels, self._lookups = labels, labels.singles + labels.pairs
        self.tables = [log_table(own.lookup, board, own.factor) for own in self._lookups]
        self.co_occurrences = (
            CoOccurrences.of(labels) if all(t.channels for t in self.tables) else None
        )

    def expected_tables(self) -> list[Array]:
        return [t.expected()[own.places] for t, own in zip(self.tables, self._lookups, strict=True)]

    def run(self, tables: Sequence[Array], branches: Sequence[Array]) -> None:
        """From log tables like the `expected_tables`, and the logs of the branches' members."""
        self._given, self._probabilities = (tables, branches), None
        if self.co_occurrences:
            self.log_z, self.counts = self.co_occurrences.summed(*tables)
        else:
            self._by_sums()
        if self.log_z == -np.inf:
            names = ", ".join(f"'{name}'" for name in self.labels.layout.slices)
            raise InferenceError(
                f"no states of {names} are possible: their factors contradict each other"
            )

    def _by_sums(self) -> None:
        labels, (tables, branches) = self.labels, self._given
        singles = [own[None] for own in tables[: len(labels.singles)]]
        self._log_tables = labels.stacked(tables[len(singles) :])
        found = labels.forest.marginals(labels.scores(singles, branches), self._log_tables)
        self.log_z, self._probabilities = float(found.log_z[0]), found.probabilities[0]
        self._below = found.below[0]
        self._count(found.probabilities[0], found.counts[0])

    @cached_property
    def _uses(self) -> list[Matrix]:
        each = (own.uses(self.labels.size) for own in self.labels.singles)
        return [own if own.shape[0] > 1 else own.toarray() for own in each]

    def _count(self, probabilities: Array, of_pairs: Array) -> None:
        self.counts = [
            self._uses[k] @ probabilities[:, : own.places.shape[1]]
            if table.channels
            else np.zeros(0)
            for k, (own, table) in enumerate(zip(self.labels.singles, self.tables, strict=False))
        ]
        for own, rows in zip(self.labels.pairs, self.labels.table_rows, strict=True):
            self.counts.append(of_pairs[rows, : own.places.shape[1], : own.places.shape[2]])

    @property
    def probabilities(self) -> Array:
        """Shaped (nodes, states)."""
        if self._probabilities is None:
            self._by_sums()
        assert self._probabilities is not None
        return self._probabilities

    def impose(self, probabilities: Array) -> None:
        """Take the labels to be independent, with these."""
        forest, self._probabilities = self.labels.forest, probabilities
        counts = np.zeros(self._log_tables.shape[1:]) if self.labels.pairs else np.zeros((0, 0, 0))
        if self.labels.pairs:
            ends = np.array([forest.parents, forest.children])
            first, second = np.where(forest.flipped, ends[::-1], ends)
            _sum_pairs(np.ascontiguousarray(probabilities), first, second, forest.tables, counts)
        self._count(probabilities, counts)

    def draw(self, rng: np.random.Generator) -> Array:
        """One joint draw, as probabilities of 0 and 1."""
        levels = rng.random((1, len(self.probabilities)))
        states = self.labels.forest.draw(self._below, self._log_tables[0], levels)[0]
        return (np.arange(self.labels.states)[:, None] == states).T.astype(float)

    def send(self) -> None:
        for table, own, counts in zip(self.tables, self._lookups, self.counts, strict=True):
            if any(channel.is_open for channel in table.channels):
                table.send(np.bincount(own.places.ravel(), counts.ravel(), table.size))

    def belief(self) -> Belief:
        labels, probabilities = self.labels, self.probabilities
        return belief_about_labels(
            labels.layout, labels.forest, probabilities, self._below, self._log_tables[0]
        )


@kernel
def _sum_pairs(probabilities: Array, first: Array, second: Array, rows: Array, sums: Array) -> None:
    for n in range(len(rows)):
        for a in range(sums.shape[1]):
            for b in range(sums.shape[2]):
                sums[rows[n], a, b] += probabilities[first[n], a] * probabilities[second[n], b]
