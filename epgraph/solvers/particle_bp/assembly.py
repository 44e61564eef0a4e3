"""Sort elementwise factors into the nodes and edges of a pairwise field.

Factors on the same pair of nodes are multiplied into one edge: kept apart, they would form a
loop of length two, and each would count the other's evidence again.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.numerics.colouring import members
from epgraph.solvers.particle_bp.field import NodeLayout, PairwiseField
from epgraph.solvers.particle_bp.potentials import LogPotential, Part, Potentials


@dataclass(frozen=True)
class Elements:
    """A batch of log potentials `function(*arguments, *data)`, with affine scalar arguments."""

    function: LogPotential
    label: str
    matrices: list[sparse.csr_array]  # per argument: (elements, entries of the layout)
    offsets: Array  # (elements, arguments)
    data: tuple[Array, ...]

    @cached_property
    def touched(self) -> sparse.csr_array:
        """Which entries each element depends on."""
        pattern = sparse.csr_array(sum(abs(matrix) for matrix in self.matrices))
        pattern.eliminate_zeros()
        return pattern


def assemble(nodes: NodeLayout, terms: list[Elements]) -> PairwiseField:
    size, width = nodes.entries.shape
    node_of, axis_of = np.nonzero(nodes.entries >= 0)
    on_nodes, parts, keys = [], [], []
    for term in terms:
        ends = _ends(term, node_of, nodes)
        coefficients = np.zeros((*term.offsets.shape, 2, width))
        for argument, matrix in enumerate(term.matrices):
            row, column, value = sparse.find(matrix)
            end = (node_of[column] != ends[row, 0]).astype(int)
            coefficients[row, argument, end, axis_of[column]] = value
        alone = np.flatnonzero(ends[:, 0] == ends[:, 1])
        if len(alone):
            alone = alone[np.argsort(ends[alone, 0], kind="stable")]
            part = _part(term, coefficients[alone[:, None]], alone[:, None])
            on_nodes.append((Potentials([part]), ends[alone, 0]))
        paired = np.flatnonzero(ends[:, 0] != ends[:, 1])
        if len(paired):
            parts.append((term, coefficients, paired))
            keys.append(ends[paired, 0] * size + ends[paired, 1])
    return PairwiseField(nodes, on_nodes, _edges(parts, keys, size) if keys else [])


def _edges(
    parts: list[tuple[Elements, Array, Array]], keys: list[Array], size: int
) -> list[tuple[Potentials, Array]]:
    """Group the distinct pairs by how many factors of each term they carry."""
    pairs = np.unique(np.concatenate(keys))
    edge_of = [np.searchsorted(pairs, key) for key in keys]
    kind = np.zeros(len(pairs), dtype=int)
    for edges in edge_of:
        repeats = np.bincount(edges, minlength=len(pairs))
        kind = np.unique(kind * (repeats.max() + 1) + repeats, return_inverse=True)[1]

    products: list[list[Part]] = [[] for _ in range(kind.max() + 1)]
    for (term, coefficients, elements), edges in zip(parts, edge_of, strict=True):
        for alike in members(kind[edges]):
            alike = alike[np.argsort(edges[alike], kind="stable")]
            by_edge = elements[alike].reshape(-1, np.count_nonzero(edges[alike] == edges[alike[0]]))
            both_ways = np.concatenate([coefficients[by_edge], coefficients[by_edge][..., ::-1, :]])
            products[kind[edges[alike[0]]]].append(_part(term, both_ways, by_edge))
    return [
        (Potentials(product), np.column_stack(np.divmod(pairs[alike], size)))
        for product, alike in zip(products, members(kind), strict=True)
    ]


def _part(term: Elements, coefficients: Array, elements: Array) -> Part:
    data = tuple(array[elements] for array in term.data)
    return Part(term.function, term.label, coefficients, term.offsets[elements], data)


def _ends(term: Elements, node_of: Array, nodes: NodeLayout) -> Array:
    """The lowest and highest node of each element. A constant is filed under the first node."""
    touched = term.touched
    found, counts = node_of[touched.indices], np.diff(touched.indptr)
    ends = np.zeros((len(counts), 2), dtype=int)
    starts = touched.indptr[:-1][counts > 0]
    ends[counts > 0, 0] = np.minimum.reduceat(found, starts)
    ends[counts > 0, 1] = np.maximum.reduceat(found, starts)
    element = np.repeat(np.arange(len(counts)), counts)
    between = (found[:, None] != ends[element]).all(axis=1)
    if between.any():
        joined = np.unique(found[element == element[between][0]])
        raise ModelError(
            f"{term.label} joins {len(joined)} nodes ({', '.join(map(nodes.name, joined[:3]))}"
            f"{', ...' if len(joined) > 3 else ''}), and particle belief propagation takes factors "
            "on one or two. Make them one vector of at most four entries, or use EP or HMC"
        )
    return ends
