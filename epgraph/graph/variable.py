"""Variables: the unknowns of a model. Each is also the view of itself."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix, require_count
from epgraph.errors import ModelError
from epgraph.graph.view import Selection, View

_DOMAINS = ("real", "positive", "unit")


class Variable(Selection):
    """An array of unknowns. Make one with `FactorGraph.variable`."""

    def __init__(self, graph: Any, name: str, shape: Any = (), domain: str | int = "real") -> None:
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        self.shape = tuple(require_count(n, f"each size in the shape of '{name}'") for n in sizes)
        if not isinstance(domain, str):
            domain = require_count(domain, f"the number of states of '{name}'")
        elif domain not in _DOMAINS:
            raise ModelError(
                f"the domain of '{name}' must be one of {_DOMAINS} or a number of states, "
                f"not {domain!r}"
            )
        self.graph = graph
        self.name = name
        self.domain = domain
        self.variable = self

    @cached_property
    def entries(self) -> Array:  # type: ignore[override]
        return self._positions

    def __repr__(self) -> str:
        domain = "" if self.domain == "real" else f", domain {self.domain!r}"
        return f"<variable '{self.name}', shape {self.shape}{domain}>"

    def _mapped(self, operator: Matrix, shape: tuple[int, ...]) -> View:
        return View({self: operator}, np.zeros(operator.shape[0]), shape)


class SparseVariable(Variable):
    """A matrix with one unknown for each stored entry of `pattern`.

    As a view it is the vector of those entries, row by row.
    """

    def __init__(self, graph: Any, name: str, pattern: Any) -> None:
        if not sp.issparse(pattern) or pattern.ndim != 2:
            raise ModelError(f"the pattern of '{name}' must be a SciPy sparse matrix")
        self.pattern = sp.csr_array(pattern, dtype=np.float64, copy=True)
        self.pattern.sum_duplicates()
        self.pattern.data[:] = 1.0
        super().__init__(graph, name, self.pattern.nnz)

    def filled(self, values: Array) -> Matrix:
        """The sparse matrix with `values` at the stored entries."""
        matrix = self.pattern.copy()
        matrix.data[:] = values
        return matrix
