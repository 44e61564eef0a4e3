"""What views and expressions share: they act as NumPy arrays whose values are not known yet."""

from __future__ import annotations

import dis
import math
import operator
import sys
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import ModelError, NeedsValue

if TYPE_CHECKING:
    from epgraph.graph.variable import Variable

_OPERATORS = {np.add: "add", np.subtract: "sub", np.multiply: "mul", np.divide: "truediv"}
_OPERATORS |= {np.matmul: "matmul", np.negative: "neg", np.positive: "pos"}  # type: ignore[dict-item]
_LOGICAL = {np.bitwise_and: np.logical_and, np.bitwise_or: np.logical_or}


class Assignment(dict[str, Any]):
    """Values by name. It remembers what expressions make of them, since one may be used twice."""

    def __init__(self, values: Mapping[str, Any], compiled: dict[int, Any] | None = None) -> None:
        super().__init__(values)
        self.results: dict[int, Any] = {}
        self.compiled = {} if compiled is None else compiled
        """The programs of users' JAX functions, which the assignments of one solve share."""

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Assignment:
        return values if isinstance(values, cls) else cls(values)


def _entrywise(function: Callable[..., Any], *operands: Any) -> Any:
    from epgraph.graph.expression import Entrywise

    return Entrywise(function, operands)


