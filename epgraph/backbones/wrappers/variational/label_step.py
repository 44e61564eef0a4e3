"""The labels' turn: their exact posterior under the expected logs, and the counts that follow."""

from collections.abc import Sequence

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.wrappers.variational.log_tables import log_table
from epgraph.backbones.wrappers.variational.switchboard import Switchboard
from epgraph.compiling.kernels import chunks, in_parallel, kernel
from epgraph.errors import InferenceError
from epgraph.posterior import Belief
from epgraph.posterior.beliefs.labels import belief_about_labels
from epgraph.structure.labels import Labels

_LEAST_LOG = -200.0  # of an entry, relative to its row: three such can be multiplied
_SHARES, _WORTH_SHARING = 2, 100_000  # fixed, so that sums do not depend on the number of cores


class LabelStep:
    """`counts` has, for each of `tables`, the expected uses of the entries at its `places`."""

    counts: list[Array]
    log_z: float
    _probabilities: Array | None

    def __init__(self, labels: Labels, board: Switchboard) -> None:
        self.labels, self._lookups = labels, labels.singles + labels.pairs
        self.tables = [log_table(own.lookup, board, own.factor) for own in self._lookups]
        every = np.arange(labels.layout.size)
        self._is_by_products = (
            not (labels.pairs or labels.branches)
            and len(labels.singles) <= 3
            and all(table.channels for table in self.tables)
            and all(np.array_equal(own.nodes[0], every) for own in labels.singles)
        )
        if self._is_by_products:
            self._starts = np.cumsum([0, *(len(own.places) for own in labels.singles)])
            self._rows = np.column_stack([own.rows for own in labels.singles]) + self._starts[:-1]

    def expected_tables(self) -> list[Array]:
        return [t.expected()[own.places] for t, own in zip(self.tables, self._lookups, strict=True)]

    def run(self, tables: Sequence[Array], branches: Sequence[Array]) -> None:
        """From log tables like the `expected_tables`, and the logs of the branches' members."""
        self._given, self._probabilities = (tables, branches), None
        if self._is_by_products:
            self._by_products(np.concatenate(tables))
        else:
            self._by_sums()
        if self.log_z == -np.inf:
            names = ", ".join(f"'{name}'" for name in self.labels.layout.slices)
            raise InferenceError(
                f"no states of {names} are possible: their factors contradict each other"
            )

    def _by_sums(self) -> None:
        labels, (tables, branches) = self.labels, self._given
        singles, pairs = (
            [own[None] for own in tables[: len(labels.singles)]],
            tables[len(labels.singles) :],
        )
        self._log_tables = labels.stacked(pairs)
        found = labels.forest.marginals(labels.scores(singles, branches), self._log_tables)
        self.log_z, self._probabilities, self._below = (
            float(found.log_z[0]),
            found.probabilities[0],
            found.below[0],
        )
        self._count(found.probabilities[0], found.counts[0])

    def _count(self, probabilities: Array, of_pairs: Array) -> None:
        self.counts = [
            _sum_rows(probabilities, own.nodes[0], own.rows, *own.places.shape)
            if table.channels
            else np.zeros(0)
            for own, table in zip(self.labels.singles, self.tables, strict=False)
        ]
        for own, rows in zip(self.labels.pairs, self.labels.table_rows, strict=True):
            self.counts.append(of_pairs[rows, : own.places.shape[1], : own.places.shape[2]])

    def _by_products(self, logs: Array) -> None:
        """As for topics: tables alone need no exponential for each label, and no array of them."""
        tops = logs.max(axis=1)
        factors, size = np.exp(np.maximum(logs - tops[:, None], _LEAST_LOG)), len(self._rows)
        pieces = chunks(size, -(-size // _SHARES) if size > _WORTH_SHARING else size)
        found = in_parallel(lambda rows: _multiply(factors, tops, self._rows[rows]), pieces)
        self.log_z = sum(log_z for log_z, _ in found)
        self.counts = np.split(sum(counts for _, counts in found), self._starts[1:-1])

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
        counts = np.zeros(
            (self.labels.table_rows[-1].stop if self.labels.pairs else 0, *[self.labels.states] * 2)
        )
        first, second = np.where(
            forest.flipped, [forest.children, forest.parents], [forest.parents, forest.children]
        )
        _sum_pairs(probabilities, first, second, forest.tables, counts)
        self._count(probabilities, counts)

    def draw(self, rng: np.random.Generator) -> Array:
        """One joint draw, as probabilities of 0 and 1."""
        levels = rng.random((1, len(self.probabilities)))
        states = self.labels.forest.draw(self._below, self._log_tables[0], levels)[0]
        return np.eye(self.labels.states)[states]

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
def _multiply(factors: Array, tops: Array, rows: Array) -> tuple[float, Array]:
    counts, weights = np.zeros(factors.shape), np.empty(factors.shape[1])
    log_z, product = 0.0, 1.0
    for n in range(len(rows)):
        first, last, total = factors[rows[n, 0]], factors[rows[n, -1]], 0.0
        if rows.shape[1] == 2:
            for k in range(len(weights)):
                weights[k] = first[k] * last[k]
        else:
            weights[:] = 1.0
            for row in rows[n]:
                weights *= factors[row]
        for k in range(len(weights)):
            total += weights[k]
        scale = 1 / total
        for j in range(rows.shape[1]):
            row = rows[n, j]
            log_z += tops[row]
            for k in range(len(weights)):
                counts[row, k] += scale * weights[k]
        product *= total
        if not 1e-30 < product < 1e30:  # a log for each label would take as long as all else
            log_z, product = log_z + np.log(product), 1.0
    return log_z + np.log(product), counts


@kernel
def _sum_rows(probabilities: Array, nodes: Array, rows: Array, count: int, states: int) -> Array:
    sums = np.zeros((count, states))
    for n in range(len(nodes)):
        for k in range(states):
            sums[rows[n], k] += probabilities[nodes[n], k]
    return sums


@kernel
def _sum_pairs(probabilities: Array, first: Array, second: Array, rows: Array, sums: Array) -> None:
    for n in range(len(rows)):
        for a in range(sums.shape[1]):
            for b in range(sums.shape[2]):
                sums[rows[n], a, b] += probabilities[first[n], a] * probabilities[second[n], b]
