"""Expressions: functions of views that are not affine, such as `a * b` or `np.exp(x)`.

An expression is a tree with views and numbers at its leaves. Giving some variables values applies
each function again, so `mu + tau * z` turns into a view once `tau` is a number.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from numpy.lib.array_utils import normalize_axis_tuple

from epgraph.arrays import Array, Matrix, as_float, as_matrix, dense, namespace
from epgraph.errors import ModelError
from epgraph.graph.unknown import Assignment, Unknown, given, unknowns_in, variables_in
from epgraph.graph.view import View, require_one_graph

if TYPE_CHECKING:
    from epgraph.graph.variable import Variable

_PLAIN = {"add", "sub", "neg", "mul", "truediv", "pow", "sqrt", "exp", "log", "expit", "tanh"}
_SUMS = operator.add, operator.sub, operator.neg


class Expression(Unknown):
    """`function(*operands)`. A factor takes one wherever it takes a view or a number."""

    def __init__(self, function: Callable[..., Any], operands: Sequence[Any]) -> None:
        self.function, self.operands = function, tuple(operands)
        require_one_graph(*unknowns_in(self.operands))

    @functools.cached_property
    def variables(self) -> tuple[Variable, ...]:  # type: ignore[override]
        return variables_in(self.operands)

    def __repr__(self) -> str:
        return f"<expression of {', '.join(variable.name for variable in self.variables)}>"

    __bool__ = Unknown._refuse

    def given(self, values: Mapping[str, Any]) -> Any:
        if not any(variable.name in values for variable in self.variables):
            return self
        values = Assignment.of(values)
        if id(self) not in values.results:
            with np.errstate(all="ignore"):
                result = self._applied_to([given(operand, values) for operand in self.operands])
            values.results[id(self)] = self, result  # which keeps the id taken
        return values.results[id(self)][1]

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """The value, given NumPy or JAX arrays for all of its variables by name."""
        return self.given(values)

    def at_each(self, points: Assignment) -> Any:
        if id(self) not in points.results:
            with np.errstate(all="ignore"):
                points.results[id(self)] = self, self._at_each(points)
        return points.results[id(self)][1]

    def _applied_to(self, operands: list[Any]) -> Any:
        return self.function(*_for_jax(operands))

    def _at_each(self, points: Assignment) -> Any:
        return np.array([dense(self._applied_to(row)) for row in self._rows_of(points)])

    def _rows_of(self, points: Assignment) -> list[list[Any]]:
        """The operands at each point."""
        count = len(next(iter(points.values())))
        columns = [
            o.at_each(points) if isinstance(o, Unknown) else [o] * count for o in self.operands
        ]
        return [list(row) for row in zip(*columns, strict=True)]

    def needs(self, fixed: frozenset[Variable]) -> frozenset[Variable]:
        return fixed | {*self.variables}

    def _rows(self, positions: Array) -> Any:
        return Linear(functools.partial(_entries, np.array(positions)), (self,), positions.shape)

    @property
    def is_plain(self) -> bool:
        """Whether it is made of arithmetic and monotone functions alone."""
        own = isinstance(self, Linear) or getattr(self.function, "__name__", "") in _PLAIN
        return own and all(o.is_plain for o in self.operands if isinstance(o, Expression))

    @property
    def sources(self) -> tuple[Any, ...]:
        """What it was made from."""
        return self.operands

    def as_multiple(self) -> tuple[Unknown, Matrix] | None:
        """The number and the matrix, if this is an unknown number times a known sparse matrix."""
        return None


class Linear(Expression):
    """A function that is linear in all its operands together, and so takes views too."""

    is_product = False
    """Whether it is only linear in each of them."""

    def __init__(
        self, function: Callable[..., Any], operands: Sequence[Any], shape: tuple[int, ...]
    ) -> None:
        super().__init__(function, operands)
        self.shape = shape

    def needs(self, fixed: frozenset[Variable]) -> frozenset[Variable]:
        return _needs_of_sum(self.operands, fixed)

    @property
    def picks(self) -> Array | None:
        """The flat positions in its one operand, if it does no more than pick entries."""
        function: Any = self.function
        return function.args[0] if getattr(function, "func", None) is _entries else None

    def _at_each(self, points: Assignment) -> Any:
        if self.picks is None:
            return super()._at_each(points)
        values = self.operands[0].at_each(points)
        return values.reshape(len(values), -1)[:, self.picks]


class Sum(Linear):
    """Of one operand, over some `axes`."""

    def __init__(self, operand: Unknown, axis: Any, keepdims: bool) -> None:
        self.axes = normalize_axis_tuple(
            range(operand.ndim) if axis is None else axis, operand.ndim
        )
        sizes = enumerate(operand.shape)
        shape = tuple(
            1 if k in self.axes else n for k, n in sizes if keepdims or k not in self.axes
        )
        super().__init__(
            operator.methodcaller("sum", axis=axis, keepdims=keepdims), (operand,), shape
        )

    def _at_each(self, points: Assignment) -> Any:
        sums = self.operands[0].at_each(points).sum(axis=tuple(1 + axis for axis in self.axes))
        return sums.reshape(-1, *self.shape)


class _MatrixProduct(Linear):
    is_product = True

    def needs(self, fixed: frozenset[Variable]) -> frozenset[Variable]:
        return _needs_of_product(self.operands, fixed)


class Entrywise(Expression):
    """A function of each entry of its operands, which broadcast to `shape`."""

    def __init__(
        self, function: Callable[..., Any], operands: Sequence[Any], shape: Any = None
    ) -> None:
        super().__init__(function, [_operand(operand) for operand in operands])
        shapes = [operand.shape for operand in self.operands]
        try:
            self.shape = np.broadcast_shapes(*shapes) if shape is None else shape
        except ValueError:
            raise ModelError(f"the operands of {self!r} do not match: {shapes}") from None

    def _applied_to(self, operands: list[Any]) -> Any:
        result = entrywise(self.function, *_for_jax(operands))
        if result.shape == self.shape:
            return result
        if isinstance(result, Unknown):
            return result.broadcast_to(self.shape)
        return namespace(result)[0].broadcast_to(result, self.shape)

    def _at_each(self, points: Assignment) -> Any:
        def aligned(operand: Any) -> Array:
            if not isinstance(operand, Unknown):
                return dense(operand)
            values, missing = operand.at_each(points), len(self.shape) - len(operand.shape)
            return values.reshape(-1, *[1] * missing, *operand.shape) if missing else values

        result = self.function(*map(aligned, self.operands))
        whole = result.shape[1:] == self.shape
        return result if whole else np.broadcast_to(result, (len(result), *self.shape))

    def needs(self, fixed: frozenset[Variable]) -> frozenset[Variable]:
        if any(map(sp.issparse, self.operands)):
            return super().needs(fixed)
        if self.function in _SUMS:
            return _needs_of_sum(self.operands, fixed)
        if self.function is operator.mul:
            return _needs_of_product(self.operands, fixed)
        if self.function is operator.truediv:
            return _needs_of_sum(self.operands[:1], fixed | {*variables_in(self.operands[1])})
        return super().needs(fixed)

    def _rows(self, positions: Array) -> Any:
        """The operands are rearranged instead, so that the result is still entrywise."""

        def rearranged(operand: Any) -> Any:
            if math.prod(operand.shape) == 1:
                return dense(operand).reshape(())
            own = np.arange(math.prod(operand.shape)).reshape(operand.shape)
            return _entries(np.asarray(np.broadcast_to(own, self.shape).flat[positions]), operand)

        return Entrywise(self.function, list(map(rearranged, self.operands)), positions.shape)

    def as_multiple(self) -> tuple[Unknown, Matrix] | None:
        if self.function not in (operator.mul, operator.truediv):
            return None
        number, matrix = sorted(self.operands, key=sp.issparse)
        if not sp.issparse(matrix) or number.shape:
            return None
        if self.function is operator.mul:
            return number, matrix
        return (1 / number, matrix) if self.operands[0] is matrix else None


def entrywise(function: Callable[..., Any], *operands: Any) -> Any:
    """An operator or a ufunc, of unknowns or of NumPy's or JAX's arrays."""
    unknown = any(isinstance(operand, Unknown) for operand in operands)
    if unknown and function in (alternative, np.where):
        number, *options = operands
        if isinstance(number, Unknown) or any(isinstance(o, Expression) for o in options):
            return Entrywise(function, operands)
        return _among_views(number if function is alternative else number == 0, options)
    if unknown or not _has_jax(operands) or function is alternative:
        return function(*operands)
    if getattr(operator, function.__name__, None) is function:
        return function(*operands)
    if twin := next(
        filter(None, (getattr(m, function.__name__, None) for m in namespace(*operands))), None
    ):
        return twin(*operands)
    from epgraph.compiling.callbacks import entrywise_through_numpy

    return entrywise_through_numpy(function, operands)


def matrix_product(left: Any, right: Any) -> Expression:
    left, right = _operand(left), _operand(right)
    inner = right.shape[-2:][:1]
    if not (left.shape and right.shape) or left.shape[-1:] != inner:
        raise ModelError(f"shapes {left.shape} and {right.shape} do not match in @")
    stack = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    shape = *stack, *left.shape[-2:-1], *right.shape[-2:][1:]
    return _MatrixProduct(operator.matmul, (left, right), shape)


def joined(parts: Sequence[Unknown]) -> Expression:
    """The entries of all `parts`, end to end."""
    return Linear(_end_to_end, parts, (sum(part.size for part in parts),))


def alternative(number: Any, *options: Any) -> Any:
    """`options[number]`, entry by entry."""
    xp, result = namespace(number, *options)[0], options[0]
    for k, option in enumerate(options):
        result = xp.where(number == k, option, result)
    return result


def _among_views(number: Array, options: Sequence[Any]) -> View:
    """`alternative` for a known number, which keeps views affine."""
    shape = np.broadcast_shapes(np.shape(number), *(np.shape(option) for option in options))
    flat = [View.constant(option) for option in options]
    places = [np.broadcast_to(view._positions, shape) for view in flat]
    starts = np.cumsum([0, *(view.size for view in flat)])
    picks = alternative(number, *(start + own for start, own in zip(starts, places, strict=False)))
    return np.concatenate([view.ravel() for view in flat])[picks]


def _entries(positions: Array, array: Any) -> Any:
    return dense(array).reshape(-1)[positions]


def _end_to_end(*parts: Any) -> Any:
    xp = np if unknowns_in(parts) else namespace(*parts)[0]
    return xp.concatenate([part.reshape(-1) for part in parts])


def _operand(value: Any) -> Any:
    if isinstance(value, Unknown):
        return value
    if unknowns_in(value):
        return np.stack([_operand(part) for part in value])
    what = "an array in an expression"
    return (
        as_matrix(value, what) if sp.issparse(value) else as_float(value, what, nan=True, inf=True)
    )


def _has_jax(operands: Sequence[Any]) -> bool:
    return any(type(operand).__module__.startswith("jax") for operand in operands)


def _for_jax(operands: list[Any]) -> list[Any]:
    """JAX cannot compute with SciPy's sparse arrays."""
    return list(map(dense, operands)) if _has_jax(operands) else operands


def _needs_of_sum(operands: Sequence[Any], fixed: frozenset[Variable]) -> frozenset[Variable]:
    for operand in unknowns_in(operands):
        fixed = operand.needs(fixed)
    return fixed


def _needs_of_product(operands: Sequence[Any], fixed: frozenset[Variable]) -> frozenset[Variable]:
    """One side must be known: that with fewer entries, and a scale rather than a real number."""

    def cost(variables: frozenset[Variable]) -> float:
        never = (v for v in variables if v.is_discrete or hasattr(v, "process"))
        return np.inf if any(never) else sum(v.size + 0.5 * (v.domain == "real") for v in variables)

    sides = operands, operands[::-1]
    return min((_needs_of_sum([b], fixed | {*variables_in(a)}) for a, b in sides), key=cost)


class Equality(Entrywise):
    """`==` or `!=` of labels. As a truth value it compares the objects, which `in` relies on."""

    def __bool__(self) -> bool:  # type: ignore[override]
        return (self.operands[0] is self.operands[1]) == (self.function is np.equal)
