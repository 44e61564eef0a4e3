"""Views: affine functions of variables, written as NumPy would write them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from numpy.lib.array_utils import normalize_axis_tuple

from epgraph.arrays import Array, Matrix, as_matrix, dense, namespace
from epgraph.errors import ModelError
from epgraph.graph.unknown import Assignment, Unknown

if TYPE_CHECKING:
    from epgraph.graph.variable import Variable

# A matrix emptier than this is stored sparse, however it was given.
_SPARSE_BELOW = 0.1


class View(Unknown):
    """An array-valued affine function of variables.

    Flattened, it is `sum(matrix @ variable for variable, matrix in terms.items()) + offset`.
    """

    def __init__(
        self, terms: dict[Variable, Matrix], offset: Array, shape: tuple[int, ...]
    ) -> None:
        self.terms = terms
        self.offset = offset
        self.shape = shape

    @classmethod
    def constant(cls, value: Any) -> Any:
        """Numbers as a view of no variable. What is unknown stays as it is."""
        if isinstance(value, Unknown):
            return value
        value = np.asarray(dense(value), float)
        return cls({}, value.reshape(-1), value.shape)

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The variables that this view depends on."""
        return tuple(self.terms)

    def __repr__(self) -> str:
        return f"<view of {', '.join(v.name for v in self.variables)}, shape {self.shape}>"

    def __bool__(self) -> bool:
        return True

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """The view's value, given NumPy or JAX arrays for its variables by name."""
        total = self.offset
        for variable, matrix in self.terms.items():
            flat = variable._value_in(values).reshape(-1)
            xp, _ = namespace(flat)
            if xp is np or not sp.issparse(matrix):
                total = total + matrix @ flat
            else:
                entries = matrix.tocoo()
                products = entries.data * flat[entries.col]
                total = total + xp.zeros(self.size).at[entries.row].add(products)
        return total.reshape(self.shape)

    def given(self, values: Mapping[str, Any]) -> Any:
        free = [variable for variable in self.variables if variable.name not in values]
        if not free:
            return self.evaluate(values)
        if len(free) == len(self.variables):
            return self
        known = {variable: m for variable, m in self.terms.items() if variable.name in values}
        offset = View(known, self.offset, (self.size,)).evaluate(values)
        return View({variable: self.terms[variable] for variable in free}, offset, self.shape)

    def at_each(self, points: Assignment) -> Array:
        count = len(next(iter(points.values())))
        total = np.broadcast_to(self.offset, (count, self.size))
        for variable, matrix in self.terms.items():
            total = total + (matrix @ variable._value_in(points).reshape(count, -1).T).T
        return total.reshape((count, *self.shape))

    def as_selection(self) -> tuple[Variable, Array] | None:
        """The variable and its flat entries, if this view does no more than pick them."""
        if len(self.terms) != 1 or self.offset.any():
            return None
        ((variable, matrix),) = self.terms.items()
        matrix = sp.csr_array(matrix)
        if (np.diff(matrix.indptr) != 1).any() or (matrix.data != 1).any():
            return None
        return variable, matrix.indices.reshape(self.shape)

    def _rows(self, positions: Array) -> View:
        flat = positions.reshape(-1)
        terms = {variable: matrix[flat] for variable, matrix in self.terms.items()}
        return View(terms, self.offset[flat], positions.shape)

    def _reshaped(self, shape: tuple[int, ...]) -> View:
        return View(self.terms, self.offset, shape)

    # Arithmetic.

    def _constant(self, value: Any) -> Matrix:
        return as_matrix(value, f"an array combined with {self!r}")

    def _broadcast_with(self, value: Any) -> tuple[View, Array]:
        """This view in the shape that it shares with a constant, and the constant, flattened."""
        constant = dense(self._constant(value))
        view = self.broadcast_to(self._common_shape(constant.shape))
        return view, np.broadcast_to(constant, view.shape).reshape(-1)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Unknown) and not isinstance(other, View):
            return Unknown.__add__(self, other)
        if not isinstance(other, View):
            view, constant = self._broadcast_with(other)
            return View(view.terms, view.offset + constant, view.shape)
        require_one_graph(self, other)
        shape = self._common_shape(other.shape)
        left, right = self.broadcast_to(shape), other.broadcast_to(shape)
        terms = dict(left.terms)
        for variable, matrix in right.terms.items():
            terms[variable] = terms[variable] + matrix if variable in terms else matrix
        return View(terms, left.offset + right.offset, shape)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Unknown) or (sp.issparse(other) and not self.shape):
            return Unknown.__mul__(self, other)
        # For these classes `*` is the matrix product, so either reading could be a silent mistake.
        if isinstance(other, sp.spmatrix | np.matrix):
            raise ModelError(
                f"* between a {type(other).__name__} and {self!r} is ambiguous: write @ for the "
                "matrix product, or use an array to scale entry by entry"
            )
        view, scale = self._broadcast_with(other)
        terms = {variable: scale_rows(scale, matrix) for variable, matrix in view.terms.items()}
        return View(terms, scale * view.offset, view.shape)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Any:
        if isinstance(other, Unknown):
            return Unknown.__truediv__(self, other)
        with np.errstate(divide="ignore"):
            return self * (1 / dense(self._constant(other)))

    def __neg__(self) -> View:
        return self * -1.0

    def __sub__(self, other: Any) -> Any:
        return self + -(other if isinstance(other, Unknown) else self._constant(other))

    def __rsub__(self, other: Any) -> View:
        return -self + other

    def _mapped(self, operator: Matrix, shape: tuple[int, ...]) -> View:
        """`operator @ self`, for a `compact` operator that nobody else will change."""
        terms = {variable: compact(operator @ matrix) for variable, matrix in self.terms.items()}
        return View(terms, operator @ self.offset, shape)

    def _operator(self, value: Any, axis: int, own_axis: int) -> Matrix:
        matrix = self._constant(value)
        if matrix.ndim not in (1, 2) or not self.ndim or matrix.shape[axis] != self.shape[own_axis]:
            raise ModelError(f"{self!r} and an array of shape {matrix.shape} do not match in @")
        return matrix

    def __rmatmul__(self, other: Any) -> View:
        axis = max(self.ndim - 2, 0)
        matrix = self._operator(other, -1, axis)
        before, after = self.shape[:axis], self.shape[axis + 1 :]
        operator = _along(matrix.reshape(-1, matrix.shape[-1]), before, after)
        return self._mapped(operator, (*before, *matrix.shape[:-1], *after))

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Unknown):
            return Unknown.__matmul__(self, other)
        matrix = self._operator(other, 0, -1)
        operator = _along(matrix.reshape(matrix.shape[0], -1).T, self.shape[:-1], ())
        return self._mapped(operator, (*self.shape[:-1], *matrix.shape[1:]))

    def sum(self, axis: int | tuple[int, ...] | None = None, keepdims: bool = False) -> View:
        """The sum over `axis`, or over all entries."""
        axes = range(self.ndim) if axis is None else normalize_axis_tuple(axis, self.ndim)
        kept = tuple(1 if k in axes else n for k, n in enumerate(self.shape))
        rows = np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), self.shape).reshape(-1)
        operator = sp.csr_array(picking(rows, math.prod(kept)).T)
        shape = kept if keepdims else tuple(n for k, n in enumerate(kept) if k not in axes)
        return self._mapped(operator, shape)


