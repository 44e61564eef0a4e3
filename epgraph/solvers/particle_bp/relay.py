"""All messages of a deep forest at once, on points that are already placed.

Level by level, a long chain is thousands of tiny updates, and nearly all of the time is overhead.
But once every node has its points, the forest is a discrete one whose tables do not depend on the
messages. So the tables are computed in large batches, and a kernel takes them in the order of the
sum-product algorithm, to a root and back. That is exact for these points, at any depth.
"""

from collections.abc import Iterator

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import kernel
from epgraph.numerics.weights import log_sum_columns
from epgraph.solvers.particle_bp.field import PairwiseField

# A shallower forest goes level by level, which refits its proposals twice in a sweep.
_SHALLOW = 10
_MOST_VALUES = 2**25  # of messages at points: a sweep holds several arrays of 256 MB


def relay_order(field: PairwiseField, count: int) -> Array | None:
    """The messages of a deep forest, each after those that it is made of; or else None."""
    alike = not np.ptp(field.dimension) and not np.ptp(field.domain)
    # A message adds up all others into its sender, which at a hub would cost more than its table.
    small = np.diff(field.starts).max() <= count and len(field.source) * count <= _MOST_VALUES
    if not (alike and small and field.is_forest) or (depth := field.depths).max() <= _SHALLOW:
        return None
    sender, receiver = depth[field.source], depth[field.target]
    return np.argsort(np.where(sender > receiver, -sender, receiver), kind="stable")


def relayed(field: PairwiseField, order: Array, points: Array, log_mass: Array) -> Array:
    """Each log message at its receiver's points, which by themselves have `log_mass`."""
    count = points.shape[2]
    incoming, unweighted = np.zeros((2, len(order), count))
    ends = points[field.target[order]], points[field.source[order]]
    # Each kind of edge has its own stream of tables, and they are read in turn.
    kinds = field.kind[order]
    streams = [
        potentials.terms(field.row[order[own]], ends[0][own], ends[1][own], unweighted[own])
        for potentials, own in ((p, kinds == k) for k, p in enumerate(field.on_edges))
    ]
    each = [_one_by_one(stream) for stream in streams]
    links = field.source, field.reverse, field.starts
    for message, kind in zip(order.tolist(), kinds.tolist(), strict=True):
        tables, row = next(each[kind])
        _pass_on(message, tables, row, log_mass, incoming, *links)
    return incoming


def _one_by_one(stream: Iterator[tuple[slice, Array]]) -> Iterator[tuple[Array, int]]:
    for rows, tables in stream:
        yield from ((tables, row) for row in range(rows.stop - rows.start))


@kernel
def _pass_on(
    message: int,
    tables: Array,
    row: int,
    log_mass: Array,
    incoming: Array,
    source: Array,
    reverse: Array,
    starts: Array,
) -> None:
    count, sender = log_mass.shape[1], source[message]
    weights, log_total = log_mass[sender].copy(), np.empty(1)
    for other in range(starts[sender], starts[sender + 1]):
        if other != reverse[message]:
            weights += incoming[other]
    log_sum_columns(weights.reshape(count, 1), log_total)
    terms = np.empty((count, count))
    for j in range(count):
        table, weight = tables[j, row], weights[j] - log_total[0]
        for i in range(count):
            terms[j, i] = table[i] + weight
    log_sum_columns(terms, incoming[message])
