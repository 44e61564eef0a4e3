"""Rows of Gaussian data whose mean or matrix is chosen by a label, or is a whole unknown matrix."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import LOG_2PI, Array, as_float, dense
from epgraph.compiling.kernels import kernel
from epgraph.errors import DataError, ModelError
from epgraph.factors.members import Members, Observations, OnMembers, at_each, rows_of
from epgraph.factors.row_densities import operand
from epgraph.factors.wishart import require_definite, whole_matrices
from epgraph.families.gaussian import choleskys
from epgraph.graph import Factor, Unknown, Variable, View
from epgraph.graph.choice import Choice, as_rows
from epgraph.graph.expression import Entrywise
from epgraph.graph.unknown import Assignment, unknowns_in, variables_in

_WIDEST_ROW = 200  # a larger matrix is that of a field, and is not kept a second time


@dataclass(frozen=True, eq=False)
class GaussianRows(Members):
    """N(y[n]; centre[n], ·), whose precision or covariance is `multiple` × matrix[n]."""

    y: Array
    centre: Choice
    matrix: Choice
    is_precision: bool
    multiple: float
    entry: Array

    @property
    def operands(self) -> list[Any]:
        return [self.centre, self.matrix]

    def given(self, values: Assignment) -> Self:
        centre, matrix = (_pooled(own.partly_given(values)) for own in (self.centre, self.matrix))
        return replace(self, centre=centre, matrix=matrix)

    def variables_to_fix(self) -> tuple[Variable, ...]:
        if any(variable.is_discrete for variable in variables_in(self.operands)):
            return super().variables_to_fix()
        fixed = frozenset(self.matrix.variables)
        table = self.centre.table
        return tuple(table.needs(fixed) if isinstance(table, Unknown) else fixed)

    def whiteners(self, matrices: Array) -> Array:
        """For each value of a matrix, a lower triangular W with Wᵀ W the precision."""
        flat = self.multiple * matrices.reshape(-1, *matrices.shape[-2:])
        if self.is_precision:
            return choleskys(flat[:, ::-1, ::-1]).mT[:, ::-1, ::-1].reshape(matrices.shape)
        return np.linalg.inv(choleskys(flat)).reshape(matrices.shape)

    def logs_at_each(self, points: Assignment) -> Array:
        centres = at_each(self.centre.table, points)
        whiteners = self.whiteners(at_each(self.matrix.table, points))
        constants = np.log(np.einsum("...ii->...i", whiteners)).sum(axis=-1)
        first, second = (np.ascontiguousarray(rows_of(own, points)[1]) for own in self.operands)
        logs = np.empty((len(next(iter(points.values()))), len(self.y)))
        centres, whiteners, constants = (
            np.array(part, float, order="C") for part in (centres, whiteners, constants)
        )
        _logs_at_each(self.y, first, second, centres, whiteners, constants, logs)
        return logs

    def traced_logs(self, values: Assignment) -> Any:
        import jax.numpy as jnp

        matrix = self.matrix.partly_given(values)
        roots = jnp.linalg.cholesky(self.multiple * matrix.table)
        whiteners = roots.mT if self.is_precision else jnp.linalg.inv(roots)
        constants = jnp.log(jnp.diagonal(whiteners, axis1=1, axis2=2)).sum(axis=1)
        centre = self.centre.partly_given(values)
        gaps, rows = self.y - centre.table[_one_if_alike(centre.base)], _one_if_alike(matrix.base)
        white = jnp.einsum("...ij,...j->...i", whiteners[rows], gaps)
        return constants[rows] - 0.5 * (white**2 + LOG_2PI).sum(axis=1)

    def draws_at_each(self, points: Assignment, rng: np.random.Generator) -> Array:
        roots = np.linalg.inv(self.whiteners(at_each(self.matrix.table, points)))
        centres = at_each(self.centre.table, points)[rows_of(self.centre, points)]
        noise = rng.standard_normal((len(next(iter(points.values()))), *self.y.shape))
        return centres + np.einsum("pnij,pnj->pni", roots[rows_of(self.matrix, points)], noise)

    def as_plain_factor(self, kind: Any, shape: tuple[int, ...]) -> Factor | None:
        centre, matrix = self.centre, self.matrix
        if matrix.variables or centre.steps or not isinstance(centre.table, View):
            return None
        if any(variable.is_discrete for variable in centre.variables):
            return None
        rows = matrix.base if np.ptp(matrix.base) else matrix.base[0]
        name = "precision" if self.is_precision else "cov"
        return kind(centre.table[centre.base], self.y, **{name: self.multiple * matrix.table[rows]})


def _one_if_alike(rows: Any) -> Any:
    """The gradient of a row that is picked many times is a scatter, which is slow."""
    return rows[0] if isinstance(rows, np.ndarray) and len(rows) and not np.ptp(rows) else rows


def _pooled(choice: Choice) -> Choice:
    """A table with a row for each member may, once the labels are known, have only a few."""
    if choice.steps or not isinstance(choice.table, View) or len(choice.table) < len(choice.base):
        return choice
    rows = as_rows(choice.table, choice.table.ndim - 1)
    return Choice(rows.table, rows.base[choice.base])


@kernel
def _logs_at_each(
    y: Array,
    centre_rows: Array,
    matrix_rows: Array,
    centres: Array,
    whiteners: Array,
    constants: Array,
    logs: Array,
) -> None:
    """The rows and the tables have a first axis over the points, or of length one."""
    size = y.shape[1]
    for p in range(len(logs)):
        own_centres, own_whiteners = centres[p % len(centres)], whiteners[p % len(whiteners)]
        first, second = centre_rows[p % len(centre_rows)], matrix_rows[p % len(matrix_rows)]
        own_constants = constants[p % len(constants)]
        for n in range(len(y)):
            c, m, squares = first[n], second[n], size * LOG_2PI
            for i in range(size):
                white = 0.0
                for j in range(i + 1):
                    white += own_whiteners[m, i, j] * (y[n, j] - own_centres[c, j])
                squares += white * white
            logs[p, n] = own_constants[m] - 0.5 * squares


def gaussian_rows(
    kind: type[Factor], view: Any, mean: Any, matrix: Any, is_precision: bool
) -> OnMembers | None:
    """The factor in this form, unless the matrix is for a whole view, or rows have gaps."""
    what = f"{kind.__name__}({', '.join(v.name for v in variables_in([view, mean, matrix]))})"
    name = f"{what}: {'precision' if is_precision else 'cov'}"
    multiple, matrix = _without_multiple(matrix)
    matrix = matrix if isinstance(matrix, Unknown) else as_float(dense(matrix), name)
    if isinstance(view, Unknown) and isinstance(mean, Unknown):
        view, mean = view - mean, 0.0
    view, mean = (mean, view) if isinstance(mean, Unknown) else (view, mean)
    y = as_float(mean, f"{what}: the data", nan=True)
    if not isinstance(view, Unknown):
        view, y = np.zeros(1), y - as_float(view, f"{what}: the data", nan=True)
    has_labels = any(variable.is_discrete for variable in variables_in([view, matrix]))
    size = matrix.shape[-1]
    try:
        shape = np.broadcast_shapes(view.shape, y.shape, (*matrix.shape[:-2], size))
        if matrix.shape[-2] != size or np.broadcast_shapes(view.shape, y.shape)[-1:] != (size,):
            raise ValueError
    except ValueError:
        if not has_labels and matrix.ndim == 2:
            return None
        raise ModelError(
            f"{what}: the shapes do not match: the view is {view.shape}, the mean {y.shape} and "
            f"the matrix {matrix.shape}"
        ) from None
    y = np.broadcast_to(y, shape).reshape(-1, size)
    gaps = np.isnan(y).sum(axis=1)
    if (ragged := gaps % size > 0).any():
        if not has_labels and matrix.ndim == 2:
            return None
        raise DataError(
            f"{what}: row {ragged.argmax()} is NaN only in part: make the missing entries a "
            "variable, or the whole row NaN"
        )
    if view.shape[-1:] != (size,):
        view = np.broadcast_to(view, (*view.shape[:-1], size))
    choices = [as_rows(view).spread(shape[:-1]), as_rows(matrix, 2).spread(shape[:-1])]
    if not isinstance(choices[1].table, Unknown):
        require_definite(choices[1].table, name)
    entry = np.flatnonzero(gaps == 0)
    centre, matrices = (own.taken(entry) if gaps.any() else own for own in choices)
    members = GaussianRows(y[entry], centre, matrices, is_precision, multiple, entry)
    return OnMembers.of(kind, members, shape[:-1])


def observed_rows(
    kind: type[Factor], view: Any, mean: Any, matrix: Any, is_precision: bool
) -> Callable[[], Observations | None] | None:
    """How to read a Gaussian with these arguments as rows of data, if it may be that."""
    shape = matrix.shape if isinstance(matrix, Unknown) else np.shape(matrix)
    if len(shape) < 2 or shape[-1] > _WIDEST_ROW or sp.issparse(matrix):
        return None
    if unknowns_in(mean) or (not unknowns_in(view) and np.size(view) > np.size(mean)):
        view, mean = mean, view
    if unknowns_in(mean):
        return None
    copies = (a.copy() if isinstance(a, np.ndarray) else a for a in (view, mean, matrix))
    return partial(_observed_rows, kind, is_precision, *copies)


def _observed_rows(kind: type[Factor], is_precision: bool, *arguments: Any) -> Observations | None:
    view, mean, matrix = arguments
    try:
        view, matrix = View.constant(view), operand(matrix, "the matrix")
        y = as_float(mean, "the data", nan=True)
        seen, every = (
            gaussian_rows(kind, view, own, matrix, is_precision) for own in (y, np.zeros(y.shape))
        )
    except (DataError, ModelError):  # as for a singular matrix, under which rows have no density
        return None
    if not (seen and every):
        return None
    y = np.broadcast_to(y, (*every.shape, matrix.shape[-1]))
    return Observations(every.shape, y, seen.as_members(), every.as_members().draws_at_each)


def suits_rows(view: Any, mean: Any, matrix: Any) -> bool:
    """Whether a Gaussian with these arguments is better held row by row."""
    if len(getattr(matrix, "shape", np.shape(matrix) if isinstance(matrix, list) else ())) < 2:
        return False
    matrix = _without_multiple(matrix)[1]
    if any(variable.is_discrete for variable in variables_in([view, mean, matrix])):
        return True
    return isinstance(matrix, Unknown) and (matrix.ndim > 2 or whole_matrices(matrix))


def _without_multiple(matrix: Any) -> tuple[float, Any]:
    if isinstance(matrix, Entrywise) and matrix.function in (operator.mul, operator.truediv):
        first, second = matrix.operands
        if isinstance(second, np.ndarray) and not second.ndim and second > 0:
            return float(matrix.function(1.0, second)), first
        if (
            isinstance(first, np.ndarray)
            and not first.ndim
            and first > 0
            and matrix.function is operator.mul
        ):
            return float(first), second
    return 1.0, matrix
