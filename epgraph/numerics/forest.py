"""Exact inference for labels that are joined in pairs, with no loop (Pearl, 1988; Rabiner, 1989).

On a chain this is the forward-backward algorithm. A pass from the leaves gives each node the
likelihood of its subtree, and so the normaliser. Given its parent's state, a node is then drawn
from its table's row times that likelihood: the pass from the roots averages over this, or samples.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from epgraph.arrays import Array
from epgraph.compiling.kernels import inlined, short_row_kernel

_UNDERFLOW = 1e-250  # a smaller sum has lost terms, and is done again in logs


class Loop(Exception):
    """The pairs form one."""


class Marginals(NamedTuple):
    """Each has a first axis over the points at which the tables were given."""

    log_z: Array
    probabilities: Array
    counts: Array
    """For each table, the expected number of times that each pair of states is taken."""
    below: Array
    """For each node and state, the log likelihood of its subtree, up to a constant."""


class Forest(NamedTuple):
    """Edges from the roots down. Edge e has table `tables[e]`, transposed where `flipped`."""

    parents: Array
    children: Array
    tables: Array
    flipped: Array
    roots: Array

    @classmethod
    def of(cls, size: int, first: Array, second: Array, tables: Array) -> "Forest":
        """Raises `Loop`."""
        if not len(first):
            return cls(first, second, tables, np.zeros(0, bool), np.arange(size))
        links = sp.csr_array((np.ones(len(first)), (first, second)), (size + 1, size + 1))
        count, tree = csgraph.connected_components(links, directed=False)
        if len(first) != size + 1 - count:
            raise Loop
        roots = np.unique(tree[:size], return_index=True)[1]
        links += sp.csr_array((np.ones(len(roots)), (0 * roots + size, roots)), links.shape)
        order, parent = csgraph.breadth_first_order(links, size, directed=False)
        flipped = parent[first] == second
        parents, children = np.where(flipped, [second, first], [first, second])
        down = np.argsort(np.argsort(order)[children])
        return cls(parents[down], children[down], tables[down], flipped[down], roots)

    def marginals(self, scores: Array, log_tables: Array) -> Marginals:
        """`scores` are log potentials (points, nodes, states), and are overwritten."""
        if not len(self.parents):
            return _apart(scores, log_tables)
        both = np.concatenate([log_tables, log_tables.mT], axis=1)
        edges = self.parents, self.children, self.tables + self.flipped * log_tables.shape[1]
        log_z, probabilities = np.empty(len(scores)), np.empty(scores.shape)
        counts = np.zeros(both.shape)
        _propagate(scores, both, *edges, self.roots, log_z, probabilities, counts)
        plain, transposed = np.split(counts, 2, axis=1)
        return Marginals(log_z, probabilities, plain + transposed.mT, scores)

    def draw(self, below: Array, log_tables: Array, levels: Array) -> Array:
        """States for each row of uniform `levels`, from one point's arrays."""
        both = np.concatenate([log_tables, log_tables.mT])
        edges = self.parents, self.children, self.tables + self.flipped * len(log_tables)
        states = np.empty(levels.shape, int)
        _draw(np.ascontiguousarray(below), both, *edges, self.roots, levels, states)
        return states

    def draw_at_each(self, below: Array, log_tables: Array, rng: np.random.Generator) -> Array:
        """One joint draw for each point."""
        levels = rng.random((len(below), 1, below.shape[1]))
        return np.vstack(list(map(self.draw, below, log_tables, levels)))

    def log_marginals(self, scores: Array, log_tables: Array) -> Array:
        """The logs of the probabilities, up to a constant for each node, however small they are."""
        if not len(self.parents):
            return scores
        logs = self.marginals(scores, log_tables).below
        both = np.concatenate([log_tables, log_tables.mT], axis=1)
        which = self.tables + self.flipped * log_tables.shape[1]
        _add_outside(logs, both, self.parents, self.children, which)
        return logs


def _apart(scores: Array, log_tables: Array) -> Marginals:
    """With no edge. It is fastest if each state's scores lie together in memory."""
    tops = scores.max(axis=2, keepdims=True)
    with np.errstate(all="ignore"):
        probabilities = scores - np.where(tops == -np.inf, 0.0, tops)
        np.exp(probabilities, out=probabilities)
        totals = probabilities.sum(axis=2, keepdims=True)
        probabilities /= totals
        log_z = (tops + np.log(totals)).sum(axis=(1, 2))
    return Marginals(log_z, probabilities, np.zeros(log_tables.shape), scores)


