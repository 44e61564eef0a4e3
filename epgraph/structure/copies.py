"""A small conditional model, read once for all values of its parameters.

It is a list of rows u = B x + c. The first are Gaussian, with a weight each, and the others have a
site each. The parameters may move c, the weights and the sites' data, and scale parts of B.
"""

import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.noise import GaussianTerm
from epgraph.factors.symbolic import observed_entries
from epgraph.graph import Factor, Layout, View
from epgraph.graph.expression import Entrywise
from epgraph.graph.unknown import Assignment, Unknown, unknowns_in
from epgraph.linalg.small_systems import SmallSystems
from epgraph.structure.conditional import Conditional
from epgraph.structure.parts import Parts

# Beyond these, the algebra of one fit outweighs the building of it, and a better ordering pays.
_MOST_NUMBERS, _MOST_ROWS, _MOST_WIDE_ROWS, _MOST_WORK = 1000, 10_000, 30, 10**6
_WIDE = 200  # entries in a Gaussian row, such as a sum over a field, from which it is kept apart


class NotCopyable(ValueError):
    """The model must be built anew at each point."""


class Numbers(NamedTuple):
    """What differs between copies. Each array has a row for each copy."""

    slopes: Array
    """Or a single row, if the parameters leave B alone."""
    offsets: Array
    weights: Array
    log_constants: Array
    """Of the Gaussian rows; NaN where an argument has left its range."""
    data: list[dict[str, Array]]
    """For each batch with sites, the data that differ from its own."""

    def take(self, copies: Array) -> "Numbers":
        return Numbers(
            self.slopes[copies] if len(self.slopes) > 1 else self.slopes,
            self.offsets[copies],
            self.weights[copies],
            self.log_constants[copies],
            [{name: values[copies] for name, values in own.items()} for own in self.data],
        )


class _Moving(NamedTuple):
    """A likelihood with parameters, whose observed `entries` are these `members` of a batch."""

    shape: tuple[int, ...]
    entries: Array
    batch: int
    members: Array
    offset: Any
    data: dict[str, Any]
    conditions: list[Unknown]
    scales: list[Any]

    def at(self, value: Any, points: Assignment) -> Array:
        """Its entries, with a row for each point, or one for all."""
        value = value.at_each(points) if isinstance(value, Unknown) else np.asarray(value)[None]
        if value.shape[1:] != self.shape:
            value = value.reshape(-1, *[1] * (len(self.shape) + 1 - value.ndim), *value.shape[1:])
            value = np.broadcast_to(value, (len(value), *self.shape))
        value = value.reshape(len(value), -1)
        return value if value.shape[1] == len(self.entries) else value[:, self.entries]


