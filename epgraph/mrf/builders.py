"""The common shapes of field. Each takes the options of `MarkovField`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epgraph.errors import DataError, ModelError
from epgraph.mrf.field import LogPotential, MarkovField


def chain(
    length: int, node: LogPotential = None, edge: LogPotential = None, **options: Any
) -> MarkovField:
    """Nodes in a row: edge t joins node t to node t + 1."""
    return grid((length,), node, edge, **options)


def star(
    leaves: int, node: LogPotential = None, edge: LogPotential = None, **options: Any
) -> MarkovField:
    """A hub, node 0, with an edge to each of the nodes 1 to `leaves`."""
    (leaves,) = _sizes((leaves,))
    edges = np.column_stack([np.zeros(leaves, dtype=int), np.arange(1, leaves + 1)])
    return MarkovField(leaves + 1, edges, node, edge, **options)


def grid(
    shape: Sequence[int],
    node: LogPotential = None,
    edge: LogPotential = None,
    *,
    periodic: bool = False,
    **options: Any,
) -> MarkovField:
    """An array of nodes, each joined to the next along every axis; `periodic` joins the ends too.

    The edges along the first axis come first. The variable has the grid's shape.
    """
    shape = _sizes(shape)
    index = np.arange(np.prod(shape)).reshape(shape)
    edges = []
    for axis, size in enumerate(shape):
        first = np.arange(size if periodic and size > 2 else size - 1)
        ends = index.take(first, axis), index.take((first + 1) % size, axis)
        edges.append(np.stack(ends, axis=-1).reshape(-1, 2))
    return MarkovField(shape, np.concatenate(edges), node, edge, **options)


def from_networkx(
    graph: Any,
    node: LogPotential = None,
    edge: LogPotential = None,
    *,
    node_data: Any = (),
    edge_data: Any = (),
    **options: Any,
) -> MarkovField:
    """A field on a networkx graph, in the order of `graph.nodes` and `graph.edges`.

    The nodes' labels are kept: `post["x", label]`. A string in `node_data` or `edge_data` names
    an attribute. Each edge of a multigraph counts, and a directed edge passes its source first.
    """
    labels = list(graph.nodes)
    if not labels:
        raise ModelError("the networkx graph has no nodes")
    position = {label: i for i, label in enumerate(labels)}
    links = list(graph.edges(data=True))
    return MarkovField(
        len(labels),
        [(position[a], position[b]) for a, b, _ in links],
        node,
        edge,
        node_data=_columns(node_data, "node", list(graph.nodes(data=True))),
        edge_data=_columns(edge_data, "edge", [((a, b), held) for a, b, held in links]),
        labels=labels,
        **options,
    )


def _columns(data: Any, place: str, items: list[tuple[Any, dict[str, Any]]]) -> Any:
    def column(key: str) -> np.ndarray:
        for label, attributes in items:
            if key not in attributes:
                raise DataError(f"the {place} {label!r} has no attribute {key!r}: give it one")
        return np.array([attributes[key] for _, attributes in items])

    data = (data,) if isinstance(data, str) else data
    if not isinstance(data, tuple | list):
        return data
    return tuple(column(entry) if isinstance(entry, str) else entry for entry in data)


def _sizes(shape: Sequence[int]) -> tuple[int, ...]:
    sizes = np.asarray(shape)
    if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or (sizes < 1).any():
        raise ModelError(f"a field's sizes are positive integers, one per axis, not {shape!r}")
    return tuple(sizes.tolist())
