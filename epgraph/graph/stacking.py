"""Joining many views into one, as batching needs."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array
from epgraph.graph.expression import Expression, joined
from epgraph.graph.variable import Variable
from epgraph.graph.view import Selection, View, require_one_graph


def concatenate(views: Sequence[Any]) -> Any:
    """The entries of all `views`, flattened, end to end. They may be expressions."""
    if any(isinstance(view, Expression) for view in views):
        return joined(views)
    if len(views) == 1:
        return views[0].ravel()
    require_one_graph(*views)
    variables = list(dict.fromkeys(v for view in views for v in view.variables))
    picks = [view.entries.reshape(-1) for view in views if isinstance(view, Selection)]
    if len(variables) == 1 and len(picks) == len(views):
        return Selection(variables[0], np.concatenate(picks))
    starts = np.cumsum([0, *(view.size for view in views)])
    blocks: dict[Variable, list[tuple[Array, Array, Array]]] = {v: [] for v in variables}
    for start, view in zip(starts, views, strict=False):
        for variable, rows, columns, values in _entries(view):
            blocks[variable].append((start + rows, columns, values))
    terms = {}
    for variable, triples in blocks.items():
        rows, columns, values = map(np.concatenate, zip(*triples, strict=True))
        terms[variable] = sp.csr_array((values, (rows, columns)), (starts[-1], variable.size))
    return View(terms, np.concatenate([view.offset for view in views]), (int(starts[-1]),))


def _entries(view: View) -> Iterator[tuple[Variable, Array, Array, Array]]:
    if isinstance(view, Selection):
        yield view.variable, np.arange(view.size), view.entries.reshape(-1), np.ones(view.size)
        return
    for variable, matrix in view.terms.items():
        if sp.issparse(matrix):
            rows = np.repeat(np.arange(view.size), np.diff(matrix.indptr))
            yield variable, rows, matrix.indices, matrix.data
        else:
            rows, columns = np.nonzero(matrix)
            yield variable, rows, columns, matrix[rows, columns]