class Copies:
    """Raises `NotCopyable`, or whatever the model does at these `values`, which may be any."""

    def __init__(self, conditional: Conditional, values: Mapping[str, Array]) -> None:
        if not _may_suit(conditional, values):
            raise NotCopyable
        self.graph = conditional.graph_at(values)
        parts = Parts.of(self.graph)
        self.layout, self._terms = parts.layout, parts.all_terms
        self.batches = [
            batch
            for batch in parts.others
            if isinstance(batch, Likelihood) and batch.is_log_concave and len(batch.views) == 1
        ]
        """Those with sites. They are log-concave, so that no start leads to another answer."""
        if len(self.batches) < len(parts.others):
            raise NotCopyable
        blocks = [_as_rows(term, self.layout) for term in self._terms]
        self._weights = np.concatenate([np.zeros(0), *(weights for *_, weights in blocks)])
        blocks += [(self.layout.matrix(b.view), b.view.offset, None) for b in self.batches]
        self._offsets = np.concatenate([offset for _, offset, _ in blocks])
        self._starts = np.cumsum([0, *(len(offset) for _, offset, _ in blocks)])
        self._entries = [
            _entries(matrix, start)
            for (matrix, *_), start in zip(blocks, self._starts, strict=False)
        ]
        """Rows, columns and values of B; and the number of each one's scale, where 0 is none."""
        self._scales, self.rows = 1, len(self._offsets)
        scales = {f.position: f.precision_scale(values) for f in conditional.shared}
        self._scaled = [
            (k, scale / scale.given(values))
            for k, term in enumerate(self._terms)
            if (scale := scales.get(term.factor.position)) is not None
        ]
        likelihoods = (f for f in conditional.shared if scales[f.position] is None)
        self._moving = [own for f in likelihoods for own in self._read(f, values)]
        self._analyse()

    def _analyse(self) -> None:
        rows, columns, slopes, scaled_by = map(np.concatenate, zip(*self._entries, strict=True))
        lengths = np.bincount(rows, minlength=self.rows)
        wide = np.flatnonzero(lengths[: len(self._weights)] > _WIDE)
        if (np.delete(lengths, wide) ** 2).sum() > _MOST_WORK or len(wide) > _MOST_WIDE_ROWS:
            raise NotCopyable
        self.wide_rows, self.wide = wide, np.zeros((len(wide), self.layout.size))
        own = np.isin(rows, wide)
        if scaled_by[own].any():
            raise NotCopyable
        np.add.at(self.wide, (np.searchsorted(wide, rows[own]), columns[own]), slopes[own])
        self.systems = SmallSystems(rows, columns, (self.rows, self.layout.size), wide)
        if self.systems.work > _MOST_WORK:
            raise NotCopyable
        places = self.systems.places
        self._slopes = np.bincount(places, slopes)[None]
        if self._scales > 1:
            self._by_scale = sp.csr_array(
                (slopes, (places, scaled_by)), (places.max() + 1, self._scales)
            )

    def _read(self, factor: Factor, values: Mapping[str, Array]) -> list[_Moving]:
        """Nothing, if none of it is observed."""
        written, batches = _as_written(factor), [*(t.factor for t in self._terms), *self.batches]
        if not (observed := np.flatnonzero(observed_entries(written))).size:
            return []
        holds = [
            np.flatnonzero(getattr(b, "source", np.zeros(0)) == factor.position) for b in batches
        ]
        k = int(np.argmax(list(map(len, holds))))
        batch: Any = batches[k]
        if not np.array_equal(batch.entry[holds[k]] if len(holds[k]) else [], observed) or (
            k < len(self._terms) and tuple(batch.data) != ("y", "precision")
        ):
            raise NotCopyable
        taken_in = [name for name in batch.data if name not in written.data]
        data = written.data | dict(zip(taken_in, written.views[1:], strict=True))
        if k >= len(self._terms):
            data = {name: datum for name, datum in data.items() if isinstance(datum, Unknown)}
        view, rows, scales = written.view, self._starts[k] + holds[k], []
        if not isinstance(view, View):
            self._entries = [
                tuple(part[~np.isin(own[0], rows)] for part in own) for own in self._entries
            ]
            for scale, piece in _pieces(view, values):
                flat = piece.broadcast_to(written.shape).ravel()[observed]
                own, columns, slopes, _ = _entries(self.layout.matrix(flat), 0)
                self._entries.append((rows[own], columns, slopes, self._scales + own))
                self._scales += len(observed)
                scales.append(scale)
        offset = view.given({v.name: np.zeros(v.shape) for v in self.layout.variables})
        conditions = [condition for condition, *_ in written._conditions]
        return [_Moving(written.shape, observed, k, holds[k], offset, data, conditions, scales)]

    def at(self, points: Assignment) -> Numbers:
        count, terms = len(next(iter(points.values()))), len(self._terms)
        offsets, weights = (np.tile(part, (count, 1)) for part in (self._offsets, self._weights))
        constants = np.full(count, sum(term.log_constant for term in self._terms), float)
        data: list[dict[str, Array]] = [{} for _ in self.batches]
        scales = [np.ones((count, 1))]
        for k, scale in self._scaled:
            ratios, term = scale.at_each(points), self._terms[k]
            weights[:, self._starts[k] : self._starts[k + 1]] *= ratios[:, None]
            constants += 0.5 * term.residual.shape[0] * term.noise.rank * np.log(ratios)
        for own in self._moving:
            rows, offset = self._starts[own.batch] + own.members, own.at(own.offset, points)
            given = {name: own.at(datum, points) for name, datum in own.data.items()}
            for holds in own.conditions:
                constants[~own.at(holds, points).all(axis=1)] = np.nan
            scales += [np.broadcast_to(own.at(s, points), (count, len(rows))) for s in own.scales]
            if own.batch < terms:
                offsets[:, rows], weights[:, rows] = offset - given["y"], given["precision"]
                constants += 0.5 * np.log(given["precision"]).sum(axis=1)
                constants -= 0.5 * np.log(self._weights[rows]).sum()
                continue
            offsets[:, rows] = offset
            batch, changed = self.batches[own.batch - terms], data[own.batch - terms]
            for name, values in given.items():
                if name not in changed:
                    changed[name] = np.tile(batch.data[name], (count, 1))
                changed[name][:, own.members] = values
        slopes = (self._by_scale @ np.hstack(scales).T).T if self._scales > 1 else self._slopes
        return Numbers(slopes, offsets, weights, constants, data)


