"""Between factors and slices: sites go into the precision, and marginals come back out."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from epgraph.arrays import Array
from epgraph.backbones.gaussian.base import site_gradient, site_precision
from epgraph.backbones.sliced.means import Means
from epgraph.backbones.sliced.model import Part, Sites, SlicedModel, Term
from epgraph.backbones.sliced.precision import Indices, SlicedPrecision
from epgraph.backbones.sliced.weak_coupling import pairs_within_rows
from epgraph.families import GaussianNatural
from epgraph.limits import require_memory
from epgraph.linalg.row_pairs import pairs_within
from epgraph.structure.state_space import Rows

_BYTES_AN_ENTRY = 100  # its keys, places and values, in the precision and in a reader
Products = tuple[Indices, Indices, Indices, Array]
"""For each product of two states: which number it belongs to, the two states, and its weight."""


class Assembly:
    """The precision of a model, and the linear maps that fill it and read it.

    `readers[k]` takes covariances, laid out as the precision's `local`, to those of group k's
    sites. Its transpose takes the sites' precisions to `local`, counting couplings twice.
    """

    def __init__(self, model: SlicedModel, room: Sequence[tuple[Indices, Indices]] = ()) -> None:
        """`room` has further pairs of states to keep a coupling for."""
        self.model, self.sites = model, model.sites
        length, self._n = model.slicing.shape
        exact = [_term_products(term) for term in model.terms]
        read = [_site_products(sites) for sites in self.sites]
        keys = [self._keys(i[i != j], j[i != j]) for _, i, j, _ in (*exact, *read)]
        keys += [self._keys(i, j) for i, j in room]
        distinct = np.unique(np.concatenate([np.empty(0, np.int64), *keys]))
        self.precision = SlicedPrecision(model.transition, length, distinct)
        size = len(self.precision.local)
        self.readers = [
            sparse.csr_array((weight, (number, self._places(i, j))), (len(s.rows) * s.width, size))
            for s, (number, i, j, weight) in zip(self.sites, read, strict=True)
        ]
        self._local = np.zeros(size)
        for _, i, j, weight in exact:
            self._local += np.bincount(self._places(i, j), weight, size)
        states, statics = length * self._n, model.slicing.statics.size
        self._linear = np.zeros(states + statics)
        self._cross, self._corner = np.zeros((statics, states)), np.zeros((statics, statics))
        for term in model.terms:
            _add_linear(self._linear, term.rows, -(term.precision @ term.rows.offset))
            _add_static(self._cross, self._corner, term.rows, term.precision)
        self.drive_term = model.drive_term()

    def _keys(self, i: Indices, j: Indices) -> Indices:
        return np.maximum(i, j).astype(np.int64) * self._n + np.minimum(i, j) % self._n

    def _places(self, i: Indices, j: Indices) -> Indices:
        places, off = np.array(i, np.int64), i != j
        found = np.searchsorted(self.precision.keys, self._keys(i[off], j[off]))
        places[off] = self.precision.diagonal.size + found
        return places

    def fill(self, means: Means, naturals: list[GaussianNatural]) -> None:
        """Set the precision, and the system for the means, to the exact part times the sites."""
        local = self.precision.local
        local[:], means.linear[:] = self._local, self._linear
        means.cross[:], means.corner[:] = self._cross, self._corner
        means.linear[: self.drive_term.size] += self.drive_term.ravel()
        for sites, reader, natural in zip(self.sites, self.readers, naturals, strict=True):
            local += reader.T @ natural.precision.ravel()
            _add_linear(means.linear, sites.rows, site_gradient(natural, sites.rows.offset))
            if sites.rows.static.nnz:
                _add_static(means.cross, means.corner, sites.rows, site_precision(natural))
        self.precision.couplings *= 0.5

    def add_precision(self, reader: sparse.csr_array, change: Array) -> None:
        """Add a change in a few sites' precisions, given their rows of a reader."""
        shares = reader.data * np.repeat(change.ravel(), np.diff(reader.indptr))
        shares[reader.indices >= self.precision.diagonal.size] *= 0.5
        np.add.at(self.precision.local, reader.indices, shares)


def _add_linear(linear: Array, rows: Rows, weights: Array) -> None:
    states = rows.field.shape[1]
    linear[:states] += rows.field.T @ weights
    if rows.static.nnz:
        linear[states:] += rows.static.T @ weights


def _add_static(cross: Array, corner: Array, rows: Rows, precision: sparse.csr_array) -> None:
    if rows.static.nnz:
        weighted = (precision @ rows.static).toarray()
        cross += (rows.field.T @ weighted).T
        corner += rows.static.T @ weighted


def _require_room(part: Part, entries: float) -> None:
    what = f"the precision that {part.label} adds to its slices"
    require_memory(_BYTES_AN_ENTRY * entries, what, "use views that touch fewer states")


def _term_products(term: Term) -> Products:
    field = term.rows.field
    _require_room(term, np.sum(np.diff(field.indptr).astype(float) ** 2))
    whole = sparse.coo_array(field.T @ (term.precision @ field))
    return np.zeros(0, np.int64), whole.row, whole.col, whole.data


def _site_products(sites: Sites) -> Products:
    left = right = field = sites.rows.field
    if sites.width == 1 and np.diff(field.indptr).max() <= 1:
        return np.flatnonzero(np.diff(field.indptr)), field.indices, field.indices, field.data**2
    _require_room(sites, np.sum(np.diff(field.indptr[:: sites.width]).astype(float) ** 2))
    if sites.width > 1:
        left, right = (field[rows] for rows in pairs_within(sites.group.count, sites.width))
    number, first, second = pairs_within_rows(left, right)
    return number, left.indices[first], right.indices[second], left.data[first] * right.data[second]