@inlined
def _exponentiate(logs: Array, out: Array) -> tuple[float, float]:
    """Put exp(logs − their maximum) in `out`. Returns that maximum, and the sum."""
    top, total = -np.inf, 0.0
    for log in logs:
        top = log if not log <= top else top
    for k in range(len(logs)):
        out[k] = np.exp(logs[k] - top) if top != -np.inf else 0.0
        total += out[k]
    return top, total


@inlined
def _given_parent(
    table: Array, log_table: Array, below: Array, likelihood: Array, out: Array
) -> float:
    """The child's probabilities, from one row of the table. Returns their log normaliser."""
    shift, total = 0.0, 0.0
    for k in range(len(out)):
        out[k] = table[k] * likelihood[k]
        total += out[k]
    if not _UNDERFLOW < total < 1 / _UNDERFLOW:
        for k in range(len(out)):
            out[k] = log_table[k] + below[k]
        shift, total = _exponentiate(out, out)
    for k in range(len(out)):
        out[k] = out[k] / total if total else 0.0
    return shift + np.log(total)


@short_row_kernel
def _propagate(
    scores: Array,
    log_tables: Array,
    parents: Array,
    children: Array,
    which: Array,
    roots: Array,
    log_z: Array,
    probabilities: Array,
    counts: Array,
) -> None:
    states = scores.shape[2]
    likelihood, row = np.empty(states), np.empty(states)
    for point in range(len(scores)):
        below, own, logs = scores[point], probabilities[point], log_tables[point]
        tables, total = np.exp(logs), 0.0
        for e in range(len(parents) - 1, -1, -1):
            child, t = children[e], which[e]
            top = _exponentiate(below[child], own[child])[0]
            total += top
            for k in range(states):
                below[child, k] -= top if top > -np.inf else 0.0
            for a in range(states):
                below[parents[e], a] += _given_parent(
                    tables[t, a], logs[t, a], below[child], own[child], row
                )
        for root in roots:
            top, mass = _exponentiate(below[root], own[root])
            total += top + np.log(mass)
            for k in range(states):
                own[root, k] /= mass
        for e in range(len(parents)):
            child, t = children[e], which[e]
            for k in range(states):
                likelihood[k], own[child, k] = own[child, k], 0.0
            for a in range(states):
                _given_parent(tables[t, a], logs[t, a], below[child], likelihood, row)
                for k in range(states):
                    joint = own[parents[e], a] * row[k]
                    own[child, k] += joint
                    counts[point, t, a, k] += joint
        log_z[point] = total


@inlined
def _log_sum(logs: Array, room: Array) -> float:
    top, total = _exponentiate(logs, room)
    return top + np.log(total)


@short_row_kernel
def _add_outside(
    logs: Array, log_tables: Array, parents: Array, children: Array, which: Array
) -> None:
    """From the roots down, the log likelihood of each subtree becomes that of the whole tree."""
    states = logs.shape[2]
    terms, room, cavity = np.empty(states), np.empty(states), np.empty(states)
    for point in range(len(logs)):
        for e in range(len(parents)):
            table, child = log_tables[point, which[e]], logs[point, children[e]]
            for a in range(states):
                for k in range(states):
                    terms[k] = table[a, k] + child[k]
                parent = logs[point, parents[e], a]
                cavity[a] = parent - _log_sum(terms, room) if parent > -np.inf else parent
            total = _log_sum(cavity, room)
            for k in range(states):
                for a in range(states):
                    terms[a] = cavity[a] - total + table[a, k]
                child[k] += _log_sum(terms, room)


@inlined
def _at_level(logs: Array, level: float, room: Array) -> int:
    left = level * _exponentiate(logs, room)[1]
    for k in range(len(room) - 1):
        left -= room[k]
        if left < 0:
            return k
    return len(room) - 1


@short_row_kernel
def _draw(
    below: Array,
    log_tables: Array,
    parents: Array,
    children: Array,
    which: Array,
    roots: Array,
    levels: Array,
    states: Array,
) -> None:
    room = np.empty(below.shape[1])
    for n in range(len(levels)):
        for root in roots:
            states[n, root] = _at_level(below[root], levels[n, root], room)
        for e in range(len(parents)):
            child = children[e]
            for k in range(len(room)):
                room[k] = log_tables[which[e], states[n, parents[e]], k] + below[child, k]
            states[n, child] = _at_level(room, levels[n, child], room)
