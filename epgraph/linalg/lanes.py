"""A row of numbers as one value in a kernel, so that it stays in vector registers.

The compiler finds such rows only in plain loops over memory. Each intrinsic takes a C-ordered
array of shape (rows, WIDTH), in single or double precision.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from epgraph.compiling.kernels import inlined
from epgraph.linalg.blas import untyped_intrinsic

WIDTH = 16
TILE = 128
"""Rows to turn into lanes, or back, at a time: they stay in the fastest cache."""


class Row(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Row({dtype})")


@register_model(Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Row) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, WIDTH))


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    start = builder.gep(data, [builder.mul(row, row.type(WIDTH))])
    return builder.bitcast(start, context.get_value_type(Row(kind.dtype)).as_pointer())


def _repeated(builder: Any, number: Any) -> Any:
    one = builder.insert_element(
        ir.VectorType(number.type, WIDTH)(None), number, cgutils.int32_t(0)
    )
    return builder.shuffle_vector(one, one, ir.VectorType(cgutils.int32_t, WIDTH)(None))


@untyped_intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """array[row]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=1)

    return Row(array.dtype)(array, types.intp), emit


@untyped_intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """array[row] = value."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=1)

    return types.void(array, types.intp, value), emit


@untyped_intrinsic
def scaled(_: Any, number: Any, row: Any) -> Any:
    """number × row."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fmul(_repeated(builder, values[0]), values[1])

    return row(row.dtype, row), emit


@untyped_intrinsic
def plus_scaled(_: Any, row: Any, number: Any, other: Any) -> Any:
    """row + number × other."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        product = builder.fmul(_repeated(builder, values[1]), values[2], flags=["contract"])
        return builder.fadd(values[0], product, flags=["contract"])

    return row(row, row.dtype, row), emit


@inlined
def row_times(matrix: tuple, row: int, lanes: Any) -> Any:
    """One row of a CSR matrix, given as its three arrays, times all lanes."""
    starts, columns, values = matrix
    total = scaled(0.0, load(lanes, row))
    for p in range(starts[row], starts[row + 1]):
        total = plus_scaled(total, values[p], load(lanes, columns[p]))
    return total
