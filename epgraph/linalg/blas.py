"""SciPy's BLAS and LAPACK, called from compiled kernels on parts of flat arrays.

Each routine is linked by name rather than by address, so the kernels that call it can be cached
on disk. It takes its Fortran arguments by value, and `at(array, offset)` for a matrix. Matrices
are column-major. A LAPACK routine returns its `info`.
"""

import ctypes
import functools
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

# Fortran's one-letter options.
LOWER, LEFT, RIGHT, PLAIN, TRANSPOSED, NON_UNIT = b"LLRNTN"

_ADDRESS = ir.IntType(8).as_pointer()


def untyped_intrinsic(definition: Any) -> Any:
    """numba's `intrinsic`, whose own annotation counts the typing context as an argument."""
    return intrinsic(definition)


@untyped_intrinsic
def at(_: Any, array: Any, offset: Any) -> Any:
    """A pointer to `array[offset]`. The caller of the kernel must keep the array alive."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = values[0]
        if isinstance(array, types.Array):
            start = context.make_array(array)(context, builder, start).data
        return builder.gep(start, [values[1]])

    return types.CPointer(array.dtype)(array, types.intp), emit


def _by_reference(context: Any, builder: Any, code: str, value: Any, kind: Any) -> Any:
    if code != "*":
        wanted = {"c": types.uint8, "i": types.int32, "d": types.float64}[code]
        value = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, wanted))
    return builder.bitcast(value, _ADDRESS)


def _routine(library: str, name: str, codes: str) -> Any:
    """`codes` has one letter per argument: c(haracter), i(nteger), d(ouble) or * (array)."""
    symbol = f"epgraph_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def emit(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        values = cgutils.unpack_tuple(builder, packed[0])
        arguments = [
            _by_reference(context, builder, *argument)
            for argument in zip(codes, values, signature.args[0], strict=True)
        ]
        info = cgutils.alloca_once_value(builder, ir.IntType(32)(0))
        if library == "lapack":
            arguments.append(builder.bitcast(info, _ADDRESS))
        shape = ir.FunctionType(ir.VoidType(), [_ADDRESS] * len(arguments))
        builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), arguments)
        return builder.load(info)

    def typed(_: Any, *arguments: Any) -> Any:
        return types.int32(types.StarArgTuple.from_types(arguments)), emit

    typed.__name__ = name
    return intrinsic(typed)


gemm = _routine("blas", "dgemm", "cciiid*i*id*i")
symm = _routine("blas", "dsymm", "cciid*i*id*i")
syrk = _routine("blas", "dsyrk", "cciid*id*i")
trsm = _routine("blas", "dtrsm", "cccciid*i*i")
trmm = _routine("blas", "dtrmm", "cccciid*i*i")
potrf = _routine("lapack", "dpotrf", "ci*i")
trtri = _routine("lapack", "dtrtri", "cci*i")
lauum = _routine("lapack", "dlauum", "ci*i")


def in_place(name: str, options: str, *arguments: Any) -> None:
    """A BLAS routine from Python, on blocks of column-major arrays, which SciPy's would copy.

    Each block stands for its address and leading dimension, and their type picks the precision.
    """
    single = arguments[-1].dtype == np.float32
    real: Any = ctypes.c_float if single else ctypes.c_double
    passed: list[Any] = [option.encode() for option in options]
    for value in arguments:
        if isinstance(value, np.ndarray):
            passed.append(ctypes.c_void_p(value.ctypes.data))
            value = value.strides[1] // value.itemsize
        passed.append(ctypes.byref(ctypes.c_int(value) if isinstance(value, int) else real(value)))
    _by_address(("s" if single else "d") + name, len(passed))(*passed)


@functools.cache
def _by_address(name: str, count: int) -> Any:
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(address)
