"""An edge's belief is a table over the points of its two ends. All of them cost half a sweep."""

from typing import NamedTuple

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks, inlined, kernel
from epgraph.numerics.elementary import exp
from epgraph.numerics.transforms import unconstrained
from epgraph.solvers.particle_bp.field import DOMAINS
from epgraph.solvers.particle_bp.messages import Mixtures

_VALUES_AT_ONCE = 2**18  # of points at the ends of edges: 2 MB, which stay in the cache


class EdgeBeliefs(NamedTuple):
    """A summary of each edge's table, as seen by one of its two `messages`."""

    messages: Array
    cov: Array
    """Of the sender's coordinates and then the receiver's, on the unconstrained scale."""
    partners: Array
    """The effective number of pairs, for each effective point of the end that has fewer."""


def edge_beliefs(messages: Mixtures) -> EdgeBeliefs:
    field, width = messages.field, 2 * messages.field.width
    one_way = np.flatnonzero(field.source < field.target)
    one_way = one_way[np.argsort(field.kind[one_way], kind="stable")]
    cov, partners = np.zeros((len(one_way), width, width)), np.ones(len(one_way))
    for kind, potentials in enumerate(field.on_edges):
        first, last = np.searchsorted(field.kind[one_way], [kind, kind + 1])
        for part in chunks(last - first, max(1, _VALUES_AT_ONCE // messages.count)):
            chosen, results = one_way[first:][part], (cov[first:][part], partners[first:][part])
            centres, log_weights = messages.mixtures(chosen)
            points = messages.points[field.target[chosen]]
            arrays = (
                messages.log_weights[field.reverse[chosen]],
                freed(centres, field.domain[field.source[chosen]]),
                freed(points, field.domain[field.target[chosen]]),
                *results,
            )
            for rows, terms in potentials.terms(field.row[chosen], points, centres, log_weights):
                _summarise(terms, *(array[rows] for array in arrays))
    return EdgeBeliefs(one_way, np.nan_to_num(cov, posinf=0.0, neginf=0.0), partners)


def freed(points: Array, domains: Array) -> Array:
    """Rows of points on the unconstrained scale, where beliefs are closest to Gaussian."""
    for domain in np.unique(domains[domains > 0]):
        rows, points = domains == domain, points.copy()
        points[rows] = unconstrained(points[rows], DOMAINS[domain])
    return points


@kernel
def _summarise(
    terms: Array, others: Array, centres: Array, points: Array, cov: Array, partners: Array
) -> None:
    """Under exp(terms[j, r, i] + others[r, i]), for centres[r, :, j] and points[r, :, i]."""
    (rows, d, count), components = points.shape, centres.shape[2]
    table, by_centre, by_point = (
        np.empty((components, count)),
        np.empty(components),
        np.empty(count),
    )
    x, y = np.empty((d, components)), np.empty((d, count))
    for r in range(rows):
        by_point[:] = -np.inf
        for j in range(components):
            for i in range(count):
                table[j, i] = terms[j, r, i] + others[r, i]
                by_point[i] = table[j, i] if table[j, i] > by_point[i] else by_point[i]
        top = by_point.max()
        if not np.isfinite(top):
            continue
        by_point[:], squares = 0.0, 0.0
        for j in range(components):
            mass = 0.0
            for i in range(count):
                table[j, i] = exp(table[j, i] - top)
                by_point[i] += table[j, i]
                mass += table[j, i]
                squares += table[j, i] * table[j, i]
            by_centre[j] = mass
        total = by_centre.sum()
        partners[r] = max(_squared(by_centre), _squared(by_point)) / squares
        _centre(centres[r], by_centre, total, x, cov[r, :d, :d])
        _centre(points[r], by_point, total, y, cov[r, d:, d:])
        for b in range(d):
            for j in range(components):
                given = 0.0
                for i in range(count):
                    given += table[j, i] * y[b, i]
                for a in range(d):
                    cov[r, a, d + b] += x[a, j] * given / total
                    cov[r, d + b, a] = cov[r, a, d + b]


@inlined
def _centre(points: Array, mass: Array, total: float, centred: Array, cov: Array) -> None:
    for a in range(len(points)):
        mean = 0.0
        for i in range(len(mass)):
            mean += mass[i] * points[a, i] / total
        for i in range(len(mass)):
            centred[a, i] = points[a, i] - mean
        for b in range(a + 1):
            product = 0.0
            for i in range(len(mass)):
                product += mass[i] * centred[a, i] * centred[b, i]
            cov[a, b] = cov[b, a] = product / total


@inlined
def _squared(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i] * values[i]
    return total