class Selection(View):
    """Entries of one variable. The commonest view, and it needs no matrix until asked."""

    def __init__(self, variable: Variable, entries: Array) -> None:
        self.variable = variable
        self.entries = entries
        self.shape = entries.shape

    @cached_property
    def terms(self) -> dict[Variable, Matrix]:  # type: ignore[override]
        return {self.variable: picking(self.entries.reshape(-1), self.variable.size)}

    @cached_property
    def offset(self) -> Array:  # type: ignore[override]
        return np.zeros(self.size)

    @property
    def variables(self) -> tuple[Variable, ...]:
        return (self.variable,)

    def as_selection(self) -> tuple[Variable, Array]:
        return self.variable, self.entries

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        return self.variable._value_in(values).reshape(-1)[self.entries]

    def at_each(self, points: Assignment) -> Array:
        values = self.variable._value_in(points)
        return values.reshape(len(values), -1)[:, self.entries]

    def _rows(self, positions: Array) -> View:
        return Selection(self.variable, np.asarray(self.entries.reshape(-1)[positions]))

    def _reshaped(self, shape: tuple[int, ...]) -> View:
        return Selection(self.variable, self.entries.reshape(shape))

    def _mapped(self, operator: Matrix, shape: tuple[int, ...]) -> View:
        whole = self.size == self.variable.size and (np.diff(self.entries.reshape(-1)) == 1).all()
        if sp.issparse(operator) or not whole:
            return super()._mapped(operator, shape)
        # A design matrix may be most of the memory, so it is not copied again.
        return View({self.variable: np.ascontiguousarray(operator)}, np.zeros(len(operator)), shape)


def require_one_graph(*views: Unknown) -> None:
    """Raise `ModelError` if the views' variables come from different graphs."""
    for one, other in itertools.pairwise(v for view in views for v in view.variables):
        if other.graph is not one.graph:
            raise ModelError(f"'{other.name}' belongs to another graph than '{one.name}'")


def picking(columns: Array, width: int) -> Matrix:
    """The sparse matrix whose row i picks entry `columns[i]` of a vector."""
    count = len(columns)
    return sp.csr_array((np.ones(count), columns, np.arange(count + 1)), (count, width))


def single_entries(matrix: Matrix) -> tuple[Array, Array] | None:
    """The column and value of each row's only entry, or None if some row has more or fewer."""
    matrix = sp.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    return (matrix.indices, matrix.data) if (np.diff(matrix.indptr) == 1).all() else None


def scale_rows(scale: Array, matrix: Matrix) -> Matrix:
    """`diag(scale) @ matrix`."""
    if not sp.issparse(matrix):
        return scale[:, None] * matrix
    values = matrix.data * np.repeat(scale, np.diff(matrix.indptr))
    return sp.csr_array((values, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def _along(matrix: Matrix, before: tuple[int, ...], after: tuple[int, ...]) -> Matrix:
    """`matrix` acting on one axis of a flattened array, which has these axes on either side."""
    if math.prod(after) != 1:
        matrix = sp.kron(sp.csr_array(matrix), sp.eye_array(math.prod(after)), format="csr")
    if math.prod(before) != 1:
        matrix = sp.kron(sp.eye_array(math.prod(before)), sp.csr_array(matrix), format="csr")
    return compact(matrix)


def compact(matrix: Matrix) -> Matrix:
    """`matrix`, as CSR if it is sparse or mostly zeros."""
    if sp.issparse(matrix) or np.count_nonzero(matrix) < _SPARSE_BELOW * matrix.size:
        return sp.csr_array(matrix)
    return matrix
