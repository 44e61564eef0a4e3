"""What a start is guessed from: the data of each label, or the words of each document."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix
from epgraph.backbones.wrappers.variational.ascent import Ascent
from epgraph.backbones.wrappers.variational.co_occurrences import co_occurrences
from epgraph.structure.labels import Labels

_MOST_FEATURES = 200  # numbers for each label; more are averaged
_POWER_STEPS = 6


def data_of_labels(ascent: Ascent, states: int) -> tuple[Array, Array]:
    """The labels with so many states that have data, and a row for each, with NaN for gaps."""
    assert ascent.labels
    labels, columns = ascent.labels.labels, dict[object, Array]()
    firsts = {id(branch.factor): (branch, term) for branch, term in reversed(ascent.branches)}
    for branch, term in firsts.values():
        if term.data is None or not len(term.data):
            continue
        data = term.data.reshape(len(term.data), -1)
        sizes = np.bincount(branch.nodes, minlength=labels.size)
        nodes = np.flatnonzero(sizes)
        if np.ptp(sizes[nodes]) or data.size > _MOST_FEATURES * len(nodes):
            sums = np.column_stack([np.bincount(branch.nodes, own)[nodes] for own in data.T])
            rows = sums / sizes[nodes, None]
        else:
            rows = data[np.argsort(branch.nodes, kind="stable")].reshape(len(nodes), -1)
        # Factors on the same variables are taken to observe the same things.
        key = frozenset(v.name for c in term.channels for v in c.variables), rows.shape[1]
        columns.setdefault(key, np.full((labels.size, rows.shape[1]), np.nan))[nodes] = rows
    nodes = np.flatnonzero(labels.counts_of_states == states)
    table = np.hstack([np.zeros((labels.size, 0)), *columns.values()])[nodes]
    seen = ~np.isnan(table)
    return nodes[seen.any(axis=1)], table[seen.any(axis=1)][:, seen.any(axis=0)]


class Profiles(NamedTuple):
    """A point for each row of this one of the labels' tables."""

    table: int
    points: Array


def profiles_of_groups(labels: Labels, rng: np.random.Generator) -> Profiles | None:
    """If labels have groups, as words have documents: the main axes of each group's counts."""
    states, tables = labels.states, labels.singles
    many = [k for k, own in enumerate(tables) if own.places.shape[1] == states < len(own.places)]
    groups = [k for k in many if tables[k].lookup.choice.steps[0][1] == 1]
    if len(many) != 2 or len(groups) != 1:
        return None
    counts = co_occurrences(tables[groups[0]], tables[sum(many) - groups[0]], labels.size)
    # Scaled as in correspondence analysis, so that common words do not decide alone.
    scaled = counts * (1 + counts.sum(axis=0)) ** -0.5
    weighted = scaled * (1 + counts.sum(axis=1))[:, None] ** -0.5
    points = scaled @ main_directions(sp.csr_array(weighted), states, rng)
    return Profiles(groups[0], points / (np.linalg.norm(points, axis=1, keepdims=True) + 1e-300))


def main_directions(matrix: Matrix, count: int, rng: np.random.Generator) -> Array:
    """Orthonormal columns near its leading right singular vectors, by subspace iteration."""
    basis = rng.standard_normal((matrix.shape[1], count))
    for _ in range(_POWER_STEPS):
        basis = matrix.T @ (matrix @ basis) + 1e-12 * basis
        root = np.linalg.cholesky(basis.T @ basis + 1e-13 * np.diag((basis**2).sum(axis=0)))
        basis = np.linalg.solve(root, basis.T).T
    return basis
