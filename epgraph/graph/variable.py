"""Variables: the unknowns of a model. Each is also the view of itself."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix, require_count
from epgraph.errors import ModelError
from epgraph.graph.domains import bounds, checked_domain
from epgraph.graph.view import Selection, View
from epgraph.limits import require_memory


class Variable(Selection):
    """An array of unknowns. Make one with `FactorGraph.variable`."""

    def __init__(
        self, graph: Any, name: str, shape: Any = (), domain: Any = "real", labels: Any = None
    ) -> None:
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        self.shape = tuple(require_count(n, f"each size in the shape of '{name}'") for n in sizes)
        self.graph = graph
        self.name = name
        self.domain = checked_domain(name, domain, self.shape)
        self.variable = self
        self.labels = None if labels is None else tuple(labels)
        """A name for each row, which `loc` looks up."""
        self._row_of = {label: row for row, label in enumerate(self.labels or ())}
        distinct = len(self._row_of) == len(self.labels or ())
        if self.labels is not None and not (distinct and self.shape[:1] == (len(self.labels),)):
            raise ModelError(f"'{name}' needs one distinct label for each of its rows")
        self.dims = tuple(f"{name}_dim_{axis}" for axis in range(self.ndim))
        """The names of the axes in `Posterior.to_xarray`."""
        self.coords: dict[str, tuple[str, Array]] = {}
        """Coordinates for `Posterior.to_xarray`, as {name: (one of `dims`, values)}."""

    @property
    def is_discrete(self) -> bool:
        return isinstance(self.domain, int)

    def lies_in(self, domain: str) -> bool:
        """Whether it is continuous, and its own domain is within this one."""
        (low, high), (lowest, highest) = bounds(self.domain), bounds(domain)
        return not self.is_discrete and lowest <= low and high <= highest

    @property
    def loc(self) -> _ByLabel:
        """Rows by their labels: `x.loc[label]`, or `x.loc[[label, ...]]`."""
        return _ByLabel(self)

    @cached_property
    def entries(self) -> Array:  # type: ignore[override]
        return self._positions

    def __getitem__(self, key: Any) -> Any:
        by_rows = self.ndim > 1 and isinstance(key, np.ndarray) and key.dtype.kind in "iu"
        if by_rows and key.size and 0 <= key.min() <= key.max() < len(self):
            return Rows(self, key.astype(int))
        return super().__getitem__(key)

    def __repr__(self) -> str:
        domain = "" if self.domain == "real" else f", domain {self.domain!r}"
        return f"<variable '{self.name}', shape {self.shape}{domain}>"

    def _value_in(self, values: Any) -> Any:
        return values[self.name]

    def _mapped(self, operator: Matrix, shape: tuple[int, ...]) -> View:
        return View({self: operator}, np.zeros(operator.shape[0]), shape)


class Rows(Selection):
    """Whole rows of a variable. Some factors need only their numbers, and not every entry's."""

    def __init__(self, variable: Variable, rows: Array) -> None:
        self.variable, self.rows, self.shape = variable, rows, rows.shape + variable.shape[1:]

    @cached_property
    def entries(self) -> Array:  # type: ignore[override]
        what = f"the {self.size:,} entries of {self!r}"
        require_memory(8.0 * self.size, what, "pick fewer rows, or only the entries that you need")
        return self.variable.entries[self.rows]


class _ByLabel:
    def __init__(self, variable: Variable) -> None:
        self._variable = variable

    def __getitem__(self, labels: Any) -> View:
        row_of = self._variable._row_of
        try:
            rows = [row_of[k] for k in labels] if isinstance(labels, list) else row_of[labels]
        except KeyError as missing:
            raise ModelError(f"'{self._variable.name}' has no row labelled {missing}") from None
        return self._variable[rows]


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