def _forward(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: _entrywise(function, *operands)


def _reflected(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, other: _entrywise(function, other, self)


def _comparison(function: Any, first: Unknown, second: Any) -> Any:
    """An expression, if it is of labels. Otherwise `==` keeps Python's meaning."""
    is_number = isinstance(second, int | float | list | np.number | np.ndarray)
    sides = [first] if is_number else [first, second]
    if not all(isinstance(side, Unknown) and _is_of_labels(side) for side in sides):
        return NotImplemented
    from epgraph.graph.expression import Equality

    try:
        return Equality(function, (first, second))
    except ModelError:  # variables of other shapes or graphs, as when one is sought in a list
        if is_number:
            raise
        return NotImplemented


def _is_of_labels(item: Unknown) -> bool:
    return bool(item.variables) and all(variable.is_discrete for variable in item.variables)


class _OnlyOnTheClass:
    """NumPy finds the method on the class. Masked arrays ask the object, and defer only to None."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, instance: object, owner: type) -> Any:
        return self._method if instance is None else None


class Unknown:
    """An array-valued function of variables."""

    shape: tuple[int, ...]

    # These make pandas and SciPy hand `array + view` and `matrix @ view` over to us.
    __array_priority__ = __pandas_priority__ = 5000

    @property
    @abstractmethod
    def variables(self) -> tuple[Variable, ...]:
        """The variables that this depends on."""

    @abstractmethod
    def given(self, values: Mapping[str, Any]) -> Any:
        """What is left once these variables have values: an expression, a view, or numbers."""

    @abstractmethod
    def at_each(self, points: Assignment) -> Any:
        """The value at each of some points, which are stacked along a first axis."""

    def needs(self, fixed: frozenset[Variable]) -> frozenset[Variable]:
        """`fixed`, and the fewest other variables whose values would make this affine."""
        return fixed

    @abstractmethod
    def _rows(self, positions: Array) -> Any: ...

    # NumPy's protocols.

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        error = NeedsValue(
            f"{self!r} has no value before inference: to compute with it in a function that "
            "needs numbers, write ep.apply(function, view)"
        )
        error.culprit = self
        raise error

    __float__ = __int__ = _refuse

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if dtype is not None and np.dtype(dtype) != object:
            self._refuse()
        caller = sys._getframe(1)
        if dis.opname[caller.f_code.co_code[caller.f_lasti]] == "BINARY_SUBSCR":
            raise ModelError(
                f"NumPy cannot index an array by {self!r}: write np.choose(z, table) for table[z]"
            )
        if caller.f_code.co_name == "dot":  # DataFrame.dot never defers to its operand
            raise ModelError(f"pandas cannot multiply {self!r}: write table.to_numpy() @ view")
        box = np.empty((), dtype=object)
        box[()] = self
        return box

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        from epgraph.graph.numpy_functions import FUNCTIONS

        return (FUNCTIONS.get(function) or function.__wrapped__)(*args, **kwargs)

    @_OnlyOnTheClass
    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.nout != 1:
            return NotImplemented
        if not (name := _OPERATORS.get(ufunc)):
            return _entrywise(_LOGICAL.get(ufunc, ufunc), *inputs)
        if isinstance(inputs[0], Unknown):
            return getattr(inputs[0], f"__{name}__")(*inputs[1:])
        return getattr(inputs[1], f"__r{name}__")(inputs[0])

    # Shapes: NumPy moves the positions about, and the rows follow.

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"{self!r} is a scalar and has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[row] for row in range(len(self)))

    @cached_property
    def _positions(self) -> Array:
        return np.arange(self.size).reshape(self.shape)

    def __getitem__(self, key: Any) -> Any:
        if any(isinstance(part, Unknown) for part in (key if isinstance(key, tuple) else (key,))):
            from epgraph.graph.choice import chosen

            return chosen(self, key)
        try:
            return self._rows(np.asarray(self._positions[key]))
        except IndexError as error:
            raise _BadIndex(f"cannot index {self!r}: {error}") from None

    def reshape(self, *shape: Any) -> Any:
        """The same entries in another shape."""
        try:
            new = np.broadcast_to(0, self.size).reshape(*shape).shape
        except ValueError:
            raise ModelError(f"cannot reshape {self!r} to {shape}") from None
        return self if new == self.shape else self._reshaped(new)

    def _reshaped(self, shape: tuple[int, ...]) -> Any:
        return self._rows(self._positions.reshape(shape))

    def ravel(self) -> Any:
        """The entries in one dimension."""
        return self.reshape(self.size)

    flatten = ravel

    @property
    def T(self) -> Any:
        """The transpose."""
        return self._rows(self._positions.T)

    def broadcast_to(self, shape: tuple[int, ...]) -> Any:
        """The entries repeated as NumPy's broadcasting repeats them."""
        if math.prod(shape) == self.size and self._common_shape(shape) == shape:
            return self.reshape(shape)
        return self._rows(np.broadcast_to(self._positions, shape))

    def _common_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        try:
            return np.broadcast_shapes(self.shape, shape)
        except ValueError:
            raise ModelError(f"{self!r} does not match an operand of shape {shape}") from None

    # Arithmetic. A view does what is affine by itself.

    __add__, __radd__ = _forward(operator.add), _reflected(operator.add)
    __sub__, __rsub__ = _forward(operator.sub), _reflected(operator.sub)
    __mul__, __rmul__ = _forward(operator.mul), _reflected(operator.mul)
    __truediv__, __rtruediv__ = _forward(operator.truediv), _reflected(operator.truediv)
    __pow__, __rpow__ = _forward(operator.pow), _reflected(operator.pow)
    __neg__, __abs__ = _forward(operator.neg), _forward(np.absolute)
    __lt__, __le__ = _forward(np.less), _forward(np.less_equal)
    __gt__, __ge__ = _forward(np.greater), _forward(np.greater_equal)
    __and__ = __rand__ = _forward(np.logical_and)
    __or__ = __ror__ = _forward(np.logical_or)
    __invert__ = _forward(np.logical_not)

    def __eq__(self, other: object) -> Any:
        return _comparison(np.equal, self, other)

    def __ne__(self, other: object) -> Any:
        return _comparison(np.not_equal, self, other)

    __hash__ = object.__hash__

    def __pos__(self) -> Self:
        return self

    def __matmul__(self, other: Any) -> Any:
        from epgraph.graph.expression import matrix_product

        return matrix_product(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        from epgraph.graph.expression import matrix_product

        return matrix_product(other, self)

    def sum(self, axis: int | tuple[int, ...] | None = None, keepdims: bool = False) -> Any:
        """The sum over `axis`, or over all entries."""
        from epgraph.graph.expression import Sum

        return Sum(self, axis, keepdims)

    def mean(self, axis: int | tuple[int, ...] | None = None, keepdims: bool = False) -> Any:
        """The average over `axis`, or over all entries."""
        total = self.sum(axis, keepdims)
        return total * (total.size / self.size)


class _BadIndex(ModelError, IndexError):
    """An index outside a view."""


def given(item: Any, values: Mapping[str, Any]) -> Any:
    """`item.given(values)`, also inside lists and tuples. Anything else stays as it is."""
    if type(item) in (list, tuple) and unknowns_in(item):
        return type(item)(given(part, values) for part in item)
    return item.given(values) if isinstance(item, Unknown) else item


def unknowns_in(item: Any) -> list[Unknown]:
    """Those that are `item`, or lie in it as a nesting of lists and tuples."""
    if type(item) in (list, tuple):
        nested = (part for part in item if isinstance(part, Unknown | list | tuple))
        return [unknown for part in nested for unknown in unknowns_in(part)]
    return [item] if isinstance(item, Unknown) else []


def variables_in(item: Any) -> tuple[Variable, ...]:
    return tuple(dict.fromkeys(v for unknown in unknowns_in(item) for v in unknown.variables))
