"""Between factors and slices: sites go into the precision, and marginals come back out."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from epgraph.arrays import Array
from epgraph.backbones.gaussian.base import site_gradient, site_precision
from epgraph.backbones.sliced.means import Means
from epgraph.backbones.sliced.model import Part, Sites, SlicedModel
from epgraph.backbones.sliced.precision import Indices
from epgraph.backbones.sliced.weak_coupling import pairs_within_rows
from epgraph.errors import ModelError
from epgraph.families import GaussianNatural
from epgraph.limits import require_memory
from epgraph.linalg.entries import Entries
from epgraph.linalg.row_pairs import pairs_within
from epgraph.structure.state_space import Rows

_BYTES_AN_ENTRY = 100  # its keys, places and values, in the precision and in a reader
_CANCELLED = 1e-11  # a sum below this share of its terms' sizes is rounding
Products = tuple[Indices, Indices, Indices, Array]
"""For each product of two states: which number it belongs to, the two states, and its weight."""


class Assembly:
    """The precision of a model, and the linear maps that fill it and read it.

    `readers[k]` takes covariances, laid out as the precision's `local`, to those of group k's
    sites. Its transpose takes the sites' precisions to `local`, counting couplings twice.
    """

    def __init__(self, model: SlicedModel, room: Sequence[tuple[Indices, Indices]] = ()) -> None:
        """`room` has further pairs of states to keep a coupling for."""
        self._n = model.slicing.shape[1]
        exact, read = _term_products(model), [_site_products(sites) for sites in model.sites]
        keys = [self._keys(i[i != j], j[i != j]) for _, i, j, _ in (exact, *read)]
        keys += [self._keys(i, j) for i, j in room]
        self.precision = model.precision(np.unique(np.concatenate(keys)))
        self.readers = list(map(self._reader, model.sites, read))
        self._set_exact_part(model, exact)

    def set_model(self, model: SlicedModel) -> None:
        """Take a model that differs only in its numbers."""
        for k, (new, old) in enumerate(zip(model.sites, self.sites, strict=True)):
            if new.rows.field is not old.rows.field:
                self.readers[k] = self._reader(new, _site_products(new))
        self._set_exact_part(model, _term_products(model))

    def _reader(self, sites: Sites, products: Products) -> sparse.csr_array:
        number, i, j, weight = products
        shape = len(sites.rows) * sites.width, len(self.precision.local)
        return sparse.csr_array((weight, (number, self._places(i, j))), shape)

    def _set_exact_part(self, model: SlicedModel, products: Products) -> None:
        self.model, self.sites = model, model.sites
        _, i, j, weight = products
        self._local = np.bincount(self._places(i, j), weight, len(self.precision.local))
        states, statics = self.precision.diagonal.size, model.slicing.statics.size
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
        keys = self._keys(i[off], j[off])
        found = np.searchsorted(self.precision.keys, keys)
        if not np.array_equal(np.append(self.precision.keys, -1)[found], keys):
            raise ModelError("the graph's factors join other states than they did before")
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


def coupled_nodes(model: SlicedModel) -> Entries:
    """The pairs of nodes that some factor joins, in any slice."""
    n, products = model.slicing.shape[1], [_term_products(model), *map(_site_products, model.sites)]
    pairs = np.hstack([np.array([i[i != j], j[i != j]]) % n for _, i, j, _ in products])
    return Entries(n, *pairs)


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


def _term_products(model: SlicedModel) -> Products:
    """Of all terms together, without the couplings that cancel, as a divided-out prior's do."""
    states = model.slicing.shape[0] * model.slicing.shape[1]
    each = [sparse.coo_array((states, states))]
    for term in model.terms:
        field = term.rows.field
        _require_room(term, np.sum(np.diff(field.indptr).astype(float) ** 2))
        if field.nnz:
            each.append(sparse.coo_array(field.T @ (term.precision @ field)))
    data, i, j = (
        np.concatenate(c) for c in zip(*((m.data, m.row, m.col) for m in each), strict=True)
    )
    if any((term.precision.diagonal() < 0).any() for term in model.terms):
        keys, which = np.unique(i.astype(np.int64) * states + j, return_inverse=True)
        net, gross = np.bincount(which, data), np.bincount(which, np.abs(data))
        kept = np.abs(net) > _CANCELLED * gross
        data, (i, j) = net[kept], np.divmod(keys[kept], states)
    return np.zeros(0, np.int64), i, j, data


def _site_products(sites: Sites) -> Products:
    left = right = field = sites.rows.field
    if sites.width == 1 and np.diff(field.indptr).max() <= 1:
        return np.flatnonzero(np.diff(field.indptr)), field.indices, field.indices, field.data**2
    _require_room(sites, np.sum(np.diff(field.indptr[:: sites.width]).astype(float) ** 2))
    if sites.width > 1:
        left, right = (field[rows] for rows in pairs_within(sites.group.count, sites.width))
    number, first, second = pairs_within_rows(left, right)
    return number, left.indices[first], right.indices[second], left.data[first] * right.data[second]
