"""A factor graph that knows its nodes and edges, and the common shapes, which take its options."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epgraph.errors import DataError, ModelError
from epgraph.factors import Potential, Table
from epgraph.graph import FactorGraph, View

LogPotential = Callable[..., Any] | ArrayLike | None


class MarkovField(FactorGraph):
    """A variable `x` with a value at each node, and potentials on the nodes and edges.

    `ends` are the views of `x` at the first and second end of every edge, so any factor can be
    put on the edges: `g.add(Laplace(g.ends[0] - g.ends[1], 0, scale=2))`.

    Args:
        shape: How many nodes there are, or the shape of their array.
        edges: Pairs of positions in the flattened array of nodes.
        node: `node(x, *node_data)`; or, for states, a table (states,) or (*shape, states).
        edge: `edge(a, b, *edge_data)`; or a table (states, states) or (edges, states, states).
        node_data: Arrays that broadcast against the nodes.
        edge_data: Arrays that broadcast against the edges.
        domain: As for `FactorGraph.variable`.
        dim: The length of each node's vector, which functions find on the last axis.
        labels: A name for each node, kept in the result.
        name: The variable's name.
    """

    def __init__(
        self,
        shape: int | tuple[int, ...],
        edges: ArrayLike,
        node: LogPotential = None,
        edge: LogPotential = None,
        *,
        node_data: Sequence[ArrayLike] = (),
        edge_data: Sequence[ArrayLike] = (),
        domain: str | int = "real",
        dim: int | None = None,
        labels: Sequence[Hashable] | None = None,
        name: str = "x",
    ) -> None:
        super().__init__()
        shape = tuple(np.atleast_1d(shape).tolist())
        vector = () if dim is None else (dim,)
        self.x = self.variable(name, shape + vector, domain, labels=labels)
        self.edges = _checked_edges(edges, int(np.prod(shape)))
        nodes = self.x.reshape((-1, *vector))
        self.ends = nodes[self.edges[:, 0]], nodes[self.edges[:, 1]]
        self._add_potential("node", node, [self.x], node_data, dim)
        if len(self.edges):
            self._add_potential("edge", edge, list(self.ends), edge_data, dim)

    def _add_potential(
        self, place: str, potential: LogPotential, views: list[View], data: object, dim: int | None
    ) -> None:
        if not isinstance(data, tuple | list):
            raise ModelError(f"{place}_data is a tuple of arrays: write {place}_data=(y,)")
        if len(data) and not callable(potential):
            raise ModelError(f"{place}_data needs a function as `{place}`, to be passed to")
        if potential is None:
            return
        if not callable(potential):
            self.add(Table(potential, *views))
        elif dim is None:
            self.add(Potential(potential, *views, data=tuple(data)))
        else:
            axes = [view[..., axis] for view in views for axis in range(dim)]
            self.add(Potential(_on_vectors(potential, len(views), dim), *axes, data=tuple(data)))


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


def _on_vectors(function: Callable[..., Any], count: int, dim: int) -> Callable[..., Any]:
    def potential(*arguments: Any) -> Any:
        import jax.numpy as jnp

        axes = jnp.broadcast_arrays(*arguments[: count * dim])
        vectors = [jnp.stack(axes[k * dim : (k + 1) * dim], axis=-1) for k in range(count)]
        return function(*vectors, *arguments[count * dim :])

    potential.__name__ = getattr(function, "__name__", potential.__name__)
    return potential


def _checked_edges(edges: ArrayLike, size: int) -> np.ndarray:
    pairs = np.asarray(edges)
    if not pairs.size:
        return np.empty((0, 2), dtype=int)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
        raise ModelError(f"edges are pairs of integers, not {pairs.dtype} of shape {pairs.shape}")
    outside = np.flatnonzero(((pairs < 0) | (pairs >= size)).any(axis=1))
    if len(outside):
        raise ModelError(
            f"edge {outside[0]} is {pairs[outside[0]].tolist()}, but the nodes are numbered "
            f"from 0 to {size - 1}"
        )
    return pairs