def _may_suit(conditional: Conditional, values: Mapping[str, Array]) -> bool:
    """As far as can be told without building the model."""
    graph, rest = conditional.graph, conditional.rest.values()
    return (
        not graph.processes
        and all(variable.domain == "real" for variable in rest)
        and sum(variable.size for variable in rest) <= _MOST_NUMBERS
        and sum(factor.count for factor in graph.factors) <= _MOST_ROWS
        and all(
            isinstance(_as_written(f), Likelihood) or f.precision_scale(values) is not None
            for f in conditional.shared
        )
    )


def _as_written(factor: Factor) -> Any:
    return getattr(factor, "symbolic", factor)


def _entries(matrix: Matrix, first_row: int) -> tuple[Array, ...]:
    if not sp.issparse(matrix):
        rows, columns = np.nonzero(matrix)
        return first_row + rows, columns, matrix[rows, columns], np.zeros_like(rows)
    matrix = matrix.tocsr()
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return first_row + rows, matrix.indices, matrix.data, np.zeros_like(rows)


def _as_rows(term: GaussianTerm, layout: Layout) -> tuple[Matrix, Array, Any]:
    """B, c and the weights. A precision Q puts −Qᵢⱼ on each difference, and its sums on entries."""
    _, matrix, offset, noise = term.on(layout)
    if noise.is_singular or not (noise.is_diagonal or sp.issparse(noise.given)):
        raise NotCopyable  # a dense covariance is better whitened than inverted
    if noise.is_diagonal:
        return matrix, offset, np.tile(noise.precision, term.residual.shape[0])
    precision = term.precision()
    pairs, units = sp.triu(precision, 1, "coo"), sp.eye_array(len(offset), format="csr")
    rows = sp.vstack([units, units[pairs.row] - units[pairs.col]], format="csr")
    return rows @ matrix, rows @ offset, np.append(precision.sum(axis=1), -pairs.data)


def _pieces(item: Any, values: Mapping[str, Array]) -> list[tuple[Any, View]]:
    """Scales in the parameters, and views of the rest: their products sum to `item` but for c."""

    def is_fixed(item: Any) -> bool:
        return all(v.name in values for unknown in unknowns_in(item) for v in unknown.variables)

    if is_fixed(item):
        return []
    if isinstance(item, View):
        return [(1.0, item.given(values))]
    if not isinstance(item, Entrywise) or any(map(sp.issparse, item.operands)):
        raise NotCopyable
    function, first, last = item.function, item.operands[0], item.operands[-1]
    if function in (operator.add, operator.sub, operator.neg):
        sign = 1.0 if function is operator.add else -1.0
        before = [] if function is operator.neg else _pieces(first, values)
        return before + [(sign * scale, view) for scale, view in _pieces(last, values)]
    if function is operator.mul and is_fixed(first):
        first, last = last, first
    if function not in (operator.mul, operator.truediv) or not is_fixed(last):
        raise NotCopyable
    return [(function(scale, last), view) for scale, view in _pieces(first, values)]
